"""Runs the greedy search until it has reached an order or a tolerance, and checks its result."""

from contextlib import suppress

import numpy as np

from realize._core.arrays import Array
from realize.errors import InputError, SingularError
from realize.interpolation._check import Realization, check, relative_error
from realize.interpolation._exact import interpolate_all
from realize.interpolation._greedy import Greedy, Stage
from realize.interpolation._problem import LEFT, RIGHT, Problem, Table

# An error this small leaves only rounding to fit.
_EXHAUSTED = 1e-12
# Without `order`, the search ends at this size, or this many states after its last gain.
_DEFAULT_LIMIT, _PATIENCE = 200, 40


def interpolate_chosen(
    problem: Problem, order: int | None, target: float
) -> tuple[Realization, Array]:
    """A realization of size up to `order` or with an error norm up to `target`, and its points."""
    table = problem.tables[0]
    target = max(target, _EXHAUSTED * float(np.linalg.norm(table.values)))
    stages, ran_out = _search(problem, order, target)
    if ran_out:
        # Too few samples are left for another step, so the next model is that of all samples.
        with suppress(SingularError, InputError):
            whole = interpolate_all(problem)
            if order is None or whole.pencil.size <= order:
                return whole, table.s
    if not stages:
        raise SingularError(
            f"No regular pencil of size {order or _DEFAULT_LIMIT} or less was found on these "
            f"{len(table)} sample(s). Give more samples, raise order=, or check that the functions "
            "of the structure are linearly independent."
        )
    ranked = stages[::-1] if order else sorted(stages, key=lambda stage: stage.error)
    results = []
    for stage in ranked:
        results.append(_settled(problem, stage, target))
        if results[-1].is_acceptable:
            return results[-1], results[-1].s
    raise results[0].failure("Try another order or structure.")


def _search(problem: Problem, order: int | None, target: float) -> tuple[list[Stage], bool]:
    limit = order or _DEFAULT_LIMIT
    stages: list[Stage] = []
    for stage in Greedy(problem).stages(limit):
        stages.append(stage)
        best = min(stages, key=lambda stage: stage.error)
        if stage.error <= target or (order is None and stage.size - best.size >= _PATIENCE):
            return stages, False
    return stages, not stages or stages[-1].size < limit


def _settled(problem: Problem, stage: Stage, target: float) -> Realization:
    """The smallest truncation that meets the chosen conditions and is no worse on the sweep."""
    assert stage.pencil is not None
    tables = [_chosen(problem, stage, side) for side in (LEFT, RIGHT)]
    tried = []
    for pencil in stage.pencil.truncations():
        result = check(pencil, stage.pencil.singular_values, tables)
        error = relative_error(pencil, problem.tables, 1.0)
        if result.is_acceptable and error <= max(target, (1 + 1e-6) * stage.error):
            return result
        tried.append((not result.is_acceptable, error, result))
    return min(tried, key=lambda entry: entry[:2])[2]


def _chosen(problem: Problem, stage: Stage, side: int) -> Table:
    slots = [block.left if side == LEFT else block.right for block in stage.blocks]
    conditions = [c for slot in slots for c in slot.conditions if not c.is_filler]
    count, (length, width) = len(conditions), problem.shape[:: 1 if side == LEFT else -1]
    directions = np.reshape([c.direction for c in conditions], (count, 1, length))
    norms = np.linalg.norm(directions, axis=2, keepdims=True)
    return Table(
        side=side,
        s=np.array([c.s for c in conditions], dtype=complex),
        h=np.reshape([c.h for c in conditions], (count, len(problem.structure))),
        values=np.reshape([c.value for c in conditions], (count, 1, width)) / norms,
        directions=directions / norms,
        dh=None,
        slopes=None,
        real=problem.real,
    )
