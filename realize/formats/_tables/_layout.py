"""From rows of cells to a `DataTable`: finds the block of data, and the headings above it."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from realize._core.notes import Note
from realize._core.text import plural, standard_unit
from realize.formats._source import ContentError
from realize.formats._tables._cells import (
    decimal_marks,
    is_date,
    is_missing,
    is_value,
    parse_column,
    subsample,
)
from realize.formats._tables._table import MAX_COLUMNS, DataTable, is_unit, name_and_unit

COMMENT = re.compile(r"(?:[#%*!]+|//|;(?=\s*[^\W\d]))\s*")
# How far above the data its headings may stand, in lines that are not blank.
_HEADING_REACH = 4


class CellRow(NamedTuple):
    """The cleaned cells of a line that is not blank."""

    line: int
    cells: list[str]

    @property
    def text(self) -> str:
        return " ".join(filter(None, self.cells))

    @property
    def is_comment(self) -> bool:
        first = self.cells[0]
        return COMMENT.match(first) is not None and not (len(first) > 1 and is_missing(first))


def find_table(
    description: str,
    rows: Sequence[CellRow],
    decimal: str | None,
    headings: Callable[[CellRow], list[list[str]]] = lambda row: [row.cells],
    *,
    ragged: bool = True,
) -> DataTable:
    """The block of data among `rows`, with the headings above it as labels.

    `headings` gives the ways to split a row into headings. Rows may be `ragged`, that is, differ
    in length, only if separators keep the place of an empty cell.
    """
    places = _value_places(rows, ragged)

    def values_in(row: CellRow) -> int:
        return sum(place < len(row.cells) and is_value(row.cells[place]) for place in places)

    def is_data(row: CellRow) -> bool:
        """Whether it is a sample, perhaps with faults, and no 'key, value' line or total."""
        if row.is_comment or len(row.cells) <= places[-1] or not values_in(row):
            return False
        first = row.cells[places[0]]
        labelled = re.fullmatch(r"\D+", first) and not (is_value(first) or is_missing(first))
        return not labelled

    start = _first_data_row(rows, is_data, lambda row: values_in(row) == len(places))
    stop = next((k + 1 for k in range(len(rows) - 1, start, -1) if is_data(rows[k])), start + 1)
    # If no data follows the headings, a few of the settings above them pass for the table.
    if _is_heading(rows[-1]) and sum(map(is_data, rows)) < min(max(stop - start, 2), 5):
        raise ContentError("the file has settings and headings but no data. Export it again.")
    body = [row for row in rows[start:stop] if not row.is_comment]
    width = Counter(len(row.cells) for row in subsample(body)).most_common(1)[0][0]
    labels, top = _heading_labels(rows[:start], headings, body[0], places[-1] + 1, width)
    if ragged and start and not labels:
        _check_headings(rows[start - 1], places[-1] + 1)
    for row in body:
        if len(row.cells) != width:
            _check_width(row, places[-1] + 1, max(width, len(labels)), ragged)
    labels += [""] * (width - len(labels))
    cells = [[r.cells[k] if k < len(r.cells) else "" for r in body] for k in range(len(labels))]
    marks = [decimal] * len(cells) if decimal else decimal_marks(cells)
    return DataTable(
        f"{description}, with decimal commas" if "," in marks else description,
        [parse_column(k + 1, label, cells[k], marks[k]) for k, label in enumerate(labels)],
        np.array([row.line for row in body]),
        preamble=[row.text for row in rows[:start]],
        notes=list(_skipped_notes(top, stop - start - len(body), rows[stop:])),
    )


def _skipped_notes(above: int, comments: int, below: Sequence[CellRow]) -> Iterator[Note]:
    if above:
        yield Note("lines_skipped", f"Skipped {plural(above, 'line')} above the table.")
    if comments:
        yield Note("lines_skipped", f"Skipped {plural(comments, 'comment line')} within the table.")
    if below:
        first = f"from line {below[0].line}: {below[0].text!r:.40}"
        text = f"Skipped {plural(len(below), 'line')} below the table, {first}."
        yield Note("lines_skipped", text)


def _value_places(rows: Sequence[CellRow], ragged: bool) -> tuple[int, ...]:
    """The columns that hold values in the usual row."""
    if max((len(row.cells) for row in rows), default=0) > MAX_COLUMNS:
        raise ContentError(f"the limit is {MAX_COLUMNS} columns. Give each sample a row.")
    patterns: Counter[tuple[int, ...]] = Counter()
    for row in (*subsample(rows), *rows[-5:]):
        places = tuple(place for place, cell in enumerate(row.cells) if is_value(cell))
        is_prose = not ragged and 2 * len(places) < len(row.cells)
        if len(places) > 1 and not (row.is_comment or is_prose):
            patterns[places] += len(places)
        elif places == (0,) and not any(row.cells[1:]):
            patterns[places] += 0
    if not patterns:
        raise ContentError(
            "there is no data: no row holds two or more numbers. Export the measurement as a "
            "table, or as Touchstone, UFF 58, MAT or NPZ."
        )
    places = patterns.most_common(1)[0][0]
    if len(places) < 2:
        raise ContentError(
            "there is only one column of numbers. Export the input and the output together."
        )
    return places


def _is_heading(row: CellRow) -> bool:
    return sum(map(bool, row.cells)) > 1 and not any(map(is_value, row.cells))


def _first_data_row(
    rows: Sequence[CellRow], is_data: Callable[[CellRow], bool], is_full: Callable[[CellRow], bool]
) -> int:
    """The index of the row at which the data starts. A row `is_full` if it lacks no value."""
    full = (k for k, row in enumerate(rows) if not row.is_comment and is_full(row))
    start = next(full)
    # Lines of settings hold numbers too. So prefer three data rows in a row under headings.
    run = start
    while run + 2 < len(rows) and not all(map(is_data, rows[run : run + 3])):
        run = next(full, len(rows))
    if run + 2 < len(rows) and run > start and _is_heading(rows[run - 1]):
        start = start if rows[run - 1].is_comment and is_data(rows[run - 2]) else run
    while start and is_data(rows[start - 1]):
        start -= 1
    return start


def _check_headings(row: CellRow, needed: int) -> None:
    """Refuse a row of too few headings, which is how decimal commas between commas look."""
    if _is_heading(row) and all(row.cells) and not row.is_comment:
        raise ContentError(
            f"there are {len(row.cells)} headings for {needed} columns. Give each column one, or "
            "start this line with '#'. With decimal commas, separate by semicolons.",
            row.line,
        )


def _check_width(row: CellRow, least: int, most: int, ragged: bool) -> None:
    """Refuse a row that lacks a needed cell, or has values past the last column."""
    if ragged and len(row.cells) >= least and not any(map(is_value, row.cells[most:])):
        return
    if not is_value(row.cells[0]):
        cause = f"{row.text!r:.50} interrupts the table. Keep one table a file, or start the line"
        raise ContentError(f"{cause} with '#'.", row.line)
    raise ContentError(
        f"this row has {plural(len(row.cells), 'cell')}, and the others have {most}. Correct it.",
        row.line,
    )


def _heading_labels(
    above: Sequence[CellRow],
    headings: Callable[[CellRow], list[list[str]]],
    first: CellRow,
    least: int,
    width: int,
) -> tuple[list[str], int]:
    """The headings with their units, and the number of rows above them."""
    fitting = []
    for index in range(len(above) - 1, max(len(above) - 1 - _HEADING_REACH, -1), -1):
        ways = [_with_time_heading(cells, first, least) for cells in headings(above[index])]
        ways = [cells for cells in ways if re.search(r"[^\W\d_]", "".join(cells))]
        exact = [cells for cells in ways if least <= len(cells) <= width]
        wider = [cells for cells in ways[:1] if len(cells) > width and not above[index].is_comment]
        if exact or wider:
            fitting.append((index, (exact or wider)[0]))
    if not fitting:
        return [], len(above)
    index, cells = fitting[0]
    if len(fitting) == 1 or fitting[1][0] != index - 1 or not _are_units(cells[:least]):
        return cells, index
    units = [re.sub(r"^[(\[](.*)[)\]]$", r"\1", cell) for cell in cells] + [""] * len(fitting[1][1])
    return [_with_unit(*pair) for pair in zip(fitting[1][1], units, strict=False)], index - 1


def _with_unit(name: str, unit: str) -> str:
    return name if name_and_unit(name)[1] or not unit else f"{name} [{unit}]"


def _with_time_heading(cells: list[str], first: CellRow, least: int) -> list[str]:
    """The headings, with the first repeated if it stands over both a date and a time."""
    spans = len(cells) == least - 1 and is_date(first.cells[0]) and ":" in first.cells[1]
    return [cells[0], *cells] if spans else cells


def _are_units(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    units = sum(is_unit(cell) or cell[0] + cell[-1] in ("()", "[]") for cell in filled)
    return 2 * units >= len(filled) or standard_unit(cells[0]) is not None
