"""Time responses of linear models: exactly sampled, or with delays by `realize.simulate`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import PPoly
from scipy.special import factorial

from realize._core.arrays import Array
from realize.errors import InputError, SimulationError
from realize.greybox._linear._canonical_form import canonical_form
from realize.greybox._linear._kernels import propagate
from realize.greybox._linear._sampled import (
    SampledSystem,
    augmented_system,
    initial_distribution,
    sampled_system,
    stepwise,
)
from realize.greybox._model._experiment import Experiment, Initial
from realize.greybox._model._model import Matrices, Model, matrices_of
from realize.greybox._model._trajectory import Signals
from realize.models import DDAE
from realize.simulation import Simulation, simulate

# Tight, because derivatives by the parameters are taken by differences.
_TOLERANCE = 1e-11


@dataclass(frozen=True)
class Responses:
    """The response to the inputs, then one to each unknown initial value, along axis 0."""

    pivots: Array
    x: Array
    y: Array


def delayed_responses(
    matrices: Matrices, experiment: Experiment, initial: Initial, *, unknowns: bool = True
) -> Responses:
    """The responses of a model with delays, from a constant history.

    An input's level before the record is 0 at "rest", its first sample if "steady", and else one
    more unknown, which counts from that sample.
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
        return simulate(
            model,
            t,
            inputs,
            history=_constant(system.C[:n] @ state + system.D[0, :n] @ before),
            rtol=_TOLERANCE,
            intersample="linear" if experiment.degree else "held",
            input_history=_constant(before),
        )

    taylor = (
        experiment.u[:-1].swapaxes(0, 1) / factorial(range(experiment.degree + 1))[:, None, None]
    )
    inputs = u if experiment.degree < 2 else PPoly(taylor[::-1], t)
    runs = [run(inputs, start.mean, levels[-1] if initial == "rest" else u[0])]
    if unknowns and initial not in ("rest", "steady"):
        is_delayed = matrices.B[1:].any(axis=(0, 1)) | matrices.D[1:].any(axis=(0, 1))
        runs += [run(None, state, 0 * u[0]) for state in start.unknown.T]
        runs += [run(None, 0 * start.mean, level) for level in levels[is_delayed]]
    return Responses(
        form.pivots, np.array([each.x for each in runs]), np.array([each.y for each in runs])
    )


def _constant(values: Array) -> Array:
    """A constant history as two samples, since a bare vector could mean samples of one signal."""
    return np.array([values, values])


def linear_signals(
    model: Model, experiment: Experiment, initial: Initial, rng: np.random.Generator | None
) -> Signals:
    """One run of a linear model, with its disturbances if there is an `rng`."""
    matrices = matrices_of(model)
    if matrices.has_delays:
        if model.disturbances and rng is not None:
            raise SimulationError(
                "Disturbances cannot be sampled exactly in a model with delays. Pass seed=None, "
                "make the disturbance an input, or pass history={} to draw it on a grid."
            )
        responses = delayed_responses(matrices, experiment, initial, unknowns=False)
        return Signals(model.variables, responses.x[0], responses.y[0], {})
    sampled = sampled_system(matrices, experiment, initial, None)
    signals, own = realization(sampled, sampled.start.mean, rng), slice(sampled.outputs.start)
    names = tuple(sampled.system.form.names[row] for row in sampled.rows[own])
    return Signals(names, signals[:, own], signals[:, sampled.outputs], sampled.left_out)


def realization(sampled: SampledSystem, first: Array, rng: np.random.Generator | None) -> Array:
    """The system's signals from the state `first`, with its noise if there is an `rng`."""
    states = sampled.drive.copy()
    states[0] = first
    if rng is not None:
        states[0] += sampled.start.factor @ rng.standard_normal(sampled.start.factor.shape[1])
        states += stepwise(sampled.L, sampled.kinds, rng.standard_normal(states.shape))
    propagate(np.ascontiguousarray(sampled.Phi), sampled.kinds, states)
    with np.errstate(invalid="ignore", over="ignore"):
        return states @ sampled.C.T + sampled.direct
