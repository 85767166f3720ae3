"""Determinants and solutions of stacked matrices, with errors bounded entry by entry.

Unlike bounds by norms, these stay the same when rows and columns are scaled.
"""

import numpy as np
from scipy.linalg import lu

from realize._arrays import Array
from realize.linalg.ranks import EPSILON


def equilibration(magnitudes: Array) -> tuple[Array, Array]:
    """Ruiz's powers of two for the rows and columns of each matrix, shaped to multiply it."""
    rows, columns = np.ones_like(magnitudes[:, :, :1]), np.ones_like(magnitudes[:, :1])
    for _ in range(8):
        scaled = rows * magnitudes * columns
        rows = np.ldexp(rows, -(np.frexp(scaled.max(axis=2, keepdims=True))[1] // 2))
        columns = np.ldexp(columns, -(np.frexp(scaled.max(axis=1, keepdims=True))[1] // 2))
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
    effects = np.abs(np.linalg.inv(matrices)).mT * (magnitudes + np.abs(L) @ np.abs(U))
    errors = np.where(regular, EPSILON * effects.sum(axis=(1, 2)), np.inf)
    logs = logs - np.log(rows).sum(axis=(1, 2)) - np.log(columns).sum(axis=(1, 2))
    return np.where(regular, logs, 0) + 1j * np.angle(phases), errors
