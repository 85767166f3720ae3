"""The conditions that one row, or one column, of the matrices A[k] has to meet.

In the thesis's terms, slot i holds point i of every group, and row i of every matrix P. That row
is a multiple of the unit vector eᵢ whenever the values of the slot are parallel, as they are for
one input and one output. Otherwise it gets a correction in the range of B (or Cᵀ).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from realize._core.arrays import Array
from realize.interpolation._problem import Condition

# The largest loss of accuracy that keeping a slot decoupled may cost.
_MAX_RATIO = 1e5


@dataclass(frozen=True)
class Slot:
    """For a left slot i and every column j, with Z[k] = B⁺ A[k], equation q is

    ``own[q] @ A[:, i, j] + sum(coupling[q] * Z[:, :, j]) == directions[q] @ C[:, j]``.
    """

    conditions: tuple[Condition, ...]
    value: Array  # Row i of B, or column i of C.
    own: Array
    coupling: Array
    directions: Array

    @property
    def paired(self) -> bool:
        """Whether the conjugate slot follows, so that the two give two real states."""
        return self.conditions[0].paired

    @property
    def points(self) -> list[complex]:
        return [condition.s for condition in self.conditions]


def count_states(slots: Sequence[Slot]) -> int:
    """The number of rows or columns that these slots fill."""
    return sum(1 + slot.paired for slot in slots)


def count_equations(conditions: Sequence[Condition]) -> int:
    """One for each value and one for each derivative."""
    return sum(1 + (condition.slope is not None) for condition in conditions)


def pack(conditions: Sequence[Condition], capacity: int, *, whole: bool) -> list[list[Condition]]:
    """Put neighbours together, up to `capacity` equations. A slot holds no point twice.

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


def make_slot(conditions: Sequence[Condition], capacity: int) -> Slot:
    """The first `capacity` equations of these conditions."""
    anchor = max(conditions, key=_weight)
    equations: list[tuple[Array, Array, Array]] = []
    met = []
    for condition in conditions:
        turn = np.zeros_like(condition.direction)
        if capacity > 1 and _can_align(condition) and _can_align(anchor):
            condition, turn = _aligned(condition, anchor.value)
        equations += _equations(condition, anchor.value, turn)
        met.append(condition)
    own, coupling, directions = (
        np.array(part, dtype=complex) for part in zip(*equations[:capacity], strict=True)
    )
    return Slot(tuple(met), anchor.value, own, coupling, directions)


def _weight(condition: Condition) -> tuple[bool, float]:
    size = condition.value if condition.matrix is None else condition.matrix
    return not condition.is_filler, float(np.abs(size).max())


def _can_align(condition: Condition) -> bool:
    """Whether every value is reached by some direction; single numbers are parallel anyway."""
    matrix = condition.matrix
    if matrix is None or not 1 < matrix.shape[1] <= matrix.shape[0]:
        return False
    sizes = np.linalg.svd(matrix, compute_uv=False)
    return bool(sizes[-1] * _MAX_RATIO > sizes[0])


def _aligned(condition: Condition, value: Array) -> tuple[Condition, Array]:
    """Turn the direction to give `value`. Also d(direction)/ds that keeps the value constant."""
    assert condition.matrix is not None
    inverse = np.linalg.pinv(condition.matrix)
    unseen = condition.direction - condition.value @ inverse
    direction = value @ inverse + unseen
    if condition.matrix_slope is None:
        return replace(condition, direction=direction, value=value), 0 * direction
    turn = -direction @ condition.matrix_slope @ inverse
    return replace(condition, direction=direction, value=value, slope=0 * value), turn


def _equations(condition: Condition, base: Array, turn: Array) -> list[tuple[Array, Array, Array]]:
    """Equations (7.16) and, for a derivative, (7.25)."""
    h, dh = condition.h, condition.dh
    factor, rest = _split(condition.value, base)
    if rest.any() or abs(factor) * _MAX_RATIO < 1:
        # The own part must stay of fair size, or the K×K systems would be singular.
        factor, rest = 1.0, condition.value - base
    equations = [(factor * h, np.outer(h, rest), condition.direction)]
    if condition.slope is not None and dh is not None:
        rate, rest_rate = _split(condition.slope, base)
        equations.append(
            (rate * h + factor * dh, np.outer(h, rest_rate) + np.outer(dh, rest), turn)
        )
    return equations


def _split(vector: Array, base: Array) -> tuple[complex, Array]:
    """``vector == factor * base + rest``, with a rest of zero if it is only rounding."""
    if not base.any():
        return 0.0, vector
    unit = base / np.abs(base).max()
    factor = np.vdot(unit, vector) / np.vdot(unit, base)
    rest = vector - factor * base
    return factor, rest * (np.abs(rest).max() > 1e-14 * np.abs(vector).max())
