"""Any model against any record."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from realize._core.arrays import Array, frozen
from realize._core.checks import flag, one_of
from realize._core.text import engineering
from realize._estimation.ar_noise import burg
from realize._estimation.residual_tests import input_correlation, ljung_box
from realize.errors import InputError, SimulationError, SingularError
from realize.measurements import TimeRecord
from realize.measurements.internal import as_records
from realize.models import DDAE, StructuredModel, as_ddae
from realize.records._comparison import Comparison
from realize.records._frame import Regression
from realize.records._playback import Past, forced
from realize.records._result import RecordFit
from realize.records._study import Segment, prepare, require_usable
from realize.spectra.internal import IntersampleLike, intersample_of

# The past is estimated from this many early samples, and as many spread over the rest.
_REGRESSED = 3000
_LEAST_LAGS, _MOST_LAGS = 25, 2000
# Relative to the output's variation, a residual this small is the simulation's own error.
_NEGLIGIBLE = 1e-5


def compare(
    model: Any,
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
    held, told = intersample_of(record, intersample)
    deviations = TimeRecord(t=record.t, u=u, y=record.y - level)
    study, _, notes = prepare([deviations], [held], average=False)
    playback = _Playback(system, flag(offset, "offset"), drift != 0)
    parts = [playback.best(each, "running" if each.resumed else start) for each in study.segments]
    kept = np.concatenate(
        [
            np.searchsorted(record.t, segment.origin) + np.flatnonzero(part.counted)
            for segment, part in zip(study.segments, parts, strict=True)
        ]
    )
    if left_out := sum(np.count_nonzero(~part.counted) for part in parts):
        notes.append(f"{left_out} sample(s) depend on unknown earlier inputs, and are left out.")
    if offset and drift.any():
        notes.append("A drift is estimated too, as in the fit.")
    residual = np.vstack([part.residual[part.counted] for part in parts])
    lags = np.clip(2 * playback.memory / record.dt, _LEAST_LAGS, _MOST_LAGS)
    return Comparison(
        **_figures(record[kept], u[kept], residual, int(min(lags, len(kept) // 4))),
        offset=frozen(level + parts[0].offset),
        start=parts[0].start,
        notes=(told, *notes),
    )


def _checked_model(model: Any, record: TimeRecord) -> DDAE | StructuredModel:
    if isinstance(record, list | tuple):
        raise InputError("compare takes one record. Call it for each.")
    require_usable(as_records(record))
    system = getattr(model, "model", model)
    if not isinstance(system, StructuredModel) or system.is_ddae:
        system = as_ddae(system)
    if (system.outputs, system.inputs) != (record.outputs, record.inputs):
        raise InputError(
            f"{system!r} and {record!r} differ in outputs or inputs. Choose the columns with "
            "inputs= (--inputs) and outputs= (--outputs)."
        )
    return system


@dataclass(frozen=True)
class _Part:
    """The residual of one segment under one assumption, and the number of values it estimates."""

    start: str
    residual: Array
    counted: Array
    offset: Array
    freedom: float = 0.0

    def score(self, counted: Array, spread: Array) -> float:
        """Schwarz's criterion."""
        pairs = zip(self.residual[counted].T, (_NEGLIGIBLE * spread) ** 2 + 1e-300, strict=True)
        deviance = sum(burg(each, floor, 0.1).deviance for each, floor in pairs)
        return float(deviance + self.freedom * np.log(len(counted)))


@dataclass(frozen=True)
class _Playback:
    model: DDAE | StructuredModel
    offset: bool
    drifting: Array

    @property
    def memory(self) -> float:
        return float(self.model.delays.max(initial=0)) if isinstance(self.model, DDAE) else 0.0

    def best(self, segment: Segment, start: str) -> _Part:
        # An integrator has no equilibrium with most inputs, so an unknown past may join either.
        bases = (start,) if start in ("steady", "rest") else ("steady", "rest")
        bases = bases if segment.level.any() else bases[:1]
        errors = {base: self._error(segment, base) for base in bases}
        parts = [self._part(segment, base, error) for base, error in errors.items()]
        if start in ("auto", "running"):
            past = Past(self.model, segment, self.memory)
            parts = parts if start == "auto" else []
            parts += [self._part(segment, "running", error, past) for error in errors.values()]
        return min(parts, key=lambda part: part.score(parts[-1].counted, segment.y.std(axis=0)))

    def _error(self, segment: Segment, base: str) -> Array:
        error = segment.y - forced(self.model, segment, base)
        if not np.abs(error).max() < 1e100:
            raise SimulationError(
                f"The model's output overflows within {engineering(segment.t[-1], 's')}. "
                "Check it with realize.stability, or compare a shorter record."
            )
        if base == "rest" or not segment.level.any():
            return error
        try:
            return error - self.model(0.0)[0].real @ segment.level
        except SingularError:
            return error

    def _part(self, segment: Segment, start: str, error: Array, past: Past | None = None) -> _Part:
        t, residual = segment.t, error.copy()
        counted = t >= min(self.memory, 0.75 * t[-1]) * (past is not None)
        samples, offsets, freedom = np.flatnonzero(counted), np.zeros(self.model.outputs), 0.0
        if past is not None and len(samples) > 2 * _REGRESSED:
            spread = np.linspace(_REGRESSED, len(samples) - 1, _REGRESSED).astype(int)
            samples = samples[np.append(np.arange(_REGRESSED), spread)]
        for i, own in enumerate(residual.T):
            baseline = np.array([np.ones(len(t)), t])[: self.offset * (1 + int(self.drifting[i]))]
            if past is not None:
                regression = Regression(np.vstack([baseline[:, samples], past.rows(i, samples)]))
                # A large offset would not survive the regression's ridge.
                values = regression.solve(own[samples] - self.offset * own.mean())
                own -= past.response(i, values[len(baseline) :])
                freedom += np.sum(regression.orthonormal() ** 2) - len(baseline)
            if self.offset:
                values = np.linalg.lstsq(baseline[:, counted].T, own[counted])[0]
                own -= values @ baseline
                offsets[i] = values[0]
        return _Part(start, residual, counted, offsets, freedom)


def _figures(record: TimeRecord, u: Array, residual: Array, lags: int) -> dict[str, Any]:
    rms = np.sqrt(np.mean(residual**2, axis=0))
    errors = rms / np.maximum(record.y.std(axis=0), 1e-300)
    # The trapezoidal rule, without the gaps.
    steps = np.diff(record.t)
    steps[steps > 3 * record.dt] = record.dt
    weights = np.convolve(steps, [0.5, 0.5])
    size = np.sqrt(weights @ np.sum(u**2, axis=1)) or 1.0
    own, white = ljung_box(residual, lags)
    cross, bound = input_correlation(residual, u, lags)
    exact = errors < _NEGLIGIBLE
    arrays = {
        "simulated": record.y - residual,
        "residual": residual,
        "fit_percent": 100 * (1 - errors),
        "rms": rms,
        "linf_error": np.abs(residual).max(axis=0) / size,
        "l2_error": np.sqrt(weights @ residual**2) / size,
        "lags": np.arange(-lags, lags + 1),
        "autocorrelation": own,
        "cross_correlation": cross,
        "cross_bound": bound,
        "white": white | exact,
        "independent": (np.abs(cross[lags:]) <= bound).all(axis=(0, 2)) | exact,
    }
    error = float(np.sqrt(np.mean(errors**2)))
    return {"record": record, "error": error, **{k: frozen(v) for k, v in arrays.items()}}
