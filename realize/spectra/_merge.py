"""Estimates from several experiments, or for several inputs, as one."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from realize._core.arrays import Array

_SAME_FREQUENCY = 1e-7


@dataclass(frozen=True)
class Estimate:
    """Values and their variances, (frequencies, outputs, inputs). Unknown ones have variance ∞."""

    omega: Array
    values: Array
    variance: Array

    def __getitem__(self, rows: Any) -> "Estimate":
        return Estimate(self.omega[rows], self.values[rows], self.variance[rows])


def distinct(omega: Array) -> tuple[Array, Array]:
    """The different frequencies, and for each of `omega` its number among them."""
    order = np.argsort(omega, kind="stable")
    new = np.diff(omega[order], prepend=-np.inf) > _SAME_FREQUENCY * omega[order]
    numbers = np.empty(len(omega), dtype=int)
    numbers[order] = np.cumsum(new) - 1
    return omega[order][new], numbers


def merged(estimates: list[Estimate]) -> Estimate:
    """The union of the frequencies. Values at the same one are averaged by their precision."""
    omega, numbers = distinct(np.concatenate([each.omega for each in estimates]))
    values = np.concatenate([each.values for each in estimates])
    variance = np.concatenate([each.variance for each in estimates])
    # Exact data still has rounding errors, and weights must be finite.
    scale = np.abs(values).max(axis=0, initial=0)
    weights = 1 / (variance + (1e-15 * np.where(scale > 0, scale, scale.max() or 1.0)) ** 2)
    precision = np.zeros((len(omega), *values.shape[1:]))
    total = np.zeros(precision.shape, dtype=complex)
    np.add.at(precision, numbers, weights)
    np.add.at(total, numbers, weights * values)
    known = precision > 0
    divisor = np.where(known, precision, 1.0)
    estimate = Estimate(omega, total / divisor, np.where(known, 1 / divisor, np.inf))
    return estimate[known.any(axis=(1, 2))]


def completed(estimate: Estimate) -> tuple[Estimate, int]:
    """With each unknown value interpolated in its own entry; and how many there were.

    Their variance is large enough that a fit does not count the neighbours twice.
    """
    omega, values, variance = estimate.omega, estimate.values.copy(), estimate.variance.copy()
    missing = ~np.isfinite(variance)
    for i, j in np.argwhere(missing.any(axis=0)):
        wanted = missing[:, i, j]
        at, known, samples = omega[wanted], omega[~wanted], values[~wanted, i, j]
        straight = np.interp(at, known, samples)
        inside = (at > known[0]) & (at < known[-1])
        curved = CubicSpline(known, samples)(at) if len(known) > 3 else 0 * straight
        slopes = np.abs(np.gradient(samples, known)) if len(known) > 1 else np.abs(samples) / known
        reach = np.abs(at - known[np.abs(at[:, None] - known).argmin(axis=1)])
        doubt = np.where(inside, np.abs(curved - straight), np.abs(samples).max())
        doubt += 0.5 * reach * np.interp(at, known, slopes)
        values[wanted, i, j] = straight
        variance[wanted, i, j] = 4 * np.interp(at, known, variance[~wanted, i, j]) + doubt**2
    return Estimate(omega, values, variance), int(missing.sum())
