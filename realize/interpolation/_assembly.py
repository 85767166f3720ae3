"""From slots to matrices, through one K×K system for each entry: equation (7.21)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from realize._core.arrays import Array
from realize.errors import SingularError
from realize.interpolation._pencil import Pencil
from realize.interpolation._problem import named
from realize.interpolation._slots import Slot
from realize.linalg.equilibrate import largest_entries, ruiz_factors

_MAX_CONDITION = 1e14


@dataclass(frozen=True)
class _Side:
    """The arrays of all slots of one side, each paired slot followed by its conjugate."""

    slots: list[Slot]
    is_conjugate: Array
    values: Array
    own: Array
    coupling: Array
    directions: Array
    points: Array

    @classmethod
    def of(cls, slots: Sequence[Slot]) -> "_Side":
        listed = [slot for slot in slots for _ in range(1 + slot.paired)]
        flags = np.array([copy == 1 for slot in slots for copy in range(1 + slot.paired)])
        arrays = [
            np.array([getattr(slot, name) for slot in listed], dtype=complex)
            for name in ("value", "own", "coupling", "directions")
        ]
        arrays.append(np.array([slot.conditions[0].s for slot in listed]))
        for array in arrays:
            array[flags] = array[flags].conj()
        return cls(listed, flags, *arrays)

    def slot_points(self, index: int) -> Array:
        points = np.array(self.slots[index].points)
        return points.conj() if self.is_conjugate[index] else points

    def derivative(self, index: int) -> tuple[Array, Array] | None:
        """dh/ds and the derivative of the value, for a slot of one condition."""
        condition = self.slots[index].conditions[0]
        if condition.dh is None or condition.slope is None:
            return None
        dh, slope = condition.dh, condition.slope
        return (dh.conj(), slope.conj()) if self.is_conjugate[index] else (dh, slope)

    def made_real(self, array: Array, axis: int) -> Array:
        """The unitary change of basis of Example 7.9, along one axis."""
        result = np.moveaxis(array, axis, 0).copy()
        second = np.flatnonzero(self.is_conjugate)
        one, other = result[second - 1], result[second]
        result[second - 1], result[second] = (one + other) / 2**0.5, (one - other) / (2**0.5 * 1j)
        return np.moveaxis(result, 0, axis)


def assemble(left_slots: Sequence[Slot], right_slots: Sequence[Slot], *, real: bool) -> Pencil:
    """The matrices that meet all conditions, with a row for each left slot. Not yet truncated."""
    left, right = _Side.of(left_slots), _Side.of(right_slots)
    haar, targets = _systems(left, right)
    inverse = _inverted(haar, left, right)
    entries = np.einsum("ijkq,ijq->ijk", inverse, targets)
    if left.coupling.any() or right.coupling.any():
        entries = _coupled(entries, inverse, left, right)
    # Scaling evens out the rounding errors of the entries, so that ranks can be judged.
    rounding = np.einsum("ijkq,ijq->ij", np.abs(inverse), np.abs(targets))
    rows, columns = ruiz_factors(rounding, sweeps=4)
    A = np.moveaxis(entries, 2, 0) * (rows * columns)
    B, C = left.values * rows, right.values.T * columns
    if not real:
        return Pencil(A, B, C)
    A = right.made_real(left.made_real(A, 1), 2)
    return Pencil(A.real, left.made_real(B, 0).real, right.made_real(C, 1).real)


def _systems(left: _Side, right: _Side) -> tuple[Array, Array]:
    (rows, groups, terms), columns = left.own.shape, len(right.own)
    haar = np.empty((rows, columns, terms, terms), dtype=complex)
    haar[:, :, :groups], haar[:, :, groups:] = left.own[:, None], right.own[None]
    from_left = np.einsum("iqa,ja->ijq", left.directions, right.values)
    from_right = np.einsum("ia,jqa->ijq", left.values, right.directions)
    targets = np.concatenate([from_left, from_right], axis=2)
    if terms == 2:
        # Where the points coincide, the derivative replaces the second value: equation (7.11).
        for i, j in np.argwhere(left.points[:, None] == right.points):
            for side, index, other in (
                (left, i, right.directions[j]),
                (right, j, left.directions[i]),
            ):
                if (known := side.derivative(index)) is not None:
                    haar[i, j, 1], targets[i, j, 1] = known[0], -known[1] @ other[0]
    return haar, targets


def _inverted(haar: Array, left: _Side, right: _Side) -> Array:
    rows = 1 / largest_entries(np.abs(haar), 3)
    columns = 1 / largest_entries(np.abs(haar * rows), 2)
    scaled = haar * rows * columns
    try:
        inverse = np.linalg.inv(scaled)
        condition = np.nan_to_num(np.abs(inverse).max(axis=(2, 3)), nan=np.inf)
        if condition.max() < _MAX_CONDITION:
            return inverse * columns.mT * rows.mT
    except np.linalg.LinAlgError:
        condition = -np.abs(np.linalg.det(scaled))
    i, j = divmod(int(condition.argmax()), len(right.own))
    raise SingularError(
        "The Haar system is singular: the functions of the structure are linearly dependent on "
        f"the points {named([*left.slot_points(i), *right.slot_points(j)])}. Move or drop one of "
        "them, or check that the functions are independent."
    )


def _coupled(entries: Array, inverse: Array, left: _Side, right: _Side) -> Array:
    """Correct `entries` for the couplings, by solving for B⁺A[k] and A[k]C⁺ first.

    These are K·n·(inputs + outputs) unknowns, where the Kronecker system (7.18) has K·n².
    """
    groups = left.own.shape[1]
    # How each entry [i, j, k] falls with Z[j] = (B⁺A)[:, j] and with W[i] = (A C⁺)[i, :].
    by_Z = np.einsum("ijkq,iqla->ijkla", inverse[..., :groups], left.coupling)
    by_W = np.einsum("ijkq,jqla->ijkla", inverse[..., groups:], right.coupling)
    B_plus, C_plus = (np.linalg.pinv(side.values, rtol=1e-12) for side in (left, right))
    ZZ, ZW, Z0 = _reduced(B_plus, entries, by_Z, by_W)
    WW, WZ, W0 = _reduced(C_plus, *(array.swapaxes(0, 1) for array in (entries, by_W, by_Z)))
    try:
        solution = np.linalg.solve(np.block([[ZZ, ZW], [WZ, WW]]), np.concatenate([Z0, W0]))
    except np.linalg.LinAlgError:
        raise SingularError(
            f"The tangential conditions at {named([*left.points, *right.points])} do not determine "
            "the matrices. Choose other directions."
        ) from None
    Z = solution[: len(Z0)].reshape(-1, *by_Z.shape[3:])
    W = solution[len(Z0) :].reshape(-1, *by_W.shape[3:])
    return entries - np.einsum("ijkla,jla->ijk", by_Z, Z) - np.einsum("ijkla,ila->ijk", by_W, W)


def _reduced(
    reduce: Array, entries: Array, by_own: Array, by_other: Array
) -> tuple[Array, Array, Array]:
    """The equations ``own @ Z + other @ W == target`` that say Z = reduce @ A."""
    target = np.einsum("bi,ijk->jkb", reduce, entries).ravel()
    blocks = np.einsum("bi,ijkla->jkbla", reduce, by_own)
    own = np.einsum("jkbla,jm->jkbmla", blocks, np.eye(len(blocks))).reshape(len(target), -1)
    other = np.einsum("bi,ijkla->jkbila", reduce, by_other).reshape(len(target), -1)
    return np.eye(len(target)) + own, other, target
