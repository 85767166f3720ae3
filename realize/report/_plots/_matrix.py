"""Views of a whole matrix of responses."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from realize._core.arrays import Array
from realize.errors import InputError
from realize.measurements.internal import ResponseLike
from realize.report._plots import _axes
from realize.report._plots._subject import Plottable, Subject

_MOST_NUMBERED = 8
_MOST_TICKS = 16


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
    mesh = ax.pcolormesh(
        np.arange(inputs + 1) + 0.5,
        np.arange(outputs + 1) + 0.5,
        levels,
        cmap="Oranges" if error else "Blues",
        vmin=bottom,
        vmax=top,
        edgecolors="white",
        linewidth=0.3,
    )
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
