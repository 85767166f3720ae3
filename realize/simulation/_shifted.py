"""Models whose undelayed pencil is singular, solved through compress-and-shift.

The history, the start and the input together are one forcing of the original equations, zero
before t = 0. The shifted model answers it from rest, and may begin to do so before t = 0. If it
does, the equations ask for another history than the one given, and there is no solution.
"""

from dataclasses import replace

import numpy as np

from realize._core.arrays import Array
from realize.analysis import compress_and_shift
from realize.errors import AnalysisError, SimulationError
from realize.models import DDAE
from realize.simulation._assembly import Assembly
from realize.simulation._piecewise import Piecewise
from realize.simulation._problem import Problem
from realize.simulation._signals import Samples
from realize.simulation._solver import Solver


def solve_shifted(problem: Problem, solver: Solver) -> tuple[Array, int]:
    """The outputs and variables at the output times, and the number of steps."""
    try:
        ahead = compress_and_shift(problem.model).lead
        _require_future(problem, ahead)
        forced, signals, orders = _forced(problem, ahead)
        shifted = compress_and_shift(forced)
    except AnalysisError as error:
        raise SimulationError(str(error)) from None
    model, lead = shifted.model, shifted.lead
    end = 2 * (problem.times[-1] + lead)
    signals = [signal.then(np.zeros(signal.width), end + signal.knots[-1]) for signal in signals]
    silence = Piecewise.constant(np.zeros(1 + model.size + model.inputs), -end, 0.0)
    assembly, rest = Assembly(model), np.zeros(model.size)
    solver, feeds = replace(solver, start=solver.start - lead), (signals, [silence])
    if lead:
        everything = assembly.network(rest, states=problem.model.size, orders=orders)
        solver.require_rest(everything, feeds, lead)
    network = assembly.network(rest, states=problem.states, orders=orders)
    return solver.solve(network, feeds, problem.times + lead)


def _require_future(problem: Problem, ahead: float) -> None:
    if not (ahead and isinstance(problem.u, Samples)):
        return
    last, needed = problem.u.times[-1], problem.t[-1] + ahead
    if last < needed - 1e-12 * (abs(needed) + ahead):
        raise SimulationError(
            f"The solution needs future values of the input, {ahead:.9g} ahead, so samples give "
            f"it only up to t = {last - ahead:.9g}. Pass u as a function, or as a pair "
            f"(times, samples) that reaches t = {needed:.9g}."
        )


def _forced(problem: Problem, ahead: float) -> tuple[DDAE, list[Piecewise], Array]:
    """The model with further inputs, its input signals, and how often each is differentiated."""
    model, n = problem.model, problem.model.size
    matrices = [np.asarray(stack) for stack in (model.A, model.B, model.C, model.D)]
    of_x, of_u = (np.concatenate(matrices[first::2], axis=1) for first in (0, 1))
    delays = np.append(model.delays, 0.0)
    end = problem.times[-1] + ahead
    u = problem.input(0.0, ahead)
    # Each column of the start is an input of its own, so that their sum shows what is rounding.
    signals = [
        u.prolonged(1e-11 * (end + model.delays.max())),
        Piecewise.constant(problem.x0, 0.0, 4 * end),
    ]
    undelayed = [np.pad(model.E, ((0, model.outputs), (0, 0)))]
    for past, terms in zip(problem.memory(0.0), (of_x, of_u), strict=True):
        for delay, term in zip(model.delays, terms, strict=True):
            if delay > 0 and term.any():
                signals.append(past.within(-delay, 0.0).later(delay))
                undelayed.append(term)
    more = np.hstack(undelayed)
    terms = np.zeros((len(delays), len(more), model.inputs + more.shape[1]))
    terms[:-1, :, : model.inputs], terms[-1, :, model.inputs :] = of_u, more
    orders = np.zeros(terms.shape[2], dtype=int)
    orders[: model.inputs], orders[model.inputs : model.inputs + n] = problem.input_order, 1
    of_x = np.pad(of_x, ((0, 1), (0, 0), (0, 0)))
    A, C, B, D = of_x[:, :n], of_x[:, n:], terms[:, :n], terms[:, n:]
    return DDAE(E=model.E, A=A, B=B, C=C, D=D, delays=delays), signals, orders
