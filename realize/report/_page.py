"""A fit as one HTML page that needs no other file, with its verdicts and tables."""

import re
from dataclasses import dataclass
from importlib.metadata import version
from importlib.resources import files
from typing import Any, Literal

import jinja2

from realize._core.files import PathLike, write_file
from realize._core.summary import summary_rows
from realize._core.text import engineering, listing, percent, plural
from realize._estimation.selection import table_cells
from realize.errors import InputError
from realize.fitting import FitResult
from realize.fitting.internal import repeating_call
from realize.formats.internal import REPORT, model_bytes, report_target
from realize.models import DDAE, StructuredModel
from realize.report._figures import data_address, sections, stage_pictures
from realize.report._subject import fitted_records

_LARGEST_ATTACHMENT = 3_000_000
_LIBRARIES = ("realize", "numpy", "scipy")
# Controls, and the halves of surrogate pairs that stand for undecodable bytes in file names.
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")
_LISTED_ENTRIES = 6


def write_report(
    result: FitResult,
    path: PathLike,
    *,
    title: str | None = None,
    repeat: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write one HTML page with the verdict, plots, warnings and the model itself.

    The page has no script and loads nothing, so it can be sent on as it is.

    Parameters
    ----------
    result : FitResult
        What `realize.fit` returned, for a frequency response or for time records.
    path : str or path-like
        It must end in ``.html`` or ``.htm``.
    title : str, optional
        Such as the name of the measurement.
    repeat : str, optional
        The command or code that made the fit. By default the page has the call of `realize.fit`
        with all its options.
    overwrite : bool
        Replace a file that is not an earlier report.
    """
    if not isinstance(result, FitResult):
        raise InputError(
            f"A {type(result).__name__} is no fit. Call write_report(result, path) with what "
            "realize.fit returns."
        )
    if not isinstance(result.model, DDAE | StructuredModel):
        raise InputError(
            "The report needs a linear model, and this estimate is of a nonlinear one. Print the "
            "result for its figures, and pass greybox.linearize(result, u) to plots such as "
            "plot_bode."
        )
    target = report_target(path, overwrite=overwrite)
    write_file(target, page(result, title, repeat), REPORT, overwrite=overwrite)


def page(result: FitResult, title: str | None, repeat: str | None) -> bytes:
    """The content that `write_report` writes."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = environment.from_string((files(__package__) / "page.html").read_text("utf-8"))
    parts: list[Any] = fitted_records(result) or [result.data]
    model = model_bytes(result.model)
    text = template.render(
        title=title or ("Delay model" if result.delays else "Fitted model"),
        data=[repr(part).partition(": ")[2].removesuffix(">") for part in parts],
        reading=list(dict.fromkeys(note for part in parts for note in part.notes)),
        cards=_cards(result),
        delays=_delay_table(result),
        details=_details(result),
        stages=[
            [each.name.capitalize(), each.text, "" if each.error is None else percent(each.error)]
            for each in result.stages
        ],
        stage_pictures=stage_pictures(result),
        sections=sections(result),
        candidates=table_cells(result.candidates),
        criterion=result.candidates.criterion,
        notes=result.notes,
        repeat=repeat or repeating_call(result),
        model=len(model) <= _LARGEST_ATTACHMENT and data_address("application/json", model),
        versions=", ".join(f"{name} {version(name)}" for name in _LIBRARIES),
    )
    return _UNPRINTABLE.sub("\ufffd", text).encode()


@dataclass(frozen=True)
class Card:
    """The words carry the verdict; `mood` only colours it."""

    label: str
    value: str
    detail: str
    mood: Literal["good", "doubtful", "bad", "plain"] = "plain"


def _cards(result: FitResult) -> list[Card]:
    counts = f"{plural(len(result.delays), 'delay')}, {plural(result.parameter_count, 'parameter')}"
    size = Card("Size", plural(result.order, "state"), f"{counts}; structure {result.structure}")
    verdicts = [_stability_card(result), _passivity_card(result)]
    return [_error_card(result), size, _delay_card(result), *verdicts]


def _error_card(result: FitResult) -> Card:
    value = percent(result.error)
    detail = dict(summary_rows(result))["Error"].removeprefix(value).strip(",; ")
    if result.converged:
        return Card("Error", value, detail)
    return Card("Error", value, f"{detail}; the goal was missed".lstrip("; "), "doubtful")


def _delay_card(result: FitResult) -> Card:
    if not result.delays:
        return Card("Delay", "None", "the model is rational")
    if not (claimed := [delay for delay in result.delays if delay.established]):
        return Card("Delay", "None established", "the model's delays only shape the response")
    first, rest = claimed[0], len(claimed) - 1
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


def _delay_table(result: FitResult) -> tuple[list[str], list[list[str]]]:
    """The headings and rows of the table of delays, without empty columns."""
    delays = sorted(result.delays, key=lambda delay: not delay.established)
    several = result.model.inputs * result.model.outputs > 1
    columns = {
        "Delay ± standard error": [str(each) if each.std else f"{each} (fixed)" for each in delays],
        "Role": ["established" if each.established else "shapes the response" for each in delays],
        "Kind": [each.kind for each in delays],
        "Arrives at": [engineering(each.arrival, "s") if each.arrival else "" for each in delays],
        "Size relative to the data": [percent(each.share) if each.share else "" for each in delays],
        "Entries": [listing(each.entries, _LISTED_ENTRIES) if several else "" for each in delays],
    }
    kept = {heading: cells for heading, cells in columns.items() if any(cells)}
    return list(kept), [list(row) for row in zip(*kept.values(), strict=True)]


def _details(result: FitResult) -> list[tuple[str, str]]:
    """The rows of the printed summary that the cards and the table of delays do not hold."""
    told, rows, label = {"Model", "Error", "Delays", "Stability", "Stages", "Note"}, [], ""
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
