"""The load of a stable model along the whole frequency axis."""

from functools import cached_property

import numpy as np
from scipy.optimize.elementwise import find_minimum, find_root

from realize._core.arrays import Array
from realize.analysis._envelope import Envelope
from realize.analysis._grid import peak_slack, resolving_grid
from realize.analysis._passivity_load import LEVEL, Gain, Load, spectral_norms
from realize.analysis._phases import phase_map
from realize.analysis._sweep import NODES, Sweep, merged

# Frequencies in units of the poles' rate: a small element can take over many decades beyond them.
FACTORS = 10.0 ** np.arange(-45, 46)

# More delays than this are taken as unrelated, which errs on the safe side.
_MOST_RELATED = 100


def phase_relations(delays: Array) -> Array:
    """The matrix that takes free angles to the phases that the delays can come close to."""
    independent = np.eye(len(delays))[:, delays > 0]
    if not 0 < independent.shape[1] <= _MOST_RELATED:
        return independent
    return independent @ phase_map(delays[delays > 0])


def smooth_grid(sweep: Sweep, start: float, fineness: float = 0.25) -> Array:
    """Frequencies from `start` to infinity that resolve all but the ripple of the delays."""
    top = 8 * max(sweep.rate, start)
    grid = np.append(resolving_grid(sweep.poles, top, fineness), top * 2.0 ** np.arange(1, 14))
    return np.concatenate([[start], grid[grid > start], [max(sweep.far, 2 * grid[-1])]])


def local_peaks(loads: Array) -> tuple[Array, Array]:
    """The places of the local maxima, and generous guesses of their heights between samples."""
    padded = np.pad(loads, 1, mode="reflect")
    lower, higher = np.sort([padded[:-2], padded[2:]], axis=0)
    places = np.flatnonzero(loads >= higher)
    return places, (2 * loads - lower)[places]


def climbed(load: Load, omega: Array, places: Array, accuracy: float) -> tuple[Array, Array]:
    """The frequencies and loads of the peaks that the samples at `places` are near to."""
    places = places[(places > 0) & (places < len(omega) - 1)]
    if not len(places):
        return np.zeros(0), np.zeros(0)
    found = find_minimum(
        lambda x: -load.at(x),
        (omega[places - 1], omega[places], omega[places + 1]),
        tolerances={"xrtol": 1e-14, "fatol": accuracy},
        maxiter=40,
    )
    return found.x[np.isfinite(found.f_x)], -found.f_x[np.isfinite(found.f_x)]


class Survey:
    """Samples where the ripple can be followed, and the worst phases of the delays elsewhere.

    `omega` and `loads` are the samples. `open` are the intervals in which some phases of the
    delays give a violation but which were not sampled, and `ceiling` bounds all unsampled loads.
    """

    def __init__(self, sweep: Sweep, load: Load) -> None:
        self.sweep, self.load = sweep, load
        self.envelope = Envelope(load, phase_relations(load.delays))
        self.omega, self.loads = np.zeros(1), load.at(np.zeros(1))
        self.open, self.ceiling = (np.zeros(0), np.zeros(0)), 0.0
        # The plain gain would be swamped by rounding there.
        self._remote = np.zeros(0) if isinstance(load, Gain) else sweep.rate * FACTORS
        if self.envelope.relations.size:
            slow = np.append(0, self._remote[self._remote < sweep.panel])
            self._add(slow, load.at(slow))
            self._survey_ripples()
        else:
            grid = np.append(smooth_grid(sweep, 0.0, 0.1)[:-1], self._remote)
            self._add(grid, load.at(grid))

    @cached_property
    def limit(self) -> float:
        """The largest load that keeps coming back as the frequency grows."""
        far = np.append(self.sweep.far, self._remote[self._remote > 1e4 * self.sweep.rate][::-2])
        if len(far) > 1:
            return self.envelope.summit(far[self.envelope(far, 1.0).argmax()])
        return self.envelope.summit(far[0])

    @cached_property
    def worst(self) -> tuple[float, float]:
        """The largest load, and its frequency: ∞ if it is only approached."""
        largest = float(self.loads.max())
        if self.limit > largest + 1e-13:
            return self.limit, np.inf
        omega = float(self.omega[np.argmax(self.loads >= largest - 1e-11)])
        is_limit = omega > 1e5 * self.sweep.rate and self.limit >= largest * (1 - 1e-11)
        return largest, np.inf if is_limit else omega

    @property
    def peak(self) -> Array:
        """The sampled frequency with the largest load, as an array of one."""
        return self.omega[[self.loads.argmax()]]

    @property
    def is_violated(self) -> bool:
        return max(self.loads.max(), self.limit) > LEVEL

    def _survey_ripples(self) -> None:
        sweep = self.sweep
        reach = sweep.panel * sweep.budget / NODES / 4
        # Among narrow resonances, sampling is cheaper than searching the phases.
        start = min(reach, sweep.sharp.max(initial=0.0) + 4 * sweep.panel)
        self._sample(np.zeros(1), np.array([start]))
        grid, heights = self._outline(start)
        bounds = np.maximum(heights[:-1], heights[1:]) + peak_slack(grid, heights)
        if heights.max() > self.loads.max():
            tallest = grid[np.argsort(-heights)[:3]]
            self._sample(np.maximum(tallest - reach / 16, start), tallest + reach / 16)
        left, right, is_open = grid[:-1].copy(), grid[1:], bounds > LEVEL
        # A verdict is worth more samples than the exact extent of a violation.
        for allowance in reach * np.array([0.5, 4, 16, 32]):
            widths = (right - left) * is_open
            spans = np.clip(allowance - (np.cumsum(widths) - widths), 0, widths)
            stops = np.where(is_open & (spans == widths), right, left + spans)
            self._sample(left, stops)
            left, is_open = stops, is_open & (stops < right)
            if self.is_violated or not is_open.any():
                break
        self.open = left[is_open], right[is_open]
        self.ceiling = float(bounds[left < right].max(initial=0.0))

    def _outline(self, start: float) -> tuple[Array, Array]:
        """The envelope from `start` on, with finer steps at its summit and where it nears 1."""
        grid = smooth_grid(self.sweep, start)[:-1]
        heights = self.envelope(grid, 1.0)
        for _ in range(8):
            slack, tops = peak_slack(grid, heights), np.maximum(heights[:-1], heights[1:])
            doubtful = (np.minimum(heights[:-1], heights[1:]) <= LEVEL) & (tops + slack > LEVEL)
            doubtful |= tops + slack > max(heights.max(), self.loads.max()) + 1e-8
            if not doubtful.any():
                break
            middles = (grid[:-1] + grid[1:])[doubtful] / 2
            heights = np.append(heights, self.envelope(middles, 1.0))
            grid, order = np.unique(np.append(grid, middles), return_index=True)
            heights = heights[order]
        return grid, heights

    def _sample(self, low: Array, high: Array) -> None:
        low, high = merged(low, high)
        if len(low):
            omega, _, gains = self.sweep.sample(low, high, spectral_norms)
            loads = gains if isinstance(self.load, Gain) else self.load.at(omega)
            ends = np.append(low, high)
            self._add(np.append(omega, ends), np.append(loads, self.load.at(ends)))

    def _add(self, omega: Array, loads: Array) -> None:
        """Take in samples, and climb the peaks that may hide a violation or the worst one."""
        omega, order = np.unique(omega, return_index=True)
        loads = loads[order]
        places, hopes = local_peaks(loads)
        best = max(loads.max(), self.loads.max())
        matters = (hopes > best + 1e-13) | ((hopes > LEVEL) & (loads[places] <= LEVEL))
        tops, heights = climbed(self.load, omega, places[matters], 1e-13)
        omega, loads = np.append(omega, tops), np.append(loads, heights)
        self.omega, order = np.unique(np.append(self.omega, omega), return_index=True)
        self.loads = np.append(self.loads, loads)[order]

    def bands(self) -> Array:
        """Rows (low, high) that hold every violation, in rad/s."""
        above = self.loads > LEVEL
        changes = np.flatnonzero(np.diff(above))
        edges = np.where(above[changes], self.omega[changes + 1], self.omega[changes])
        if len(changes):
            found = find_root(
                lambda x: self.load.at(x) - LEVEL,
                (self.omega[changes], self.omega[changes + 1]),
                tolerances={"xrtol": 1e-10},
                maxiter=int(np.clip(self.sweep.budget / len(changes) / 4, 4, 40)),
            )
            edges = np.where(np.isfinite(found.x), found.x, edges)
        edges = np.concatenate([self.omega[:1][above[:1]], edges, self.omega[-1:][above[-1:]]])
        low, high = np.append(edges[::2], self.open[0]), np.append(edges[1::2], self.open[1])
        if self.limit > LEVEL:
            low, high = (
                np.append(low, high.max(initial=0) or self.omega[-1]),
                np.append(high, np.inf),
            )
        return np.column_stack(merged(low, high))
