"""Files in and out: measurements are read, and models are saved and loaded.

`_read.py` holds the table of readers, which is where a new file format goes. The readers are in
`_touchstone/`, `_tables/` and `_containers/`. `_model_file/` holds realize's own format.
"""

from realize.formats._model_file._save_load import load, save
from realize.formats._read import read

__all__ = ["load", "read", "save"]
