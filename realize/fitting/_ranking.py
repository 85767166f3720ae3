"""Why one model beats another: the criterion, and the table that explains it.

A model with k parameters, of which d are delays, has the size K = k + 2 min(d, 8). With the cost c
(the squared relative error), N real observations, and the noise variance σ² that the most accurate
candidate leaves, the lowest score wins:

    score = BIC / log N = K + c / (σ² log N)

So a parameter must remove σ² log N from the cost. Three rules come on top:

- Without `tol`, once the error is under 0.9%, a parameter must also remove 2% of the cost.
- With `tol`, a model that is expected to meet it on new samples beats any that is not. Among those
  that do, the score is K + c / (2 tol²), in which the error only breaks ties.
- With `order`, only the models of that order compete, if there are any.

The numbers are those of `_policy.RankingPolicy`. Whatever its score, a model is ruled out if it is
unreliable between the samples (`_families`), or unstable (`_search`).
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np

from realize._core.text import listing, percent
from realize._estimation.options import FitOptions
from realize._estimation.selection import CandidateRow, CandidateTable, bic, bic_penalty
from realize.fitting._candidate import Candidate
from realize.fitting._policy import NOISE, RANKING, SEARCH
from realize.fitting._problem import ResponseProblem

CandidateT = TypeVar("CandidateT", bound=Candidate)
# The parameter count and the cost of each of some models.
Front = list[tuple[int, float]]


@dataclass(frozen=True)
class Goal(FitOptions):
    """The options of a fit, with delays in the problem's units, and the ranking that they imply.

    `check` sees each LFT that takes the lead, and may end the search by raising.
    """

    check: Callable[[Candidate], None] | None = None

    def score(self, candidate: Candidate, reference: Candidate) -> float:
        """The criterion, with the noise that `reference` leaves. Lower is better."""
        size = _size(candidate)
        if self.meets_tol(candidate):
            return size + RANKING.tie_break * candidate.cost / self.target_cost
        cost = candidate.ranking_cost if self.tol is None else candidate.expected_cost
        return self._scaled_bic(cost, size, reference)

    def _scaled_bic(self, cost: float, size: float, reference: Candidate) -> float:
        """BIC / log N: `size`, plus the parameters that it would be worth to remove all `cost`."""
        variance, count = reference.noise.variance, reference.bic_observations
        if self.tol is not None:
            return RANKING.missed_tol + bic(cost / variance, size, count) / bic_penalty(count)
        # Between `knee` and `target`, the least gain asks more of a parameter than the noise does.
        cost, target = max(cost, NOISE.rounding**2), self.target_cost
        knee = min(reference.noise_penalty / RANKING.least_gain, target)
        outside = min(cost, knee) + max(cost - target, 0)
        between = np.log(np.clip(cost, knee, target) / knee) / RANKING.least_gain
        return bic(outside / variance, size + between, count) / bic_penalty(count)

    def scores(self, candidates: Sequence[Candidate]) -> list[float]:
        reference = _reference(candidates)
        return [self.score(candidate, reference) for candidate in candidates]

    def ranking(self, candidates: Iterable[CandidateT]) -> list[tuple[float, CandidateT]]:
        """The candidates that compete, with their scores, the best first."""
        if not (pool := list(candidates)):
            return []
        scored = list(zip(self.scores(pool), pool, strict=True))
        exact = [pair for pair in scored if pair[1].order == self.order]
        return sorted(exact or scored, key=lambda pair: pair[0])

    def best(self, candidates: Iterable[CandidateT]) -> CandidateT:
        return self.ranking(candidates)[0][1]

    @property
    def target_cost(self) -> float:
        """The cost down to which a model must grow, noise permitting."""
        return (RANKING.default_tol if self.tol is None else max(self.tol, NOISE.rounding)) ** 2

    def is_met_by(self, candidate: Candidate) -> bool:
        """Whether the error is small enough, on new samples too."""
        return candidate.expected_cost <= self.target_cost

    def meets_tol(self, candidate: Candidate) -> bool:
        return self.tol is not None and self.is_met_by(candidate)

    def penalty(self, cost: float, noise_penalty: float) -> float:
        """What a parameter must remove from the cost of a model to pay for itself."""
        if cost > self.target_cost:
            return noise_penalty
        return max(noise_penalty, RANKING.least_gain * cost) if self.tol is None else np.inf

    def size_bound(self, candidates: Collection[Candidate]) -> float:
        """The most parameters with which a model that leaves only noise could beat `candidates`."""
        if self.order is not None or not candidates:
            return np.inf
        if (leader := self.best(candidates)).cost > RANKING.poor_cost:
            return np.inf
        score = self.score(leader, leader)
        if self.meets_tol(leader):
            return score
        margin = RANKING.noise_sigmas / np.sqrt(leader.problem.observations)
        least_cost = leader.noise.cost * (1 - margin)
        if self.tol is not None and least_cost < self.target_cost:
            return np.inf
        return score - self._scaled_bic(least_cost, 0, leader)

    def size_limit(self, problem: ResponseProblem) -> int:
        """The most parameters of any model. It is lower if the user has not asked for accuracy."""
        default = max(RANKING.default_size, RANKING.default_entry_size * problem.entries)
        limit = min(
            RANKING.entry_size * problem.entries,
            RANKING.size_per_observation * problem.observations,
        )
        return int(min(limit, default) if self.tol is None else limit)

    def of_any_order(self) -> Self:
        return replace(self, order=None)

    def for_part(self) -> Self:
        """The goal of an auxiliary fit, which has any order and is not reported."""
        return replace(self, order=None, progress=None, check=None)

    def report(self, candidate: Candidate) -> None:
        """Call the user's `progress`."""
        if self.progress is not None:
            self.progress(candidate.structure, candidate.parameter_count, candidate.error)

    def structure_name(self, candidate: Candidate) -> str:
        """The name that the result shows: a matrix loop that the search chose is a "loop"."""
        is_loop = isinstance(self.structure, str) and candidate.structure == "state_delay"
        return "loop" if is_loop else candidate.structure


def cost_ratio(candidate: Candidate, rivals: Front) -> float:
    """The candidate's cost over the least cost of the rivals that are no larger."""
    costs = [cost for count, cost in rivals if count <= candidate.parameter_count]
    return candidate.cost / max(min(costs, default=np.inf), NOISE.rounding**2)


def effective_size(parameters: int, delays: int) -> float:
    return parameters + RANKING.delay_surcharge * min(delays, RANKING.surcharged_delays)


def _size(candidate: Candidate) -> float:
    return effective_size(candidate.parameter_count, candidate.free_delay_count)


def _reference(candidates: Collection[Candidate]) -> Candidate:
    """The candidate that shows the noise: the most accurate, unless it fits coloured noise."""
    ranked = sorted(candidates, key=lambda candidate: candidate.ranking_cost)
    for candidate in ranked:
        if candidate.is_white or RANKING.causal_share * candidate.cost > ranked[0].cost:
            break
        if candidate.noise.correlation > 1:
            return candidate
    return ranked[0]


def loser_rows(
    goal: Goal,
    winner: Candidate,
    losers: Iterable[Candidate],
    competitors: Collection[Candidate],
    unreliable: Collection[Candidate] = (),
) -> list[CandidateRow]:
    """A row for each loser, the best first, scored against `winner` as among `competitors`."""
    reference, rows = _reference(competitors), []
    for loser in losers:
        score = goal.score(loser, reference) - goal.score(winner, reference)
        reason = _why_lost(goal, loser, winner, score, is_unreliable=loser in unreliable)
        rows.append(_row(goal, loser, score, reason, chosen=False))
    return sorted(rows, key=lambda row: row.score)


def candidate_table(
    goal: Goal, winner: Candidate, losers: list[CandidateRow], *, only_stable: bool
) -> CandidateTable:
    """The winner, then the best few losers of each structure, with one row for each order.

    Of two `losers` of one structure and order, the earlier is kept. One that was ruled out
    although it scored better than the winner has a row of its own.
    """
    chosen = _row(goal, winner, 0.0, _why_won(goal, winner, only_stable=only_stable), chosen=True)
    distinct: dict[tuple[str, int, bool], CandidateRow] = {}
    for row in (chosen, *losers):
        distinct.setdefault((row.structure, row.order, row.score < 0), row)
    rows, counts = [chosen], Counter[str]()
    for row in sorted(distinct.values(), key=lambda row: (row.order != goal.order, row.score)):
        if not row.chosen and counts[row.structure] < RANKING.listed_rivals:
            counts[row.structure] += 1
            rows.append(row)
    criterion = (
        "The score is the Bayesian information criterion, counted in parameters, less that of the "
        f"winner as selected. Each of the first {RANKING.surcharged_delays} delays counts as "
        f"{1 + RANKING.delay_surcharge:g} parameters. "
    )
    if goal.tol is None:
        criterion += (
            f"Under an error of {percent(RANKING.default_tol)}, each parameter must also remove "
            f"{percent(RANKING.least_gain)} of the squared error."
        )
    else:
        criterion += f"If tol is met, size decides. Missing it adds {RANKING.missed_tol:g}."
    return CandidateTable(tuple(rows), criterion)


def with_later_step(table: CandidateTable, step: str) -> CandidateTable:
    """The table with a remark on what else shaped the winner."""
    chosen = replace(table[0], reason=f"{table[0].reason}; {step}")
    return replace(table, rows=(chosen, *table.rows[1:]))


def _row(goal: Goal, fit: Candidate, score: float, reason: str, *, chosen: bool) -> CandidateRow:
    return CandidateRow(
        structure=goal.structure_name(fit),
        order=fit.order,
        parameter_count=fit.parameter_count,
        delays=tuple(sorted((fit.delay_values / fit.problem.omega_unit).tolist())),
        error=fit.error,
        score=float(score),
        chosen=chosen,
        reason=reason,
    )


def _why_won(goal: Goal, winner: Candidate, *, only_stable: bool) -> str:
    conditions = {
        "are stable": only_stable,
        f"have order {goal.order}": winner.order == goal.order,
        "meet tol": goal.meets_tol(winner),
    }
    held = listing(text for text, holds in conditions.items() if holds)
    reason = f"lowest score of those that {held}" if held else "lowest score"
    if goal.tol is not None and not goal.is_met_by(winner):
        return f"{reason}, but {_how_tol_is_missed(goal, winner)}"
    return reason


def _how_tol_is_missed(goal: Goal, fit: Candidate) -> str:
    return "misses tol" if fit.cost > goal.target_cost else "may miss tol on new samples"


def _why_lost(
    goal: Goal, loser: Candidate, winner: Candidate, score: float, *, is_unreliable: bool
) -> str:
    """The first rule that puts `loser` behind. `score` is its own less the winner's."""
    order = goal.order
    if order is not None and (loser.order > order or loser.order < order == winner.order):
        return f"does not have order {order}"
    if is_unreliable:
        return "may be far off between the samples"
    if score < 0 or loser.order == order != winner.order:
        return "not stable" if goal.stable and not loser.counts_as_stable else "not a finalist"
    is_larger = _size(loser) > _size(winner)
    if goal.meets_tol(winner):
        if not goal.is_met_by(loser):
            return _how_tol_is_missed(goal, loser)
        return "meets tol, but is larger" if is_larger else "meets tol, but is less accurate"
    if loser.cost >= winner.cost:
        reason = "larger, and no more accurate" if is_larger else "less accurate"
    elif not is_larger:
        reason = "no better on new samples"
    elif loser.free_delay_count > winner.free_delay_count:
        reason = "gains too little for its further delays"
    else:
        reason = "gains too little for its size"
    return f"{reason}; nearly a tie" if score < SEARCH.tie else reason
