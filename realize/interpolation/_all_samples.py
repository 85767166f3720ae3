"""Interpolation of every sample: Algorithms 3 and 4 (section 7.5), for any number of samples."""

import logging
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from realize._core.arrays import Array
from realize.errors import InputError, RealizeWarning, SingularError
from realize.interpolation._auxiliary import AuxiliaryPoints
from realize.interpolation._data import LEFT, RIGHT, Condition, DataSet, LoewnerProblem, points_text
from realize.interpolation._loewner import (
    HaarBlock,
    assemble,
    count_equations,
    count_states,
    haar_block,
    pack_conditions,
)
from realize.interpolation._policy import POLICY
from realize.interpolation._truncation import CheckedPencil, even_indices, frobenius_norms

logger = logging.getLogger(__name__)

_Blocks = tuple[list[HaarBlock], list[HaarBlock]]  # The left ones and the right ones.
_REMEDY = "Pass tol= or order= to interpolate a chosen few, or use realize.fit for noisy data."


@dataclass(frozen=True)
class _Partition:
    """For each side, its conditions and the number of equations in each of its blocks."""

    conditions: tuple[list[Condition], list[Condition]]
    groups: tuple[int, int]

    def shuffled(self, seed: int) -> "_Partition":
        """The same sides, with other conditions sharing each block."""
        random = np.random.default_rng(seed)
        left, right = ([side[i] for i in random.permutation(len(side))] for side in self.conditions)
        return _Partition((left, right), self.groups)


def interpolate_all(problem: LoewnerProblem) -> CheckedPencil:
    """The smallest realization found that meets every condition.

    Raises InputError if the data contradicts itself or is too much, and otherwise SingularError.
    """
    datasets = tuple(_real_on_real_axis(dataset) for dataset in problem.datasets)
    if len(datasets) == 2 and len(problem.structure) == 2:
        # A derivative then counts only as ℓᵀH′r, at a point that both sides have: (6.12b).
        datasets = _with_projectors(*datasets), _with_projectors(*datasets[::-1])
    problem = replace(problem, datasets=datasets)
    best = _first_exact(_candidates(problem))
    logger.debug("All samples: size %d, error %.1e.", best.pencil.size, best.worst_relative)
    if best.is_acceptable:
        return best
    for dataset in problem.datasets:
        _refuse_conflicts(dataset)
    if (needed := _size_needed(problem)) > POLICY.max_size:
        raise InputError(
            f"Interpolating all samples takes a model of size {needed:.0f}, since they are not "
            f"redundant to {POLICY.accuracy:g}; the limit is {POLICY.max_size}. {_REMEDY}"
        )
    raise best.failure(_REMEDY if len(datasets) == 1 else "Choose other points or directions.")


def _first_exact(candidates: Iterable[CheckedPencil]) -> CheckedPencil:
    """The first candidate that meets the small samples as well, or else the best of all."""
    tried = []
    for candidate in candidates:
        if candidate.worst_relative <= POLICY.target:
            return candidate
        tried.append(candidate)
    return min(tried, key=lambda each: (not each.is_acceptable, each.worst_relative))


def _size_needed(problem: LoewnerProblem) -> float:
    """The size that all samples take without redundancy; roughly, as their sides may be open."""
    total = sum(
        (len(dataset) + dataset.paired.sum())
        * (min(problem.shape) if len(problem.datasets) == 1 else dataset.values.shape[1])
        * (1 + (dataset.dvalues is not None))
        for dataset in problem.datasets
    )
    return float(total / (len(problem.structure) if problem.shape[0] == problem.shape[1] else 2))


def _candidates(problem: LoewnerProblem) -> Iterator[CheckedPencil]:
    """Realizations from growing subsets of the samples, each checked against all of them."""
    needed, limit = _size_needed(problem), POLICY.max_size
    failures, succeeded = [], False
    shares = [size / needed for size in POLICY.trial_sizes if min(2 * size, limit) < needed]
    if needed <= limit:
        shares = [*(share for share in shares if share <= 0.5), 1.0]
    for share in shares:
        datasets = [
            dataset.take(even_indices(len(dataset), max(round(share * len(dataset)), 2))).distinct()
            for dataset in problem.datasets
        ]
        try:
            for checked in _candidates_from(problem, datasets, is_last=share == 1):
                succeeded = True
                yield checked
        except SingularError as error:
            failures.append(error)
    if not succeeded:
        raise failures[-1] if failures else InputError(f"There are too many channels. {_REMEDY}")


def _candidates_from(
    problem: LoewnerProblem, datasets: list[DataSet], *, is_last: bool
) -> Iterator[CheckedPencil]:
    """Realizations from one subset. The further ways are tried only if it is the last subset."""

    def checked(left: list[HaarBlock], right: list[HaarBlock]) -> CheckedPencil:
        pencil = assemble(left, right, real=problem.real)
        return _first_exact(pencil.checked_truncations(problem.datasets))

    if len(datasets) == 2:
        partition = _given_partition(problem, *datasets)
    else:
        partition = _alternating_partition(problem, datasets[0])
    # Auxiliary conditions would hide any redundancy, so only full blocks are used at first.
    left, right = _full_blocks(partition)
    guide = checked(left, right) if left and right else None
    if guide is not None:
        yield guide
    if not is_last or (guide is not None and guide.is_acceptable):
        return
    plain = len(datasets) == 1 and datasets[0].dvalues is None and problem.shape == (1, 1)
    uneven = count_states(left) == count_states(right) + 2
    if plain and len(problem.structure) == 2 and uneven and left[0].paired:
        # The sides would be equal with a point on one and its conjugate on the other.
        yield checked(*_odd_order_blocks(problem, datasets[0], left, right))
    if len(datasets) == 1:
        partition = _alternating_partition(problem, datasets[0], all_derivatives=True)
    jitter = 1.0 if guide is None else min(guide.worst_relative, POLICY.max_jitter)
    auxiliary = AuxiliaryPoints(problem, None if guide is None else guide.pencil, jitter)
    # The conditioning depends much on which conditions share a block.
    for seed in range(POLICY.shuffles + 1):
        shuffled = partition.shuffled(seed) if seed else partition
        yield (result := checked(*_completed_blocks(shuffled, auxiliary)))
        if result.is_acceptable or result.pencil.size > POLICY.max_shuffled_size:
            return
    # Values that span more directions than there are states cannot be met without more states.
    left, right = _completed_blocks(partition, auxiliary, shared=False)
    if max(partition.groups) > 1 and count_states(left) <= POLICY.max_size:
        yield checked(left, right)


def _full_blocks(partition: _Partition) -> _Blocks:
    """The blocks that the conditions fill. Conditions that are left over are dropped."""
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
) -> _Blocks:
    """Blocks for all conditions, with auxiliary ones added until the matrices are square.

    Without `shared`, each condition of the partition gets a block of its own.
    """
    sides: _Blocks = ([], [])
    for side, capacity in enumerate(partition.groups):
        conditions = partition.conditions[side]
        singles = [[condition] for condition in conditions]
        for group in pack_conditions(conditions, capacity, whole=True) if shared else singles:
            gap = capacity - count_equations(group)
            added = [auxiliary.take(side, paired=group[0].paired) for _ in range(gap)]
            sides[side].append(haar_block(group + added, capacity))
    size, has_pairs = max(map(count_states, sides)), any(s.paired for s in sides[0] + sides[1])
    for side, capacity in enumerate(partition.groups):
        while missing := size - count_states(sides[side]):
            paired = has_pairs and missing > 1
            added = [auxiliary.take(side, paired=paired) for _ in range(capacity)]
            sides[side].append(haar_block(added, capacity))
    return sides


def _odd_order_blocks(
    problem: LoewnerProblem, dataset: DataSet, left: list[HaarBlock], right: list[HaarBlock]
) -> _Blocks:
    """Blocks for the real interpolant of odd order.

    It is unique, so two real samples of its complex realization can replace one conjugate pair.
    """
    h, values = dataset.h[dataset.paired], dataset.values[dataset.paired]
    closed = replace(
        dataset,
        s=np.concatenate([dataset.s, dataset.s[dataset.paired].conj()]),
        h=np.concatenate([dataset.h, h.conj()]),
        values=np.concatenate([dataset.values, values.conj()]),
        real=False,
    )
    rows = np.argsort(closed.s.imag, kind="stable")
    conditions = (closed.on_side(side).conditions(rows[side::2]) for side in (LEFT, RIGHT))
    sides = ([haar_block([condition], 1) for condition in side] for side in conditions)
    auxiliary = AuxiliaryPoints(problem, assemble(*sides, real=False))
    one, other = (haar_block([auxiliary.take(side, paired=False)], 1) for side in (LEFT, RIGHT))
    return [*left[1:], one], [*right, other]


def _real_on_real_axis(dataset: DataSet) -> DataSet:
    """The samples without imaginary parts at real points, such as 0 Hz, if the model is real."""
    on_axis = dataset.real & ~dataset.paired & (dataset.s.imag == 0)
    complex_there = on_axis & (frobenius_norms(dataset.values.imag) > POLICY.accuracy)
    if complex_there.any():
        warnings.warn(
            f"The data is complex at {points_text(dataset.s[complex_there])}, so only its real "
            "part is interpolated there. Pass real=False for a model with complex matrices.",
            RealizeWarning,
            stacklevel=5,
        )
    values = np.where(on_axis[:, None, None], dataset.values.real, dataset.values)
    return replace(dataset, values=values)


def _refuse_conflicts(dataset: DataSet) -> None:
    """Raise InputError if a point, or it and its conjugate, has two values that differ."""
    if dataset.directions is not None:
        return
    flip = dataset.real & (dataset.s.imag < 0)
    points = np.where(flip, dataset.s.conj(), dataset.s)
    values = np.where(flip[:, None, None], dataset.values.conj(), dataset.values)
    _, first, inverse = np.unique(points, return_index=True, return_inverse=True)
    differs = frobenius_norms(values - values[first[inverse]]) > POLICY.accuracy
    if differs.any():
        remedy = "Pass real=False if the system is complex." if flip.any() else "Average them."
        raise InputError(
            f"The data has two different values at {points_text(np.unique(points[differs]))}. "
            f"{remedy}"
        )


def _alternating_partition(
    problem: LoewnerProblem, dataset: DataSet, *, all_derivatives: bool = False
) -> _Partition:
    """Whole samples given to the sides in turn, so both span the band and fill as many states.

    A side with one group has no room for derivatives. With `all_derivatives` it gets no sample.
    """
    groups, views = problem.groups, [dataset.on_side(side) for side in (LEFT, RIGHT)]
    rows = np.lexsort((np.abs(dataset.s), ~dataset.paired))
    hermite = dataset.dvalues is not None
    if hermite and groups == (1, 1):
        return _Partition((views[LEFT].conditions(rows), views[RIGHT].conditions(rows)), groups)
    open_sides = [side for side in (LEFT, RIGHT) if groups[side] > (hermite and all_derivatives)]
    assigned: tuple[list[int], list[int]] = ([], [])
    states = [0.0, 0.0]
    for row in rows:
        side = min(open_sides, key=lambda side: round(states[side], 6))
        assigned[side].append(row)
        equations = min(1 + hermite, groups[side]) * (1 + int(dataset.paired[row]))
        states[side] += equations * problem.shape[side] / groups[side]
    left, right = (view.conditions(picked) for view, picked in zip(views, assigned, strict=True))
    return _Partition((left, right), groups)


def _given_partition(problem: LoewnerProblem, left: DataSet, right: DataSet) -> _Partition:
    """The user's sides, with the K groups shared out in proportion to their equations."""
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


def _with_projectors(dataset: DataSet, other: DataSet) -> DataSet:
    """`dataset` with the projectors onto the directions that `other` has at the same points."""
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
