"""The nuisance parameters of an output (offsets, drift, past, noise), and their regression."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy.linalg import cho_solve

from realize._core.arrays import Array
from realize._estimation.ar_noise import ARNoise, burg, whitened
from realize._estimation.residual_tests import ErrorFigures
from realize.records._policy import POLICY, Features, Penalty
from realize.records._preparation import PreparedRecords, Start, spans_of

# One model for each record.
NoiseModels: TypeAlias = tuple[ARNoise, ...]


@dataclass(frozen=True, eq=False)
class Nuisance:
    """Which nuisance parameters a fit of one `output` estimates, and how it weights the error.

    A residual has one value for each sample of `data`. Of these, `count` are `kept`.
    """

    data: PreparedRecords
    output: int
    start: Start
    drifting: bool = False
    skipped: float = 0.0  # Seconds that are left out of a segment whose past input is unknown.
    noise: NoiseModels | None = None  # None for the plain output error.
    precision: float = POLICY.precision

    def has_unknown_past(self, segment: int) -> bool:
        return self.start == "running" or self.data.segments[segment].resumed

    @cached_property
    def unknown_states(self) -> list[int]:
        """The segments that begin in an unknown state."""
        segments = range(len(self.data.segments))
        return [k for k in segments if self.start == "free" or self.has_unknown_past(k)]

    def for_dead_times(self, delays: Iterable[float]) -> "Nuisance":
        """The same, without the samples that an unknown past reaches through these dead times."""
        dt, delay = self.data.dt, max(delays, default=0.0)
        if self.start == "free" and delay > dt + self.data.quiet_time:
            # An input that changes at once was hardly steady before, and a dead time shows that.
            return replace(self, start="running").for_dead_times([delay])
        skipped = dt * np.ceil(delay / dt + POLICY.skip_margin) if delay else 0.0
        needed = any(map(self.has_unknown_past, range(len(self.data.segments))))
        return replace(self, skipped=skipped) if needed and skipped != self.skipped else self

    @cached_property
    def kept(self) -> Array:
        """For each sample, whether it counts."""
        parts = []
        for k, segment in enumerate(self.data.segments):
            skipped = min(self.skipped, POLICY.most_skipped * segment.t[-1])
            parts.append(segment.t >= (skipped if self.has_unknown_past(k) else 0))
        return np.concatenate(parts)

    @cached_property
    def count(self) -> int:
        return int(self.kept.sum())

    @cached_property
    def _record_numbers(self) -> Array:
        return np.concatenate([np.full(len(each.at), each.record) for each in self.data.segments])

    @cached_property
    def spans(self) -> list[slice]:
        """Where each record lies among the samples that count."""
        return spans_of(np.bincount(self._record_numbers[self.kept]))

    @cached_property
    def baseline(self) -> Array:
        """Regressors: one row for the offset of each record, and then one for its drift."""
        data = self.data
        t = np.concatenate([s.origin - data.records[s.record].t[0] + s.t for s in data.segments])
        ones = (self._record_numbers == np.arange(len(data.records))[:, None]).astype(float)
        return np.vstack([ones, ones * t]) if self.drifting else ones

    @cached_property
    def means(self) -> Array:
        """The mean of the output in each record."""
        return np.array([record.y[:, self.output].mean() for record in self.data.records])

    @cached_property
    def centred_output(self) -> Array:
        return self.data.y[self.output] - self.means[self._record_numbers]

    @cached_property
    def variation(self) -> float:
        """The root mean square of `centred_output`, to which errors are relative."""
        return self.rms(self.centred_output) or float(self.data.spread[self.output])

    def rms(self, signal: Array) -> float:
        return float(np.sqrt(np.mean(signal[self.kept] ** 2)))

    @cached_property
    def white_output(self) -> Array:
        return self.whiten(self.centred_output[None])[0]

    @cached_property
    def white_baseline(self) -> Array:
        return self.whiten(self.baseline)

    @property
    def weighting(self) -> NoiseModels:
        """`noise`, or else white noise of the output's own variance."""
        return self.noise or (ARNoise.white(self.data.spread[self.output] ** 2),) * len(self.spans)

    def whiten(self, rows: Array) -> Array:
        """The samples that count, through the prediction-error filters of `weighting`."""
        rows = rows if self.count == len(self.kept) else rows[:, self.kept]
        return whitened(rows, self.weighting, self.spans)

    def noise_of(self, residual: Array) -> NoiseModels:
        """Autoregressive models of a residual, above a floor for precision and rounding."""
        spread, quantum = self.data.spread[self.output], self.data.quantum[self.output]
        floor, counted = (self.precision * spread) ** 2 + quantum**2 / 24, residual[self.kept]
        return tuple(burg(counted[span], floor) for span in self.spans)

    def deviance(self, noise: NoiseModels) -> float:
        """−2 log likelihood of the residual with these noise models, up to a constant.

        Samples that are left out count as predicted from the output's own past, so that fits with
        different samples compare. Runs of equal readings count only in that they bound the error.
        """
        data, i = self.data, self.output
        scale = np.log(data.spread[i] ** 2)
        counted = sum(each.deviance for each in noise) - self.count * scale
        least = POLICY.skipped_variance * max(each.variance for each in noise)
        variance = max(data.innovation_variance[i], least)
        left_out = (len(self.kept) - self.count) * min(np.log(variance) - scale, 0)
        power = np.mean([each.variance / (1 - each.predictable) for each in noise])
        excess = POLICY.rounding_margin * power / data.quantum[i] ** 2 if data.quantum[i] else 0
        beyond_rounding = POLICY.rounding_samples * np.log(max(excess, 1))
        share = data.informative_share[i]
        return float(share * (counted + left_out) + (1 - share) * beyond_rounding)

    def penalty_factor(self, noise: NoiseModels) -> float:
        """ρ: the residual `autocorrelation`. Rounding that no noise dithers is systematic too."""
        has_runs = self.data.informative_share[self.output] < 1
        return max(autocorrelation(noise), POLICY.quantised_autocorrelation if has_runs else 0.0)

    def features(self, noise: NoiseModels) -> Features:
        """The penalties for the drift and the start."""
        rho, has_transient = self.penalty_factor(noise), self.start in ("free", "running")
        return [
            (Penalty.DRIFT, len(self.spans) * self.drifting),
            (Penalty.REST, self.start == "rest"),
            (Penalty.SPURIOUS_DRIFT, rho * self.drifting),
            (Penalty.TRANSIENT, rho * (has_transient and self.data.begins_flat[self.output])),
        ]


def autocorrelation(noise: NoiseModels) -> float:
    """How strongly a residual is autocorrelated, from 0 for white noise to 1."""
    predictable = np.mean([each.predictable for each in noise])
    return float(np.clip(predictable / POLICY.full_autocorrelation, 0, 1))


class OutputErrors:
    """Base of the fits of all outputs at once. Each output has a nuisance and a residual."""

    nuisances: Sequence[Nuisance]
    residuals: Sequence[Array]

    @property
    def data(self) -> PreparedRecords:
        return self.nuisances[0].data

    @cached_property
    def noise(self) -> list[NoiseModels]:
        return [each.noise_of(e) for each, e in zip(self.nuisances, self.residuals, strict=True)]

    @cached_property
    def figures(self) -> ErrorFigures:
        rms = [each.rms(e) for each, e in zip(self.nuisances, self.residuals, strict=True)]
        return ErrorFigures.of(np.array(rms), np.array([each.variation for each in self.nuisances]))

    @property
    def error(self) -> float:
        return self.figures.relative


class Regression:
    """Least squares of `target` on the rows of `basis`. A `ridge` lets them be nearly dependent."""

    def __init__(self, basis: Array, target: Array, ridge: float = 1e-12) -> None:
        gram = basis @ basis.T
        norms = np.sqrt(np.diag(gram))
        self.basis, self._scale = basis, 1 / np.where(norms > 0, norms, 1.0)
        gram *= self._scale * self._scale[:, None]
        self._factor = np.linalg.cholesky(gram + ridge * np.eye(len(gram)))
        self.solution = self._solve(target)
        self.innovations = target - self.solution @ basis
        self.objective = float(self.innovations @ self.innovations)

    def _solve(self, targets: Array) -> Array:
        right = (targets @ self.basis.T * self._scale).T
        return cho_solve((self._factor, True), right, check_finite=False).T * self._scale

    def projected_normal_equations(self, jacobian: Array) -> tuple[Array, Array]:
        """JᵀJ and Jᵀr of variable projection: the rows of `jacobian` less their regression."""
        rows = jacobian - self._solve(jacobian) @ self.basis
        return rows @ rows.T, rows @ self.innovations

    def orthonormal_basis(self) -> Array:
        return np.linalg.solve(self._factor, self.basis * self._scale[:, None])

    def effective_rank(self) -> float:
        """The number of directions of the basis that the ridge leaves."""
        return float(np.sum(self.orthonormal_basis() ** 2))
