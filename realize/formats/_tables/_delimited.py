"""The reader of tables in text: it finds the separator, and splits the lines into cells."""

import csv
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from realize._core.arrays import Array
from realize.formats._options import ReadOptions
from realize.formats._source import ContentError, SourceFile
from realize.formats._tables._cells import clean_cell, is_timestamp, is_value, subsample
from realize.formats._tables._layout import COMMENT, CellRow, find_table
from realize.formats._tables._table import DataTable

# Each costs about 100 bytes as a string. Plain numbers are read without that, and have no limit.
MAX_CELLS = 10_000_000

# The lines at the ends of a long table, which are read cell by cell.
_HEAD, _TAIL = 2000, 50
# The first wins a tie: "1,5;2,5" has two numbers with either mark.
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_HEADING = re.compile(r'"[^"]*"|\S+(?: +(?:\([^()]*\)|\[[^\[\]]*\]))?')
_BROKEN_CELL = re.compile(r"""([,;\t]"[^"\n]*(?:\n[^"\n]*){1,5}"(?=[,;\t\n]|$).*)""")
_LONGEST_LINE = 100_000


def read_delimited(source: SourceFile, options: ReadOptions) -> DataTable:
    """The table in a text file."""
    if '"realize-model"' in source.text[:200]:
        raise ContentError("this is a saved model, not a measurement. Open it with realize.load.")
    lines = _logical_lines(source.text)
    separator = _find_separator(lines)
    table = _long_table(lines, separator, options.decimal) if len(lines) > 2 * _HEAD else None
    if table is None:
        check_cell_count(len(lines) * len(_split_cells(lines[len(lines) // 2], separator)))
        table = _table_from_lines(lines, range(len(lines)), separator, options.decimal)
    return replace(table, notes=[*source.notes, *table.notes])


def check_cell_count(count: int) -> None:
    """Refuse a table whose cells would not fit in memory."""
    if count > MAX_CELLS:
        raise ContentError(
            f"the limit is {MAX_CELLS:,} cells, unless all are plain numbers in a text file. "
            "Export fewer rows or columns, or save the arrays as NPZ."
        )


def _table_from_lines(
    lines: list[str], kept: Sequence[int], separator: str, decimal: str | None
) -> DataTable:
    every = (CellRow(k + 1, _split_cells(lines[k], separator)) for k in kept)
    return find_table(
        f"Table separated by {_SEPARATORS[separator]}",
        [row for row in every if any(row.cells)],
        decimal,
        lambda row: _heading_splits(lines[row.line - 1], separator),
        ragged=separator != " ",
    )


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
    """The cleaned cells of a line."""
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
    row = CellRow(0, _split_cells(line, separator) or [""])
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
    if (mark := COMMENT.match(line.lstrip(" "))) and not re.match(r" *[#%][,;\t]", line):
        line = line.lstrip(" ")[mark.end() :]
    line = line[:_LONGEST_LINE]
    others = [_split_cells(line, each) for each in _SEPARATORS if each != " " and each in line]
    spaced = [re.split(r"\s{2,}", line.strip()), _HEADING.findall(line)]
    spaced = [[clean_cell(cell.strip('"')) for cell in cells] for cells in spaced]
    if separator == " ":
        return [[], *others, *spaced]
    return [_split_cells(line, separator), *others, *(spaced if mark else [])]
