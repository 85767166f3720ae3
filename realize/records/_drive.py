"""An input as a function of continuous time: polynomial pieces between knots."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PPoly
from scipy.special import factorial

from realize._core.arrays import Array
from realize._estimation.intersample import UPSAMPLING, interpolant

_CELL_DEGREE = 3


@dataclass(frozen=True, eq=False)
class Drive:
    """From tick ``knots[k]`` on: Σₙ pieces[k, n] (time since then / step)ⁿ / n!. Zero before."""

    knots: Array
    pieces: Array
    step: float

    @property
    def degree(self) -> int:
        return int(self.pieces.shape[1]) - 1

    def curve(self, tick: float) -> PPoly:
        """Of seconds since tick 0. It stays at its last value one step after the last knot."""
        powers = np.arange(self.degree + 1)
        rows = np.pad(self.pieces / factorial(powers), ((1, 1), (0, 0)))
        rows[-1, 0] = rows[-2].sum()
        times = self.knots * tick
        edges = np.concatenate([[-self.step], times, times[-1] + self.step * np.array([1, 2])])
        return PPoly((rows / self.step**powers).T[::-1], edges)


def staircase(knots: Array, u: Array, step: float) -> Drive:
    """Held samples. Only changes need a knot."""
    changes = np.flatnonzero(np.diff(u, prepend=np.nan) != 0)
    return Drive(knots[changes], u[changes, None], step)


def polyline(knots: Array, t: Array, u: Array, step: float) -> Drive:
    """Straight lines between the samples at the times `t`."""
    return Drive(knots, interpolant(t / step, u[:, None], "linear").derivatives[:, :, 0], step)


def smooth(u: Array, ticks: int, step: float) -> Drive:
    """A band-limited signal with even samples, `ticks` apart."""
    t, upsample = np.arange(float(len(u))), ticks % UPSAMPLING == 0
    curve = interpolant(t, u[:, None], "band_limited", upsample=upsample)
    spacing = float(curve.knots[1])
    pieces = curve.derivatives[:, :, 0] * spacing ** np.arange(curve.degree + 1)
    return Drive(np.rint(ticks * curve.knots).astype(np.int64), pieces, spacing * step)


def averaged(u: Array, factor: int, step: float, *, held: bool) -> Drive:
    """The moving mean of `factor` samples, as one cubic for each `factor` samples.

    Knot k + 1 lies on the last sample of block k, so the system's response there is the mean of
    its output over that block.
    """
    blocks = len(u) // factor
    sums = np.cumsum(np.concatenate([np.zeros(factor + 1), u, np.full(factor, u[-1])]))
    means = (sums[factor:] - sums[:-factor])[: (blocks + 1) * factor] / factor
    powers = np.arange(min(_CELL_DEGREE, factor - 1) + 1)
    basis = ((np.arange(factor) + 0.5 * held) / factor)[:, None] ** powers / factorial(powers)
    pieces = means.reshape(-1, factor) @ np.linalg.pinv(basis).T
    return Drive(np.arange(blocks + 1), pieces, step)
