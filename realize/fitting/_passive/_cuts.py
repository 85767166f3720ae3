"""Linear inequalities that every passive model meets."""

from typing import NamedTuple

import numpy as np

from realize._core.arrays import Array
from realize.analysis.internal import hermitian
from realize.fitting._passive._patrol import Points
from realize.fitting._passive._target import Target


class Cuts(NamedTuple):
    """Re(left[i] H(i omega[i], z[i]) right[i]) ≤ bounds[i]."""

    omega: Array
    z: Array
    left: Array
    right: Array
    bounds: Array

    def picked(self, which: Array) -> "Cuts":
        return Cuts(*(field[which] for field in self))

    def joined(self, other: "Cuts") -> "Cuts":
        return Cuts(*map(np.concatenate, zip(self, other, strict=True)))


def cuts_at(points: Points, H: Array, target: Target, margins: Array) -> Cuts:
    """One for each direction in which a response `H` at the points uses up half of the margin."""
    if target.is_scattering:
        U, values, Vh = np.linalg.svd(H)
        left, right = U.conj().mT, Vh.conj()
        bound, room = 1.0, np.broadcast_to(margins[:, None], values.shape)
    else:
        values, vectors = np.linalg.eigh(-hermitian(H))
        left, right = -vectors.conj().mT, vectors.mT
        # An immittance has no natural size, so the data lends it one.
        sizes = np.einsum(
            "fka,fab,fkb->fk", np.abs(right), target.sizes(points.omega), np.abs(right)
        )
        bound, room = 0.0, margins[:, None] * sizes
    at, k = np.nonzero(values > bound - room / 2)
    return Cuts(points.omega[at], points.z[at], left[at, k], right[at, k], bound - room[at, k])
