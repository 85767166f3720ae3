"""Rank decisions on Jacobians, independent of the units of the equations and the variables."""

import numpy as np

from realize._core.arrays import Array
from realize.linalg.equilibrate import ruiz_factors

# After equilibration, a singular value below this counts as zero. So does a sum below this share of
# its terms.
RANK_THRESHOLD = 1e-9
_GEOMETRIC_SWEEPS, _RUIZ_SWEEPS = 12, 6


def equilibration(matrices: Array) -> tuple[Array, Array]:
    """Factors for the rows and the columns, after which the largest entry of each is near 1.

    Geometric means undo any choice of units. Ruiz's iteration then discounts tiny entries.
    """
    sizes = np.abs(matrices)
    present = sizes > 0
    logs, columns = np.log(np.where(present, sizes, 1.0)), np.zeros_like(sizes[..., :1, :])
    per_row, per_column = (present.sum(axis, keepdims=True).clip(1) for axis in (-1, -2))
    for _ in range(_GEOMETRIC_SWEEPS):
        rows = -(present * (logs + columns)).sum(-1, keepdims=True) / per_row
        columns = -(present * (logs + rows)).sum(-2, keepdims=True) / per_column
    start = np.exp(rows.clip(-300, 300)), np.exp(columns.clip(-300, 300))
    return ruiz_factors(sizes, _RUIZ_SWEEPS, start, alternate=True)


def equilibrate(matrix: Array) -> Array:
    rows, columns = equilibration(matrix)
    return rows * matrix * columns


def rank(matrix: Array) -> int:
    """The numerical rank of an equilibrated matrix."""
    return int(np.sum(np.linalg.svd(matrix, compute_uv=False) > RANK_THRESHOLD))


def null_space(matrix: Array) -> Array:
    """An orthonormal basis, in columns, of the null space of an equilibrated matrix."""
    return np.linalg.svd(matrix)[2][rank(matrix) :].T if matrix.size else np.eye(matrix.shape[1])


def clean_product(left: Array, right: Array, offset: Array | float = 0.0) -> Array:
    """left @ right + offset, with exact zeros where the terms cancel."""
    result, terms = left @ right + offset, np.abs(left) @ np.abs(right) + np.abs(offset)
    return result * (np.abs(result) > RANK_THRESHOLD * terms)
