"""Where a report may go. This is apart from `report`, so that asking loads no plotting library."""

import os
from pathlib import Path
from typing import BinaryIO

from realize._core.files import OutputKind, PathLike, as_path, checked_target
from realize.errors import FormatError


def _is_report(stream: BinaryIO) -> bool:
    stream.seek(max(stream.seek(0, os.SEEK_END) - 300, 0))
    return b'<p class="quiet">Made with realize ' in stream.read()


REPORT = OutputKind("not an earlier report", _is_report)


def report_target(path: PathLike, *, overwrite: bool) -> Path:
    """The path, if `write_report` would write there."""
    target = as_path(path)
    suffixes = {target.suffix.lower(), target.resolve().suffix.lower()}
    if not target.is_dir() and not suffixes <= {".html", ".htm"}:
        raise FormatError(f"{path} is no name for a report. End it in .html.")
    return checked_target(path, REPORT, overwrite=overwrite)
