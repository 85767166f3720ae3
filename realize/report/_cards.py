"""The verdicts and tables at the top of a report."""

from dataclasses import dataclass
from typing import Literal

from realize._core.summary import summary_rows
from realize._core.text import engineering, listing, percent, plural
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
        _error_card(result),
        Card("Size", plural(result.order, "state"), f"{size}; structure {result.structure}"),
        _delay_card(result),
        _stability_card(result),
        _passivity_card(result),
    ]


def _error_card(result: FitResult) -> Card:
    value = percent(result.error)
    detail = dict(summary_rows(result))["Error"].removeprefix(value).strip(",; ")
    if result.converged:
        return Card("Error", value, detail)
    return Card("Error", value, f"{detail}; the goal was missed".lstrip("; "), "doubtful")


def _delay_card(result: FitResult) -> Card:
    if not result.delays:
        return Card("Delay", "None", "the model is rational")
    first, rest = result.delays[0], len(result.delays) - 1
    value, _, std = str(first).partition(" ± ")
    spread = f"± {std}" if std else "fixed" if first.std == 0 else "uncertainty unknown"
    detail = f"{spread} in a loop" if first.kind == "loop" else spread
    return Card("Delay", value, f"{detail}; {rest} more below" if rest else detail)


def _stability_card(result: FitResult) -> Card:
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


def _passivity_card(result: FitResult) -> Card:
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
    """The headings and rows of the table of delays, without empty columns."""
    delays, several = result.delays, result.model.inputs * result.model.outputs > 1
    columns = {
        "Delay ± standard error": [
            str(delay) if delay.std else f"{delay} (fixed)" for delay in delays
        ],
        "Kind": [delay.kind for delay in delays],
        "Arrives at": [
            engineering(delay.arrival, "s") if delay.arrival else "" for delay in delays
        ],
        "Size relative to the data": [
            percent(delay.share) if delay.share else "" for delay in delays
        ],
        "Entries": [listing(delay.entries, _LISTED_ENTRIES) if several else "" for delay in delays],
    }
    kept = {heading: cells for heading, cells in columns.items() if any(cells)}
    return list(kept), [list(row) for row in zip(*kept.values(), strict=True)]


def details(result: FitResult) -> list[tuple[str, str]]:
    """The rows of the printed summary that the cards and the table of delays do not hold."""
    told, rows, label = {"Model", "Error", "Delays", "Stability", "Note"}, [], ""
    if result.passive:
        told.add("Passivity")
    for own, text in summary_rows(result):
        label = own or label
        if label not in told:
            rows.append((own, text))
    if period := next((delay.alias_period for delay in result.delays if delay.alias_period), None):
        text = f"this grid cannot tell delays apart that differ by {engineering(period, 's')}"
        rows.append(("Aliasing", text))
    return rows
