"""What the layers above need of `formats`, beyond the public names. Not for users."""

from realize.formats._model_file import model_bytes, model_target
from realize.formats._options import ReadOptions
from realize.formats._read import read_inputs
from realize.formats._report_file import REPORT, report_target
from realize.formats._touchstone._network import PORT_SUFFIX

__all__ = [
    "PORT_SUFFIX",
    "REPORT",
    "ReadOptions",
    "model_bytes",
    "model_target",
    "read_inputs",
    "report_target",
]
