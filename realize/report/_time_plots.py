"""Plots over time: impulse and step responses, and a simulation beside its record."""

from typing import cast

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from realize._core.arrays import Array
from realize._core.checks import positive
from realize._core.text import engineering
from realize._estimation.delay_grid import DelayGrid, nyquist_delay, spacing
from realize.analysis import stability
from realize.errors import InputError
from realize.fitting import FitResult
from realize.measurements import TimeRecord
from realize.measurements.internal import ResponseLike, signal_names
from realize.models import DDAE, as_ddae
from realize.models.internal import ModelLike
from realize.records import Comparison, compare
from realize.report import _axes
from realize.report._axes import Panels
from realize.report._subject import Entries, Entry, Plottable, Subject, fitted_records
from realize.spectra.internal import intersample_of

# The most points in the curve of an impulse response, and in that of a record.
_MOST_TIMES, _MOST_POINTS = 6000, 4000
_NAMED_DELAYS = 5
_FEWEST_SAMPLES = 8
_ENVELOPE_DEPTH = 100  # In dB below the peak.


def plot_impulse(
    source: Plottable,
    ax: Axes | None = None,
    *,
    data: ResponseLike | None = None,
    entries: Entries = None,
    hz: ArrayLike | None = None,
    until: float | None = None,
    envelope: bool | None = None,
) -> Axes:
    """The impulse response within the band of the data, with the delays as vertical lines.

    Data and model pass through the same Hann window. The other arguments are those of `plot_bode`.

    Parameters
    ----------
    until : float, optional
        The last time, in seconds. Frequencies that are too sparse for it are left out.
    envelope : bool, optional
        Show the envelope in dB, in which an echo of gain g peaks at g. That is the default for
        networks and for bands far from 0 Hz; otherwise the response itself is shown, in 1/s.
    """
    subject = Subject.of(source, data, hz)
    picked = subject.chosen_entries(entries)
    omega = 2 * np.pi * (subject.hz if subject.data is None else subject.data.hz)
    sides = [subject.values, subject.fitted] if subject.data and subject.model else [subject.values]
    delays = _delays_of(subject, picked)
    if len(np.unique(omega)) < _FEWEST_SAMPLES:
        raise InputError(f"An impulse response needs {_FEWEST_SAMPLES} frequencies. Give more.")
    last = _checked_until(until) or _default_duration(omega, sides[0], picked, delays)
    weights, top = _quadrature_weights(omega, last)
    is_baseband = omega[0] < 0.05 * top
    if envelope is None:
        envelope = subject.ports.kind is not None or not is_baseband
    step = max(min(0.5 / (top - omega[0] * envelope), last / 500), last / _MOST_TIMES)
    time_grid = DelayGrid.over(omega, -0.03 * last, last, step)
    bottom = -top if is_baseband and not envelope else omega[0]
    weights *= np.sin(np.pi * np.clip((omega - bottom) / (top - bottom), 0, 1)) ** 2  # Hann.
    weights /= weights.sum() if envelope else np.pi

    ax, names = _axes.one_axes(ax), [subject.name(entry) for entry in picked]
    for index, entry in enumerate(picked):
        sums = [time_grid.sums((weights * side[:, *entry])[:, None])[:, 0] for side in sides]
        curves = [(time_grid.delays, _axes.decibels(z) if envelope else z.real) for z in sums]
        measured = None if subject.data is None else curves[0]
        _axes.draw_pair(ax, index, names, measured, None if subject.model is None else curves[-1])
    if envelope and np.isfinite(peak := ax.dataLim.y1):
        ax.set_ylim(max(ax.dataLim.y0, peak - _ENVELOPE_DEPTH), peak + 3)
    low, high = (engineering(end / (2 * np.pi), "Hz", 2) for end in (omega[0], top))
    band = f"up to {high}" if is_baseband else f"{low} to {high}"
    ax.set_ylabel(f"Impulse response ({'dB' if envelope else '1/s'})\n{band}")
    _mark_delays(ax, time_grid.delays, delays, subject.title(picked))
    return ax


def plot_step(
    source: ModelLike,
    ax: Axes | None = None,
    *,
    entries: Entries = None,
    until: float | None = None,
) -> Axes:
    """The model's response to a unit step, with the delays as vertical lines.

    It runs for `until` seconds, or by default until the slowest root has decayed. The other
    arguments are those of `plot_bode`.
    """
    from realize.simulation import simulate

    model, subject = as_ddae(source), Subject.of(source)
    picked = subject.chosen_entries(entries)
    delays = _delays_of(subject, picked)
    t = np.linspace(0, _checked_until(until) or _settling_time(model, subject), 1001)
    steps = {
        input: simulate(model, t, np.tile(np.eye(model.inputs)[input], (len(t), 1)), states=False).y
        for input in {input for _, input in picked}
    }
    ax, names = _axes.one_axes(ax), [subject.name(entry) for entry in picked]
    for index, (output, input) in enumerate(picked):
        _axes.draw_pair(ax, index, names, None, (t, steps[input][:, output]))
    ax.set_ylabel("Step response")
    _mark_delays(ax, t, delays, subject.title(picked))
    return ax


def _checked_until(until: float | None) -> float | None:
    return None if until is None else positive(until, "until", "time in seconds")


def _settling_time(model: DDAE, subject: Subject) -> float:
    verdict = (subject.result and subject.result.stability) or stability(model)
    rates = np.abs(verdict.roots.real)
    rates = rates[rates > 1e-6 * np.abs(verdict.roots).max(initial=0)]
    longest = max(subject.delays, default=0.0)
    time = 1.2 * longest + 5 / rates[0] if rates.size else 5 * longest or 1.0
    return float(min([time, *(2 * np.ptp(r.t) for r in fitted_records(subject.result))]))


def _delays_of(subject: Subject, picked: list[Entry]) -> list[float]:
    if subject.result is None:
        return subject.delays
    own = {time for entry in picked for time in subject.path_delays(entry)}
    own |= {delay.value for delay in subject.result.delays if delay.kind == "loop"}
    claimed = {delay.value for delay in subject.result.delays if delay.established}
    return [time for time in subject.delays if time in own & claimed]


def _default_duration(
    omega: Array, values: Array, picked: list[Entry], delays: list[float]
) -> float:
    """A time past the delays and the bulk of the energy, at which the grid does not yet alias."""
    rows = np.array([values[:, *entry] for entry in picked])
    turns, steps = rows[:, 1:] * rows[:, :-1].conj(), np.diff(omega)
    # How fast the response changes with frequency is how long it lasts.
    change = np.abs(np.diff(rows)).sum() / ((np.sqrt(np.abs(turns)) @ steps).sum() or 1.0)
    wanted = max(1.5 * max(delays, default=0), 4 * change, 40 / np.ptp(omega))
    return float(min(wanted, 1.8 * nyquist_delay(omega)))


def _quadrature_weights(omega: Array, last: float) -> tuple[Array, float]:
    """The width that each sample stands for, and the highest frequency that is dense enough."""
    widths = spacing(omega)
    limit = max(2 * np.pi / last, 1.5 * np.sort(widths)[_FEWEST_SAMPLES - 1])
    top = float(omega[widths <= limit][-1])
    edges = np.concatenate([omega[:1], (omega[1:] + omega[:-1]) / 2, omega[-1:]])
    if omega[0] < 0.05 * top:
        edges[0] = 0.0
    return np.diff(edges), top


def _mark_delays(ax: Axes, t: Array, delays: list[float], title: str) -> None:
    first, last = t[0], t[-1]
    named: list[float] = []
    if delays:
        # Room for their names above the curves.
        low, high = ax.get_ylim()
        ax.set_ylim(low, high + 0.2 * (high - low))
    for time in (time for time in delays if time <= last):
        ax.axvline(time, color=_axes.GUIDE, linewidth=0.7, linestyle="--", alpha=0.6, zorder=1)
        if len(named) < _NAMED_DELAYS and all(abs(time - other) > last / 20 for other in named):
            named.append(time)
            ax.annotate(
                engineering(time, "s"),
                (time, 1),
                xycoords=("data", "axes fraction"),
                xytext=(-2, -4),
                textcoords="offset points",
                rotation=90,
                ha="right",
                va="top",
                fontsize="small",
                bbox={"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.5},
            )
    ax.set(xlim=(first, last), xlabel=_axes.in_unit(ax.xaxis, last, "s", "Time"))
    _axes.legend(ax, title)


def plot_record(
    source: ModelLike | Comparison | TimeRecord,
    axes: Panels | None = None,
    *,
    data: TimeRecord | None = None,
    output: str | int = 0,
) -> tuple[Axes, ...]:
    """One measured output with the model's simulation, their difference, and the inputs.

    Parameters
    ----------
    source : RecordFit, model, Comparison or TimeRecord
    axes : up to three matplotlib axes, optional
        For the output, the inputs and the error. By default a new figure with all of them.
    data : TimeRecord, optional
        To compare with, in place of the first record that was fitted.
    output : str or int
        Its name, or its index counted from 0.

    Returns
    -------
    tuple of Axes
    """
    comparison = None if isinstance(source, TimeRecord) else _comparison(source, data)
    record = cast(TimeRecord, source) if comparison is None else comparison.record
    outputs = signal_names(record)[1]
    column = outputs.index(output) if output in outputs else output
    if not isinstance(column, int | np.integer) or not 0 <= column < record.outputs:
        raise InputError(f"output is {output!r:.40}. Give one of {outputs}, or its index from 0.")
    panels = _axes.stacked_axes(axes, [3, 1.3, 1.3] if comparison else [3, 1.3], (7, 5.5))
    unit = (record.ports.output_units or [""] * record.outputs)[column]
    measured = _min_max_curve(record, record.y[:, column])
    simulated = comparison and _min_max_curve(record, comparison.simulated[:, column])
    _axes.draw_pair(panels[0], 0, [""], measured, simulated)
    panels[0].set_ylabel(_label(outputs[column], unit))
    if len(panels) > 1:
        _draw_inputs(panels[1], record)
    if len(panels) > 2 and comparison:
        error = _min_max_curve(record, comparison.residual[:, column])
        panels[2].plot(*error, color=_axes.ERROR, linewidth=0.7)
        panels[2].set_ylabel("data − model")
    for ax in panels:
        label = _axes.in_unit(ax.xaxis, np.abs(record.t).max(), "s", "Time")
        ax.set(xlim=record.t[[0, -1]], xlabel=label if ax is panels[-1] else "")
        _axes.legend(ax)
    return tuple(panels)


def _comparison(source: ModelLike | Comparison, record: TimeRecord | None) -> Comparison:
    """`source` against `record`, or against the first record that it was fitted to."""
    if isinstance(source, Comparison) and record is None:
        return source
    fitted = fitted_records(source if isinstance(source, FitResult) else None)
    if record is None and not fitted:
        raise InputError("There is no time record to compare with. Pass one as data=.")
    return compare(cast(ModelLike, source), fitted[0] if record is None else record)


def _draw_inputs(ax: Axes, record: TimeRecord) -> None:
    units = record.ports.input_units or [""] * record.inputs
    labels = [_label(*pair) for pair in zip(signal_names(record)[0], units, strict=True)]
    for index, how in enumerate(intersample_of(record, "auto")[0]):
        ax.plot(
            *_min_max_curve(record, record.u[:, index]),
            drawstyle="steps-post" if how == "held" else "default",
            color=_axes.series_colour(index + 1) if record.inputs > 1 else _axes.GUIDE,
            linewidth=0.9,
            label=labels[index],
        )
    ax.set_ylabel("Inputs" if record.inputs > 1 else labels[0])


def _label(name: str, unit: str) -> str:
    return _axes.literal(f"{name} ({unit})" if unit else name)


def _min_max_curve(record: TimeRecord, values: Array) -> tuple[Array, Array]:
    """Times and values after min-max decimation, which draws alike, with NaN at each gap."""
    gaps = np.flatnonzero(np.diff(record.t) > 3 * record.dt) + 1
    kept, size = np.arange(len(values)), 2 * len(values) // _MOST_POINTS
    if size > 2:
        starts = np.arange(0, len(values) - size + 1, size)
        blocks = values[: starts[-1] + size].reshape(-1, size)
        extremes = [starts + blocks.argmin(axis=1), starts + blocks.argmax(axis=1)]
        kept = np.unique(np.concatenate([[0], *extremes, kept[starts[-1] + size - 1 :], gaps]))
    breaks = np.searchsorted(kept, gaps)
    return np.insert(record.t[kept], breaks, np.nan), np.insert(values[kept], breaks, np.nan)
