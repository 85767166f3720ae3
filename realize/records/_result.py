"""What a fit to time records returns, and the winner of the search from which that is made."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from realize._core.arrays import Array
from realize._core.notes import Note
from realize._core.summary import Row, labelled
from realize._core.text import engineering, json_value, listing, percent, with_error
from realize._estimation.residual_tests import ErrorFigures
from realize._estimation.selection import CandidateRow
from realize._estimation.stages import Stage
from realize.fitting import Delay, FitResult
from realize.measurements import TimeRecord
from realize.measurements.internal import signal_names
from realize.models.internal import Model
from realize.records._nuisance import Nuisance, OutputErrors
from realize.records._selection import Candidate

STARTS = {
    "steady": "in equilibrium",
    "rest": "in equilibrium, with no input before the record",
    "free": "out of equilibrium; the initial state is estimated",
    "running": "in mid-run; the initial state is estimated",
}
# The lag that stands in for an integrator in a stable model forgets this share over the record.
LEAK = 1e-4


@dataclass(frozen=True)
class Process:
    """gain · Π(1 + lead·s) e^(−dead_time·s) / (Π(1 + T·s) · oscillator · integrator), in seconds.

    Attributes
    ----------
    entry : str
        Such as "u1→y1"; `output` and `input` are its zero-based indices.
    gain : float
        Output units for each input unit; and for each second too, if `integrating`.
    time_constants, leads : tuple of float
        Of the real poles and zeros, the longest first. A negative lead is an inverse response.
    natural_frequency, damping : float or None
        ω in rad/s and ζ of an oscillator 1 + 2ζ s/ω + (s/ω)².
    dead_time, dead_time_std : float
    """

    entry: str
    output: int
    input: int
    gain: float
    time_constants: tuple[float, ...]
    leads: tuple[float, ...]
    natural_frequency: float | None
    damping: float | None
    integrating: bool
    dead_time: float
    dead_time_std: float

    def describe(self, unit: str = "") -> str:
        """One line, with `unit` after the gain."""
        gain = f"{self.gain:.4g} {unit}".strip()
        parts = [f"integrating, gain {gain} per s" if self.integrating else f"gain {gain}"]
        for noun, times in (("time constant", self.time_constants), ("lead", self.leads)):
            if times:
                listed = listing(engineering(t, "s") + self._in_larger_unit(t) for t in times)
                parts.append(f"{noun}s {listed}" if times[1:] else f"{noun} {listed}")
        if self.natural_frequency is not None:
            parts.append(f"natural frequency {self.natural_frequency:.4g} rad/s")
            parts.append(f"damping {self.damping:.3g}")
        dead_time = with_error(self.dead_time, self.dead_time_std, "s")
        dead_time += self._in_larger_unit(self.dead_time)
        parts.append(f"dead time {dead_time}" if self.dead_time else "no dead time")
        return ", ".join(parts)

    def _in_larger_unit(self, time: float) -> str:
        """The time in minutes or hours and in brackets, if the plant is that slow."""
        longest = max(map(abs, (*self.time_constants, self.dead_time)))
        if longest < 600:
            return ""
        return f" ({time / 60:.3g} min)" if longest < 18_000 else f" ({time / 3600:.3g} h)"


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
        own = {name: getattr(self, name) for name in (*arrays, "start", "intersample")}
        return super().as_json() | json_value(own | {"processes": [*map(asdict, self.processes)]})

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
        points = np.atleast_2d(np.hstack([self.input_offset, self.output_offset]))
        offsets = [_values([*inputs, *outputs], row, [*input_units, *units]) for row in points]
        per_second = [f"{unit} per s".strip() for unit in units]
        drifts = [_values(outputs, row, per_second) for row in np.atleast_2d(self.drift)]
        starts = [f"{n}: {STARTS[start]}" for n, start in zip(outputs, self.start, strict=True)]
        groups = {
            "Fit": fit_texts(record, self.fit_percent, self.rms),
            "Process": processes,
            "Offsets": offsets,
            "Drift": drifts if self.drift.any() else [],
            "Start": starts if len(set(self.start)) > 1 else [STARTS[self.start[0]]],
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


def _values(names: Sequence[str], values: Array, units: Sequence[str]) -> str:
    items = zip(names, values, units, strict=True)
    return ", ".join(f"{name} = {value:.6g} {unit}".strip() for name, value, unit in items)


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedModel(OutputErrors):
    """A model in the user's terms. The sequences have one item for each output."""

    model: Model
    candidate: Candidate
    delays: list[Delay]
    nuisances: Sequence[Nuisance]
    residuals: Sequence[Array]
    baselines: Sequence[Array]  # The coefficients of `Nuisance.baseline`.
    gain: Array  # The static gain, without the paths that integrate.
    ramp_gain: Array  # The final slope of the step response, through the paths that integrate.
    response_std: Callable[[Array], Array]
    processes: list[Process] = field(default_factory=list)
    parameters: dict[str, tuple[float, float]] = field(default_factory=dict)
    notes: Sequence[Note] = ()  # Of the search.
    rows: Sequence[CandidateRow] = ()
    stages: Sequence[Stage] = ()  # Of the Loewner route, before its checks.

    @property
    def errors(self) -> Array:
        """The error of each output, relative to its variation."""
        return self.figures.rms / [each.variation for each in self.nuisances]

    @property
    def noise_level(self) -> float:
        """The part of the relative error that not even earlier residuals predict."""
        innovations = np.sqrt([np.mean([each.variance for each in own]) for own in self.noise])
        variation = np.array([each.variation for each in self.nuisances])
        return ErrorFigures.of(np.minimum(innovations, self.figures.rms), variation).relative

    def operating_point(self, number: int) -> tuple[Array, Array, Array]:
        """For one record: inputs and outputs that are in equilibrium, and the outputs' drift."""
        records, starts = self.data.records, [each.start for each in self.nuisances]
        first, ramp_gain = records[number].u[0], self.ramp_gain
        before = np.array([0 * first if start == "rest" else first for start in starts])
        inputs = np.zeros(len(first)) if "rest" in starts else first
        if set(starts) == {"running"} and not ramp_gain.any():
            inputs = records[number].u.mean(axis=0)
        pairs = list(zip(self.nuisances, self.baselines, strict=True))
        outputs = np.array([each.means[number] + own[number] for each, own in pairs])
        drift = np.array([own[len(records) + number] if n.drifting else 0.0 for n, own in pairs])
        if ramp_gain.any():
            # An integrator is in equilibrium at one input only, which its drift reveals.
            slopes = drift + np.sum(ramp_gain * (inputs - before), axis=1)
            inputs = inputs - np.linalg.pinv(ramp_gain) @ slopes
            left = drift + np.sum(ramp_gain * (inputs - before), axis=1)
            drift = np.where(np.abs(left) > 1e-9 * np.abs(slopes).max(), left, 0.0)
        return inputs, outputs + np.sum(self.gain * (inputs - before), axis=1), drift
