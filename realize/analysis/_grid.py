"""Frequency grids: how they are laid out and refined, and how peaks on them are located."""

from collections.abc import Callable

import numpy as np
from scipy.optimize.elementwise import find_minimum
from scipy.spatial import KDTree

from realize._core.arrays import Array


def resolving_grid(poles: Array, top: float, fineness: float = 0.25) -> Array:
    """Frequencies on [0, top], spaced by a share of their distance to the nearest pole."""
    scales = np.abs(poles[poles != 0])
    least = 1e-3 * min(scales.min(initial=top), top)
    octaves = int(np.ceil(np.log2(top / least)))
    omega = np.append(0, np.geomspace(least, top, octaves + 1))
    if not len(poles):
        return omega
    # A pole on the axis is resolved only so far.
    widths = np.maximum(np.abs(poles.real), 1e-11 * np.maximum(np.abs(poles), least))
    tree = KDTree(np.column_stack([widths, np.abs(poles.imag)]))
    grid, left, right = [omega], omega[:-1], omega[1:]
    while len(left):
        middle = (left + right) / 2
        distance = tree.query(np.column_stack([np.zeros(len(left)), middle]))[0]
        wide = right - left > fineness * distance
        grid.append(middle[wide])
        left, right = np.append(left[wide], middle[wide]), np.append(middle[wide], right[wide])
    return np.sort(np.concatenate(grid))


def inner_points(left: Array, right: Array, parts: Array | int) -> Array:
    """The inner points that cut each interval into its number of equal parts."""
    counts = np.broadcast_to(parts, left.shape).astype(int)
    owner = np.repeat(np.arange(len(left)), counts - 1)
    place = np.arange(len(owner)) - np.searchsorted(owner, owner) + 1
    return left[owner] + (right - left)[owner] * place / counts[owner]


def subdivided(omega: Array, parts: Array | int) -> Array:
    """The grid with each interval cut into its number of equal parts."""
    return np.union1d(omega, inner_points(omega[:-1], omega[1:], parts))


def refine_grid(
    omega: Array, values: Array, function: Callable[[Array], Array], picked: Array, parts: int
) -> tuple[Array, Array]:
    """The grid with each `picked` interval cut into equal parts, and `function` on that grid.

    `values` holds `function(omega)` along its first axis, so that only new points are evaluated.
    """
    fresh = inner_points(omega[:-1][picked], omega[1:][picked], parts)
    omega, order = np.unique(np.append(omega, fresh), return_index=True)
    return omega, np.concatenate([values, function(fresh)])[order]


def peak_slack(omega: Array, values: Array) -> Array:
    """For each interval, how far a parabola through a peak of the samples may exceed both ends."""
    widths = np.diff(omega)
    # The curves are even in ω, so a mirror image serves as the sample before the first.
    spans = np.append(widths[0], widths)
    slopes = np.diff(np.append(values[1], values)) / spans
    is_peak = (slopes[:-1] >= 0) & (slopes[1:] <= 0)
    bend = np.append(np.where(is_peak, -np.diff(slopes) / (spans[:-1] + spans[1:]), 0), 0)
    return np.maximum(bend[:-1], bend[1:]) * widths**2


def interval_bounds(omega: Array, values: Array) -> Array:
    """For each interval, an estimate of the largest value in it: the higher end plus the slack."""
    return np.maximum(values[:-1], values[1:]) + peak_slack(omega, values)


def local_peaks(values: Array) -> tuple[Array, Array]:
    """The indices of the local maxima, and how far each lies above its lower neighbour.

    A resolved peak exceeds its highest sample by less than that.
    """
    padded = np.pad(values, 1, mode="reflect")
    lower, higher = np.sort([padded[:-2], padded[2:]], axis=0)
    peaks = np.flatnonzero(values >= higher)
    return peaks, (values - lower)[peaks]


def indices_above(values: Array, level: float, limit: int) -> Array:
    """The indices of at most `limit` values above `level`, highest first."""
    order = np.argsort(-values, kind="stable")[:limit]
    return order[values[order] > level]


def refine_peaks(
    function: Callable[[Array], Array], omega: Array, peaks: Array, accuracy: float
) -> tuple[Array, Array]:
    """The frequencies and heights, to within `accuracy`, of the maxima around `omega[peaks]`.

    Peaks at the ends of the grid have no bracket, and are left out.
    """
    peaks = peaks[(peaks > 0) & (peaks < len(omega) - 1)]
    if not len(peaks):
        return np.zeros(0), np.zeros(0)
    found = find_minimum(
        lambda x: -function(x),
        (omega[peaks - 1], omega[peaks], omega[peaks + 1]),
        tolerances={"xrtol": 1e-14, "fatol": accuracy},
        maxiter=40,
    )
    return found.x[np.isfinite(found.f_x)], -found.f_x[np.isfinite(found.f_x)]


def interval_union(low: Array, high: Array) -> tuple[Array, Array]:
    """The union of intervals, as far as it is not negative: sorted, and without overlaps."""
    kept = high > np.maximum(low, 0)
    low, high = np.sort(np.maximum(low[kept], 0)), np.sort(high[kept])
    apart = low[1:] > high[:-1]
    return np.append(low[:1], low[1:][apart]), np.append(high[:-1][apart], high[-1:])
