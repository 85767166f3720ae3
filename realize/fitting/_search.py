"""The search for a model, stage by stage."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from realize._estimation.selection import CandidateTable
from realize.errors import FitError
from realize.fitting._candidate import Candidate, Sketch
from realize.fitting._families import CandidatePool
from realize.fitting._loewner import loewner_witnesses
from realize.fitting._policy import SEARCH
from realize.fitting._problem import ResponseProblem
from realize.fitting._ranking import Goal, candidate_table, loser_rows, with_later_step
from realize.fitting._trust._aliasing import aliased_cost
from realize.fitting._trust._alternatives import Alternative, alternatives_to
from realize.fitting._trust._evidence import Rival, rivals_of

logger = logging.getLogger(__name__)

# Each finalist, fitted to all samples, with the candidate on the thinned ones that it came from.
Finalists = dict[Candidate, Candidate]


@dataclass(frozen=True)
class Selection:
    """`unstable` would have won but for its stability, and `larger` but for its order.

    `aliased` is the cost that late echoes add between the samples.
    """

    winner: Candidate
    rivals: list[Rival]
    alternatives: list[Alternative] = field(default_factory=list)
    larger: Sketch | None = None
    aliased: float = 0.0
    unstable: Candidate | None = None
    table: CandidateTable = field(default_factory=CandidateTable)


def search(problem: ResponseProblem, goal: Goal, starts: Sequence[Candidate] = ()) -> Selection:
    """The best model of `problem` by the ranking of `goal`, perhaps one near the `starts`."""
    # 1. Thin a dense sweep.
    thinned = problem.thinned(SEARCH.spline_error * goal.target_cost**0.5)
    logger.info("Searching on %d of %d frequencies", len(thinned.omega), len(problem.omega))

    # 2. Let each family of models propose delays and fit its candidates.
    pool = CandidatePool(thinned, goal, starts=starts)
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
    winner = best.prune_stalled(goal, pool.steps)
    table = _table(pool, finalists, list(finalists), only_stable=False)
    if winner.parameter_count < best.parameter_count:
        table = with_later_step(table, f"pruned from {best.parameter_count} parameters")
    return _selection(pool, winner, finalists[best], table)


def _selection(
    pool: CandidatePool, winner: Candidate, chosen: Candidate, table: CandidateTable
) -> Selection:
    """With what else the search saw, judged against `chosen`: the winner before its polish."""
    goal, tried = pool.goal, [each.sketch() for each in pool.tried if each not in pool.unreliable]
    everything = [*tried, *pool.steps, *pool.rational_witnesses(chosen)]
    everything += loewner_witnesses(chosen, goal)
    # A growing path model does not yet have all the delays that were asked for.
    eligible = tried + pool.steps if goal.delays is None and not pool.unreliable else tried
    has_misfit = not chosen.leaves_only_noise or chosen.is_overparametrized
    return Selection(
        winner,
        rivals=rivals_of(chosen, everything, goal.order),
        alternatives=alternatives_to(chosen, eligible, everything, goal),
        larger=pool.larger_witness(chosen),
        aliased=aliased_cost(chosen, pool.tried, chosen.parameter_count - 1) if has_misfit else 0.0,
        table=table,
    )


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
    ranking = goal.ranking(stable.candidates)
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
    winner = goal.best(competitors)
    return replace(_selection(stable, winner, finalists[winner], table), unstable=unstable)


def _stable_pool(pool: CandidatePool) -> CandidatePool:
    """The best stable candidate, those of a new search, and refits of the ones still ahead."""
    goal, stable, unstable = pool.goal, list[Candidate](), list[Candidate]()
    for _, candidate in goal.of_any_order().ranking(pool.candidates):
        (stable if candidate.counts_as_stable else unstable).append(candidate)
        if stable and goal.order in (None, stable[-1].order):
            break
    again = replace(pool, candidates=stable, tried=list(pool.tried))
    again.add_stable_families()
    if stable and goal.order in (None, (holder := goal.best(stable)).order):
        # A refit loses accuracy, so a larger model must have much to lose.
        unstable = [
            each
            for each in unstable
            if each.parameter_count <= holder.parameter_count
            or each.cost < SEARCH.stabilized_cost * holder.cost
        ]
    for refits, candidate in enumerate(unstable):
        if (refits < SEARCH.stabilized or not stable) and (refit := candidate.stabilize()):
            stable.append(refit)
            again.tried.append(refit)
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
