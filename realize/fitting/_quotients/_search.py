"""The search over the order of a quotient."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from realize._core.arrays import Array
from realize.fitting._dense import refine_best
from realize.fitting._policy import NOISE, QUOTIENT_PROPOSALS, QUOTIENTS
from realize.fitting._problem import ResponseProblem
from realize.fitting._quotients._form import Form, Kind
from realize.fitting._quotients._proposals import DelayProposer
from realize.fitting._quotients._simplification import simplify
from realize.fitting._quotients._solution import QuotientFit
from realize.fitting._quotients._starts import first_weighting, linear_start, raised_weighting
from realize.fitting._ranking import Front, Goal, cost_ratio


@dataclass(frozen=True)
class QuotientSearch:
    """Fits quotients of one `kind` to the single entry of the proposer's problem.

    Orders whose leanest form has more than `size_bound` parameters are not tried. `hints` are
    further delays to start from. The search ends early if it keeps losing to `rivals`.
    """

    proposer: DelayProposer
    goal: Goal
    kind: Kind
    size_bound: float = np.inf
    hints: Sequence[Array] = ()
    rivals: Front = field(default_factory=list)

    def run(self, most_order: int = QUOTIENTS.most_order) -> list[QuotientFit]:
        """The best model of each order, up to where more order stops paying."""
        found: list[QuotientFit] = []
        unsimplified: list[QuotientFit] = []
        last = most_order if self.goal.order is None else min(self.goal.order, most_order)
        for order in range(last + 1):
            forms = forms_of(self.kind.form(), order, self.proposer.problem, self.size_bound)
            if not forms:
                break
            if (
                fit := self._best_of_order(forms, unsimplified[-QUOTIENTS.earlier_orders :])
            ) is None:
                continue
            unsimplified.append(fit)
            found.append(simplify(fit, self.goal))
            self.goal.report(found[-1])
            ratio = min(cost_ratio(each, self.rivals) for each in found[-QUOTIENTS.patience :])
            is_losing = order >= QUOTIENT_PROPOSALS.fresh_order and ratio > QUOTIENTS.losing_ratio
            if self.goal.order is None and (is_losing or is_finished(found, self.goal)):
                break
        return found + self._lower_orders(found)

    def _best_of_order(self, forms: list[Form], earlier: list[QuotientFit]) -> QuotientFit | None:
        """The best fit from the delays of `earlier` orders, from fresh scans, and from rescans."""
        form, problem = forms[0], self.proposer.problem
        starts = [
            linear_start(problem, each, fit.times, raised_weighting(fit, form.order))
            for fit in earlier
            for each in forms
        ]
        if form.order <= QUOTIENT_PROPOSALS.fresh_order or not form.bounds:
            weighting = first_weighting(problem, form.order)
            starts += [
                linear_start(problem, form, times, weighting, QUOTIENTS.scanned_passes)
                for times in self.proposer.from_data(form, weighting, self.hints)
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
        weighting = raised_weighting(fit, fit.form.order)
        for times in self.proposer.from_fit(fit, weighting):
            for form in forms:
                if form != fit.form or times is not fit.times:
                    yield linear_start(
                        fit.problem, form, times, weighting, QUOTIENTS.scanned_passes
                    )

    def _lower_orders(self, found: list[QuotientFit]) -> list[QuotientFit]:
        """Lower orders again, from the delays of the best model, which they may have missed."""
        base, problem, lower = self.kind.form(), self.proposer.problem, list[QuotientFit]()
        if not found or not base.bounds or self.goal.order is not None:
            return lower
        best, (factor, slack) = self.goal.best(found), QUOTIENTS.lower_from
        if len(best.times) < len(base.bounds) or best.cost > factor * best.noise.cost + slack:
            return lower
        proposals, (factor, slack) = self.proposer.around(best), QUOTIENTS.lower_until
        for order in range(best.form.order - 1, 0, -1):
            forms, weighting = forms_of(base, order, problem)[:2], raised_weighting(best, order)
            starts = [linear_start(problem, f, t, weighting) for f in forms for t in proposals]
            fit = refine_best(starts, QUOTIENTS.lower_starts)
            if fit is None or fit.cost > factor * best.cost + slack:
                break
            lower.append(simplify(fit, self.goal))
        return lower


def forms_of(
    form: Form, order: int, problem: ResponseProblem, size_bound: float = np.inf
) -> list[Form]:
    """The forms to try at an order: the usual one, the leanest and the fullest.

    The leanest is tried because spare coefficients can hide a delay. If even that one is larger
    than `size_bound`, there are none.
    """
    usual, lean = (
        form.with_degrees(order, max(order - 1, 0), order, -1),
        form.with_degrees(order, 0, 0, -1),
    )
    if lean.parameter_count > size_bound:
        return []
    forms = [usual, lean, form.with_degrees(order, order, order, order)] if form.bounds else [usual]
    limit = QUOTIENTS.size_per_observation * problem.observations
    return [each for each in dict.fromkeys(forms) if each.parameter_count <= limit]


def is_finished(found: Sequence[QuotientFit], goal: Goal) -> bool:
    """Whether higher orders than those in `found` are unlikely to pay."""
    best, window = goal.best(found), QUOTIENTS.patience + 1
    if best.cost < NOISE.exact_cost or (goal.tol is not None and goal.is_met_by(best)):
        return True
    is_explained = best.leaves_only_noise and best.cost < QUOTIENTS.good_cost
    orders_since = len(found) - 1 - found.index(best)
    if orders_since >= (QUOTIENTS.noise_patience if is_explained else QUOTIENTS.patience):
        return True
    # What does not yield to a few more poles is left to a path model.
    stalled = QUOTIENTS.stalled if best.form.bounds else QUOTIENTS.stalled_rational
    return len(found) > window and found[-1].cost > stalled * found[-window].cost
