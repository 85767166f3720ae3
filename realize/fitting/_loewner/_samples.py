"""Smoothed samples to interpolate, since an interpolant follows whatever noise its points have."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from realize._core.arrays import Array
from realize._estimation.delay_grid import longest_unsigned_delay, nyquist_delay
from realize.fitting._loewner._policy import POLICY
from realize.fitting._problem import ResponseProblem


@dataclass(frozen=True, eq=False)
class SmoothedSamples:
    """`problem` has the smoothed values, at distinct frequencies above zero.

    Each is from a polynomial through `window` samples; a window of 1 leaves them as they are.
    `change` is the relative distance from the samples as given, and `prediction_error` the relative
    error of predicting each of those from the others. Both are zero without smoothing.
    """

    problem: ResponseProblem
    window: int = 1
    change: float = 0.0
    prediction_error: float = 0.0

    @classmethod
    def of(cls, problem: ResponseProblem) -> Self:
        """Local polynomial regression, with the window chosen by leave-one-out cross-validation."""
        is_new = np.diff(problem.omega, prepend=0.0) > 0
        raw = problem.part(samples=np.flatnonzero(is_new & problem.weights.any(axis=0)))
        fits = {w: _local_polynomials(raw, w) for w in POLICY.windows if w <= len(raw.omega)}
        window = min(fits, key=lambda window: fits[window][1].mean(), default=1)
        # If the narrowest window predicts best, the grid has no samples to spare for averaging.
        if window <= POLICY.windows[0]:
            return cls(raw)
        values, errors = fits[window]
        change = np.linalg.norm(raw.weights * (values - raw.values))
        prediction_error = np.sqrt(len(raw.omega) * np.mean(errors**2))
        return cls(replace(raw, values=values), window, float(change), float(prediction_error))

    def __len__(self) -> int:
        return len(self.problem.omega)

    @cached_property
    def _arc(self) -> Array:
        """Each sample's share in the length of the weighted Nyquist curve."""
        problem = self.problem
        lengths = np.linalg.norm(problem.weights * np.gradient(problem.values, axis=1), axis=0)
        return lengths / lengths.sum() if lengths.any() else np.full(len(self), 1 / len(self))

    def spread(self, count: int, offset: float = 0.5) -> Array:
        """`count` distinct samples, evenly along the Nyquist curve, whatever the grid is like."""
        steps = np.arange(count := min(count, len(self)))
        nearest = np.searchsorted(np.cumsum(self._arc), (steps + offset) / count)
        return np.minimum(np.maximum.accumulate(nearest - steps), len(self) - count) + steps

    def delay_grid(self, lower: float, upper: float) -> Array:
        """The delays to scan between these bounds, of which `upper` may be infinite."""
        omega = self.problem.omega
        if upper == np.inf:
            period = 2 * nyquist_delay(omega, weights=self._arc)
            kept = POLICY.removed_periods * period / self.window
            upper = lower + min(kept, max(period / 2, longest_unsigned_delay(omega)))
        step = POLICY.delay_step / omega[self.spread(1)[0]]
        count = int(np.clip((upper - lower) / step, *POLICY.delay_count))
        # At a delay of zero, the functions of a loop would be linearly dependent.
        return np.linspace(lower, upper, count + 1)[int(lower == 0) :]


def _local_polynomials(problem: ResponseProblem, window: int) -> tuple[Array, Array]:
    """The smoothed values, and the weighted errors of predicting samples from the others."""
    omega, own = problem.omega, np.arange(len(problem.omega))
    first = np.clip(own - window // 2, 0, len(omega) - window)
    near = first[:, None] + np.arange(window)
    offsets = (omega[near] - omega[:, None]) / np.ptp(omega[near], axis=1, keepdims=True)
    basis = np.linalg.qr(np.polynomial.polynomial.polyvander(offsets, POLICY.degree))[0]
    hat = np.einsum("fwk,fk->fw", basis, basis[own, own - first])
    values = np.einsum("fw,efw->ef", hat, problem.values[:, near])
    freedom = np.maximum(1 - hat[own, own - first], np.finfo(float).eps)
    left_out = problem.weights * (values - problem.values) / freedom
    # A sample at an end or beside a gap is extrapolated, and would outweigh all the others.
    return values, np.linalg.norm(left_out, axis=0)[freedom >= np.median(freedom) / 2]
