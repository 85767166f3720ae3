"""Global scans over one delay, for problems that are linear once that delay is given."""

from functools import cached_property

import numpy as np

from realize._core.arrays import Array
from realize._estimation.delay_grid import (
    DelayGrid,
    alias_period,
    highest_peaks,
    nyquist_delay,
    peak_position,
    weighted_quantile,
)
from realize.fitting._problem import ResponseProblem
from realize.fitting._quotients._form import Bounds
from realize.fitting._quotients._rows import orthonormal

_MOST_DELAYS = 1 << 13
_MOST_LEVELS = 3


class Scanner:
    """Scans the delays within `bounds` that the grid of `problem` can show.

    A wide logarithmic grid shows more delays than one scan can hold. Long ones are then looked
    for among the low frequencies alone, where a coarser step will do.
    """

    def __init__(self, problem: ResponseProblem, bounds: Bounds) -> None:
        self._problem, self._bounds = problem, bounds

    @cached_property
    def _levels(self) -> list[tuple[int, DelayGrid]]:
        """Axes over successive ranges of delay, each with the number of samples it uses."""
        omega, (first, last) = self._problem.omega, self._bounds
        if not np.isfinite(last):
            widest = 2 * nyquist_delay(omega, 0.25)
            last = first + 0.995 * min(widest, alias_period(omega) or np.inf)
        top = max(
            weighted_quantile(omega, self._problem.energy, 0.999), omega[min(5, len(omega) - 1)]
        )
        # Far from 0 Hz the numerator sets the carrier's phase, and the bandwidth sets the step.
        step, count = np.pi / 4 / min(top, 4 * np.ptp(omega)), len(omega)
        levels: list[tuple[int, DelayGrid]] = []
        has_low_end = np.median(omega) < 0.25 * omega[-1]
        while len(levels) < _MOST_LEVELS and count >= 3:
            end = min(last, first + step * _MOST_DELAYS * (1 if has_low_end else 16))
            levels.append((count, DelayGrid.over(omega[:count], first, end, step)))
            if end == last:
                break
            first, step = end, 8 * step
            count = int(np.searchsorted(omega, np.pi / 4 / step))
        return levels

    def best_delays(self, target: Array, fixed: Array, shifted: Array, count: int) -> list[float]:
        """The deepest minima over τ of ‖target − a·fixed − b·shifted·e^(−sτ)‖, for real a and b."""
        if self._bounds[0] == self._bounds[1]:
            return [self._bounds[0]]
        found: list[float] = []
        for samples, axis in self._levels:
            if 2 * samples > len(fixed) + len(shifted) + 1:
                gains = _gains(axis, target[:samples], fixed[:, :samples], shifted[:, :samples])
                peaks = highest_peaks(gains, 1 if found else count)
                found += [peak_position(axis.delays, gains, peak) for peak in peaks]
        return found or [self._bounds[0]]

    def peaks(self, series: Array, count: int) -> list[float]:
        """The highest peaks of the envelope of the impulse response of `series`."""
        samples, axis = self._levels[0]
        envelope = np.abs(axis.sums(series[:samples, None])[:, 0])
        return [peak_position(axis.delays, envelope, k) for k in highest_peaks(envelope, count)]


def _complex_basis(rows: Array) -> Array:
    return np.ascontiguousarray(orthonormal(rows)[0].T).view(complex) if len(rows) else rows


def _gains(axis: DelayGrid, target: Array, fixed: Array, shifted: Array) -> Array:
    """How much of the target's square the shifted rows explain, beyond what the fixed ones do.

    A shift leaves the rows orthonormal, so only their products with the others depend on τ.
    """
    still, moving = _complex_basis(fixed), _complex_basis(shifted)
    rest = target - (still.conj() @ target).real @ still
    products = np.vstack([rest[None], still])[:, None] * moving.conj()
    sums = axis.sums(products.reshape(-1, len(target)).T).real.reshape(-1, *products.shape[:2])
    slopes, overlaps = sums[:, 0], sums[:, 1:]
    gains = (slopes**2).sum(axis=1)
    close = np.flatnonzero((overlaps**2).sum(axis=(1, 2)) > 0.01)
    grams = (1 + 1e-6) * np.eye(len(moving)) - overlaps[close].transpose(0, 2, 1) @ overlaps[close]
    steps = np.linalg.solve(grams, slopes[close, :, None])[..., 0]
    gains[close] = (steps * slopes[close]).sum(axis=1)
    return gains
