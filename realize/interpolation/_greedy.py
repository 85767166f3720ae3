"""Runs the greedy search until it has reached an order or a tolerance, and checks its result."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from realize._core.arrays import Array
from realize.errors import InputError, SingularError
from realize.interpolation._all_samples import interpolate_all
from realize.interpolation._data import LEFT, RIGHT, Condition, DataSet, LoewnerProblem
from realize.interpolation._loewner import (
    AuxiliaryPoints,
    HaarBlock,
    assemble,
    count_states,
    haar_block,
)
from realize.interpolation._truncation import (
    AffinePencil,
    CheckedPencil,
    check_pencil,
    frobenius_norms,
    relative_error,
)

# An error this small leaves only rounding to fit.
_EXHAUSTED = 1e-12
# Without `order`, the search ends at this size, or this many states after its last gain.
_DEFAULT_LIMIT, _PATIENCE = 200, 40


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
    target = max(target, _EXHAUSTED * float(np.linalg.norm(dataset.values)))
    iterates, ran_out = _search(problem, order, target)
    if ran_out:
        # Too few samples are left for another step, so the next model is that of all samples.
        with suppress(SingularError, InputError):
            whole = interpolate_all(problem)
            if order is None or whole.pencil.size <= order:
                return whole, dataset.s
    if not iterates:
        raise SingularError(
            f"No regular pencil of size {order or _DEFAULT_LIMIT} or less was found on these "
            f"{len(dataset)} sample(s). Give more samples, raise order=, or check that the "
            "functions of the structure are linearly independent."
        )
    ranked = iterates[::-1] if order else sorted(iterates, key=lambda iterate: iterate.error)
    results = []
    for iterate in ranked:
        results.append(_truncate_iterate(problem, iterate, target))
        if results[-1].is_acceptable:
            return results[-1], results[-1].s
    raise results[0].failure("Try another order or structure.")


def _search(
    problem: LoewnerProblem, order: int | None, target: float
) -> tuple[list[_Iterate], bool]:
    limit = order or _DEFAULT_LIMIT
    iterates: list[_Iterate] = []
    for iterate in _GreedySearch(problem).iterates(limit):
        iterates.append(iterate)
        best = min(iterates, key=lambda iterate: iterate.error)
        if iterate.error <= target or (order is None and iterate.size - best.size >= _PATIENCE):
            return iterates, False
    return iterates, not iterates or iterates[-1].size < limit


def _truncate_iterate(problem: LoewnerProblem, iterate: _Iterate, target: float) -> CheckedPencil:
    """The smallest truncation that meets the chosen conditions and is no worse on the sweep."""
    assert iterate.pencil is not None
    datasets = [_chosen_data(problem, iterate, side) for side in (LEFT, RIGHT)]
    tried = []
    for pencil in iterate.pencil.truncations():
        result = check_pencil(pencil, iterate.pencil.singular_values, datasets)
        error = relative_error(pencil, problem.datasets, 1.0)
        if result.is_acceptable and error <= max(target, (1 + 1e-6) * iterate.error):
            return result
        tried.append((not result.is_acceptable, error, result))
    return min(tried, key=lambda entry: entry[:2])[2]


def _chosen_data(problem: LoewnerProblem, iterate: _Iterate, side: int) -> DataSet:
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


# Interpolation points chosen from a sweep, where the model so far is worst.


_ROUNDING = 1e-14
# Each step tries as many sets of points as fit in about this many operations, within these limits.
_OPERATIONS, _MIN_TRIALS, _MAX_TRIALS = 3e7, 2, 40
_AUXILIARY = -1


class _GreedySearch:
    """Adds K samples a step. Its random choices are seeded and do not depend on any unit."""

    def __init__(self, problem: LoewnerProblem) -> None:
        self._problem = problem
        self._dataset = dataset = replace(problem.datasets[0], dh=None, dvalues=None)
        self._views = [dataset.seen_from(side) for side in (LEFT, RIGHT)]
        self._sides = [side for side, count in enumerate(problem.groups) for _ in range(count)]
        self._random = np.random.default_rng(0)
        self._duplicates: dict[int, Array] = {}

    def iterates(self, limit: int) -> Iterator[_Iterate]:
        """Interpolants of growing size up to `limit`, for as long as samples are left."""
        values = self._dataset.values
        iterate: _Iterate | None = _Iterate((), None, values, float(np.linalg.norm(values)))
        while iterate is not None and iterate.size < limit:
            if (iterate := self._step(iterate, limit)) is not None:
                yield iterate

    def _step(self, iterate: _Iterate, limit: int) -> _Iterate | None:
        # A real model cannot reduce the imaginary part at a real point.
        paired = self._dataset.paired
        errors = self._errors(iterate) * self._available(iterate.choices).any(axis=0)
        grown = self._grow(iterate, paired=True)
        if grown is not None and grown.size <= limit and paired[errors.argmax()]:
            return self._exchange(grown)
        single = self._grow(iterate, paired=False)
        if single is None and grown is not None:
            single = self._grow_by_auxiliary(iterate, grown)
        fitting = [new for new in (grown, single) if new is not None and new.size <= limit]
        if not fitting:
            return None
        return self._exchange(fitting[-1] if iterate.choices else fitting[0])

    def _errors(self, iterate: _Iterate) -> Array:
        is_real = (self._dataset.real & ~self._dataset.paired)[:, None, None]
        return frobenius_norms(np.where(is_real, iterate.residual.real, iterate.residual))

    def _trials(self, size: int) -> int:
        inputs, terms = self._problem.shape[1], len(self._sides)
        each = size**2 * (inputs if terms == 2 else size / 3 + inputs + terms) + 20 * size
        work = len(self._dataset) * each + 100 * size**3
        # With more groups the result depends more on the choice, so that more trials pay off.
        share = 0.1 if terms == 2 else 1.0
        return int(max(share * min(_OPERATIONS / work, _MAX_TRIALS), _MIN_TRIALS))

    def _grow(self, iterate: _Iterate, *, paired: bool) -> _Iterate | None:
        """Try the peaks of the error, and then draws that favour large errors."""
        errors, free = self._errors(iterate), self._available(iterate.choices)
        free &= self._dataset.paired == paired
        best = None
        for trial in range(self._trials(iterate.size + 2) + 20):
            if best is not None and trial >= self._trials(iterate.size + 2):
                break
            priority = _peaks_first(errors) if trial == 0 else self._random_priority(errors)
            rows = self._pick(priority, free.copy())
            if _AUXILIARY in rows:
                return best
            conditions = [self._condition(iterate, *pair) for pair in enumerate(rows)]
            best = _better(best, self._evaluate((*iterate.choices, self._choice(rows, conditions))))
        return best

    def _grow_by_auxiliary(self, iterate: _Iterate, guide: _Iterate) -> _Iterate | None:
        """One real state: from the real samples there are, and otherwise from a larger model."""
        assert guide.pencil is not None
        free = self._available(iterate.choices) & ~self._dataset.paired
        rows = self._pick(self._errors(iterate), free)
        auxiliary = AuxiliaryPoints(self._problem, guide.pencil.truncated(_ROUNDING), jitter=0.0)
        best = None
        for _ in range(2 * self._trials(guide.size)):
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
        for _ in range(2 * (self._trials(iterate.size) - _MIN_TRIALS)):
            index = int(self._random.integers(len(iterate.choices)))
            place, choice = int(self._random.integers(len(self._sides))), iterate.choices[index]
            free = self._available(iterate.choices)[self._sides[place]]
            free &= self._dataset.paired == choice.left.paired
            for row in set(choice.rows) - {_AUXILIARY}:
                free &= ~self._duplicates_of(row)
            if choice.rows[place] == _AUXILIARY or not free.any():
                continue
            row = int(
                np.where(free, self._random_priority(self._errors(iterate)), -np.inf).argmax()
            )
            rows, conditions, choices = (
                list(choice.rows),
                list(choice.conditions),
                list(iterate.choices),
            )
            rows[place], conditions[place] = row, self._condition(iterate, place, row)
            choices[index] = self._choice(rows, conditions)
            iterate = _better(iterate, self._evaluate(tuple(choices))) or iterate
        return iterate

    def _random_priority(self, errors: Array) -> Array:
        """Priorities whose order is a draw in proportion to the misses (the Gumbel trick)."""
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

    def _pick(self, priority: Array, free: Array) -> list[int]:
        rows = [_AUXILIARY] * len(self._sides)
        for place in self._random.permutation(len(rows)):
            if (allowed := free[self._sides[place]]).any():
                rows[place] = int(np.where(allowed, priority, -np.inf).argmax())
                free &= ~self._duplicates_of(rows[place])
        return rows

    def _condition(self, iterate: _Iterate, place: int, row: int) -> Condition:
        """Along the direction in which the residual is largest."""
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
        with suppress(SingularError):
            left, right = [choice.left for choice in choices], [choice.right for choice in choices]
            pencil = assemble(left, right, real=self._problem.real)
            with np.errstate(all="ignore"):
                residual = self._dataset.values - pencil.truncated(_ROUNDING)(self._dataset.h)
                error = float(np.linalg.norm(residual))
            if np.isfinite(error):
                return _Iterate(choices, pencil, residual, error)
        return None


def _better(best: _Iterate | None, other: _Iterate | None) -> _Iterate | None:
    """A tie within rounding keeps `best`, so that the choice does not depend on units."""
    if best is None or other is None:
        return best or other
    return other if other.error < (1 - 1e-6) * best.error else best


def _peaks_first(errors: Array) -> Array:
    padded = np.pad(errors, 1)
    is_peak = (errors >= padded[:-2]) & (errors >= padded[2:])
    return errors + is_peak * errors.max()
