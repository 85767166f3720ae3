"""The readers of text tables and xlsx sheets: rows of cells, then the data and its headings."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import date, time, timedelta
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from realize._core.arrays import Array
from realize._core.notes import Note
from realize._core.text import plural, standard_unit
from realize.formats._options import ReadOptions, numbered_names, option, picked_indices
from realize.formats._source import ContentError, SourceFile, parser_errors
from realize.formats._tables._cells import (
    clean_cell,
    decimal_marks,
    is_date,
    is_missing,
    is_timestamp,
    is_value,
    parse_column,
    subsample,
)
from realize.formats._tables._table import MAX_COLUMNS, DataTable, is_unit, name_and_unit

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

# A cell costs about 100 bytes as a string. Plain numbers need none, and have no limit.
MAX_CELLS = 10_000_000
# The lines at the ends of a long table, which are read cell by cell.
_HEAD, _TAIL = 2000, 50
# The first wins a tie: "1,5;2,5" has two numbers with either mark.
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_HEADING = re.compile(r'"[^"]*"|\S+(?: +(?:\([^()]*\)|\[[^\[\]]*\]))?')
_BROKEN_CELL = re.compile(r"""([,;\t]"[^"\n]*(?:\n[^"\n]*){1,5}"(?=[,;\t\n]|$).*)""")
_LONGEST_LINE = 100_000
_COMMENT = re.compile(r"(?:[#%*!]+|//|;(?=\s*[^\W\d]))\s*")
# How far above the data its headings may stand, in lines that are not blank.
_HEADING_REACH = 4


class _CellRow(NamedTuple):
    """The cleaned cells of a line that is not blank."""

    line: int
    cells: list[str]

    @property
    def text(self) -> str:
        return " ".join(filter(None, self.cells))

    @property
    def is_comment(self) -> bool:
        first = self.cells[0]
        return _COMMENT.match(first) is not None and not (len(first) > 1 and is_missing(first))


# The ways to split a row into headings.
_Splitter = Callable[[_CellRow], list[list[str]]]


def read_delimited(source: SourceFile, options: ReadOptions) -> DataTable:
    """The table in a text file."""
    if '"realize-model"' in source.text[:200]:
        raise ContentError("this is a saved model, not a measurement. Open it with realize.load.")
    lines = _logical_lines(source.text)
    separator = _find_separator(lines)
    table = _long_table(lines, separator, options.decimal) if len(lines) > 2 * _HEAD else None
    if table is None:
        _check_cell_count(len(lines) * len(_split_cells(lines[len(lines) // 2], separator)))
        table = _table_from_lines(lines, range(len(lines)), separator, options.decimal)
    return table


def _check_cell_count(count: int) -> None:
    if count > MAX_CELLS:
        raise ContentError(
            f"the limit is {MAX_CELLS:,} cells, unless all are plain numbers in a text file. "
            "Export fewer rows or columns, or save the arrays as NPZ."
        )


def _table_from_lines(
    lines: list[str], kept: Sequence[int], separator: str, decimal: str | None
) -> DataTable:
    def headings(row: _CellRow) -> list[list[str]]:
        return _heading_splits(lines[row.line - 1], separator)

    every = (_CellRow(k + 1, _split_cells(lines[k], separator)) for k in kept)
    rows = [row for row in every if any(row.cells)]
    description = f"Table separated by {_SEPARATORS[separator]}"
    return _find_table(description, rows, decimal, headings, ragged=separator != " ")


def _long_table(lines: list[str], separator: str, decimal: str | None) -> DataTable | None:
    """The table, with its middle read quickly by NumPy. None unless that is plain numbers."""
    middle, delimiter = lines[_HEAD:-_TAIL], None if separator == " " else separator
    first = _split_cells(middle[0], separator)
    places = [place for place, cell in enumerate(first) if cell]
    widths = {line.count(separator) for line in middle} if delimiter else {0}
    if len(widths) > 1 or not places or decimal == ",":
        return None
    try:
        used = places if delimiter else None
        block = np.loadtxt(middle, delimiter=delimiter, comments=None, usecols=used, ndmin=2)
    except ValueError:
        return None
    ends = [*range(_HEAD + 1), *range(len(lines) - _TAIL - 1, len(lines))]
    table = _table_from_lines(lines, ends, separator, decimal or ".")
    at = int(np.searchsorted(table.lines, _HEAD + 1))
    joins = table.lines[at : at + 2].tolist() == [_HEAD + 1, len(lines) - _TAIL]
    filled = [c for c in table.columns if c.finite.size or c.stamps or c.fault]
    if not joins or len(block) != len(middle) or [c.number - 1 for c in filled] != places:
        return None
    if any(column.fault or column.cell_unit or not column.finite.size for column in filled):
        return None

    def splice(outer: Array | None, inner: Array) -> Array:
        assert outer is not None
        return np.concatenate([outer[:at], inner, outer[at + 2 :]])

    columns = [replace(column, values=None) for column in table.columns]
    for place, values in zip(places, block.T, strict=True):
        columns[place] = replace(columns[place], values=splice(table.columns[place].values, values))
    numbers = splice(table.lines, _HEAD + 1 + np.arange(len(block)))
    return replace(table, columns=columns, lines=numbers)


def _logical_lines(text: str) -> list[str]:
    """The lines, with a quoted cell that runs over several joined to its first."""

    def joined(match: re.Match[str]) -> str:
        # A closing quote is followed by a separator, and an opening one is not.
        if re.match(r'."[,;\t\n]', match[0]):
            return match[0]
        return match[0].replace("\n", " ") + "\n" * match[0].count("\n")

    return (_BROKEN_CELL.sub(joined, text) if '"' in text else text).split("\n")


def _split_cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [clean_cell(cell.strip('"')) for cell in re.findall(r'"[^"]*"|\S+', line)]
    if '"' in line and len(line) < _LONGEST_LINE:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        return list(map(clean_cell, cells))
    return list(map(clean_cell, line.split(separator)))


def _find_separator(lines: Sequence[str]) -> str:
    """The separator that gives the most values. Spaces, which text has too, come last."""
    seen = [line[:_LONGEST_LINE] for line in (*subsample(lines), *lines[-5:]) if line.strip()]
    counts = {each: [_count_values(line, each) for line in seen] for each in _SEPARATORS}
    spaced = sum(map(bool, counts.pop(" ")))
    best = max(counts, key=lambda each: sum(counts[each]))
    return best if 2 * sum(map(bool, counts[best])) >= max(spaced, 1) else " "


def _count_values(line: str, separator: str) -> int:
    """The values on a line, or 0 unless there are several, each in a cell of its own."""
    row = _CellRow(0, _split_cells(line, separator) or [""])
    count = sum(map(is_value, row.cells))
    for cell in row.cells:
        # Between decimal commas, "0,5 100,5" has "5 100", which is not five thousand.
        is_whole = is_timestamp(cell) if separator == "," else is_value(cell)
        if not is_whole and len(parts := cell.split()) > 1 and all(map(is_value, parts)):
            return 0
    return count if count > 1 and not row.is_comment else 0


def _heading_splits(line: str, separator: str) -> list[list[str]]:
    """The ways to split a line of headings, which need not be separated as the numbers are."""
    # A lone '#' or '%' before a separator heads a column.
    if (mark := _COMMENT.match(line.lstrip(" "))) and not re.match(r" *[#%][,;\t]", line):
        line = line.lstrip(" ")[mark.end() :]
    line = line[:_LONGEST_LINE]
    others = [_split_cells(line, each) for each in _SEPARATORS if each != " " and each in line]
    spaced = [re.split(r"\s{2,}", line.strip()), _HEADING.findall(line)]
    spaced = [[clean_cell(cell.strip('"')) for cell in cells] for cells in spaced]
    if separator == " ":
        return [[], *others, *spaced]
    return [_split_cells(line, separator), *others, *(spaced if mark else [])]


def is_workbook(source: SourceFile) -> bool:
    return "xl/workbook.xml" in source.archive_names


def read_workbook(source: SourceFile, options: ReadOptions) -> DataTable:
    """The sheet that `sheet` names, or else the only one with numbers. Formulas never run."""
    from openpyxl import load_workbook

    # The warnings of openpyxl are about styles and extensions, which hold no data.
    with parser_errors("xlsx"), warnings.catch_warnings(action="ignore"):
        workbook = load_workbook(io.BytesIO(source.content), read_only=True, data_only=True)
        sheets = workbook.worksheets
        names = [sheet.title for sheet in sheets]
        if options.sheet is not None:
            picked = picked_indices([options.sheet], [[name] for name in names], "sheets", "sheet")
            sheets = [sheets[picked[0]]]
        contents = {sheet.title: _sheet_rows(sheet) for sheet in sheets}
    tables = [name for name, rows in contents.items() if _holds_numbers(rows)]
    if len(tables) > 1:
        remedy = f"Pick one with {option('sheet')}: {numbered_names(names)}"
        raise ContentError(f"several sheets hold numbers. {remedy}.")
    name = next(iter(tables or contents), "")
    rows = contents.get(name, [])
    return _find_table(f"Sheet {name!r}", rows, options.decimal, lambda r: [r.cells], ragged=True)


def _sheet_rows(sheet: "ReadOnlyWorksheet") -> list[_CellRow]:
    """The rows that are not blank, as text of equal width without the empty left margin."""
    # Some programs state a wrong size, at which the reading would stop.
    sheet.reset_dimensions()
    rows, count = [], 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        _check_cell_count(count := count + max(len(values), 1))
        if any(cells := [_cell_text(value) for value in values]):
            rows.append(_CellRow(line, cells))
    width = max((len(row.cells) for row in rows), default=0)
    _check_cell_count(width * len(rows))
    margin = min((next(k for k, cell in enumerate(row.cells) if cell) for row in rows), default=0)
    return [_CellRow(line, (cells + [""] * (width - len(cells)))[margin:]) for line, cells in rows]


def _cell_text(value: object) -> str:
    if isinstance(value, float):
        # With an exponent, the point cannot pass for a separator of thousands.
        return f"{value:.17e}"
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else clean_cell(str(value))


def _holds_numbers(rows: list[_CellRow]) -> bool:
    return sum(sum(map(is_value, row.cells)) > 1 for row in subsample(rows)) > 2


def _find_table(
    description: str,
    rows: Sequence[_CellRow],
    decimal: str | None,
    headings: _Splitter,
    ragged: bool,
) -> DataTable:
    """The block of data among `rows`, with the headings above it as labels.

    Rows may be `ragged` (differ in length) only if separators keep the place of an empty cell.
    """
    places = _value_places(rows, ragged)
    needed = places[-1] + 1

    def values_in(row: _CellRow) -> int:
        return sum(place < len(row.cells) and is_value(row.cells[place]) for place in places)

    def is_data(row: _CellRow) -> bool:
        """Whether it is a sample, perhaps with faults, and no 'key, value' line or total."""
        if row.is_comment or len(row.cells) < needed or not values_in(row):
            return False
        first = row.cells[places[0]]
        return not re.fullmatch(r"\D+", first) or is_value(first) or is_missing(first)

    start = _first_data_row(rows, is_data, lambda row: values_in(row) == len(places))
    stop = next((k + 1 for k in range(len(rows) - 1, start, -1) if is_data(rows[k])), start + 1)
    # If no data follows the headings, a few of the settings above them pass for the table.
    if _is_heading(rows[-1]) and sum(map(is_data, rows)) < min(max(stop - start, 2), 5):
        raise ContentError("the file has settings and headings but no data. Export it again.")
    body = [row for row in rows[start:stop] if not row.is_comment]
    width = Counter(len(row.cells) for row in subsample(body)).most_common(1)[0][0]
    labels, top = _heading_labels(rows[:start], headings, body[0], needed, width)
    if ragged and start and not labels:
        _check_headings(rows[start - 1], needed)
    for row in body:
        if len(row.cells) != width:
            _check_width(row, needed, max(width, len(labels)), ragged)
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


def _skipped_notes(above: int, comments: int, below: Sequence[_CellRow]) -> Iterator[Note]:
    if above:
        yield Note("lines_skipped", f"Skipped {plural(above, 'line')} above the table.")
    if comments:
        yield Note("lines_skipped", f"Skipped {plural(comments, 'comment line')} within the table.")
    if below:
        first = f"from line {below[0].line}: {below[0].text!r:.40}"
        text = f"Skipped {plural(len(below), 'line')} below the table, {first}."
        yield Note("lines_skipped", text)


def _value_places(rows: Sequence[_CellRow], ragged: bool) -> tuple[int, ...]:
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


def _is_heading(row: _CellRow) -> bool:
    return sum(map(bool, row.cells)) > 1 and not any(map(is_value, row.cells))


def _first_data_row(
    rows: Sequence[_CellRow],
    is_data: Callable[[_CellRow], bool],
    is_full: Callable[[_CellRow], bool],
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


def _check_headings(row: _CellRow, needed: int) -> None:
    """Refuse a row of too few headings, which is how decimal commas between commas look."""
    if _is_heading(row) and all(row.cells) and not row.is_comment:
        raise ContentError(
            f"there are {len(row.cells)} headings for {needed} columns. Give each column one, or "
            "start this line with '#'. With decimal commas, separate by semicolons.",
            row.line,
        )


def _check_width(row: _CellRow, least: int, most: int, ragged: bool) -> None:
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
    above: Sequence[_CellRow], headings: _Splitter, first: _CellRow, least: int, width: int
) -> tuple[list[str], int]:
    """The headings with their units, and the number of rows above them."""
    fitting = []
    for index in reversed(range(len(above))[-_HEADING_REACH:]):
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


def _with_time_heading(cells: list[str], first: _CellRow, least: int) -> list[str]:
    """The headings, with the first repeated if it stands over both a date and a time."""
    spans = len(cells) == least - 1 and is_date(first.cells[0]) and ":" in first.cells[1]
    return [cells[0], *cells] if spans else cells


def _are_units(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    units = sum(is_unit(cell) or cell[0] + cell[-1] in ("()", "[]") for cell in filled)
    return 2 * units >= len(filled) or standard_unit(cells[0]) is not None
