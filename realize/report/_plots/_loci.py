"""Responses as curves in the complex plane."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from realize._core.arrays import Array
from realize.errors import InputError
from realize.measurements.internal import ResponseLike
from realize.report._plots import _axes
from realize.report._plots._subject import Entries, Plottable, Subject

_SMITH_LEVELS = (0.2, 0.5, 1, 2, 5)
_USUAL_REFERENCE = 50.0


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
