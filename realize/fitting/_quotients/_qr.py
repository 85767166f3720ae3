"""QR factors of a few long complex rows, each taken as a real row of twice the length.

A search factors thousands of these, and SciPy's checks would cost more than LAPACK's work.
"""

from functools import cache

import numpy as np
from scipy.linalg.lapack import dgeqrf, dorgqr, dtrtrs

from realize._core.arrays import Array


def _reflectors(rows: Array) -> tuple[Array, Array]:
    packed, scales, *_ = dgeqrf(np.ascontiguousarray(rows).view(float).T)
    return packed, scales


@cache
def _upper_mask(shape: tuple[int, int]) -> Array:
    return np.triu(np.ones(shape, dtype=bool))


def _upper(matrix: Array) -> Array:
    return np.where(_upper_mask(matrix.shape), matrix, 0.0)


def triangle_of(rows: Array) -> Array:
    """R of rowsᵀ = Q R."""
    return _upper(_reflectors(rows)[0][: len(rows)])


def orthonormal(rows: Array) -> tuple[Array, Array]:
    """Q and R with rowsᵀ = Q R."""
    packed, scales = _reflectors(rows)
    triangle = _upper(packed[: len(rows)])
    diagonal = triangle.diagonal()
    # Dependent rows must not turn rounding into huge coefficients.
    tiny = 1e-14 * np.abs(triangle[:, : len(diagonal)]).max(axis=0) + 1e-300
    if (small := np.abs(diagonal) < tiny).any():
        np.fill_diagonal(triangle, np.where(small, tiny, diagonal))
    return dorgqr(packed[:, : len(scales)], scales, overwrite_a=True)[0], triangle


def solve_upper(triangle: Array, vector: Array) -> Array:
    return dtrtrs(triangle, vector)[0]
