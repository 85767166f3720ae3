"""What a fit assumes about one output besides the model: its past, its drift and its noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve

from realize._core.arrays import Array
from realize._estimation.ar_noise import ARNoise, burg, whitened
from realize.records._study import Study, spans_of

# Errors below this share of an output's spread are not worth a larger model, unless asked for.
PRECISION = 1e-4
# Where the residual wanders anyway, a drift, or a transient in a record that begins flat, mostly
# soaks up nonlinearity and bends the model. Then they must gain this much more χ².
_DRIFT_DOUBT = 40.0
_START_DOUBT = 120.0
# A residual wanders in full once its own past predicts this share of it.
_WANDERING = 0.25
# An error beyond the rounding of a quantised output counts as this many independent samples.
_ROUNDING_SAMPLES = 40.0


@dataclass(frozen=True, eq=False)
class Frame:
    """The fixed part of the regression for one `output`.

    Before the record, by `start`, the system was "steady" at the first input sample, or at "rest"
    with no input, or "free" in any state with that input steady, or "running" with any input.
    Where the earlier input is unknown, the samples of the first `blind` seconds are left out.
    Residuals are weighted by one of `colours` for each record.
    """

    study: Study
    output: int
    start: str
    drifting: bool = False
    blind: float = 0.0
    colours: tuple[ARNoise, ...] | None = None
    precision: float = PRECISION

    def has_unknown_past(self, segment: int) -> bool:
        return self.start == "running" or self.study.segments[segment].resumed

    def has_unknown_state(self, segment: int) -> bool:
        return self.start == "free" or self.has_unknown_past(segment)

    def blinded(self, delay: float) -> "Frame":
        """For a model whose longest dead time is `delay`."""
        dt = self.study.dt
        if self.start == "free" and delay > dt + self.study.quiet_head:
            # An input that moves at once was hardly steady before, and that shows behind a delay.
            return replace(self, start="running").blinded(delay)
        blind = dt * np.ceil(delay / dt + 0.25) if delay else 0.0
        needed = any(map(self.has_unknown_past, range(len(self.study.segments))))
        return replace(self, blind=blind) if needed and blind != self.blind else self

    @cached_property
    def kept(self) -> Array:
        """Which samples of the study count. A quarter of each segment always does."""
        return np.concatenate(
            [
                segment.t >= min(self.blind, 0.75 * segment.t[-1]) * self.has_unknown_past(k)
                for k, segment in enumerate(self.study.segments)
            ]
        )

    @cached_property
    def owners(self) -> Array:
        """The record of each sample of the study."""
        return np.concatenate([np.full(len(each.at), each.record) for each in self.study.segments])

    @cached_property
    def spans(self) -> list[slice]:
        """Where each record lies among the samples that count."""
        return spans_of(np.bincount(self.owners[self.kept]))

    @cached_property
    def count(self) -> int:
        return int(self.kept.sum())

    @cached_property
    def baseline(self) -> Array:
        """One row for the offset of each record, and then one for its drift per second."""
        study = self.study
        t = np.concatenate([s.origin - study.records[s.record].t[0] + s.t for s in study.segments])
        ones = (self.owners == np.arange(len(study.records))[:, None]).astype(float)
        return np.vstack([ones, ones * t]) if self.drifting else ones

    @cached_property
    def means(self) -> Array:
        """Of the output in each record."""
        return np.array([record.y[:, self.output].mean() for record in self.study.records])

    @cached_property
    def centred(self) -> Array:
        return self.study.y[self.output] - self.means[self.owners]

    @cached_property
    def fixed(self) -> Array:
        """`centred` and then `baseline`, weighted."""
        return self.weighted(np.vstack([self.centred, self.baseline]))

    @property
    def weights(self) -> tuple[ARNoise, ...]:
        plain = ARNoise.white(self.study.spread[self.output] ** 2)
        return self.colours or (plain,) * len(self.spans)

    def weighted(self, rows: Array) -> Array:
        """The samples that count, whitened."""
        rows = rows if self.count == len(self.kept) else rows[:, self.kept]
        return whitened(rows, self.weights, self.spans)

    def colours_of(self, residual: Array) -> tuple[ARNoise, ...]:
        """Of a residual on all samples of the study."""
        spread, quantum = self.study.spread[self.output], self.study.quantum[self.output]
        floor, counted = (self.precision * spread) ** 2 + quantum**2 / 24, residual[self.kept]
        return tuple(burg(counted[span], floor) for span in self.spans)

    def deviance(self, colours: Sequence[ARNoise]) -> float:
        """With a price for the start and the drift."""
        scale = np.log(self.study.spread[self.output] ** 2)
        # Samples left out are explained by the output's own past, and always worse than the others.
        variance = max(self.study.unforeseen[self.output], 3 * max(c.variance for c in colours))
        left_out = (len(self.kept) - self.count) * min(np.log(variance) - scale, 0)
        extras = len(self.spans) * self.drifting * 2 + (self.start == "rest") * 0.5
        own = sum(colour.deviance for colour in colours) - self.count * scale
        doubt = _DRIFT_DOUBT * self.drifting
        if self.start in ("free", "running") and self.study.looks_steady[self.output]:
            doubt += _START_DOUBT
        price = extras * np.log(len(self.kept)) + doubt * self.suspicion(colours)
        return float(self._discounted(own + left_out, colours) + price)

    def _discounted(self, deviance: float, colours: Sequence[ARNoise]) -> float:
        """Runs of equal readings tell little, but for this: rounding cannot be far off."""
        evidence, quantum = self.study.evidence[self.output], self.study.quantum[self.output]
        power = np.mean([colour.variance / (1 - colour.predictable) for colour in colours])
        beyond = np.log(max(8 * power / quantum**2, 1)) if quantum else 0.0
        return float(evidence * deviance + (1 - evidence) * _ROUNDING_SAMPLES * beyond)

    @staticmethod
    def wandering(colours: Sequence[ARNoise]) -> float:
        """From 0 for a white residual to 1."""
        return float(np.clip(np.mean([c.predictable for c in colours]) / _WANDERING, 0, 1))

    def suspicion(self, colours: Sequence[ARNoise]) -> float:
        """How far the residual is systematic: it wanders, or is rounding that no noise dithers."""
        return max(self.wandering(colours), 0.5 * float(self.study.evidence[self.output] < 1))

    def error(self, residual: Array) -> float:
        """Relative to the output's variation about its mean."""
        variation = np.mean(self.centred[self.kept] ** 2) or self.study.spread[self.output] ** 2
        return float(np.sqrt(np.mean(residual[self.kept] ** 2) / variation))


class Regression:
    """Least squares on the rows of `basis`, which may be nearly dependent."""

    def __init__(self, basis: Array, ridge: float = 1e-12) -> None:
        gram = basis @ basis.T
        norms = np.sqrt(np.diag(gram))
        self.basis, self._scale = basis, 1 / np.where(norms > 0, norms, 1.0)
        gram *= self._scale * self._scale[:, None]
        self._factor = np.linalg.cholesky(gram + ridge * np.eye(len(gram)))

    def solve(self, targets: Array) -> Array:
        """The coefficients, one row for each row of `targets`."""
        right = (targets @ self.basis.T * self._scale).T
        return cho_solve((self._factor, True), right, check_finite=False).T * self._scale

    def remainder(self, targets: Array) -> Array:
        return targets - self.solve(targets) @ self.basis

    def orthonormal(self) -> Array:
        return np.linalg.solve(self._factor, self.basis * self._scale[:, None])
