"""What the layers above need of `formats`, beyond the public names. Not for users."""

from realize.formats._bode_table import frequency_column
from realize.formats._clock import find_clock, named_time_columns
from realize.formats._files import read_bytes
from realize.formats._model_file import model_bytes, model_target
from realize.formats._options import HERTZ, ReadOptions, standard_unit
from realize.formats._read import SIZE_LIMIT, open_file
from realize.formats._report_file import REPORT, report_target
from realize.formats._roles import find_roles, named_role
from realize.formats._table import Column, Table
from realize.formats._time_table import in_order
from realize.formats._touchstone_ports import PORT_SUFFIX

__all__ = [
    "HERTZ",
    "PORT_SUFFIX",
    "REPORT",
    "SIZE_LIMIT",
    "Column",
    "ReadOptions",
    "Table",
    "find_clock",
    "find_roles",
    "frequency_column",
    "in_order",
    "model_bytes",
    "model_target",
    "named_role",
    "named_time_columns",
    "open_file",
    "read_bytes",
    "report_target",
    "standard_unit",
]
