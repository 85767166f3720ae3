"""Plots of a frequency response: Bode, Nyquist and Smith, and views of the whole matrix."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from realize._core.arrays import Array, real
from realize._core.text import engineering
from realize.errors import InputError
from realize.measurements.internal import ResponseLike
from realize.report import _axes
from realize.report._axes import Panels
from realize.report._subject import Entries, Entry, Plottable, Subject

# With more turns than this, a wrapped phase is hard to read.
_MOST_TURNS = 3
_SMITH_LEVELS = (0.2, 0.5, 1, 2, 5)
_USUAL_REFERENCE = 50.0
# The largest matrix whose cells show their numbers, and the most ticks along its side.
_MOST_NUMBERED, _MOST_TICKS = 8, 16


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
        _draw_bands(ax, subject, picked, subject.band)
    ax.set_ylabel("Magnitude (dB)")
    _axes.legend(ax, subject.title(picked))


def _draw_bands(ax: Axes, subject: Subject, picked: list[Entry], band: tuple[Array, Array]) -> None:
    """Shade the `band` around the model, within the view that the curves have set."""
    rows, widths = band
    ends = 10 ** (np.array(ax.set_ylim(ax.get_ylim())) / 20)
    for index, entry in enumerate(picked):
        sizes, width = np.abs(subject.curve[rows, *entry]), widths[:, *entry]
        low, high = _axes.decibels(np.clip([sizes - width, sizes + width], *ends))
        colour = _axes.series_colour(index)
        ax.fill_between(
            subject.hz[rows], low, high, sizes > 0, color=colour, alpha=0.2, linewidth=0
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
    if not (times := subject.path_delays(entry)):
        return 0.0
    values = subject.curve[:, *entry]
    turns = values[1:] * values[:-1].conj()
    steps = 2 * np.pi * np.diff(subject.hz)
    left = [np.abs(turns) @ np.abs(np.angle(turns * np.exp(1j * steps * t))) for t in (0, *times)]
    lag = [0.0, *times][int(np.argmin(left))]
    return lag if lag * np.ptp(subject.hz) > _MOST_TURNS else 0.0


def plot_nyquist(
    source: Plottable,
    ax: Axes | None = None,
    *,
    data: ResponseLike | None = None,
    entries: Entries = None,
    hz: ArrayLike | None = None,
) -> Axes:
    """The imaginary over the real part, for positive frequencies. A dot marks the lowest one.

    The point −1 is marked, unless the curve is small. The arguments are those of `plot_bode`.
    """
    subject = Subject.of(source, data, hz)
    picked, ax = subject.chosen_entries(entries), _axes.one_axes(ax, (5.5, 5))
    names = [subject.name(entry) for entry in picked]
    for index, entry in enumerate(picked):
        _draw_locus(ax, index, names, subject.series(entry, lambda _, z: (z.real, z.imag)))
    if subject.ports.kind is None:
        critical = Line2D([-1], [0], marker="+", color=_axes.ERROR, markersize=10)
        # As a mere artist it does not stretch the view of a small curve.
        (ax.add_line if max(ax.dataLim.size) > 0.5 else ax.add_artist)(critical)
    ax.set(xlabel="Real part", ylabel="Imaginary part")
    ax.set_aspect("equal", adjustable="datalim")
    _axes.legend(ax, subject.title(picked))
    return ax


def _draw_locus(ax: Axes, index: int, names: list[str], pairs: list[Any]) -> None:
    colour = _axes.draw_pair(ax, index, names, *pairs)
    x, y = pairs[1] or pairs[0]
    ax.plot(x[0], y[0], "o", color=colour, markersize=5)


def plot_smith(
    source: Plottable,
    ax: Axes | None = None,
    *,
    data: ResponseLike | None = None,
    entries: Entries = None,
    hz: ArrayLike | None = None,
) -> Axes:
    """Reflections on a Smith chart. A dot marks the lowest frequency.

    The default `entries` are the first four on the diagonal. Entries of Z and Y parameters are
    turned into reflections at the port's reference impedance, or at 50 Ω if it has none. The
    arguments are those of `plot_bode`.
    """
    subject = Subject.of(source, data, hz)
    kind, references = subject.ports.kind, subject.ports.reference_impedance
    diagonal = [(port, port) for port in range(min(*subject.shape, 4))]
    picked = subject.chosen_entries(diagonal if entries is None else entries)
    if kind in ("G", "H") or (kind in ("Y", "Z") and any(i != j for i, j in picked)):
        raise InputError(
            "A Smith chart shows S parameters, or the diagonal of Z or Y. Use plot_nyquist."
        )
    ax = _axes.one_axes(ax, (5.5, 5.5))
    _smith_grid(ax)
    names = [subject.name(entry) for entry in picked]
    for index, entry in enumerate(picked):
        reference = references[entry[0]] if references else _USUAL_REFERENCE

        def shown(_: Array, values: Array, reference: complex = reference) -> tuple[Array, Array]:
            if kind == "Z":
                values = _reflection(values / reference)
            elif kind == "Y":
                values = -_reflection(values * reference)
            return values.real, values.imag

        _draw_locus(ax, index, names, subject.series(entry, shown))
    _axes.legend(ax, subject.title(picked))
    return ax


def _reflection(impedance: Any) -> Any:
    return (impedance - 1) / (impedance + 1)


def _smith_grid(ax: Axes) -> None:
    # Lines of constant resistance and reactance, run through evenly in angle.
    half_line = np.tan(np.linspace(0, np.pi / 2, 120))
    whole_line = np.concatenate([-half_line[::-1], half_line])
    curves = [level + 1j * (1 + level) * whole_line for level in (0, *_SMITH_LEVELS)]
    reactances = [0, *_SMITH_LEVELS, *(-level for level in _SMITH_LEVELS)]
    curves += [half_line + 1j * level for level in reactances]
    for index, curve in enumerate(map(_reflection, curves)):
        colour = "#d3d8de" if index else _axes.GUIDE
        ax.plot(curve.real, curve.imag, color=colour, linewidth=0.7, zorder=1)
    style: dict[str, Any] = {"fontsize": "x-small", "color": _axes.GUIDE, "ha": "center"}
    for level in _SMITH_LEVELS:
        ax.text(_reflection(level), 0.01, f"{level:g}", va="bottom", zorder=1, **style)
        for sign, mark in ((1, "+"), (-1, "\u2212")):
            rim = 1.1 * _reflection(1j * sign * level)
            ax.text(rim.real, rim.imag, f"{mark}j{level:g}", va="center", **style)
    ax.update_datalim([(-1.1, -1.1), (1.1, 1.1)])
    ax.set_aspect("equal")
    ax.set_axis_off()


def plot_singular_values(
    source: Plottable,
    ax: Axes | None = None,
    *,
    data: ResponseLike | None = None,
    hz: ArrayLike | None = None,
) -> Axes:
    """The singular values of the data and the model over frequency, the largest in bold.

    S parameters get a linear scale with a line at 1, above which they are not passive; others are
    shown in dB. The arguments are those of `plot_bode`.
    """
    subject, ax = Subject.of(source, data, hz), _axes.one_axes(ax)
    is_scattering = subject.ports.kind == "S"

    def shown(values: Array) -> Array:
        gains = np.linalg.svd(values, compute_uv=False)
        return gains if is_scattering else _axes.decibels(gains)

    if subject.data is not None:
        style = _axes.data_style(len(subject.data))
        ax.plot(subject.data.hz, shown(subject.data.values), **style)[0].set_label("data")
    if subject.model is not None:
        lines = ax.plot(subject.hz, shown(subject.curve), color=_axes.MODEL, linewidth=0.6)
        lines[0].set(label="model", linewidth=1.5)
    if is_scattering:
        ax.axhline(1, color=_axes.ERROR, linewidth=1, linestyle="--", label="passive below")
    ax.set_ylabel("Singular values" if is_scattering else "Singular values (dB)")
    _axes.frequency_axis(ax, subject.hz)
    _axes.legend(ax)
    return ax


def plot_matrix(
    source: Plottable,
    ax: Axes | None = None,
    *,
    data: ResponseLike | None = None,
    error: bool = True,
) -> Axes:
    """One coloured cell for each entry: the root mean square of model − data, in dB.

    With `error=False`, that of the response itself. The other arguments are those of `plot_bode`.
    """
    subject = Subject.of(source, data)
    if error and (subject.model is None or subject.data is None):
        raise InputError("An error needs a model and data. Pass a fit result, or error=False.")
    values = subject.fitted - subject.values if error else subject.values
    levels = _axes.decibels(np.sqrt(np.mean(np.abs(values) ** 2, axis=0)))
    ax = _axes.one_axes(ax, (6, 5))
    ax.grid(False)
    outputs, inputs = subject.shape
    finite = levels[np.isfinite(levels)]
    top = finite.max() if finite.size else 0.0
    # A narrow scale would make differences in the noise look alarming.
    bottom = np.clip(finite.min(initial=top), top - 100, top - 20)
    x, y = np.arange(inputs + 1) + 0.5, np.arange(outputs + 1) + 0.5
    mesh = ax.pcolormesh(x, y, levels, vmin=bottom, vmax=top, edgecolors="white", linewidth=0.3)
    mesh.set_cmap("Oranges" if error else "Blues")
    if max(subject.shape) <= _MOST_NUMBERED:
        for output, input in np.argwhere(np.isfinite(levels)):
            level = levels[output, input]
            colour = "white" if level > 0.4 * bottom + 0.6 * top else "black"
            text = f"{round(level)}".replace("-", "\u2212")
            ax.text(input + 1, output + 1, text, ha="center", va="center", color=colour)
    for axis, count in ((ax.xaxis, inputs), (ax.yaxis, outputs)):
        axis.set_ticks(range(1, count + 1, -(-count // _MOST_TICKS)))
    ax.set(xlabel="Input", ylabel="Output", ylim=(outputs + 0.5, 0.5))
    ax.figure.colorbar(mesh, ax=ax)
    _axes.legend(ax, "Error (rms, dB)" if error else "Response (rms, dB)")
    return ax
