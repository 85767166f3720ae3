"""Standard errors from the Fisher information, and the directions in which it is singular."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.special import chdtri

from realize._core.arrays import Array
from realize._estimation.covariance import sandwich_variances, spectral_standard_errors
from realize._estimation.residual_tests import ljung_box
from realize.greybox._identification._coordinates import Coordinates
from realize.greybox._identification._criteria import PredictionErrors, Values
from realize.greybox._identification._policy import POLICY
from realize.greybox._identification._problem import LikelihoodProblem, unit_columns


@dataclass(frozen=True)
class Uncertainty:
    """How well a minimum is determined, in the coordinates z of the search.

    Attributes
    ----------
    covariance : ndarray
        Right for whatever does not change along the rows of `flat`, and meaningless otherwise.
    flat : ndarray, shape (directions, parameters)
        Changes of z that leave the errors as they are. Each has a 1 at its `pivots` entry, where
        the others have 0.
    misfit_signals : list of str
        The signals whose errors are not what the noise model says. The covariance allows for it.
    """

    covariance: Array
    flat: Array
    pivots: list[int]
    misfit_signals: list[str]


def uncertainty_of(
    problem: LikelihoodProblem, z: Array, errors: PredictionErrors, preferred: Array
) -> Uncertainty:
    """The pseudo-inverse of the Fisher information at `z`, inflated where the residuals ask for it.

    `preferred` marks the parameters to take as pivots, which the notes suggest fixing.
    """
    count, step, spans = len(errors.normalized), POLICY.difference_step, problem.criterion.spans
    fine, coarse = (
        _information_root(problem.jacobian(z, errors, h), errors) for h in (step, 3 * step)
    )
    noisy = linalg.norm(coarse - fine, axis=0) > POLICY.noisy_slope * linalg.norm(fine, axis=0)
    fine[:, noisy] = coarse[:, noisy] = 0
    matrix, norms = unit_columns(fine)
    _, values, right = np.linalg.svd(matrix, full_matrices=False)
    # A direction is flat if its slope is no larger than the error of the differences.
    difference_error = np.linalg.norm((coarse - fine) / norms @ right.T, axis=0)
    flat = values < np.maximum(POLICY.flat, 2 * difference_error)
    root = right[~flat] / values[~flat, None] / norms
    # The gap between the singular values bounds the error of the null space.
    cutoff = np.clip(10 * values[flat].max(initial=0) / values[~flat].min(initial=1), 1e-6, 1e-2)
    directions, pivots = _echelon_basis(right[flat], preferred, cutoff)
    directions = directions / norms * norms[pivots, None]

    misfits = [name for name, span in spans if fails_residual_tests(errors.normalized[span])]
    # Noise levels act on the standard deviations. Only those that shape predictions are inflated.
    shaping = np.linalg.norm(matrix[:count], axis=0) > POLICY.prediction_share
    shaping[pivots] = False
    factors = np.ones(len(z))
    if shaping.any():
        coloured = [span for _, span in spans] if misfits else []
        factors[shaping] = _inflation(matrix[:count, shaping], errors.normalized, coloured)
    for tied in directions != 0:
        # With one factor for tied parameters, their combinations get that factor too.
        factors[tied] = factors[tied].max()
    root = root * factors
    return Uncertainty(root.T @ root, directions, pivots, list(dict.fromkeys(misfits)))


def _information_root(slopes: Array, errors: PredictionErrors) -> Array:
    """R with RᵀR the Fisher information Σ (∂ŷ/σ)ᵀ(∂ŷ/σ) + 2 (∂ log σ)ᵀ(∂ log σ)."""
    of_errors, of_stds = np.split(slopes[:-1], 2)
    return np.vstack([of_errors + errors.normalized[:, None] * of_stds, np.sqrt(2) * of_stds])


def _echelon_basis(null: Array, preferred: Array, cutoff: float) -> tuple[Array, list[int]]:
    """The reduced echelon form of `null`, without entries under the share `cutoff`, and its pivots.

    Each pivot is the last preferred parameter that can serve, so that rounding does not choose.
    """
    rows = null.copy()
    pivots: list[int] = []
    for k in range(len(rows)):
        weights = np.linalg.norm(rows[k:], axis=0)
        usable = np.flatnonzero(weights >= 1e-3 * weights.max()).tolist()
        pivots.append(max(usable, key=lambda j: (preferred[j], j)))
        best = k + int(np.abs(rows[k:, pivots[-1]]).argmax())
        rows[[k, best]] = rows[[best, k]]
        rows[k] /= rows[k, pivots[-1]]
        others = np.arange(len(rows)) != k
        rows[others] -= np.outer(rows[others, pivots[-1]], rows[k])
    rows[np.abs(rows) < cutoff * np.abs(rows).max(axis=1, keepdims=True, initial=0.0)] = 0
    return rows[np.argsort(pivots)], sorted(pivots)


def fails_residual_tests(errors: Array) -> bool:
    """Whether normalized errors are too large, by a χ² test, or coloured, by the Ljung-Box test."""
    power, count = errors @ errors, len(errors)
    if power > chdtri(count, POLICY.test_level):
        return True
    if count < 4 * POLICY.test_lags or power < POLICY.least_tested_power * count:
        return False
    # No offset was fitted, so a mean that is not zero is a misfit too.
    return not ljung_box(errors[:, None], POLICY.test_lags, POLICY.test_level, centre=False)[1][0]


def _inflation(jacobian: Array, errors: Array, coloured: list[slice]) -> Array:
    """Robust over classical standard errors, for uneven errors that are `coloured` in each span."""
    influence = linalg.pinv(jacobian, rtol=1e-9)
    classical = np.linalg.norm(influence, axis=1)
    uneven = np.sqrt(sandwich_variances(influence, errors**2)) / classical
    factors = np.where(uneven > POLICY.sandwich_ratio, uneven, 1.0)
    if not coloured:
        return factors
    spectral = spectral_standard_errors(jacobian.T, errors, coloured, range(jacobian.shape[1]))
    # Both factors hold the size of the errors, which must count only once.
    rms = max(np.sqrt(np.mean(errors**2)), 1)
    return np.maximum(spectral / classical, 1) * np.maximum(factors / rms, 1)


def delta_method(slopes: Array, covariance: Array, flat: Array) -> Array:
    """Standard errors of functions whose gradients, real or complex, lie along the last axis.

    They are infinite for the functions that change along a row of `flat`.
    """
    changes = np.abs(slopes @ flat.T) > POLICY.flat_dependence * np.abs(slopes) @ np.abs(flat.T)
    variances = np.abs(np.sum(slopes @ covariance * slopes.conj(), axis=-1))
    return np.where(changes.any(axis=-1), np.inf, np.sqrt(variances))


@dataclass(frozen=True)
class ResponseStd:
    """The standard error of ``response(values, s)`` at the estimate `z`, as a function of s."""

    response: Callable[[Values, Array], Array]
    coordinates: Coordinates
    z: Array
    uncertainty: Uncertainty

    def __call__(self, s: Array) -> Array:
        points, widths = self.coordinates.stencil(self.z, POLICY.difference_step)
        sides = np.stack([self.response(self.coordinates.values(z), s) for z in points], axis=-1)
        changes = sides[..., ::2] - sides[..., 1::2]
        # Rounding must not pass for a dependence on an undetermined parameter.
        changes[np.abs(changes) < 1e-13 * np.abs(sides[..., ::2])] = 0
        found = self.uncertainty
        return delta_method(changes / (2 * widths), found.covariance, found.flat)
