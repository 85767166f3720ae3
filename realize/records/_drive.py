"""An input as a function of continuous time: polynomial pieces between knots."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PPoly, make_interp_spline
from scipy.signal import firwin, lfilter, lfiltic, resample_poly
from scipy.special import factorial

from realize._core.arrays import Array
from realize._estimation.ar_noise import burg

_SPLINE_DEGREE = 5
_CELL_DEGREE = 3
# A spline misses what lies in the upper half of the band, from this share of the energy on.
_WIDE_SHARE = 1e-4
_SINC_SAMPLES = 48
UPSAMPLING = 4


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


def is_wide(u: Array) -> bool:
    """Whether a band-limited signal is too fast for a spline through its samples."""
    power = np.abs(np.fft.rfft((u - u.mean()) * np.hanning(len(u)))) ** 2
    return len(u) > 2 * _SINC_SAMPLES and power[len(power) // 2 :].sum() > _WIDE_SHARE * power.sum()


def smooth(u: Array, ticks: int, step: float) -> Drive:
    """A band-limited signal with even samples, `ticks` apart."""
    if ticks % UPSAMPLING == 0 and is_wide(u):
        u, ticks, step = _upsampled(u), ticks // UPSAMPLING, step / UPSAMPLING
    index, degree = np.arange(len(u)), min(_SPLINE_DEGREE, len(u) - 1)
    spline = make_interp_spline(index, u, degree)
    pieces = np.column_stack([spline(index, order) for order in range(degree + 1)])
    return Drive(ticks * index, pieces, step)


def _upsampled(u: Array) -> Array:
    """By a windowed sinc, which reaches past the ends into a linear prediction."""
    mean = u.mean()
    taps = burg(u - mean, 0.0, 1e-9).filters[-1]

    def continued(x: Array) -> Array:
        state = lfiltic([1.0], taps / taps[0], x[::-1][: len(taps)])
        return lfilter([1.0], taps / taps[0], np.zeros(_SINC_SAMPLES), zi=state)[0]

    padded = np.concatenate([continued(u[::-1] - mean)[::-1], u - mean, continued(u - mean)])
    window = firwin(2 * _SINC_SAMPLES * UPSAMPLING + 1, 1 / UPSAMPLING, window=("kaiser", 10.0))
    fine = resample_poly(padded, UPSAMPLING, 1, window=window)[_SINC_SAMPLES * UPSAMPLING :]
    return mean + fine[: UPSAMPLING * (len(u) - 1) + 1]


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
