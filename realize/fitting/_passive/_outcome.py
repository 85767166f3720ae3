"""What `fit` does about passivity, and what it tells the user."""

from typing import NamedTuple

import numpy as np

from realize._core.text import engineering, percent
from realize.analysis import Passivity, passivity
from realize.analysis.internal import confirmed_passivity
from realize.errors import FitError, InputError, RealizeError
from realize.fitting._candidate import Candidate
from realize.fitting._notes import shortfall
from realize.fitting._passive._enforce import enforce
from realize.fitting._passive._solve import LEAST_ERROR
from realize.fitting._passive._target import Target
from realize.fitting._problem import ResponseProblem
from realize.fitting._ranking import Goal
from realize.measurements import FrequencyResponse
from realize.models import DDAE, StructuredModel, as_ddae

# Poles are added until the error is within the first factor of the least that can be expected.
_ENOUGH, _DEAR = 1.15, 1.5


class Outcome(NamedTuple):
    """The model to hand out. `failure` is a warning: enforcement failed, or cost much accuracy."""

    model: DDAE | StructuredModel
    parameter_count: int
    verdict: Passivity | None = None
    notes: tuple[str, ...] = ()
    failure: str | None = None
    free_error: float | None = None  # Before passivity was enforced.

    def shortfall(self, winner: Candidate, goal: Goal, error: float) -> str | None:
        """Why the fit did not converge, or None if it did. `error` is that of `model`."""
        free = error if self.free_error is None else self.free_error
        if goal.tol is not None and free <= goal.tol < error:
            return (
                f"The passive model's error {percent(error)} misses tol = {percent(goal.tol)}. "
                "Ask for a lower tol, which leaves room for passivity, or leave passive out."
            )
        return shortfall(winner, goal, free if goal.tol is None else error)


def require_network(data: FrequencyResponse) -> None:
    """Refuse `passive=True` where it has no meaning, before any time goes into the fit."""
    if data.ports.kind is None:
        raise InputError(
            "passive=True needs network parameters, but the data does not say which it holds. Read "
            "a Touchstone file, or give FrequencyResponse(..., kind='S'), 'Z' or 'Y'."
        )


def with_passivity(
    model: DDAE | StructuredModel,
    parameter_count: int,
    data: FrequencyResponse,
    problem: ResponseProblem,
    goal: Goal,
    *,
    required: bool,
) -> Outcome:
    """Check a fitted model and, if `required`, make it passive. A failure leaves it as it was."""
    outcome = Outcome(model, parameter_count)
    if data.ports.kind is None:
        return outcome
    try:
        if isinstance(model, StructuredModel) and not model.is_ddae:
            raise FitError(f"The {model.structure.name} structure has no DDAE form.")
        verdict = _confirmed(model, passivity(model), data)
        outcome = outcome._replace(verdict=verdict)
        if verdict.passive or not required:
            return outcome
        repaired = _enforced(outcome, Target.of(problem, data.ports.kind), goal)
        assert repaired.verdict is not None
        if not (verdict := _confirmed(repaired.model, repaired.verdict, data)):
            raise FitError(f"The repaired model is {verdict}.")
        return repaired
    except (RealizeError, np.linalg.LinAlgError) as error:
        if not required:
            return outcome._replace(notes=(f"Passivity could not be analysed. {error}",))
        failure = f"Passivity was not enforced, and the model is left as fitted. {error}"
        return outcome._replace(notes=(failure,), failure=failure)


def _confirmed(
    model: DDAE | StructuredModel, verdict: Passivity, data: FrequencyResponse
) -> Passivity:
    omega = data.omega[data.omega > 0]
    return confirmed_passivity(as_ddae(model), verdict, omega[0], omega[-1])


def _enforced(fitted: Outcome, target: Target, goal: Goal) -> Outcome:
    given, ddae = fitted.model, as_ddae(fitted.model)
    before, tol = target.error(ddae), goal.tol
    expected = max(float(np.hypot(before, target.violation)), LEAST_ERROR)
    enough = _ENOUGH * expected
    if tol is not None and expected <= tol:
        enough = tol
    with np.errstate(all="ignore"):
        repair = enforce(
            ddae,
            target,
            enough,
            keep_form=isinstance(given, StructuredModel),
            keep_order=goal.order is not None,
            keep_delays=goal.delays is not None,
        )
    after, states = target.error(repair.model), repair.model.order - ddae.order
    note = f"Enforcing passivity took the error from {percent(before)} to {percent(after)}"
    note += f", and added {states} states." if states else "."
    if repair.largest_move:
        note += (
            f" The model's delays differ from those listed by up to "
            f"{engineering(repair.largest_move, 's', 2)}, so that echoes stay in step."
        )
    if target.violation > before:
        note += (
            f" The data is not passive itself, by {percent(target.violation)}: check the "
            "calibration, or leave passive out for an active device."
        )
    elif after > _DEAR * expected:
        note += " A lower tol or another structure may give a model that is cheaper to mend."
    model = _in_form_of(given, repair.model)
    count = fitted.parameter_count + repair.added_parameters
    warning = note if after > _DEAR * max(before, LEAST_ERROR) and after > (tol or 1e-3) else None
    return Outcome(model, count, repair.verdict, (note,), warning, before)


def _in_form_of(given: DDAE | StructuredModel, passive: DDAE) -> DDAE | StructuredModel:
    if isinstance(given, DDAE):
        return passive
    C, D = (np.sum(stack, axis=0) for stack in (passive.C, passive.D))
    return StructuredModel(
        given.structure, A=given.A, B=given.B, C=C[:, : given.C.shape[1]], D=D, ports=given.ports
    )
