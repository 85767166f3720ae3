"""The point nearest to the origin in a polyhedron that gains and loses faces."""

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls

from realize._core.arrays import Array

# A plane is forgotten once it has not been touched for this many rounds.
_PATIENCE = 3


class Planes:
    """The constraints normals · y ≤ offsets. `costs` are their shares in the last ‖y‖²."""

    def __init__(self, size: int) -> None:
        self.normals, self.gram = np.zeros((0, size)), np.zeros((0, 0))
        self.offsets, self.idle = np.zeros(0), np.zeros(0, dtype=int)
        self.costs = np.zeros(0)

    def add(self, normals: Array, offsets: Array) -> None:
        lengths = np.linalg.norm(normals, axis=1)
        lengths[lengths == 0] = 1
        normals, offsets = normals / lengths[:, None], offsets / lengths
        across = self.normals @ normals.T
        self.gram = np.block([[self.gram, across], [across.T, normals @ normals.T]])
        self.normals, self.offsets = (
            np.vstack([self.normals, normals]),
            np.append(self.offsets, offsets),
        )
        self.idle = np.append(self.idle, np.zeros(len(offsets), dtype=int))

    def nearest(self) -> tuple[Array, Array]:
        """The point, and which planes are kept. The dual problem has an unknown for each."""
        factor = cholesky(self.gram + 1e-11 * np.eye(len(self.gram)))
        target = -solve_triangular(factor, self.offsets, trans="T")
        forces = nnls(factor, target, maxiter=30 * len(target))[0]
        y = -forces @ self.normals
        self.idle = np.where(forces > 0, 0, self.idle + 1)
        kept = np.flatnonzero(self.idle < _PATIENCE)
        self.normals, self.gram = self.normals[kept], self.gram[np.ix_(kept, kept)]
        self.offsets, self.idle = self.offsets[kept], self.idle[kept]
        self.costs = np.maximum(-forces[kept] * self.offsets, 0)
        return y, kept
