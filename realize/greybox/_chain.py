"""A model and an experiment as one discrete-time Gaussian chain, ready for the compiled loops."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from realize._core.arrays import Array, chunks
from realize.errors import AnalysisError
from realize.greybox._experiment import Experiment, input_faults
from realize.greybox._linear import Matrices
from realize.greybox._posedness import noise_faults
from realize.greybox._sampling import sampled
from realize.greybox._split import split
from realize.greybox._start import Initial, Start, direct_terms, start_of
from realize.greybox._system import System, sensor_factor, square_root, with_filters


@dataclass(frozen=True)
class Chain:
    """s[k] = Phi[kinds[k]] s[k−1] + drive[k] + L[kinds[k]] e[k], with e standard normal.

    Step 0 leaves the state as `start` has it. The signals `rows` of the system, which end with
    the outputs, are C s + direct. The measurement adds `sensor` times more standard noise.
    """

    system: System
    rows: Array
    Phi: Array
    L: Array
    kinds: Array
    drive: Array
    C: Array
    direct: Array
    sensor: Array
    start: Start
    left_out: dict[str, str]

    @property
    def outputs(self) -> slice:
        return slice(len(self.rows) - len(self.sensor), None)


def chain_of(
    matrices: Matrices, experiment: Experiment, initial: Initial, wanted: list[int] | None
) -> Chain:
    """For the outputs and the signals `wanted`. None asks for all the signals that exist."""
    parts = split(matrices)
    faults = {**input_faults(parts, experiment.degree), **noise_faults(parts)}
    if problems := [faults[row] for row in (*parts.outputs, *(wanted or ())) if row in faults]:
        raise AnalysisError(" ".join(problems))
    if wanted is None:
        wanted = [row for row in range(parts.outputs[0]) if row not in faults]
    system, rows = with_filters(parts), np.array([*wanted, *parts.outputs], dtype=int)
    is_mean = system.averaged[rows]
    steps = sampled(system, experiment.lengths, experiment.degree, rows[is_mean])
    if not all(np.isfinite(matrix).all() for matrix in (steps.Phi, steps.Gamma, steps.Q)):
        raise AnalysisError(
            "The model is so unstable that it overflows within one step. Check the signs and "
            "values of its parameters."
        )
    n, size = len(system.A), steps.Phi.shape[1]
    C = np.zeros((len(rows), size))
    C[~is_mean, :n], C[is_mean, n:] = system.C[rows[~is_mean]], np.eye(size - n)
    start = start_of(system, initial, experiment.u[:1])
    return Chain(
        system=system,
        rows=rows,
        Phi=np.concatenate([np.eye(size)[None], steps.Phi]),
        L=np.concatenate([np.zeros((1, size, size)), square_root(steps.Q)]),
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


def _with_means(start: Start, system: System, rows: Array, experiment: Experiment) -> Start:
    """Before the first sample, averaged signals are taken to have stood at their first value."""
    extended = np.vstack([np.eye(len(system.A)), system.C[rows]])
    mean = extended @ start.mean
    mean[len(system.A) :] += direct_terms(system.D[:, rows], experiment.u[:1])[0]
    white = system.H[rows] / np.sqrt(experiment.t[1] - experiment.t[0])
    noise = linalg.block_diag(np.zeros((len(system.A), 0)), white)
    return Start(mean, np.hstack([extended @ start.factor, noise]), extended @ start.unknown)
