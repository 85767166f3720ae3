"""Kunkel and Mehrmann's rank tests on the derivative array: the equations and their derivatives."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from realize._core.arrays import Array
from realize.errors import AnalysisError, SingularError
from realize.greybox._nonlinear._structure._casadi import column
from realize.greybox._nonlinear._structure._equations import Equations, Key, first_order_form
from realize.greybox._nonlinear._structure._newton import NewtonSolver
from realize.greybox._nonlinear._structure._ranks import (
    clean_product,
    equilibrate,
    equilibration,
    null_space,
    rank,
)
from realize.linalg.ranks import RANK_TOLERANCE, echelon

_MAX_INDEX = 9


@dataclass(frozen=True)
class CharacteristicValues:
    """The strangeness index, and the numbers of equations and of open variables that it shows.

    `delayed_order` is the highest derivative of a delayed variable in the constraints, or −1.
    """

    strangeness_index: int
    algebraic: int
    differential: int
    redundant: int
    undetermined: int
    delayed_order: int

    @property
    def index(self) -> int:
        return self.strangeness_index + bool(self.algebraic)


def characteristic_values(
    equations: Equations, time: float, known: Mapping[Key, float]
) -> CharacteristicValues:
    """Differentiate until the counts of equations hold for two levels of the array in a row.

    The ranks are taken at a solution near the `known` values of signals and their derivatives.
    """
    level, names, second = first_order_form(equations)
    m, n, count = len(level), len(names), len(equations.model.variables)
    point = dict(known)
    for k, place in enumerate(second, count):
        rates = {key: v for key, v in known.items() if key.place == place and key.is_unknown}
        point |= {Key("x", k, key.order - 1): v for key, v in rates.items() if key.order}
    stack = [column(level)]
    for index in range(min(n, _MAX_INDEX) + 1):
        stack.append(equations.derivative(stack[-1]))
        own = [Key("x", j, order) for order in range(len(stack) + 1) for j in range(n)]
        others = [key for key in equations.keys_in(*stack) if not key.is_unknown]
        keys = own + others
        solver = NewtonSolver(column(stack), equations.vector(keys), equations.t, equations.p)
        arguments = np.array([time]), equations.parameters()
        q = _solve_array(
            solver, np.array([point.get(key, 0.0) for key in keys]), n, len(own), arguments
        )
        point, slopes = dict(zip(keys, q.tolist(), strict=True)), solver.jacobian(q, *arguments)[0]
        found = _equation_counts(slopes, m, n, index)
        if found and found == _equation_counts(slopes, m, n, index + 1):
            rows = slopes[: m * (index + 1)]
            reached = clean_product(_constraint_rows(rows, n, index), rows[:, len(own) :])
            # The rate of a variable of second order is a variable itself.
            orders = [
                max(key.order - (key.place in second), 0)
                for k, key in enumerate(others)
                if reached[:, k].any() and key.kind == "x"
            ]
            return CharacteristicValues(
                index, *found, n - found[0] - found[1], max(orders, default=-1)
            )
    raise AnalysisError(
        "The derivative array gives no strangeness index here, so the ranks of the equations "
        "change near this point. Try other values under guess= or initial=."
    )


def _solve_array(
    solver: NewtonSolver, q: Array, n: int, own: int, arguments: tuple[Array, ...]
) -> Array:
    """A solution near q. It moves the derivatives; if need be the variables; then the inputs."""
    places = np.arange(len(q))
    point, found = solver.solve(q, (places >= n) & (places < own), *arguments)
    if found[0]:
        return point[0]
    for free in (places < own, places >= 0):
        if points := solver.search(q, free, *arguments):
            return points[0]
    raise SingularError(
        "The equations and their derivatives have no solution that could be found. Look for two "
        "that contradict each other, or give the model rough values under guess=."
    )


def _equation_counts(slopes: Array, m: int, n: int, index: int) -> tuple[int, int, int] | None:
    """The numbers of algebraic, differential and redundant equations, from the array's Jacobian.

    None if the m equations in n variables do not have this strangeness `index`.
    """
    corank = 0
    for level in range(max(index - 1, 0), index + 1):
        rows = slopes[: m * (level + 1)]
        constraints = clean_product(_constraint_rows(rows, n, level), rows[:, :n])
        algebraic = rank(equilibrate(constraints))
        redundant, corank = len(constraints) - algebraic - corank, len(constraints) - algebraic
    tangents = np.eye(n)
    if algebraic:
        weights, units = equilibration(constraints)
        tangents = (_sparse_null_rows(weights * constraints * units) * units).T
    differential = rank(equilibrate(clean_product(slopes[:m, n : 2 * n], tangents)))
    return (
        (algebraic, differential, redundant) if differential == m - algebraic - redundant else None
    )


def _constraint_rows(rows: Array, n: int, index: int) -> Array:
    """The combinations of the rows in which no derivative of a variable is left."""
    derivatives = rows[:, n : n * (index + 2)]
    weights, units = equilibration(derivatives)
    return _sparse_null_rows((weights * derivatives * units).T) * weights.T


def _sparse_null_rows(matrix: Array) -> Array:
    """A basis of the null space in echelon form, so that each row mixes few entries."""
    basis = echelon(null_space(matrix).T)
    return np.where(np.abs(basis) > RANK_TOLERANCE, basis, 0.0)
