"""Exact sampling of signal and noise, for many step lengths at once."""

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
class Steps:
    """s(t + h) = Phi s(t) + Gamma [u, u′, …](t) + noise of covariance Q, for each length h.

    The state is that of the system, followed by the mean over the step of each averaged signal.
    """

    Phi: Array
    Gamma: Array
    Q: Array


def _exact_steps(system: AugmentedSystem, lengths: Array, degree: int, averaged: Array) -> Steps:
    """For inputs that are polynomials of `degree` within a step, and the signals `averaged`."""
    if system.dt is not None:
        return Steps(system.A[None], system.B[None], (system.G @ system.G.T)[None])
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
    return Steps(
        per_time * Phi, per_time * growth[:, :, size:], per_time * Q * per_time.swapaxes(1, 2)
    )


# A model and an experiment as one discrete-time Gaussian chain, ready for the compiled loops.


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
    """For the outputs and the signals `wanted`. None asks for all the signals that exist."""
    parts = canonical_form(matrices)
    faults = {**input_faults(parts, experiment.degree), **noise_faults(parts)}
    if problems := [faults[row] for row in (*parts.outputs, *(wanted or ())) if row in faults]:
        raise AnalysisError(" ".join(problems))
    if wanted is None:
        wanted = [row for row in range(parts.outputs[0]) if row not in faults]
    system, rows = augmented_system(parts), np.array([*wanted, *parts.outputs], dtype=int)
    is_mean = system.averaged[rows]
    steps = _exact_steps(system, experiment.lengths, experiment.degree, rows[is_mean])
    if not all(np.isfinite(matrix).all() for matrix in (steps.Phi, steps.Gamma, steps.Q)):
        raise AnalysisError(
            "The model is so unstable that it overflows within one step. Check the signs and "
            "values of its parameters."
        )
    n, size = len(system.A), steps.Phi.shape[1]
    C = np.zeros((len(rows), size))
    C[~is_mean, :n], C[is_mean, n:] = system.C[rows[~is_mean]], np.eye(size - n)
    start = initial_distribution(system, initial, experiment.u[:1])
    return SampledSystem(
        system=system,
        rows=rows,
        Phi=np.concatenate([np.eye(size)[None], steps.Phi]),
        L=np.concatenate([np.zeros((1, size, size)), covariance_factor(steps.Q)]),
        kinds=np.append(0, experiment.kinds + 1),
        drive=_drive(steps.Gamma, experiment),
        C=C,
        direct=direct_terms(system.D[:, rows] * ~is_mean[:, None], experiment.u),
        sensor=sensor_factor(matrices.model, matrices.p),
        start=_with_means(start, system, rows[is_mean], experiment),
        left_out={parts.names[row]: fault for row, fault in faults.items()},
    )


def stepwise(matrices: Array, kinds: Array, vectors: Array) -> Array:
    """``matrices[kinds[k]] @ vectors[k]`` for each k."""
    products = np.empty((len(kinds), matrices.shape[1]))
    for part in chunks(len(kinds), matrices[0].size):
        products[part] = np.einsum("kij,kj->ki", matrices[kinds[part]], vectors[part])
    return products


def squared(factor: Array) -> Array:
    """A square factor of the same covariance."""
    padded = np.hstack([factor, np.zeros((len(factor),) * 2)])
    return np.ascontiguousarray(np.transpose(np.linalg.qr(padded.T, mode="r")))


def _drive(Gamma: Array, experiment: Experiment) -> Array:
    u = experiment.u[:-1].reshape(len(experiment.kinds), -1)
    drive = np.zeros((len(u) + 1, Gamma.shape[1]))
    drive[1:] = u @ Gamma[0].T if len(Gamma) == 1 else stepwise(Gamma, experiment.kinds, u)
    return drive


def _with_means(
    start: InitialDistribution, system: AugmentedSystem, rows: Array, experiment: Experiment
) -> InitialDistribution:
    """Before the first sample, averaged signals are taken to have stood at their first value."""
    extended = np.vstack([np.eye(len(system.A)), system.C[rows]])
    mean = extended @ start.mean
    mean[len(system.A) :] += direct_terms(system.D[:, rows], experiment.u[:1])[0]
    white = system.H[rows] / np.sqrt(experiment.t[1] - experiment.t[0])
    noise = linalg.block_diag(np.zeros((len(system.A), 0)), white)
    return InitialDistribution(
        mean, np.hstack([extended @ start.factor, noise]), extended @ start.unknown
    )
