"""What `fit` does about passivity, and what it tells the user.

Enforcement changes as little of the model's form as will do: first its residues and feedthroughs,
then its delays within their noise, and last its number of poles.
"""

import logging
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from realize._core.notes import Note
from realize._core.text import engineering, percent, plural
from realize.analysis import Passivity, passivity
from realize.analysis.internal import confirmed_passivity
from realize.errors import AnalysisError, FitError, InputError, RealizeError
from realize.fitting._candidate import Candidate
from realize.fitting._notes import shortfall
from realize.fitting._passive._cutting_planes import PassiveSolution, best_passive_model
from realize.fitting._passive._delays import with_related_delays
from realize.fitting._passive._poles import with_sections
from realize.fitting._passive._policy import POLICY
from realize.fitting._passive._readout import FitTarget, Readout, transposed
from realize.fitting._problem import ResponseProblem
from realize.fitting._ranking import Goal
from realize.measurements import FrequencyResponse
from realize.models import DDAE, StructuredModel, as_ddae
from realize.models.internal import Model

log = logging.getLogger(__name__)


class PassivityOutcome(NamedTuple):
    """The model to hand out. `failure` is a warning: enforcement failed, or cost much accuracy."""

    model: Model
    parameter_count: int
    verdict: Passivity | None = None
    notes: tuple[Note, ...] = ()
    failure: str | None = None
    free_error: float | None = None  # Before passivity was enforced.

    def shortfall(self, winner: Candidate, goal: Goal, error: float) -> str | None:
        """Why the fit did not converge, or None if it did. `error` is that of `model`."""
        free = error if self.free_error is None else self.free_error
        if goal.tol is not None and free <= goal.tol < error:
            return Note(
                "passivity_misses_tol",
                f"The passive model's error {percent(error)} misses tol = {percent(goal.tol)}. "
                "Ask for a lower tol, which leaves room for passivity, or leave passive out.",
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
    model: Model,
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
        verdict = _confirmed_verdict(model, passivity(model), data)
        outcome = outcome._replace(verdict=verdict)
        if verdict.passive or not required:
            return outcome
        enforced = _enforced_outcome(outcome, FitTarget.of(problem, data.ports.kind), goal)
        assert enforced.verdict is not None
        if not (verdict := _confirmed_verdict(enforced.model, enforced.verdict, data)):
            raise FitError(f"After enforcement, the model is {verdict}.")
        return enforced
    except (RealizeError, np.linalg.LinAlgError) as error:
        if not required:
            text = f"Passivity could not be analysed. {error}"
            return outcome._replace(notes=(Note("passivity_unknown", text),))
        failure = f"Passivity was not enforced, and the model is left as fitted. {error}"
        return outcome._replace(notes=(Note("passivity_failed", failure),), failure=failure)


def _confirmed_verdict(model: Model, verdict: Passivity, data: FrequencyResponse) -> Passivity:
    omega = data.omega[data.omega > 0]
    return confirmed_passivity(as_ddae(model), verdict, omega[0], omega[-1])


def _enforced_outcome(fitted: PassivityOutcome, target: FitTarget, goal: Goal) -> PassivityOutcome:
    ddae, tol = as_ddae(fitted.model), goal.tol
    before = target.error(ddae)
    expected = max(float(np.hypot(before, target.violation)), POLICY.least_error)
    enough = tol if tol is not None and expected <= tol else POLICY.enough_factor * expected
    log.info("Enforcing passivity from an error of %.4g, aiming at %.4g", before, enough)
    with np.errstate(all="ignore"):
        found = _enforce(ddae, target, enough, goal, isinstance(fitted.model, StructuredModel))
    after, states = target.error(found.model), found.model.order - ddae.order
    added = f", and added {plural(states, 'state')}" if states else ""
    text = f"Enforcing passivity took the error from {percent(before)} to {percent(after)}{added}."
    notes = [Note("passivity_enforced", text)]
    if found.largest_move:
        text = (
            "The model's delays differ from those listed by up to "
            f"{engineering(found.largest_move, 's', 2)}: passivity needs them to be exact sums or "
            "multiples of each other."
        )
        notes.append(Note("passivity_moved_delays", text))
    if target.violation > before:
        text = (
            f"The data is not passive itself, by {percent(target.violation)}. Check the "
            "calibration, or leave passive out for an active device."
        )
        notes.append(Note("data_not_passive", text))
    elif after > POLICY.costly_factor * expected:
        text = "A fit with a lower tol or another structure may lose less accuracy to passivity."
        notes.append(Note("passivity_costly", text))
    acceptable = POLICY.costly_factor * max(before, POLICY.least_error)
    warning = " ".join(notes) if after > max(acceptable, tol or POLICY.warning_error) else None
    model = _in_form_of(fitted.model, found.model)
    count = fitted.parameter_count + found.added_parameters
    return PassivityOutcome(model, count, found.verdict, tuple(notes), warning, before)


def _in_form_of(given: Model, passive: DDAE) -> Model:
    """The passive model as a `StructuredModel`, if the given one is."""
    if isinstance(given, DDAE):
        return passive
    C, D = (np.sum(stack, axis=0) for stack in (passive.C, passive.D))
    return StructuredModel(
        given.structure, A=given.A, B=given.B, C=C[:, : given.C.shape[1]], D=D, ports=given.ports
    )


class _Enforcement(NamedTuple):
    """A passive model, with the parameters that it gained and the largest move of a delay."""

    model: DDAE
    verdict: Passivity
    added_parameters: int
    largest_move: float


def _enforce(
    model: DDAE, target: FitTarget, enough: float, goal: Goal, keep_form: bool
) -> _Enforcement:
    """Change residues and feedthroughs; while the error exceeds `enough`, delays and poles too.

    Delays and an order that the goal fixes stay, and with `keep_form` only C and D change. Raises
    `FitError` if no passive model is found.
    """
    # Fits keep their residues in B if that takes fewer states.
    is_transposed = len(model.B.values) > len(model.C.values) and not keep_form
    if is_transposed:
        model, target = transposed(model), target.transposed()
    related = None if keep_form or goal.delays is not None else with_related_delays(model, target)
    best, move = _with_better_delays(model, related, target, enough)
    own, poles = len(Readout.of(best.readout.base)), 0
    if not keep_form and goal.order is None:
        best, poles = _with_more_poles(best, target, enough)
    passive = transposed(best.model) if is_transposed else best.model
    verdict = best.verdict if target.is_scattering else passivity(best.model, kind=target.kind)
    return _Enforcement(passive, verdict, len(best.readout) - own + poles, move)


def _with_better_delays(
    model: DDAE, related: tuple[DDAE, float] | None, target: FitTarget, enough: float
) -> tuple[PassiveSolution, float]:
    """The solution with the delays as fitted, or with `related` ones if that is clearly better.

    It comes with the largest move of a delay.
    """
    moved, ceiling = None, np.inf
    if related is not None:
        log.info("Trying related delays, moved by up to %.3g s", related[1])
        with suppress(FitError, AnalysisError):
            moved = best_passive_model(_free_coefficients(related[0], target), target), related[1]
            ceiling = max(enough, moved[0].error / POLICY.worthwhile_ratio)
    try:
        return best_passive_model(_free_coefficients(model, target), target, ceiling=ceiling), 0.0
    except FitError:
        if moved is None:
            raise
        return moved


def _free_coefficients(model: DDAE, target: FitTarget) -> Readout:
    """The model's entries of C and D, and for an immittance a constant term at each port."""
    readout, ports = Readout.of(model), np.arange(model.inputs)
    if target.is_scattering:
        return readout
    # Without a constant term, the real part of an immittance cannot outweigh delayed paths.
    return readout.with_coefficients(
        np.full(len(ports), np.argmin(model.delays)), ports, model.size + ports
    )


def _with_more_poles(
    best: PassiveSolution, target: FitTarget, enough: float
) -> tuple[PassiveSolution, int]:
    """The best solution after some stages of added poles, and how many poles it has gained."""
    latest, kept, poles = best, 0, 0
    for stage in range(len(POLICY.stage_spreads)):
        if best.error <= enough or latest.cuts is None or not latest.costs.any():
            break
        readout, more = with_sections(
            latest.readout, latest.cuts, latest.costs, target.omega, stage
        )
        before, poles = latest.error, poles + more
        log.info("Trying %d more poles", poles)
        try:
            latest = best_passive_model(readout, target, known=latest.cuts)
        except FitError:
            break
        ratio = POLICY.later_stage_ratio if stage else POLICY.first_stage_ratio
        if latest.error <= max(enough, POLICY.worthwhile_ratio * best.error):
            best, kept = latest, poles
        elif latest.error > ratio * before:
            break
    return best, kept
