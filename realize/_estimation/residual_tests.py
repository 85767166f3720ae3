"""Figures and tests of a residual in time: its size, its whiteness, its tie to the input."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.special import chdtri, ndtri

from realize._core.arrays import Array, frozen

# How often a correct model is to fail each test.
_LEVEL = 0.01


@dataclass(frozen=True)
class ErrorFigures:
    """The size of a residual e: for each output, and in `relative` their root mean square."""

    rms: Array
    fit_percent: Array  # 100 (1 − ‖e‖ / ‖y − mean(y)‖).
    relative: float  # Of ‖e‖ / ‖y − mean(y)‖.

    @classmethod
    def of(cls, rms: Array, variation: Array) -> "ErrorFigures":
        """From the root mean squares of e and of y − mean(y), for each output."""
        shares = rms / variation
        relative = math.hypot(*shares) / math.sqrt(len(shares))
        return cls(frozen(rms), frozen(100 * (1 - shares)), relative)


def correlation(a: Array, b: Array, lags: int, *, centre: bool = True) -> Array:
    """The correlation of a(t) with b(t − k), along axis 0, for |k| ≤ lags. A constant gives 0.

    Without `centre`, the signals' means are taken to be zero, and are not removed.
    """
    size = fft.next_fast_len(len(a) + lags, real=True)
    spectra = []
    for signal in (a, b):
        centred = signal - signal.mean(axis=0) if centre else signal
        norms = np.linalg.norm(centred, axis=0)
        varies = (np.ptp(signal, axis=0) if centre else norms) > 0
        spectra.append(fft.rfft(centred * varies / np.where(varies, norms, 1.0), size, axis=0))
    return fft.irfft(spectra[0] * spectra[1].conj(), size, axis=0)[np.arange(-lags, lags + 1)]


def ljung_box(
    residual: Array, lags: int, level: float = _LEVEL, *, centre: bool = True
) -> tuple[Array, Array]:
    """The autocorrelation of each column, and whether the Ljung-Box test takes it for white."""
    count, own = len(residual), correlation(residual, residual, lags, centre=centre)
    terms = own[lags + 1 :] ** 2 / (count - np.arange(1, lags + 1))[:, None]
    return own, count * (count + 2) * terms.sum(axis=0) <= chdtri(lags, level)


def input_correlation(residual: Array, u: Array, lags: int) -> tuple[Array, Array]:
    """The correlation of each output's residual with each input, and the bound that chance keeps.

    Bartlett's variance allows for the colour of both. The bound holds for all lags from 0 at once.
    """
    count, reach = len(u), min(4 * lags, len(u) // 4)
    cross = correlation(residual[:, :, None], u[:, None, :], lags)
    window = np.hanning(2 * reach + 3)[1:-1, None]
    overlap = (window * correlation(residual, residual, reach)).T @ correlation(u, u, reach)
    quantile = ndtri(1 - _LEVEL / (2 * (lags + 1) * u.shape[1]))
    return cross, quantile * np.sqrt(np.maximum(overlap, 1) / count)
