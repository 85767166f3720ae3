"""Interpolation of every sample: Algorithms 3 and 4, for any number of samples."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from realize._core.arrays import Array
from realize.errors import InputError, RealizeWarning, SingularError
from realize.interpolation._data import LEFT, RIGHT, Condition, DataSet, LoewnerProblem, points_text
from realize.interpolation._loewner import (
    AuxiliaryPoints,
    HaarBlock,
    assemble,
    count_equations,
    count_states,
    haar_block,
    pack_conditions,
)
from realize.interpolation._truncation import (
    ACCURACY,
    AffinePencil,
    CheckedPencil,
    even_indices,
    first_exact,
    frobenius_norms,
    smallest_truncation,
)

# Checking a model of size n at its n or more points costs n⁴.
_MAX_SIZE = 512
_TRIAL_SIZES = (32, 64, 128, 256, _MAX_SIZE)
# The conditioning depends much on which conditions share a block, so a miss is tried again.
_SHUFFLES = 6
_REMEDY = "Pass tol= or order= to interpolate a chosen few, or use realize.fit for noisy data."


@dataclass(frozen=True)
class _Partition:
    """For each side, its conditions and the number of equations in each of its blocks."""

    conditions: tuple[list[Condition], list[Condition]]
    groups: tuple[int, int]


def interpolate_all(problem: LoewnerProblem) -> CheckedPencil:
    """The smallest realization found that meets every condition."""
    datasets = tuple(_with_real_values(dataset) for dataset in problem.datasets)
    problem = replace(problem, datasets=datasets)
    if len(datasets) == 2 and len(problem.structure) == 2:
        problem = replace(problem, datasets=_with_projectors(*datasets))
    best = first_exact(_attempts(problem))
    if best.is_acceptable:
        return best
    for dataset in problem.datasets:
        _refuse_conflicts(dataset)
    if _size_needed(problem) > _MAX_SIZE:
        raise InputError(
            f"Interpolating all samples takes a model of size {_size_needed(problem):.0f}, since "
            f"they are not redundant to {ACCURACY:g}; the limit is {_MAX_SIZE}. {_REMEDY}"
        )
    raise best.failure(_REMEDY if len(datasets) == 1 else "Choose other points or directions.")


def _size_needed(problem: LoewnerProblem) -> float:
    """About; a whole sample may go to either side."""
    total = sum(
        (len(dataset) + dataset.paired.sum())
        * (min(problem.shape) if len(problem.datasets) == 1 else dataset.values.shape[1])
        * (1 + (dataset.dvalues is not None))
        for dataset in problem.datasets
    )
    return float(total / (len(problem.structure) if problem.shape[0] == problem.shape[1] else 2))


def _attempts(problem: LoewnerProblem) -> Iterator[CheckedPencil]:
    """Redundant data is met by a model of a few of its samples, which is far cheaper to find."""
    needed, failures, succeeded = _size_needed(problem), [], False
    shares = [size / needed for size in _TRIAL_SIZES if min(2 * size, _MAX_SIZE) < needed]
    shares = [share for share in shares if share <= 0.5 or needed > _MAX_SIZE]
    for share in shares + [1.0] * (needed <= _MAX_SIZE):
        datasets = [
            dataset.take(even_indices(len(dataset), max(round(share * len(dataset)), 2))).distinct()
            for dataset in problem.datasets
        ]
        try:
            for checked in _attempts_on(problem, datasets, is_last=share == 1):
                succeeded = True
                yield checked
        except SingularError as error:
            failures.append(error)
    if not succeeded:
        raise failures[-1] if failures else InputError(f"There are too many channels. {_REMEDY}")


def _attempts_on(
    problem: LoewnerProblem, datasets: list[DataSet], *, is_last: bool
) -> Iterator[CheckedPencil]:
    """First without the samples that do not fill a block: fillers would hide any redundancy."""
    partition = (
        _alternating_partition(problem, datasets[0])
        if len(datasets) == 1
        else _given_partition(problem, *datasets)
    )
    left, right = _full_blocks(partition)
    guide = None
    if left and right:
        guide = smallest_truncation(assemble(left, right, real=problem.real), problem.datasets)
        yield guide
    if not is_last or (guide is not None and guide.is_acceptable):
        return
    if _shares_a_pair(problem, left, right):
        yield smallest_truncation(
            _with_shared_pair(problem, datasets[0], left, right), problem.datasets
        )
    if len(datasets) == 1:
        partition = _alternating_partition(problem, datasets[0], all_derivatives=True)
    jitter = 1.0 if guide is None else min(guide.worst_relative, 0.3)
    auxiliary = AuxiliaryPoints(problem, None if guide is None else guide.pencil, jitter)
    for attempt in range(_SHUFFLES + 1):
        blocks = _completed_blocks(
            _shuffled_partition(partition, attempt) if attempt else partition, auxiliary
        )
        checked = smallest_truncation(assemble(*blocks, real=problem.real), problem.datasets)
        yield checked
        if checked.is_acceptable or checked.pencil.size > _TRIAL_SIZES[2]:
            return
    # Values that span more directions than there are states cannot be met without more states.
    blocks = _completed_blocks(partition, auxiliary, shared=False)
    if max(partition.groups) > 1 and count_states(blocks[0]) <= _MAX_SIZE:
        yield smallest_truncation(assemble(*blocks, real=problem.real), problem.datasets)


def _full_blocks(partition: _Partition) -> tuple[list[HaarBlock], list[HaarBlock]]:
    left, right = (
        [
            haar_block(group, capacity)
            for group in pack_conditions(conditions, capacity, whole=False)
            if count_equations(group) >= capacity
        ]
        for conditions, capacity in zip(partition.conditions, partition.groups, strict=True)
    )
    return left, right


def _completed_blocks(
    partition: _Partition, auxiliary: AuxiliaryPoints, *, shared: bool = True
) -> tuple[list[HaarBlock], list[HaarBlock]]:
    sides: tuple[list[HaarBlock], list[HaarBlock]] = ([], [])
    for side, capacity in enumerate(partition.groups):
        conditions = partition.conditions[side]
        groups = (
            pack_conditions(conditions, capacity, whole=True)
            if shared
            else [[c] for c in conditions]
        )
        for group in groups:
            gap = capacity - count_equations(group)
            added = [auxiliary.take(side, paired=group[0].paired) for _ in range(gap)]
            sides[side].append(haar_block(group + added, capacity))
    size, has_pairs = max(map(count_states, sides)), any(s.paired for s in sides[0] + sides[1])
    for side, capacity in enumerate(partition.groups):
        while missing := size - count_states(sides[side]):
            added = [
                auxiliary.take(side, paired=has_pairs and missing > 1) for _ in range(capacity)
            ]
            sides[side].append(haar_block(added, capacity))
    return sides


def _shares_a_pair(problem: LoewnerProblem, left: list[HaarBlock], right: list[HaarBlock]) -> bool:
    """Whether the sides would be equal with a point on one and its conjugate on the other."""
    dataset = problem.datasets[0]
    plain = len(problem.datasets) == 1 and dataset.dvalues is None and problem.shape == (1, 1)
    uneven = count_states(left) == count_states(right) + 2
    return plain and len(problem.structure) == 2 and uneven and left[0].paired


def _with_shared_pair(
    problem: LoewnerProblem, dataset: DataSet, left: list[HaarBlock], right: list[HaarBlock]
) -> AffinePencil:
    """The interpolant of odd order: being unique, it follows from fillers of its complex form."""
    h, values = dataset.h[dataset.paired], dataset.values[dataset.paired]
    closed = replace(
        dataset,
        s=np.concatenate([dataset.s, dataset.s[dataset.paired].conj()]),
        h=np.concatenate([dataset.h, h.conj()]),
        values=np.concatenate([dataset.values, values.conj()]),
        real=False,
    )
    rows = np.argsort(closed.s.imag, kind="stable")
    sides = (
        [
            haar_block([condition], 1)
            for condition in closed.seen_from(side).conditions(rows[side::2])
        ]
        for side in (LEFT, RIGHT)
    )
    auxiliary = AuxiliaryPoints(problem, assemble(*sides, real=False), jitter=0.0)
    one, other = (haar_block([auxiliary.take(side, paired=False)], 1) for side in (LEFT, RIGHT))
    return assemble([*left[1:], one], [*right, other], real=True)


def _with_real_values(dataset: DataSet) -> DataSet:
    """A real model is real at 0 Hz, whatever noise the measurement has there."""
    on_axis = dataset.real & ~dataset.paired & (dataset.s.imag == 0)
    complex_there = on_axis & (frobenius_norms(dataset.values.imag) > ACCURACY)
    if complex_there.any():
        warnings.warn(
            f"The data is complex at {points_text(dataset.s[complex_there])}, where a real model "
            "is real, so only its real part is interpolated. "
            "Pass real=False for complex matrices.",
            RealizeWarning,
            stacklevel=5,
        )
    return replace(
        dataset, values=np.where(on_axis[:, None, None], dataset.values.real, dataset.values)
    )


def _refuse_conflicts(dataset: DataSet) -> None:
    """Name a point that is given twice, itself or as its conjugate, with values that differ."""
    if dataset.directions is not None:
        return
    flip = dataset.real & (dataset.s.imag < 0)
    points = np.where(flip, dataset.s.conj(), dataset.s)
    values = np.where(flip[:, None, None], dataset.values.conj(), dataset.values)
    _, first, inverse = np.unique(points, return_index=True, return_inverse=True)
    differs = frobenius_norms(values - values[first[inverse]]) > ACCURACY
    if differs.any():
        remedy = "Pass real=False if the system is complex." if flip.any() else "Average them."
        raise InputError(
            f"The data has two different values at {points_text(np.unique(points[differs]))}. "
            f"{remedy}"
        )


# Which conditions go to the left side, and which to the right.


def _alternating_partition(
    problem: LoewnerProblem, dataset: DataSet, *, all_derivatives: bool = False
) -> _Partition:
    """Deal whole samples in turn, so that both sides span the band and fill equally many states.

    A side with one group has no room for derivatives. With `all_derivatives` it gets no sample.
    """
    groups, views = problem.groups, [dataset.seen_from(side) for side in (LEFT, RIGHT)]
    rows = np.lexsort((np.abs(dataset.s), ~dataset.paired))
    hermite = dataset.dvalues is not None
    if hermite and groups == (1, 1):
        return _Partition((views[LEFT].conditions(rows), views[RIGHT].conditions(rows)), groups)
    open_sides = [side for side in (LEFT, RIGHT) if groups[side] > (hermite and all_derivatives)]
    dealt: tuple[list[int], list[int]] = ([], [])
    states = [0.0, 0.0]
    for row in rows:
        side = min(open_sides, key=lambda side: round(states[side], 6))
        dealt[side].append(row)
        equations = min(1 + hermite, groups[side]) * (1 + int(dataset.paired[row]))
        states[side] += equations * problem.shape[side] / groups[side]
    left, right = (view.conditions(picked) for view, picked in zip(views, dealt, strict=True))
    return _Partition((left, right), groups)


def _shuffled_partition(partition: _Partition, seed: int) -> _Partition:
    """The same sides, with other conditions sharing each block."""
    random = np.random.default_rng(seed)
    left, right = (
        [side[i] for i in random.permutation(len(side))] for side in partition.conditions
    )
    return _Partition((left, right), partition.groups)


def _given_partition(problem: LoewnerProblem, left: DataSet, right: DataSet) -> _Partition:
    """Keep the user's sides, and share out the K groups in proportion to their equations."""
    terms, datasets = len(problem.structure), (left, right)
    one, other = (dataset.conditions(range(len(dataset))) for dataset in datasets)
    counts = [sum(count_equations([c]) * (1 + c.paired) for c in side) for side in (one, other)]
    least = [1 + (dataset.dvalues is not None and terms > 2) for dataset in datasets]
    if sum(least) > terms:
        raise InputError(
            "A structure of three functions can match derivatives on one side only. Leave them "
            "out on the other."
        )
    groups = int(np.clip(round(terms * counts[0] / sum(counts)), least[0], terms - least[1]))
    return _Partition((one, other), (groups, terms - groups))


def _with_projectors(left: DataSet, right: DataSet) -> tuple[DataSet, DataSet]:
    """For K = 2, a derivative counts only as ℓᵀH′r at a point that both sides have: (6.12b)."""
    return _projectors(left, right), _projectors(right, left)


def _projectors(dataset: DataSet, other: DataSet) -> DataSet:
    if dataset.dvalues is None:
        return dataset
    width = dataset.values.shape[2]
    projectors = np.zeros((len(dataset), width, width), dtype=complex)
    for row, point in enumerate(dataset.s):
        directions = _directions_at(other, point, width)
        if dataset.real:
            directions = np.vstack([directions, _directions_at(other, point.conj(), width).conj()])
        if not len(directions):
            raise InputError(
                "A structure of two functions can match a derivative only at a point that both "
                f"sides have, but {points_text([point])} is on one side. Add it to the other, "
                "or leave out the derivatives."
            )
        projectors[row] = directions.T @ np.linalg.pinv(directions.T)
    return replace(dataset, projectors=projectors)


def _directions_at(dataset: DataSet, point: complex, width: int) -> Array:
    rows = dataset.s == point
    if dataset.directions is None:
        return np.eye(width)[: width * rows.any()]
    return dataset.directions[rows, 0]
