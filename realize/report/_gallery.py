"""Which plots a report shows. Their number does not grow with that of the ports."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from realize._core.arrays import Array
from realize._core.text import percent
from realize.fitting import FitResult
from realize.measurements import TimeRecord
from realize.measurements.internal import signal_names
from realize.records import compare
from realize.report._bode import plot_bode
from realize.report._delay_cost import plot_delay_cost
from realize.report._impulse import plot_impulse, plot_step
from realize.report._loci import plot_nyquist, plot_smith
from realize.report._matrix import plot_matrix, plot_singular_values
from realize.report._picture import Picture, picture
from realize.report._record import plot_record
from realize.report._roots import plot_roots
from realize.report._subject import Entry, Subject, fitted_records

_MOST_ENTRIES = 6
_MOST_SIGNALS = 6
# Beyond this, the thirty simulations for the cost over the delay take too long.
_LONGEST_SWEPT_RECORD = 50_000
_BODE = (2.6, 1.5)
_MARKS = " Dashed lines mark the delays."


@dataclass(frozen=True)
class Section:
    title: str
    pictures: list[Picture]
    remark: str = ""


def sections(result: FitResult) -> list[Section]:
    subject, records = Subject.of(result), fitted_records(result)
    fit = _record_sections(result, subject, records) if records else _response_sections(subject)
    checks = _checks(result, subject, sweep=not records or len(records[0]) <= _LONGEST_SWEPT_RECORD)
    return [section for section in (*fit, Section("Checks", checks)) if section.pictures]


def _response_sections(subject: Subject) -> list[Section]:
    errors = np.linalg.norm(subject.fitted - subject.values, axis=0)
    shown = _telling_entries(subject, errors)
    maps, remark = [], "A shade, where it is wider than the line, spans two standard errors."
    if len(shown) < errors.size:
        maps = [
            picture(partial(plot_matrix, subject, error=error), caption, heights=[4])
            for error, caption in ((False, "The size of each entry."), (True, "The error of each."))
        ]
        remark = (
            f"Of {errors.size} entries, the plots show the strongest of each kind, and then those "
            f"with the largest error. {remark}"
        )
    bode = [
        picture(
            partial(plot_bode, subject, entries=entry),
            _entry_caption(subject, entry, errors[entry]),
            heights=_BODE,
            wide=len(shown) == 1,
        )
        for entry in shown
    ]
    impulses = [
        picture(
            partial(plot_impulse, subject, entries=entry),
            f"The impulse response.{_MARKS * bool(subject.delays)}",
        )
        for entry in _unlike(subject, shown)[:2]
    ]
    if subject.ports.kind in ("S", "Y", "Z"):
        port = next((entry for entry in shown if entry[0] == entry[1]), (0, 0))
        locus = picture(partial(plot_smith, subject, entries=port), "The reflection at one port.")
    else:
        locus = picture(partial(plot_nyquist, subject, entries=shown[0]), "The Nyquist curve.")
    others = [*impulses, locus]
    if errors.size > 1 or subject.ports.kind == "S":
        others.append(_singular_values(subject))
    return [Section("Data and model", maps + bode, remark), Section("Other views", others)]


def _singular_values(subject: Subject) -> Picture:
    """Passivity mostly fails outside the band, and then the plot reaches that far."""
    verdict, hz = None if subject.result is None else subject.result.passivity, subject.hz
    worst = verdict.omega / (2 * np.pi) if verdict is not None and not verdict else np.nan
    if subject.ports.kind != "S" or not (worst < hz[0] or hz[-1] < worst < 20 * hz[-1]):
        return picture(partial(plot_singular_values, subject), "The singular values.")
    low, high = (0.9 * worst, hz[0]) if worst < hz[0] else (hz[-1], 1.1 * worst)
    wider = np.unique([*hz, worst, *np.linspace(low, high, len(hz) // 2)])
    caption = "The singular values, also outside the band, where the model is not passive."
    return picture(partial(plot_singular_values, replace(subject, asked_hz=wider)), caption)


def _entry_caption(subject: Subject, entry: Entry, error: float) -> str:
    name, size = subject.title([entry]) or "the data", np.linalg.norm(subject.values[:, *entry])
    if not size:
        return f"{name} is zero in the data."
    if not subject.fitted[:, *entry].any():
        return f"The model leaves out {name}, which is small beside the whole response."
    return f"The error is {percent(float(error / size))} of {name}."


def _telling_entries(subject: Subject, errors: Array) -> list[Entry]:
    strongest = subject.ranked()
    if len(strongest) <= _MOST_ENTRIES:
        # The way through comes first.
        return sorted(strongest, key=lambda e: (bool(subject.ports.kind) and e[0] == e[1], e[::-1]))
    across = [entry for entry in strongest if entry[0] != entry[1]]
    along = [entry for entry in strongest if entry[0] == entry[1]]
    chosen = [*_unlike(subject, across)[:2], along[0], *subject.ranked(errors)]
    return _unlike(subject, chosen)[:_MOST_ENTRIES]


def _unlike(subject: Subject, entries: list[Entry]) -> list[Entry]:
    """Without repeats, and without the mirror images that a reciprocal network has."""
    kept = []
    for entry in entries:
        mirror = entry[::-1]
        own = subject.values[:, *entry]
        is_mirrored = subject.ports.kind and (
            np.linalg.norm(own - subject.values[:, *mirror]) < 0.3 * np.linalg.norm(own)
        )
        kept.append(max(entry, mirror) if is_mirrored else entry)
    return list(dict.fromkeys(kept))


def _record_sections(
    result: FitResult, subject: Subject, records: list[TimeRecord]
) -> list[Section]:
    names = signal_names(records[0])[1]
    pairs = [(k, output) for k in range(len(records)) for output in range(len(names))]
    comparisons = {k: compare(result, records[k]) for k in dict(pairs[:_MOST_SIGNALS])}
    signals = [
        picture(
            partial(plot_record, comparisons[k], output=output),
            f"Record {k + 1}, " * (len(records) > 1)
            + f"{names[output]}, simulated from the inputs alone. "
            + f"The difference: {comparisons[k]._verdict(output)}.",
            heights=(2.6, 1.1, 1.2),
            wide=True,
        )
        for k, output in pairs[:_MOST_SIGNALS]
    ]
    remark = f"The first {len(signals)} of {len(pairs)} signals." * (len(signals) < len(pairs))
    entries = [entry for entry in subject.picked(None) if subject.curve[:, *entry].any()]
    views = []
    for entry in entries:
        step, bode = (partial(plot, subject, entries=entry) for plot in (plot_step, plot_bode))
        views.append(
            picture(step, f"A unit step.{_MARKS * bool(subject.delays)}", heights=[sum(_BODE)])
        )
        views.append(picture(bode, "The frequency response.", heights=_BODE))
    count = records[0].inputs * records[0].outputs
    strongest = f"The strongest {len(entries)} of {count} entries." * (len(entries) < count)
    return [Section("Data and model", signals, remark), Section("The model", views, strongest)]


def _checks(result: FitResult, subject: Subject, *, sweep: bool) -> list[Picture]:
    pictures = []
    if sweep and subject.delays:
        index = [delay.value for delay in result.delays].index(subject.delays[0])
        caption = "The error if this delay alone were different. One deep dip pins it down."
        pictures.append(picture(partial(plot_delay_cost, result, index=index), caption))
    if result.stability is not None:
        caption = f"The rightmost characteristic roots. {result.stability.reason}"
        pictures.append(picture(partial(plot_roots, result), caption))
    return pictures
