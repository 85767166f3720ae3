"""From a frequency response and the user's options to a result."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from realize._ports import Ports
from realize.analysis import Classification, Stability, classify, stability
from realize.analysis._confirmation import confirmed_stability
from realize.errors import InputError, RealizeError, RealizeWarning
from realize.fitting import _options
from realize.fitting._candidate import Candidate
from realize.fitting._caveats import caveats
from realize.fitting._choice import choose
from realize.fitting._delays import described_delays
from realize.fitting._glitches import without_glitches
from realize.fitting._goal import Goal
from realize.fitting._pinning import checked_dc, pinned
from realize.fitting._problem import pose, weight_name
from realize.fitting._result import FitResult
from realize.fitting._threads import entry_threads
from realize.fitting.passive import require_network, with_passivity
from realize.measurements import as_response
from realize.models import DDAE, Structure, StructuredModel, as_ddae

Progress = Callable[[str, int, float], None]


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
    family, asked = _options.resolved_structure(structure, _options.checked_delays(delays))
    problem = pose(response, weight)
    goal = Goal(
        tol=_options.checked_tol(tol),
        order=_options.checked_order(order),
        delays=None if asked is None else _options.in_problem_units(asked, problem.omega_unit),
        stable=_options.checked_flag(stable, "stable"),
    )
    if _options.checked_flag(passive, "passive"):
        require_network(response)
    _options.require_samples(goal.order, problem.observations)
    robust, pin = _options.checked_flag(robust, "robust"), checked_dc(dc, response)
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
        classification, verdict = analysed(model, notes, problem.omega_unit)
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
        notes=tuple(notes),
        data=response,
        _candidate=winner,
        _call=_options.call_text(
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
    if not callable(progress):
        raise InputError("progress must be a function of (structure, parameter_count, error).")
    return lambda each: progress(each.structure, each.parameter_count, float(np.sqrt(each.cost)))


def with_ports(model: DDAE | StructuredModel, ports: Ports) -> DDAE | StructuredModel:
    matrices: dict[str, Any] = {name: getattr(model, name) for name in "ABCD"}
    if isinstance(model, StructuredModel):
        return StructuredModel(model.structure, **matrices, ports=ports)
    return DDAE(E=model.sparse_E, **matrices, delays=model.delays, ports=ports)


def analysed(
    model: DDAE | StructuredModel, notes: list[str], top: float
) -> tuple[Classification | None, Stability | None]:
    """The verdicts on a model of data up to `top` rad/s. If there is none, `notes` gains why."""
    if isinstance(model, StructuredModel) and not model.is_ddae:
        notes.append(
            f"The {model.structure.name} structure has no DDAE form, so its stability was "
            "neither checked nor enforced."
        )
        return None, None
    classification = None
    try:
        classification = classify(model)
        return classification, confirmed_stability(as_ddae(model), stability(model), top)
    except RealizeError as error:
        notes.append(f"Stability could not be analysed. {error}")
        return classification, None
