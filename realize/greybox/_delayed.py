"""Time responses of models with delays, through the toolbox's own simulation."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline

from realize._core.arrays import Array
from realize.errors import InputError
from realize.greybox._experiment import Experiment
from realize.greybox._linear import Matrices
from realize.greybox._split import Split, split
from realize.greybox._start import Initial, start_of
from realize.greybox._system import with_filters
from realize.models import DDAE
from realize.simulation import simulate

# Tight, because derivatives by the parameters are taken by differences.
_TOLERANCE = 1e-11


@dataclass(frozen=True)
class Responses:
    """The response to the inputs, then one to each unknown initial value, along axis 0."""

    parts: Split
    x: Array
    y: Array


def delayed_responses(
    matrices: Matrices, experiment: Experiment, initial: Initial, *, unknowns: bool = True
) -> Responses:
    """Before the record each signal is constant. An input's level there is 0 at "rest", its first
    sample if "steady", and else one more unknown, which counts from that sample.
    """
    if matrices.model.averaged:
        raise InputError("A model with delays cannot have averaged outputs. Add a lag instead.")
    parts, t, u = split(matrices), experiment.t - experiment.t[0], experiment.u[:, 0]
    system, n, levels = with_filters(parts), len(matrices.E), np.eye(u.shape[1])
    start = start_of(system, initial, experiment.u[:1, :1])
    model = DDAE(
        E=matrices.E, A=matrices.A, B=matrices.B, C=matrices.C, D=matrices.D, delays=matrices.delays
    )

    def run(inputs: Any, state: Array, before: Array) -> Any:
        return simulate(
            model,
            t,
            inputs,
            history=_constant(system.C[:n] @ state + system.D[0, :n] @ before),
            rtol=_TOLERANCE,
            hold=not experiment.degree,
            input_history=_constant(before),
        )

    inputs = u if experiment.degree < 2 else make_interp_spline(t, u, k=experiment.degree)
    runs = [run(inputs, start.mean, levels[-1] if initial == "rest" else u[0])]
    if unknowns and initial not in ("rest", "steady"):
        waiting = matrices.B[1:].any(axis=(0, 1)) | matrices.D[1:].any(axis=(0, 1))
        runs += [run(None, state, 0 * u[0]) for state in start.unknown.T]
        runs += [run(None, 0 * start.mean, level) for level in levels[waiting]]
    return Responses(
        parts, np.array([each.x for each in runs]), np.array([each.y for each in runs])
    )


def _constant(values: Array) -> Array:
    return np.array([values, values])
