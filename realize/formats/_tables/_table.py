"""Named columns, as text files, spreadsheets and array files all give them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from realize._core.arrays import Array
from realize._core.notes import Note
from realize._core.text import listing, plural, standard_unit
from realize.formats._options import Key, marks_note, numbered_names, option, picked_indices
from realize.formats._source import ContentError
from realize.measurements.internal import overload_marks

MAX_COLUMNS = 10_000
_MOST_UNIT_NOTES = 5

_OTHER_UNITS = re.compile(
    r"db\w{0,3}|[mkμu]?(?:v|volts?|a|w|n|pa|bar|g|m|ohms?|ω)(?:pp|rms)?|%|k|(?:°|deg ?)[cf]|-|v/v",
    re.I,
)
_BRACKETED = re.compile(r"(.*?)(\s*)(?:\(([^()]*)\)|\[([^\[\]]*)\])")
_SUFFIXED = re.compile(r"(.+?)(?: in | ?[/,] ?|[_ ])(rad[/_]s|[^\s/_]+)", re.I)


def is_unit(text: str) -> bool:
    return standard_unit(text) is not None or _OTHER_UNITS.fullmatch(text) is not None


def name_and_unit(label: str) -> tuple[str, str]:
    """The name in a heading, and its unit or "".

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
    # A heading may be a bare unit, such as "ms". A bare "fs" is a sample rate.
    return label, label if standard_unit(label) and len(label) > 1 and label != "fs" else ""


def words_of(text: str) -> list[str]:
    """Runs of letters or of digits in lower case, with camelCase taken apart."""
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text).lower())


@dataclass(frozen=True, eq=False)
class DataColumn:
    """One column. It holds `values`, or `stamps` for dates and times, or neither for text."""

    number: int
    label: str
    values: Array | None = None  # NaN where a cell is empty.
    stamps: Sequence[str] | None = None
    cell_unit: str = ""
    fault: tuple[int, str] | None = None  # The row and the text of the first unreadable cell.
    marks: Array | None = None  # Where `values` had an overload mark, which is now NaN.

    def without_marks(self) -> "DataColumn":
        """The column with its overload marks as missing values, so that they mislead no guess."""
        if self.values is None or not (marks := overload_marks(self.values)).any():
            return self
        return replace(self, values=np.where(marks, np.nan, self.values), marks=marks)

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

    @cached_property
    def steps(self) -> Array:
        return np.diff(self.finite)

    def steps_evenly(self) -> bool:
        """Whether 80% of the steps are within half of the median step, as a clock's are."""
        usual = np.median(self.steps) if self.steps.size else 0
        return bool(usual and np.mean(np.abs(self.steps - usual) < 0.5 * abs(usual)) >= 0.8)

    def is_stepped(self) -> bool:
        """Whether it holds its value and then jumps, as test inputs do and responses do not.

        The median move is at least 15% of the range, and it often rests or has only two values.
        """
        moves = np.abs(self.steps[self.steps != 0])
        if not moves.size or np.median(moves) < 0.15 * np.ptp(self.finite):
            return False
        return moves.size < 0.6 * self.steps.size or len(np.unique(self.finite)) == 2

    def __str__(self) -> str:
        return f"{self.label!r:.60}" if self.label else f"column {self.number}"


@dataclass(frozen=True)
class DataTable:
    """Columns of equal length, whose meaning is not yet known."""

    description: str  # The kind of file, with which the note on how it was read begins.
    columns: Sequence[DataColumn]
    lines: Array  # For each row, its line in the file, counted from 1.
    preamble: Sequence[str] = ()  # The lines above, which may state a sample time or a unit.
    notes: list[Note] = field(default_factory=list)  # Each step of interpretation adds to them.

    def row_error(self, message: str, row: int) -> ContentError:
        """An error that names the line of `row`."""
        return ContentError(message, int(self.lines[row]))

    def column_error(self, cause: str, remedy: str) -> ContentError:
        """An error that lists the columns."""
        names = numbered_names([column.label for column in self.columns])
        return ContentError(f"{cause}. The columns are {names}. {remedy}.")

    def pick(self, keys: Sequence[Key] | None, argument: str) -> list[DataColumn]:
        """The columns that the option `argument` names with `keys`."""
        names = [(column.label, column.name) for column in self.columns]
        return [self.columns[k] for k in picked_indices(keys or (), names, "columns", argument)]

    def numbers(self, column: DataColumn, *, real: bool = True) -> Array:
        """The values of a column that is used. Raises if a cell is not a number."""
        if column.fault is not None:
            row, text = column.fault
            remedy = "Write it like the others, as in -1.5e3, or empty the cell"
            if re.fullmatch(r"[-+\d]*[.,][\d.,]*", text):
                remedy += f", or give {option('decimal')}"
            raise self.row_error(f"{text!r:.40} in {column} is not a number. {remedy}.", row)
        if column.values is None or (real and np.iscomplexobj(column.values)):
            raise self.column_error(f"{column} holds no real numbers", "Choose another one")
        return column.values

    def stated(self, pattern: str) -> re.Match[str] | None:
        """The last line above the table that starts with `pattern`, in any letter case."""
        matches = (re.match(rf"\W*{pattern}", line[:200], re.I) for line in self.preamble[::-1])
        return next(filter(None, matches), None)

    def complete_rows(self, numbers: Array, columns: Sequence[DataColumn], needed: int) -> Array:
        """The rows in which all `numbers`, made from `columns`, are readings. The others are noted.

        Raises if there are fewer than `needed`.
        """
        # A mark such as 999 dB shows only after its conversion.
        masks = [overload_marks(numbers), *(c.marks for c in columns if c.marks is not None)]
        marked = np.column_stack(masks).any(axis=1)
        missing = ~np.isfinite(numbers).all(axis=1) & ~marked
        rows = np.flatnonzero(~marked & ~missing)
        if len(rows) < needed:
            overloads = f", with overload marks in {marked.sum()}" if marked.any() else ""
            raise self.column_error(
                f"the columns that are needed are complete in only {plural(len(rows), 'row')}"
                f"{overloads}",
                f"Export more samples, or choose other columns with {option('outputs')}",
            )
        if marked.any():
            self.notes.append(marks_note("line", self.lines[marked]))
        if missing.any():
            skipped = f"Skipped {plural(missing.sum(), 'row')} with a missing or infinite value"
            text = f"{skipped}, the first on line {self.lines[missing.argmax()]}."
            self.notes.append(Note("samples_skipped", text))
        return rows

    def note_unused(self, used: Sequence[DataColumn]) -> None:
        """Note the columns that play no part, if there are any."""
        if rest := [c for c in self.columns if c not in used and (c.label or c.finite.size)]:
            self.notes.append(Note("columns_unused", f"Not used: {listing(rest, 8)}."))

    def note_unit(self, column: DataColumn, unit: str, remedy: str) -> None:
        """Note that `column` is read in `unit`, and which option changes that."""
        text = f"With no unit given, {column} was read as {unit}. To change that, give {remedy}."
        # A matrix of traces would repeat it for every column.
        if sum(note.code == "unit_assumed" for note in self.notes) < _MOST_UNIT_NOTES:
            self.notes.append(Note("unit_assumed", text))
