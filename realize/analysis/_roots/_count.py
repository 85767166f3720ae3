"""The number of roots right of a line, by the argument principle.

With n differential variables and f = det Δ, it is n / 2 − (change of arg f up the half-line) / π.
The count relies on no computed root, so it checks the search for them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from realize._core.arrays import Array, frozen
from realize.analysis._grid import peak_slack, refine_grid, resolving_grid, subdivided
from realize.analysis._roots._characteristic import Characteristic
from realize.analysis._roots._loop import DelayLoop, row_space, schur_complement, solve_each
from realize.analysis._tolerances import COUNT_ACCURACY, COUNT_NOISE
from realize.linalg.ranks import EPSILON

# Delays belong to different time scales if a ratio of at least this separates them.
_TIME_SCALE_GAP = 20.0

_NO_POINTS = frozen(np.zeros(0, dtype=complex))


class RootCount(NamedTuple):
    """`number` is None if a root is on the line, or if the count would take too many samples.

    `points` and `slopes` are the samples of f' / f along the line. `peaks` are further places where
    roots are likely. `work` is in units of one sample.
    """

    number: int | None
    points: Array = _NO_POINTS
    slopes: Array = _NO_POINTS
    peaks: Array = _NO_POINTS
    work: float = 0.0


@dataclass(frozen=True)
class GainBands:
    """A grid, which of its intervals have a loop gain below 1, and two fields of `RootCount`."""

    omega: Array
    low_gain: Array
    peaks: Array
    work: float

    def steps(self, step: float) -> Array:
        """Into how many parts each interval must be cut to resolve the delays."""
        return np.where(self.low_gain, 1, np.ceil(np.diff(self.omega) / step))

    def low_gain_edges(self, line: float) -> tuple[Array, Array]:
        """The points of the line where the low-gain bands start, and those where they end."""
        edges, points = np.diff(self.low_gain.astype(int), prepend=0), line + 1j * self.omega[:-1]
        return points[edges > 0], points[edges < 0]

    def distances(self, offsets: Array) -> Array:
        """The distance of each point, relative to the line, from the nearest low-gain band."""
        left, right = self.omega[:-1][self.low_gain], self.omega[1:][self.low_gain]
        heights = np.abs(offsets.imag)[:, None]
        gaps = np.abs(heights - np.clip(heights, left, right)).min(axis=1, initial=np.inf)
        return np.hypot(offsets.real, gaps)

    def resolved(self, step: float, extra: Array) -> tuple[Array, Array]:
        """A grid with this step and `extra` in the high-gain bands, and its mask of low gain."""
        extra = extra[(extra > 0) & (extra < self.omega[-1])]
        extra = extra[~self.low_gain[np.searchsorted(self.omega, extra) - 1]]
        omega = np.union1d(subdivided(self.omega, self.steps(step)), extra)
        return omega, self.low_gain[np.searchsorted(self.omega, omega[:-1], side="right") - 1]


def count_roots(block: Characteristic, line: float, limit: float, near: Array) -> RootCount:
    """The roots right of Re s = `line`, from about `limit` samples at most.

    The grid starts out fine beside `near`, the roots that are known.
    """
    cutoff, step = block.cutoff(line), block.step(line)
    if not np.isfinite(cutoff):
        return RootCount(None)
    extra = _points_near_roots(near, line, step)
    needed = cutoff / step
    if needed > min(limit, 150 * max(1, block.loop.cost / block.cost)):
        bands = gain_bands(block, line, limit)
        if bands is not None and bands.low_gain[-1]:
            return _count_in_bands(block, line, bands, extra, limit)
        if needed > limit:
            peaks = _NO_POINTS if bands is None else bands.peaks
            return RootCount(None, peaks=peaks, work=limit / 4)
    # Follow det(s I − M(s)) up to the cutoff; above it, s − μ stays in the upper half-plane.
    top = 1.1 * cutoff + 1e-3 * min(step, block.rate or np.inf)
    even = np.linspace(0, top, int(top / step) + 5)
    omega = np.union1d(even, extra[(extra > 0) & (extra < top)])
    turn, points, slopes = phase_change(block, line, omega, limit)
    if turn is not None and block.difference.has_chains:
        chains = phase_change(block.algebraic, line, even, limit)[0]
        turn = None if chains is None else turn - chains
    if turn is not None:
        reduced = schur_complement(block.matrices(np.array([line + 1j * top]))[0], block.order)
        turn += np.angle(1j / np.linalg.eigvals(reduced)).sum()
    return RootCount(_root_count(block, turn), points, slopes, work=len(points))


def _points_near_roots(roots: Array, line: float, step: float) -> Array:
    """Frequencies that close in on the roots nearest to the line, to save rounds of bisection."""
    distances = np.abs(roots.real - line)
    nearest = np.argsort(distances)[:8]
    offsets = np.outer(distances[nearest], 0.5 * 2.5 ** np.arange(40))
    offsets[offsets > np.minimum(step, 1e10 * distances[nearest, None])] = 0
    offsets[distances[nearest] > step] = 0
    heights = np.abs(roots[nearest, None].imag)
    return np.unique([heights - offsets, heights + offsets])


def _count_in_bands(
    block: Characteristic, line: float, bands: GainBands, extra: Array, limit: float
) -> RootCount:
    """Follow det Δ only where the loop gain reaches 1. Elsewhere no 1 − λ can circle the origin."""
    step, loop = block.step(line), block.loop
    if bands.steps(step)[~bands.low_gain].sum() > limit:
        return RootCount(None, peaks=bands.peaks, work=bands.work)
    omega, low_gain = bands.resolved(step, extra)
    turn, points, slopes = phase_change(block, line, omega, limit, low_gain)
    if turn is not None:
        starts, ends = bands.low_gain_edges(line)
        # The last low-gain band runs to infinity, where it joins the arc that closes the contour.
        finals = np.vstack([ends[:, None] - loop.poles, np.full((1, block.order), 1j)])
        turn += np.angle(finals / (starts[:, None] - loop.poles)).sum()
        turn += loop.low_gain_phase_change(starts, ends)
        if not loop.knows_poles_beyond(bands.distances(loop.poles - line)):
            turn = None
    work = bands.work + len(points)
    return RootCount(_root_count(block, turn), points, slopes, bands.peaks, work)


def _root_count(block: Characteristic, turn: float | None) -> int | None:
    """The number of roots that a phase change stands for; None unless that is a whole number."""
    if turn is None or not np.isfinite(turn):
        return None
    number = block.order / 2 - turn / np.pi
    return round(number) if abs(number - round(number)) < COUNT_ACCURACY and number > -0.5 else None


def gain_bands(block: Characteristic, line: float, limit: float) -> GainBands | None:
    """Find where the loop gain reaches 1 along the line; None if that takes too many samples."""
    loop, step = block.loop, block.step(line)
    top = 10 * max(block.cutoff(line), np.abs(loop.poles - line).max(initial=0.0), step)
    return _refine_bands(block, loop, line, resolving_grid(loop.poles - line, top), limit)


def _refine_bands(
    block: Characteristic, loop: DelayLoop, line: float, omega: Array, limit: float
) -> GainBands | None:
    """The bands, from a grid that resolves the poles of the loop, refined near a gain of 1."""

    def gain(omega: Array) -> Array:
        return loop.gain(line + 1j * omega)

    step, sample_cost = block.step(line), max(1, loop.cost / block.cost)
    allowed = max(400, limit / sample_cost)
    if len(omega) > 4 * allowed:
        return None
    gains = gain(omega)
    allowed += len(omega)
    while len(omega) <= allowed:
        slack, widths = peak_slack(omega, gains), np.diff(omega)
        highest = np.maximum(gains[:-1], gains[1:])
        low_gain, high_gain = highest + slack < 1, np.minimum(gains[:-1], gains[1:]) >= 1
        at_maximum = (highest == gains.max()) & (slack > 1e-12 * highest)
        wide = widths > np.maximum(step, 1e-13 * omega[1:])
        unsure = ~low_gain & (~high_gain | at_maximum) & wide
        if not unsure.any():
            # A gain g above 1 puts roots about log(g) / delay right of the line.
            offsets = [np.log(gains.max()) / block.max_delay, 0] if gains.max() >= 1 else []
            peaks = line + 1j * omega[gains.argmax()] + np.array(offsets)
            return GainBands(omega, low_gain, peaks, sample_cost * len(omega))
        omega, gains = refine_grid(omega, gains, gain, unsure, 8 if sample_cost < 5 else 3)
    return None


def phase_change(
    block: Characteristic, line: float, omega: Array, limit: float, skipped: Array | None = None
) -> tuple[float | None, Array, Array]:
    """The change of arg f along the line, for f = det Δ; and the points and f' / f there.

    Intervals are cut until the trapezoidal rule on f' / f predicts the phase at their end. Those
    marked as `skipped` do not count. The change is None if rounding or the `limit` prevents that.
    """

    def sample(omega: Array) -> Array:
        return np.column_stack(block(line + 1j * omega))

    counted = np.append(np.ones(len(omega) - 1, dtype=bool) if skipped is None else ~skipped, False)
    used = counted | np.roll(counted, 1)
    given, counted = omega[used], counted[used]
    omega, samples = given, sample(given)
    while True:
        (phase, slope, noise), widths = samples.T, np.diff(omega)
        inside = counted[np.searchsorted(given, omega[:-1], side="right") - 1]
        expected = widths * (slope[:-1] + slope[1:]).real / 2
        deviation = np.angle(phase[1:] * phase[:-1].conj() * np.exp(-1j * expected))
        # A root near an interval makes f' / f differ between its ends, even if it is double.
        rough = inside & ~((np.abs(deviation) < 0.4) & (widths * np.abs(np.diff(slope)) < 1.5))
        stuck = (widths[rough] < 64 * EPSILON * (omega[1:][rough] + abs(line))).any()
        noisy = not (noise.real < COUNT_NOISE).all()
        if stuck or noisy or (rough.any() and len(omega) > 3 * limit):
            return None, line + 1j * omega, slope
        if not rough.any():
            return float((expected + deviation)[inside].sum()), line + 1j * omega, slope
        parts = 4 if rough.sum() * block.cost < 200 else 2
        omega, samples = refine_grid(omega, samples, sample, rough, parts)


@dataclass(frozen=True)
class _OuterLoop(DelayLoop):
    """det Δ = det Δ_inner · det(I − Σ Gₖ e^(−s·delays[k])), over the long delays only."""

    inner: Characteristic

    def _readout(self, s: Array) -> Array:
        return solve_each(self.inner.matrices(s).swapaxes(1, 2), self.R.T[None]).swapaxes(1, 2)


def count_by_time_scales(
    block: Characteristic, line: float, limit: float, near: Array
) -> RootCount | None:
    """`count_roots` for a fast loop with short delays inside a slow one with long delays.

    The fast loop has a high gain over a band in which the long delays turn millions of times. Seen
    through the closed fast loop, the long delays have little gain there. So the count is that of
    the inner loop plus the encirclements of the outer one. None if that fails.
    """
    delays = np.sort(block.delays)
    ratios = delays[1:] / delays[:-1]
    if ratios.max(initial=0.0) < _TIME_SCALE_GAP or block.difference.has_chains:
        return None
    short = block.delays <= delays[ratios.argmax()]
    inner, R = block.restricted(short), row_space(block.A[~short])
    loop = _OuterLoop(block.J, block.A[~short] @ R.T, R, block.delays[~short], inner)

    # A grid that resolves the roots of the inner loop, and their number.
    top, step = 1.1 * block.cutoff(line), inner.step(line)
    if not 0 < top / step < limit:
        return None
    omega = np.union1d(np.arange(0, top, step), resolving_grid(inner.loop.poles - line, top, 1.0))
    turn, points, _ = phase_change(inner, line, omega, limit)
    if turn is None or (number := count_roots(inner, line, limit, near).number) is None:
        return None

    bands = _refine_bands(block, loop, line, subdivided(points.imag, 3), limit)
    if bands is None or not bands.low_gain[-1] or bands.steps(block.step(line)).sum() > 2 * limit:
        return None
    omega, low_gain = bands.resolved(block.step(line), np.abs(near.imag))
    whole, points, slopes = phase_change(block, line, omega, limit, low_gain)
    own = phase_change(inner, line, omega, limit, low_gain)[0]
    if whole is not None and own is not None:
        turns = (whole - own + loop.low_gain_phase_change(*bands.low_gain_edges(line))) / np.pi
        if abs(turns - round(turns)) < COUNT_ACCURACY:
            return RootCount(number - round(turns), points, slopes, bands.peaks, bands.work)
    return None
