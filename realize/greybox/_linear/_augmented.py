"""The canonical form joined with its disturbances' shaping filters, and its initial state."""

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

    The state s is that of `form`, followed by one block for each disturbance's filter. Only
    `averaged` signals may have a row of H that is not zero.
    """

    form: CanonicalForm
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
        return self.form.matrices.model.dt


def augmented_system(form: CanonicalForm) -> AugmentedSystem:
    """Append each filter's states, in terms of which the disturbance's derivatives are known."""
    model, order = form.matrices.model, len(form.A)
    filters = [shaping_filter(each, form.matrices.p, n) for n, each in model.disturbances.items()]
    if model.dt is not None:
        # Extra poles at zero keep the spectrum, and put present and future noise into the state.
        # That also carries any correlation between the noise on the states and on the outputs.
        filters = [(top, np.append(bottom, np.zeros(len(form.H)))) for top, bottom in filters]
    ends = order + np.cumsum([0, *(len(bottom) - 1 for _, bottom in filters)])
    blocks = tuple(slice(start, end) for start, end in pairwise(ends))
    size, signals = ends[-1], len(form.C)
    A, G = np.zeros((size, size)), np.zeros((size, len(filters)))
    C, H = np.zeros((signals, size)), np.zeros((signals, len(filters)))
    A[:order, :order], C[:, :order] = form.A, form.C
    for source, (block, (top, bottom)) in enumerate(zip(blocks, filters, strict=True)):
        A[block, block], G[block, source], reading, direct = companion_form(top, bottom)
        A[:order, block] = np.outer(form.G[:, source], reading)
        G[:order, source] = form.G[:, source] * direct
        for term in form.H[:, :, source]:
            C[:, block] += np.outer(term, reading)
            H[:, source] += term * direct
            reading, direct = reading @ A[block, block], reading @ G[block, source]
    excess = np.array([len(bottom) - len(top) for top, bottom in filters], dtype=int)
    B = np.vstack([form.B, np.zeros((size - order, form.B.shape[1]))])
    return AugmentedSystem(form, A, B, G, C, form.D, H, averaged_signals(form, excess), blocks)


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
    """What `initial` says of the state at the first sample, whose row of `Experiment.u` is `u`."""
    require_initial(initial)
    if initial == "steady":
        return _steady_distribution(system, u[0, 0])
    size, order = len(system.A), len(system.form.A)
    factor, drifting = np.zeros((size, size)), np.zeros(size, dtype=bool)
    for block in system.blocks:
        A, G = system.A[block, block], system.G[block]
        stationary = stationary_factor(A, G, discrete=system.dt is not None)
        factor[block, block] = 0 if stationary is None else stationary
        drifting[block] = stationary is None
    if initial == "rest":
        return InitialDistribution(np.zeros(size), factor, np.zeros((size, 0)))
    unknown = np.eye(size, order) * system.form.scales
    start = InitialDistribution(
        np.zeros(size), factor, np.hstack([unknown, np.eye(size)[:, drifting]])
    )
    return _conditioned(system, start, initial, u) if isinstance(initial, Mapping) else start


def _steady_distribution(system: AugmentedSystem, u: Array) -> InitialDistribution:
    """The stationary distribution under the constant input `u`."""
    size, discrete = len(system.A), system.dt is not None
    factor = stationary_factor(system.A, system.G, discrete=discrete)
    if factor is None:
        raise InputError(
            "The model has no steady state, because it integrates or is unstable. Use "
            "initial='unknown' or 'rest', or give values."
        )
    mean = np.linalg.solve(discrete * np.eye(size) - system.A, system.B @ u)
    return InitialDistribution(mean, factor, np.zeros((size, 0)))


def _conditioned(
    system: AugmentedSystem, start: InitialDistribution, initial: Mapping[str, Any], u: Array
) -> InitialDistribution:
    """`start` conditioned on the given values, each of which removes one unknown direction."""
    matrices = system.form.matrices
    mean, factor, unknown = start.mean, start.factor, start.unknown
    direct = direct_terms(system.D, u)[0]
    rows = indices_of(initial, matrices.model.variables)
    for row, (name, given) in zip(rows, initial.items(), strict=True):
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
        elif std or abs(value - implied) > 1e-9 * (abs(reading) @ abs(mean) + abs(direct[row])):
            raise InputError(
                f"The initial value of {name!r} is not free: the equations and the values before "
                f"it make it {implied:.9g}. Leave it out."
            )
    return InitialDistribution(mean, factor, unknown)
