"""The choice between stepping, convolving and shifting."""

from dataclasses import replace

import numpy as np
from scipy.signal import oaconvolve

from realize._core.arrays import Array
from realize.analysis import compress_and_shift
from realize.errors import AnalysisError, SimulationError, SingularError
from realize.models import DDAE
from realize.simulation._integrator import Integrator, Tolerances
from realize.simulation._reduction._assembly import GraphBuilder
from realize.simulation._reduction._graph import SignalGraph
from realize.simulation._signals._piecewise import Piecewise
from realize.simulation._signals._problem import InitialValueProblem, SampledSignal, even_spacing

# Given functions are followed this much more closely than the solution.
_FUNCTION_MARGIN = 0.01


def solve(problem: InitialValueProblem, rtol: float, max_step: float) -> tuple[Array, int]:
    """The outputs and then the variables at the output times, and the number of steps."""
    limits, times = Tolerances(rtol, max_step), problem.times
    integrator = Integrator(
        limits, problem.model.outputs, float(problem.t[0]), problem.input_order > 0
    )
    try:
        builder = GraphBuilder(problem.model)
    except SingularError:
        return _solve_by_shifting(problem, integrator)
    graph = builder.graph(problem.x0, states=problem.states, orders=problem.input_order)
    differentiates = graph.edges.orders.any()
    tolerance = 0.0 if differentiates else _FUNCTION_MARGIN * rtol
    histories = [Piecewise.constant(np.ones(1), 0.0, 2 * times[-1]), *problem.histories(tolerance)]
    if not differentiates and (
        result := _solve_by_convolution(problem, graph, histories, integrator)
    ):
        return result
    return integrator.solve(graph, ([problem.input(tolerance)], histories), times)


# The fast path for inputs that are sampled on the even grid of the output times.
#
# Every sample is a breaking point, so stepping would take a step for each, or one for each delay.
# But such an input is a sum of shifted copies of one pulse. The response to that pulse takes few
# steps, and the rest is a discrete convolution, which is exact for any delays.


# With fewer changes of value than this in each input, stepping is as quick.
_MIN_CHANGES = 32
# The errors of many pulses add up.
_PULSE_MARGIN = 1e-3
# The rounding of an FFT follows the largest values, and would drown the start of a steeper rise.
_MAX_GROWTH = 100


def _solve_by_convolution(
    problem: InitialValueProblem,
    graph: SignalGraph,
    histories: list[Piecewise],
    integrator: Integrator,
) -> tuple[Array, int] | None:
    """What `integrator.solve` would return, or None if this method does not suit the problem."""
    u, times = problem.u, problem.times
    if not isinstance(u, SampledSignal) or u.intersample == "band_limited":
        return None
    if not np.array_equal(u.times[: len(times)], problem.t):
        return None
    values, step = u.values[: len(times)], even_spacing(times)
    changes = np.count_nonzero(np.diff(values, axis=0), axis=0)
    if step is None or changes.max(initial=0) < _MIN_CHANGES:
        return None
    rtol = max(_PULSE_MARGIN * integrator.limits.rtol, 1e-14)
    integrator = replace(integrator, limits=replace(integrator.limits, rtol=rtol))
    knots = np.append(step * np.arange(3), 2 * times[-1])

    def pulse(place: int, heights: Array) -> list[Piecewise]:
        return [
            Piecewise.from_samples(knots, np.outer(np.arange(4) == place, heights), u.intersample)
        ]

    # The first sample has only the second half of its pulse. It goes with the history.
    total, steps = integrator.solve(graph, (pulse(0, values[0]), histories), times)
    at_rest = replace(graph, signals=graph.signals.copy())
    at_rest.signals["state"] = 0.0
    silence = [Piecewise.constant(np.zeros(sum(part.width for part in histories)), -times[-1], 0.0)]
    for index in np.flatnonzero(values[1:].any(axis=0)):
        unit = np.eye(values.shape[1])[index]
        kernels, more = integrator.solve(at_rest, (pulse(1, unit), silence), times)
        steps += more
        for kernel, result in zip(kernels.T, total.T, strict=True):
            if not _add_convolution(result, kernel, values[1:, index]):
                return None
    return total, steps


def _add_convolution(result: Array, kernel: Array, samples: Array) -> bool:
    """Leading zeros are left out, so that they stay exact. False if the kernel grows too much."""
    sizes = np.abs(kernel)
    felt = sizes > 1e-18 * sizes.max()
    if not felt.any():
        return True
    first, last, onset = (
        np.argmax(sizes > 0),
        len(felt) - np.argmax(felt[::-1]),
        np.argmax(samples != 0),
    )
    start = np.argmax(felt)
    if sizes.max() > _MAX_GROWTH * sizes[: start + (len(sizes) - start + 1) // 2].max():
        return False
    if (count := len(result) - first - onset) > 0:
        part = oaconvolve(kernel[first:last][:count], samples[onset:][:count])[:count]
        result[first + onset :][: len(part)] += part
    return True


# Models whose undelayed pencil is singular, solved through compress-and-shift.
#
# The history, the start and the input together are one forcing of the original equations, zero
# before t = 0. The shifted model answers it from rest, and may begin to do so before t = 0. If it
# does, the equations ask for another history than the one given, and there is no solution.


def _solve_by_shifting(problem: InitialValueProblem, integrator: Integrator) -> tuple[Array, int]:
    """The outputs and variables at the output times, and the number of steps."""
    try:
        ahead = compress_and_shift(problem.model).lead
        _require_future(problem, ahead)
        forced, signals, orders = _forced_model(problem, ahead)
        shifted = compress_and_shift(forced)
    except AnalysisError as error:
        raise SimulationError(str(error)) from None
    model, lead = shifted.model, shifted.lead
    end = 2 * (problem.times[-1] + lead)
    signals = [
        signal.followed_by(np.zeros(signal.width), end + signal.knots[-1]) for signal in signals
    ]
    silence = Piecewise.constant(np.zeros(1 + model.size + model.inputs), -end, 0.0)
    builder, rest = GraphBuilder(model), np.zeros(model.size)
    integrator, forcing = replace(integrator, start=integrator.start - lead), (signals, [silence])
    if lead:
        everything = builder.graph(rest, states=problem.model.size, orders=orders)
        integrator.require_rest(everything, forcing, lead)
    graph = builder.graph(rest, states=problem.states, orders=orders)
    return integrator.solve(graph, forcing, problem.times + lead)


def _require_future(problem: InitialValueProblem, ahead: float) -> None:
    if not (ahead and isinstance(problem.u, SampledSignal)):
        return
    last, needed = problem.u.times[-1], problem.t[-1] + ahead
    if last < needed - 1e-12 * (abs(needed) + ahead):
        raise SimulationError(
            f"The solution needs future values of the input, {ahead:.9g} ahead, so samples give "
            f"it only up to t = {last - ahead:.9g}. Pass u as a function, or as a pair "
            f"(times, samples) that reaches t = {needed:.9g}."
        )


def _forced_model(
    problem: InitialValueProblem, ahead: float
) -> tuple[DDAE, list[Piecewise], Array]:
    """The model with further inputs, its input signals, and how often each is differentiated."""
    model, n = problem.model, problem.model.size
    matrices = [np.asarray(stack) for stack in (model.A, model.B, model.C, model.D)]
    of_x, of_u = (np.concatenate(matrices[first::2], axis=1) for first in (0, 1))
    delays = np.append(model.delays, 0.0)
    end = problem.times[-1] + ahead
    u = problem.input(0.0, ahead)
    # Each column of the start is an input of its own, so that their sum shows what is rounding.
    signals = [
        u.extrapolated_by(1e-11 * (end + model.delays.max())),
        Piecewise.constant(problem.x0, 0.0, 4 * end),
    ]
    undelayed = [np.pad(model.E, ((0, model.outputs), (0, 0)))]
    for past, terms in zip(problem.histories(0.0), (of_x, of_u), strict=True):
        for delay, term in zip(model.delays, terms, strict=True):
            if delay > 0 and term.any():
                signals.append(past.within(-delay, 0.0).delayed_by(delay))
                undelayed.append(term)
    more = np.hstack(undelayed)
    terms = np.zeros((len(delays), len(more), model.inputs + more.shape[1]))
    terms[:-1, :, : model.inputs], terms[-1, :, model.inputs :] = of_u, more
    orders = np.zeros(terms.shape[2], dtype=int)
    orders[: model.inputs], orders[model.inputs : model.inputs + n] = problem.input_order, 1
    of_x = np.pad(of_x, ((0, 1), (0, 0), (0, 0)))
    A, C, B, D = of_x[:, :n], of_x[:, n:], terms[:, :n], terms[:, n:]
    return DDAE(E=model.E, A=A, B=B, C=C, D=D, delays=delays), signals, orders
