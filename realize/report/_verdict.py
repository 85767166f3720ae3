"""The figures at the top of a report."""

from dataclasses import dataclass
from typing import Literal

from realize._core.text import engineering, percent, plural
from realize.fitting import FitResult

_LISTED_ENTRIES = 6


@dataclass(frozen=True)
class Card:
    """The words carry the verdict; `mood` only colours it."""

    label: str
    value: str
    detail: str
    mood: Literal["good", "doubtful", "bad", "plain"] = "plain"


def cards(result: FitResult) -> list[Card]:
    size = f"{plural(len(result.delays), 'delay')}, {plural(result.parameter_count, 'parameter')}"
    return [
        _error(result),
        Card("Size", plural(result.model.order, "state"), f"{size}; structure {result.structure}"),
        _delay(result),
        _stable(result),
        _passive(result),
    ]


def _error(result: FitResult) -> Card:
    value = percent(result.error)
    detail = result._error_text().removeprefix(value).strip(",; ")
    if result.converged:
        return Card("Error", value, detail)
    return Card("Error", value, f"{detail}; the goal was missed".lstrip("; "), "doubtful")


def _delay(result: FitResult) -> Card:
    if not result.delays:
        return Card("Delay", "None", "the model is rational")
    first, rest = result.delays[0], len(result.delays) - 1
    value, _, std = str(first).partition(" ± ")
    spread = f"± {std}" if std else "fixed" if first.std == 0 else "uncertainty unknown"
    where = " in a loop" * (first.kind == "loop")
    return Card("Delay", value, spread + where + f"; {rest} more below" * bool(rest))


def _stable(result: FitResult) -> Card:
    verdict = result.stability
    if verdict is None:
        return Card("Stable", "Unknown", "not analysed; see the notes", "doubtful")
    if verdict.stable:
        if verdict.strongly_stable:
            return Card("Stable", "Yes", "every characteristic root decays", "good")
        return Card("Stable", "Barely", "a tiny change of a delay can make it unstable", "doubtful")
    if verdict.decided:
        return Card("Stable", "No", verdict.reason.partition(": ")[2].rstrip("."), "bad")
    return Card("Stable", "Undecided", verdict.reason, "doubtful")


def _passive(result: FitResult) -> Card:
    verdict = result.passivity
    if verdict is None:
        if result.model.ports.kind is None:
            return Card("Passive", "n/a", "the data is not that of a network")
        return Card("Passive", "Unknown", "not analysed; see the notes", "doubtful")
    detail = verdict.reason or str(verdict).split(": ", 1)[-1].partition("; ")[0]
    if verdict.passive:
        return Card("Passive", "Yes", detail, "good")
    if verdict.decided:
        return Card("Passive", "No", f"{detail}; fit with --passive to enforce it", "bad")
    return Card("Passive", "Undecided", detail, "doubtful")


def delay_table(result: FitResult) -> tuple[list[str], list[list[str]]]:
    """Headings and rows, without the columns that say nothing."""
    delays, several = result.delays, result.model.inputs * result.model.outputs > 1
    columns = {
        "Delay ± standard error": [f"{delay}{' (fixed)' * (delay.std == 0)}" for delay in delays],
        "Kind": [delay.kind for delay in delays],
        "Arrives at": [
            engineering(delay.arrival, "s") if delay.arrival else "" for delay in delays
        ],
        "Size relative to the data": [
            percent(delay.share) if delay.share else "" for delay in delays
        ],
        "Entries": [_listed(delay.entries) * several for delay in delays],
    }
    kept = {heading: cells for heading, cells in columns.items() if any(cells)}
    return list(kept), [list(row) for row in zip(*kept.values(), strict=True)]


def _listed(entries: tuple[str, ...]) -> str:
    more = len(entries) - _LISTED_ENTRIES
    return "; ".join(entries[:_LISTED_ENTRIES]) + f" and {more} more" * (more > 0)


def details(result: FitResult) -> list[tuple[str, str]]:
    """The rows of the printed summary that the cards and the table of delays do not hold."""
    told, rows, label = {"Model", "Error", "Delays", "Stability", "Note"}, [], ""
    if result.passive:
        told.add("Passivity")
    for own, text in result._rows():
        label = own or label
        if label not in told:
            rows.append((own, text))
    if period := next((delay.alias_period for delay in result.delays if delay.alias_period), None):
        text = f"this grid cannot tell delays apart that differ by {engineering(period, 's')}"
        rows.append(("Aliasing", text))
    return rows
