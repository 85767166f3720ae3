"""What a sampled input does between its samples: one interpolant for every simulator."""

from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

import numpy as np
from scipy.interpolate import make_interp_spline

from realize._core.arrays import Array

Intersample: TypeAlias = Literal["held", "linear", "band_limited"]

INTERSAMPLE: tuple[Intersample, ...] = get_args(Intersample)
DEGREES: dict[Intersample, int] = {"held": 0, "linear": 1, "band_limited": 5}
UPSAMPLING = 4
# A spline misses what lies in the upper half of the band, from this share of the energy on.
_WIDE_SHARE = 1e-4
# Half the length of the windowed sinc, in samples.
_SINC_SAMPLES = 48
# In steps: times this close to a grid are on it.
_ON_GRID = 1e-3


@dataclass(frozen=True, eq=False)
class Interpolant:
    """Signals as polynomial pieces: Σₙ derivatives[k, n] (t − knots[k])ⁿ / n! from ``knots[k]`` on.

    `derivatives` has the shape (knots, degree + 1, signals).
    """

    knots: Array
    derivatives: Array

    @property
    def degree(self) -> int:
        return int(self.derivatives.shape[1]) - 1


def interpolant(t: Array, u: Array, how: Intersample, *, upsample: bool = True) -> Interpolant:
    """The signals `u`, of shape (samples, signals), between the times `t`.

    They are held, joined by lines, or for "band_limited" joined by a quintic spline. With
    `upsample`, evenly spaced samples that are too coarse for a spline are first refined by a sinc,
    which puts `UPSAMPLING` knots on each step. Otherwise the knots are `t`.
    """
    if upsample and how == "band_limited" and is_even(t) and any(map(is_wideband, u.T)):
        u = np.column_stack([_upsampled(column) for column in u.T])
        t = np.interp(np.arange(len(u)) / UPSAMPLING, np.arange(len(t)), t)
    derivatives = np.zeros((len(t), min(DEGREES[how], len(t) - 1) + 1, u.shape[1]))
    derivatives[:, 0] = u
    if (degree := derivatives.shape[1] - 1) == 1:
        # Plain differences keep a steep edge exact, however far it lies from t[0].
        slopes = np.diff(u, axis=0) / np.diff(t)[:, None]
        derivatives[:-1, 1], derivatives[-1, 1] = slopes, slopes[-1]
    elif degree and u.size:
        spline = make_interp_spline(t - t[0], u, degree)
        for order in range(1, degree + 1):
            derivatives[:, order] = spline(t - t[0], order)
    return Interpolant(t, derivatives)


def spectral_factor(omega: Array, dt: float, how: Intersample) -> Array:
    """The spectrum of the continuous signal over that of its samples, below half their rate."""
    box = np.sinc(omega * dt / (2 * np.pi))
    if how == "held":
        return box * np.exp(-0.5j * omega * dt)
    return box**2 if how == "linear" else np.ones(len(omega))


def is_even(t: Array) -> bool:
    """Whether the times are evenly spaced, up to the rounding of a printed log."""
    step = (t[-1] - t[0]) / (len(t) - 1)
    return bool(np.abs(t - np.linspace(t[0], t[-1], len(t))).max() <= _ON_GRID * step)


def is_wideband(u: Array) -> bool:
    """Whether a band-limited signal is too fast for a spline through its samples."""
    power = np.abs(np.fft.rfft((u - u.mean()) * np.hanning(len(u)))) ** 2
    return len(u) > 2 * _SINC_SAMPLES and power[len(power) // 2 :].sum() > _WIDE_SHARE * power.sum()


def _upsampled(u: Array) -> Array:
    """`u` refined by a windowed sinc, which reaches past the ends into a linear prediction."""
    # These take long to import, and few inputs need them.
    from scipy.signal import firwin, lfilter, lfiltic, resample_poly

    from realize._estimation.ar_noise import burg

    mean = u.mean()
    if not np.ptp(u):
        return np.full(UPSAMPLING * (len(u) - 1) + 1, mean)
    taps = burg(u - mean, 0.0, 1e-9).filters[-1]

    def continued(x: Array) -> Array:
        state = lfiltic([1.0], taps / taps[0], x[::-1][: len(taps)])
        return lfilter([1.0], taps / taps[0], np.zeros(_SINC_SAMPLES), zi=state)[0]

    padded = np.concatenate([continued(u[::-1] - mean)[::-1], u - mean, continued(u - mean)])
    window = firwin(2 * _SINC_SAMPLES * UPSAMPLING + 1, 1 / UPSAMPLING, window=("kaiser", 10.0))
    fine = resample_poly(padded, UPSAMPLING, 1, window=window)[_SINC_SAMPLES * UPSAMPLING :]
    return mean + fine[: UPSAMPLING * (len(u) - 1) + 1]
