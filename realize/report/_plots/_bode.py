"""Magnitude and phase over frequency."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from realize._core.arrays import Array, real
from realize._core.text import engineering
from realize.errors import InputError
from realize.measurements.internal import ResponseLike
from realize.report._plots import _axes
from realize.report._plots._axes import Panels
from realize.report._plots._subject import Entries, Entry, Plottable, Subject

# With more turns than this, a wrapped phase is hard to read.
_MOST_TURNS = 3


def plot_bode(
    source: Plottable,
    axes: Panels | None = None,
    *,
    data: ResponseLike | None = None,
    entries: Entries = None,
    hz: ArrayLike | None = None,
    delay: float | None = None,
) -> tuple[Axes, ...]:
    """Magnitude and phase of the data and the model, and the size of their difference.

    For a fit, a shade spans two standard errors of the model's magnitude.

    Parameters
    ----------
    source : FitResult, model or frequency response
    axes : one or two matplotlib axes, optional
        For the magnitude, and for the phase. By default a new figure with both. Plots with one
        panel take `ax` instead.
    data : FrequencyResponse, skrf.Network or control.FRD, optional
        To compare with, in place of the data that was fitted.
    entries : str, (output, input), or a list of them, optional
        Names such as "S21", or indices counted from 0. By default the four strongest.
    hz : array_like, optional
        Where to draw the model. By default in the band of the data.
    delay : float, optional
        Seconds of pure delay to take out of the phase. By default, that of each entry's strongest
        fitted path if it makes more than three turns.

    Returns
    -------
    tuple of Axes

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from realize import DDAE
    >>> magnitude, phase = plot_bode(DDAE(A=-1.0, B=1.0), Figure().subplots(2))
    >>> magnitude.get_ylabel()
    'Magnitude (dB)'
    """
    subject = Subject.of(source, data, hz)
    picked = subject.chosen_entries(entries)
    if delay is not None and real(delay, "delay").ndim:
        raise InputError("delay must be one time in seconds. Plot one entry at a time for several.")
    panels = _axes.stacked_axes(axes, [3, 2], (7, 5))
    _draw_magnitudes(panels[0], subject, picked)
    if len(panels) > 1:
        _draw_phases(panels[1], subject, picked, delay)
    for ax in panels:
        _axes.frequency_axis(ax, subject.hz, labelled=ax is panels[-1])
    return tuple(panels)


def _draw_magnitudes(ax: Axes, subject: Subject, picked: list[Entry]) -> None:
    names, curves = [subject.name(entry) for entry in picked], []
    for index, entry in enumerate(picked):
        pairs = subject.series(entry, lambda hz, values: (hz, _axes.decibels(values)))
        colour = _axes.draw_pair(ax, index, names, *pairs)
        curves += [pair[1] for pair in pairs if pair]
        if subject.data is not None and subject.model is not None:
            curves.append(_axes.decibels((subject.fitted - subject.data.values)[:, *entry]))
            style: dict[str, Any] = {"color": _axes.ERROR}
            if len(picked) > 1:
                style = {"color": colour, "linestyle": ":"}
            label = "|model − data|" if index == len(picked) - 1 else None
            ax.plot(subject.data.hz, curves[-1], linewidth=0.7, zorder=1.9, label=label, **style)
    _axes.trim_below(ax, curves)
    if subject.band is not None:
        _draw_bands(ax, subject, picked, *subject.band)
    ax.set_ylabel("Magnitude (dB)")
    _axes.legend(ax, subject.title(picked))


def _draw_bands(
    ax: Axes, subject: Subject, picked: list[Entry], rows: Array, widths: Array
) -> None:
    """Shade ± `widths` around the model, within the view that the curves have set."""
    ends = 10 ** (np.array(ax.set_ylim(ax.get_ylim())) / 20)
    for index, entry in enumerate(picked):
        sizes, width = np.abs(subject.curve[rows, *entry]), widths[:, *entry]
        edges = _axes.decibels(np.clip([sizes - width, sizes + width], *ends))
        colour = _axes.series_colour(index)
        ax.fill_between(
            subject.hz[rows], *edges, where=sizes > 0, color=colour, alpha=0.2, linewidth=0
        )


def _draw_phases(ax: Axes, subject: Subject, picked: list[Entry], delay: float | None) -> None:
    lags = [_bulk_delay(subject, entry) if delay is None else float(delay) for entry in picked]
    for index, (entry, lag) in enumerate(zip(picked, lags, strict=True)):
        pairs = subject.series(entry, lambda hz, values, lag=lag: _wrapped_phase(hz, values, lag))
        _axes.draw_pair(ax, index, [""] * len(picked), *pairs)
    ax.set(ylim=(-190, 190), yticks=range(-180, 181, 90), ylabel="Phase (°)")
    if any(lags):
        removed = engineering(lags[0], "s") if len(set(lags)) == 1 else "the delays"
        ax.set_ylabel(f"Phase (°)\nless {removed}")


def _wrapped_phase(hz: Array, values: Array, lag: float) -> tuple[Array, Array]:
    """Frequencies and degrees, less the delay `lag`, with NaN at each wrap to break the line."""
    phase = np.angle(values * np.exp(2j * np.pi * hz * lag), deg=True)
    phase[values == 0] = np.nan
    wraps = np.flatnonzero(np.abs(np.diff(phase)) > 180) + 1
    return np.insert(hz, wraps, np.nan), np.insert(phase, wraps, np.nan)


def _bulk_delay(subject: Subject, entry: Entry) -> float:
    """Of the entry's fitted paths, the one that leaves the flattest phase."""
    times = subject.path_delays(entry)
    if not times:
        return 0.0
    values = subject.curve[:, *entry]
    turns = values[1:] * values[:-1].conj()
    steps = 2 * np.pi * np.diff(subject.hz)
    left = [np.abs(turns) @ np.abs(np.angle(turns * np.exp(1j * steps * t))) for t in (0, *times)]
    lag = [0.0, *times][int(np.argmin(left))]
    return lag if lag * np.ptp(subject.hz) > _MOST_TURNS else 0.0
