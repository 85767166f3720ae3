"""Exact discretization of a model and its noise, at the times of an experiment."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from realize._core.arrays import Array, chunks
from realize.errors import AnalysisError
from realize.greybox._linear._augmented import (
    AugmentedSystem,
    InitialDistribution,
    augmented_system,
    direct_terms,
    initial_distribution,
)
from realize.greybox._linear._canonical_form import canonical_form
from realize.greybox._linear._well_posedness import input_faults, noise_faults
from realize.greybox._model._experiment import Experiment, Initial
from realize.greybox._model._model import Matrices
from realize.greybox._model._noise import covariance_factor, sensor_factor
from realize.linalg.exponentials import exponential_integrals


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
