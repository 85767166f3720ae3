"""Greedy choice of interpolation points from a sweep, up to an order or a tolerance.

Each step adds K samples, and so one real state or a conjugate pair, where the error is large.
Exchanges of single points follow. All random choices are seeded, and none depends on a unit.
"""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from realize._core.arrays import Array
from realize._core.text import plural
from realize.errors import InputError, SingularError
from realize.interpolation._all_samples import interpolate_all
from realize.interpolation._auxiliary import AuxiliaryPoints
from realize.interpolation._data import LEFT, RIGHT, Condition, DataSet, LoewnerProblem
from realize.interpolation._loewner import HaarBlock, assemble, count_states, haar_block
from realize.interpolation._policy import POLICY
from realize.interpolation._truncation import (
    AffinePencil,
    CheckedPencil,
    frobenius_norms,
    relative_error,
)

logger = logging.getLogger(__name__)

# Stands for the row of a sample, in a condition that has none.
_AUXILIARY = -1


@dataclass(frozen=True)
class _PointChoice:
    """A left and a right block, and the sample behind each of their K conditions."""

    rows: tuple[int, ...]
    conditions: tuple[Condition, ...]
    left: HaarBlock
    right: HaarBlock


@dataclass(frozen=True)
class _Iterate:
    """An interpolant and its residual over the sweep. `error` is the norm of `residual`."""

    choices: tuple[_PointChoice, ...]
    pencil: AffinePencil | None
    residual: Array
    error: float

    @property
    def size(self) -> int:
        return count_states([choice.left for choice in self.choices])


def interpolate_chosen(
    problem: LoewnerProblem, order: int | None, target: float
) -> tuple[CheckedPencil, Array]:
    """A realization of size up to `order` or with an error norm up to `target`, and its points."""
    dataset = problem.datasets[0]
    target = max(target, POLICY.error_floor * float(np.linalg.norm(dataset.values)))
    iterates, ran_out = _GreedySearch(problem).run(order, target)
    if ran_out:
        # Too few samples are left for another step, so the next model is that of all samples.
        with suppress(SingularError, InputError):
            whole = interpolate_all(problem)
            if order is None or whole.pencil.size <= order:
                return whole, dataset.s
    if not iterates:
        raise SingularError(
            f"No regular pencil of size {order or POLICY.max_greedy_size} or less was found on "
            f"{plural(len(dataset), 'sample')}. Give more samples, raise order=, or check that the "
            "functions of the structure are linearly independent."
        )
    ranked = iterates[::-1] if order else sorted(iterates, key=lambda iterate: iterate.error)
    results = []
    for iterate in ranked:
        results.append(_truncate_iterate(problem, iterate, target))
        if results[-1].is_acceptable:
            return results[-1], results[-1].s
    raise results[0].failure("Try another order or structure.")


def _truncate_iterate(problem: LoewnerProblem, iterate: _Iterate, target: float) -> CheckedPencil:
    """The smallest truncation that meets the chosen conditions and is no worse on the sweep."""
    assert iterate.pencil is not None
    datasets = [_chosen_data(problem, iterate, side) for side in (LEFT, RIGHT)]
    tried = []
    for result in iterate.pencil.checked_truncations(datasets):
        error = relative_error(result.pencil, problem.datasets, 1.0)
        if result.is_acceptable and error <= max(target, (1 + POLICY.tie) * iterate.error):
            return result
        tried.append((not result.is_acceptable, error, result))
    return min(tried, key=lambda entry: entry[:2])[2]


def _chosen_data(problem: LoewnerProblem, iterate: _Iterate, side: int) -> DataSet:
    """The conditions that were chosen on one side, as tangential data with unit directions."""
    blocks = [choice.left if side == LEFT else choice.right for choice in iterate.choices]
    conditions = [c for block in blocks for c in block.conditions if not c.is_auxiliary]
    count, (length, width) = len(conditions), problem.shape[:: 1 if side == LEFT else -1]
    directions = np.reshape([c.direction for c in conditions], (count, 1, length))
    norms = np.linalg.norm(directions, axis=2, keepdims=True)
    return DataSet(
        side=side,
        s=np.array([c.s for c in conditions], dtype=complex),
        h=np.reshape([c.h for c in conditions], (count, len(problem.structure))),
        values=np.reshape([c.value for c in conditions], (count, 1, width)) / norms,
        directions=directions / norms,
        dh=None,
        dvalues=None,
        real=problem.real,
    )


class _GreedySearch:
    """The steps of the search. A `row` counts samples, and a `place` the K conditions of a step."""

    def __init__(self, problem: LoewnerProblem) -> None:
        self._problem = problem
        self._dataset = dataset = replace(problem.datasets[0], dh=None, dvalues=None)
        self._views = [dataset.on_side(side) for side in (LEFT, RIGHT)]
        self._sides = [side for side, count in enumerate(problem.groups) for _ in range(count)]
        self._random = np.random.default_rng(0)
        self._duplicates: dict[int, Array] = {}

    def run(self, order: int | None, target: float) -> tuple[list[_Iterate], bool]:
        """Interpolants of growing size up to the goal, and whether the samples ran out first."""
        limit, values = order or POLICY.max_greedy_size, self._dataset.values
        iterate = _Iterate((), None, values, float(np.linalg.norm(values)))
        iterates: list[_Iterate] = []
        while iterate.size < limit:
            if (grown := self._step(iterate, limit)) is None:
                return iterates, True
            iterates.append(iterate := grown)
            logger.debug("Greedy step: size %d, scaled error %.2e.", iterate.size, iterate.error)
            best = min(iterates, key=lambda each: each.error)
            has_stalled = order is None and iterate.size - best.size >= POLICY.patience
            if iterate.error <= target or has_stalled:
                break
        return iterates, False

    def _step(self, iterate: _Iterate, limit: int) -> _Iterate | None:
        """Add a conjugate pair if the worst sample is complex and a pair fits, else one state."""
        paired = self._dataset.paired
        errors = self._errors(iterate) * self._available(iterate.choices).any(axis=0)
        pair_step = self._grow(iterate, paired=True)
        if pair_step is not None and pair_step.size <= limit and paired[errors.argmax()]:
            return self._exchange(pair_step)
        real_step = self._grow(iterate, paired=False)
        if real_step is None and pair_step is not None:
            real_step = self._grow_by_auxiliary(iterate, pair_step)
        fitting = [new for new in (pair_step, real_step) if new is not None and new.size <= limit]
        if not fitting:
            return None
        return self._exchange(fitting[-1] if iterate.choices else fitting[0])

    def _errors(self, iterate: _Iterate) -> Array:
        """The error at each sample, but for imaginary parts that a real model cannot reduce."""
        is_real = (self._dataset.real & ~self._dataset.paired)[:, None, None]
        return frobenius_norms(np.where(is_real, iterate.residual.real, iterate.residual))

    def _trial_count(self, size: int) -> int:
        """How many sets of points a step can afford to try at this size."""
        inputs, terms = self._problem.shape[1], len(self._sides)
        each = size**2 * (inputs if terms == 2 else size / 3 + inputs + terms) + 20 * size
        work = len(self._dataset) * each + 100 * size**3
        # With more groups the result depends more on the choice, so that more trials pay off.
        share = 0.1 if terms == 2 else 1.0
        return int(max(share * min(POLICY.operations / work, POLICY.max_trials), POLICY.min_trials))

    def _grow(self, iterate: _Iterate, *, paired: bool) -> _Iterate | None:
        """The best extension, of the peaks of the error and of draws that favour large errors."""
        errors, free = self._errors(iterate), self._available(iterate.choices)
        free &= self._dataset.paired == paired
        best, trials = None, self._trial_count(iterate.size + 2)
        # Further draws are made only while every pencil has been singular.
        for trial in range(trials + 20):
            if best is not None and trial >= trials:
                break
            priority = _peaks_first(errors) if trial == 0 else self._random_priority(errors)
            rows = self._best_rows(priority, free.copy())
            if _AUXILIARY in rows:
                return best
            conditions = [self._condition(iterate, *pair) for pair in enumerate(rows)]
            best = _better(best, self._evaluate((*iterate.choices, self._choice(rows, conditions))))
        return best

    def _grow_by_auxiliary(self, iterate: _Iterate, guide: _Iterate) -> _Iterate | None:
        """One real state: from the real samples there are, and otherwise from a larger model."""
        assert guide.pencil is not None
        free = self._available(iterate.choices) & ~self._dataset.paired
        rows = self._best_rows(self._errors(iterate), free)
        auxiliary = AuxiliaryPoints(self._problem, guide.pencil.truncated(POLICY.rounding))
        best = None
        for _ in range(2 * self._trial_count(guide.size)):
            conditions = [
                auxiliary.take(side, paired=False)
                if row == _AUXILIARY
                else self._condition(iterate, place, row)
                for place, (side, row) in enumerate(zip(self._sides, rows, strict=True))
            ]
            best = _better(best, self._evaluate((*iterate.choices, self._choice(rows, conditions))))
        return best

    def _exchange(self, iterate: _Iterate) -> _Iterate:
        """Replace one point at a time by one with a large error, where that helps."""
        for _ in range(2 * (self._trial_count(iterate.size) - POLICY.min_trials)):
            index = int(self._random.integers(len(iterate.choices)))
            place, choice = int(self._random.integers(len(self._sides))), iterate.choices[index]
            free = self._available(iterate.choices)[self._sides[place]]
            free &= self._dataset.paired == choice.left.paired
            for row in set(choice.rows) - {_AUXILIARY}:
                free &= ~self._duplicates_of(row)
            if choice.rows[place] == _AUXILIARY or not free.any():
                continue
            priority = self._random_priority(self._errors(iterate))
            row = int(np.where(free, priority, -np.inf).argmax())
            rows, conditions = list(choice.rows), list(choice.conditions)
            rows[place], conditions[place] = row, self._condition(iterate, place, row)
            choices = list(iterate.choices)
            choices[index] = self._choice(rows, conditions)
            iterate = _better(iterate, self._evaluate(tuple(choices))) or iterate
        return iterate

    def _random_priority(self, errors: Array) -> Array:
        """Priorities whose order is a draw in proportion to the errors (the Gumbel trick)."""
        return np.log(np.maximum(errors, 1e-300)) + self._random.gumbel(size=len(errors))

    def _duplicates_of(self, row: int) -> Array:
        if row not in self._duplicates:
            self._duplicates[row] = np.flatnonzero(self._dataset.duplicates(row))
        mask = np.zeros(len(self._dataset), dtype=bool)
        mask[self._duplicates[row]] = True
        return mask

    def _available(self, choices: Sequence[_PointChoice]) -> Array:
        """For each side and sample: unused on the other side, and with a direction left on this."""
        uses = np.zeros((2, len(self._dataset)), dtype=int)
        for choice in choices:
            for side, row in zip(self._sides, choice.rows, strict=True):
                if row != _AUXILIARY:
                    uses[side] += self._duplicates_of(row)
        return (uses[::-1] == 0) & (uses < np.array(self._problem.shape)[:, None])

    def _best_rows(self, priority: Array, free: Array) -> list[int]:
        """For each place, the `free` sample of highest priority, which is then taken off `free`."""
        rows = [_AUXILIARY] * len(self._sides)
        for place in self._random.permutation(len(rows)):
            if (allowed := free[self._sides[place]]).any():
                rows[place] = int(np.where(allowed, priority, -np.inf).argmax())
                free &= ~self._duplicates_of(rows[place])
        return rows

    def _condition(self, iterate: _Iterate, place: int, row: int) -> Condition:
        """The condition at a sample, along the leading singular vector of its residual."""
        side, residual = self._sides[place], iterate.residual[row]
        residual = residual if side == LEFT else residual.T
        if len(residual) == 1:
            return self._views[side].condition(row, np.ones(1))
        if self._dataset.real and not self._dataset.paired[row]:
            residual = residual.real
        return self._views[side].condition(row, np.linalg.svd(residual)[0][:, 0].conj())

    def _choice(self, rows: Sequence[int], conditions: Sequence[Condition]) -> _PointChoice:
        on_left, on_right = self._problem.groups
        left, right = conditions[:on_left], conditions[on_left:]
        blocks = haar_block(left, on_left), haar_block(right, on_right)
        return _PointChoice(tuple(rows), tuple(conditions), *blocks)

    def _evaluate(self, choices: tuple[_PointChoice, ...]) -> _Iterate | None:
        """The interpolant of these choices, or None if it is singular."""
        with suppress(SingularError):
            left, right = [choice.left for choice in choices], [choice.right for choice in choices]
            pencil = assemble(left, right, real=self._problem.real)
            with np.errstate(all="ignore"):
                residual = self._dataset.values - pencil.truncated(POLICY.rounding)(self._dataset.h)
                error = float(np.linalg.norm(residual))
            if np.isfinite(error):
                return _Iterate(choices, pencil, residual, error)
        return None


def _better(best: _Iterate | None, other: _Iterate | None) -> _Iterate | None:
    """The iterate with the smaller error. A tie keeps `best`."""
    if best is None or other is None:
        return best or other
    return other if other.error < (1 - POLICY.tie) * best.error else best


def _peaks_first(errors: Array) -> Array:
    """Priorities that put all local maxima of the error before the other samples."""
    padded = np.pad(errors, 1)
    is_peak = (errors >= padded[:-2]) & (errors >= padded[2:])
    return errors + is_peak * errors.max()
