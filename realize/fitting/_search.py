"""The search for a model, stage by stage."""

import logging
from dataclasses import dataclass

from realize._estimation.selection import CandidateTable
from realize.errors import FitError
from realize.fitting._candidate import Candidate
from realize.fitting._families import PATH_STRUCTURES, CandidatePool
from realize.fitting._policy import SEARCH
from realize.fitting._problem import ResponseProblem
from realize.fitting._ranking import Goal, candidate_table, loser_rows, with_later_step

logger = logging.getLogger(__name__)

# Each finalist, fitted to all samples, with the candidate on the thinned ones that it came from.
Finalists = dict[Candidate, Candidate]


@dataclass(frozen=True)
class Selection:
    """`rivals` tie with `winner`. `unstable` would have won but for its stability."""

    winner: Candidate
    rivals: list[Candidate]
    unstable: Candidate | None
    table: CandidateTable


def search(problem: ResponseProblem, goal: Goal) -> Selection:
    """The best model of `problem` by the ranking of `goal`."""
    # 1. Thin a dense sweep.
    thinned = problem.thinned(SEARCH.spline_error * goal.target_cost**0.5)
    logger.info("Searching on %d of %d frequencies", len(thinned.omega), len(problem.omega))

    # 2. Let each family of models propose delays and fit its candidates.
    pool = CandidatePool(thinned, goal)
    pool.add_families()
    if not pool.candidates:
        raise FitError(
            "No model of this structure and order can be fitted to so few samples. "
            "Measure at more frequencies, or ask for another order or structure."
        )

    # 3. Polish the best few on all samples, and rank them again.
    ranking = goal.ranking(pool.candidates)[: SEARCH.finalists]
    close = [each for score, each in ranking if score <= ranking[0][0] + SEARCH.finalist_margin]
    logger.info("Polishing the best %d of %d candidates", len(close), len(pool.candidates))
    finalists = {_polish(each, problem, goal): each for each in close}
    best = goal.best(finalists)

    # 4. If the best is unstable, take the best stable model instead.
    if goal.stable and not best.counts_as_stable:
        logger.info("The best model, %s, is not stable", best)
        return _stable_selection(pool, finalists, problem, unstable=best)

    # 5. Prune a winner whose growth stalled short of the goal.
    winner, final = best.prune_stalled(goal), goal.ranking(finalists)
    rivals = [each for score, each in final[1:] if score < final[0][0] + SEARCH.tie]
    table = _table(pool, finalists, list(finalists), only_stable=False)
    if winner.parameter_count < best.parameter_count:
        table = with_later_step(table, f"pruned from {best.parameter_count} parameters")
    return Selection(winner, rivals, None, table)


def _polish(candidate: Candidate, problem: ResponseProblem, goal: Goal) -> Candidate:
    """The candidate refined on all samples, and grown further if they show what it missed."""
    polished = candidate.polish(problem)
    logger.debug("Polished %s: %s", polished, polished.status)
    fell_short = goal.is_met_by(candidate) or (
        candidate.leaves_only_noise and not polished.leaves_only_noise
    )
    return polished.regrow(goal) if fell_short and not goal.is_met_by(polished) else polished


def _stable_selection(
    pool: CandidatePool, finalists: Finalists, problem: ResponseProblem, unstable: Candidate
) -> Selection:
    """The best of the stable finalists and of the best stable candidates, once polished."""
    goal, stable, finalists = pool.goal, _stable_pool(pool), dict(finalists)
    competitors = [each for each in finalists if each.counts_as_stable]
    ranking = goal.ranking(stable.candidates) if stable.candidates else []
    for _, candidate in ranking[: SEARCH.stable_finalists]:
        polished = _polish(candidate, problem, goal)
        if polished.counts_as_stable:
            versions = [polished]
        elif problem is pool.problem:
            versions = [candidate]
        else:
            versions = [*filter(None, [polished.stabilize(), candidate.on(problem)])]
        competitors += versions
        finalists.update(dict.fromkeys(versions, candidate))
    if not competitors:
        raise FitError(
            "No stable model of this structure was found. The system may be unstable or undamped: "
            "fit with stable=False, or with structure='auto'."
        )
    table = _table(stable, finalists, competitors, only_stable=True)
    return Selection(goal.best(competitors), [], unstable, table)


def _stable_pool(pool: CandidatePool) -> CandidatePool:
    """The best stable candidate, stable refits of those ahead of it, and new path models."""
    goal, stable, refits = pool.goal, [], 0
    for _, candidate in goal.of_any_order().ranking(pool.candidates):
        if candidate.counts_as_stable:
            stable.append(candidate)
            if goal.order in (None, candidate.order):
                break
        elif refits < SEARCH.stabilized or not stable:
            refits += 1
            stable += filter(None, [candidate.stabilize()])
    again = CandidatePool(pool.problem, goal, stable, [*pool.tried, *stable], pool.unreliable)
    if isinstance(goal.structure, str) and goal.structure in PATH_STRUCTURES:
        # Paths are stable by construction, but an unstable leader has cut their search short.
        again.add_paths(goal.structure)
    return again


def _table(
    pool: CandidatePool, finalists: Finalists, competitors: list[Candidate], *, only_stable: bool
) -> CandidateTable:
    """Each loser against the best of `competitors`, on the samples on which it lost."""
    goal, best = pool.goal, pool.goal.best(competitors)
    early = [each for each in pool.tried if each not in finalists.values()]
    losers = loser_rows(goal, best, [each for each in finalists if each is not best], competitors)
    ranked = pool.candidates or finalists.values()
    losers += loser_rows(goal, finalists[best], early, ranked, pool.unreliable)
    return candidate_table(goal, best, losers, only_stable=only_stable)
