"""Which conditions go to the left side, and which to the right."""

from dataclasses import dataclass, replace

import numpy as np

from realize._core.arrays import Array
from realize.errors import InputError
from realize.interpolation._problem import LEFT, RIGHT, Condition, Problem, Table, named
from realize.interpolation._slots import count_equations


@dataclass(frozen=True)
class Partition:
    """For each side, its conditions and the number of equations in each of its slots."""

    conditions: tuple[list[Condition], list[Condition]]
    groups: tuple[int, int]


def deal(problem: Problem, table: Table, *, all_slopes: bool = False) -> Partition:
    """Deal whole samples in turn, so that both sides span the band and fill equally many states.

    A side with one group has no room for derivatives. With `all_slopes` it gets no sample.
    """
    groups, views = problem.groups, [table.seen_from(side) for side in (LEFT, RIGHT)]
    rows = np.lexsort((np.abs(table.s), ~table.paired))
    has_slopes = table.slopes is not None
    if has_slopes and groups == (1, 1):
        return Partition((views[LEFT].conditions(rows), views[RIGHT].conditions(rows)), groups)
    open_sides = [side for side in (LEFT, RIGHT) if groups[side] > (has_slopes and all_slopes)]
    dealt: tuple[list[int], list[int]] = ([], [])
    states = [0.0, 0.0]
    for row in rows:
        side = min(open_sides, key=lambda side: round(states[side], 6))
        dealt[side].append(row)
        equations = min(1 + has_slopes, groups[side]) * (1 + int(table.paired[row]))
        states[side] += equations * problem.shape[side] / groups[side]
    left, right = (view.conditions(picked) for view, picked in zip(views, dealt, strict=True))
    return Partition((left, right), groups)


def shuffled(partition: Partition, seed: int) -> Partition:
    """The same sides, with other conditions sharing each slot."""
    random = np.random.default_rng(seed)
    left, right = (
        [side[i] for i in random.permutation(len(side))] for side in partition.conditions
    )
    return Partition((left, right), partition.groups)


def keep_sides(problem: Problem, left: Table, right: Table) -> Partition:
    """Keep the user's sides, and share out the K groups in proportion to their equations."""
    terms, tables = len(problem.structure), (left, right)
    one, other = (table.conditions(range(len(table))) for table in tables)
    counts = [sum(count_equations([c]) * (1 + c.paired) for c in side) for side in (one, other)]
    least = [1 + (table.slopes is not None and terms > 2) for table in tables]
    if sum(least) > terms:
        raise InputError(
            "A structure of three functions can match derivatives on one side only. Leave them "
            "out on the other."
        )
    groups = int(np.clip(round(terms * counts[0] / sum(counts)), least[0], terms - least[1]))
    return Partition((one, other), (groups, terms - groups))


def with_slope_filters(left: Table, right: Table) -> tuple[Table, Table]:
    """For K = 2, a derivative counts only as ℓᵀH′r at a point that both sides have: (6.12b)."""
    return _filtered(left, right), _filtered(right, left)


def _filtered(table: Table, other: Table) -> Table:
    if table.slopes is None:
        return table
    width = table.values.shape[2]
    filters = np.zeros((len(table), width, width), dtype=complex)
    for row, point in enumerate(table.s):
        directions = _directions_at(other, point, width)
        if table.real:
            directions = np.vstack([directions, _directions_at(other, point.conj(), width).conj()])
        if not len(directions):
            raise InputError(
                "A structure of two functions can match a derivative only at a point that both "
                f"sides have, but {named([point])} is on one side. Add it to the other, or leave "
                "out the derivatives."
            )
        filters[row] = directions.T @ np.linalg.pinv(directions.T)
    return replace(table, slope_filter=filters)


def _directions_at(table: Table, point: complex, width: int) -> Array:
    rows = table.s == point
    if table.directions is None:
        return np.eye(width)[: width * rows.any()]
    return table.directions[rows, 0]
