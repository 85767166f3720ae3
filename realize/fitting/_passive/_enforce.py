"""What `fit` does about passivity, and what it tells the user."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from realize._core.text import engineering, percent
from realize.analysis import Passivity, passivity
from realize.analysis.internal import confirmed_passivity
from realize.errors import AnalysisError, FitError, InputError, RealizeError
from realize.fitting._candidate import Candidate
from realize.fitting._notes import shortfall
from realize.fitting._passive._cutting_planes import (
    LEAST_ERROR,
    PassiveSolution,
    best_passive_model,
)
from realize.fitting._passive._extensions import extended, with_related_delays
from realize.fitting._passive._readout import FitTarget, Readout, transposed
from realize.fitting._problem import ResponseProblem
from realize.fitting._ranking import Goal
from realize.measurements import FrequencyResponse
from realize.models import DDAE, StructuredModel, as_ddae

# Poles are added until the error is within the first factor of the least that can be expected.
_ENOUGH, _DEAR = 1.15, 1.5


class PassivityOutcome(NamedTuple):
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
) -> PassivityOutcome:
    """Check a fitted model and, if `required`, make it passive. A failure leaves it as it was."""
    outcome = PassivityOutcome(model, parameter_count)
    if data.ports.kind is None:
        return outcome
    try:
        if isinstance(model, StructuredModel) and not model.is_ddae:
            raise FitError(f"The {model.structure.name} structure has no DDAE form.")
        verdict = _confirmed(model, passivity(model), data)
        outcome = outcome._replace(verdict=verdict)
        if verdict.passive or not required:
            return outcome
        repaired = _enforced(outcome, FitTarget.of(problem, data.ports.kind), goal)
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


def _enforced(fitted: PassivityOutcome, target: FitTarget, goal: Goal) -> PassivityOutcome:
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
    return PassivityOutcome(model, count, repair.verdict, (note,), warning, before)


def _in_form_of(given: DDAE | StructuredModel, passive: DDAE) -> DDAE | StructuredModel:
    if isinstance(given, DDAE):
        return passive
    C, D = (np.sum(stack, axis=0) for stack in (passive.C, passive.D))
    return StructuredModel(
        given.structure, A=given.A, B=given.B, C=C[:, : given.C.shape[1]], D=D, ports=given.ports
    )


# A passive model close to the data, changed as little in form as will do.


_STAGES = 5
# More poles are kept if they lower the error by this factor, and tried again if nearly so.
_WORTHWHILE, _PROMISING = 0.93, 0.98


class Repair(NamedTuple):
    model: DDAE
    verdict: Passivity
    added_parameters: int
    largest_move: float  # Of a delay.


def enforce(
    model: DDAE,
    target: FitTarget,
    enough: float,
    *,
    keep_form: bool,
    keep_order: bool,
    keep_delays: bool,
) -> Repair:
    """Change residues and feedthroughs; while the error exceeds `enough`, delays and poles too.

    With `keep_form`, only C and D change. Raises `FitError` if no passive model is found.
    """
    # Fits keep their residues in B if that takes fewer states.
    is_transposed = len(model.B.values) > len(model.C.values) and not keep_form
    if is_transposed:
        model, target = transposed(model), target.transposed()
    best, move, poles = None, 0.0, 0
    related = None if keep_form or keep_delays else with_related_delays(model, target)
    if related is not None:
        with suppress(FitError, AnalysisError):
            best, move = best_passive_model(_readout(related[0], target), target), related[1]
    try:
        # The delays as fitted are given up as soon as they are sure to cost more.
        ceiling = np.inf if best is None else max(enough, best.error / _WORTHWHILE)
        best, move = best_passive_model(_readout(model, target), target, ceiling=ceiling), 0.0
    except FitError:
        if best is None:
            raise
    own = len(Readout.of(related[0] if related and move else model))
    if not (keep_form or keep_order):
        best, poles = _with_more_poles(best, target, enough)
    passive = transposed(best.model) if is_transposed else best.model
    verdict = best.verdict if target.is_scattering else passivity(best.model, kind=target.kind)
    return Repair(passive, verdict, len(best.readout) - own + poles, move)


def _readout(model: DDAE, target: FitTarget) -> Readout:
    readout, ports = Readout.of(model), np.arange(model.inputs)
    if target.is_scattering:
        return readout
    # Without a constant term, the real part of an immittance cannot outweigh delayed paths.
    return readout.with_places(
        np.full(len(ports), np.argmin(model.delays)), ports, model.size + ports
    )


def _with_more_poles(
    best: PassiveSolution, target: FitTarget, enough: float
) -> tuple[PassiveSolution, int]:
    latest, kept, poles = best, 0, 0
    for stage in range(_STAGES):
        if best.error <= enough or latest.cuts is None or not latest.costs.any():
            break
        readout, more = extended(latest.readout, latest.cuts, latest.costs, target.omega, stage)
        before, poles = latest.error, poles + more
        try:
            latest = best_passive_model(readout, target, known=latest.cuts)
        except FitError:
            break
        if latest.error <= max(enough, _WORTHWHILE * best.error):
            best, kept = latest, poles
        elif latest.error > (_PROMISING if stage else 0.995) * before:
            break
    return best, kept
