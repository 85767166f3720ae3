"""Standard errors from the Fisher information, and the directions in which there is none."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.special import chdtri

from realize._core.arrays import Array
from realize._estimation.covariance import spectral_standard_errors
from realize.greybox._identification._criteria import PredictionErrors
from realize.greybox._identification._problem import STEP, LikelihoodProblem, unit_columns

_FLAT = 1e-7
_LAGS = 10


@dataclass(frozen=True)
class Uncertainty:
    """In the coordinates z of the search.

    Attributes
    ----------
    covariance : ndarray
        Right for whatever does not change along the rows of `flat`, and meaningless otherwise.
    flat : ndarray, shape (directions, parameters)
        Changes of z that leave the errors as they are. Each has a 1 at its `pivots` entry, where
        the others have 0.
    doubted : list of str
        The signals whose errors are not what the noise model says. The covariance allows for it.
    """

    covariance: Array
    flat: Array
    pivots: list[int]
    misfit_signals: list[str]


def uncertainty_of(
    problem: LikelihoodProblem, z: Array, errors: PredictionErrors, preferred: Array
) -> Uncertainty:
    """`preferred` marks the parameters that a user would rather fix."""
    count = len(errors.normalized)
    fine, coarse = (
        _information_root(problem.jacobian(z, errors, h), errors) for h in (STEP, 3 * STEP)
    )
    noisy = np.linalg.norm(coarse - fine, axis=0) > 0.1 * np.linalg.norm(fine, axis=0)
    fine[:, noisy] = coarse[:, noisy] = 0
    matrix, sizes = unit_columns(fine)
    _, values, right = np.linalg.svd(matrix, full_matrices=False)
    # A direction is flat if its slope is no larger than the error of the differences.
    doubt = np.linalg.norm((coarse - fine) / sizes @ right.T, axis=0)
    flat = values < np.maximum(_FLAT, 2 * doubt)
    root = right[~flat] / values[~flat, None] / sizes
    blur = 10 * values[flat].max(initial=0.0) / values[~flat].min(initial=1.0)
    # The noise levels change the spreads, and the other parameters mostly the predictions.
    shaping = np.linalg.norm(matrix[:count], axis=0) > 0.7
    directions, pivots = _sparse_basis(right[flat], preferred, float(np.clip(blur, 1e-6, 1e-2)))
    directions = directions / sizes * sizes[pivots, None]

    misfit_signals = [
        n for n, span in problem.criterion.spans if fails_residual_tests(errors.normalized[span])
    ]
    shaping[pivots] = False
    if shaping.any():
        spans = [span for _, span in problem.criterion.spans] if misfit_signals else None
        widening = np.ones(len(z))
        widening[shaping] = _widening(matrix[:count, shaping], errors.normalized, spans)
        root = root * _shared(widening, directions)
    return Uncertainty(root.T @ root, directions, pivots, list(dict.fromkeys(misfit_signals)))


def _information_root(slopes: Array, errors: PredictionErrors) -> Array:
    """R with RᵀR the Fisher information: the slopes of the predictions, and of the spreads."""
    of_errors, of_spreads = np.split(slopes[:-1], 2)
    return np.vstack([of_errors + errors.normalized[:, None] * of_spreads, np.sqrt(2) * of_spreads])


def _sparse_basis(null: Array, preferred: Array, blur: float) -> tuple[Array, list[int]]:
    """Reduced echelon form. It pivots on the last preferred parameter, so rounding has no say."""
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
    rows[np.abs(rows) < blur * np.abs(rows).max(axis=1, keepdims=True, initial=0.0)] = 0
    order = np.argsort(pivots)
    return rows[order], sorted(pivots)


def fails_residual_tests(errors: Array) -> bool:
    """Too large, or correlated by the Box-Pierce test, each at a level of 1 in 10,000."""
    power = errors @ errors
    if power > chdtri(len(errors), 1e-4):
        return True
    if len(errors) < 4 * _LAGS or power < 1e-2 * len(errors):
        return False
    correlations = np.array([errors[lag:] @ errors[:-lag] for lag in range(1, _LAGS + 1)]) / power
    return bool(len(errors) * correlations @ correlations > chdtri(_LAGS, 1e-4))


def _widening(jacobian: Array, errors: Array, spans: list[slice] | None) -> Array:
    """How much wider the intervals get if the errors are uneven or, with `spans`, coloured."""
    influence = linalg.pinv(jacobian, rtol=1e-9)
    classical = np.linalg.norm(influence, axis=1)
    # White's estimate scatters, so it counts only where it is clearly larger.
    uneven = np.linalg.norm(influence * errors, axis=1) / classical
    widening = np.where(uneven > 1.25, uneven, 1.0)
    if spans is None:
        return widening
    coloured = (
        spectral_standard_errors(jacobian.T, errors, spans, range(jacobian.shape[1])) / classical
    )
    return np.maximum(coloured, 1.0) * np.maximum(widening / max(np.sqrt(np.mean(errors**2)), 1), 1)


def _shared(widening: Array, directions: Array) -> Array:
    """Parameters that are tied together get one factor, so that their combinations do too."""
    for direction in directions:
        widening[direction != 0] = widening[direction != 0].max()
    return widening
