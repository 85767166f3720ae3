"""Finding the lines of a multisine in its samples."""

import numpy as np
from scipy import fft
from scipy.signal import find_peaks

from realize._core.arrays import Array

# A line reaches this share of the strongest one's amplitude.
_WEAKEST = 3e-3
# The share of the energy that lines may leave to noise.
_UNEXPLAINED = 5e-3
_MOST_LINES = 1500
_KAISER_BETA = 20.0
_KAISER_LOBE = 7


def find_lines(u: Array, dt: float) -> Array | None:
    """The frequencies in rad/s if the evenly sampled `u` is a sum of well-separated sines."""
    spread = u.std(axis=0)
    u = (u[:, spread > 0] - u.mean(axis=0)[spread > 0]) / spread[spread > 0]
    # A log of whole periods may or may not repeat its first sample at the end.
    on_grid = [_grid_lines(u[:count]) for count in (len(u), len(u) - 1)]
    leftover, cycles = min(on_grid, key=lambda pair: pair[0])
    if leftover > 1e-12:
        # Lines slightly off the grid leak little, but enough to spoil a precise estimate.
        other_leftover, other = _free_lines(u)
        if other_leftover < min(_UNEXPLAINED, 0.5 * leftover):
            leftover, cycles = other_leftover, other
    if leftover > _UNEXPLAINED or len(cycles) > _MOST_LINES:
        return None
    return 2 * np.pi * cycles / dt


def _strong(power: Array) -> Array:
    floor = 30 * np.quantile(power, 0.25)
    return power > max(_WEAKEST**2 * power.max(), floor)


def _grid_lines(u: Array) -> tuple[float, Array]:
    """The energy off the lines, and the lines in cycles per sample."""
    power = (np.abs(fft.rfft(u, axis=0)) ** 2).sum(axis=1)[: (len(u) + 1) // 2]
    power[0] = 0
    bins = np.flatnonzero(_strong(power))
    # Neighbours cannot be told apart once the transient is cut off, and steps and chirps have them.
    crowded = np.count_nonzero(np.diff(bins) == 1)
    if not bins.size or crowded > 0.5 * len(bins) or (bins[4:] - bins[:-4] == 4).any():
        return np.inf, bins
    return float(np.delete(power, bins).sum() / power.sum()), bins / len(u)


def _free_lines(u: Array) -> tuple[float, Array]:
    """Like `_grid_lines`. Each frequency is the turn of its peak's phase within one sample."""
    count = len(u) - 1
    window = np.kaiser(count, _KAISER_BETA)[:, None]
    u = u - (window * u[:-1]).sum(axis=0) / window.sum()
    now, later = fft.rfft(window * u[:-1], axis=0), fft.rfft(window * u[1:], axis=0)
    power = (np.abs(now) ** 2).sum(axis=1)
    peaks = find_peaks(np.where(_strong(power), power, 0))[0]
    if not 0 < len(peaks) <= _MOST_LINES or np.diff(peaks, prepend=0).min() < _KAISER_LOBE:
        return np.inf, peaks
    cycles = np.angle((later[peaks] * now[peaks].conj()).sum(axis=1)) / (2 * np.pi)
    near = np.minimum(peaks[:, None] + np.arange(-_KAISER_LOBE, _KAISER_LOBE + 1), len(now) - 1)
    offsets = near - cycles[:, None] * count
    root = np.sqrt(_KAISER_BETA**2 - (np.pi * offsets) ** 2 + 0j)
    lobes = (np.sinh(root) / root).real * np.exp(-1j * np.pi * offsets * (count - 1) / count)
    lobes /= lobes[:, _KAISER_LOBE, None]
    np.subtract.at(now, near, lobes[:, :, None] * now[peaks][:, None])
    return float((np.abs(now) ** 2).sum() / power.sum()), cycles
