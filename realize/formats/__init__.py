"""Files in and out: measurements are read, and models are saved and loaded.

`_read.py` holds the table of readers. `_model_file.py` holds realize's own format.
"""

from realize.formats._model_file import load, save
from realize.formats._read import read

__all__ = ["load", "read", "save"]
