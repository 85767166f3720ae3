"""One realization of a model with its disturbances and its sensors' noise."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from realize.errors import InputError, SimulationError
from realize.greybox._linear._sampled import delayed_responses, realization, sampled_system
from realize.greybox._model._experiment import (
    Initial,
    InputsLike,
    IntersampleChoice,
    planned_experiment,
)
from realize.greybox._model._model import GreyBox, as_model, is_linear, matrices_of
from realize.greybox._model._trajectory import Signals, Trajectory, trajectory_of
from realize.greybox._nonlinear._simulation import CompiledModel, PreparedExperiment


def simulate(
    model: GreyBox,
    t: ArrayLike,
    u: InputsLike = None,
    *,
    seed: int | np.random.Generator | None = 0,
    initial: Initial = "rest",
    intersample: IntersampleChoice = "held",
    history: Mapping[str, Any] | None = None,
    rtol: float = 1e-8,
    noise_step: float | None = None,
) -> Trajectory:
    """Simulate a model with its noise. A linear one is sampled exactly, at any step.

    Parameters
    ----------
    model : Model, or the result of `estimate`
    t : array_like
        Rising times in seconds, which may be uneven.
    u : array_like, shape (len(t),), (len(t), inputs) or (inputs,), or function, optional
        Samples of the inputs, constants, or a function that is sampled at `t`. Zero by default.
    seed : int, numpy.random.Generator or None
        Picks the realization. With None, there is no noise at all.
    initial, intersample
        As for `kalman_filter`. What `initial` leaves unknown starts at zero, or in a nonlinear
        model at its `guess`. There a value may also be a distribution from `scipy.stats`.
    history : dict, optional
        For delayed variables, a number or a function of time before ``t[0]``, which also gives
        their initial values. The others stood at their initial values. This needs CasADi.
    rtol : float
        For a nonlinear model, the error of each step relative to each variable's recent size.
    noise_step : float, optional
        For a nonlinear model, the longest time in seconds between draws of the disturbances. By
        default it is short enough to lose about 1% of their variance.

    Returns
    -------
    Trajectory
        Its `.record` is what a logger would have stored.

    Examples
    --------
    >>> from realize.greybox import Model
    >>> lag = Model(lambda x, dx, u: dx.a == u.b - x.a, variables="a", inputs="b", noise=0.1)
    >>> simulate(lag, [0, 1, 3], u=1.0)["a"].round(4).tolist()
    [0.0, 0.6321, 0.9502]
    """
    model = as_model(model)
    experiment = planned_experiment(model, t, u, intersample)
    try:
        rng = None if seed is None else np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed is {seed!r}. Give a whole number from 0 up, or None.") from None
    if history is not None or not is_linear(model):
        compiled, noisy = CompiledModel(model, rtol), rng is not None
        plan = PreparedExperiment(
            compiled, experiment, initial, disturbed=noisy, history=history, noise_step=noise_step
        )
        signals = plan.one_run(None if rng is None else int(rng.integers(2**63)))
    elif (matrices := matrices_of(model)).has_delays:
        if model.disturbances and rng is not None:
            raise SimulationError(
                "Disturbances cannot be sampled exactly in a model with delays. Pass seed=None, "
                "make the disturbance an input, or pass history={} to draw it on a grid."
            )
        (run,) = delayed_responses(matrices, experiment, initial, unknowns=False)
        signals = Signals(model.variables, np.asarray(run.x), run.y, {})
    else:
        sampled = sampled_system(matrices, experiment, initial, None)
        values, y = np.hsplit(realization(sampled, sampled.start.mean, rng), [len(sampled.names)])
        signals = Signals(sampled.names, values, y, sampled.left_out)
    return trajectory_of(model, experiment, signals, rng)
