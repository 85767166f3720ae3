"""The search for one entry's quotient: its kind, its order, and the terms that it can spare."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from realize._core.arrays import Array
from realize.fitting._candidate import Candidate
from realize.fitting._dense import refine_best
from realize.fitting._paths._search import PathSearch
from realize.fitting._policy import DESCENT, NOISE, QUOTIENT_PROPOSALS, QUOTIENTS, RANKING
from realize.fitting._problem import UNBOUNDED, ResponseProblem
from realize.fitting._quotients._proposals import (
    DelayProposer,
    first_weighting,
    linear_start,
    raised_weighting,
)
from realize.fitting._quotients._solution import Form, Kind, QuotientFit, monomials
from realize.fitting._ranking import Front, Goal, cost_ratio
from realize.models import Parameter


def kinds_of(name: str, delays: tuple[Parameter, ...] | None) -> list[Kind]:
    """The quotients that have this structure and these delays, those without a loop first."""
    bounds = tuple(delay.bounds for delay in delays or ())
    if delays is None:
        kinds = [Kind(loops, dead) for loops in ((), (UNBOUNDED,)) for dead in (None, UNBOUNDED)]
    elif len(bounds) > QUOTIENTS.most_delays:
        kinds = []
    else:
        kinds = [Kind(bounds, None), *([Kind(bounds[1:], bounds[0])] if bounds else [])]
        if name == "auto" and len(bounds) == 2 and bounds[0] != bounds[1]:
            kinds.append(Kind(bounds[:1], bounds[1]))
    kinds.sort(key=lambda kind: bool(kind.loops))
    wanted = "dead_time" if name == "paths" else name
    return [kind for kind in kinds if wanted in ("auto", kind.structure)]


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
                found += self.of_kind(kind, QUOTIENTS.most_order, found, lead)
        if found and self.goal.delays is None and Kind((UNBOUNDED,), None) in kinds:
            best = self.goal.best(found)
            may_lack_loop = best.form.order > 1 or not best.leaves_only_noise
            is_likely = shows_loop(found) if lead is None else lead.form.loops > 1
            if best.form.loops and best.cost > NOISE.exact_cost and may_lack_loop and is_likely:
                two_loops = Kind((UNBOUNDED,) * 2, UNBOUNDED if len(best.times) > 1 else None)
                found += self.of_kind(two_loops, QUOTIENTS.low_order, found, lead)
        return found

    def of_kind(
        self,
        kind: Kind,
        most_order: int,
        simpler: Sequence[QuotientFit] = (),
        lead: QuotientFit | None = None,
    ) -> list[QuotientFit]:
        """The best model of each order, up to where more order stops paying.

        It has to beat the path model and the fits of `simpler` kinds, which also bound its size.
        """
        bound = self.goal.size_bound([*simpler, self._rival[0]] if self.has_rival else simpler)
        rivals = [(fit.parameter_count, QUOTIENTS.simpler_kind * fit.cost) for fit in simpler]
        rivals += self.rival_front
        base = kind.form()
        is_alike = lead and (lead.form.loops, len(lead.times)) == (base.loops, len(base.bounds))
        hints = [lead.times] if lead and is_alike else []
        found: list[QuotientFit] = []
        unsimplified: list[QuotientFit] = []
        last = most_order if self.goal.order is None else min(self.goal.order, most_order)
        for order in range(last + 1):
            if not (forms := forms_of(base, order, self.problem, bound)):
                break
            fit = self._best_of_order(forms, unsimplified[-QUOTIENTS.earlier_orders :], hints)
            if fit is None:
                continue
            unsimplified.append(fit)
            found.append(simplify(fit, self.goal))
            self.goal.report(found[-1])
            ratio = min(cost_ratio(each, rivals) for each in found[-QUOTIENTS.patience :])
            is_losing = order >= QUOTIENT_PROPOSALS.fresh_order and ratio > QUOTIENTS.losing_ratio
            if self.goal.order is None and (is_losing or is_finished(found, self.goal)):
                break
        return found + self._lower_orders(base, found)

    def _best_of_order(
        self, forms: list[Form], earlier: list[QuotientFit], hints: list[Array]
    ) -> QuotientFit | None:
        """The best fit from the delays of `earlier` orders, from fresh scans, and from rescans."""
        form, problem = forms[0], self.problem
        starts = [
            linear_start(problem, each, fit.times, raised_weighting(fit, form.order))
            for fit in earlier
            for each in forms
        ]
        if form.order <= QUOTIENT_PROPOSALS.fresh_order or not form.bounds:
            weighting = first_weighting(problem, form.order)
            starts += [
                linear_start(problem, form, times, weighting, QUOTIENTS.scanned_passes)
                for times in self._proposer.from_data(form, weighting, hints)
            ]
        best = refine_best(starts, QUOTIENTS.starts)
        for _ in range(QUOTIENTS.rescans):
            if best is None or best.cost < NOISE.exact_cost:
                break
            better = refine_best(self._restarts(best, forms), QUOTIENTS.restarts)
            if better is None or better.cost > QUOTIENTS.rescan_cost * best.cost:
                break
            best = better
        return best

    def _restarts(self, fit: QuotientFit, forms: list[Form]) -> Iterator[QuotientFit | None]:
        weighting, passes = raised_weighting(fit, fit.form.order), QUOTIENTS.scanned_passes
        for times in self._proposer.from_fit(fit, weighting):
            for form in forms:
                if form != fit.form or times is not fit.times:
                    yield linear_start(fit.problem, form, times, weighting, passes)

    def _lower_orders(self, base: Form, found: list[QuotientFit]) -> list[QuotientFit]:
        """Lower orders again, from the delays of the best model, which they may have missed."""
        problem, lower = self.problem, list[QuotientFit]()
        if not found or not base.bounds or self.goal.order is not None:
            return lower
        best, (factor, slack) = self.goal.best(found), QUOTIENTS.lower_from
        if len(best.times) < len(base.bounds) or best.cost > factor * best.noise.cost + slack:
            return lower
        proposals, (factor, slack) = self._proposer.around(best), QUOTIENTS.lower_until
        for order in range(best.form.order - 1, 0, -1):
            forms, weighting = forms_of(base, order, problem)[:2], raised_weighting(best, order)
            starts = [linear_start(problem, f, t, weighting) for f in forms for t in proposals]
            fit = refine_best(starts, QUOTIENTS.lower_starts)
            if fit is None or fit.cost > factor * best.cost + slack:
                break
            lower.append(simplify(fit, self.goal))
        return lower

    def likely_delays(self, kind: Kind) -> list[Array]:
        """The distinct delays of the few most accurate fits of a kind."""
        times = (fit.times for fit in sorted(self.run([kind]), key=lambda fit: fit.cost))
        distinct = self._proposer.distinct(times, QUOTIENT_PROPOSALS.same_fit)
        return distinct[: QUOTIENT_PROPOSALS.distinct_fits]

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


def shows_loop(fits: list[QuotientFit]) -> bool:
    """Whether some good quotient with a loop is far better than all of its size without one."""
    plain = [fit for fit in fits if not fit.form.loops]
    for fit in fits:
        costs = [other.cost for other in plain if other.parameter_count <= fit.parameter_count + 1]
        limit = min(QUOTIENTS.good_cost, QUOTIENTS.loop_evidence * min(costs, default=np.inf))
        if fit.form.loops and fit.cost < limit:
            return True
    return False


def forms_of(
    form: Form, order: int, problem: ResponseProblem, size_bound: float = np.inf
) -> list[Form]:
    """The forms to try at an order: the usual one, the leanest and the fullest.

    The leanest is tried because spare coefficients can hide a delay. If even that one is larger
    than `size_bound`, there are none.
    """
    usual = form.with_degrees(order, max(order - 1, 0), order, -1)
    lean = form.with_degrees(order, 0, 0, -1)
    if lean.parameter_count > size_bound:
        return []
    forms = [usual, lean, form.with_degrees(order, order, order, order)] if form.bounds else [usual]
    limit = QUOTIENTS.size_per_observation * problem.observations
    return [each for each in dict.fromkeys(forms) if each.parameter_count <= limit]


def is_finished(found: Sequence[QuotientFit], goal: Goal) -> bool:
    """Whether higher orders than those in `found` are unlikely to pay."""
    best, window = goal.best(found), QUOTIENTS.patience + 1
    if best.cost < NOISE.exact_cost or goal.meets_tol(best):
        return True
    is_explained = best.leaves_only_noise and best.cost < QUOTIENTS.good_cost
    orders_since = len(found) - 1 - found.index(best)
    if orders_since >= (QUOTIENTS.noise_patience if is_explained else QUOTIENTS.patience):
        return True
    # What does not yield to a few more poles is left to a path model.
    stalled = QUOTIENTS.stalled if best.form.bounds else QUOTIENTS.stalled_rational
    return len(found) > window and found[-1].cost > stalled * found[-window].cost


# Each simpler form comes with its parameters and the loss per parameter that a quadratic predicts.
_Option = tuple[float, Form, Array]


def simplify(fit: QuotientFit, goal: Goal) -> QuotientFit:
    """Drop needless coefficients and dead times, the cheapest first, while the score improves."""
    while True:
        penalty = goal.penalty(fit.expected_cost, fit.noise_penalty)
        spare = goal.target_cost - fit.expected_cost if penalty == np.inf else 0.0
        fewer_delays = _fewer_dead_times(fit) if goal.delays is None else ()
        options = [*_lower_numerators(fit), *_lower_echoes(fit), *fewer_delays, *_later_start(fit)]
        options.sort(key=lambda option: option[0])
        for rank, (loss, form, x) in enumerate(options[: QUOTIENTS.simplifications]):
            # The prediction is only a guide, so the cheapest get more leeway.
            is_cheapest = rank < QUOTIENTS.cheapest
            leeway = QUOTIENTS.cheapest_loss if is_cheapest else QUOTIENTS.predicted_loss
            if loss > leeway * (spare or penalty):
                return fit
            trial = QuotientFit(fit.problem, form, x).refine(DESCENT.simplified)
            if goal.best([fit, trial]) is trial:
                fit = trial
                break
        else:
            return fit


def _one_lower(degrees: tuple[int, ...], k: int) -> tuple[int, ...]:
    return (*degrees[:k], degrees[k] - 1, *degrees[k + 1 :])


def _lower_numerators(fit: QuotientFit) -> Iterator[_Option]:
    form = fit.form
    for entry, row in enumerate(form.numerators):
        factors, losses = monomials(row)[0], fit.numerator_losses(entry)
        for k in np.unique(factors) if len(factors) > 1 else ():
            if k or row[0] > 0:
                rows = (*form.numerators[:entry], _one_lower(row, k), *form.numerators[entry + 1 :])
                yield losses[factors == k][-1], replace(form, numerators=rows), fit.x


def _projection(fit: QuotientFit, direction: Array) -> tuple[float, Array]:
    """The predicted loss, and the best parameters, on the plane direction · x = 0."""
    response = fit.inverse_gram @ direction
    variance = max(direction @ response, 1e-300)
    excess = direction @ fit.x
    moved = np.clip(fit.x - response * excess / variance, fit.box.lower, fit.box.upper)
    trial = fit.finite_at(moved)
    is_close = trial is not None and trial.cost < QUOTIENTS.projected_cost * fit.cost
    return excess**2 / variance, moved if is_close else fit.x


def _lower_echoes(fit: QuotientFit) -> Iterator[_Option]:
    form, factors = fit.form, fit.form.denominator[0]
    for loop, degree in enumerate(form.echoes):
        if degree > 0:
            top = np.flatnonzero(factors == loop + 1)[-1]
            loss, x = _projection(fit, np.eye(len(fit.x))[top])
            yield loss, replace(form, echoes=_one_lower(form.echoes, loop)), np.delete(x, top)


def _fewer_dead_times(fit: QuotientFit) -> Iterator[_Option]:
    """Set each dead time equal to the next shorter one, or the shortest to zero."""
    form, first = fit.form, len(fit.coefficients) + fit.form.loops
    ascending, unit = np.argsort(fit.x[first:]), np.eye(len(fit.x))
    for kept, gone in zip([-1, *ascending], ascending, strict=False):
        loss, x = _projection(fit, unit[first + gone] - (kept >= 0) * unit[first + kept])
        numbers = np.where(np.equal(form.dead_time_of, gone), kept, form.dead_time_of)
        bounds = form.bounds[: form.loops + gone] + form.bounds[form.loops + gone + 1 :]
        numbers -= numbers > gone
        fewer = replace(form, dead_time_of=tuple(numbers.tolist()), bounds=bounds)
        yield loss / (1 + RANKING.delay_surcharge), fewer, np.delete(x, first + gone)


def _later_start(fit: QuotientFit) -> Iterator[_Option]:
    """Drop the undelayed part of the numerator, and add the loop delay to the dead time."""
    form = fit.form
    if form.loops == 1 and form.dead_time_of == (0,) and form.numerators[0][1] >= 0:
        x = np.append(fit.x[:-1], fit.times.sum())
        if x[-1] <= form.bounds[-1][1]:
            direct = fit.numerator_losses(0)[: form.numerators[0][0] + 1]
            yield direct.mean(), replace(form, numerators=((form.numerators[0][1], -1),)), x
