"""A model's simulation beside a time record."""

import numpy as np
from matplotlib.axes import Axes

from realize._core.arrays import Array
from realize.errors import InputError
from realize.fitting import FitResult
from realize.measurements import TimeRecord
from realize.measurements.internal import signal_names
from realize.models.internal import ModelLike
from realize.records import Comparison, compare
from realize.report._plots import _axes
from realize.report._plots._axes import Panels
from realize.report._plots._subject import fitted_records
from realize.spectra.internal import intersample_of

_MOST_POINTS = 4000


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
    comparison = None if isinstance(source, TimeRecord) else as_comparison(source, data)
    record = source if comparison is None else comparison.record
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


def as_comparison(source: ModelLike | Comparison, record: TimeRecord | None) -> Comparison:
    """`source` against `record`, or against the first record that it was fitted to."""
    if isinstance(source, Comparison) and record is None:
        return source
    fitted = fitted_records(source if isinstance(source, FitResult) else None)
    if record is None and not fitted:
        raise InputError("There is no time record to compare with. Pass one as data=.")
    return compare(source, fitted[0] if record is None else record)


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
