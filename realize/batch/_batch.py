"""What a batch returns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any, Literal, overload

from realize._core.files import PathLike
from realize._core.text import percent
from realize.batch._csv import write_csv
from realize.fitting import FitResult

_HEADINGS = ("Name", "Error", "States", "Parameters", "Delays", "First delay", "Stable", "Passive")
_WORDS = {True: "yes", False: "no", None: "-"}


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
    status: Literal["fitted", "missed", "failed", "unfinished"] = "unfinished"
    result: FitResult | None = None
    message: str = ""
    model_file: Path | None = None
    report_file: Path | None = None

    def as_json(self) -> dict[str, Any]:
        """Plain values, with those of `result.as_json()` if there is a result."""
        data: Any = self.result and self.result.data
        return {
            "file": self.name,
            "status": self.status,
            "message": self.message,
            **(self.result.as_json() if self.result else {}),
            "reading": list(getattr(data, "notes", ())),
            "saved": self.model_file and str(self.model_file),
            "report": self.report_file and str(self.report_file),
        }

    def _cells(self) -> list[str]:
        name, result = " ".join(self.name.splitlines()), self.result
        if result is None:
            return [name, self.status, *[""] * (len(_HEADINGS) - 2)]
        return [
            name,
            percent(result.error) + " (missed)" * (self.status == "missed"),
            *map(str, (result.model.order, result.parameter_count, len(result.delays))),
            str(result.delays[0]) if result.delays else "-",
            _WORDS[result.stable],
            _WORDS[result.passive],
        ]


@dataclass(frozen=True, repr=False)
class Batch(Sequence[BatchItem]):
    """A sequence of `BatchItem`, in the order of the sources. Print it for a table."""

    items: tuple[BatchItem, ...]

    @property
    def results(self) -> dict[str, FitResult]:
        """The fits that succeeded, by name."""
        return {item.name: item.result for item in self if item.result is not None}

    def write_csv(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write one row for each item to `path`. Without `overwrite`, only a summary gives way."""
        write_csv([item.as_json() for item in self], path, overwrite=overwrite)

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

    def _tally(self) -> str:
        statuses = [item.status for item in self]
        order = ("fitted", "missed", "failed", "unfinished")
        return ", ".join(f"{statuses.count(word)} {word}" for word in order if word in statuses)

    def _faults(self) -> list[str]:
        """One line for each cause, with the items that it struck."""
        names: dict[str, list[str]] = {}
        for item in self:
            if item.status == "failed":
                names.setdefault(item.message, []).append(item.name)
        texts = []
        for message, (first, *rest) in names.items():
            subject = f"{first} and {len(rest)} more" if rest else first
            texts.append(message if message.startswith(subject) else f"{subject}: {message}")
        return [" ".join(text.splitlines()) for text in texts]

    def _table(self) -> str:
        rows = [_HEADINGS, *(item._cells() for item in self)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)

    def __str__(self) -> str:
        return "\n".join([self._table(), *self._faults()])

    def __repr__(self) -> str:
        return f"<Batch: {self._tally()}>"

    def _repr_html_(self) -> str:
        def row(tag: str, cells: Sequence[str]) -> str:
            return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

        rows = [row("th", _HEADINGS), *(row("td", item._cells()) for item in self)]
        faults = (f"<p>{escape(text)}</p>" for text in self._faults())
        return f"<table>{''.join(rows)}</table>{''.join(faults)}"


class BatchInterrupted(KeyboardInterrupt):
    """Raised in place of an interrupt. Its `batch` has every fit that had finished."""

    def __init__(self, batch: Batch) -> None:
        super().__init__(f"{batch._tally()}. The attribute `batch` of this exception has them.")
        self.batch = batch
