"""The matrices of a structured realization, from its interpolation conditions (section 7.3).

Each row of the A[k] meets a block of left conditions, and each column a block of right ones, K in
all. So each entry follows from one K×K Haar system (7.21). For K = 2 this gives (7.10), and for
the rational structure the Loewner matrix and the shifted Loewner matrix.

Block i holds point i of every group, and row i of the matrices P of Theorem 7.12. That row is a
multiple of the unit vector eᵢ if the values of the block are parallel, as they are for one input
and one output. Otherwise it gets a correction in the range of B or Cᵀ, which couples the systems.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from realize._core.arrays import Array
from realize.errors import SingularError
from realize.interpolation._data import Condition, points_text
from realize.interpolation._policy import POLICY
from realize.interpolation._truncation import AffinePencil
from realize.linalg.equilibrate import largest_entries, ruiz_factors

_Equation = tuple[Array, Array, Array]


@dataclass(frozen=True)
class HaarBlock:
    """The rows of the Haar systems that the conditions on one state contribute.

    For a left block i and every column j, with Z[k] = B⁺ A[k], equation q is
    ``own[q] @ A[:, i, j] + sum(coupling[q] * Z[:, :, j]) == directions[q] @ C[:, j]``.
    """

    conditions: tuple[Condition, ...]
    value: Array  # Row i of B, or column i of C.
    own: Array
    coupling: Array
    directions: Array

    @property
    def paired(self) -> bool:
        """Whether the conjugate block follows, so that the two give two real states."""
        return self.conditions[0].paired


def count_states(blocks: Sequence[HaarBlock]) -> int:
    """The number of rows or columns that these blocks fill."""
    return sum(1 + block.paired for block in blocks)


def count_equations(conditions: Sequence[Condition]) -> int:
    """One for each value and one for each derivative."""
    return sum(1 + (condition.dvalue is not None) for condition in conditions)


def pack_conditions(
    conditions: Sequence[Condition], capacity: int, *, whole: bool
) -> list[list[Condition]]:
    """Neighbouring conditions in groups of up to `capacity` equations, with no point twice.

    With `whole`, a value and its derivative stay together even if that leaves a gap.
    """
    bins: list[list[Condition]] = []
    unfilled: list[list[Condition]] = []
    for condition in conditions:
        needed = min(count_equations([condition]), capacity) if whole else 1
        fitting = (
            other
            for other in unfilled
            if count_equations(other) + needed <= capacity
            and other[0].paired == condition.paired
            and all(member.s != condition.s for member in other)
        )
        if (chosen := next(fitting, None)) is None:
            bins.append(chosen := [])
            unfilled.append(chosen)
        chosen.append(condition)
        unfilled = [other for other in unfilled if count_equations(other) < capacity]
    return bins


def haar_block(conditions: Sequence[Condition], capacity: int) -> HaarBlock:
    """The block of the first `capacity` equations, with values made parallel where possible."""
    reference = max(conditions, key=_reference_rank)
    equations: list[_Equation] = []
    aligned = []
    for condition in conditions:
        ddirection = np.zeros_like(condition.direction)
        if capacity > 1 and _can_align(condition) and _can_align(reference):
            condition, ddirection = _align(condition, reference.value)
        equations += _equations(condition, reference.value, ddirection)
        aligned.append(condition)
    own, coupling, directions = (
        np.array(part, dtype=complex) for part in zip(*equations[:capacity], strict=True)
    )
    return HaarBlock(tuple(aligned), reference.value, own, coupling, directions)


def _reference_rank(condition: Condition) -> tuple[bool, float]:
    """Samples rank above auxiliary conditions, and large values above small ones."""
    size = condition.value if condition.matrix is None else condition.matrix
    return not condition.is_auxiliary, float(np.abs(size).max())


def _can_align(condition: Condition) -> bool:
    """Whether every value is reached by some direction; single numbers are parallel anyway."""
    matrix = condition.matrix
    if matrix is None or not 1 < matrix.shape[1] <= matrix.shape[0]:
        return False
    sizes = np.linalg.svd(matrix, compute_uv=False)
    return bool(sizes[-1] * POLICY.max_decoupling_loss > sizes[0])


def _align(condition: Condition, value: Array) -> tuple[Condition, Array]:
    """The condition along the direction that gives `value`, and that direction's derivative."""
    assert condition.matrix is not None
    inverse = np.linalg.pinv(condition.matrix)
    in_kernel = condition.direction - condition.value @ inverse
    direction = value @ inverse + in_kernel
    if condition.dmatrix is None:
        return replace(condition, direction=direction, value=value), 0 * direction
    ddirection = -direction @ condition.dmatrix @ inverse
    return replace(condition, direction=direction, value=value, dvalue=0 * value), ddirection


def _equations(condition: Condition, base: Array, ddirection: Array) -> list[_Equation]:
    """(own, coupling, direction) of equation (7.16) and, for a derivative, of (7.25)."""
    h, dh = condition.h, condition.dh
    factor, rest = _split(condition.value, base)
    if rest.any() or abs(factor) * POLICY.max_decoupling_loss < 1:
        # The own part must stay of fair size, or the K×K systems would be singular.
        factor, rest = 1.0, condition.value - base
    equations = [(factor * h, np.outer(h, rest), condition.direction)]
    if condition.dvalue is not None and dh is not None:
        dfactor, drest = _split(condition.dvalue, base)
        equations.append(
            (dfactor * h + factor * dh, np.outer(h, drest) + np.outer(dh, rest), ddirection)
        )
    return equations


def _split(vector: Array, base: Array) -> tuple[complex, Array]:
    """``vector == factor * base + rest``, with a rest of zero if it is only rounding."""
    if not base.any():
        return 0.0, vector
    unit = base / np.abs(base).max()
    factor = np.vdot(unit, vector) / np.vdot(unit, base)
    rest = vector - factor * base
    return factor, rest * (np.abs(rest).max() > POLICY.rounding * np.abs(vector).max())


@dataclass(frozen=True)
class _Side:
    """The arrays of all blocks of one side, each paired block followed by its conjugate."""

    blocks: list[HaarBlock]
    is_conjugate: Array
    values: Array
    own: Array
    coupling: Array
    directions: Array
    points: Array

    @classmethod
    def of(cls, blocks: Sequence[HaarBlock]) -> "_Side":
        listed = [block for block in blocks for _ in range(1 + block.paired)]
        flags = np.array([copy == 1 for block in blocks for copy in range(1 + block.paired)])
        arrays = [
            np.array([getattr(block, name) for block in listed], dtype=complex)
            for name in ("value", "own", "coupling", "directions")
        ]
        arrays.append(np.array([block.conditions[0].s for block in listed]))
        for array in arrays:
            array[flags] = array[flags].conj()
        return cls(listed, flags, *arrays)

    def block_points(self, index: int) -> Array:
        points = np.array([condition.s for condition in self.blocks[index].conditions])
        return points.conj() if self.is_conjugate[index] else points

    def derivative(self, index: int) -> tuple[Array, Array] | None:
        """dh/ds and the derivative of the value, for a block of one condition."""
        condition = self.blocks[index].conditions[0]
        if condition.dh is None or condition.dvalue is None:
            return None
        dh, dvalue = condition.dh, condition.dvalue
        return (dh.conj(), dvalue.conj()) if self.is_conjugate[index] else (dh, dvalue)

    def to_real_basis(self, array: Array, axis: int) -> Array:
        """The unitary change of basis of Example 7.9, along one axis."""
        result = np.moveaxis(array, axis, 0).copy()
        second = np.flatnonzero(self.is_conjugate)
        one, other = result[second - 1], result[second]
        result[second - 1], result[second] = (one + other) / 2**0.5, (one - other) / (2**0.5 * 1j)
        return np.moveaxis(result, 0, axis)


def assemble(
    left_blocks: Sequence[HaarBlock], right_blocks: Sequence[HaarBlock], *, real: bool
) -> AffinePencil:
    """The matrices that meet all conditions, not yet truncated.

    They have a row for each left block and a column for each right one, and two for a paired block.
    Raises SingularError if a Haar system is singular.
    """
    left, right = _Side.of(left_blocks), _Side.of(right_blocks)
    haar, targets = _haar_systems(left, right)
    inverse = _haar_inverses(haar, left, right)
    entries = np.einsum("ijkq,ijq->ijk", inverse, targets)
    if left.coupling.any() or right.coupling.any():
        entries = _coupled_entries(entries, inverse, left, right)
    # Scaling evens out the rounding errors of the entries, so that ranks can be judged.
    rounding = np.einsum("ijkq,ijq->ij", np.abs(inverse), np.abs(targets))
    rows, columns = ruiz_factors(rounding, sweeps=4)
    A = np.moveaxis(entries, 2, 0) * (rows * columns)
    B, C = left.values * rows, right.values.T * columns
    if not real:
        return AffinePencil(A, B, C)
    A = right.to_real_basis(left.to_real_basis(A, 1), 2)
    return AffinePencil(A.real, left.to_real_basis(B, 0).real, right.to_real_basis(C, 1).real)


def _haar_systems(left: _Side, right: _Side) -> tuple[Array, Array]:
    """The matrix and the right side of the system for each entry [i, j]."""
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


def _haar_inverses(haar: Array, left: _Side, right: _Side) -> Array:
    """The inverse of each Haar matrix, or a SingularError that names the points of the worst."""
    rows = 1 / largest_entries(np.abs(haar), 3)
    columns = 1 / largest_entries(np.abs(haar * rows), 2)
    scaled = haar * rows * columns
    try:
        inverse = np.linalg.inv(scaled)
        condition = np.nan_to_num(np.abs(inverse).max(axis=(2, 3)), nan=np.inf)
        if condition.max() < POLICY.max_haar_condition:
            return inverse * columns.mT * rows.mT
    except np.linalg.LinAlgError:
        condition = -np.abs(np.linalg.det(scaled))
    i, j = divmod(int(condition.argmax()), len(right.own))
    raise SingularError(
        "The Haar system is singular: the functions of the structure are linearly dependent on "
        f"the points {points_text([*left.block_points(i), *right.block_points(j)])}. "
        "Move or drop one of them, or check that the functions are independent."
    )


def _coupled_entries(entries: Array, inverse: Array, left: _Side, right: _Side) -> Array:
    """Correct `entries` for the couplings, by solving for B⁺A[k] and A[k]C⁺ first.

    These are K·n·(inputs + outputs) unknowns, where the Kronecker system (7.18) has K·n².
    """
    groups = left.own.shape[1]
    # How each entry [i, j, k] falls with Z[j] = (B⁺A)[:, j] and with W[i] = (A C⁺)[i, :].
    by_Z = np.einsum("ijkq,iqla->ijkla", inverse[..., :groups], left.coupling)
    by_W = np.einsum("ijkq,jqla->ijkla", inverse[..., groups:], right.coupling)
    B_plus, C_plus = (np.linalg.pinv(side.values, rtol=1e-12) for side in (left, right))
    ZZ, ZW, Z0 = _reduced_equations(B_plus, entries, by_Z, by_W)
    WW, WZ, W0 = _reduced_equations(
        C_plus, *(array.swapaxes(0, 1) for array in (entries, by_W, by_Z))
    )
    try:
        solution = np.linalg.solve(np.block([[ZZ, ZW], [WZ, WW]]), np.concatenate([Z0, W0]))
    except np.linalg.LinAlgError:
        raise SingularError(
            f"The tangential conditions at {points_text([*left.points, *right.points])} do not "
            "determine the matrices. Choose other directions."
        ) from None
    Z = solution[: len(Z0)].reshape(-1, *by_Z.shape[3:])
    W = solution[len(Z0) :].reshape(-1, *by_W.shape[3:])
    return entries - np.einsum("ijkla,jla->ijk", by_Z, Z) - np.einsum("ijkla,ila->ijk", by_W, W)


def _reduced_equations(
    reduce: Array, entries: Array, by_own: Array, by_other: Array
) -> tuple[Array, Array, Array]:
    """The equations ``own @ Z + other @ W == target`` that say Z = reduce @ A."""
    target = np.einsum("bi,ijk->jkb", reduce, entries).ravel()
    diagonal = np.einsum("bi,ijkla->jkbla", reduce, by_own)
    own = np.einsum("jkbla,jm->jkbmla", diagonal, np.eye(len(diagonal))).reshape(len(target), -1)
    other = np.einsum("bi,ijkla->jkbila", reduce, by_other).reshape(len(target), -1)
    return np.eye(len(target)) + own, other, target
