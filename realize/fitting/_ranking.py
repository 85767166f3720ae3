"""What the user asked for, and how models are ranked against it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from realize.fitting._candidate import Candidate
from realize.fitting._noise import ROUNDING
from realize.models import Parameter

# Without a tolerance, a model grows until its error is noise or below this aim. From there on,
# each further parameter must remove the share `WORTHWHILE` of the squared error.
AIM = 0.009
WORTHWHILE = 0.02
# A delay is the best of many tried, and a claim about the physics, so it must earn more than a
# coefficient does. The unit is parameters.
DELAY_SURCHARGE = 2.0
# Further delays are echoes that share the work of poles, and claim nothing new.
_SURCHARGED_DELAYS = 8
# Ranks every model that misses a tolerance behind those that meet it.
_MISSED = 1e7

CandidateT = TypeVar("CandidateT", bound=Candidate)


@dataclass(frozen=True)
class Goal:
    """The options of a fit. `delays` are in the problem's units, and None if the user gave none."""

    tol: float | None = None
    order: int | None = None
    delays: tuple[Parameter, ...] | None = None
    stable: bool = True
    report: Callable[[Candidate], None] = lambda candidate: None

    @property
    def enough(self) -> float:
        """The squared error at which growth stops being required."""
        return (AIM if self.tol is None else max(self.tol, ROUNDING)) ** 2

    def met_by(self, candidate: Candidate) -> bool:
        """Whether the error is small enough, on fresh samples too."""
        return candidate.expected_cost <= self.enough

    def price(self, cost: float, noise_price: float) -> float:
        """The squared error that one parameter is worth in a model whose own is `cost`."""
        if cost > self.enough:
            return noise_price
        return max(noise_price, WORTHWHILE * cost) if self.tol is None else np.inf

    def score(self, candidate: Candidate, noise_price: float) -> float:
        """Parameters, plus the error counted in parameters at `price`. Lower is better."""
        size = candidate.parameter_count + DELAY_SURCHARGE * min(
            candidate.free_delay_count, _SURCHARGED_DELAYS
        )
        if self.tol is None:
            return size + self._error_in_parameters(candidate.full_cost, noise_price)
        if self.met_by(candidate):
            # Among models that meet the tolerance, the error only breaks ties.
            return size + 0.5 * candidate.cost / self.enough
        return size + _MISSED + candidate.expected_cost / noise_price

    def _error_in_parameters(self, cost: float, noise_price: float) -> float:
        """The integral of 1 / `price` up to `cost`."""
        cost = max(cost, ROUNDING**2)
        knee = min(noise_price / WORTHWHILE, self.enough)
        linear = min(cost, knee) + max(cost - self.enough, 0)
        return linear / noise_price + np.log(np.clip(cost, knee, self.enough) / knee) / WORTHWHILE

    def budget(self, leader: Candidate) -> float:
        """The most parameters that a model could have and still beat `leader`."""
        if self.order is not None or leader.cost > 0.25:
            return np.inf
        score = self.score(leader, leader.noise_price)
        if self.tol is not None and self.met_by(leader):
            return score
        floor = leader.noise.cost * (1 - 3 / np.sqrt(leader.problem.observations))
        if self.tol is not None:
            return np.inf if floor < self.enough else score - _MISSED - floor / leader.noise_price
        return score - self._error_in_parameters(floor, leader.noise_price)

    def ranked(self, candidates: Iterable[CandidateT]) -> list[tuple[float, CandidateT]]:
        """With their scores, the best first. The most accurate candidate tells what is noise."""
        pool = list(candidates)
        noise_price = min(pool, key=lambda candidate: candidate.full_cost).noise_price
        exact = [candidate for candidate in pool if candidate.order == self.order]
        scored = [(self.score(candidate, noise_price), candidate) for candidate in exact or pool]
        return sorted(scored, key=lambda pair: pair[0])

    def best(self, candidates: Iterable[CandidateT]) -> CandidateT:
        return self.ranked(candidates)[0][1]


def behind(candidate: Candidate, others: Iterable[tuple[int, float]]) -> float:
    """A model's squared error over the least of `others`, as (size, error), that are no larger."""
    costs = [cost for count, cost in others if count <= candidate.parameter_count]
    return candidate.cost / max(min(costs, default=np.inf), ROUNDING**2)
