"""The three ways to solve a problem: by stepping, by convolution, and by compress-and-shift."""

import logging
from dataclasses import replace

import numpy as np
from scipy.signal import oaconvolve

from realize._core.arrays import Array
from realize.analysis import compress_and_shift
from realize.errors import AnalysisError, SimulationError, SingularError
from realize.models import DDAE
from realize.simulation._radau._integrator import Forcing, Integrator
from realize.simulation._reduction._builder import GraphBuilder
from realize.simulation._reduction._graph import SignalGraph
from realize.simulation._signals._piecewise import Piecewise
from realize.simulation._signals._problem import SampledSignal, TrajectoryProblem, exact_spacing
from realize.simulation._tolerances import APPROXIMATION, RUN

logger = logging.getLogger(__name__)


def solve(problem: TrajectoryProblem, rtol: float, max_step: float) -> tuple[Array, int]:
    """The columns [y, x] at the output times, and the number of steps."""
    times, start = problem.times, float(problem.t[0])
    integrator = Integrator(rtol, max_step, problem.model.outputs, start, problem.input_order > 0)
    try:
        builder = GraphBuilder(problem.model)
    except SingularError:
        logger.debug("The undelayed pencil is singular: solving by compress-and-shift.")
        integrator, graph, forcing, lead = _shifted_problem(problem, integrator)
        return integrator.solve(graph, forcing, times + lead)
    graph = builder.graph(problem.x0, states=problem.states, orders=problem.input_order)
    # A function whose derivatives are needed is approximated to rounding.
    tolerance = 0.0 if graph.highest_order else APPROXIMATION.rtol * rtol
    histories = [Piecewise.constant(np.ones(1), 0.0, 2 * times[-1]), *problem.histories(tolerance)]
    if result := _solve_by_convolution(problem, graph, histories, integrator):
        logger.debug("Solved by convolution, with %d steps for the pulse responses.", result[1])
        return result
    return integrator.solve(graph, ([problem.input(tolerance)], histories), times)


def _solve_by_convolution(
    problem: TrajectoryProblem,
    graph: SignalGraph,
    histories: list[Piecewise],
    integrator: Integrator,
) -> tuple[Array, int] | None:
    """What `solve` returns, or None unless the input is sampled on even output times.

    Every sample is a breaking point, so stepping would take at least one step for each. But such
    an input is a sum of shifted copies of one pulse. The response to that pulse takes few steps,
    and the rest is a discrete convolution, which is exact for any delays.
    """
    u, times = problem.u, problem.times
    if not isinstance(u, SampledSignal) or u.intersample == "band_limited":
        return None
    if graph.highest_order or not np.array_equal(u.times[: len(times)], problem.t):
        return None
    values, step = u.values[: len(times)], exact_spacing(times)
    changes = np.count_nonzero(np.diff(values, axis=0), axis=0)
    if step is None or changes.max(initial=0) < RUN.min_convolved_changes:
        return None
    integrator = replace(integrator, rtol=max(RUN.pulse_rtol * integrator.rtol, RUN.min_rtol))
    knots = np.append(step * np.arange(3), 2 * times[-1])

    def pulse(place: int, heights: Array) -> list[Piecewise]:
        samples = np.outer(np.arange(4) == place, heights)
        return [Piecewise.from_samples(knots, samples, u.intersample)]

    # The first sample has only the second half of its pulse. It goes with the history.
    total, steps = integrator.solve(graph, (pulse(0, values[0]), histories), times)
    at_rest = replace(graph, signals=graph.signals.copy())
    at_rest.signals["state"] = 0.0
    width = sum(part.width for part in histories)
    no_history = [Piecewise.constant(np.zeros(width), -times[-1], 0.0)]
    for index in np.flatnonzero(values[1:].any(axis=0)):
        unit = np.eye(values.shape[1])[index]
        kernels, more = integrator.solve(at_rest, (pulse(1, unit), no_history), times)
        steps += more
        for kernel, result in zip(kernels.T, total.T, strict=True):
            if not _add_convolution(result, kernel, values[1:, index]):
                return None
    return total, steps


def _add_convolution(result: Array, kernel: Array, samples: Array) -> bool:
    """Add kernel ∗ samples to `result`, or return False if the kernel grows too much for an FFT."""
    sizes = np.abs(kernel)
    significant = np.flatnonzero(sizes > 1e-18 * sizes.max())
    if not len(significant):
        return True
    start, last = significant[0], significant[-1] + 1
    if sizes.max() > RUN.max_pulse_growth * sizes[: start + (len(sizes) - start + 1) // 2].max():
        return False
    # Leading zeros are left out, so that the result stays exactly zero until the first delay.
    first, onset = np.argmax(sizes > 0), np.argmax(samples != 0)
    if (count := len(result) - first - onset) > 0:
        part = oaconvolve(kernel[first:last][:count], samples[onset:][:count])[:count]
        result[first + onset :][: len(part)] += part
    return True


def _shifted_problem(
    problem: TrajectoryProblem, integrator: Integrator
) -> tuple[Integrator, SignalGraph, Forcing, float]:
    """The problem after compress-and-shift (Unger's thesis, section 3.3), and its lead in time.

    The history, x0 and the input together are one forcing of the equations, zero before t = 0.
    The shifted model answers it from rest, and may begin to do so before t = 0. If it does, the
    equations ask for another history than the one given, and there is no solution.
    """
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
    no_history = Piecewise.constant(np.zeros(1 + model.size + model.inputs), -end, 0.0)
    builder, rest = GraphBuilder(model), np.zeros(model.size)
    integrator = replace(integrator, start=integrator.start - lead)
    forcing = (signals, [no_history])
    if lead:
        everything = builder.graph(rest, states=problem.model.size, orders=orders)
        integrator.require_rest(everything, forcing, lead)
    return integrator, builder.graph(rest, states=problem.states, orders=orders), forcing, lead


def _require_future(problem: TrajectoryProblem, ahead: float) -> None:
    """Raise SimulationError if a sampled input ends less than `ahead` past the last time."""
    if not (ahead and isinstance(problem.u, SampledSignal)):
        return
    last, needed = problem.u.times[-1], problem.t[-1] + ahead
    if last < needed - 1e-12 * (abs(needed) + ahead):
        raise SimulationError(
            f"The solution needs future values of the input, {ahead:.9g} ahead, so samples give "
            f"it only up to t = {last - ahead:.9g}. Pass u as a function, or as a pair "
            f"(times, samples) that reaches t = {needed:.9g}."
        )


def _forced_model(problem: TrajectoryProblem, ahead: float) -> tuple[DDAE, list[Piecewise], Array]:
    """The model with x0 and the histories as further inputs, its inputs, and their orders."""
    model, n = problem.model, problem.model.size
    matrices = [np.asarray(stack) for stack in (model.A, model.B, model.C, model.D)]
    of_x, of_u = (np.concatenate(matrices[first::2], axis=1) for first in (0, 1))
    delays = np.append(model.delays, 0.0)
    end = problem.times[-1] + ahead
    u = problem.input(0.0, ahead)
    # Each entry of x0 is an input of its own, so that their sum shows what is rounding.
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
