"""Quotients for the entries of a response, one entry at a time."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from realize.fitting._candidate import Candidate
from realize.fitting._paths._search import PathSearch
from realize.fitting._paths._solution import PathFit
from realize.fitting._problem import ResponseProblem
from realize.fitting._quotients._form import Bounds
from realize.fitting._quotients._search import MOST_ORDER, QuotientSearch
from realize.fitting._quotients._solution import QuotientFit
from realize.fitting._quotients._starts import DelayFinder
from realize.fitting._ranking import Goal, behind
from realize.models import Parameter

_FREE = (0.0, np.inf)
# The size of the path model that quotients are held against. Few quotients are larger.
_RIVAL_PARAMETERS = 36
# Unless two loops are asked for, they are tried up to this order.
_TWO_LOOP_ORDER = 3

# The loop delays and the dead time of a quotient, by their bounds.
Kind = tuple[tuple[Bounds, ...], Bounds | None]


def kinds_of(name: str, delays: tuple[Parameter, ...] | None) -> list[Kind]:
    """The quotients that have this name and these delays, those without a loop first."""
    if delays is None:
        kinds: dict[str, list[Kind]] = {
            "rational": [((), None)],
            "dead_time": [((), _FREE)],
            "loop": [((_FREE,), None)],
            "dead_time_loop": [((_FREE,), _FREE)],
        }
    else:
        bounds = tuple(delay.bounds for delay in delays)
        kinds = {
            "rational": [((), None)] * (not bounds),
            "dead_time": [((), first) for first in bounds if len(bounds) == 1],
            "loop": [(bounds, None)] * (0 < len(bounds) <= 4),
            "dead_time_loop": [(bounds[1:], first) for first in bounds[:1] if 1 < len(bounds) <= 4],
        }
        if name == "auto" and len(bounds) == 2 and bounds[0] != bounds[1]:
            kinds["dead_time_loop"].append((bounds[:1], bounds[1]))
    if name == "auto":
        return [kind for group in kinds.values() for kind in group]
    return kinds["dead_time" if name == "paths" else name]


def strongest_entries(problem: ResponseProblem) -> list[tuple[int, ResponseProblem]]:
    """The entries that are not zero, each as a problem, the strongest first."""
    if problem.entries == 1:
        return [(0, problem)]
    sizes = np.linalg.norm(problem.target, axis=1)
    ranked = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    return [(int(entry), problem.part(np.array([entry]))) for entry in ranked]


@dataclass(frozen=True)
class EntrySearch:
    """Quotients for a single entry. With `has_rival`, those that lose to paths are cut short."""

    problem: ResponseProblem
    goal: Goal
    has_rival: bool

    @cached_property
    def _finder(self) -> DelayFinder:
        return DelayFinder(self.problem)

    @cached_property
    def _rival(self) -> tuple[PathFit, list[tuple[int, float]]]:
        goal = replace(self.goal, order=None, report=lambda fit: None)
        search = PathSearch(self.problem, goal, "paths", _RIVAL_PARAMETERS, winning_size=0)
        return search.run(), search.trail

    @property
    def rival_trail(self) -> list[tuple[int, float]]:
        """Size and squared error of the path models that were met on the way to the rival."""
        if not self.has_rival:
            return []
        last, trail = self._rival
        return [*trail, (last.parameter_count, last.cost)]

    def behind(self, fit: QuotientFit) -> float:
        """The squared error of `fit` over that of a path model that is no larger."""
        return behind(fit, self.rival_trail)

    def run(self, kinds: list[Kind], lead: QuotientFit | None = None) -> list[QuotientFit]:
        """The best of each order and kind. `lead` is the model of another entry."""
        found: list[QuotientFit] = []
        for kind in kinds:
            if lead is None or not self._needless(kind, found, lead):
                found += self._of_kind(kind, found, lead)
        if found and self.goal.delays is None and ((_FREE,), None) in kinds:
            best = self.goal.best(found)
            short = best.form.order > 1 or not best.leaves_only_noise
            wanted = shows_loop(found) if lead is None else lead.form.loops > 1
            if best.form.loops and best.cost > 1e-18 and short and wanted:
                dead_time = _FREE if len(best.times) > 1 else None
                found += self._of_kind(((_FREE, _FREE), dead_time), found, lead, _TWO_LOOP_ORDER)
        return found

    def glance(self, kinds: list[Kind]) -> list[QuotientFit]:
        """Low orders of the richest kind, which has the others as special cases."""
        return self._of_kind(kinds[-1], [], None, _TWO_LOOP_ORDER)[1:]

    def beats_paths(self, fit: QuotientFit) -> bool:
        """Whether `fit` is ahead of the rival: clearly, if it has a loop: those are dear."""
        if not self.has_rival:
            return True
        # The rival has whatever order suits it, so the order asked for must not exclude either.
        rival = self._rival[0]
        ranked = replace(self.goal, order=None).ranked([rival, fit])
        scores = {id(each): score for score, each in ranked}
        margin = 0.15 * rival.parameter_count if fit.form.loops else -2.0
        return scores[id(fit)] < scores[id(rival)] - margin

    def _needless(self, kind: Kind, found: list[QuotientFit], lead: QuotientFit) -> bool:
        """Whether the entry is explained, and `kind` has a loop that the `lead` did without."""
        has_more_loops = len(kind[0]) > lead.form.loops
        return bool(found) and has_more_loops and self.goal.best(found).leaves_only_noise

    def _of_kind(
        self,
        kind: Kind,
        found: list[QuotientFit],
        lead: QuotientFit | None,
        most_order: int = MOST_ORDER,
    ) -> list[QuotientFit]:
        loops, dead_time = kind
        known: list[Candidate] = [*found, *([self._rival[0]] if self.has_rival else [])]
        budget = self.goal.budget(self.goal.best(known)) if known else np.inf
        counts = len(loops), len(loops) + (dead_time is not None)
        same = lead is not None and (lead.form.loops, len(lead.times)) == counts
        hints = [lead.times] if lead is not None and same else []
        # A kind that only matches a simpler one is losing too.
        front = self.rival_trail + [(fit.parameter_count, 0.8 * fit.cost) for fit in found]

        return QuotientSearch(
            self._finder, self.goal, loops, dead_time, budget, hints, lambda fit: behind(fit, front)
        ).run(most_order)


def shows_loop(fits: list[QuotientFit]) -> bool:
    """Whether some good quotient with a loop is far better than all of its size without one."""
    plain = [fit for fit in fits if not fit.form.loops]
    for fit in fits:
        costs = [other.cost for other in plain if other.parameter_count <= fit.parameter_count + 1]
        if fit.form.loops and fit.cost < min(0.1, 0.4 * min(costs, default=np.inf)):
            return True
    return False


def distinct_best(fits: list[QuotientFit]) -> list[QuotientFit]:
    """Up to three good fits whose delays differ."""
    kept: list[QuotientFit] = []
    for fit in sorted(fits, key=lambda fit: fit.cost):
        step = 0.5 / fit.problem.typical_omega
        alike = (other.times for other in kept if len(other.times) == len(fit.times))
        if not any(np.allclose(times, fit.times, 0, step) for times in alike):
            kept.append(fit)
    return kept[:3]
