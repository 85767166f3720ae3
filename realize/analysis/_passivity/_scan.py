"""The passivity index of a stable model along the whole frequency axis."""

from functools import cached_property, partial

import numpy as np
from scipy.optimize.elementwise import find_root

from realize._core.arrays import Array
from realize.analysis._frequency._envelope import PhaseEnvelope
from realize.analysis._frequency._sweep import NODES, Sweep
from realize.analysis._grid import (
    interval_bounds,
    interval_union,
    local_peaks,
    refine_grid,
    refine_peaks,
    resolving_grid,
)
from realize.analysis._passivity._index import GainIndex, PassivityIndex, spectral_norms
from realize.analysis._structure._phases import phase_relations
from realize.analysis._tolerances import PASSIVE_LIMIT

# Frequencies in units of the poles' rate: a small element can take over many decades beyond them.
DECADES = 10.0 ** np.arange(-45, 46)

# More delays than this are taken as unrelated, which errs on the safe side.
MAX_RELATED_DELAYS = 100


def smooth_grid(sweep: Sweep, start: float, fineness: float = 0.25) -> Array:
    """Frequencies from `start` to infinity that resolve all but the ripple of the delays."""
    top = 8 * max(sweep.rate, start)
    grid = np.append(resolving_grid(sweep.poles, top, fineness), top * 2.0 ** np.arange(1, 14))
    return np.concatenate([[start], grid[grid > start], [max(sweep.high_limit, 2 * grid[-1])]])


class IndexScan:
    """Samples where the ripple can be followed, and the worst phases of the delays elsewhere.

    `omega` and `levels` are the samples of the index. `unsampled` are the intervals in which some
    phases of the delays give a violation but which were not sampled. `ceiling` bounds the index
    wherever it was not sampled.
    """

    def __init__(self, sweep: Sweep, index: PassivityIndex) -> None:
        self.sweep, self.index = sweep, index
        self.envelope = PhaseEnvelope(index, phase_relations(index.delays, MAX_RELATED_DELAYS))
        self.omega, self.levels = np.zeros(1), index.at(np.zeros(1))
        self.unsampled, self.ceiling = (np.zeros(0), np.zeros(0)), 0.0
        # Rounding swamps the plain gain at remote frequencies; the other indices allow for it.
        self._remote = np.zeros(0) if isinstance(index, GainIndex) else sweep.rate * DECADES
        if self.envelope.relations.size:
            slow = np.append(0, self._remote[self._remote < sweep.panel_width])
            self._add(slow, index.at(slow))
            self._scan_ripples()
        else:
            grid = np.append(smooth_grid(sweep, 0.0, 0.1)[:-1], self._remote)
            self._add(grid, index.at(grid))

    @cached_property
    def limit(self) -> float:
        """The limit superior of the index as the frequency grows."""
        remote = self._remote[self._remote > 1e4 * self.sweep.rate]
        far = np.append(self.sweep.high_limit, remote[::-2])
        if len(far) > 1:
            return self.envelope.maximum(far[self.envelope(far, 1.0).argmax()])
        return self.envelope.maximum(far[0])

    @cached_property
    def worst(self) -> tuple[float, float]:
        """The largest level, and its frequency: ∞ if it is only approached."""
        largest = float(self.levels.max())
        if self.limit > largest + 1e-13:
            return self.limit, np.inf
        omega = float(self.omega[np.argmax(self.levels >= largest - 1e-11)])
        is_limit = omega > 1e5 * self.sweep.rate and self.limit >= largest * (1 - 1e-11)
        return largest, np.inf if is_limit else omega

    @property
    def peak(self) -> Array:
        """The sampled frequency with the largest level, as an array of one."""
        return self.omega[[self.levels.argmax()]]

    @property
    def is_violated(self) -> bool:
        return max(self.levels.max(), self.limit) > PASSIVE_LIMIT

    def _scan_ripples(self) -> None:
        """Sample the resonances, then where the envelope allows a violation, within a budget."""
        sweep = self.sweep
        reach = sweep.panel_width * sweep.budget / NODES / 4
        # Among narrow resonances, sampling is cheaper than searching the phases.
        start = min(reach, sweep.resonances.max(initial=0.0) + 4 * sweep.panel_width)
        self._sample(np.zeros(1), np.array([start]))
        grid, heights = self._refined_envelope(start)
        bounds = interval_bounds(grid, heights)
        if heights.max() > self.levels.max():
            highest = grid[np.argsort(-heights)[:3]]
            self._sample(np.maximum(highest - reach / 16, start), highest + reach / 16)
        left, right, pending = grid[:-1].copy(), grid[1:], bounds > PASSIVE_LIMIT
        # A verdict is worth more samples than the exact extent of a violation.
        for allowance in reach * np.array([0.5, 4, 16, 32]):
            widths = (right - left) * pending
            spans = np.clip(allowance - (np.cumsum(widths) - widths), 0, widths)
            stops = np.where(pending & (spans == widths), right, left + spans)
            self._sample(left, stops)
            left, pending = stops, pending & (stops < right)
            if self.is_violated or not pending.any():
                break
        self.unsampled = left[pending], right[pending]
        self.ceiling = float(bounds[left < right].max(initial=0.0))

    def _refined_envelope(self, start: float) -> tuple[Array, Array]:
        """A grid from `start` on, finer at the envelope's maximum and near 1; and the envelope."""
        grid = smooth_grid(self.sweep, start)[:-1]
        envelope = partial(self.envelope, level=1.0)
        heights = envelope(grid)
        for _ in range(8):
            bounds, lower = interval_bounds(grid, heights), np.minimum(heights[:-1], heights[1:])
            unsure = (lower <= PASSIVE_LIMIT) & (bounds > PASSIVE_LIMIT)
            unsure |= bounds > max(heights.max(), self.levels.max()) + 1e-8
            if not unsure.any():
                break
            grid, heights = refine_grid(grid, heights, envelope, unsure, 2)
        return grid, heights

    def _sample(self, low: Array, high: Array) -> None:
        low, high = interval_union(low, high)
        if len(low):
            omega, _, gains = self.sweep.sample(low, high, spectral_norms)
            levels = gains if isinstance(self.index, GainIndex) else self.index.at(omega)
            ends = np.append(low, high)
            self._add(np.append(omega, ends), np.append(levels, self.index.at(ends)))

    def _add(self, omega: Array, levels: Array) -> None:
        """Store samples, and refine the peaks that may hide a violation or the worst one."""
        omega, order = np.unique(omega, return_index=True)
        levels = levels[order]
        peaks, drops = local_peaks(levels)
        best, estimates = max(levels.max(), self.levels.max()), levels[peaks] + drops
        may_violate = (estimates > PASSIVE_LIMIT) & (levels[peaks] <= PASSIVE_LIMIT)
        peaks = peaks[may_violate | (estimates > best + 1e-13)]
        refined, heights = refine_peaks(self.index.at, omega, peaks, 1e-13)
        omega, levels = np.append(omega, refined), np.append(levels, heights)
        self.omega, order = np.unique(np.append(self.omega, omega), return_index=True)
        self.levels = np.append(self.levels, levels)[order]

    def bands(self) -> Array:
        """Rows (low, high) that hold every violation, in rad/s."""
        above = self.levels > PASSIVE_LIMIT
        changes = np.flatnonzero(np.diff(above))
        edges = np.where(above[changes], self.omega[changes + 1], self.omega[changes])
        if len(changes):
            found = find_root(
                lambda x: self.index.at(x) - PASSIVE_LIMIT,
                (self.omega[changes], self.omega[changes + 1]),
                tolerances={"xrtol": 1e-10},
                maxiter=int(np.clip(self.sweep.budget / len(changes) / 4, 4, 40)),
            )
            edges = np.where(np.isfinite(found.x), found.x, edges)
        edges = np.concatenate([self.omega[:1][above[:1]], edges, self.omega[-1:][above[-1:]]])
        low = np.append(edges[::2], self.unsampled[0])
        high = np.append(edges[1::2], self.unsampled[1])
        if self.limit > PASSIVE_LIMIT:
            low = np.append(low, high.max(initial=0) or self.omega[-1])
            high = np.append(high, np.inf)
        return np.column_stack(interval_union(low, high))
