"""What a fit to time records returns."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from realize._core.arrays import Array
from realize._core.summary import Row, labelled
from realize._core.text import json_value, percent
from realize.fitting import FitResult
from realize.measurements import TimeRecord
from realize.measurements.internal import signal_names
from realize.records._process import Process

STARTS = {
    "steady": "in equilibrium",
    "rest": "in equilibrium, with no input before the record",
    "free": "out of equilibrium; the initial state is estimated",
    "running": "in mid-run; the initial state is estimated",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RecordFit(FitResult):
    """A `FitResult` for time records.

    The fit is y ≈ output_offset + drift·(t − t[0]) + model(u − input_offset).
    `error` is ‖y − simulated‖ / ‖y − mean(y)‖, as the root mean square over the outputs, and
    `noise` the part of it that not even earlier residuals predict. `parameter_count` is that of
    the model, without offsets, drift and initial states.

    Attributes
    ----------
    input_offset, output_offset : ndarray, shapes (inputs,) and (outputs,)
        An equilibrium. For a list of records, these and `drift` have one row for each.
    drift : ndarray, shape (outputs,)
        In output units per second; zero unless it is significant.
    fit_percent, rms : ndarray, shape (outputs,)
        100 (1 − ‖e‖ / ‖y − mean(y)‖), and the root mean square of the simulation error e.
    start : tuple of str
        For each output, the state before the record: "steady" at the first input sample, at "rest"
        with no input, "free" in an estimated state, or "running" with unknown inputs too.
    intersample : tuple of str
        For each input, "held", "linear" or "band_limited", as it was taken in the first record.
    processes : tuple of Process
        Gain, time constants and dead time of each entry that has at most three poles.
    data : TimeRecord or tuple of TimeRecord
        What was fitted.
    """

    data: TimeRecord | tuple[TimeRecord, ...]  # type: ignore[assignment]
    input_offset: Array
    output_offset: Array
    drift: Array
    fit_percent: Array
    rms: Array
    start: tuple[str, ...]
    intersample: tuple[str, ...]
    processes: tuple[Process, ...]

    def as_json(self) -> dict[str, Any]:
        arrays = ("input_offset", "output_offset", "drift", "fit_percent", "rms")
        return {
            **super().as_json(),
            **{name: getattr(self, name).tolist() for name in arrays},
            "start": list(self.start),
            "intersample": list(self.intersample),
            "processes": json_value([asdict(process) for process in self.processes]),
        }

    def _error_text(self) -> str:
        return f"{percent(self.error)} of the output's variation"

    def _rows(self) -> list[Row]:
        record = self.data if isinstance(self.data, TimeRecord) else self.data[0]
        inputs, outputs = signal_names(record)
        input_units = record.ports.input_units or [""] * record.inputs
        units = record.ports.output_units or [""] * record.outputs
        processes = [
            (f"{each.entry}: " if record.inputs * record.outputs > 1 else "")
            + each.describe(_ratio(units[each.output], input_units[each.input]))
            for each in self.processes
        ]
        offsets = [
            ", ".join([*_values(inputs, u, input_units), *_values(outputs, y, units)])
            for u, y in zip(
                np.atleast_2d(self.input_offset), np.atleast_2d(self.output_offset), strict=True
            )
        ]
        drifts = [
            ", ".join(_values(outputs, row, [f"{unit} per s".strip() for unit in units]))
            for row in np.atleast_2d(self.drift)
            if self.drift.any()
        ]
        starts = [STARTS[start] for start in dict.fromkeys(self.start)]
        if len(starts) > 1:
            starts = [
                f"{name}: {STARTS[start]}" for name, start in zip(outputs, self.start, strict=True)
            ]
        groups = {
            "Fit": fit_texts(record, self.fit_percent, self.rms),
            "Process": processes,
            "Offsets": offsets,
            "Drift": drifts,
            "Start": starts,
        }
        rows = super()._rows()
        return rows[:2] + labelled(groups) + rows[2:]


def output_prefixes(record: TimeRecord) -> list[str]:
    """What goes before a text on each output: its name, if there are several."""
    return [f"{name}: " for name in signal_names(record)[1]] if record.outputs > 1 else [""]


def fit_texts(record: TimeRecord, fit_percent: Array, rms: Array) -> list[str]:
    """The fit and the rms error of each output, as a line of a summary."""
    units = record.ports.output_units or [""] * record.outputs
    lines = zip(output_prefixes(record), fit_percent, rms, units, strict=True)
    return [f"{name}{fit:.2f}%, rms error {e:.3g} {unit}".strip() for name, fit, e, unit in lines]


def _ratio(above: str, below: str) -> str:
    return f"{above or 1}/{below}" if below else above


def _values(names: Sequence[str], values: Array, units: Sequence[str]) -> list[str]:
    return [
        f"{n} = {v:.6g} {unit}".strip() for n, v, unit in zip(names, values, units, strict=True)
    ]
