"""From a frequency response and the user's options to a result."""

import logging
import warnings
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from realize._core.checks import flag
from realize._core.notes import MissedTolWarning, Note, as_notes
from realize._core.text import percent, plural
from realize._estimation.options import DelaysLike, Progress, call_text
from realize._estimation.weights import weight_name
from realize.analysis.internal import verdicts_on_fit
from realize.errors import RealizeWarning
from realize.fitting._dc import checked_dc, refit_to_dc
from realize.fitting._glitches import glitch_notes, search_without_glitches
from realize.fitting._notes import caveats
from realize.fitting._passive import require_network, with_passivity
from realize.fitting._paths._threads import entry_threads
from realize.fitting._problem import scaled_problem
from realize.fitting._ranking import Goal, with_later_step
from realize.fitting._result import FitResult, ResponseStd, described_delays
from realize.fitting._search import search
from realize.measurements import as_response
from realize.measurements.internal import ResponseLike
from realize.models import Structure
from realize.models.internal import with_ports

logger = logging.getLogger(__name__)


def fit(
    data: ResponseLike,
    structure: str | Structure = "auto",
    *,
    tol: float | None = None,
    order: int | None = None,
    delays: DelaysLike | None = None,
    weight: str | ArrayLike | None = None,
    stable: bool = True,
    passive: bool = False,
    robust: bool = False,
    dc: ArrayLike | bool | None = None,
    progress: Progress | None = None,
) -> FitResult:
    """`realize.fit` for a frequency response, which documents the arguments."""
    response = as_response(data)
    goal = Goal.checked(
        structure, tol=tol, order=order, delays=delays, stable=stable, progress=progress
    )
    problem = scaled_problem(response, weight)
    goal = goal.in_time_unit(problem.omega_unit)
    if flag(passive, "passive"):
        require_network(response)
    goal.require_samples(problem.observations)
    robust, dc_value = flag(robust, "robust"), checked_dc(dc, response)

    with entry_threads():
        remarks: list[Note] = []
        if robust:
            problem, selection, glitches = search_without_glitches(problem, goal)
            remarks += glitch_notes(problem, glitches)
        else:
            selection = search(problem, goal)
        winner, model, table = selection.winner, selection.winner.model(), selection.table
        logger.info("The winner is %s", winner)
        if robust and (count := int(glitches.sum())):
            table = with_later_step(table, f"{plural(count, 'glitch', 'glitches')} left out")

        if dc_value is not None:
            table = with_later_step(table, f"refitted to dc, from {percent(winner.error)}")
            winner, model, more = refit_to_dc(winner, dc_value, goal)
            remarks += more

        fitted = with_ports(model, response.ports)
        network = with_passivity(
            fitted, winner.parameter_count, response, problem, goal, required=passive
        )
        if (model := network.model) is not fitted:
            before = percent(problem.error_of(fitted(1j * response.omega)))
            step = f"made passive, from {plural(fitted.order, 'state')} and {before}"
            table = with_later_step(table, step)
            if dc_value is not None:
                moved = np.abs(model(0.0)[0] - dc_value).max()
                text = f"Passivity moved the value at 0 Hz away from dc, by up to {moved:.2g}."
                remarks.append(Note("dc_moved", text))

        found = described_delays(winner, response.ports, goal.delays)
        # Measured on the model as handed out, so that a flaw in its realization cannot hide.
        error = problem.error_of(model(1j * response.omega))
        missed = network.shortfall(winner, goal, error)
        notes = [*filter(None, [missed]), *network.notes, *remarks]
        notes += caveats(selection, goal, found)
        classification, verdict, unknown = verdicts_on_fit(model, problem.omega_unit)

    if missed is not None and tol is not None:
        warnings.warn(missed, MissedTolWarning, stacklevel=3)
    if network.failure is not None:
        warnings.warn(network.failure, RealizeWarning, stacklevel=3)
    chosen = replace(
        table[0],
        structure=goal.structure_name(winner),
        order=model.order,
        parameter_count=network.parameter_count,
        delays=tuple(sorted(delay.value for delay, _ in found)),
        error=error,
    )
    name = weight_name(response, weight)
    weights = problem.as_matrices(problem.weights) if robust or name == "given" else name
    return FitResult(
        model=model,
        error=error,
        parameter_count=network.parameter_count,
        converged=missed is None,
        delays=tuple(delay for delay, _ in found),
        parameters=winner.parameters(),
        structure=chosen.structure,
        weight=name,
        noise=min(float(np.sqrt(winner.noise.cost)), error),
        classification=classification,
        stability=verdict,
        passivity=network.verdict,
        notes=as_notes([*notes, *unknown]),
        candidates=replace(table, rows=(chosen, *table.rows[1:])),
        data=response,
        _response_std=ResponseStd(response, weights, winner.constructor()),
        _call=call_text(
            structure,
            tol=tol,
            order=order,
            delays=delays,
            weight=weight,
            stable=stable,
            passive=passive,
            robust=robust,
            dc=dc,
        ),
    )
