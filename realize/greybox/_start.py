"""What is known of the state at the first sample. Only its free part can be unknown."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from realize._core.arrays import Array
from realize._core.checks import number
from realize.errors import InputError
from realize.greybox._calling import value_of
from realize.greybox._parts import magnitude
from realize.greybox._posedness import places_of
from realize.greybox._system import System, stationary_factor

Initial = str | Mapping[str, Any]
_WORDS = ("unknown", "rest", "steady")


@dataclass(frozen=True)
class Start:
    """s = mean + factor ξ + unknown δ, with ξ standard normal and nothing known of δ."""

    mean: Array
    factor: Array
    unknown: Array


def direct_terms(D: Array, u: Array) -> Array:
    """Σ D[j] u⁽ʲ⁾ at each sample, in shape (samples, signals)."""
    return np.sum([u[:, j] @ D[j].T for j in range(min(len(D), u.shape[1]))], axis=0)


def require_initial(initial: Any) -> None:
    if not isinstance(initial, Mapping) and not (isinstance(initial, str) and initial in _WORDS):
        raise InputError(
            f"initial is {initial!r}. Use 'unknown', 'rest', 'steady', or a dict of variables with "
            "a value or a pair (value, std) for each."
        )


def start_of(system: System, initial: Initial, u: Array) -> Start:
    """`u` holds the inputs and their derivatives at the first sample, as in `Experiment`."""
    require_initial(initial)
    if initial == "steady":
        return _steady(system, u[0, 0])
    size, order = len(system.A), len(system.parts.A)
    factor, drifting = np.zeros((size, size)), np.zeros(size, dtype=bool)
    for block in system.blocks:
        A, G = system.A[block, block], system.G[block]
        settled = stationary_factor(A, G, discrete=system.dt is not None)
        factor[block, block] = 0 if settled is None else settled
        drifting[block] = settled is None
    if initial == "rest":
        return Start(np.zeros(size), factor, np.zeros((size, 0)))
    unknown = np.eye(size, order) * system.parts.scales
    start = Start(np.zeros(size), factor, np.hstack([unknown, np.eye(size)[:, drifting]]))
    return _given(system, start, initial, u) if isinstance(initial, Mapping) and initial else start


def _steady(system: System, u: Array) -> Start:
    size, discrete = len(system.A), system.dt is not None
    factor = stationary_factor(system.A, system.G, discrete=discrete)
    if factor is None:
        raise InputError(
            "The model has no steady state, because it integrates or is unstable. Use "
            "initial='unknown' or 'rest', or give values."
        )
    mean = np.linalg.solve(discrete * np.eye(size) - system.A, system.B @ u)
    return Start(mean, factor, np.zeros((size, 0)))


def _given(system: System, start: Start, initial: Mapping[str, Any], u: Array) -> Start:
    """Spend unknown directions on meeting the given values, one variable at a time."""
    matrices = system.parts.matrices
    mean, factor, unknown = start.mean, start.factor, start.unknown
    direct = direct_terms(system.D, u)[0]
    for row, (name, given) in zip(
        places_of(initial, matrices.model.variables), initial.items(), strict=True
    ):
        pair = given if isinstance(given, tuple | list) and len(given) == 2 else (given, 0.0)
        value = number(value_of(pair[0], matrices.p), f"The initial value of {name!r}")
        std = magnitude(pair[1], matrices.p, f"The initial std of {name!r}")
        reading, implied = system.C[row], system.C[row] @ mean + direct[row]
        slopes = reading @ unknown
        if system.H[row].any():
            raise InputError(
                f"{name!r} holds white noise, so it has no initial value. Leave it out."
            )
        if np.linalg.norm(slopes) > 1e-10 * np.linalg.norm(reading @ start.unknown):
            direction = unknown @ slopes / (slopes @ slopes)
            mean = mean + direction * (value - implied)
            factor = np.column_stack(
                [factor - np.outer(direction, reading @ factor), std * direction]
            )
            unknown = unknown @ linalg.null_space(slopes[None])
        elif std or abs(value - implied) > 1e-9 * (
            np.abs(reading) @ np.abs(mean) + abs(direct[row])
        ):
            raise InputError(
                f"The initial value of {name!r} is not free: the equations and the values before "
                f"it make it {implied:.9g}. Leave it out."
            )
    return Start(mean, factor, unknown)
