"""One realization of a model with its disturbances and its sensors' noise."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from realize._core.arrays import Array, frozen
from realize.errors import InputError, SimulationError
from realize.greybox._calling import Named
from realize.greybox._chain import Chain, chain_of, stepwise
from realize.greybox._delayed import delayed_responses
from realize.greybox._experiment import Experiment, Intersample, unmeasured
from realize.greybox._kernels import propagate
from realize.greybox._linear import derive, is_linear
from realize.greybox._model import Model, as_model
from realize.greybox._nonlinear._plan import Plan, Simulator
from realize.greybox._start import Initial
from realize.greybox._system import sensor_factor
from realize.greybox._trajectory import Signals, Trajectory
from realize.measurements import TimeRecord


def simulate(
    model: Any,
    t: ArrayLike,
    u: Any = None,
    *,
    seed: int | np.random.Generator | None = 0,
    initial: Initial = "rest",
    intersample: Intersample = "held",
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
    experiment, rng = unmeasured(model, t, u, intersample), generator(seed)
    if history is not None or not is_linear(model):
        plan = Plan(
            Simulator(model, rtol),
            experiment,
            initial,
            disturbed=rng is not None,
            history=history,
            noise_step=noise_step,
        )
        signals = plan.one_run(None if rng is None else int(rng.integers(2**63)))
    else:
        signals = _linear_run(model, experiment, initial, rng)
    return trajectory_of(model, experiment, signals, rng)


def _linear_run(
    model: Model, experiment: Experiment, initial: Initial, rng: np.random.Generator | None
) -> Signals:
    matrices = derive(model)
    if len(matrices.delays) > 1:
        if model.disturbances and rng is not None:
            raise SimulationError(
                "Disturbances cannot be sampled exactly in a model with delays. Pass seed=None, "
                "make the disturbance an input, or pass history={} to draw it on a grid."
            )
        responses = delayed_responses(matrices, experiment, initial, unknowns=False)
        return Signals(model.variables, responses.x[0], responses.y[0], {})
    chain = chain_of(matrices, experiment, initial, None)
    signals, own = realization(chain, chain.start.mean, rng), slice(chain.outputs.start)
    names = tuple(chain.system.parts.names[row] for row in chain.rows[own])
    return Signals(names, signals[:, own], signals[:, chain.outputs], chain.left_out)


def trajectory_of(
    model: Model, experiment: Experiment, signals: Signals, rng: np.random.Generator | None
) -> Trajectory:
    """With the sensors' noise in its record, if there is an `rng`."""
    names, values, y, left_out = signals
    sensor = sensor_factor(model, Named(model.values, "parameters"))
    if not (np.isfinite(values).all() and np.isfinite(y).all()):
        raise SimulationError(
            "The response is not finite: the model is unstable and overflows, or an output is out "
            "of a function's range. Shorten t, or check the outputs."
        )
    record = TimeRecord(
        t=experiment.t,
        u=experiment.u[:, 0, :-1] if model.inputs else np.zeros(len(y)),
        y=y if rng is None else y + rng.standard_normal(y.shape) @ sensor.T,
        input_names=model.inputs or None,
        output_names=tuple(model.outputs),
        notes="Synthetic: simulated from a model.",
    )
    return Trajectory(
        t=record.t,
        names=names,
        values=frozen(values),
        y=frozen(y),
        record=record,
        left_out=left_out,
    )


def realization(chain: Chain, first: Array, rng: np.random.Generator | None) -> Array:
    """The signals of the chain from the state `first`, with its noise if there is an `rng`."""
    states = chain.drive.copy()
    states[0] = first
    if rng is not None:
        states[0] += chain.start.factor @ rng.standard_normal(chain.start.factor.shape[1])
        states += stepwise(chain.L, chain.kinds, rng.standard_normal(states.shape))
    propagate(np.ascontiguousarray(chain.Phi), chain.kinds, states)
    with np.errstate(invalid="ignore", over="ignore"):
        return states @ chain.C.T + chain.direct


def generator(seed: Any) -> np.random.Generator | None:
    try:
        return None if seed is None else np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed is {seed!r}. Give a whole number from 0 up, or None.") from None
