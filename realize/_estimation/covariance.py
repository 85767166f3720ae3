"""Covariances of least-squares estimates, for even, uneven and coloured noise.

A Jacobian here has one row for each parameter and one column for each real observation. The
influence (JᵀJ)⁻¹Jᵀ, laid out alike, maps the noise of the observations to the estimate's error.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from realize._core.arrays import Array

# The eigenvalues of JᵀJ, scaled to a unit diagonal, are not known below this.
_LEAST_EIGENVALUE = 1e-14
# The periodogram of a residual is averaged over so many bins.
_SMOOTHED_BINS = 13
# The fit absorbs noise at some frequencies. The correction takes no less than this share to remain.
_LEAST_KEPT = 0.1


def inverse_gram(JtJ: Array) -> Array:
    """(JᵀJ)⁻¹. Directions that the data leaves open get a huge variance, not none."""
    root = inverse_root(JtJ)
    return root.T @ root


def inverse_root(JtJ: Array) -> Array:
    """R with RᵀR = (JᵀJ)⁻¹, in which huge variances do not drown the others in rounding."""
    diagonal = np.diag(JtJ)
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    eigenvalues, vectors = np.linalg.eigh(JtJ * scale * scale[:, None])
    return (vectors * scale[:, None] / np.sqrt(np.maximum(eigenvalues, _LEAST_EIGENVALUE))).T


def sandwich_variances(influence: Array, squares: Array) -> Array:
    """White's variance of each row of `influence`, for independent noise of uneven size.

    `squares` holds the squared residual of each observation.
    """
    return influence**2 @ squares


def robust_standard_errors(
    inverse_diagonal: Array, sandwich: Array, cost: float, observations: int, parameters: int
) -> Array:
    """The larger of the classical standard errors and White's, both for N − k degrees of freedom.

    `inverse_diagonal` is the diagonal of (JᵀJ)⁻¹, `sandwich` comes from `sandwich_variances`, and
    `cost` is the sum of the squared residuals. White's holds for uneven noise, but comes out too
    small by chance where few samples decide a parameter.
    """
    variances = np.maximum(cost * inverse_diagonal, observations * sandwich)
    return np.sqrt(variances / max(observations - parameters, 1))


def spectral_standard_errors(
    jacobian: Array, residual: Array, spans: Sequence[slice], wanted: Sequence[int]
) -> Array:
    """Standard errors of the parameters `wanted`, by `spectral_covariance_root`."""
    return np.linalg.norm(spectral_covariance_root(jacobian, residual, spans, wanted), axis=0)


def spectral_covariance_root(
    jacobian: Array, residual: Array, spans: Sequence[slice], wanted: Sequence[int]
) -> Array:
    """R with RᵀR the covariance of the parameters `wanted`, for noise stationary in each span.

    The spectrum of the noise is the smoothed periodogram of the residual, raised at the frequencies
    where the fit has absorbed part of the noise. A function with the gradient g has the standard
    error ‖R g‖, even if the data leaves some combinations of the parameters open.
    """
    root = inverse_root(jacobian @ jacobian.T)
    orthonormal = root @ jacobian
    influence = root[:, list(wanted)].T @ orthonormal
    for span in spans:
        count = span.stop - span.start
        absorbed = sum(np.abs(fft.fft(row)) ** 2 for row in orthonormal[:, span]) / count
        power, kept = (
            uniform_filter1d(each, min(_SMOOTHED_BINS, count), mode="wrap")
            for each in (np.abs(fft.fft(residual[span])) ** 2 / count, 1 - absorbed)
        )
        gain = np.sqrt(np.maximum(power, 0) / np.clip(kept, _LEAST_KEPT, 1))[: count // 2 + 1]
        for row in influence[:, span]:
            row[:] = fft.irfft(fft.rfft(row) * gain, count)
    return np.asarray(np.linalg.qr(influence.T, mode="r"))
