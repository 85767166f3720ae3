"""Giving a model an exact value at 0 Hz, at the least cost inside the band."""

from dataclasses import replace
from typing import Any

import numpy as np

from realize._core.arrays import Array, real
from realize._core.text import percent
from realize.errors import FitError, InputError
from realize.fitting._candidate import Candidate
from realize.fitting._paths._layout import DELAY, ENTRY
from realize.fitting._paths._solution import PathFit
from realize.fitting._problem import ResponseProblem
from realize.fitting._ranking import Goal
from realize.fitting._stabilization import is_acceptable
from realize.measurements import FrequencyResponse
from realize.models import DDAE, StructuredModel

# The pin weighs this much more than all samples of its entry together.
_STIFFNESS = 30.0
_EXACT = 1e-10
# Of the squared error: a larger rise is worth a slow pole, and a note.
_NOTABLE_RISE = 1.2


def checked_dc(dc: Any, data: FrequencyResponse) -> Array | None:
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


def pinned(
    free: Candidate, dc: Array, goal: Goal
) -> tuple[Candidate, DDAE | StructuredModel, list[str]]:
    """The refitted candidate, its model with the value `dc`, and a note on what that cost."""
    problem, stable = free.problem, goal.stable
    found = [_refitted(free, dc, stable)]
    wanting = found[0] is None or _is_dear(found[0], free)
    if wanting and isinstance(free, PathFit) and goal.order is None:
        found.append(_refitted(_with_slow_pole(free), dc, stable))
    best = min(filter(None, found), key=lambda each: each.cost, default=None)
    if best is None:
        raise FitError(
            f"No {'stable ' * stable}{free.structure} model near the fit has this value at 0 Hz. "
            "Check dc against the lowest samples, or use structure='paths'."
        )
    costs = ["took one more pole"] * (best.order > free.order)
    if _is_dear(best, free):
        costs.append(
            f"raised the error from {percent(free.cost**0.5)} to {percent(best.cost**0.5)}"
        )
    note = f"Pinning the value at 0 Hz {' and '.join(costs)}. Check dc against the lowest samples."
    return best.on(problem), best.model(), [note] if costs else []


def _is_dear(constrained: Candidate, free: Candidate) -> bool:
    return constrained.cost > _NOTABLE_RISE * free.cost + 1e-16


def _refitted(fit: Candidate, dc: Array, stable: bool) -> Candidate | None:
    """By the method of multipliers: a stiff sample at 0 Hz, moved until the model meets `dc`."""
    problem, aim = fit.problem, dc.copy()
    for step in range(12):
        stiff = _with_pin(problem, aim)
        # Once the poles of a path model have settled, its coefficients alone close the gap.
        fit = fit.on(stiff) if step > 1 and isinstance(fit, PathFit) else fit.polished(stiff)
        gap = dc - fit.model()(0.0)[0].real
        if np.abs(gap).max() <= _EXACT * max(problem.gain, np.abs(dc).max()):
            return fit if not stable or is_acceptable(fit) else None
        aim += gap
    return None


def _with_pin(problem: ResponseProblem, value: Array) -> ResponseProblem:
    sizes = np.linalg.norm(problem.weights, axis=1)
    weights = _STIFFNESS * np.where(sizes > 0, sizes, sizes.max())
    return replace(
        problem,
        omega=np.append(0.0, problem.omega),
        values=np.column_stack([value.ravel() / problem.gain, problem.values]),
        weights=np.column_stack([weights, problem.weights]),
        stated_variance=None,
    )


def _with_slow_pole(fit: PathFit) -> PathFit:
    """With a lag below the band in every entry, behind the entry's first delay."""
    layout, omega, none = fit.layout, fit.problem.omega, np.zeros(0)
    slow = np.array([omega[omega > 0][0] / 10])
    extended = layout.extended(np.ones(1), slow, np.ones(1), none, none)
    terms = []
    for entry in range(fit.problem.entries):
        own = layout.terms[layout.terms[:, ENTRY] == entry, DELAY]
        first = own[layout.delays[own].argmin()] if own.size else 0
        terms.append((entry, first, len(layout.orders)))
    return fit.with_layout(extended.with_terms(np.vstack([layout.terms, terms])))
