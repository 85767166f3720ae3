"""The load of a stable model along the whole frequency axis."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize.elementwise import find_minimum, find_root

from realize._core.arrays import Array
from realize.analysis._frequency._sweep import NODES, PhaseEnvelope, Sweep, interval_union
from realize.analysis._frequency._transfer import Evaluator
from realize.analysis._grid import peak_slack, resolving_grid
from realize.analysis._passivity._index import (
    LEVEL,
    GainIndex,
    PassivityIndex,
    RelativeResistanceIndex,
    spectral_norms,
)
from realize.analysis._structure._phases import phase_map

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


def refined_peaks(
    load: PassivityIndex, omega: Array, places: Array, accuracy: float
) -> tuple[Array, Array]:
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


class IndexScan:
    """Samples where the ripple can be followed, and the worst phases of the delays elsewhere.

    `omega` and `loads` are the samples. `open` are the intervals in which some phases of the
    delays give a violation but which were not sampled, and `ceiling` bounds all unsampled loads.
    """

    def __init__(self, sweep: Sweep, load: PassivityIndex) -> None:
        self.sweep, self.load = sweep, load
        self.envelope = PhaseEnvelope(load, phase_relations(load.delays))
        self.omega, self.loads = np.zeros(1), load.at(np.zeros(1))
        self.open, self.ceiling = (np.zeros(0), np.zeros(0)), 0.0
        # The plain gain would be swamped by rounding there.
        self._remote = np.zeros(0) if isinstance(load, GainIndex) else sweep.rate * FACTORS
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
        low, high = interval_union(low, high)
        if len(low):
            omega, _, gains = self.sweep.sample(low, high, spectral_norms)
            loads = gains if isinstance(self.load, GainIndex) else self.load.at(omega)
            ends = np.append(low, high)
            self._add(np.append(omega, ends), np.append(loads, self.load.at(ends)))

    def _add(self, omega: Array, loads: Array) -> None:
        """Take in samples, and climb the peaks that may hide a violation or the worst one."""
        omega, order = np.unique(omega, return_index=True)
        loads = loads[order]
        places, hopes = local_peaks(loads)
        best = max(loads.max(), self.loads.max())
        matters = (hopes > best + 1e-13) | ((hopes > LEVEL) & (loads[places] <= LEVEL))
        tops, heights = refined_peaks(self.load, omega, places[matters], 1e-13)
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
        return np.column_stack(interval_union(low, high))


# Where a model violates passivity, as its coefficients change and its poles stay.


# Up to this many times the top of the band, the delays have their true phases.
_FOLLOWED = 3.0
_MOST_POINTS = 100


class Violations(NamedTuple):
    """Frequencies, factors e^(−s·delays) that hold or recur there, and the loads."""

    omega: Array
    z: Array
    loads: Array


class ViolationSearch:
    """True samples near the band; beyond, a model must be passive for all phases of its delays."""

    def __init__(self, sweep: Sweep, top: float, *, is_scattering: bool) -> None:
        self.is_scattering, self.delays = is_scattering, sweep.transfer.delays
        self.relations = phase_relations(self.delays)
        self.spots, self.effort = np.zeros(0), 1
        if self.relations.size:
            edge = min(_FOLLOWED * top, sweep.panel * sweep.budget / NODES)
            nodes = sweep.sample(np.zeros(1), np.array([edge]), spectral_norms).omega
            self.near = np.concatenate([[0], nodes[::2], [edge]])
            self.far = smooth_grid(sweep, edge, 0.2)
        else:
            self.near, self.far = smooth_grid(sweep, 0.0, 0.2), np.zeros(0)

    def watch(self, bands: tuple[tuple[float, float], ...], worst: float) -> None:
        """Look harder from now on, above all where the full check found what the patrol missed."""
        edges = np.array(bands[:_MOST_POINTS]).reshape(-1, 2)
        omega = np.concatenate([[worst], edges.mean(axis=1), edges[:, 0]])
        omega = omega[np.isfinite(omega)]
        is_far = (omega > self.near[-1]) & bool(len(self.far))
        self.near = np.union1d(self.near, omega[~is_far])
        self.far = np.union1d(self.far, omega[is_far])
        self.spots = np.union1d(self.spots, omega[:1])
        self.effort = min(2 * self.effort, 8)

    def __call__(self, transfer: Evaluator, margin: float) -> Violations:
        """The highest peaks of the load that come within `margin` of 1."""
        load = GainIndex(transfer) if self.is_scattering else RelativeResistanceIndex(transfer)
        found = [self._near(load, margin)]
        if len(self.far):
            found.append(self._far(load, margin))
        return Violations(*map(np.concatenate, zip(*found, strict=True)))

    def _near(self, load: PassivityIndex, margin: float) -> Violations:
        loads = load.at(self.near)
        places, hopes = local_peaks(loads)
        places = places[_highest(hopes, 1 - margin, 4 * _MOST_POINTS)]
        tops, heights = refined_peaks(load, self.near, places, max(margin, loads.max() - 1) / 10)
        fixed = np.append(self.near[[0, -1]], self.spots)
        omega, loads = np.append(tops, fixed), np.append(heights, load.at(fixed))
        picked = _highest(loads, 1 - margin, _MOST_POINTS)
        omega = omega[picked]
        return Violations(omega, np.exp(-1j * np.outer(omega, self.delays)), loads[picked])

    def _far(self, load: PassivityIndex, margin: float) -> Violations:
        envelope = PhaseEnvelope(load, self.relations)
        trials = envelope._trials(12 * self.effort, 400 * self.effort)
        loads, angles = envelope._search(1j * self.far, trials, 2 * self.effort, 1.0)
        picked = _highest(loads, 1 - margin, _MOST_POINTS)
        return Violations(self.far[picked], envelope._factors(angles[picked]), loads[picked])


def _highest(values: Array, level: float, most: int) -> Array:
    order = np.argsort(-values, kind="stable")[:most]
    return order[values[order] > level]
