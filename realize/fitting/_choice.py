"""From the pool of candidates to one model, polished on all samples and stable if required."""

from dataclasses import dataclass, replace

from realize.errors import FitError
from realize.fitting._candidate import Candidate
from realize.fitting._paths._search import PathSearch
from realize.fitting._paths._solution import PathFit
from realize.fitting._problem import ResponseProblem
from realize.fitting._ranking import Goal
from realize.fitting._stabilization import is_acceptable, stabilized
from realize.fitting._strategy import Strategy, size_limit
from realize.models import Structure

# The search runs on at least this many samples, if the data has more than it needs.
_SEARCH_SAMPLES = 700
_FINALISTS = 3
_STABILIZATIONS = 3
# Scores are in parameters; models this close cannot be told apart by the data.
_TIE = 1.5
# The share of its error that a stalled model gives up to be smaller.
_PLATEAU = 0.03


@dataclass(frozen=True)
class Choice:
    """`rivals` fit about as well as `winner`. `unstable` would have won but for its stability."""

    winner: Candidate
    rivals: list[Candidate]
    unstable: Candidate | None


def choose(problem: ResponseProblem, goal: Goal, structure: str | Structure) -> Choice:
    """Search, polish the finalists, and pick one."""
    strategy = Strategy(problem.thinned(_SEARCH_SAMPLES, 0.2 * goal.enough**0.5), goal)
    if isinstance(structure, Structure):
        strategy.try_structure(structure)
    else:
        strategy.try_named(structure)
    if not strategy.pool:
        raise FitError(
            "No model of this structure and order can be fitted to so few samples. "
            "Measure at more frequencies, or ask for another order or structure."
        )
    ranked = goal.ranked(strategy.pool)
    finalists = [each for score, each in ranked[:_FINALISTS] if score <= ranked[0][0] + 10]
    pool = [_finished(each, problem, goal, structure) for each in finalists]
    best = goal.best(pool)
    if not goal.stable or is_acceptable(best):
        return Choice(_off_the_plateau(best, goal), _rivals(best, pool, goal), None)
    return Choice(_stable_instead(strategy, pool, problem, structure), [], best)


def _finished(
    candidate: Candidate, problem: ResponseProblem, goal: Goal, structure: str | Structure
) -> Candidate:
    polished = candidate.polished(problem)
    # What hid in the noise of a subset, or between its samples, may show in all of them.
    newly_short = goal.met_by(candidate) or (
        not polished.leaves_only_noise and candidate.leaves_only_noise
    )
    if isinstance(polished, PathFit) and not goal.met_by(polished) and newly_short:
        name = (
            "paths"
            if structure == "auto" and polished.structure != "rational"
            else polished.structure
        )
        search = PathSearch(problem, goal, name, size_limit(problem, goal), winning_size=0)
        return goal.best([polished, search.run(polished.layout)])
    return polished


def _off_the_plateau(winner: Candidate, goal: Goal) -> Candidate:
    """A model that stalled short of its goal has spent most of its last terms on nearly nothing."""
    stalled = winner.cost > goal.enough and not winner.leaves_only_noise and goal.order is None
    limit = size_limit(winner.problem, goal)
    if not (
        isinstance(winner, PathFit) and stalled and 100 < winner.parameter_count < 0.95 * limit
    ):
        return winner
    reached = min(winner.expected_cost, 1.15 * winner.cost) ** 0.5
    relaxed = replace(goal, tol=(1 + _PLATEAU) * reached)
    return PathSearch(winner.problem, relaxed, winner.structure, limit).trimmed(winner)


def _rivals(best: Candidate, pool: list[Candidate], goal: Goal) -> list[Candidate]:
    ranked = goal.ranked(pool)
    return [each for score, each in ranked if each is not best and score < ranked[0][0] + _TIE]


def _stable_instead(
    strategy: Strategy,
    finalists: list[Candidate],
    problem: ResponseProblem,
    structure: str | Structure,
) -> Candidate:
    """The best of the stable candidates and of constrained refits of the best unstable ones."""
    goal, stable, refits = strategy.goal, [], 0
    for _, candidate in replace(goal, order=None).ranked(strategy.pool):
        if is_acceptable(candidate):
            stable.append(candidate)
            if goal.order in (None, candidate.order):
                break
        elif refits < _STABILIZATIONS or not stable:
            refits += 1
            stable += filter(None, [stabilized(candidate)])
    if structure in ("auto", "rational", "dead_time", "paths"):
        # Paths are stable by construction, but an unstable leader has cut their search short.
        again = Strategy(strategy.problem, goal, list(stable))
        again.try_paths(str(structure))
        stable = again.pool
    pool = [each for each in finalists if is_acceptable(each)]
    for _, candidate in goal.ranked(stable)[:2] if stable else ():
        polished = _finished(candidate, problem, goal, structure)
        if is_acceptable(polished):
            pool.append(polished)
        elif problem is strategy.problem:
            pool.append(candidate)
        else:
            pool += filter(None, [stabilized(polished), candidate.on(problem)])
    if not pool:
        raise FitError(
            "No stable model of this structure was found. The system may be unstable or undamped: "
            "fit with stable=False, or with structure='auto'."
        )
    return goal.best(pool)
