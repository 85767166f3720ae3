"""A sheet of an xlsx workbook as a table. Formulas give their stored results, and never run."""

import io
import warnings
from datetime import date, time, timedelta
from typing import TYPE_CHECKING

from realize.formats._options import ReadOptions, option
from realize.formats._selection import numbered_names, picked_indices
from realize.formats._source import ContentError, SourceFile, parser_errors
from realize.formats._tables._cells import clean_cell, is_value, subsample
from realize.formats._tables._delimited import check_cell_count
from realize.formats._tables._layout import CellRow, find_table
from realize.formats._tables._table import DataTable

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet


def is_workbook(source: SourceFile) -> bool:
    """Whether the file is an xlsx workbook."""
    return "xl/workbook.xml" in source.archive_names


def read_workbook(source: SourceFile, options: ReadOptions) -> DataTable:
    """The sheet that `sheet` names, or else the only one with a table of numbers."""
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
    return find_table(f"Sheet {name!r}", contents.get(name, []), options.decimal)


def _sheet_rows(sheet: "ReadOnlyWorksheet") -> list[CellRow]:
    """The rows that are not blank, as text of equal width without the empty left margin."""
    # Some programs state a wrong size, at which the reading would stop.
    sheet.reset_dimensions()
    rows, count = [], 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        check_cell_count(count := count + max(len(values), 1))
        if any(cells := [_cell_text(value) for value in values]):
            rows.append(CellRow(line, cells))
    width = max((len(row.cells) for row in rows), default=0)
    check_cell_count(width * len(rows))
    margin = min((next(k for k, cell in enumerate(row.cells) if cell) for row in rows), default=0)
    return [CellRow(line, (cells + [""] * (width - len(cells)))[margin:]) for line, cells in rows]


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


def _holds_numbers(rows: list[CellRow]) -> bool:
    return sum(sum(map(is_value, row.cells)) > 1 for row in subsample(rows)) > 2
