"""The public functions, and the checks of their arguments."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from realize._core.arrays import Array, frozen
from realize._core.checks import number, one_of, positive
from realize._core.text import plural
from realize._estimation.intersample import INTERSAMPLE, Intersample
from realize.errors import InputError
from realize.models import DDAE, as_ddae
from realize.models.internal import ModelLike
from realize.simulation._duration import settling_duration
from realize.simulation._signals._problem import (
    SignalLike,
    TrajectoryProblem,
    checked_times,
    initial_value,
    parse_signal,
)
from realize.simulation._tolerances import RUN

# The number of output times, if the user gives none.
SAMPLES = 1001


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """A time response. At a jump, it holds the value just after.

    Attributes
    ----------
    t : ndarray, shape (times,)
    x : ndarray, shape (times, model.size), or None if the states were left out
    y : ndarray, shape (times, outputs)
    steps : int
        How many steps the method took. They do not depend on the spacing of `t`.
    """

    t: Array
    x: Array | None
    y: Array
    steps: int

    def __repr__(self) -> str:
        outputs, t = plural(self.y.shape[1], "output"), self.t
        return f"<Simulation: {outputs} at {len(t)} times from {t[0]:g} to {t[-1]:g}>"


def simulate(
    model: ModelLike,
    t: ArrayLike,
    u: SignalLike | None = None,
    history: SignalLike | None = None,
    x0: ArrayLike | None = None,
    rtol: float = 1e-8,
    *,
    intersample: Intersample | None = None,
    hold: bool = False,
    input_history: SignalLike | None = None,
    states: bool = True,
    max_step: float | None = None,
) -> Simulation:
    """Solve a model's equations in time, from t[0] on.

    Parameters
    ----------
    model : DDAE, or anything with a DDAE form
    t : array_like
        Rising output times, in seconds. They need not be evenly spaced.
    u : optional
        The input: a function of time, a constant, samples of shape (len(t), inputs), or a pair
        (times, samples). Zero by default.
    history : optional
        x before t[0], in the same forms. Bare samples are spread evenly over the longest delay.
        Zero by default.
    x0 : array_like, optional
        x at t[0], if it jumps away from the history. Only E x0 counts: algebraic variables take
        the values that the equations give them.
    rtol : float
        The error allowed in each step, relative to the largest value of each signal so far.
    intersample : {"linear", "held", "band_limited"}, optional
        What a sampled input does between its samples: it follows straight lines (the default), is
        held until the next sample, or is smooth, with nothing above half the sampling rate.
    hold : bool
        The older spelling of ``intersample="held"``. Giving both is an error.
    input_history : optional
        u before t[0], which delayed inputs read, in the forms of `history`. Zero by default.
    states : bool
        With False, `.x` is None and takes no memory.
    max_step : float, optional
        A bound on the length of the steps.

    Returns
    -------
    Simulation
        With `.t`, `.x` and `.y`. Time runs along axis 0.

    Raises
    ------
    SimulationError
        If the solution does not exist, is not unique, holds an impulse, or needs more of the input
        than was given. The message says which, and at what time.

    Notes
    -----
    The method is Radau IIA collocation with 11 stages, whose error is of order 12 at every time.
    Steps adapt to `rtol`, end at breaking points, and may be longer than the delays.

    Examples
    --------
    x'(t) = −x(t − 1), with x = 1 until t = 0:

    >>> from realize.models import DDAE
    >>> result = simulate(DDAE(A=[0.0, -1.0], delays=[0, 1.0]), [0, 0.5, 2, 3], history=1.0)
    >>> result.x[:, 0].round(9).tolist()
    [1.0, 0.5, -0.5, -0.166666667]
    """
    model, times = as_ddae(model), checked_times(t, "t")
    if intersample is None:
        intersample = "held" if hold else "linear"
    elif hold:
        raise InputError(
            f"Both hold=True and intersample={intersample!r:.60} were given. hold=True is the "
            "older spelling of intersample='held', so give only intersample."
        )
    intersample = one_of(intersample, "intersample", INTERSAMPLE)
    if not model.inputs and (u is not None or input_history is not None):
        raise InputError("An input was given, but the model has none. Give the model a B.")

    def history_times(count: int) -> Array:
        span = float(model.delays.max()) or times[-1] - times[0]
        return times[0] + np.linspace(-span, 0, max(count, 2))

    past = parse_signal(history, model.size, "history", history_times, "linear")
    problem = TrajectoryProblem(
        model,
        times,
        parse_signal(u, model.inputs, "u", lambda _: times, intersample),
        past,
        parse_signal(input_history, model.inputs, "input_history", history_times, intersample),
        initial_value(x0, past, times[0], model.size),
        model.size if states else 0,
    )
    return _run(problem, rtol, max_step, states)


def step_response(
    model: ModelLike,
    t: ArrayLike | None = None,
    *,
    input: int | None = None,
    rtol: float = 1e-8,
    states: bool = False,
) -> Simulation:
    """The response from rest to a unit step in one input at t[0].

    Parameters
    ----------
    model, rtol, states
        As for `simulate`, but the states are left out by default.
    t : array_like, optional
        By default, 1001 even times from 0 until the response has settled.
    input : int, optional
        Counted from 0. Needed if the model has more than one.

    Examples
    --------
    >>> from realize.models import DDAE
    >>> lag = DDAE(A=-1.0, B=[None, 1.0], C=1.0, delays=[0, 2.0])
    >>> step_response(lag, [0, 1.9, 3]).y[:, 0].round(6).tolist()
    [0.0, 0.0, 0.632121]
    """
    return _run(_unit_step(model, t, input, states), rtol, None, states)


def impulse_response(
    model: ModelLike,
    t: ArrayLike | None = None,
    *,
    input: int | None = None,
    rtol: float = 1e-8,
    states: bool = False,
) -> Simulation:
    """The response from rest to a unit Dirac impulse in one input at t[0].

    Parameters
    ----------
    model, t, input, rtol, states
        As for `step_response`.

    Warns
    -----
    RealizeWarning
        If impulses reach the result, as they do through D. They have no values and are left out.

    Examples
    --------
    >>> from realize.models import DDAE
    >>> lag = DDAE(A=-1.0, B=[None, 1.0], C=1.0, delays=[0, 2.0])
    >>> impulse_response(lag, [0, 2, 3]).y[:, 0].round(6).tolist()
    [0.0, 1.0, 0.367879]
    """
    problem = replace(_unit_step(model, t, input, states), input_order=1)
    return _run(problem, rtol, None, states)


def natural_times(model: DDAE, inputs: Sequence[int], count: int = SAMPLES) -> Array:
    """`count` even times from 0, over which the step responses to these `inputs` settle."""

    def responses(t: Array) -> Array:
        return np.hstack([step_response(model, t, input=k, rtol=1e-5).y for k in inputs])

    return np.linspace(0, settling_duration(model, responses), count)


def _unit_step(
    model: ModelLike, t: ArrayLike | None, input: int | None, states: bool
) -> TrajectoryProblem:
    model = as_ddae(model)
    if not model.inputs:
        raise InputError("The model has no input. Give it a B, or use simulate with a history.")
    index = 0 if input is None and model.inputs == 1 else input
    if not isinstance(index, int | np.integer) or not 0 <= index < model.inputs:
        raise InputError(
            f"The model has {plural(model.inputs, 'input')}, and input is {input!r}. "
            f"Pick one with input=0 up to input={model.inputs - 1}."
        )
    t = natural_times(model, [int(index)]) if t is None else t
    rest, t = np.zeros(model.size), checked_times(t, "t")
    u = 1.0 * (np.arange(model.inputs) == index)
    return TrajectoryProblem(model, t, u, rest, 0 * u, rest, model.size if states else 0)


def _run(
    problem: TrajectoryProblem, rtol: float, max_step: float | None, states: bool
) -> Simulation:
    rtol = number(rtol, "rtol")
    if not RUN.min_rtol <= rtol <= RUN.max_rtol:
        raise InputError(f"rtol is {rtol:g}. Pass a number from {RUN.min_rtol} to {RUN.max_rtol}.")
    is_infinite = isinstance(max_step, float) and max_step == np.inf
    longest = np.inf if max_step is None or is_infinite else positive(max_step, "max_step", "time")
    if (count := problem.times[-1] / longest) > RUN.max_steps:
        raise InputError(
            f"max_step is {longest:g}, which takes {count:.2g} steps. Leave it out, since the "
            f"steps adapt to rtol, or give at least {2 * problem.times[-1] / RUN.max_steps:.1g}."
        )
    # This loads numba, which takes a while.
    from realize.simulation._methods import solve

    results, steps = solve(problem, rtol, longest)
    y, x = np.split(frozen(results), [problem.model.outputs], axis=1)
    return Simulation(frozen(problem.t), x if states else None, y, steps)
