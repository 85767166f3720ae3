"""Frequency grids."""

import numpy as np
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


def peak_slack(omega: Array, values: Array) -> Array:
    """For each interval, how far a smooth curve through the samples may rise above both ends."""
    widths = np.diff(omega)
    # The curves are even in ω, so a mirror image serves as the sample before the first.
    spans = np.append(widths[0], widths)
    slopes = np.diff(np.append(values[1], values)) / spans
    is_peak = (slopes[:-1] >= 0) & (slopes[1:] <= 0)
    bend = np.append(np.where(is_peak, -np.diff(slopes) / (spans[:-1] + spans[1:]), 0), 0)
    return np.maximum(bend[:-1], bend[1:]) * widths**2
