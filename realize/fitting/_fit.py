"""From a frequency response and the user's options to a result."""

import logging
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from realize._core.checks import flag
from realize._core.notes import MissedTolWarning
from realize._core.text import plural
from realize._estimation.options import DelaysLike, Progress, call_text
from realize._estimation.weights import has_mixed_units, weight_name
from realize.errors import RealizeWarning
from realize.fitting._dc import checked_dc
from realize.fitting._finish import Request
from realize.fitting._passive import require_network
from realize.fitting._paths._threads import entry_threads
from realize.fitting._problem import scaled_problem
from realize.fitting._ranking import Goal, with_later_step
from realize.fitting._result import FitResult
from realize.fitting._reweighting._glitches import glitch_notes, search_without_glitches
from realize.fitting._reweighting._weights import search_with_estimated_weights
from realize.fitting._search import search
from realize.measurements import FrequencyResponse, as_response
from realize.measurements.internal import ResponseLike
from realize.models import Structure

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
    method: str = "auto",
) -> FitResult:
    """`realize.fit` for a frequency response, which documents the arguments."""
    response = as_response(data)
    goal = Goal.checked(
        structure,
        tol=tol,
        order=order,
        delays=delays,
        stable=stable,
        progress=progress,
        method=method,
    )
    first_weight, estimates_weight = _first_weight(response, weight, goal)
    problem = scaled_problem(response, first_weight)
    goal = goal.in_time_unit(problem.omega_unit)
    if flag(passive, "passive"):
        require_network(response)
    goal.require_samples(problem.observations)
    run = search_without_glitches if flag(robust, "robust") else search
    dc_value, name, law = checked_dc(dc, response), weight_name(response, first_weight), None

    with entry_threads():
        if estimates_weight:
            # Only a model that goes down to the noise shows what the noise is like.
            selection, law = search_with_estimated_weights(problem, replace(goal, tol=None), run)
        if law is not None:
            name, problem = "estimated", problem.with_weights(law.variances**-0.5)
            name = "absolute" if np.ptp(law.variances) == 0 else name
        if not estimates_weight or tol is not None:
            selection = run(problem, goal, ())
        logger.info("The winner is %s", selection.winner)

        weights = selection.winner.problem.weights
        is_named = not robust and name not in ("given", "estimated")
        request = Request(
            data=response,
            goal=replace(goal, progress=None),
            weight=name if is_named else problem.as_matrices(weights),
            weight_name=name,
            passive=passive,
            dc=dc_value,
        )
        glitches = (weights == 0) & (problem.weights > 0)
        if count := int(glitches.sum()):
            step = f"{plural(count, 'glitch', 'glitches')} left out"
            selection = replace(selection, table=with_later_step(selection.table, step))
        result, failure = request.result(selection, glitch_notes(problem, glitches))
        notable = request.notable_texts(selection, result)

    if not result.converged and tol is not None:
        warnings.warn(result.notes[0], MissedTolWarning, stacklevel=3)
    if failure is not None:
        warnings.warn(failure, RealizeWarning, stacklevel=3)
    colour = selection.winner.noise.correlation
    traits = [law and law.text, colour > 1 and f"correlated over about {colour:.0f} samples"]
    return replace(
        result,
        _alternatives=partial(request.results, selection.alternatives),
        _notable=notable,
        _noise_text=", and ".join(trait for trait in traits if trait),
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
            method=method,
        ),
    )


def _first_weight(
    data: FrequencyResponse, weight: str | ArrayLike | None, goal: Goal
) -> tuple[str | ArrayLike | None, bool]:
    """The weight of the first search, and whether the noise that it leaves may change that."""
    is_asked = isinstance(weight, str) and weight == "estimated"
    if not is_asked and (weight is not None or data.uncertainty is not None):
        return weight, False
    name = "scaled" if data.ports.kind is None and has_mixed_units(data) else "absolute"
    # A tolerance must not be measured with a weight that the user could not foresee.
    return name, is_asked or goal.tol is None
