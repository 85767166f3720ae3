"""What a batch returns, and its summaries: as text, as HTML and as CSV."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any, Literal, TypeAlias, get_args, overload

from realize._core.files import OutputKind, PathLike, write_file
from realize._core.summary import Row, html_table, labelled, text_table
from realize._core.text import listing, percent
from realize.fitting import FitResult

Status: TypeAlias = Literal["fitted", "missed", "failed", "unfinished"]

_HEADINGS = ("Name", "Error", "States", "Parameters", "Delays", "First delay", "Stable", "Passive")
_WORDS = {True: "yes", False: "no", None: "-"}

_CSV_COLUMNS = (
    *("file", "status", "error", "noise", "structure", "order", "parameter_count", "delay_count"),
    *("delay_s", "delay_std_s", "stable", "passive", "saved", "report", "message", "notes"),
)
_CSV_START = re.compile(rb"\W*file\W+status\W+error\W+noise\W")
SUMMARY = OutputKind("no summary of a batch", lambda file: bool(_CSV_START.match(file.read(100))))
# A spreadsheet runs a cell that starts so. Set to other separators, it starts cells elsewhere too.
_FORMULA = re.compile(r"(?:^|(?<=[;\t]))(?=[\s\"]*[=+\-@＝＋－＠])")


@dataclass(frozen=True, kw_only=True)
class BatchItem:
    """One measurement of a batch.

    Attributes
    ----------
    name : str
        The file as it was given, or the key of the data.
    status : {"fitted", "missed", "failed", "unfinished"}
        "missed" has a model that is not within `tol`. "unfinished" follows an interrupt.
    result : FitResult or None
        Also there if only the saving or the report failed.
    message : str
        Why it failed or missed; otherwise empty.
    model_file, report_file : Path or None
        What was written.
    """

    name: str
    status: Status = "unfinished"
    result: FitResult | None = None
    message: str = ""
    model_file: Path | None = None
    report_file: Path | None = None

    def as_json(self) -> dict[str, Any]:
        """Plain values, with those of `result.as_json()` if there is a result."""
        data = self.result and self.result.data
        return {
            "file": self.name,
            "status": self.status,
            "message": self.message,
            **(self.result.as_json() if self.result else {}),
            "reading": list(getattr(data, "notes", ())),
            "saved": self.model_file and str(self.model_file),
            "report": self.report_file and str(self.report_file),
        }


@dataclass(frozen=True, repr=False)
class Batch(Sequence[BatchItem]):
    """A sequence of `BatchItem`, in the order of the sources. Print it for a table."""

    items: tuple[BatchItem, ...]

    @property
    def results(self) -> dict[str, FitResult]:
        """The fits that succeeded, by name."""
        return {item.name: item.result for item in self if item.result is not None}

    def write_csv(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write one row for each item to `path`. Replacing any other file takes `overwrite`."""
        csv.writer(stream := io.StringIO()).writerows([_CSV_COLUMNS, *map(_csv_row, self)])
        # Without the mark, Excel takes UTF-8 for a legacy code page.
        content = codecs.BOM_UTF8 + stream.getvalue().encode(errors="replace")
        write_file(path, content, SUMMARY, overwrite=overwrite)

    def __len__(self) -> int:
        return len(self.items)

    def __iter__(self) -> Iterator[BatchItem]:
        return iter(self.items)

    @overload
    def __getitem__(self, index: int) -> BatchItem: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[BatchItem]: ...
    def __getitem__(self, index: int | slice) -> BatchItem | Sequence[BatchItem]:
        return self.items[index]

    def __str__(self) -> str:
        return "\n".join([table_text(self), *failure_lines(self)])

    def __repr__(self) -> str:
        return f"<Batch: {_status_counts(self)}>"

    def _repr_html_(self) -> str:
        failures = "".join(f"<p>{escape(text)}</p>" for text in failure_lines(self))
        return html_table([_HEADINGS, *map(_table_row, self)]) + failures


class BatchInterrupted(KeyboardInterrupt):
    """Raised in place of an interrupt. Its `batch` has every fit that had finished."""

    def __init__(self, batch: Batch) -> None:
        super().__init__(f"{_status_counts(batch)}. They are in the `batch` of this exception.")
        self.batch = batch


def _status_counts(batch: Batch) -> str:
    """How many items have each status, as in "3 fitted, 1 failed"."""
    statuses = [item.status for item in batch]
    return ", ".join(f"{statuses.count(s)} {s}" for s in get_args(Status) if s in statuses)


def note_rows(batch: Batch) -> list[Row]:
    """How the files were understood, the notes on their fits, and how many have each status."""
    fitted, groups = [item.as_json() for item in batch if item.result is not None], {}
    for label, key in (("Data", "reading"), ("Notes", "notes")):
        texts = ((fields["file"], " ".join(fields[key])) for fields in fitted if fields[key])
        groups[label] = [f"{names}: {text}" for names, text in _grouped_names(texts)]
    return [*labelled(groups), ("Done", _status_counts(batch))]


def table_text(batch: Batch) -> str:
    """One row of figures for each item, under a row of headings."""
    return text_table([_HEADINGS, *map(_table_row, batch)])


def failure_lines(batch: Batch) -> list[str]:
    """One line for each cause of failure, with the items that it struck."""
    groups = _grouped_names((item.name, item.message) for item in batch if item.status == "failed")
    lines = (text if text.startswith(names) else f"{names}: {text}" for names, text in groups)
    return [" ".join(line.splitlines()) for line in lines]


def _grouped_names(texts: Iterable[tuple[str, str]]) -> list[tuple[str, str]]:
    """Pairs of a name and a text, with each text once: ("a and 2 more", text)."""
    names: dict[str, list[str]] = {}
    for name, text in texts:
        names.setdefault(text, []).append(name)
    return [(listing(group, limit=1), text) for text, group in names.items()]


def _table_row(item: BatchItem) -> list[str]:
    name, result = " ".join(item.name.splitlines()), item.result
    if result is None:
        return [name, item.status, *[""] * (len(_HEADINGS) - 2)]
    return [
        name,
        percent(result.error) + (" (missed)" if item.status == "missed" else ""),
        *map(str, (result.model.order, result.parameter_count, len(result.delays))),
        next((str(delay) for delay in result.delays if delay.established), "-"),
        _WORDS[result.stable],
        _WORDS[result.passive],
    ]


def _csv_row(item: BatchItem) -> list[object]:
    fields = item.as_json()
    first = (fields.get("delays") or [{}])[0]
    fields |= {
        "delay_count": item.result and len(item.result.delays),
        "delay_s": first.get("value"),
        "delay_std_s": first.get("std"),
        "notes": " ".join([*fields.get("notes", ()), *fields["reading"]]),
    }
    return [_csv_cell(fields.get(column)) for column in _CSV_COLUMNS]


def _csv_cell(value: object) -> object:
    """The value; text on one line, and with an apostrophe wherever a formula could start."""
    if not isinstance(value, str):
        return value
    return _FORMULA.sub("'", "".join(letter if letter.isprintable() else " " for letter in value))
