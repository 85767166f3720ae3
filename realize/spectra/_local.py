"""The local polynomial and local rational methods, for inputs that nobody designed.

Over a few neighbouring bins of the DFT, D Y = N U + M holds with polynomials D, N and M of low
degree. M takes up the transient and the leakage. The polynomial method has D = 1.
"""

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from realize._core.arrays import Array, chunks
from realize.spectra._merge import SpectralEstimate

_DEGREE = 2
_SPARE_BINS = 7
# A denominator costs a little bias, so it must shrink the residual variance to this share.
_RATIONAL_GAIN = 0.25
# An input excites a band in which it has this share of its mean power.
_EXCITED = 1e-3
# The errors of two local parabolas part once they lie this share of a window apart.
_INDEPENDENT_SHIFT = 0.3


def narrowest_window(inputs: int) -> int:
    """The fewest bins that determine a local model and leave some to estimate the noise."""
    return (_DEGREE + 1) * (inputs + 1) + _DEGREE + _SPARE_BINS


def local_estimate(u: Array, y: Array, dt: float, bins: Array, *, thin: bool) -> SpectralEstimate:
    """The response between the samples of `u` and `y` at some `bins` of their DFT.

    With `thin`, only bins with nearly independent errors are kept, as a fit takes them to be.
    """
    count, narrowest = len(u), narrowest_window(u.shape[1])
    U, Y = (fft.rfft(signals - signals.mean(axis=0), axis=0) for signals in (u, y))
    values = np.zeros((len(bins), y.shape[1], u.shape[1]), dtype=complex)
    variance = np.zeros(values.shape)
    spacing = np.gradient(bins) if len(bins) > 1 else np.ones(1)
    widest = np.minimum(np.maximum(2 * narrowest, 1.5 * spacing), len(U) - 2)
    widths = np.empty(values.shape[:2])
    for i, output in enumerate(Y.T):
        values[:, i], variance[:, i], widths[:, i] = _adaptive_fit(
            U, output, bins, narrowest, widest
        )
    variance[np.broadcast_to(~_is_excited(u, bins, narrowest)[:, None], variance.shape)] = np.inf
    estimate = SpectralEstimate(2 * np.pi * bins / (count * dt), values, variance)
    return estimate[_independent_rows(estimate, bins, widths.min(axis=1))] if thin else estimate


def _independent_rows(estimate: SpectralEstimate, bins: Array, widths: Array) -> list[int]:
    """Rows whose windows overlap little. The lowest bins and sharp resonances are kept too."""
    rows, steps = [0], np.minimum(_INDEPENDENT_SHIFT * widths, bins / 3)
    for row in range(1, len(bins)):
        new, old = estimate.values[row], estimate.values[rows[-1]]
        least = np.maximum(0.25 * np.abs(new * old), 100 * estimate.variance[row])
        if bins[row] - bins[rows[-1]] >= steps[row] or (np.abs(new - old) ** 2 > least).any():
            rows.append(row)
    return rows


def _is_excited(u: Array, bins: Array, width: int) -> Array:
    """For each bin and input, whether the input has enough power around that bin."""
    # The taper keeps the leakage of a chirp or a slow signal from passing for excitation.
    ramp = np.minimum(np.arange(len(u)), np.arange(len(u))[::-1]) / (0.05 * len(u))
    taper = np.sin(np.pi / 2 * np.minimum(ramp, 1))[:, None] ** 2
    power = np.abs(fft.rfft((u - u.mean(axis=0)) * taper, axis=0)) ** 2
    # A trend or a few large steps put most of the power into the first bins.
    usual = power[min(width, len(power) // 50) :].mean(axis=0)
    return uniform_filter1d(power, width // 2, axis=0)[bins] > _EXCITED * usual


def _adaptive_fit(U: Array, Y: Array, bins: Array, width: int, widest: Array) -> tuple[Array, ...]:
    """Values, variances and widths of windows that double while they agree with the narrower."""
    values, variance, noise = _local_fit(U, Y, bins, width)
    growing, widths = np.arange(len(bins)), np.full(len(bins), width)
    while (growing := growing[widest[growing] >= 2 * width]).size:
        slack = 1 + 2.5 / np.sqrt(width - narrowest_window(U.shape[1]) + _SPARE_BINS)
        width *= 2
        new_values, new_variance, new_noise = _local_fit(U, Y, bins[growing], width)
        # The wider window knows the noise better, so it also sets the scale of the comparison.
        scale = np.maximum(new_noise / noise[growing], 1)[:, None]
        close = np.abs(new_values - values[growing]) ** 2 <= 3 * scale * variance[growing]
        agrees = close.all(axis=1) & (new_noise <= slack**2 * noise[growing])
        growing = growing[agrees]
        values[growing], variance[growing] = new_values[agrees], new_variance[agrees]
        noise[growing], widths[growing] = new_noise[agrees], width
    return values, variance, widths


def _local_fit(U: Array, Y: Array, bins: Array, width: int) -> tuple[Array, Array, Array]:
    """Values, variances and noise variances by the better of the polynomial and rational model."""
    values = np.empty((len(bins), U.shape[1]), dtype=complex)
    variance, noise = np.empty(values.shape), np.empty(len(bins))
    for part in chunks(len(bins), 4 * width * narrowest_window(U.shape[1])):
        first = np.clip(bins[part] - width // 2, 1, len(U) - 1 - width)
        window = first[:, None] + np.arange(width)
        powers = ((window - bins[part, None]) / width)[:, :, None] ** np.arange(_DEGREE + 1)
        inputs, output = U[window], Y[window][:, :, None]
        slopes = (inputs[:, :, :, None] * powers[:, :, None, 1:]).reshape(*window.shape, -1)
        plain = _regressions([powers, slopes], inputs, output)
        rational = _regressions([powers, slopes, output * powers[:, :, 1:]], inputs, output)
        better = rational[2] < _RATIONAL_GAIN * plain[2]
        values[part] = np.where(better[:, None], rational[0], plain[0])
        variance[part] = np.where(better[:, None], 2 * rational[1], plain[1])
        noise[part] = np.where(better, rational[2], plain[2])
    return values, variance, noise


def _regressions(others: list[Array], inputs: Array, output: Array) -> tuple[Array, Array, Array]:
    """The coefficients of `inputs` in each regression, their variances, and that of the noise."""
    table = np.concatenate([*others, inputs, output], axis=2)
    (count, width, columns), m = table.shape, inputs.shape[2]
    norms = np.linalg.norm(table, axis=1)
    norms[norms == 0] = 1.0
    # A trace of ridge, since exact data of low order leaves the polynomials a common factor.
    ridge = np.broadcast_to(1e-13 * np.eye(columns), (count, columns, columns))
    R = np.asarray(np.linalg.qr(np.concatenate([table / norms[:, None], ridge], axis=1), mode="r"))
    inverse = np.linalg.inv(R[:, -m - 1 : -1, -m - 1 : -1]) / norms[:, -m - 1 : -1, None]
    values = (inverse @ R[:, -m - 1 : -1, -1:])[:, :, 0] * norms[:, -1:]
    noise = np.abs(R[:, -1, -1] * norms[:, -1]) ** 2 / (width - columns + 1)
    return values, noise[:, None] * (np.abs(inverse) ** 2).sum(axis=2), noise
