"""Groups the data rows of a Touchstone file into one checked record for each frequency."""

import math
import re
from dataclasses import dataclass
from itertools import islice, pairwise

import numpy as np

from realize._core.arrays import Array
from realize.formats._text import TextFile
from realize.formats._touchstone_header import Line, Sections

_NOISE_COLUMNS = 5
# Fortran writes D for the exponent; word processors put in a typographic minus.
_SPELLINGS = str.maketrans("dD\u2212", "ee-")


@dataclass(frozen=True)
class Records:
    """Row i of `table` is a frequency and its pairs of numbers, which start on ``lines[i]``."""

    table: Array
    lines: list[int]


def numbers(source: TextFile, line: Line) -> list[float]:
    """The numbers on a line, infinite and NaN ones included."""
    values = []
    for word in line.text.split():
        try:
            if "_" in word:
                raise ValueError(word)
            values.append(float(word.translate(_SPELLINGS)))
        except ValueError:
            remedy = (
                "Use a point for decimals, and spaces between numbers."
                if re.search(r"\d[,;]", word)
                else "Correct it, or start the line with '!' if it is a comment."
            )
            raise source.error(f"{word!r:.40} is not a number. {remedy}", line.number) from None
    return values


def ports_by_layout(rows: list[Line]) -> int | None:
    """The port count that the first records suggest: only their first rows have odd length."""
    lengths = [len(row.text.split()) for row in rows]
    odd = (index for index, length in enumerate(lengths) if length % 2)
    starts = [*islice(odd, 3), len(rows)][:3]
    sizes = {sum(lengths[start:stop]) for start, stop in pairwise(starts)}
    if len(sizes) != 1 or starts[0] != 0:
        return None
    ports = math.isqrt(min(sizes) // 2)
    return ports if ports and sizes == {1 + 2 * ports**2} else None


def group_records(sections: Sections, ports: int, pairs: int) -> Records:
    """Records of `pairs` complex values each. Noise rows of version 1 move to `noise_rows`."""
    source, size = sections.source, 1 + 2 * pairs
    rows = [numbers(source, row) for row in sections.rows]
    if ports == 2 and "version" not in sections.keywords:
        start = _noise_start(rows)
        sections.noise_rows, rows = sections.rows[start:], rows[:start]
    # A declared count exposes a slipped row. Without it, only whole pairs on each line do.
    whole_pairs = "number of frequencies" not in sections.keywords
    records: list[list[float]] = []
    lines: list[int] = []
    for line, row in zip(sections.rows, rows, strict=False):
        if not records or len(records[-1]) == size:
            records.append([])
            lines.append(line.number)
        before = len(records[-1])
        records[-1] += row
        after = len(records[-1])
        if after > size or (whole_pairs and after % 2 == 0):
            cut_short = before and len(row) % 2 and (after > size or len(rows[0]) == len(row))
            raise _wrong_size(source, lines[-1], before if cut_short else after, size, ports)
    if len(records[-1]) < size:
        raise _wrong_size(source, lines[-1], len(records[-1]), size, ports)
    result = Records(np.array(records), lines)
    _check_count(sections, len(lines))
    _check_values(source, result, sections.options.format)
    return result


def _noise_start(rows: list[list[float]]) -> int:
    """Noise rows end the file, have five numbers, and step back from a rising sweep."""
    start = len(rows)
    while start and len(rows[start - 1]) == _NOISE_COLUMNS:
        start -= 1
    sweep = [row[0] for row in rows[:start] if len(row) % 2]
    if start == len(rows) or not sweep:
        return len(rows)
    steps_back = rows[start][0] <= sweep[-1] and sweep[0] <= sweep[-1]
    return start if steps_back else len(rows)


def _wrong_size(source: TextFile, line: int, found: int, size: int, ports: int) -> Exception:
    remedy = (
        "The file is cut off or a value is missing: export it again, or delete this frequency."
        if found < size
        else "Check the number of ports, and that each frequency starts a new line."
    )
    return source.error(
        f"the frequency that starts here has {found} numbers, but a {ports}-port needs {size}. "
        f"{remedy}",
        line,
    )


def _check_count(sections: Sections, found: int) -> None:
    declared = sections.count("number of frequencies")
    if declared not in (None, found):
        raise sections.source.error(
            f"[Number of Frequencies] is {declared}, but the data has {found}. Export the file "
            "again, or correct the count if you edited the rows.",
            sections.keywords["number of frequencies"].number,
        )


def _check_values(source: TextFile, records: Records, number_format: str) -> None:
    table = records.table
    firsts = table[:, 1::2]
    usable = np.isfinite(table)
    if number_format == "db":
        usable[:, 1::2] |= firsts == -np.inf  # An exact zero.
    faults = {
        "has a NaN or infinite value. Delete it, or measure it again.": ~usable.all(axis=1),
        "is negative. Keep the frequencies from 0 Hz up.": table[:, 0] < 0,
        "has a negative magnitude. If the numbers are in dB or real and imaginary parts, put DB "
        "or RI on the option line.": (firsts < 0).any(axis=1) & (number_format == "ma"),
    }
    for fault, rows in faults.items():
        if rows.any():
            line = records.lines[int(rows.argmax())]
            raise source.error(f"the frequency that starts here {fault}", line)
