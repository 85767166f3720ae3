"""Second searches. A model that oscillates has a local minimum at each wrong period."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from realize._core.arrays import Array
from realize.greybox._identification._criteria import PredictionErrors
from realize.greybox._identification._fisher_scoring import fisher_scoring
from realize.greybox._identification._problem import LikelihoodProblem
from realize.greybox._identification._uncertainty import fails_residual_tests
from realize.greybox._nonlinear._criterion import SimulatedCriterion

Progress = Callable[[int, float], None] | None
Found = tuple[Array, PredictionErrors, bool]

_SHARES = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2)
# A scan reaches from half a positive parameter's value to twice it, with the value in the middle.
_SCAN = np.log(2) * np.linspace(-1, 1, 23)
_SCAN_REALIZATIONS = 4
_MOST_SCANS = 3


def deepest_minimum(
    problem: LikelihoodProblem,
    criterion: SimulatedCriterion,
    errors: PredictionErrors,
    progress: Progress,
) -> Found:
    """From the first guess, whose `errors` are given, and from elsewhere if that falls short."""

    def in_doubt(found: Found) -> bool:
        # The errors of a mean are always coloured, so they cannot vouch for a minimum.
        parts = (found[1].normalized[span] for _, span in criterion.spans)
        return criterion.seed is not None or any(map(fails_residual_tests, parts))

    def better(found: Found, start: Array | None) -> Found:
        if start is None or (errors := problem.errors_at(start)) is None:
            return found
        other = fisher_scoring(problem, start, errors, progress)
        return other if other[1].cost < found[1].cost - 1 else found

    found = fisher_scoring(problem, problem.coordinates.start, errors, progress)
    if criterion.seed is None and in_doubt(found):
        found = better(found, _from_short_to_long(problem, criterion))
    for _ in range(_MOST_SCANS):
        before = found
        if in_doubt(found):
            found = better(found, _lowest_in_scans(problem, criterion, found[0]))
        if found is before:
            break
    return found


def _from_short_to_long(problem: LikelihoodProblem, criterion: SimulatedCriterion) -> Array:
    """An oscillation of the wrong period leaves fewer minima in a short record."""
    z = problem.coordinates.start
    for share in _SHARES:
        lengths = tuple(max(int(np.ceil(share * len(e.t))), 2) for e in criterion.experiments)
        experiments = tuple(
            replace(each, seen=each.seen & (np.arange(len(each.t)) < length)[:, None])
            for each, length in zip(criterion.experiments, lengths, strict=True)
        )
        if sum(each.seen.sum() for each in experiments) >= 2 * len(z):
            beginning = replace(criterion, experiments=experiments, lengths=lengths)
            short = replace(problem, criterion=beginning)
            if errors := short.errors_at(z):
                z = fisher_scoring(short, z, errors, None, iterations=15)[0]
    return z


def _lowest_in_scans(
    problem: LikelihoodProblem, criterion: SimulatedCriterion, z: Array
) -> Array | None:
    """The lowest point that one parameter alone can reach from the minimum `z`, if it is lower."""
    few = replace(criterion, count=min(criterion.count, _SCAN_REALIZATIONS))
    rough, coordinates = replace(problem, criterion=few), problem.coordinates
    best, most_gain, middle = None, 1.0, len(_SCAN) // 2
    for name, axis in zip(coordinates.names, np.diag(coordinates.reach(z)), strict=True):
        if name not in criterion.model.parameters:
            continue
        points = (z + np.outer(_SCAN, axis)).clip(coordinates.lower, coordinates.upper)
        costs = np.array(
            [each.cost if each else np.inf for each in rough.errors_at_each([*points])]
        )
        lowest = int(costs.argmin())
        # The mean of a few realizations has its minimum a little beside that of many.
        if abs(lowest - middle) > 1 and most_gain < costs[middle] - costs[lowest] < np.inf:
            best, most_gain = points[lowest], costs[middle] - costs[lowest]
    return best
