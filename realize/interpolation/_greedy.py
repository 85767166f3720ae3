"""Interpolation points chosen from a sweep, where the model so far is worst."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from realize._core.arrays import Array
from realize.errors import SingularError
from realize.interpolation._assembly import assemble
from realize.interpolation._check import sizes
from realize.interpolation._fillers import Fillers
from realize.interpolation._pencil import Pencil
from realize.interpolation._problem import LEFT, RIGHT, Condition, Problem
from realize.interpolation._slots import Slot, count_states, make_slot

_ROUNDING = 1e-14
# Each step tries as many sets of points as fit in about this many operations, within these limits.
_WORK, _FEWEST_TRIALS, _MOST_TRIALS = 3e7, 2, 40
_FILLER = -1


@dataclass(frozen=True)
class Block:
    """A left and a right slot, and the sample behind each of their K conditions."""

    rows: tuple[int, ...]
    conditions: tuple[Condition, ...]
    left: Slot
    right: Slot


@dataclass(frozen=True)
class Stage:
    """An interpolant and its residual over the sweep. `error` is the norm of `residual`."""

    blocks: tuple[Block, ...]
    pencil: Pencil | None
    residual: Array
    error: float

    @property
    def size(self) -> int:
        return count_states([block.left for block in self.blocks])


class Greedy:
    """Adds K samples a step. Its random choices are seeded and do not depend on any unit."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._table = table = replace(problem.tables[0], dh=None, slopes=None)
        self._views = [table.seen_from(side) for side in (LEFT, RIGHT)]
        self._sides = [side for side, count in enumerate(problem.groups) for _ in range(count)]
        self._random = np.random.default_rng(0)
        self._twins: dict[int, Array] = {}

    def stages(self, limit: int) -> Iterator[Stage]:
        """Interpolants of growing size up to `limit`, for as long as samples are left."""
        values = self._table.values
        stage: Stage | None = Stage((), None, values, float(np.linalg.norm(values)))
        while stage is not None and stage.size < limit:
            if (stage := self._step(stage, limit)) is not None:
                yield stage

    def _step(self, stage: Stage, limit: int) -> Stage | None:
        # A real model cannot reduce the imaginary part at a real point.
        paired = self._table.paired
        misses = self._misses(stage) * self._free(stage.blocks).any(axis=0)
        grown = self._grow(stage, paired=True)
        if grown is not None and grown.size <= limit and paired[misses.argmax()]:
            return self._exchange(grown)
        single = self._grow(stage, paired=False)
        if single is None and grown is not None:
            single = self._grow_with_fillers(stage, grown)
        fitting = [new for new in (grown, single) if new is not None and new.size <= limit]
        if not fitting:
            return None
        return self._exchange(fitting[-1] if stage.blocks else fitting[0])

    def _misses(self, stage: Stage) -> Array:
        is_real = (self._table.real & ~self._table.paired)[:, None, None]
        return sizes(np.where(is_real, stage.residual.real, stage.residual))

    def _trials(self, size: int) -> int:
        inputs, terms = self._problem.shape[1], len(self._sides)
        each = size**2 * (inputs if terms == 2 else size / 3 + inputs + terms) + 20 * size
        work = len(self._table) * each + 100 * size**3
        # With more groups the result depends more on the choice, so that more trials pay off.
        share = 0.1 if terms == 2 else 1.0
        return int(max(share * min(_WORK / work, _MOST_TRIALS), _FEWEST_TRIALS))

    def _grow(self, stage: Stage, *, paired: bool) -> Stage | None:
        """Try the peaks of the error, and then draws that favour large errors."""
        misses, free = self._misses(stage), self._free(stage.blocks)
        free &= self._table.paired == paired
        best = None
        for trial in range(self._trials(stage.size + 2) + 20):
            if best is not None and trial >= self._trials(stage.size + 2):
                break
            priority = _peaks_first(misses) if trial == 0 else self._drawn(misses)
            rows = self._pick(priority, free.copy())
            if _FILLER in rows:
                return best
            conditions = [self._condition(stage, *pair) for pair in enumerate(rows)]
            best = _better(best, self._evaluate((*stage.blocks, self._block(rows, conditions))))
        return best

    def _grow_with_fillers(self, stage: Stage, guide: Stage) -> Stage | None:
        """One real state: from the real samples there are, and otherwise from a larger model."""
        assert guide.pencil is not None
        free = self._free(stage.blocks) & ~self._table.paired
        rows = self._pick(self._misses(stage), free)
        fillers = Fillers(self._problem, guide.pencil.truncated(_ROUNDING), jitter=0.0)
        best = None
        for _ in range(2 * self._trials(guide.size)):
            conditions = [
                fillers.take(side, paired=False)
                if row == _FILLER
                else self._condition(stage, place, row)
                for place, (side, row) in enumerate(zip(self._sides, rows, strict=True))
            ]
            best = _better(best, self._evaluate((*stage.blocks, self._block(rows, conditions))))
        return best

    def _exchange(self, stage: Stage) -> Stage:
        """Replace one point at a time by one with a large error, where that helps."""
        for _ in range(2 * (self._trials(stage.size) - _FEWEST_TRIALS)):
            index = int(self._random.integers(len(stage.blocks)))
            place, block = int(self._random.integers(len(self._sides))), stage.blocks[index]
            free = self._free(stage.blocks)[self._sides[place]]
            free &= self._table.paired == block.left.paired
            for row in set(block.rows) - {_FILLER}:
                free &= ~self._twins_of(row)
            if block.rows[place] == _FILLER or not free.any():
                continue
            row = int(np.where(free, self._drawn(self._misses(stage)), -np.inf).argmax())
            rows, conditions, blocks = list(block.rows), list(block.conditions), list(stage.blocks)
            rows[place], conditions[place] = row, self._condition(stage, place, row)
            blocks[index] = self._block(rows, conditions)
            stage = _better(stage, self._evaluate(tuple(blocks))) or stage
        return stage

    def _drawn(self, misses: Array) -> Array:
        """Priorities whose order is a draw in proportion to the misses (the Gumbel trick)."""
        return np.log(np.maximum(misses, 1e-300)) + self._random.gumbel(size=len(misses))

    def _twins_of(self, row: int) -> Array:
        if row not in self._twins:
            self._twins[row] = np.flatnonzero(self._table.twins(row))
        mask = np.zeros(len(self._table), dtype=bool)
        mask[self._twins[row]] = True
        return mask

    def _free(self, blocks: Sequence[Block]) -> Array:
        """For each side and sample: unused on the other side, and with a direction left on this."""
        uses = np.zeros((2, len(self._table)), dtype=int)
        for block in blocks:
            for side, row in zip(self._sides, block.rows, strict=True):
                if row != _FILLER:
                    uses[side] += self._twins_of(row)
        return (uses[::-1] == 0) & (uses < np.array(self._problem.shape)[:, None])

    def _pick(self, priority: Array, free: Array) -> list[int]:
        rows = [_FILLER] * len(self._sides)
        for place in self._random.permutation(len(rows)):
            if (allowed := free[self._sides[place]]).any():
                rows[place] = int(np.where(allowed, priority, -np.inf).argmax())
                free &= ~self._twins_of(rows[place])
        return rows

    def _condition(self, stage: Stage, place: int, row: int) -> Condition:
        """Along the direction in which the residual is largest."""
        side, residual = self._sides[place], stage.residual[row]
        residual = residual if side == LEFT else residual.T
        if len(residual) == 1:
            return self._views[side].condition(row, np.ones(1))
        if self._table.real and not self._table.paired[row]:
            residual = residual.real
        return self._views[side].condition(row, np.linalg.svd(residual)[0][:, 0].conj())

    def _block(self, rows: Sequence[int], conditions: Sequence[Condition]) -> Block:
        on_left, on_right = self._problem.groups
        left, right = conditions[:on_left], conditions[on_left:]
        slots = make_slot(left, on_left), make_slot(right, on_right)
        return Block(tuple(rows), tuple(conditions), *slots)

    def _evaluate(self, blocks: tuple[Block, ...]) -> Stage | None:
        with suppress(SingularError):
            left, right = [block.left for block in blocks], [block.right for block in blocks]
            pencil = assemble(left, right, real=self._problem.real)
            with np.errstate(all="ignore"):
                residual = self._table.values - pencil.truncated(_ROUNDING)(self._table.h)
                error = float(np.linalg.norm(residual))
            if np.isfinite(error):
                return Stage(blocks, pencil, residual, error)
        return None


def _better(best: Stage | None, other: Stage | None) -> Stage | None:
    """A tie within rounding keeps `best`, so that the choice does not depend on units."""
    if best is None or other is None:
        return best or other
    return other if other.error < (1 - 1e-6) * best.error else best


def _peaks_first(misses: Array) -> Array:
    padded = np.pad(misses, 1)
    is_peak = (misses >= padded[:-2]) & (misses >= padded[2:])
    return misses + is_peak * misses.max()
