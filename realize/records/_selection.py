"""Model selection for time records: one criterion for all models, and why each won or lost.

    score = deviance + (basic + nuisance) log N + extra · max(log N, 0.015 N) + ρ · χ²

The deviance is −2 log likelihood of the output error under an autoregressive noise model, and N
the number of samples. The other terms are sums over the table `Penalty`. ρ, from 0 to 1, is the
residual autocorrelation. The few rules that overrule the score each leave a reason in a `Choice`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from realize._core.text import percent, plural
from realize._estimation.options import FitOptions
from realize._estimation.selection import CandidateRow, CandidateTable, bic, bic_penalty
from realize.records._policy import POLICY, Features, Penalty

# Ranks the models that meet `tol` before all others, and those that have `order` before these.
_DEMAND = 1e9
_LISTED_RIVALS = 5


@dataclass(frozen=True, kw_only=True)
class Candidate:
    """What the criterion knows of a fitted model, for one output or for all."""

    family: Literal["Process model", "State-space model"]
    structure: str
    order: int
    parameter_count: int
    delays: tuple[float, ...]
    error: float
    samples: int
    deviance: float
    features: Features

    def size(self) -> float:
        """The penalised number of parameters, by which models are ranked under `tol`."""
        return sum(each.amount * n for each, n in self.features if each.term in ("basic", "extra"))

    def penalties(self) -> dict[str, float]:
        """What the criterion adds to the deviance, in χ², by the label of the penalty."""
        log_n = bic_penalty(self.samples)
        extra = max(log_n, POLICY.extra_share * self.samples)
        weights = {"basic": log_n, "nuisance": log_n, "extra": extra, "χ²": 1.0}
        costs = {each.label: 0.0 for each in Penalty}
        for each, count in self.features:
            costs[each.label] += each.amount * count * weights[each.term]
        return costs

    def __str__(self) -> str:
        delays = ", ".join(f"{delay:.6g} s" for delay in self.delays) or "no delay"
        size = f"{plural(self.order, 'state')}, {plural(self.parameter_count, 'parameter')}"
        return f"{self.family}, {self.structure}, {size}; {delays}; error {percent(self.error)}"


def score(candidate: Candidate, options: FitOptions) -> float:
    """The criterion of this module, or with `tol` the size of the model. Lower is better."""
    samples, error, tol = candidate.samples, candidate.error, options.tol
    if tol is None:
        value = candidate.deviance + sum(candidate.penalties().values())
    elif error <= tol:
        value = bic(-_DEMAND, candidate.size() + POLICY.met_tol_weight * error / tol, samples)
    else:
        weight = max(bic_penalty(samples), POLICY.missed_tol_share * samples)
        value = 2 * samples * np.log(error) + weight * candidate.size()
    wrong_states = 0 if options.order is None else abs(candidate.order - options.order)
    return float(value + 2 * _DEMAND * wrong_states)


def _why_lost(
    loser: Candidate, winner: Candidate, obstacle: str | None, options: FitOptions
) -> str:
    if options.order is not None and loser.order != winner.order:
        return f"Its number of states does not suit order={options.order}."
    lead, tol = score(winner, options) - score(loser, options), options.tol
    if obstacle is None and 0 < lead <= POLICY.least_chi2_gain:
        return f"It gains under {POLICY.least_chi2_gain} in χ², too little to replace the leader."
    if lead > 0:
        return obstacle or "It lost to a model that a rule then set aside."
    if tol is not None and loser.error > tol:
        return "It misses tol." if winner.error <= tol else "It misses tol too, and scores worse."
    if tol is not None:
        fault = "is more complex" if loser.size() > winner.size() else "has a larger error"
        return f"It meets tol too, but {fault}."
    own, other = loser.penalties(), winner.penalties()
    misfit, added = loser.deviance - winner.deviance, sum(own.values()) - sum(other.values())
    if misfit >= added:
        return f"It fits worse, by {misfit:.1f} in χ²."
    label = max(own, key=lambda label: own[label] - other[label])
    fit = f"fits only {-misfit:.1f} better" if round(misfit, 1) < 0 else "fits no better"
    return f"It pays {added:.1f} more in penalties, above all for {label}, and {fit}."


@dataclass
class Choice:
    """The candidates among which one is chosen, gathered for `RecordFit.candidates`."""

    group: str
    options: FitOptions
    names_family: bool = False  # Whether each reason begins with the family of its model.
    rejected: list[tuple[Candidate, str]] = field(default_factory=list)
    _weighed: list[tuple[Candidate, str | None]] = field(default_factory=list)

    def add(self, candidate: Candidate, obstacle: str | None = None) -> None:
        """Record a candidate, with the `obstacle` that keeps it from winning whatever its score."""
        self._weighed.append((candidate, obstacle))

    def reject(self, candidate: Candidate, reason: str) -> None:
        """Record a candidate that a rule sets aside. The table always lists it."""
        self.rejected.append((candidate, reason))

    def rows(self, winner: Candidate, reason: str | None = None) -> list[CandidateRow]:
        """The winner, the rejected, and the best rivals that differ in structure or size."""
        options = replace(self.options, order=None)

        def row(candidate: Candidate, reason: str) -> CandidateRow:
            return CandidateRow(
                structure=candidate.structure,
                order=candidate.order,
                parameter_count=candidate.parameter_count,
                delays=candidate.delays,
                error=candidate.error,
                score=score(candidate, options) - score(winner, options),
                chosen=candidate is winner,
                reason=f"{candidate.family}. {reason}" if self.names_family else reason,
                group=self.group,
            )

        losers = [row(*each) for each in self.rejected]
        listed = {_kind(winner), *(_kind(candidate) for candidate, _ in self.rejected)}
        for candidate, obstacle in sorted(self._weighed, key=lambda each: score(each[0], options)):
            if _kind(candidate) not in listed and len(losers) < len(self.rejected) + _LISTED_RIVALS:
                listed.add(_kind(candidate))
                losers.append(row(candidate, _why_lost(candidate, winner, obstacle, self.options)))
        if reason is None:
            is_lowest = all(each.score >= 0 for each in losers)
            reason = "It has the lowest score" + ("." if is_lowest else " that no rule overrides.")
        return [row(winner, reason), *sorted(losers, key=lambda each: each.score)]


def _kind(candidate: Candidate) -> tuple[str, str, int, int]:
    return candidate.family, candidate.structure, candidate.order, candidate.parameter_count


def candidate_table(rows: Sequence[CandidateRow], options: FitOptions) -> CandidateTable:
    criterion = (
        "BIC of the output error under an autoregressive noise model, with complexity penalties"
        if options.tol is None
        else f"The penalised size of a model that meets tol; {_DEMAND:.0e} more if it does not"
    )
    return CandidateTable(tuple(rows), f"{criterion}. Figures are as they stood at each choice.")
