"""The figures of a report, as embedded images. More ports do not make more figures."""

import base64
import io
import threading
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

from realize._core.arrays import Array
from realize._core.text import percent
from realize.errors import RealizeError
from realize.fitting import FitResult
from realize.measurements import TimeRecord
from realize.measurements.internal import signal_names
from realize.records import compare
from realize.records.internal import residual_text
from realize.report._check_plots import plot_delay_cost, plot_roots
from realize.report._frequency_plots import (
    plot_bode,
    plot_matrix,
    plot_nyquist,
    plot_singular_values,
    plot_smith,
)
from realize.report._stage_plots import plot_delay_scan
from realize.report._subject import Entry, Subject, fitted_records
from realize.report._time_plots import plot_impulse, plot_record, plot_step

_MOST_ENTRIES, _MOST_SIGNALS = 6, 6
# Beyond this, the thirty simulations for the cost over the delay take too long.
_LONGEST_SWEPT_RECORD = 50_000
_BODE = (2.6, 1.5)
_SHADE = "A shade, where it is wider than the line, spans two standard errors."
# The browser draws the text, so names in any script show, and stay text.
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "realize",
    "font.size": 9.5,
    "font.sans-serif": ["DejaVu Sans", "Helvetica", "Arial"],
    "axes.edgecolor": "#8a939d",
    "path.simplify_threshold": 0.3,
}
_WIDTH = 5.2
# Matplotlib's settings belong to the whole process.
_SETTINGS = threading.Lock()


@dataclass(frozen=True)
class Picture:
    """`source` is a data address, or None if `caption` says why there is no image."""

    source: str | None
    caption: str
    wide: bool


@dataclass(frozen=True)
class Section:
    title: str
    pictures: list[Picture]
    remark: str = ""


def sections(result: FitResult) -> list[Section]:
    """The fit beside its data, other views of the model, and the checks."""
    subject, records = Subject.of(result), fitted_records(result)
    fit = _record_sections(result, subject, records) if records else _response_sections(subject)
    checks = []
    if subject.delays and (not records or len(records[0]) <= _LONGEST_SWEPT_RECORD):
        index = [delay.value for delay in result.delays].index(subject.delays[0])
        caption = "The error if this delay alone were different. One deep dip pins it down."
        checks.append(_render(partial(plot_delay_cost, result, index=index), caption))
    if result.stability is not None:
        caption = f"The rightmost characteristic roots. {result.stability.reason}"
        checks.append(_render(partial(plot_roots, result), caption))
    return [section for section in (*fit, Section("Checks", checks)) if section.pictures]


def stage_pictures(result: FitResult) -> list[Picture]:
    """The cost over each delay that the Loewner route scanned."""
    caption = (
        "The cost over the delay: at each delay, a structured Loewner realization is built anew, "
        "and compared with test points all along the band."
    )
    plots = (partial(plot_delay_scan, s, result.delays) for s in result.stages if s.delays.size)
    return [_render(plot, caption, wide=True) for plot in plots]


def _response_sections(subject: Subject) -> list[Section]:
    errors = np.linalg.norm(subject.fitted - subject.values, axis=0)
    shown = _shown_entries(subject, errors)
    fits, remark = [], _SHADE
    if len(shown) < errors.size:
        fits = [
            _render(partial(plot_matrix, subject, error=error), caption, heights=[4])
            for error, caption in ((False, "The size of each entry."), (True, "The error of each."))
        ]
        remark = (
            f"Of {errors.size} entries, the plots show the strongest of each kind, and then those "
            f"with the largest error. {remark}"
        )
    for entry in shown:
        bode = partial(plot_bode, subject, entries=entry)
        caption = _entry_caption(subject, entry, errors[entry])
        fits.append(_render(bode, caption, heights=_BODE, wide=len(shown) == 1))
    caption = _time_caption(subject, "The impulse response.")
    views = [
        _render(partial(plot_impulse, subject, entries=entry), caption)
        for entry in _distinct_entries(subject, shown)[:2]
    ]
    if subject.ports.kind in ("S", "Y", "Z"):
        port = next((entry for entry in shown if entry[0] == entry[1]), (0, 0))
        smith = partial(plot_smith, subject, entries=port)
        views.append(_render(smith, "The reflection at one port."))
    else:
        nyquist = partial(plot_nyquist, subject, entries=shown[0])
        views.append(_render(nyquist, "The Nyquist curve."))
    if errors.size > 1 or subject.ports.kind == "S":
        views.append(_singular_value_picture(subject))
    return [Section("Data and model", fits, remark), Section("Other views", views)]


def _singular_value_picture(subject: Subject) -> Picture:
    """The plot extends past the band if the worst violation of passivity lies there."""
    verdict, hz = None if subject.result is None else subject.result.passivity, subject.hz
    worst = verdict.omega / (2 * np.pi) if verdict is not None and not verdict else np.nan
    if subject.ports.kind != "S" or not (worst < hz[0] or hz[-1] < worst < 20 * hz[-1]):
        return _render(partial(plot_singular_values, subject), "The singular values.")
    low, high = (0.9 * worst, hz[0]) if worst < hz[0] else (hz[-1], 1.1 * worst)
    wider = np.unique([*hz, worst, *np.linspace(low, high, len(hz) // 2)])
    caption = "The singular values, also outside the band, where the model is not passive."
    return _render(partial(plot_singular_values, replace(subject, asked_hz=wider)), caption)


def _time_caption(subject: Subject, text: str) -> str:
    is_marked = subject.result and any(delay.established for delay in subject.result.delays)
    return f"{text} Dashed lines mark the established delays." if is_marked else text


def _entry_caption(subject: Subject, entry: Entry, error: float) -> str:
    name, size = subject.title([entry]) or "the data", np.linalg.norm(subject.values[:, *entry])
    if not size:
        return f"{name} is zero in the data."
    if not subject.fitted[:, *entry].any():
        return f"The model leaves out {name}, which is small beside the whole response."
    return f"The error is {percent(float(error / size))} of {name}."


def _shown_entries(subject: Subject, errors: Array) -> list[Entry]:
    """The strongest transmissions and reflection, and then the entries of largest error."""
    strongest = subject.entries_by_size()
    if len(strongest) <= _MOST_ENTRIES:
        # Transmission comes before reflection.
        return sorted(strongest, key=lambda e: (bool(subject.ports.kind) and e[0] == e[1], e[::-1]))
    across = [entry for entry in strongest if entry[0] != entry[1]]
    along = [entry for entry in strongest if entry[0] == entry[1]]
    chosen = [*_distinct_entries(subject, across)[:2], along[0], *subject.entries_by_size(errors)]
    return _distinct_entries(subject, chosen)[:_MOST_ENTRIES]


def _distinct_entries(subject: Subject, entries: list[Entry]) -> list[Entry]:
    """`entries` without repeats, and without the mirror images that a reciprocal network has."""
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
        _render(
            partial(plot_record, comparisons[k], output=output),
            (f"Record {k + 1}, " if records[1:] else "")
            + f"{names[output]}, simulated from the inputs alone. "
            + f"The difference: {residual_text(comparisons[k], output)}.",
            heights=(2.6, 1.1, 1.2),
            wide=True,
        )
        for k, output in pairs[:_MOST_SIGNALS]
    ]
    remark = f"The first {len(signals)} of {len(pairs)} signals." if pairs[len(signals) :] else ""
    entries = [entry for entry in subject.chosen_entries(None) if subject.curve[:, *entry].any()]
    views = []
    for entry in entries:
        step = partial(plot_step, result, entries=entry)
        bode = partial(plot_bode, subject, entries=entry)
        views.append(_render(step, _time_caption(subject, "A unit step."), heights=[sum(_BODE)]))
        views.append(_render(bode, f"The frequency response. {_SHADE}", heights=_BODE))
    count = records[0].inputs * records[0].outputs
    strongest = f"The strongest {len(entries)} of {count} entries." if len(entries) < count else ""
    return [Section("Data and model", signals, remark), Section("The model", views, strongest)]


def _render(
    draw: Callable[[Any], Any],
    caption: str,
    *,
    heights: Sequence[float] = (3.3,),
    wide: bool = False,
) -> Picture:
    """An SVG of what `draw` plots. It gets one axes for each of `heights`, which are in inches."""
    with _SETTINGS, matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = Figure(figsize=(_WIDTH * (1 + wide), sum(heights)), layout="constrained")
        try:
            draw(figure.subplots(len(heights), sharex=True, height_ratios=heights))
        except RealizeError as error:
            return Picture(None, f"{caption} This plot could not be made: {error}", wide)
        figure.align_ylabels()
        metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(stream := io.BytesIO(), format="svg", metadata=metadata)
    return Picture(data_address("image/svg+xml", stream.getvalue()), caption, wide)


def data_address(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"
