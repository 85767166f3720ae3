"""A linear model in an experiment: its initial state, its exact steps, and its responses."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg
from scipy.interpolate import PPoly
from scipy.special import factorial

from realize._core.arrays import Array, chunks
from realize._estimation.intersample import Intersample
from realize.errors import AnalysisError, InputError
from realize.greybox._linear._canonical_form import (
    AugmentedSystem,
    augmented_system,
    canonical_form,
    input_faults,
    noise_faults,
)
from realize.greybox._linear._kernels import propagate
from realize.greybox._model._arguments import indices_of
from realize.greybox._model._experiment import Experiment, Initial, require_initial
from realize.greybox._model._model import Matrices
from realize.greybox._model._noise import (
    covariance_factor,
    initial_value,
    sensor_factor,
    stationary_factor,
)
from realize.linalg.exponentials import exponential_integrals
from realize.models import DDAE
from realize.simulation import Simulation, simulate

# Of a simulation with delays. Tight, because derivatives by the parameters are differences.
_TOLERANCE = 1e-11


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
    form, size, discrete = system.form, len(system.A), system.form.model.dt is not None
    if initial == "steady":
        if (settled := stationary_factor(system.A, system.G, discrete=discrete)) is None:
            raise InputError(
                "The model has no steady state, because it integrates or is unstable. Use "
                "initial='unknown' or 'rest', or give values."
            )
        mean = np.linalg.solve(discrete * np.eye(size) - system.A, system.B @ u[0, 0])
        return InitialDistribution(mean, settled, np.zeros((size, 0)))
    mean, factor, drifting = np.zeros(size), np.zeros((size, size)), np.zeros(size, dtype=bool)
    for block in system.blocks:
        settled = stationary_factor(system.A[block, block], system.G[block], discrete=discrete)
        factor[block, block] = 0 if settled is None else settled
        drifting[block] = settled is None
    if initial == "rest":
        return InitialDistribution(mean, factor, np.zeros((size, 0)))
    balanced = np.eye(size, len(form.A)) * form.pencil.scaling.columns[form.pivots]
    start = InitialDistribution(mean, factor, np.hstack([balanced, np.eye(size)[:, drifting]]))
    return _conditioned(system, start, initial, u) if isinstance(initial, Mapping) else start


def _conditioned(
    system: AugmentedSystem, start: InitialDistribution, initial: Mapping[str, Any], u: Array
) -> InitialDistribution:
    """`start` conditioned on the given values, each of which removes one unknown direction."""
    matrices = system.form.matrices
    mean, factor, unknown = start.mean, start.factor, start.unknown
    direct = direct_terms(system.form.D, u)[0]
    rows = indices_of(initial, matrices.model.variables)
    for row, (name, given) in zip(rows, initial.items(), strict=True):
        value, std = initial_value(given, matrices.p, name)
        reading, implied = system.C[row], system.C[row] @ mean + direct[row]
        slopes = reading @ unknown
        if system.H[row].any():
            raise InputError(
                f"{name!r} holds white noise, so it has no initial value. Leave it out."
            )
        if np.linalg.norm(slopes) > 1e-10 * np.linalg.norm(reading @ start.unknown):
            direction = unknown @ slopes / (slopes @ slopes)
            mean = mean + direction * (value - implied)
            remainder = factor - np.outer(direction, reading @ factor)
            factor = np.column_stack([remainder, std * direction])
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

    Step 0 leaves the state as `start` has it. The signals `names`, and after them the outputs,
    are C s + direct. The measurement adds `sensor` times more standard noise.
    """

    system: AugmentedSystem
    names: tuple[str, ...]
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
        return slice(len(self.names), None)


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
    is_mean = form.averaged[rows]
    Phi, Gamma, Q = _exact_steps(system, experiment.lengths, experiment.degree, rows[is_mean])
    if not all(np.isfinite(matrix).all() for matrix in (Phi, Gamma, Q)):
        raise AnalysisError(
            "The model is so unstable that it overflows within one step. Check the signs and "
            "values of its parameters."
        )
    n, size = len(system.A), Phi.shape[1]
    C = np.zeros((len(rows), size))
    C[~is_mean, :n], C[is_mean, n:] = system.C[rows[~is_mean]], np.eye(size - n)
    u = experiment.u[:-1].reshape(len(experiment.kinds), -1)
    drive = np.zeros((len(u) + 1, size))
    drive[1:] = u @ Gamma[0].T if len(Gamma) == 1 else _stepwise(Gamma, experiment.kinds, u)
    start = initial_distribution(system, initial, experiment.u[:1])
    return SampledSystem(
        system=system,
        names=tuple(form.names[row] for row in wanted),
        Phi=np.concatenate([np.eye(size)[None], Phi]),
        L=np.concatenate([np.zeros((1, size, size)), covariance_factor(Q)]),
        kinds=np.append(0, experiment.kinds + 1),
        drive=drive,
        C=C,
        direct=direct_terms(form.D[:, rows] * ~is_mean[:, None], experiment.u),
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
    if system.form.model.dt is not None:
        return system.A[None], system.B[None], (system.G @ system.G.T)[None]
    n, inputs = system.B.shape
    size, chain = n + len(averaged), inputs * (degree + 1)
    F = np.zeros((size + chain, size + chain))
    F[:n, :n], F[:n, size : size + inputs] = system.A, system.B
    F[n:size, :n] = system.C[averaged]
    for j, term in enumerate(system.form.D[: degree + 1]):
        F[n:size, size + j * inputs : size + (j + 1) * inputs] = term[averaged]
    F[size:, size:] = np.eye(chain, k=inputs)
    G = np.vstack([system.G, system.H[averaged]])
    growth, Q = exponential_integrals(F, G @ G.T, lengths)
    Phi = growth[:, :, :size] + np.eye(size)
    Phi[:, :, n:] = 0
    per_time = np.ones((len(lengths), size, 1))
    per_time[:, n:, 0] = 1 / lengths[:, None]
    return per_time * Phi, per_time * growth[:, :, size:], per_time * Q * per_time.swapaxes(1, 2)


def _stepwise(matrices: Array, kinds: Array, vectors: Array) -> Array:
    """``matrices[kinds[k]] @ vectors[k]`` for each k."""
    products = np.empty((len(kinds), matrices.shape[1]))
    for part in chunks(len(kinds), matrices[0].size):
        products[part] = np.einsum("kij,kj->ki", matrices[kinds[part]], vectors[part])
    return products


def _with_means(
    start: InitialDistribution, system: AugmentedSystem, rows: Array, experiment: Experiment
) -> InitialDistribution:
    """`start` with states for the averaged signals `rows`, which stood at their first value."""
    extended = np.vstack([np.eye(len(system.A)), system.C[rows]])
    mean = extended @ start.mean
    mean[len(system.A) :] += direct_terms(system.form.D[:, rows], experiment.u[:1])[0]
    white = system.H[rows] / np.sqrt(experiment.t[1] - experiment.t[0])
    noise = linalg.block_diag(np.zeros((len(system.A), 0)), white)
    factor = np.hstack([extended @ start.factor, noise])
    return InitialDistribution(mean, factor, extended @ start.unknown)


def realization(sampled: SampledSystem, first: Array, rng: np.random.Generator | None) -> Array:
    """The system's signals from the state `first`, with its noise if there is an `rng`."""
    states = sampled.drive.copy()
    states[0] = first
    if rng is not None:
        states[0] += sampled.start.factor @ rng.standard_normal(sampled.start.factor.shape[1])
        states += _stepwise(sampled.L, sampled.kinds, rng.standard_normal(states.shape))
    propagate(np.ascontiguousarray(sampled.Phi), sampled.kinds, states)
    with np.errstate(invalid="ignore", over="ignore"):
        return states @ sampled.C.T + sampled.direct


def delayed_responses(
    matrices: Matrices, experiment: Experiment, initial: Initial, *, unknowns: bool = True
) -> list[Simulation]:
    """From a constant history, the response to the inputs and then one to each of the `unknowns`.

    This is for a model with delays, which has no exact steps. An input's level before the record is
    0 at "rest", its first sample if "steady", and else an unknown, which counts from that sample.
    """
    if matrices.model.averaged:
        raise InputError("A model with delays cannot have averaged outputs. Add a lag instead.")
    form, t, u = canonical_form(matrices), experiment.t - experiment.t[0], experiment.u[:, 0]
    system, n, levels = augmented_system(form), len(matrices.E), np.eye(u.shape[1])
    start = initial_distribution(system, initial, experiment.u[:1, :1])
    model = DDAE(
        E=matrices.E, A=matrices.A, B=matrices.B, C=matrices.C, D=matrices.D, delays=matrices.delays
    )

    def run(inputs: Any, state: Array, before: Array) -> Simulation:
        # A constant history takes two samples, since a bare vector could be samples of one signal.
        x = system.C[:n] @ state + form.D[0, :n] @ before
        x_past, u_past = np.array([x, x]), np.array([before, before])
        how: Intersample = "linear" if experiment.degree else "held"
        return simulate(
            model, t, inputs, history=x_past, input_history=u_past, intersample=how, rtol=_TOLERANCE
        )

    factorials = factorial(range(experiment.degree + 1))[:, None, None]
    taylor = experiment.u[:-1].swapaxes(0, 1) / factorials
    inputs = u if experiment.degree < 2 else PPoly(taylor[::-1], t)
    runs = [run(inputs, start.mean, levels[-1] if initial == "rest" else u[0])]
    if unknowns and initial not in ("rest", "steady"):
        is_delayed = matrices.B[1:].any(axis=(0, 1)) | matrices.D[1:].any(axis=(0, 1))
        runs += [run(None, state, 0 * u[0]) for state in start.unknown.T]
        runs += [run(None, 0 * start.mean, level) for level in levels[is_delayed]]
    return runs
