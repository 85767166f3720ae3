"""The other good trade-offs between size and error that a search came across."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from realize.fitting._candidate import Candidate, Sketch
from realize.fitting._policy import EVIDENCE, NOISE, SEARCH
from realize.fitting._problem import ResponseProblem
from realize.fitting._ranking import Goal, effective_size
from realize.fitting._trust._evidence import Rival, rivals_of


@dataclass(frozen=True, eq=False)
class Alternative:
    """A smaller model than the winner. One that `is_notable` is small, and has delays."""

    size: int
    constructor: Callable[[ResponseProblem], Candidate]
    rivals: list[Rival]
    is_notable: bool


def alternatives_to(
    winner: Candidate, eligible: Iterable[Sketch], everything: list[Sketch], goal: Goal
) -> list[Alternative]:
    """The stable trade-offs among `eligible`, the smallest first."""
    smaller = [
        each
        for each in eligible
        if 0 < each.parameter_count < winner.parameter_count
        and each.cost < EVIDENCE.alternative_cost
    ]
    fits: dict[Sketch, Candidate] = {}
    refits = 0
    while fresh := [each for each in _trade_offs(smaller, winner) if each not in fits]:
        for each in fresh:
            fits[each] = fit = each.constructor(winner.problem)
            if goal.stable and not fit.counts_as_stable:
                smaller.remove(each)
                is_far = each.parameter_count <= EVIDENCE.much_smaller * winner.parameter_count
                if is_far and _is_notable(each) and (refits := refits + 1) <= SEARCH.stabilized:
                    smaller += [stable.sketch() for stable in filter(None, [fit.stabilize()])]
    return [
        Alternative(
            each.parameter_count,
            each.constructor,
            rivals_of(fits[each], everything, None),
            _is_notable(each),
        )
        for each in _trade_offs(smaller, winner)
    ]


def _is_notable(model: Sketch) -> bool:
    return model.parameter_count <= EVIDENCE.witness_size and len(model.delay_values) > 0


def _trade_offs(models: list[Sketch], winner: Candidate) -> list[Sketch]:
    """The corners, and the loops near them that no smaller model beats."""
    corners = _corners(models, winner)
    points = [(_size(each), each.cost) for each in corners] + [(_size(winner), winner.cost)]
    hull = np.log(np.maximum(points, 1e-300)).T
    chosen, least = [], np.inf
    for each in sorted(models, key=lambda each: (_size(each), each.cost)):
        limit = EVIDENCE.near_hull * np.exp(np.interp(np.log(_size(each)), *hull))
        if each in corners or ("loop" in each.structure and each.cost < min(limit, least)):
            chosen.append(each)
        least = min(least, each.cost / EVIDENCE.near_hull)
    return sorted(chosen, key=lambda each: each.parameter_count)


def _size(model: Sketch | Candidate) -> float:
    return effective_size(model.parameter_count, len(model.delay_values))


def _corners(models: list[Sketch], winner: Candidate) -> list[Sketch]:
    """The lower convex hull of log cost over log size, by gift wrapping down from the winner."""
    corners, least = list[Sketch](), NOISE.rounding**2
    size, cost = _size(winner), winner.cost
    while rest := [each for each in models if _size(each) < size]:
        rises = np.log([max(each.cost, least) / max(cost, least) for each in rest])
        slopes = rises / np.log([size / _size(each) for each in rest])
        corners.insert(0, corner := rest[int(np.argmin(slopes))])
        size, cost = _size(corner), corner.cost
    return corners
