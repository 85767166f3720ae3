"""Determinants of stacked matrices, with errors bounded entry by entry.

Unlike bounds by norms, these stay the same when rows and columns are scaled.
"""

import numpy as np
from scipy.linalg import lu

from realize._core.arrays import Array
from realize.linalg.equilibrate import ruiz_powers_of_two
from realize.linalg.ranks import EPSILON

# A bound on the error that is below this is not worth tightening.
_NEGLIGIBLE = 1e-6


def log_determinants(matrices: Array, magnitudes: Array) -> tuple[Array, Array]:
    """log det of each matrix, and its error if the entries are rounded relative to `magnitudes`.

    The error includes that of the elimination. It is ∞ for a singular matrix.
    """
    rows, columns = ruiz_powers_of_two(magnitudes)
    matrices, magnitudes = rows * matrices * columns, rows * magnitudes * columns
    phases, logs = np.linalg.slogdet(matrices)
    regular = np.isfinite(logs)
    matrices[~regular] = np.eye(matrices.shape[1])
    L, U = lu(matrices, permute_l=True, check_finite=False)
    effects = EPSILON * np.abs(np.linalg.inv(matrices)) @ (magnitudes + np.abs(L) @ np.abs(U))
    regular &= np.isfinite(effects).all(axis=(1, 2))
    effects[~regular] = 0
    # The trace is the error to first order. Where two pivots cancel, only the radius shows it.
    radii = effects.sum(axis=2).max(axis=1)
    loose = radii > _NEGLIGIBLE
    radii[loose] = np.abs(np.linalg.eigvals(effects[loose])).max(axis=1)
    errors = np.where(regular, np.maximum(np.trace(effects, axis1=1, axis2=2), radii), np.inf)
    logs = logs - np.log(rows).sum(axis=(1, 2)) - np.log(columns).sum(axis=(1, 2))
    return np.where(regular, logs, 0) + 1j * np.angle(phases), errors
