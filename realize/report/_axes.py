"""What all plots share: axes, colours, labels and units. No global setting is changed."""

import re
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import EngFormatter, NullFormatter

from realize._core.arrays import Array
from realize._core.text import SI_PREFIXES, si_exponent
from realize.errors import InputError

Panels: TypeAlias = Axes | Sequence[Axes] | Array

# From the palette of Okabe and Ito, which stays distinct with colour blindness.
DATA, MODEL, ERROR, GUIDE = "#9aa5b1", "#0072b2", "#d55e00", "#444444"
_SERIES = (MODEL, "#e69f00", "#009e73", "#cc79a7", "#56b4e9", ERROR, "#000000")
_LONGEST_LABEL = 40
_MOST_MARKERS = 120
# For fitting a legend over the axes without drawing it first.
_LETTERS_PER_INCH, _HANDLE_LETTERS = 14, 6


def series_colour(index: int) -> str:
    return _SERIES[index % len(_SERIES)]


def one_axes(ax: Axes | None, size: tuple[float, float] = (7, 4)) -> Axes:
    """`ax`, or the axes of a new pyplot figure."""
    return stacked_axes(ax, [1], size)[0]


def stacked_axes(
    axes: Panels | None, heights: Sequence[float], size: tuple[float, float]
) -> list[Axes]:
    """Up to one axes for each of `heights`; all of them, in a new figure, if none is given."""
    if axes is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=size, layout="constrained")
        axes = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    listed = list(np.array(axes, dtype=object).ravel())
    if not 0 < len(listed) <= len(heights) or not all(isinstance(ax, Axes) for ax in listed):
        wanted = "one" if len(heights) == 1 else f"up to {len(heights)}"
        raise InputError(f"This plot takes {wanted} matplotlib axes. Pass that, or leave it out.")
    for ax in listed:
        ax.grid(True, color="#e3e6ea", linewidth=0.6)
        ax.set_axisbelow(True)
    return listed


def literal(text: str) -> str:
    """A user's name as one short line that matplotlib neither typesets nor hides."""
    line = "".join(letter if letter.isprintable() else " " for letter in text)
    if len(line) > _LONGEST_LABEL:
        line = f"{line[: _LONGEST_LABEL // 2]}…{line[1 - _LONGEST_LABEL // 2 :]}"
    return re.sub("^_", " _", line.replace("$", r"\$"))


def data_style(count: int, colour: str = DATA) -> dict[str, Any]:
    """Markers for few samples, and a broad pale line for many."""
    style = {"color": colour, "alpha": 0.85 if colour == DATA else 0.35}
    if count <= _MOST_MARKERS:
        return style | {"linestyle": "none", "marker": "o", "markersize": 4}
    return style | {"linewidth": 3}


def draw_pair(ax: Axes, index: int, names: list[str], measured: Any, modelled: Any) -> str:
    """Data and model of series `index`, each as (x, y) or None. Returns the colour."""
    colour, is_alone = series_colour(index), len(names) == 1
    name = literal(names[index])
    if measured is not None:
        style = data_style(len(measured[0]), DATA if is_alone else colour)
        if modelled is None:
            style |= {"color": colour, "alpha": 1, "linewidth": 1.2}
        label = "data" if is_alone else name if modelled is None else None
        ax.plot(*measured, label=label, **style)
    if modelled is not None:
        ax.plot(*modelled, color=colour, linewidth=1.2, label="model" if is_alone else name)
    return colour


def legend(ax: Axes, title: str = "") -> None:
    """Draw the legend in rows above the axes, where it hides no curve."""
    labels, heading = ax.get_legend_handles_labels()[1], literal(title)
    room = _LETTERS_PER_INCH * ax.bbox.width / ax.figure.dpi
    widths = [len(label) + _HANDLE_LETTERS for label in labels] if len(labels) > 1 else []
    columns = len(widths) if sum(widths) <= room else max(int(room // max(widths)), 1)
    if widths:
        ax.legend(
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=columns,
            frameon=False,
            fontsize="small",
            borderaxespad=0,
            handlelength=1.4,
            columnspacing=1.2,
        )
    if heading:
        is_crowded = widths and sum(widths) + 1.5 * len(heading) > room
        pad = 6 + (13 * -(-len(widths) // columns) if is_crowded else 0)
        ax.set_title(heading, loc="left", fontweight="bold", fontsize="medium", pad=pad)


def frequency_axis(ax: Axes, hz: Array, *, labelled: bool = True) -> None:
    """Set up the x axis in Hz. It is logarithmic if the samples crowd at the low end."""
    positive = hz[hz > 0]
    if positive.size and np.median(positive) < 0.15 * hz[-1] and hz[-1] > 30 * positive[0]:
        ax.set_xscale("log", nonpositive="mask")
        ax.xaxis.set_major_formatter(EngFormatter(unit="Hz"))
        ax.xaxis.set_minor_formatter(NullFormatter())
        ax.set_xlim(positive[0], hz[-1])
        ax.set_xlabel("Frequency" if labelled else "")
        return
    label = in_unit(ax.xaxis, hz[-1], "Hz", "Frequency")
    ax.set_xlabel(label if labelled else "")
    if hz[0] < hz[-1]:
        ax.set_xlim(hz[0], hz[-1])


def in_unit(axis: Axis, largest: float, unit: str, name: str) -> str:
    """Print the ticks with one SI prefix, and return the label. The data stays in `unit`."""
    exponent = si_exponent(largest, unit)
    axis.set_major_formatter(lambda value, _: _tick(value / 10.0**exponent))
    return f"{name} ({SI_PREFIXES[exponent]}{unit})"


def _tick(value: float) -> str:
    return f"{round(value, 9) + 0.0:.10g}".replace("-", "\u2212")


def decibels(values: Array) -> Array:
    """20 log₁₀ |values|, with NaN for zero, which leaves a gap in a curve."""
    sizes = np.abs(values)
    return 20 * np.log10(np.where(sizes > 0, sizes, np.nan))


def trim_below(ax: Axes, curves: Sequence[Array]) -> None:
    """Keep a few deep nulls from squeezing the curves."""
    finite = [curve[np.isfinite(curve)] for curve in curves]
    if lows := [np.quantile(curve, 0.02) for curve in finite if curve.size]:
        bottom, top = ax.get_ylim()
        highest = max(curve.max() for curve in finite if curve.size)
        if bottom < min(lows) - 10:
            ax.set_ylim(min(lows) - 10, min(top, highest + 0.06 * (highest - min(lows) + 10)))
