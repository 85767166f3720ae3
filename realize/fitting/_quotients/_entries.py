"""Quotients of every kind for one entry of a response, held against a small path model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from realize.fitting._candidate import Candidate
from realize.fitting._paths._search import PathSearch
from realize.fitting._policy import NOISE, QUOTIENT_PROPOSALS, QUOTIENTS
from realize.fitting._problem import UNBOUNDED, ResponseProblem
from realize.fitting._quotients._form import Kind
from realize.fitting._quotients._proposals import DelayProposer
from realize.fitting._quotients._search import QuotientSearch
from realize.fitting._quotients._solution import QuotientFit
from realize.fitting._ranking import Front, Goal
from realize.models import Parameter


def kinds_of(name: str, delays: tuple[Parameter, ...] | None) -> list[Kind]:
    """The quotients that have this structure and these delays, those without a loop first."""
    if delays is None:
        kinds = {
            "rational": [Kind((), None)],
            "dead_time": [Kind((), UNBOUNDED)],
            "loop": [Kind((UNBOUNDED,), None)],
            "dead_time_loop": [Kind((UNBOUNDED,), UNBOUNDED)],
        }
    else:
        bounds, most = tuple(delay.bounds for delay in delays), QUOTIENTS.most_delays
        kinds = {
            "rational": [] if bounds else [Kind((), None)],
            "dead_time": [Kind((), bounds[0])] if len(bounds) == 1 else [],
            "loop": [Kind(bounds, None)] if 0 < len(bounds) <= most else [],
            "dead_time_loop": [Kind(bounds[1:], bounds[0])] if 1 < len(bounds) <= most else [],
        }
        if name == "auto" and len(bounds) == 2 and bounds[0] != bounds[1]:
            kinds["dead_time_loop"].append(Kind(bounds[:1], bounds[1]))
    if name == "auto":
        return [kind for group in kinds.values() for kind in group]
    return kinds["dead_time" if name == "paths" else name]


@dataclass(frozen=True)
class EntrySearch:
    """Quotients for a single entry. With `has_rival`, those that lose to paths are cut short."""

    problem: ResponseProblem
    goal: Goal
    has_rival: bool

    def run(self, kinds: list[Kind], lead: QuotientFit | None = None) -> list[QuotientFit]:
        """The best of each order and kind. `lead` is the model of another entry."""
        found: list[QuotientFit] = []
        for kind in kinds:
            has_more_loops = lead is not None and len(kind.loops) > lead.form.loops
            if not (has_more_loops and found and self.goal.best(found).leaves_only_noise):
                found += self._search(kind, found, lead).run()
        if found and self.goal.delays is None and Kind((UNBOUNDED,), None) in kinds:
            best = self.goal.best(found)
            may_lack_loop = best.form.order > 1 or not best.leaves_only_noise
            is_likely = shows_loop(found) if lead is None else lead.form.loops > 1
            if best.form.loops and best.cost > NOISE.exact_cost and may_lack_loop and is_likely:
                two_loops = Kind((UNBOUNDED,) * 2, UNBOUNDED if len(best.times) > 1 else None)
                found += self._search(two_loops, found, lead).run(QUOTIENTS.low_order)
        return found

    def trial(self, kinds: list[Kind]) -> list[QuotientFit]:
        """Low orders, from 1, of the last kind, which has the others as special cases."""
        return self._search(kinds[-1], [], None).run(QUOTIENTS.low_order)[1:]

    def beats_rival(self, fit: QuotientFit) -> bool:
        """Whether `fit` scores about as well as the path model or, with a loop, clearly better."""
        if not self.has_rival:
            return True
        rival = self._rival[0]
        scores = {each: score for score, each in self.goal.of_any_order().ranking([rival, fit])}
        loop_margin = QUOTIENTS.loop_margin * rival.parameter_count
        margin = loop_margin if fit.form.loops else QUOTIENTS.plain_margin
        return scores[fit] < scores[rival] - margin

    @property
    def rival_front(self) -> Front:
        """The sizes and costs that the path model passed through."""
        return self._rival[1] if self.has_rival else []

    @cached_property
    def _rival(self) -> tuple[Candidate, Front]:
        search = PathSearch(self.problem, self.goal.for_part(), "paths", QUOTIENTS.rival_size, 0)
        fit = search.run()
        return fit, [*search.history, (fit.parameter_count, fit.cost)]

    @cached_property
    def _proposer(self) -> DelayProposer:
        return DelayProposer(self.problem)

    def _search(
        self, kind: Kind, found: list[QuotientFit], lead: QuotientFit | None
    ) -> QuotientSearch:
        """The search of a kind that has to beat the path model and the simpler kinds `found`."""
        bound = self.goal.size_bound([*found, self._rival[0]] if self.has_rival else found)
        counts = len(kind.loops), len(kind.form().bounds)
        hints = [lead.times] if lead and (lead.form.loops, len(lead.times)) == counts else []
        simpler = [(fit.parameter_count, QUOTIENTS.simpler_kind * fit.cost) for fit in found]
        rivals = self.rival_front + simpler
        return QuotientSearch(self._proposer, self.goal, kind, bound, hints, rivals)


def shows_loop(fits: list[QuotientFit]) -> bool:
    """Whether some good quotient with a loop is far better than all of its size without one."""
    plain = [fit for fit in fits if not fit.form.loops]
    for fit in fits:
        costs = [other.cost for other in plain if other.parameter_count <= fit.parameter_count + 1]
        limit = min(QUOTIENTS.good_cost, QUOTIENTS.loop_evidence * min(costs, default=np.inf))
        if fit.form.loops and fit.cost < limit:
            return True
    return False


def distinct_best(fits: list[QuotientFit]) -> list[QuotientFit]:
    """The few most accurate fits whose delays differ."""
    kept: list[QuotientFit] = []
    for fit in sorted(fits, key=lambda fit: fit.cost):
        step = QUOTIENT_PROPOSALS.same_fit / fit.problem.typical_omega
        alike = (other.times for other in kept if len(other.times) == len(fit.times))
        if not any(np.allclose(times, fit.times, 0, step) for times in alike):
            kept.append(fit)
    return kept[: QUOTIENT_PROPOSALS.distinct_fits]
