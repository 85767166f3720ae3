"""The canonical form with its disturbances' filters and its initial state, sampled exactly."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import linalg

from realize._core.arrays import Array, chunks
from realize._core.checks import number
from realize.errors import AnalysisError, InputError
from realize.greybox._linear._canonical_form import (
    CanonicalForm,
    averaged_signals,
    canonical_form,
    input_faults,
    noise_faults,
)
from realize.greybox._model._arguments import indices_of, value_of
from realize.greybox._model._experiment import Experiment, Initial, require_initial
from realize.greybox._model._model import Matrices
from realize.greybox._model._noise import (
    companion_form,
    covariance_factor,
    nonnegative_value,
    sensor_factor,
    shaping_filter,
    stationary_factor,
)
from realize.linalg.exponentials import exponential_integrals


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


@dataclass(frozen=True)
class SampledSystem:
    """s[k] = Phi[kinds[k]] s[k−1] + drive[k] + L[kinds[k]] e[k], with e standard normal.

    Step 0 leaves the state as `start` has it. The signals `rows` of the system, which end with
    the outputs, are C s + direct. The measurement adds `sensor` times more standard noise.
    """

    system: AugmentedSystem
    rows: Array
    Phi: Array
    L: Array
    kinds: Array
    drive: Array
    C: Array
    direct: Array
    sensor: Array
    start: InitialDistribution
    left_out: dict[str, str]

    @property
    def outputs(self) -> slice:
        return slice(len(self.rows) - len(self.sensor), None)


def sampled_system(
    matrices: Matrices, experiment: Experiment, initial: Initial, wanted: list[int] | None
) -> SampledSystem:
    """The system for the outputs and the signals `wanted`; None stands for all that exist."""
    form = canonical_form(matrices)
    faults = {**input_faults(form, experiment.degree), **noise_faults(form)}
    if problems := [faults[row] for row in (*form.outputs, *(wanted or ())) if row in faults]:
        raise AnalysisError(" ".join(problems))
    if wanted is None:
        wanted = [row for row in range(form.outputs[0]) if row not in faults]
    system, rows = augmented_system(form), np.array([*wanted, *form.outputs], dtype=int)
    is_mean = system.averaged[rows]
    Phi, Gamma, Q = _exact_steps(system, experiment.lengths, experiment.degree, rows[is_mean])
    if not all(np.isfinite(matrix).all() for matrix in (Phi, Gamma, Q)):
        raise AnalysisError(
            "The model is so unstable that it overflows within one step. Check the signs and "
            "values of its parameters."
        )
    n, size = len(system.A), Phi.shape[1]
    C = np.zeros((len(rows), size))
    C[~is_mean, :n], C[is_mean, n:] = system.C[rows[~is_mean]], np.eye(size - n)
    start = initial_distribution(system, initial, experiment.u[:1])
    return SampledSystem(
        system=system,
        rows=rows,
        Phi=np.concatenate([np.eye(size)[None], Phi]),
        L=np.concatenate([np.zeros((1, size, size)), covariance_factor(Q)]),
        kinds=np.append(0, experiment.kinds + 1),
        drive=_drive(Gamma, experiment),
        C=C,
        direct=direct_terms(system.D[:, rows] * ~is_mean[:, None], experiment.u),
        sensor=sensor_factor(matrices.model, matrices.p),
        start=_with_means(start, system, rows[is_mean], experiment),
        left_out={form.names[row]: fault for row, fault in faults.items()},
    )


def _exact_steps(
    system: AugmentedSystem, lengths: Array, degree: int, averaged: Array
) -> tuple[Array, Array, Array]:
    """Φ, Γ and Q of s(t + h) = Φ s(t) + Γ [u, u′, …](t) + noise of covariance Q, for each length h.

    The inputs are polynomials of `degree` within a step. The state is that of the system, followed
    by the mean over the step of each of the signals `averaged`.
    """
    if system.dt is not None:
        return system.A[None], system.B[None], (system.G @ system.G.T)[None]
    n, inputs = system.B.shape
    size, chain = n + len(averaged), inputs * (degree + 1)
    F = np.zeros((size + chain, size + chain))
    F[:n, :n], F[:n, size : size + inputs] = system.A, system.B
    F[n:size, :n] = system.C[averaged]
    for j, term in enumerate(system.D[: degree + 1]):
        F[n:size, size + j * inputs : size + (j + 1) * inputs] = term[averaged]
    F[size:, size:] = np.eye(chain, k=inputs)
    G = np.vstack([system.G, system.H[averaged]])
    growth, Q = exponential_integrals(F, G @ G.T, lengths)
    Phi = growth[:, :, :size] + np.eye(size)
    Phi[:, :, n:] = 0
    per_time = np.ones((len(lengths), size, 1))
    per_time[:, n:, 0] = 1 / lengths[:, None]
    return per_time * Phi, per_time * growth[:, :, size:], per_time * Q * per_time.swapaxes(1, 2)


def stepwise(matrices: Array, kinds: Array, vectors: Array) -> Array:
    """``matrices[kinds[k]] @ vectors[k]`` for each k."""
    products = np.empty((len(kinds), matrices.shape[1]))
    for part in chunks(len(kinds), matrices[0].size):
        products[part] = np.einsum("kij,kj->ki", matrices[kinds[part]], vectors[part])
    return products


def _drive(Gamma: Array, experiment: Experiment) -> Array:
    """What the inputs add to the state in each step."""
    u = experiment.u[:-1].reshape(len(experiment.kinds), -1)
    drive = np.zeros((len(u) + 1, Gamma.shape[1]))
    drive[1:] = u @ Gamma[0].T if len(Gamma) == 1 else stepwise(Gamma, experiment.kinds, u)
    return drive


def _with_means(
    start: InitialDistribution, system: AugmentedSystem, rows: Array, experiment: Experiment
) -> InitialDistribution:
    """`start` with states for the averaged signals `rows`, which stood at their first value."""
    extended = np.vstack([np.eye(len(system.A)), system.C[rows]])
    mean = extended @ start.mean
    mean[len(system.A) :] += direct_terms(system.D[:, rows], experiment.u[:1])[0]
    white = system.H[rows] / np.sqrt(experiment.t[1] - experiment.t[0])
    noise = linalg.block_diag(np.zeros((len(system.A), 0)), white)
    return InitialDistribution(
        mean, np.hstack([extended @ start.factor, noise]), extended @ start.unknown
    )
