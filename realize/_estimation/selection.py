"""Model selection: the criterion, and the table that says why one candidate won."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

from realize._core.summary import html_table, text_table
from realize._core.text import engineering, listing, percent

_LISTED_DELAYS = 3


def bic_penalty(observations: float) -> float:
    """log N: the χ² that one parameter must remove, by the Bayesian information criterion."""
    return math.log(observations)


def bic(deviance: float, parameters: float, observations: float) -> float:
    """The Bayesian information criterion, from `deviance` = −2 log likelihood. Lower is better."""
    return deviance + parameters * bic_penalty(observations)


@dataclass(frozen=True, kw_only=True)
class CandidateRow:
    """One model that a search weighed.

    Attributes
    ----------
    structure : str
    order, parameter_count : int
    delays : tuple of float
        In seconds.
    error : float
        Relative, like the result's `error`.
    score : float
        The criterion, less that of the chosen model of the same `group`. Lower is better.
    chosen : bool
    reason : str
        Why it won or lost.
    group : str
        Which choice it took part in, where a search makes several, such as one for each output.
    """

    structure: str
    order: int
    parameter_count: int
    delays: tuple[float, ...]
    error: float
    score: float
    chosen: bool
    reason: str
    group: str = ""

    def _cells(self) -> list[str]:
        delays = listing((engineering(delay, "s") for delay in self.delays), _LISTED_DELAYS)
        return [
            ("* " if self.chosen else "  ") + self.structure,
            str(self.order),
            str(self.parameter_count),
            delays or "none",
            percent(self.error),
            f"{self.score:+.4g}" if self.score else "0",
            self.reason,
        ]


@dataclass(frozen=True)
class CandidateTable:
    """The candidates of a search, as a sequence of `CandidateRow`. Print it for a table.

    Within each group the chosen model comes first. `criterion` says what the score is.
    """

    rows: tuple[CandidateRow, ...] = ()
    criterion: str = ""

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[CandidateRow]:
        return iter(self.rows)

    def __getitem__(self, index: int) -> CandidateRow:
        return self.rows[index]

    def __str__(self) -> str:
        blocks = [f"{group}\n{text_table(rows)}".lstrip("\n") for group, rows in table_cells(self)]
        return "\n\n".join([*blocks, self.criterion]) if self else "No candidates were compared."

    def __repr__(self) -> str:
        return f"<CandidateTable: {len(self)} rows>"

    def _repr_html_(self) -> str:
        parts = ([[group], *lines] if group else lines for group, lines in table_cells(self))
        return "".join(map(html_table, [*parts, [["Score", self.criterion]]]))


def table_cells(table: CandidateTable) -> list[tuple[str, list[list[str]]]]:
    """For each group: its name, and its rows as text under a row of headings."""
    headings = ["  Structure", "States", "Parameters", "Delays", "Error", "Score", "Outcome"]
    return [
        (group, [headings, *(row._cells() for row in rows)])
        for group, rows in groupby(table, lambda row: row.group)
    ]
