"""Spectral estimates with their variances, and how those of several experiments are joined."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from realize._core.arrays import Array
from realize._estimation.intersample import DEGREES, Intersample

_SAME_FREQUENCY = 1e-7
# ζ(2) and ζ(3): all images of an input add up to about so many times the nearest pair.
_IMAGE_SUMS = {"held": np.pi**2 / 6, "linear": 1.202}


@dataclass(frozen=True)
class SpectralEstimate:
    """Values and their variances, (frequencies, outputs, inputs). Unknown ones have variance ∞."""

    omega: Array
    values: Array
    variance: Array

    def __getitem__(self, rows: Array | list[int]) -> "SpectralEstimate":
        return SpectralEstimate(self.omega[rows], self.values[rows], self.variance[rows])


def with_alias_variance(
    estimate: SpectralEstimate, dt: float, hows: Sequence[Intersample]
) -> SpectralEstimate:
    """With the aliased images of held and linear inputs added to the variance.

    Above the band, the gain is taken to fall as 1/ω.
    """
    omega, variance, rate = estimate.omega, estimate.variance.copy(), 2 * np.pi / dt
    has_images = np.array([how in _IMAGE_SUMS for how in hows])
    for i, j in np.argwhere(np.isfinite(variance).any(axis=0) & has_images):
        n = DEGREES[hows[j]] + 1
        nearest = (rate - omega) ** (-1.0 - n) + (rate + omega) ** (-1.0 - n)
        images = _IMAGE_SUMS[hows[j]] * omega**n * nearest
        known = np.flatnonzero(np.isfinite(variance[:, i, j]))
        top = known[int(0.9 * len(known)) :]
        gains = np.abs(estimate.values[top, i, j]) - np.sqrt(variance[top, i, j])
        variance[:, i, j] += (images * max(np.median(gains * omega[top]), 0)) ** 2
    return SpectralEstimate(omega, estimate.values, variance)


def distinct_frequencies(omega: Array) -> tuple[Array, Array]:
    """The different frequencies, and for each of `omega` its number among them."""
    order = np.argsort(omega, kind="stable")
    new = np.diff(omega[order], prepend=-np.inf) > _SAME_FREQUENCY * omega[order]
    numbers = np.empty(len(omega), dtype=int)
    numbers[order] = np.cumsum(new) - 1
    return omega[order][new], numbers


def merged_estimate(estimates: list[SpectralEstimate]) -> SpectralEstimate:
    """The union of the frequencies. Values at the same one are averaged by their precision."""
    omega, numbers = distinct_frequencies(np.concatenate([each.omega for each in estimates]))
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
    estimate = SpectralEstimate(omega, total / divisor, np.where(known, 1 / divisor, np.inf))
    return estimate[np.flatnonzero(known.any(axis=(1, 2)))]


def completed_estimate(estimate: SpectralEstimate) -> tuple[SpectralEstimate, int]:
    """The estimate with each unknown value interpolated within its entry, and their number.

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
        bias = np.where(inside, np.abs(curved - straight), np.abs(samples).max())
        bias += 0.5 * reach * np.interp(at, known, slopes)
        values[wanted, i, j] = straight
        variance[wanted, i, j] = 4 * np.interp(at, known, variance[~wanted, i, j]) + bias**2
    return SpectralEstimate(omega, values, variance), int(missing.sum())
