"""Determinants of stacked matrices, with errors bounded entry by entry.

Unlike bounds by norms, these stay the same when rows and columns are scaled.
"""

import numpy as np
from scipy.linalg import lu

from realize._core.arrays import Array
from realize.linalg.ranks import EPSILON

# A bound on the error that is below this is not worth tightening.
_NEGLIGIBLE = 1e-6


def equilibration(magnitudes: Array) -> tuple[Array, Array]:
    """Ruiz's powers of two for the rows and columns of each matrix, shaped to multiply it."""
    rows, columns = np.ones_like(magnitudes[:, :, :1]), np.ones_like(magnitudes[:, :1])
    for _ in range(8):
        scaled = rows * magnitudes * columns
        steps = [np.frexp(scaled.max(axis=axis, keepdims=True))[1] // 2 for axis in (2, 1)]
        if max(np.abs(step).max(initial=0) for step in steps) < 2:
            break
        rows, columns = np.ldexp(rows, -steps[0]), np.ldexp(columns, -steps[1])
    return rows, columns


def log_determinants(matrices: Array, magnitudes: Array) -> tuple[Array, Array]:
    """log det of each matrix, and its error if the entries are rounded relative to `magnitudes`.

    The error includes that of the elimination. It is ∞ for a singular matrix.
    """
    rows, columns = equilibration(magnitudes)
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
