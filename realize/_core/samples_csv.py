"""Computed samples as CSV, and how such a file is told from a measured log.

Generators and scripts expect bare numbers, so the file has no room for a mark. The numbers serve
as one: each stands exactly as we print it, and some have all 12 digits, which no instrument gives.
"""

import csv
import io
import re
from collections.abc import Sequence
from typing import BinaryIO

import numpy as np

from realize._core.arrays import Array
from realize._core.files import OutputKind

TIME_HEADING = "time (s)"
_TIME_FORMAT, _VALUE_FORMAT = "%.15g", "%.12g"
_INPUT_HEADINGS = re.compile(rb"(time \(s\),)?u\d*(,u\d+)*\n")


def samples_csv(t: Array | None, values: Array, headings: Sequence[str] | None) -> str:
    """One row for each sample, after its time if `t` is given. `headings` name the values."""
    text, times = io.StringIO(), [] if t is None else [t]
    if headings is not None:
        plain = (" ".join(heading.split()) for heading in headings)
        # A spreadsheet would run a heading that starts like a formula.
        safe = [f"'{each}" if each.startswith(tuple("=+-@")) else each for each in plain]
        csv.writer(text, lineterminator="\n").writerow([TIME_HEADING] * len(times) + safe)
    formats = [_TIME_FORMAT] * len(times) + [_VALUE_FORMAT] * values.shape[1]
    np.savetxt(text, np.column_stack([*times, values + 0.0]), formats, ",")
    return text.getvalue()


def _is_computed(stream: BinaryIO, *, has_time: bool) -> bool:
    """Whether the remaining rows are all as `samples_csv` prints them."""
    is_full = False
    for line in stream:
        cells = line.decode("latin-1").removesuffix("\n").split(",")
        formats = [_TIME_FORMAT] * has_time + [_VALUE_FORMAT] * (len(cells) - has_time)
        try:
            if any(form % float(cell) != cell for form, cell in zip(formats, cells, strict=True)):
                return False
        except ValueError:
            return False
        is_full = is_full or any(f"{float(cell):.11g}" != cell for cell in cells[has_time:])
    return is_full


def _is_response(stream: BinaryIO) -> bool:
    heading = stream.readline(1 << 20)
    is_ours = heading.startswith(f"{TIME_HEADING},".encode())
    is_signal = _INPUT_HEADINGS.fullmatch(heading)
    return is_ours and not is_signal and _is_computed(stream, has_time=True)


def _is_signal(stream: BinaryIO) -> bool:
    """A signal without headings could be anybody's, so it does not count."""
    heading = _INPUT_HEADINGS.fullmatch(stream.readline(1 << 20))
    return heading is not None and _is_computed(stream, has_time=bool(heading[1]))


RESPONSE = OutputKind("not an earlier simulation", _is_response)
SIGNAL = OutputKind("not an earlier test signal", _is_signal)
