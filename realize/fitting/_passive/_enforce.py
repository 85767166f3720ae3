"""What `fit` does about passivity, and what it tells the user.

Enforcement changes as little of the model's form as will do: first its residues and feedthroughs,
then its delays within their noise, and last its number of poles.
"""

import logging
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from realize._core.arrays import Array
from realize._core.notes import Note
from realize._core.text import engineering, percent, plural
from realize.analysis import Passivity, passivity
from realize.analysis.internal import confirmed_passivity, delay_factors
from realize.errors import AnalysisError, FitError, InputError, RealizeError
from realize.fitting._candidate import Candidate
from realize.fitting._notes._caveats import shortfall
from realize.fitting._passive._cutting_planes import (
    Cuts,
    FitTarget,
    PassiveSolution,
    Readout,
    best_passive_model,
    transposed,
)
from realize.fitting._passive._policy import POLICY
from realize.fitting._problem import ResponseProblem
from realize.fitting._ranking import Goal
from realize.measurements import FrequencyResponse
from realize.models import DDAE, MatrixStack, StructuredModel, as_ddae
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
        verdict = confirmed_passivity(as_ddae(model), passivity(model), data.omega)
        outcome = outcome._replace(verdict=verdict)
        if verdict.passive or not required:
            return outcome
        with np.errstate(all="ignore"):
            enforced = _enforce(outcome, FitTarget.of(problem, data.ports.kind), goal)
        assert enforced.verdict is not None
        verdict = confirmed_passivity(as_ddae(enforced.model), enforced.verdict, data.omega)
        if not verdict.passive:
            raise FitError(f"After enforcement, the model is {verdict}.")
        return enforced
    except (RealizeError, np.linalg.LinAlgError) as error:
        if not required:
            text = f"Passivity could not be analysed. {error}"
            return outcome._replace(notes=(Note("passivity_unknown", text),))
        failure = f"Passivity was not enforced, and the model is left as fitted. {error}"
        return outcome._replace(notes=(Note("passivity_failed", failure),), failure=failure)


def _enforce(fitted: PassivityOutcome, target: FitTarget, goal: Goal) -> PassivityOutcome:
    """Change residues and feedthroughs; while the error is more than enough, delays and poles too.

    Delays and an order that the goal fixes stay, and a structured model changes only C and D.
    Raises `FitError` if no passive model is found.
    """
    given, tol, keep_form = as_ddae(fitted.model), goal.tol, not isinstance(fitted.model, DDAE)
    before = target.error(given)
    expected = max(float(np.hypot(before, target.violation)), POLICY.least_error)
    enough = tol if tol is not None and expected <= tol else POLICY.enough_factor * expected
    log.info("Enforcing passivity from an error of %.4g, aiming at %.4g", before, enough)

    # Fits keep their residues in B if that takes fewer states.
    is_transposed = len(given.B.values) > len(given.C.values) and not keep_form
    model, data = (transposed(given), target.transposed()) if is_transposed else (given, target)
    related = None if keep_form or goal.delays is not None else _with_related_delays(model, data)
    best, move = _with_better_delays(model, related, data, enough)
    own, poles = len(Readout.of(best.readout.base)), 0
    if not keep_form and goal.order is None:
        best, poles = _with_more_poles(best, data, enough)
    passive = transposed(best.model) if is_transposed else best.model
    verdict = best.verdict if target.kind == "S" else passivity(best.model, kind=target.kind)
    count = fitted.parameter_count + len(best.readout) - own + poles

    after, states = target.error(passive), passive.order - given.order
    added = f", and added {plural(states, 'state')}" if states else ""
    text = f"Enforcing passivity took the error from {percent(before)} to {percent(after)}{added}."
    notes = [Note("passivity_enforced", text)]
    if move:
        text = (
            f"The model's delays differ from those listed by up to {engineering(move, 's', 2)}: "
            "passivity needs them to be exact sums or multiples of each other."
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
    result = _in_form_of(fitted.model, passive)
    return PassivityOutcome(result, count, verdict, tuple(notes), warning, before)


def _in_form_of(given: Model, passive: DDAE) -> Model:
    """The passive model as a `StructuredModel`, if the given one is."""
    if isinstance(given, DDAE):
        return passive
    C, D = (np.sum(stack, axis=0) for stack in (passive.C, passive.D))
    return StructuredModel(
        given.structure, A=given.A, B=given.B, C=C[:, : given.C.shape[1]], D=D, ports=given.ports
    )


def _free_coefficients(model: DDAE, target: FitTarget) -> Readout:
    """The model's entries of C and D, and for an immittance a constant term at each port."""
    readout, ports = Readout.of(model), np.arange(model.inputs)
    if target.kind == "S":
        return readout
    # Without a constant term, the real part of an immittance cannot outweigh delayed paths.
    now = np.full(len(ports), np.argmin(model.delays))
    return readout.with_coefficients(now, ports, model.size + ports)


def _with_better_delays(
    model: DDAE, related: tuple[DDAE, float] | None, target: FitTarget, enough: float
) -> tuple[PassiveSolution, float]:
    """The solution with `related` delays if clearly better than as fitted; and their move."""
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


def _with_related_delays(model: DDAE, target: FitTarget) -> tuple[DDAE, float] | None:
    """The model with nearly related delays made exactly so, and the largest move; None if none.

    An echo at twice the delay of a low-loss line cancels other paths only while the ratio is exact.
    Fitted delays miss it by their noise, drift apart at high frequencies, and then add up instead.
    """
    delays = model.delays
    if np.count_nonzero(delays) > POLICY.max_related_delays:
        return None
    # How far each delay can move on its own at little cost.
    readout, s, step = Readout.of(model), 1j * target.omega, 1e-6 / target.omega[-1]
    response, z = readout.evaluator(readout.start), delay_factors(s, delays)
    H = response.values(s, z)
    changes = [
        np.linalg.norm(target.weights * (response.values(s, z * delay_factors(s, move)) - H))
        for move in step * np.eye(len(delays))
    ]
    error = max(target.error(model), 1e-9)
    slack = POLICY.move_error_share * error * step / np.maximum(changes, 1e-300)
    slack = np.minimum(slack, POLICY.max_move_phase / target.omega[-1])
    relations = _relations(delays, slack)
    free = np.linalg.lstsq(relations / slack[:, None], delays / slack)[0]
    moved = relations @ free
    largest = float(np.abs(moved - delays).max())
    if largest <= 1e-13 * delays.max() or moved.min() < 0:
        return None
    times, slots = np.unique(moved, return_inverse=True)
    A, B, C, D = (each.moved(slots, len(times)) for each in (model.A, model.B, model.C, model.D))
    return DDAE(E=model.sparse_E, A=A, B=B, C=C, D=D, delays=times, ports=model.ports), largest


def _relations(delays: Array, slack: Array) -> Array:
    """A matrix that takes some of the delays to all of them, in forms the passivity check knows."""
    count = len(delays)
    rows, known = np.zeros((count, count)), np.zeros(0, dtype=int)
    for k in np.argsort(delays)[np.count_nonzero(delays == 0) :]:
        # The coefficients of every a + b − c, where each is zero or one of the known delays.
        each = np.vstack([np.zeros(count), np.eye(count)[known]])
        sums = (each[:, None, None] + each[:, None] - each).reshape(-1, count)
        # Those of zero, and of the nearest small multiple of each known delay.
        factors = np.append(0, np.round(delays[k] / delays[known]))
        multiples = (factors[:, None] * each)[factors <= POLICY.max_multiple]
        # A relation that already holds comes first, and then the simplest that nearly does.
        for candidates, share in [(sums, 0.0), (multiples, 1.0), (sums, 1.0)]:
            allowed = share * np.sqrt(slack[k] ** 2 + candidates**2 @ slack**2) + 1e-13 * delays[k]
            misses = np.abs(candidates @ delays - delays[k])
            if (misses <= allowed).any():
                rows[k] = candidates[np.where(misses <= allowed, misses, np.inf).argmin()] @ rows
                break
        else:
            rows[k, k] = 1
        known = np.append(known, k)
    return rows[:, np.diag(rows) == 1]


def _with_more_poles(
    best: PassiveSolution, target: FitTarget, enough: float
) -> tuple[PassiveSolution, int]:
    """The best solution after some stages of added poles, and how many poles it has gained.

    A fit may shape the edge of its band with a large resonance just outside. First- and
    second-order sections near it can take over its effect inside the band and cancel its peak.
    """
    latest, kept, poles = best, 0, 0
    for stage in range(len(POLICY.stage_spreads)):
        if best.error <= enough or not latest.costs.any():
            break
        readout, more = _with_sections(latest, target.omega, stage)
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


def _section(centre: float, width: float) -> Array:
    """A state matrix with the poles of s² + width·s + centre², or with centre 0 of s + width."""
    return np.array([[-width, -centre], [centre, 0]] if centre else [[-width]])


def _with_sections(solution: PassiveSolution, band: Array, stage: int) -> tuple[Readout, int]:
    """The readout with new sections where the cuts cost most, and the number of their poles."""
    readout, cuts, costs = solution.readout, solution.cuts, solution.costs
    assert cuts is not None
    zones = _zones(cuts.omega, band)
    totals = {zone: costs[zones == zone].sum() for zone in np.unique(zones)}
    ranked = sorted(totals, key=lambda zone: -totals[zone])[: POLICY.max_zones]
    poles = 0
    for zone in (zone for zone in ranked if totals[zone] > POLICY.zone_share * totals[ranked[0]]):
        own = zones == zone
        paths = _dominant_paths(solution.readout, cuts.picked(own), costs[own])
        for section in _sections(cuts.omega[own][costs[own].argmax()], band, stage):
            readout, poles = _with_section(readout, section, paths), poles + len(section)
    return readout, poles


def _zones(omega: Array, band: Array) -> Array:
    """The zone of each frequency: below the band, a tenth of it, or a geometric step above it."""
    above = 11 + np.log(np.clip(omega / band[-1] - 1, 0.02, 4) / 0.02) // np.log(5)
    return np.where(omega > band[-1], above, np.ceil(10 * (omega - band[0]) / np.ptp(band)).clip(0))


def _sections(omega: float, band: Array, stage: int) -> list[Array]:
    """Two sections near a violation. Outside the band, their distance from it sets their width."""
    low, top = band[band > 0][0], band[-1]
    spread = np.array([0.5, 2.0]) * POLICY.stage_spreads[stage]
    if omega > top:
        gaps = top * np.clip(omega / top - 1, 0.02, 2) * spread
        return [_section(top + gap, 1.5 * gap) for gap in gaps]
    if omega < low / 2:
        return [_section(0.0, width) for width in low * spread]
    if omega < low:
        gaps = np.clip(low / omega - 1, 0.02, 1) * spread
        return [_section(low / (1 + gap), 1.5 * low * gap / (1 + gap)) for gap in gaps]
    return [_section(omega, width) for width in min(omega, 0.05 * np.ptp(band)) * spread**2]


def _dominant_paths(readout: Readout, cuts: Cuts, costs: Array) -> Array:
    """The paths that add most to the cuts: rows (output, its delay term, input, its delay term)."""
    base, cuts, costs = readout.base, cuts.picked(costs > 0), costs[costs > 0]
    shares = readout.slopes(1j * cuts.omega, cuts.z, cuts.left, cuts.right) * readout.start
    entering = np.full(base.inputs, np.argmin(base.delays))
    coefficient, column = np.nonzero(readout.reach[readout.signals])
    is_direct = readout.signals[coefficient] >= base.size
    entering[base.B.columns] = base.B.terms
    first = np.where(is_direct, np.argmin(base.delays), entering[column])
    keys = np.column_stack([readout.rows[coefficient], readout.terms[coefficient], column, first])
    paths, owner = np.unique(keys, axis=0, return_inverse=True)
    summing = sparse.csr_array(
        (np.ones(len(owner)), (owner.ravel(), coefficient)), (len(paths), len(readout))
    )
    scores = np.abs(summing @ shares.T) @ costs
    ranked = np.argsort(-scores, kind="stable")[: POLICY.paths_per_port * base.inputs]
    return paths[ranked[scores[ranked] >= POLICY.path_share * scores.max()]]


def _with_section(readout: Readout, section: Array, paths: Array) -> Readout:
    """The readout with a copy of the section on each input of the paths, read by their outputs."""
    base, order = readout.base, len(section)
    drivers, copy_of = np.unique(paths[:, 2:], axis=0, return_inverse=True)
    n, added = base.size, order * len(drivers)
    blocks = sparse.coo_array(sparse.block_diag([section] * len(drivers)))
    now = np.full(blocks.nnz, np.argmin(base.delays))
    leads = n + order * np.arange(len(drivers))
    A = _enlarged_stack(base.A, added, added, now, n + blocks.row, n + blocks.col, blocks.data)
    widths = np.full(len(leads), -section[0, 0])
    B = _enlarged_stack(base.B, added, 0, drivers[:, 1], leads, drivers[:, 0], widths)
    C = replace(base.C, shape=(len(base.C), base.outputs, n + added))
    E = sparse.block_diag([base.sparse_E, sparse.eye_array(added)])
    model = DDAE(E=E, A=A, B=B, C=C, D=base.D, delays=base.delays, ports=base.ports)
    signals = readout.signals + added * (readout.signals >= n)
    states = (leads[copy_of.ravel(), None] + np.arange(order)).ravel()
    rows, terms = np.repeat(paths[:, :2], order, axis=0).T
    moved = Readout(model, readout.terms, readout.rows, signals, readout.start)
    return moved.with_coefficients(terms, rows, states)


def _enlarged_stack(stack: MatrixStack, rows: int, columns: int, *entries: Array) -> MatrixStack:
    """The stack with so many more rows and columns, and with further entries."""
    count, height, width = stack.shape
    old = (stack.terms, stack.rows, stack.columns, stack.values)
    joined = map(np.append, old, entries)
    return MatrixStack.from_entries((count, height + rows, width + columns), *joined)
