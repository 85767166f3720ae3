"""Simulation of any model with a record's inputs, and the tests of its residual."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from realize._core.arrays import Array, chunks, frozen
from realize._core.checks import flag, one_of
from realize._core.notes import Note
from realize._core.summary import Row, Summary, labelled
from realize._core.text import engineering, percent, plural
from realize._estimation.ar_noise import burg
from realize._estimation.residual_tests import ErrorFigures, input_correlation, ljung_box
from realize._estimation.selection import bic
from realize.errors import InputError, SimulationError
from realize.measurements import TimeRecord
from realize.measurements.internal import as_records, signal_names
from realize.models import DDAE, StructuredModel, as_ddae
from realize.models.internal import Model, ModelLike, model_of
from realize.records._nuisance import Regression
from realize.records._policy import POLICY
from realize.records._preparation import (
    Segment,
    Start,
    held_input,
    labels,
    prepare,
    require_usable,
)
from realize.records._result import STARTS, FittedModel, RecordFit, fit_texts, output_prefixes
from realize.records._state_space._laplace import FEEDTHROUGH_RATE, LaplaceGrid, past_cell_edges
from realize.records._state_space._output_error import static_gain
from realize.simulation import simulate
from realize.spectra.internal import IntersampleLike

_FIGURES = ("fit_percent", "rms", "linf_error", "l2_error", "offset", "white", "independent")
# The past is estimated from so many early samples, and as many spread over the rest.
_REGRESSED = 3000
_LEAST_LAGS, _MOST_LAGS = 25, 2000
# Relative to the output's variation, a residual this small is the simulation's own error.
_NEGLIGIBLE = 1e-5
# In choosing the start, this share of a residual counts as white, however smooth it is.
_WHITE_SHARE = 0.1


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(Summary):
    """A model's simulation beside a record. Print it for a summary.

    Attributes
    ----------
    record : TimeRecord
        The samples that were compared.
    simulated, residual : ndarray, shape (samples, outputs)
        With the offsets; and e = y − simulated.
    error : float
        ‖e‖ / ‖y − mean(y)‖, as the root mean square over the outputs.
    fit_percent, rms : ndarray, shape (outputs,)
        100 (1 − ‖e‖ / ‖y − mean(y)‖), and the root mean square of e.
    linf_error, l2_error : ndarray, shape (outputs,)
        The L∞ and the L₂ norm of e over the L₂ norm of the model's input, as integrals over time.
    offset : ndarray, shape (outputs,)
        The constant that was added to the model's output.
    lags : ndarray, shape (2 L + 1,)
        From −L to L, in samples.
    autocorrelation : ndarray, shape (2 L + 1, outputs)
    cross_correlation : ndarray, shape (2 L + 1, outputs, inputs)
        Of e(t) with u(t − lag). Feedback shows at negative lags, and model error at the others.
    cross_bound : ndarray, shape (outputs, inputs)
        A correct model stays within it at all lags from 0 to L, in 99 cases of 100.
    white, independent : ndarray of bool, shape (outputs,)
        Whether e passes for white noise, and whether it stays within `cross_bound`.
    start : str
        The state before the record: "steady", "rest" or "running".
    notes : tuple of str
        What was assumed and left out, each with a `code`.
    """

    record: TimeRecord
    simulated: Array
    residual: Array
    error: float
    fit_percent: Array
    rms: Array
    linf_error: Array
    l2_error: Array
    offset: Array
    lags: Array
    autocorrelation: Array
    cross_correlation: Array
    cross_bound: Array
    white: Array
    independent: Array
    start: str
    notes: tuple[Note, ...]

    def as_json(self) -> dict[str, Any]:
        """The figures as plain values, without the signals and correlations."""
        figures = {name: getattr(self, name).tolist() for name in _FIGURES}
        own = {"samples": len(self.record), "start": self.start, "notes": [*map(str, self.notes)]}
        return {"error": self.error, **figures, **own}

    def _rows(self) -> list[Row]:
        names = output_prefixes(self.record)
        norms = zip(names, self.linf_error, self.l2_error, strict=True)
        return labelled(
            {
                "Fit": fit_texts(self.record, self.fit_percent, self.rms),
                "Norms": [f"{n}L∞ {a:.3g}, L₂ {b:.3g}, over the input's L₂" for n, a, b in norms],
                "Residual": [name + residual_text(self, i) for i, name in enumerate(names)],
                "Start": [STARTS[self.start]],
                "Note": list(self.notes),
            }
        )

    def __repr__(self) -> str:
        return f"<Comparison: {len(self.record)} samples, error {percent(self.error)}>"


def residual_text(comparison: Comparison, output: int) -> str:
    """What the tests of one output's residual found, in words."""
    if comparison.independent[output]:
        colour = "white" if comparison.white[output] else "coloured, as by a disturbance,"
        return f"{colour} and independent of the input"
    causal = comparison.cross_correlation[comparison.lags >= 0, output]
    excess = np.abs(causal) / comparison.cross_bound[output]
    lag, column = divmod(int(excess.argmax()), causal.shape[1])
    name = signal_names(comparison.record)[0][column]
    return (
        f"correlates by {causal[lag, column]:.2f} with {name} {plural(lag, 'sample')} earlier, "
        "so the model misses some dynamics"
    )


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
    deviations = TimeRecord(t=record.t, u=u, y=record.y - level, **labels(record))
    data, _, notes = prepare([deviations], intersample, average=False)
    terms = np.where(flag(offset, "offset"), np.where(drift, 2, 1), 0)
    parts = [_residual(system, s, "running" if s.resumed else start, terms) for s in data.segments]
    firsts = np.searchsorted(record.t, [segment.origin for segment in data.segments])
    kept = np.hstack([k + np.flatnonzero(p.counted) for k, p in zip(firsts, parts, strict=True)])
    if left_out := data.y.shape[1] - len(kept):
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
    wanted = np.clip(2 * _memory(system) / record.dt, _LEAST_LAGS, _MOST_LAGS)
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
        notes=tuple(notes),
    )


def stepped_error(fitted: FittedModel) -> float:
    """The error of a fit once more, by time steps where the fit inverted a Laplace transform."""
    model, nuisances = fitted.model, fitted.nuisances
    system = model if isinstance(model, StructuredModel) and not model.is_ddae else as_ddae(model)
    terms = np.array([1 + (each.drifting or fitted.ramp_gain.any()) for each in nuisances])
    starts = {each.start for each in nuisances}
    start = nuisances[0].start if starts in ({"steady"}, {"rest"}) else "auto"
    segments = fitted.data.segments
    parts = [_residual(system, s, "running" if s.resumed else start, terms) for s in segments]
    rms = np.sqrt(np.mean(np.vstack([part.values[part.counted] for part in parts]) ** 2, axis=0))
    return ErrorFigures.of(rms, np.array([each.variation for each in nuisances])).relative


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

    def __init__(self, model: Model, segment: Segment) -> None:
        dt, self._t, self.memory = segment.dt, segment.t, _memory(model)
        self._edges = dt * past_cell_edges(self.memory / dt, segment.t[-1] / dt)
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


def _memory(model: Model) -> float:
    return float(model.delays.max(initial=0)) if isinstance(model, DDAE) else 0.0


def _residual(model: Model, segment: Segment, start: str, terms: Array) -> _Residual:
    """The residual with the lowest BIC among the starts that `start` allows.

    `terms` says for each output what is estimated: 0 nothing, 1 an offset, 2 a drift too.
    """
    # An integrator has no equilibrium with most inputs, so an unknown past may join either.
    known: tuple[Start, ...] = ("steady", "rest")
    bases = [each for each in known if each == start or start not in known]
    bases = bases if segment.level.any() else bases[:1]
    errors = {base: _output_error(model, segment, base) for base in bases}
    parts = []
    if start != "running":
        parts += [_remove_nuisance(segment.t, base, e, terms) for base, e in errors.items()]
    if start not in known:
        past = _PastResponses(model, segment)
        parts += [_remove_nuisance(segment.t, "running", e, terms, past) for e in errors.values()]
    return min(parts, key=lambda part: part.score(parts[-1].counted, segment.y.std(axis=0)))


def _output_error(model: Model, segment: Segment, start: Start) -> Array:
    error = segment.y - _forced_response(model, segment, start)
    if not np.abs(error).max() < 1e100:
        raise SimulationError(
            f"The model's output overflows within {engineering(segment.t[-1], 's')}. "
            "Check it with realize.stability, or compare a shorter record."
        )
    has_level = start != "rest" and segment.level.any()
    return error - static_gain(model) @ segment.level if has_level else error


def _remove_nuisance(
    t: Array, start: Start, error: Array, terms: Array, past: _PastResponses | None = None
) -> _Residual:
    """`error` less its regression on the offset, the drift and the `past`."""
    counted = t >= (0 if past is None else min(past.memory, POLICY.most_skipped * t[-1]))
    residual, samples, offsets, rank = error.copy(), np.flatnonzero(counted), 0.0 * terms, 0.0
    if past is not None and len(samples) > 2 * _REGRESSED:
        later = np.linspace(_REGRESSED, len(samples) - 1, _REGRESSED).astype(int)
        samples = samples[np.append(np.arange(_REGRESSED), later)]
    for i, (own, count) in enumerate(zip(residual.T, terms, strict=True)):
        baseline = np.array([np.ones(len(t)), t])[:count]
        if past is not None:
            basis = np.vstack([baseline[:, samples], past.rows(i, samples)])
            # A large offset would not survive the regression's ridge.
            regression = Regression(basis, own[samples] - (own.mean() if count else 0))
            own -= past.response(i, regression.solution[count:])
            rank += regression.effective_rank() - count
        if count:
            values = np.linalg.lstsq(baseline[:, counted].T, own[counted])[0]
            own -= values @ baseline
            offsets[i] = values[0]
    return _Residual(start, residual, counted, offsets, rank)
