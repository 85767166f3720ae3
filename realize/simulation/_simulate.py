"""Time responses."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from realize._core.arrays import Array, frozen, real
from realize._core.checks import one_of
from realize._estimation.intersample import INTERSAMPLE, Intersample
from realize.analysis import stability
from realize.errors import InputError
from realize.models import DDAE, as_ddae
from realize.simulation._signals._problem import InitialValueProblem, checked_times

_FINEST, _COARSEST = 1e-14, 0.1
_MAX_STEPS = 1e8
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
        outputs = f"{self.y.shape[1]} output{'s' * (self.y.shape[1] != 1)}"
        return (
            f"<Simulation: {outputs} at {len(self.t)} times from {self.t[0]:g} to {self.t[-1]:g}>"
        )


def simulate(
    model: Any,
    t: ArrayLike,
    u: Any = None,
    history: Any = None,
    x0: ArrayLike | None = None,
    rtol: float = 1e-8,
    *,
    intersample: Intersample | None = None,
    hold: bool = False,
    input_history: Any = None,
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
        The older spelling of ``intersample="held"``. Give only one of the two.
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
    problem = InitialValueProblem.of(
        as_ddae(model),
        checked_times(t, "t"),
        u=u,
        history=history,
        input_history=input_history,
        x0=x0,
        intersample=_checked_intersample(intersample, hold),
        states=states,
    )
    return _run(problem, rtol, max_step, states)


def step_response(
    model: Any,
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
    model: Any,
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
    """Even times that show the step responses to some inputs."""

    def steps(t: Array) -> Array:
        return np.hstack([step_response(model, t, input=k, rtol=1e-5).y for k in inputs])

    return np.linspace(0, natural_duration(model, steps), count)


def _checked_intersample(intersample: object, hold: bool) -> Intersample:
    if intersample is None:
        return "held" if hold else "linear"
    if hold:
        raise InputError(
            "Both hold and intersample were given. hold=True is the older spelling of "
            'intersample="held", so give only intersample.'
        )
    return one_of(intersample, "intersample", INTERSAMPLE)


def _unit_step(
    model: Any, t: ArrayLike | None, input: int | None, states: bool
) -> InitialValueProblem:
    model = as_ddae(model)
    if not model.inputs:
        raise InputError("The model has no input. Give it a B, or use simulate with a history.")
    index = 0 if input is None and model.inputs == 1 else input
    if not isinstance(index, int | np.integer) or not 0 <= index < model.inputs:
        raise InputError(
            f"The model has {model.inputs} input(s), and input is {input!r}. "
            f"Pick one with input=0 up to input={model.inputs - 1}."
        )
    t = natural_times(model, [int(index)]) if t is None else t
    rest = np.zeros(model.size)
    u = 1.0 * (np.arange(model.inputs) == index)
    return InitialValueProblem(
        model, checked_times(t, "t"), u, rest, 0 * u, rest, model.size if states else 0
    )


def _run(
    problem: InitialValueProblem, rtol: float, max_step: float | None, states: bool
) -> Simulation:
    tolerance = real(rtol, "rtol")
    if tolerance.ndim or not _FINEST <= tolerance <= _COARSEST:
        raise InputError(f"rtol is {rtol!r}. Pass a number from {_FINEST:g} to {_COARSEST:g}.")
    longest = (
        np.array(np.inf) if max_step is None or max_step is np.inf else real(max_step, "max_step")
    )
    if longest.ndim or longest <= 0:
        raise InputError(f"max_step is {max_step!r}. Pass a positive time, or None.")
    if (count := problem.times[-1] / longest) > _MAX_STEPS:
        raise InputError(
            f"max_step is {max_step:g}, which takes {count:.2g} steps. Leave it out, since the "
            f"steps adapt to rtol, or give at least {2 * problem.times[-1] / _MAX_STEPS:.1g}."
        )
    # This loads numba, which takes a while.
    from realize.simulation._methods import solve

    results, steps = solve(problem, float(tolerance), float(longest))
    y, x = np.split(frozen(results), [problem.model.outputs], axis=1)
    return Simulation(frozen(problem.t), x if states else None, y, steps)


# How long to follow a step response, if the user does not say.


# A mode has faded after so many time constants, and is not followed for more radians or delays.
_FADED, _GROWN, _MAX_RADIANS, _MAX_DELAYS = 7.0, 4.0, 300.0, 50.0
# An output has settled within this share of its range.
_SETTLED = 0.002
_ROUND = np.array([1, 1.5, 2, 3, 4, 5, 6, 8, 10])


def natural_duration(model: DDAE, steps: Callable[[Array], Array]) -> float:
    """A round time in which the columns of ``steps(t)`` settle, or show that they will not."""
    A, B, C, D = (
        model.delays[stack.terms].max(initial=0.0) for stack in (model.A, model.B, model.C, model.D)
    )
    transit = max(B + C, D)
    verdict = stability(model)
    duration = 1.25 * transit + 2 * A + _lifetime(verdict.roots, verdict.abscissa, A) or 1.0
    # A slow mode that hardly shows would squeeze all that happens into the first few samples.
    for _ in range(8 * verdict.stable):
        t = np.linspace(0, duration, 2001)
        y = steps(t)
        moving = (np.abs(y - y[-1]) > _SETTLED * np.ptp(y, axis=0)).any(axis=1)
        if not moving.any():
            break
        last = np.flatnonzero(moving)[-1] + 1
        # A cascade of like modes takes longer than any one of them.
        if last > 1600 and -verdict.abscissa * duration >= _FADED:
            duration *= 2
            continue
        duration = min(duration, 1.25 * t[last])
        if last > 100:
            break
    decade = 10.0 ** math.floor(math.log10(duration))
    return float(f"{decade * _ROUND[np.searchsorted(_ROUND, duration / decade - 1e-9)]:.3g}")


def _lifetime(roots: Array, abscissa: float, loop_delay: float) -> float:
    moving = roots[np.abs(roots) > 1e-9 * np.abs(roots).max(initial=0.0)]
    rates = np.maximum(np.abs(moving.real) / _FADED, np.abs(moving.imag) / _MAX_RADIANS)
    lifetime = float((1 / rates).max(initial=0.0))
    if not np.isfinite(abscissa):
        return lifetime
    # The chains of a neutral model need not be among the listed roots.
    echoes = _MAX_DELAYS * loop_delay
    lifetime = max(lifetime, min(echoes, _FADED / abs(abscissa)) if abscissa else echoes)
    return min(lifetime, _GROWN / abscissa) if abscissa > 0 else lifetime
