"""From a frequency response and the user's options to a result."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from realize._core.checks import flag
from realize._core.notes import as_notes
from realize._estimation.options import FitOptions, Progress, call_text
from realize._estimation.weights import weight_name
from realize.analysis.internal import verdicts_on_fit
from realize.errors import RealizeWarning
from realize.fitting._band import response_std
from realize.fitting._candidate import Candidate
from realize.fitting._choice import choose
from realize.fitting._delays import described_delays
from realize.fitting._glitches import without_glitches
from realize.fitting._notes import caveats
from realize.fitting._passive import require_network, with_passivity
from realize.fitting._pinning import checked_dc, pinned
from realize.fitting._problem import scaled_problem
from realize.fitting._ranking import Goal
from realize.fitting._result import FitResult
from realize.fitting._threads import entry_threads
from realize.measurements import as_response
from realize.models import Structure
from realize.models.internal import with_ports


def fit(
    data: Any,
    structure: str | Structure = "auto",
    *,
    tol: float | None = None,
    order: int | None = None,
    delays: Any = None,
    weight: str | ArrayLike | None = None,
    stable: bool = True,
    passive: bool = False,
    robust: bool = False,
    dc: ArrayLike | bool | None = None,
    progress: Progress | None = None,
) -> FitResult:
    """`realize.fit` for a frequency response, which documents the arguments."""
    response = as_response(data)
    options = FitOptions.checked(
        structure, tol=tol, order=order, delays=delays, stable=stable, progress=progress
    )
    family, problem = options.structure, scaled_problem(response, weight)
    goal = Goal(
        tol=options.tol,
        order=options.order,
        delays=options.in_time_unit(problem.omega_unit).delays,
        stable=options.stable,
    )
    if flag(passive, "passive"):
        require_network(response)
    options.require_samples(problem.observations)
    robust, pin = flag(robust, "robust"), checked_dc(dc, response)
    if progress is not None:
        goal = replace(goal, report=_reporter(progress))
    with entry_threads():
        search = partial(choose, goal=goal, structure=family)
        problem, choice, remarks = (
            without_glitches(problem, search) if robust else (problem, search(problem), [])
        )
        winner, model = choice.winner, choice.winner.model()
        if pin is not None:
            winner, model, more = pinned(winner, pin, goal)
            remarks += more
        model = with_ports(model, response.ports)
        network = with_passivity(
            model, winner.parameter_count, response, problem, goal, required=passive
        )
        if pin is not None and network.model is not model:
            moved = np.abs(network.model(0.0)[0] - pin).max()
            remarks.append(f"Passivity moved the value at 0 Hz away from dc, by up to {moved:.2g}.")
        model = network.model
        found = described_delays(winner, response.ports, goal.delays)
        # Measured on the model as handed out, so that a flaw in its realization cannot hide.
        error = problem.error_of(model(1j * response.omega))
        missed = network.shortfall(winner, goal, error)
        notes = [*filter(None, [missed]), *network.notes, *remarks, *caveats(choice, goal, found)]
        classification, verdict, unknown = verdicts_on_fit(model, problem.omega_unit)
        notes += unknown
    if missed is not None and tol is not None:
        warnings.warn(missed, RealizeWarning, stacklevel=3)
    if network.failure is not None:
        warnings.warn(network.failure, RealizeWarning, stacklevel=3)
    return FitResult(
        model=model,
        error=error,
        parameter_count=network.parameter_count,
        converged=missed is None,
        delays=tuple(delay for delay, _ in found),
        parameters=winner.parameters(),
        structure=_structure_name(winner, family),
        weight=weight_name(response, weight),
        noise=min(float(np.sqrt(winner.noise.cost)), error),
        classification=classification,
        stability=verdict,
        passivity=network.verdict,
        notes=as_notes(notes),
        data=response,
        _response_std=partial(response_std, winner),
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


def _structure_name(winner: Candidate, asked: str | Structure) -> str:
    is_loop = isinstance(asked, str) and winner.structure == "state_delay"
    return "loop" if is_loop else winner.structure


def _reporter(progress: Progress) -> Callable[[Candidate], None]:
    return lambda each: progress(each.structure, each.parameter_count, float(np.sqrt(each.cost)))
