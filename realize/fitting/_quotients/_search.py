"""The search over the order and the delays of a quotient."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from realize._core.arrays import Array
from realize.fitting._problem import ResponseProblem
from realize.fitting._quotients._form import Bounds, Form
from realize.fitting._quotients._reduction import simplified
from realize.fitting._quotients._solution import QuotientFit
from realize.fitting._quotients._starts import (
    DelayFinder,
    first_weighting,
    linearized,
    raised_weighting,
)
from realize.fitting._ranking import Goal
from realize.fitting._small import best_refined

MOST_ORDER = 10
# Up to this order the delays are scanned afresh; beyond it, only from the best model so far.
_FRESH_SCANS = 3
# A search ends after three orders in a row this far behind.
_LOSING = 1.2


@dataclass(frozen=True)
class QuotientSearch:
    """Fits one entry with these loop delays and, if its bounds are given, a dead time.

    Orders whose leanest form has more than `most_parameters` are not tried. `behind` gives a
    fit's squared error over that of the best other model of its size.
    """

    finder: DelayFinder
    goal: Goal
    loops: tuple[Bounds, ...]
    dead_time: Bounds | None
    most_parameters: float = np.inf
    hints: Sequence[Array] = ()
    behind: Callable[[QuotientFit], float] = lambda fit: 0.0

    @cached_property
    def _problem(self) -> ResponseProblem:
        return self.finder.problem

    @cached_property
    def _form(self) -> Form:
        dead = () if self.dead_time is None else (self.dead_time,)
        row = (0, *[-1] * len(self.loops))
        return Form(0, (0,) * len(self.loops), (row,), (len(dead) - 1,), self.loops + dead)

    def run(self, most_order: int = MOST_ORDER) -> list[QuotientFit]:
        """The best model of each order, up to where more order stops paying."""
        found: list[QuotientFit] = []
        rich: list[QuotientFit] = []
        last = most_order if self.goal.order is None else min(self.goal.order, most_order)
        for order in range(last + 1):
            forms = forms_of(self._form, order, self._problem)
            lean = self._form.with_degrees(order, 0, 0, -1).parameter_count
            if not forms or lean > self.most_parameters:
                break
            fit = self._best_of_order(forms, rich[-2:])
            if fit is None:
                continue
            rich.append(fit)
            found.append(simplified(fit, self.goal))
            self.goal.report(found[-1])
            losing = order >= _FRESH_SCANS and min(map(self.behind, found[-3:])) > _LOSING
            if self.goal.order is None and (losing or finished(found, self.goal)):
                break
        return found + self._descended(found)

    def _descended(self, found: list[QuotientFit]) -> list[QuotientFit]:
        """Lower orders again from the delays of the best model, which may have outgrown them."""
        if not found or not self._form.bounds or self.goal.order is not None:
            return []
        best, lower = self.goal.best(found), []
        if len(best.times) < len(self._form.bounds) or best.cost > 10 * best.noise.cost + 1e-8:
            return []
        for order in range(best.form.order - 1, 0, -1):
            forms = forms_of(self._form, order, self._problem)
            weighting = raised_weighting(best, order)
            seeds = [best.times, *self._nudged(best.times)]
            starts = [linearized(self._problem, f, t, weighting) for f in forms[:2] for t in seeds]
            fit = best_refined(starts, 4)
            if fit is None or fit.cost > 2 * best.cost + 1e-5:
                break
            lower.append(simplified(fit, self.goal))
        return lower

    def _nudged(self, times: Array) -> Iterator[Array]:
        lower, upper = np.transpose(self._form.bounds)
        for step in np.eye(len(times)) * 0.5 / self._problem.typical_omega:
            yield from (np.clip(times + sign * step, lower, upper) for sign in (-1, 1))

    def _best_of_order(self, forms: list[Form], earlier: list[QuotientFit]) -> QuotientFit | None:
        form, problem = forms[0], self._problem
        weighting = first_weighting(problem, form.order)
        starts = [
            linearized(problem, each, fit.times, raised_weighting(fit, form.order))
            for fit in earlier
            for each in forms
        ]
        if form.order <= _FRESH_SCANS or not form.bounds:
            seeds = _distinct(self._seeds(form, weighting), problem)
            starts += [linearized(problem, form, times, weighting, 2) for times in seeds]
        best = best_refined(starts, 3)
        for _ in range(3):
            if best is None or best.cost < 1e-18:
                break
            better = best_refined(self._restarts(best, forms), 2)
            if better is None or better.cost > 0.98 * best.cost:
                break
            best = better
        return best

    def _seeds(self, form: Form, weighting: Array) -> Iterator[Array]:
        """Delays worth trying, from several views of the data, since each can be fooled."""
        loops, finder = len(self.loops), self.finder
        yield from self.hints
        dead_times: list[list[float]] = [[]]
        if self.dead_time is not None:
            alone = Form(form.order, (), ((form.order,),), (0,), (self.dead_time,))
            scanned = finder.rescanned(alone, np.zeros(1), weighting, 0, 2 if loops else 4)
            onsets = [[onset] for onset in finder.onsets(self.dead_time, 2)]
            dead_times = [list(t) for t in _distinct([*scanned, *onsets], self._problem)]
        for dead_time in dead_times:
            partial = [np.array(dead_time)]
            for count in range(1, loops + 1):
                fewer = replace(
                    form,
                    echoes=form.echoes[:count],
                    bounds=form.bounds[:count] + form.bounds[loops:],
                    numerators=(form.numerators[0][: count + 1],),
                )
                partial = [
                    times
                    for known in partial[:3]
                    for times in finder.rescanned(
                        fewer,
                        np.insert(known, count - 1, 0),
                        weighting,
                        count - 1,
                        3 if count == 1 else 2,
                    )
                ]
            yield from partial
        if loops == 1 and self.dead_time is not None:
            for ripple in finder.ripples(self.loops[0], 2):
                yield from finder.rescanned(form, np.array([ripple, 0]), weighting, 1, 2)

    def _restarts(self, fit: QuotientFit, forms: list[Form]) -> Iterator[QuotientFit | None]:
        """Each delay scanned again, now that the others and the denominator are roughly known."""
        weighting, seeds = raised_weighting(fit, fit.form.order), []
        for which in range(len(self.loops)):
            seeds += self.finder.rescanned(fit.form, fit.times, weighting, which, 2)
        if self.dead_time is not None:
            dead_times = self.finder.dead_times_behind(fit, 3)
            seeds += [np.append(fit.times[:-1], dead_time) for dead_time in dead_times]
        for times in _distinct([fit.times, *seeds], self._problem):
            for form in forms:
                if form != fit.form or times is not fit.times:
                    yield linearized(self._problem, form, times, weighting, 2)


def forms_of(form: Form, order: int, problem: ResponseProblem) -> list[Form]:
    """The forms to try at an order: the common one first, and the fullest last.

    A form with spare coefficients can hide a delay in them, so a lean one is tried as well.
    """
    below = max(order - 1, 0)
    forms = [form.with_degrees(order, below, order, -1)]
    if form.bounds:
        forms += [form.with_degrees(order, 0, 0, -1), form.with_degrees(order, order, order, order)]
    return [f for f in dict.fromkeys(forms) if f.parameter_count <= 0.7 * problem.observations]


def finished(found: Sequence[QuotientFit], goal: Goal) -> bool:
    """Whether higher orders than those in `found` are unlikely to pay."""
    best = goal.best(found)
    since = len(found) - 1 - next(k for k, fit in enumerate(found) if fit is best)
    if goal.tol is not None and goal.met_by(best):
        return True
    if best.cost < 1e-18 or since >= (1 if best.leaves_only_noise and best.cost < 0.1 else 3):
        return True
    # What is left does not yield to a few more poles: it is a job for a path model.
    return len(found) > 4 and found[-1].cost > (0.6 if best.form.bounds else 0.9) * found[-4].cost


def _distinct(seeds: Iterable[Array | list[float]], problem: ResponseProblem) -> list[Array]:
    kept: list[Array] = []
    for seed in map(np.asarray, seeds):
        if not any((np.abs(seed - other) * problem.typical_omega < 0.1).all() for other in kept):
            kept.append(seed)
    return kept
