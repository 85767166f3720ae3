"""A search from several starts: a model that oscillates has a minimum at each wrong period."""

import logging
from dataclasses import replace

import numpy as np

from realize._core.arrays import Array
from realize.greybox._identification._criteria import PredictionErrors
from realize.greybox._identification._policy import POLICY
from realize.greybox._identification._search import (
    LikelihoodProblem,
    Progress,
    ScoringRun,
    fisher_scoring,
)
from realize.greybox._identification._uncertainty import fails_residual_tests
from realize.greybox._nonlinear._criterion import SimulatedCriterion
from realize.greybox._nonlinear._policy import SIMULATION_POLICY

logger = logging.getLogger(__name__)


def multistart_search(
    problem: LikelihoodProblem,
    criterion: SimulatedCriterion,
    errors: PredictionErrors,
    progress: Progress,
) -> tuple[ScoringRun, list[ScoringRun]]:
    """The winner, and all runs. The first run starts at the first guesses, which have `errors`."""
    runs = [best := fisher_scoring(problem, problem.coordinates.start, errors, progress)]

    def may_be_local(run: ScoringRun) -> bool:
        # The errors of a mean are always coloured, so no test of them confirms a minimum.
        parts = (run.errors.normalized[span] for _, span in criterion.spans)
        return criterion.is_mean or any(map(fails_residual_tests, parts))

    def restart_wins(z: Array, start: str) -> bool:
        if (first := problem.errors_at(z)) is None:
            logger.info("The model breaks down at the start from %s", start)
            return False
        runs.append(fisher_scoring(problem, z, first, progress, start=start))
        return runs[-1].errors.objective < best.errors.objective - POLICY.restart_gain

    if not criterion.is_mean and may_be_local(best):
        z = _growing_record_start(problem, criterion)
        best = runs[-1] if restart_wins(z, "a growing record") else best
    for _ in range(SIMULATION_POLICY.scans):
        scanned = _scan_start(problem, criterion, best.z) if may_be_local(best) else None
        if scanned is None or not restart_wins(*scanned):
            break
        best = runs[-1]
    logger.info("Starts tried: %d. The one from %s wins", len(runs), best.start)
    return best, runs


def _growing_record_start(problem: LikelihoodProblem, criterion: SimulatedCriterion) -> Array:
    """The estimate from ever longer beginnings of the records, in which there are fewer minima."""
    z, policy = problem.coordinates.start, SIMULATION_POLICY
    for share in policy.record_shares:
        lengths = tuple(max(int(np.ceil(share * len(e.t))), 2) for e in criterion.experiments)
        experiments = tuple(
            replace(each, seen=each.seen & (np.arange(len(each.t)) < length)[:, None])
            for each, length in zip(criterion.experiments, lengths, strict=True)
        )
        if sum(each.seen.sum() for each in experiments) >= policy.samples_per_parameter * len(z):
            beginning = replace(criterion, experiments=experiments, lengths=lengths)
            short, start = replace(problem, criterion=beginning), f"{share:.0%} of the samples"
            if errors := short.errors_at(z):
                z = fisher_scoring(short, z, errors, None, policy.share_iterations, start).z
    return z


def _scan_start(
    problem: LikelihoodProblem, criterion: SimulatedCriterion, z: Array
) -> tuple[Array, str] | None:
    """The point that gains most by moving one parameter from `z`, and its name, if any gains."""
    policy, coordinates = SIMULATION_POLICY, problem.coordinates
    rough = replace(problem, criterion=criterion.with_realizations(policy.scan_realizations))
    offsets = np.log(policy.scan_factor) * np.linspace(-1, 1, policy.scan_points)
    best, best_gain, middle = None, policy.scan_least_gain, policy.scan_points // 2
    for name, axis in zip(coordinates.names, np.diag(coordinates.unit_steps(z)), strict=True):
        if name not in criterion.model.parameters:
            continue
        points = (z + np.outer(offsets, axis)).clip(coordinates.lower, coordinates.upper)
        costs = [each.objective if each else np.inf for each in rough.errors_at_each([*points])]
        lowest = int(np.argmin(costs))
        gain = costs[middle] - costs[lowest]
        logger.debug("A scan of %s gains %.4g, %d points away", name, gain, lowest - middle)
        # A neighbour does not count: few realizations put the minimum a little beside that of many.
        if abs(lowest - middle) > 1 and best_gain < gain < np.inf:
            best, best_gain = (points[lowest], f"a scan of {name}"), gain
    return best
