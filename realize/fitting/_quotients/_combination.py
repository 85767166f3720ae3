"""Quotients for several entries: each with a denominator of its own, or all with a common one."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from realize._core.arrays import Array
from realize._estimation.assembly import Assembly
from realize._estimation.gauss_newton import Status
from realize.fitting._candidate import Candidate, FoundDelay
from realize.fitting._dense import refine_best
from realize.fitting._policy import QUOTIENTS
from realize.fitting._problem import ResponseProblem
from realize.fitting._quotients._proposals import first_weighting, linear_start, raised_weighting
from realize.fitting._quotients._search import forms_of, is_finished, simplify
from realize.fitting._quotients._solution import Form, QuotientFit
from realize.fitting._ranking import Goal
from realize.models import DDAE


class EntrywiseFit(Candidate):
    """Independent models of single entries. Entries that are missing from `parts` are zero."""

    def __init__(self, problem: ResponseProblem, parts: dict[int, QuotientFit]) -> None:
        self.problem, self.parts = problem, parts
        self._shares = np.linalg.norm(problem.target, axis=1)
        self.residual = problem.target.copy()
        for entry, part in parts.items():
            self.residual[entry] = part.residual[0] * self._shares[entry]
            if self.status is not Status.ITERATION_LIMIT:
                self.status = part.status

    @property
    def structure(self) -> str:
        names = {part.structure for part in self.parts.values()} - {"rational"}
        return "dead_time_loop" if len(names) > 1 else next(iter(names), "rational")

    @property
    def parameter_count(self) -> int:
        return sum(part.parameter_count for part in self.parts.values())

    @property
    def free_delay_count(self) -> int:
        return sum(part.free_delay_count for part in self.parts.values())

    @property
    def order(self) -> int:
        return sum(part.order for part in self.parts.values())

    @property
    def delay_values(self) -> Array:
        return np.concatenate([part.times for part in self.parts.values()])

    def model(self) -> DDAE:
        """The parts side by side, each between its own input and output."""
        models = [part.model() for part in self.parts.values()]
        differential = np.concatenate([model.E.diagonal() for model in models])
        assembly, first = Assembly(*self.problem.shape, differential), 0
        for entry, model in zip(self.parts, models, strict=True):
            y, u = divmod(entry, self.problem.shape[1])
            corners = {"A": (first, first), "B": (first, u), "C": (y, first), "D": (y, u)}
            for name, (top, left) in corners.items():
                stack = getattr(model, name)
                lags = model.delays[stack.terms]
                assembly.add(name, lags, top + stack.rows, left + stack.columns, stack.values)
            first += model.size
        return assembly.model()

    def delays(self) -> list[FoundDelay]:
        return [
            replace(delay, paths=delay.paths and {entry: delay.paths[0] * self._shares[entry]})
            for entry, part in self.parts.items()
            for delay in part.delays()
        ]

    def leverages(self) -> Array:
        leverages = np.zeros(self.residual.shape)
        for entry, part in self.parts.items():
            leverages[entry] = part.leverages()[0]
        return leverages

    def constructor(self) -> Callable[[ResponseProblem], "EntrywiseFit"]:
        return partial(_entrywise_fit, {e: part.constructor() for e, part in self.parts.items()})

    def polish(self, problem: ResponseProblem) -> "EntrywiseFit":
        return _entrywise_fit({e: part.polish for e, part in self.parts.items()}, problem)

    def stabilize(self) -> "EntrywiseFit | None":
        parts = {}
        for entry, part in self.parts.items():
            if (stable := part if part.counts_as_stable else part.stabilize()) is None:
                return None
            parts[entry] = stable
        return EntrywiseFit(self.problem, parts)


def _entrywise_fit(
    fitters: dict[int, Callable[[ResponseProblem], QuotientFit]], problem: ResponseProblem
) -> EntrywiseFit:
    return EntrywiseFit(problem, {e: fitter(problem.entry(e)) for e, fitter in fitters.items()})


def common_denominator_fits(
    problem: ResponseProblem, parts: dict[int, QuotientFit], goal: Goal, size_bound: float
) -> list[QuotientFit]:
    """One denominator for all entries, order by order, from the delays that `parts` found alone."""
    form, times = _joint_form(problem, parts, goal)
    found: list[QuotientFit] = []
    last, top = None, QUOTIENTS.most_order
    if goal.order is not None:
        top = min(goal.order // min(problem.shape), top)
    for order in range(top + 1):
        if not (forms := forms_of(form, order, problem, size_bound)):
            break
        starts = [linear_start(problem, f, times, first_weighting(problem, order)) for f in forms]
        if last is not None:
            weighting = raised_weighting(last, order)
            starts += [linear_start(problem, each, last.times, weighting) for each in forms]
        if (last := refine_best(starts, QUOTIENTS.restarts)) is not None:
            # Simplifying takes a refit for each coefficient, which only a good model is worth.
            promising = last.cost < QUOTIENTS.promising * max(last.noise.cost, goal.target_cost)
            found.append(simplify(last, goal) if promising else last)
            if goal.order is None and is_finished(found, goal):
                break
    return found


def _joint_form(
    problem: ResponseProblem, parts: dict[int, QuotientFit], goal: Goal
) -> tuple[Form, Array]:
    """The loop delays of the entry that determines them best, and each entry's dead time."""

    def rank(part: QuotientFit) -> tuple[int, float]:
        errors = part.standard_errors[len(part.coefficients) :]
        return -part.form.loops, errors[: part.form.loops].sum()

    lead = min(parts.values(), key=rank)
    loops = lead.form.loops
    bounds, times, numbers = list(lead.form.bounds[:loops]), list(lead.times[:loops]), []
    for entry in range(problem.entries):
        part = parts.get(entry)
        if part is None or part.form.dead_time_of[0] < 0:
            numbers.append(-1)
        elif goal.delays is not None and len(times) > loops:
            numbers.append(0)
        else:
            numbers.append(len(times) - loops)
            bounds.append(part.form.bounds[-1])
            times.append(part.times[-1])
    form = replace(lead.form, numerators=lead.form.numerators * problem.entries)
    return replace(form, dead_time_of=tuple(numbers), bounds=tuple(bounds)), np.array(times)
