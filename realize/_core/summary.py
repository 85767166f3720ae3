"""Summaries of results: one list of labelled rows, shown as text or as HTML."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape

# A label and a text. An empty label continues the row before.
Row = tuple[str, str]


class Summary:
    """Base of the results that print as labelled rows. A subclass gives `_rows`."""

    def _rows(self) -> list[Row]:
        raise NotImplementedError

    def __str__(self) -> str:
        rows = self._rows()
        width = max(len(label) for label, _ in rows) + 2
        return "\n".join(f"{label:<{width}}{text}" for label, text in rows)

    def _repr_html_(self) -> str:
        return html_table(self._rows())


def summary_rows(result: Summary) -> list[Row]:
    """The rows that `result` prints, for the command line and the report to lay out."""
    return result._rows()


def labelled(groups: Mapping[str, Iterable[str]]) -> list[Row]:
    """One row for each text, with each label on the first text of its group."""
    return [
        ("" if k else label, text)
        for label, texts in groups.items()
        for k, text in enumerate(texts)
    ]


def text_table(rows: Sequence[Sequence[str]]) -> str:
    """Rows of equal length as left-aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def html_table(rows: Iterable[Iterable[str]]) -> str:
    """A left-aligned table for notebooks, whose first column holds headings. Text is escaped."""

    def cell(column: int, text: str) -> str:
        tag = "td" if column else "th"
        return f'<{tag} style="text-align:left">{escape(text)}</{tag}>'

    lines = ("".join(cell(*each) for each in enumerate(row)) for row in rows)
    return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"
