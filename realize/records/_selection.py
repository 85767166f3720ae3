"""Model selection for time records: one criterion for all models, and why each won or lost.

    score = deviance + (basic + nuisance) log N + extra · max(log N, 0.015 N) + ρ · χ²

The deviance is −2 log likelihood of the output error under an autoregressive noise model, and N
the number of samples. The other terms are sums over the table `Penalty`. ρ, from 0 to 1, is the
residual autocorrelation. The few rules that overrule the score each leave a reason in a `Choice`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Literal, TypeAlias

import numpy as np

from realize._core.text import percent, plural
from realize._estimation.options import FitOptions
from realize._estimation.selection import CandidateRow, CandidateTable, bic, bic_penalty
from realize.records._policy import POLICY

# Ranks the models that meet `tol` before all others, and those that have `order` before these.
_DEMAND = 1e9
_LISTED_RIVALS = 5


class Unit(Enum):
    """The term of the score to which a penalty adds. Only the first two count under `tol`."""

    BASIC = auto()
    EXTRA = auto()
    NUISANCE = auto()
    CHI2 = auto()


class Penalty(Enum):
    """The complexity penalties: unit, amount, and what is counted. `_policy` says why."""

    # fmt: off
    BASIC_PARAMETER   = Unit.BASIC,    1.0,                              "basic parameters"
    INITIAL_STATE     = Unit.BASIC,    1.0,                              "initial states"
    PAST_INPUT        = Unit.BASIC,    POLICY.past_input_penalty,        "unknown past inputs"
    PATH              = Unit.BASIC,    POLICY.path_penalty,              "paths"
    INTEGRATOR        = Unit.BASIC,    POLICY.integrator_penalty,        "integrators"
    DELAY_LENGTH      = Unit.BASIC,    POLICY.delay_length_penalty,      "long dead times"
    STATE_SPACE_DELAY = Unit.BASIC,    POLICY.state_space_delay_penalty, "delays"
    EXTRA_PARAMETER   = Unit.EXTRA,    1.0,                              "extra parameters"
    ECHO              = Unit.EXTRA,    POLICY.echo_penalty,              "echoes"
    LOOP              = Unit.EXTRA,    POLICY.loop_penalty,              "loops"
    DRIFT             = Unit.NUISANCE, POLICY.drift_penalty,             "a drift"
    REST              = Unit.NUISANCE, POLICY.rest_penalty,              "a start at rest"
    SPURIOUS_DRIFT    = Unit.CHI2,     POLICY.spurious_drift_penalty,    "a drift"
    TRANSIENT         = Unit.CHI2,     POLICY.transient_penalty,         "an initial transient"
    SLOW_POLE         = Unit.CHI2,     POLICY.slow_pole_penalty,         "slow poles"
    SLOW_OSCILLATION  = Unit.CHI2,     POLICY.slow_oscillation_penalty,  "slow oscillations"
    DETAIL            = Unit.CHI2,     POLICY.detail_penalty,            "zeros and further poles"
    LATE_RESPONSE     = Unit.CHI2,     POLICY.late_response_penalty,     "long dead times"
    SPARSE_DRIFT      = Unit.CHI2,     POLICY.sparse_drift_penalty,      "a drift"
    OSCILLATION       = Unit.CHI2,     POLICY.oscillation_penalty,       "oscillations"
    SPARSE_ECHO       = Unit.CHI2,     POLICY.sparse_echo_penalty,       "echoes"
    UNUSED_INPUT      = Unit.CHI2,     POLICY.unused_input_penalty,      "an unused input"
    # fmt: on

    def __new__(cls, *row: object) -> "Penalty":
        # Numbered, since rows that happened to be equal would become one member.
        member = object.__new__(cls)
        member._value_ = len(cls.__members__)
        return member

    def __init__(self, unit: Unit, amount: float, label: str) -> None:
        self.unit, self.amount, self.label = unit, amount, label


# How often a model incurs each penalty. The counts of those in χ² include the factor ρ.
Features: TypeAlias = list[tuple[Penalty, float]]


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

    def total(self, *units: Unit) -> float:
        return sum(each.amount * count for each, count in self.features if each.unit in units)

    def __str__(self) -> str:
        delays = ", ".join(f"{delay:.6g} s" for delay in self.delays) or "no delay"
        size = f"{plural(self.order, 'state')}, {plural(self.parameter_count, 'parameter')}"
        return f"{self.family}, {self.structure}, {size}; {delays}; error {percent(self.error)}"


def score(candidate: Candidate, options: FitOptions) -> float:
    """The criterion of this module, or with `tol` the size of the model. Lower is better."""
    samples, error, tol = candidate.samples, candidate.error, options.tol
    if tol is None:
        extra = candidate.total(Unit.EXTRA) * _parameter_weight(POLICY.extra_share, samples)
        deviance = candidate.deviance + candidate.total(Unit.CHI2)
        value = bic(deviance, candidate.total(Unit.BASIC, Unit.NUISANCE) + extra, samples)
    elif error <= tol:
        size = candidate.total(Unit.BASIC, Unit.EXTRA)
        value = bic(-_DEMAND, size + POLICY.met_tol_weight * error / tol, samples)
    else:
        weight = _parameter_weight(POLICY.missed_tol_share, samples)
        size = weight * candidate.total(Unit.BASIC, Unit.EXTRA)
        value = bic(2 * samples * np.log(error), size, samples)
    wrong_states = 0 if options.order is None else abs(candidate.order - options.order)
    return float(value + 2 * _DEMAND * wrong_states)


def _parameter_weight(share: float, samples: int) -> float:
    """In units of log N, the cost of a parameter that must remove `share` of the variance."""
    return max(1.0, share * samples / bic_penalty(samples))


def _penalties(candidate: Candidate) -> dict[str, float]:
    """What the criterion adds to the deviance, in χ², by the label of the penalty."""
    weights = {
        Unit.EXTRA: _parameter_weight(POLICY.extra_share, candidate.samples),
        Unit.CHI2: 1 / bic_penalty(candidate.samples),
    }
    costs = dict.fromkeys((each.label for each in Penalty), 0.0)
    for each, count in candidate.features:
        parameters = each.amount * count * weights.get(each.unit, 1.0)
        costs[each.label] += parameters * bic_penalty(candidate.samples)
    return costs


def _why_worse(loser: Candidate, winner: Candidate, tol: float | None) -> str:
    """The main reason that `loser` has the higher score."""
    if tol is not None:
        if loser.error > tol:
            return (
                "It misses tol." if winner.error <= tol else "It misses tol too, and scores worse."
            )
        is_larger = loser.total(Unit.BASIC, Unit.EXTRA) > winner.total(Unit.BASIC, Unit.EXTRA)
        return f"It meets tol too, but {'is more complex' if is_larger else 'has a larger error'}."
    own, other = _penalties(loser), _penalties(winner)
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
                losers.append(row(candidate, self._why_lost(candidate, winner, obstacle)))
        if reason is None:
            is_lowest = all(each.score >= 0 for each in losers)
            reason = "It has the lowest score" + ("." if is_lowest else " that no rule overrides.")
        return [row(winner, reason), *sorted(losers, key=lambda each: each.score)]

    def _why_lost(self, loser: Candidate, winner: Candidate, obstacle: str | None) -> str:
        options = self.options
        if options.order is not None and loser.order != winner.order:
            return f"Its number of states does not suit order={options.order}."
        lead = score(winner, options) - score(loser, options)
        if lead <= 0:
            return _why_worse(loser, winner, options.tol)
        if obstacle is None and lead <= POLICY.least_gain:
            return f"It gains under {POLICY.least_gain}, too little to replace the leader."
        return obstacle or "It lost to a model that a rule then set aside."


def _kind(candidate: Candidate) -> tuple[str, str, int, int]:
    return candidate.family, candidate.structure, candidate.order, candidate.parameter_count


def candidate_table(rows: Sequence[CandidateRow], options: FitOptions) -> CandidateTable:
    criterion = (
        "BIC of the output error under an autoregressive noise model, with complexity penalties"
        if options.tol is None
        else f"The penalised size of a model that meets tol; {_DEMAND:.0e} more if it does not"
    )
    return CandidateTable(tuple(rows), f"{criterion}. Figures are as they stood at each choice.")
