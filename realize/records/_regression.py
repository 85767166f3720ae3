"""Linear least squares on signals that are stored as rows, one block after another."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.linalg import cho_solve

from realize._core.arrays import Array


class Regression:
    """Least squares on the rows of `basis`. The `ridge` lets them be nearly dependent."""

    def __init__(self, basis: Array, ridge: float = 1e-12) -> None:
        gram = basis @ basis.T
        norms = np.sqrt(np.diag(gram))
        self.basis, self._scale = basis, 1 / np.where(norms > 0, norms, 1.0)
        gram *= self._scale * self._scale[:, None]
        self._factor = np.linalg.cholesky(gram + ridge * np.eye(len(gram)))

    def solve(self, targets: Array) -> Array:
        """The coefficients, one row for each row of `targets`."""
        right = (targets @ self.basis.T * self._scale).T
        return cho_solve((self._factor, True), right, check_finite=False).T * self._scale

    def projected_normal_equations(self, jacobian: Array, residual: Array) -> tuple[Array, Array]:
        """JᵀJ and Jᵀr of variable projection: the rows of `jacobian` less their regression."""
        rows = jacobian - self.solve(jacobian) @ self.basis
        return rows @ rows.T, rows @ residual

    def orthonormal_basis(self) -> Array:
        return np.linalg.solve(self._factor, self.basis * self._scale[:, None])

    def effective_rank(self) -> float:
        """The number of directions of the basis that the ridge leaves."""
        return float(np.sum(self.orthonormal_basis() ** 2))


def spans_of(counts: Sequence[int] | Array) -> list[slice]:
    """Consecutive slices of these lengths."""
    return [slice(int(a), int(b)) for a, b in pairwise([0, *np.cumsum(counts)])]
