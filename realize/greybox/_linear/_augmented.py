"""The reduced model joined with the filters that colour its disturbances."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import linalg

from realize._core.arrays import Array
from realize._core.checks import number
from realize.errors import InputError
from realize.greybox._linear._canonical_form import CanonicalForm
from realize.greybox._linear._well_posedness import averaged_signals
from realize.greybox._model._arguments import indices_of, value_of
from realize.greybox._model._experiment import Initial, require_initial
from realize.greybox._model._noise import (
    companion_form,
    nonnegative_value,
    shaping_filter,
    stationary_factor,
)


@dataclass(frozen=True)
class AugmentedSystem:
    """s′ = A s + B u + G v, and signals = C s + Σ D[j] u⁽ʲ⁾ + H v, for white v of intensity 1.

    The state s is that of `parts`, followed by one block for each disturbance's filter. Only
    `averaged` signals may have a row of H that is not zero.
    """

    parts: CanonicalForm
    A: Array
    B: Array
    G: Array
    C: Array
    D: Array
    H: Array
    averaged: Array
    blocks: tuple[slice, ...]

    @property
    def dt(self) -> float | None:
        return self.parts.matrices.model.dt


def augmented_system(parts: CanonicalForm) -> AugmentedSystem:
    model, order = parts.matrices.model, len(parts.A)
    filters = [shaping_filter(each, parts.matrices.p, n) for n, each in model.disturbances.items()]
    if model.dt is not None:
        # Extra poles at zero keep the spectrum, and put present and future noise into the state.
        # That also carries any correlation between the noise on the states and on the outputs.
        filters = [(top, np.append(bottom, np.zeros(len(parts.H)))) for top, bottom in filters]
    ends = order + np.cumsum([0, *(len(bottom) - 1 for _, bottom in filters)])
    blocks = tuple(slice(start, end) for start, end in pairwise(ends))
    size, signals = ends[-1], len(parts.C)
    A, G = np.zeros((size, size)), np.zeros((size, len(filters)))
    C, H = np.zeros((signals, size)), np.zeros((signals, len(filters)))
    A[:order, :order], C[:, :order] = parts.A, parts.C
    for source, (block, (top, bottom)) in enumerate(zip(blocks, filters, strict=True)):
        A[block, block], G[block, source], reading, direct = companion_form(top, bottom)
        A[:order, block] = np.outer(parts.G[:, source], reading)
        G[:order, source] = parts.G[:, source] * direct
        for term in parts.H[:, :, source]:
            C[:, block] += np.outer(term, reading)
            H[:, source] += term * direct
            reading, direct = reading @ A[block, block], reading @ G[block, source]
    excess = np.array([len(bottom) - len(top) for top, bottom in filters], dtype=int)
    B = np.vstack([parts.B, np.zeros((size - order, parts.B.shape[1]))])
    return AugmentedSystem(parts, A, B, G, C, parts.D, H, averaged_signals(parts, excess), blocks)


# What is known of the state at the first sample. Only its free part can be unknown.


@dataclass(frozen=True)
class InitialDistribution:
    """s = mean + factor ξ + unknown δ, with ξ standard normal and nothing known of δ."""

    mean: Array
    factor: Array
    unknown: Array


def direct_terms(D: Array, u: Array) -> Array:
    """Σ D[j] u⁽ʲ⁾ at each sample, in shape (samples, signals)."""
    return np.sum([u[:, j] @ D[j].T for j in range(min(len(D), u.shape[1]))], axis=0)


def initial_distribution(
    system: AugmentedSystem, initial: Initial, u: Array
) -> InitialDistribution:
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
        return InitialDistribution(np.zeros(size), factor, np.zeros((size, 0)))
    unknown = np.eye(size, order) * system.parts.scales
    start = InitialDistribution(
        np.zeros(size), factor, np.hstack([unknown, np.eye(size)[:, drifting]])
    )
    return _given(system, start, initial, u) if isinstance(initial, Mapping) and initial else start


def _steady(system: AugmentedSystem, u: Array) -> InitialDistribution:
    size, discrete = len(system.A), system.dt is not None
    factor = stationary_factor(system.A, system.G, discrete=discrete)
    if factor is None:
        raise InputError(
            "The model has no steady state, because it integrates or is unstable. Use "
            "initial='unknown' or 'rest', or give values."
        )
    mean = np.linalg.solve(discrete * np.eye(size) - system.A, system.B @ u)
    return InitialDistribution(mean, factor, np.zeros((size, 0)))


def _given(
    system: AugmentedSystem, start: InitialDistribution, initial: Mapping[str, Any], u: Array
) -> InitialDistribution:
    """Spend unknown directions on meeting the given values, one variable at a time."""
    matrices = system.parts.matrices
    mean, factor, unknown = start.mean, start.factor, start.unknown
    direct = direct_terms(system.D, u)[0]
    for row, (name, given) in zip(
        indices_of(initial, matrices.model.variables), initial.items(), strict=True
    ):
        pair = given if isinstance(given, tuple | list) and len(given) == 2 else (given, 0.0)
        value = number(value_of(pair[0], matrices.p), f"The initial value of {name!r}")
        std = nonnegative_value(pair[1], matrices.p, f"The initial std of {name!r}")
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
    return InitialDistribution(mean, factor, unknown)
