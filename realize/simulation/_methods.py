"""The choice between stepping, convolving and shifting."""

import numpy as np

from realize._core.arrays import Array
from realize.errors import SingularError
from realize.simulation._assembly import Assembly
from realize.simulation._convolution import convolved
from realize.simulation._piecewise import Piecewise
from realize.simulation._problem import Problem
from realize.simulation._shifted import solve_shifted
from realize.simulation._solver import Solver
from realize.simulation._stepping import Tolerances

# Given functions are followed this much more closely than the solution.
_MARGIN = 0.01


def solve(problem: Problem, rtol: float, max_step: float) -> tuple[Array, int]:
    """The outputs and then the variables at the output times, and the number of steps."""
    limits, times = Tolerances(rtol, max_step), problem.times
    solver = Solver(limits, problem.model.outputs, float(problem.t[0]), problem.input_order > 0)
    try:
        assembly = Assembly(problem.model)
    except SingularError:
        return solve_shifted(problem, solver)
    network = assembly.network(problem.x0, states=problem.states, orders=problem.input_order)
    differentiates = network.links.orders.any()
    tolerance = 0.0 if differentiates else _MARGIN * rtol
    memory = [Piecewise.constant(np.ones(1), 0.0, 2 * times[-1]), *problem.memory(tolerance)]
    if not differentiates and (result := convolved(problem, network, memory, solver)):
        return result
    return solver.solve(network, ([problem.input(tolerance)], memory), times)
