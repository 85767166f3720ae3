"""Named columns, as text files, spreadsheets and array files all give them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from realize._core.arrays import Array
from realize.errors import FormatError
from realize.formats._files import file_error
from realize.formats._options import Key, option, standard_unit
from realize.formats._picking import listing, pick

MAX_COLUMNS = 10_000

_OTHER_UNITS = re.compile(
    r"db\w{0,3}|[mkμu]?(?:v|volts?|a|w|n|pa|bar|g|m|ohms?|ω)(?:pp|rms)?|%|k|(?:°|deg ?)[cf]|-|v/v",
    re.I,
)
_BRACKETED = re.compile(r"(.*?)(\s*)(?:\(([^()]*)\)|\[([^\[\]]*)\])")
_SUFFIXED = re.compile(r"(.+?)(?: in | ?[/,] ?|[_ ])(rad[/_]s|[^\s/_]+)", re.I)


def is_unit(text: str) -> bool:
    """Whether `text` is a common unit."""
    return standard_unit(text) is not None or _OTHER_UNITS.fullmatch(text) is not None


def name_and_unit(label: str) -> tuple[str, str]:
    """Split a heading.

    >>> name_and_unit("Flow [l/min]"), name_and_unit("t/ms"), name_and_unit("V(out)")
    (('Flow', 'l/min'), ('t', 'ms'), ('V(out)', ''))
    """
    if match := _BRACKETED.fullmatch(label):
        unit = (match[3] or match[4] or "").strip()
        if match[2] or match[4] or is_unit(unit):
            return match[1], unit
    elif match := _SUFFIXED.fullmatch(label):
        unit = match[2].replace("_", "/")
        # In "Channel A" and "valve_d" the letter is no unit.
        if is_unit(unit) and (len(unit) > 1 or unit in "sh°%" or "/" in label or " in " in label):
            return match[1], unit
    return label, label if standard_unit(label) and len(label) > 1 else ""


def words_of(text: str) -> list[str]:
    """Runs of letters or of digits in lower case, with camelCase taken apart."""
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text).lower())


@dataclass(frozen=True, eq=False)
class Column:
    """One column. It holds `values`, or `stamps` for dates and times, or neither for text."""

    number: int
    label: str
    values: Array | None = None  # NaN where a cell is empty.
    stamps: Sequence[str] | None = None
    cell_unit: str = ""
    fault: tuple[int, str] | None = None  # The row and the text of the first unreadable cell.

    @cached_property
    def name(self) -> str:
        return name_and_unit(self.label)[0] or self.label

    @cached_property
    def unit(self) -> str:
        return self.cell_unit or name_and_unit(self.label)[1]

    @cached_property
    def words(self) -> list[str]:
        return words_of(self.name)

    @cached_property
    def finite(self) -> Array:
        """The real values that are there."""
        if self.values is None or np.iscomplexobj(self.values):
            return np.empty(0)
        return self.values[np.isfinite(self.values)]

    def __str__(self) -> str:
        return f"{self.label!r:.60}" if self.label else f"column {self.number}"


@dataclass(frozen=True)
class Table:
    """Columns of equal length. Row i stands on ``lines[i]`` of the file."""

    path: Path
    description: str
    columns: Sequence[Column]
    lines: Array
    preamble: Sequence[str] = ()
    notes: Sequence[str] = ()

    def error(self, message: str, row: int | None = None) -> FormatError:
        return file_error(self.path, message, None if row is None else int(self.lines[row]))

    def unclear(self, cause: str, remedy: str) -> FormatError:
        """An error that lists the columns."""
        names = listing([column.label for column in self.columns])
        return self.error(f"{cause}. The columns are {names}. {remedy}.")

    def pick(self, keys: Sequence[Key], argument: str) -> list[Column]:
        names = [(column.label, column.name) for column in self.columns]
        return [self.columns[index] for index in pick(self.path, keys, names, "columns", argument)]

    def numbers(self, column: Column, *, real: bool = True) -> Array:
        """The values of a column that is used, so that a fault in it counts."""
        if column.fault is not None:
            row, text = column.fault
            remedy = "Write it like the others, as in -1.5e3, or empty the cell"
            if re.fullmatch(r"[-+\d]*[.,][\d.,]*", text):
                remedy += f", or give {option('decimal')}"
            raise self.error(f"{text!r:.40} in {column} is not a number. {remedy}.", row)
        if column.values is None or (real and np.iscomplexobj(column.values)):
            raise self.unclear(f"{column} holds no real numbers", "Choose another one")
        return column.values

    def stated(self, pattern: str) -> re.Match[str] | None:
        """The last line above the table that starts with `pattern`, in any letter case."""
        matches = (re.match(rf"\W*{pattern}", line[:200], re.I) for line in self.preamble[::-1])
        return next(filter(None, matches), None)

    def complete_rows(self, usable: Array, needed: int) -> tuple[Array, list[str]]:
        """The indices where `usable` holds, and a note on the others."""
        rows, count = np.flatnonzero(usable), int((~usable).sum())
        if len(rows) < needed:
            raise self.unclear(
                f"only {len(rows)} row(s) have a number in each column that is needed",
                f"Export more samples, or choose other columns with {option('outputs')}",
            )
        first = self.lines[usable.argmin()]
        note = (
            f"Skipped {count} row(s) with a missing or infinite value, the first on line {first}."
        )
        return rows, [note] if count else []

    def left_out(self, used: Sequence[Column]) -> list[str]:
        """A note on the columns that play no part."""
        rest = [c for c in self.columns if c not in used and (c.label or c.finite.size)]
        more = f" and {len(rest) - 8} more" if len(rest) > 8 else ""
        return [f"Not used: {', '.join(map(str, rest[:8]))}{more}."] if rest else []
