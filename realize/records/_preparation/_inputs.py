"""One input in continuous time, with its knots on the integer ticks of a segment."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PPoly
from scipy.special import factorial

from realize._core.arrays import Array
from realize._estimation.intersample import UPSAMPLING, interpolant

_BLOCK_DEGREE = 3


@dataclass(frozen=True, eq=False)
class InputSignal:
    """From tick ``knots[k]`` on: Σₙ pieces[k, n] (time since then / step)ⁿ / n!. Zero before."""

    knots: Array
    pieces: Array
    step: float

    @property
    def degree(self) -> int:
        return int(self.pieces.shape[1]) - 1

    def as_ppoly(self, tick: float) -> PPoly:
        """As a function of the seconds since tick 0, constant from one step after the last knot."""
        powers = np.arange(self.degree + 1)
        rows = np.pad(self.pieces / factorial(powers), ((1, 1), (0, 0)))
        rows[-1, 0] = rows[-2].sum()
        times = self.knots * tick
        edges = np.concatenate([[-self.step], times, times[-1] + self.step * np.array([1, 2])])
        return PPoly((rows / self.step**powers).T[::-1], edges)


def held_input(knots: Array, u: Array, step: float) -> InputSignal:
    """A staircase. Only its changes need a knot."""
    changes = np.flatnonzero(np.diff(u, prepend=np.nan) != 0)
    return InputSignal(knots[changes], u[changes, None], step)


def linear_input(knots: Array, t: Array, u: Array, step: float) -> InputSignal:
    """Straight lines between the samples at the times `t`, which `knots` gives in ticks."""
    lines = interpolant(t, u[:, None], "linear")
    return InputSignal(knots, lines.derivatives[:, :, 0] * [1, step], step)


def band_limited_input(u: Array, ticks: int, step: float) -> InputSignal:
    """The smooth signal through even samples that lie `ticks` apart."""
    t, upsample = np.arange(float(len(u))), ticks % UPSAMPLING == 0
    curve = interpolant(t, u[:, None], "band_limited", upsample=upsample)
    spacing = float(curve.knots[1])
    pieces = curve.derivatives[:, :, 0] * spacing ** np.arange(curve.degree + 1)
    return InputSignal(np.rint(ticks * curve.knots).astype(np.int64), pieces, spacing * step)


def averaged_input(u: Array, block: int, step: float, *, held: bool) -> InputSignal:
    """The moving mean of `block` samples, as one cubic for each block.

    Knot k + 1 lies on the last sample of block k, so a linear system's response there is the mean
    of its output over that block.
    """
    count = len(u) // block + 1
    sums = np.cumsum(np.concatenate([np.zeros(block + 1), u, np.full(block, u[-1])]))
    means = (sums[block:] - sums[:-block])[: count * block] / block
    powers = np.arange(min(_BLOCK_DEGREE, block - 1) + 1)
    basis = ((np.arange(block) + 0.5 * held) / block)[:, None] ** powers / factorial(powers)
    return InputSignal(np.arange(count), means.reshape(-1, block) @ np.linalg.pinv(basis).T, step)
