"""Simulation of any model with a record's inputs, and the tests of its residual."""

from dataclasses import dataclass, replace

import numpy as np

from realize._core.arrays import Array, chunks, frozen
from realize._core.checks import flag, one_of
from realize._core.notes import Note
from realize._core.text import engineering, plural
from realize._estimation.ar_noise import burg
from realize._estimation.residual_tests import ErrorFigures, input_correlation, ljung_box
from realize._estimation.selection import bic
from realize.errors import InputError, SimulationError, SingularError
from realize.measurements import TimeRecord
from realize.measurements.internal import as_records
from realize.models import DDAE, StructuredModel, as_ddae
from realize.models.internal import Model, ModelLike, model_of
from realize.records._comparison import Comparison
from realize.records._policy import POLICY
from realize.records._preparation._inputs import held_input
from realize.records._preparation._records import Segment, Start, prepare, require_usable
from realize.records._regression import Regression
from realize.records._result import RecordFit
from realize.records._state_space._laplace import FEEDTHROUGH_RATE, LaplaceGrid, past_cell_edges
from realize.simulation import simulate
from realize.spectra.internal import IntersampleLike, intersample_of

# The past is estimated from so many early samples, and as many spread over the rest.
_REGRESSED = 3000
_LEAST_LAGS, _MOST_LAGS = 25, 2000
# Relative to the output's variation, a residual this small is the simulation's own error.
_NEGLIGIBLE = 1e-5
# In choosing the start, this share of a residual counts as white, however smooth it is.
_WHITE_SHARE = 0.1


def compare(
    model: ModelLike,
    record: TimeRecord,
    *,
    start: str = "auto",
    offset: bool = True,
    intersample: IntersampleLike = "auto",
) -> Comparison:
    """Simulate a model with a record's inputs, and measure the error of its outputs.

    Parameters
    ----------
    model : DDAE, StructuredModel, or the result of a fit
        A `RecordFit` brings its offsets.
    record : TimeRecord
    start : {"auto", "steady", "rest", "running"}
        Before the record, the model was in equilibrium with the first input sample; or at rest
        with no input; or driven by an unknown input, which is estimated. Then the samples within
        the model's longest delay are not compared. "auto" takes what the record supports.
    offset : bool
        Whether to estimate a constant for each output, and a drift where a `RecordFit` has one.
    intersample : {"auto", "held", "linear", "band_limited"}, or one for each input
        What the input does between samples. "auto" is what a `RecordFit` took, or else a guess.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> t = np.arange(50.0)
    >>> record = TimeRecord(t=t, u=t >= 5, y=20 - np.expm1(-np.maximum(t - 7.5, 0) / 10))
    >>> lag = DDAE(A=-0.1, B=[None, 0.1], C=1.0, delays=[0, 2.5])
    >>> comparison = compare(lag, record)
    >>> comparison.fit_percent.round(3).tolist(), comparison.offset.round(6).tolist()
    ([100.0], [20.0])
    """
    system = _checked_model(model, record)
    one_of(start, "start", ("auto", "steady", "rest", "running"))
    u, (level, drift) = record.u, np.zeros((2, record.outputs))
    if isinstance(model, RecordFit):
        u = u - np.atleast_2d(model.input_offset)[0]
        level, drift = np.atleast_2d(model.output_offset)[0], np.atleast_2d(model.drift)[0]
        intersample = model.intersample if intersample == "auto" else intersample
        if start == "auto" and record is model.data and set(model.start) == {"steady"}:
            start = "steady"
    hows, intersample_note = intersample_of(record, intersample)
    deviations = TimeRecord(t=record.t, u=u, y=record.y - level)
    data, _, notes = prepare([deviations], [hows], average=False)
    simulator = _Simulator(system, flag(offset, "offset"), drift != 0)
    parts = [simulator.residual(s, "running" if s.resumed else start) for s in data.segments]
    kept = np.concatenate(
        [
            np.searchsorted(record.t, segment.origin) + np.flatnonzero(part.counted)
            for segment, part in zip(data.segments, parts, strict=True)
        ]
    )
    if left_out := sum(int(np.sum(~part.counted)) for part in parts):
        text = f"Left out for depending on unknown earlier inputs: {plural(left_out, 'sample')}."
        notes.append(Note("unknown_past", text))
    if offset and drift.any():
        notes.append(Note("drift_estimated", "A drift is estimated too, as in the fit."))

    residual = np.vstack([part.values[part.counted] for part in parts])
    record, u = record[kept], u[kept]
    variation = np.maximum(record.y.std(axis=0), 1e-300)
    figures = ErrorFigures.of(np.sqrt(np.mean(residual**2, axis=0)), variation)
    is_exact, weights = figures.rms < _NEGLIGIBLE * variation, _quadrature_weights(record)
    input_norm = np.sqrt(weights @ np.sum(u**2, axis=1)) or 1.0
    wanted = np.clip(2 * simulator.memory / record.dt, _LEAST_LAGS, _MOST_LAGS)
    lags = int(min(wanted, len(record) // 4))
    autocorrelation, white = ljung_box(residual, lags)
    cross, bound = input_correlation(residual, u, lags)
    return Comparison(
        record=record,
        simulated=frozen(record.y - residual),
        residual=frozen(residual),
        error=figures.relative,
        fit_percent=figures.fit_percent,
        rms=figures.rms,
        linf_error=frozen(np.abs(residual).max(axis=0) / input_norm),
        l2_error=frozen(np.sqrt(weights @ residual**2) / input_norm),
        offset=frozen(level + parts[0].offset),
        lags=frozen(np.arange(-lags, lags + 1)),
        autocorrelation=frozen(autocorrelation),
        cross_correlation=frozen(cross),
        cross_bound=frozen(bound),
        white=frozen(white | is_exact),
        independent=frozen((np.abs(cross[lags:]) <= bound).all(axis=(0, 2)) | is_exact),
        start=parts[0].start,
        notes=(intersample_note, *notes),
    )


def _checked_model(model: ModelLike, record: TimeRecord) -> Model:
    if isinstance(record, list | tuple):
        raise InputError("compare takes one record. Call it for each.")
    require_usable(as_records(record))
    system = model_of(model)
    if not isinstance(system, StructuredModel) or system.is_ddae:
        system = as_ddae(system)
    if (system.outputs, system.inputs) != (record.outputs, record.inputs):
        raise InputError(
            f"{system!r} and {record!r} differ in outputs or inputs. Choose the columns with "
            "inputs= (--inputs) and outputs= (--outputs)."
        )
    return system


def _quadrature_weights(record: TimeRecord) -> Array:
    """The weights of the trapezoidal rule, in which a gap counts as one step."""
    steps = np.diff(record.t)
    return np.convolve(np.where(steps > 3 * record.dt, record.dt, steps), [0.5, 0.5])


def _forced_response(model: Model, segment: Segment, start: Start) -> Array:
    """The response from rest to `Segment.input`, with shape (samples, outputs)."""
    if isinstance(model, StructuredModel):
        grid, feedthrough = LaplaceGrid(segment, 0.0), model(FEEDTHROUGH_RATE / segment.dt)[0].real
        return grid.forced_response(model(grid.s), feedthrough, start).T
    total = np.zeros((len(segment.at), model.outputs))
    for column, unit in enumerate(np.eye(model.inputs)):
        signal = segment.input(column, start)
        if not signal.pieces.any():
            continue
        if signal.degree:
            curve = signal.as_ppoly(segment.tick)
            curve.c = curve.c[:, :, None] * unit
            total += simulate(model, segment.t, curve, states=False).y
        else:
            times = np.append(signal.knots * segment.tick, segment.t[-1] + segment.dt)
            levels = np.vstack([signal.pieces, signal.pieces[-1]]) * unit
            total += simulate(model, segment.t, (times, levels), intersample="held", states=False).y
    return total


class _PastResponses:
    """The responses within `segment` to a unit input in each cell of the time before it."""

    def __init__(self, model: Model, segment: Segment, memory: float) -> None:
        dt, self._t = segment.dt, segment.t
        self._edges = dt * past_cell_edges(memory / dt, segment.t[-1] / dt)
        at = np.arange(int((segment.t[-1] + self._edges[-1]) / dt) + 2)
        self._times, self._steps = dt * at, []
        for unit in np.eye(model.inputs):
            inputs = tuple(held_input(at[:1], np.array([level]), dt) for level in unit)
            step = replace(segment, tick=dt, at=at, inputs=inputs)
            self._steps.append(_forced_response(model, step, "steady"))

    def rows(self, output: int, samples: Array | slice) -> Array:
        """Shape (inputs · cells, samples)."""
        times = self._edges[:, None] + self._t[samples]
        steps = [np.interp(times, self._times, step[:, output]) for step in self._steps]
        return np.vstack([np.diff(step, axis=0) for step in steps])

    def response(self, output: int, values: Array) -> Array:
        """The response to these `values` in the cells."""
        parts = chunks(len(self._t), len(values))
        return np.concatenate([values @ self.rows(output, part) for part in parts])


@dataclass(frozen=True)
class _Residual:
    """The residual of one segment under one assumption on its start."""

    start: Start
    values: Array
    counted: Array
    offset: Array
    past_parameters: float

    def score(self, counted: Array, spread: Array) -> float:
        """The BIC on the samples `counted`, for outputs with this standard deviation."""
        pairs = zip(self.values[counted].T, (_NEGLIGIBLE * spread) ** 2 + 1e-300, strict=True)
        deviance = sum(burg(each, floor, _WHITE_SHARE).deviance for each, floor in pairs)
        return bic(deviance, self.past_parameters, len(counted))


@dataclass(frozen=True)
class _Simulator:
    """Simulates segments, and estimates an `offset` and for the `drifting` outputs a drift."""

    model: Model
    offset: bool
    drifting: Array

    @property
    def memory(self) -> float:
        return float(self.model.delays.max(initial=0)) if isinstance(self.model, DDAE) else 0.0

    def residual(self, segment: Segment, start: str) -> _Residual:
        """The residual with the lowest BIC among the starts that `start` allows."""
        # An integrator has no equilibrium with most inputs, so an unknown past may join either.
        known: tuple[Start, ...] = ("steady", "rest")
        bases = [each for each in known if each == start or start not in known]
        bases = bases if segment.level.any() else bases[:1]
        errors = {base: self._output_error(segment, base) for base in bases}
        parts = []
        if start != "running":
            parts += [self._remove_nuisance(segment, base, e) for base, e in errors.items()]
        if start not in known:
            past = _PastResponses(self.model, segment, self.memory)
            parts += [self._remove_nuisance(segment, "running", e, past) for e in errors.values()]
        return min(parts, key=lambda part: part.score(parts[-1].counted, segment.y.std(axis=0)))

    def _output_error(self, segment: Segment, start: Start) -> Array:
        error = segment.y - _forced_response(self.model, segment, start)
        if not np.abs(error).max() < 1e100:
            raise SimulationError(
                f"The model's output overflows within {engineering(segment.t[-1], 's')}. "
                "Check it with realize.stability, or compare a shorter record."
            )
        if start == "rest" or not segment.level.any():
            return error
        try:
            return error - self.model(0.0)[0].real @ segment.level
        except SingularError:
            return error

    def _remove_nuisance(
        self, segment: Segment, start: Start, error: Array, past: _PastResponses | None = None
    ) -> _Residual:
        """`error` less its regression on the offset, the drift and the `past`."""
        t, residual = segment.t, error.copy()
        counted = t >= (0 if past is None else min(self.memory, POLICY.most_skipped * t[-1]))
        samples, offsets, rank = np.flatnonzero(counted), np.zeros(self.model.outputs), 0.0
        if past is not None and len(samples) > 2 * _REGRESSED:
            later = np.linspace(_REGRESSED, len(samples) - 1, _REGRESSED).astype(int)
            samples = samples[np.append(np.arange(_REGRESSED), later)]
        for i, own in enumerate(residual.T):
            terms = 0 if not self.offset else 2 if self.drifting[i] else 1
            baseline = np.array([np.ones(len(t)), t])[:terms]
            if past is not None:
                regression = Regression(np.vstack([baseline[:, samples], past.rows(i, samples)]))
                # A large offset would not survive the regression's ridge.
                values = regression.solve(own[samples] - (own.mean() if self.offset else 0))
                own -= past.response(i, values[terms:])
                rank += regression.effective_rank() - terms
            if self.offset:
                values = np.linalg.lstsq(baseline[:, counted].T, own[counted])[0]
                own -= values @ baseline
                offsets[i] = values[0]
        return _Residual(start, residual, counted, offsets, rank)
