"""Giving a model an exact value at 0 Hz, at the least cost inside the band."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from realize._core.arrays import Array, real
from realize._core.notes import Note
from realize._core.text import percent
from realize.errors import FitError, InputError
from realize.fitting._candidate import Candidate
from realize.fitting._policy import CONSTRAINTS, NOTES
from realize.fitting._problem import ResponseProblem
from realize.fitting._ranking import Goal
from realize.measurements import FrequencyResponse
from realize.models.internal import Model


def checked_dc(dc: ArrayLike | bool | None, data: FrequencyResponse) -> Array | None:
    """The matrix that the model must have at 0 Hz, if any."""
    if dc is None or dc is False:
        return None
    if dc is True:
        if data.hz[0] > 0:
            raise InputError(
                "dc=True keeps the sample at 0 Hz, but the data has none. Give the value instead, "
                "as in dc=[[0, 1], [1, 0]] for a through connection."
            )
        return data.values[data.hz == 0].real.mean(axis=0)
    value, shape = real(dc, "dc"), data.values.shape[1:]
    if value.shape != shape and not (value.size == np.prod(shape) and min(shape) == 1):
        raise InputError(
            f"dc has shape {value.shape}, but the response is {shape[0]}×{shape[1]}. "
            "Give one value for each entry, as a matrix."
        )
    return value.reshape(shape)


def refit_to_dc(free: Candidate, dc: Array, goal: Goal) -> tuple[Candidate, Model, list[Note]]:
    """The refitted candidate, its model with the value `dc`, and a note on what that cost."""
    found = [_constrained_fit(free, dc, goal)]
    is_poor = found[0] is None or _is_costly(found[0], free)
    if is_poor and goal.order is None and (larger := free.with_slow_pole()) is not None:
        found.append(_constrained_fit(larger, dc, goal))
    best = min(filter(None, found), key=lambda each: each.cost, default=None)
    if best is None:
        kind = f"stable {free.structure}" if goal.stable else free.structure
        raise FitError(
            f"No {kind} model near the fit has this value at 0 Hz. "
            "Check dc against the lowest samples, or use structure='paths'."
        )
    costs = ["took one more pole"] if best.order > free.order else []
    if _is_costly(best, free):
        costs.append(f"raised the error from {percent(free.error)} to {percent(best.error)}")
    text = f"Pinning the value at 0 Hz {' and '.join(costs)}. Check dc against the lowest samples."
    return best.on(free.problem), best.model(), [Note("dc_cost", text)] if costs else []


def _is_costly(constrained: Candidate, free: Candidate) -> bool:
    return constrained.cost > NOTES.notable_cost * free.cost + 1e-16


def _constrained_fit(fit: Candidate, dc: Array, goal: Goal) -> Candidate | None:
    """The method of multipliers: a heavy sample at 0 Hz, moved until the model meets `dc`."""
    problem, sample = fit.problem, dc
    for step in range(CONSTRAINTS.dc_steps):
        extended = _with_dc_sample(problem, sample)
        fit = fit.polish(extended) if step < CONSTRAINTS.dc_polishes else fit.readjust(extended)
        gap = dc - fit.model()(0.0)[0].real
        if np.abs(gap).max() <= CONSTRAINTS.dc_error * max(problem.gain, np.abs(dc).max()):
            return fit if not goal.stable or fit.counts_as_stable else None
        sample = sample + gap
    return None


def _with_dc_sample(problem: ResponseProblem, value: Array) -> ResponseProblem:
    sizes = np.linalg.norm(problem.weights, axis=1)
    weights = CONSTRAINTS.dc_weight * np.where(sizes > 0, sizes, sizes.max())
    return replace(
        problem,
        omega=np.append(0.0, problem.omega),
        values=np.column_stack([value.ravel() / problem.gain, problem.values]),
        weights=np.column_stack([weights, problem.weights]),
        stated_variance=None,
    )
