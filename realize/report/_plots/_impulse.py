"""Responses in time, with the delays marked."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from realize._core.arrays import Array
from realize._core.checks import positive
from realize._core.text import engineering
from realize._estimation.delay_grid import DelayGrid, nyquist_delay, spacing
from realize.analysis import stability
from realize.errors import InputError
from realize.measurements.internal import ResponseLike
from realize.models import as_ddae
from realize.models.internal import ModelLike
from realize.report._plots import _axes
from realize.report._plots._subject import Entries, Entry, Plottable, Subject, fitted_records

_MOST_TIMES = 6000
_NAMED_DELAYS = 5
_FEWEST_SAMPLES = 8
_DEPTH = 100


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
    if subject.data is None or subject.model is None:
        grid, sides = subject.hz if subject.data is None else subject.data.hz, [subject.values]
    else:
        grid, sides = subject.data.hz, [subject.values, subject.fitted]
    omega, delays = 2 * np.pi * grid, _delays_of(subject, picked)
    if len(np.unique(omega)) < _FEWEST_SAMPLES:
        raise InputError(f"An impulse response needs {_FEWEST_SAMPLES} frequencies. Give more.")
    last = _checked_until(until) or _default_duration(omega, sides[0], picked, delays)
    weights, top = _quadrature_weights(omega, last)
    is_baseband = omega[0] < 0.05 * top
    if envelope is None:
        envelope = subject.ports.kind is not None or not is_baseband
    step = max(min(0.5 / (top - omega[0] * envelope), last / 500), last / _MOST_TIMES)
    time_grid = DelayGrid.over(omega, -0.03 * last, last, step)
    weights *= _hann_window(omega, top, from_zero=is_baseband and not envelope)
    weights /= weights.sum() if envelope else np.pi

    ax, names = _axes.one_axes(ax), [subject.name(entry) for entry in picked]
    for index, entry in enumerate(picked):
        sums = [time_grid.sums((weights * side[:, *entry])[:, None])[:, 0] for side in sides]
        curves = [(time_grid.delays, _axes.decibels(z) if envelope else z.real) for z in sums]
        measured = None if subject.data is None else curves[0]
        _axes.draw_pair(ax, index, names, measured, None if subject.model is None else curves[-1])
    if envelope:
        peak = ax.dataLim.y1
        ax.set_ylim(*((max(ax.dataLim.y0, peak - _DEPTH), peak + 3) if np.isfinite(peak) else ()))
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
    t = np.linspace(0, _checked_until(until) or _settling_time(subject), 1001)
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


def _settling_time(subject: Subject) -> float:
    verdict = (subject.result and subject.result.stability) or stability(subject.model)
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
    return [time for time in subject.delays if time in own]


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


def _hann_window(omega: Array, top: float, *, from_zero: bool) -> Array:
    low = -top if from_zero else omega[0]
    return np.sin(np.pi * np.clip((omega - low) / (top - low), 0, 1)) ** 2


def _mark_delays(ax: Axes, t: ArrayLike, delays: list[float], title: str) -> None:
    first, last = np.asarray(t)[[0, -1]]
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
