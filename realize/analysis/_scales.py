"""Counting roots when a fast loop with short delays sits inside a slow one with long delays.

The fast loop has a high gain over a band in which the long delays turn millions of times. Seen
through the closed fast loop, though, the long delays have little gain there.
"""

from dataclasses import dataclass

import numpy as np

from realize._core.arrays import Array
from realize.analysis._characteristic import Characteristic
from realize.analysis._count import Count, count_roots, refined_bands, track
from realize.analysis._grid import resolving_grid, subdivided
from realize.analysis._loop import Loop, row_space, solve_each

# The least ratio between a long and a short delay.
_GAP = 20.0


@dataclass(frozen=True)
class _OuterLoop(Loop):
    """det Δ = det Δ_inner · det(I − Σ Gₖ e^(−s·delays[k])), over the long delays only."""

    inner: Characteristic

    def _readout(self, s: Array) -> Array:
        return solve_each(self.inner.matrices(s).swapaxes(1, 2), self.R.T[None]).swapaxes(1, 2)


def count_by_scales(block: Characteristic, line: float, limit: float, near: Array) -> Count:
    """The roots of the inner loop, plus the turns of the outer one. None if that does not apply."""
    delays = np.sort(block.delays)
    ratios = delays[1:] / delays[:-1]
    if ratios.max(initial=0.0) < _GAP or block.difference.has_chains:
        return Count(None)
    short = block.delays <= delays[ratios.argmax()]
    inner, R = block.restricted(short), row_space(block.A[~short])
    loop = _OuterLoop(block.J, block.A[~short] @ R.T, R, block.delays[~short], inner)
    omega = _inner_grid(inner, line, 1.1 * block.cutoff(line), limit)
    number = None if omega is None else count_roots(inner, line, limit, near).number
    if omega is None or number is None:
        return Count(None)
    step = block.step(line)
    bands = refined_bands(block, loop, line, omega, limit)
    if bands is None or not bands.quiet[-1] or bands.steps(step).sum() > 2 * limit:
        return Count(None, work=len(omega))
    omega, quiet = bands.resolved(step, np.abs(near.imag))
    whole, points, slopes = track(block, line, omega, quiet, limit)
    own = track(inner, line, omega, quiet, limit)[0]
    if whole is not None and own is not None:
        turns = (whole - own + loop.quiet_turn(*bands.quiet_ends(line))) / np.pi
        if abs(turns - round(turns)) < 0.05:
            return Count(number - round(turns), points, slopes, bands.peaks, bands.work)
    return Count(None, points, slopes, bands.peaks, bands.work)


def _inner_grid(inner: Characteristic, line: float, top: float, limit: float) -> Array | None:
    """Frequencies that resolve the roots of the inner loop."""
    step = inner.step(line)
    if not 0 < top / step < limit:
        return None
    omega = np.union1d(np.arange(0, top, step), resolving_grid(inner.loop.poles - line, top, 1.0))
    turn, points, _ = track(inner, line, omega, np.zeros(len(omega) - 1, dtype=bool), limit)
    omega = points.imag
    return None if turn is None else np.union1d(omega, subdivided(omega[:-1], omega[1:], 3))
