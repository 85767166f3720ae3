"""Quotients for several entries: each with a denominator of its own, or all with a common one."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from realize._core.arrays import Array
from realize.fitting._candidate import Candidate, FoundDelay
from realize.fitting._problem import ResponseProblem
from realize.fitting._quotients._form import Form
from realize.fitting._quotients._reduction import simplified
from realize.fitting._quotients._search import MOST_ORDER, finished, forms_of
from realize.fitting._quotients._solution import QuotientFit
from realize.fitting._quotients._starts import first_weighting, linearized, raised_weighting
from realize.fitting._ranking import Goal
from realize.fitting._small import best_refined
from realize.models import DDAE


class EntrywiseFit(Candidate):
    """Independent models of single entries. Entries that are missing from `parts` are zero."""

    def __init__(self, problem: ResponseProblem, parts: dict[int, QuotientFit]) -> None:
        self.problem, self.parts = problem, parts
        self._shares = np.linalg.norm(problem.target, axis=1)
        self.residual = problem.target.copy()
        for entry, part in parts.items():
            self.residual[entry] = part.residual[0] * self._shares[entry]

    @cached_property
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

    def model(self) -> DDAE:
        models = [part.model() for part in self.parts.values()]
        delays = np.unique(np.concatenate([model.delays for model in models]))
        outputs, inputs = np.divmod(list(self.parts), self.problem.shape[1])
        gather, spread = (
            np.eye(self.problem.shape[0])[:, outputs],
            np.eye(self.problem.shape[1])[inputs],
        )

        def joined(name: str) -> np.ndarray:
            stacks = [
                getattr(model, name).moved(np.searchsorted(delays, model.delays), len(delays))
                for model in models
            ]
            return np.array([block_diag(*matrices) for matrices in zip(*stacks, strict=True)])

        return DDAE(
            E=block_diag(*(model.E for model in models)),
            A=joined("A"),
            B=joined("B") @ spread,
            C=gather @ joined("C"),
            D=gather @ joined("D") @ spread,
            delays=delays,
        )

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

    def on(self, problem: ResponseProblem) -> "EntrywiseFit":
        parts = {e: part.on(problem.part(np.array([e]))) for e, part in self.parts.items()}
        return EntrywiseFit(problem, parts)

    def polished(self, problem: ResponseProblem) -> "EntrywiseFit":
        parts = self.on(problem).parts
        return EntrywiseFit(problem, {e: part.polished(part.problem) for e, part in parts.items()})


def with_common_denominator(
    problem: ResponseProblem, parts: dict[int, QuotientFit], goal: Goal, most_parameters: float
) -> list[QuotientFit]:
    """One denominator for all entries, order by order, from the delays that `parts` found alone."""
    form, times = _joint_form(problem, parts, goal)
    found: list[QuotientFit] = []
    last = None
    top = MOST_ORDER if goal.order is None else min(goal.order // min(problem.shape), MOST_ORDER)
    for order in range(top + 1):
        forms = forms_of(form, order, problem)
        if not forms or form.with_degrees(order, 0, 0, -1).parameter_count > most_parameters:
            break
        starts = [
            linearized(problem, each, times, first_weighting(problem, order)) for each in forms
        ]
        if last is not None:
            starts += [
                linearized(problem, f, last.times, raised_weighting(last, order)) for f in forms
            ]
        if (last := best_refined(starts, 2)) is not None:
            # Simplifying takes a refit for each coefficient, which only a good model is worth.
            promising = last.cost < 4 * max(last.noise.cost, goal.enough)
            found.append(simplified(last, goal) if promising else last)
            if goal.order is None and finished(found, goal):
                break
    return found


def _joint_form(
    problem: ResponseProblem, parts: dict[int, QuotientFit], goal: Goal
) -> tuple[Form, np.ndarray]:
    """The loop delays of the entry that pins them best, and each entry's dead time."""
    lead = min(
        parts.values(),
        key=lambda p: (
            -p.form.loops,
            p.standard_errors[len(p.coefficients) :][: p.form.loops].sum(),
        ),
    )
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
    row = (0, *[-1] * loops)
    form = Form(0, (0,) * loops, (row,) * problem.entries, tuple(numbers), tuple(bounds))
    return form, np.array(times)
