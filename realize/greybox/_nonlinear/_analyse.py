"""The structure of a model: its index, its states, the type of its delays, and its noise."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from realize._core.arrays import Array
from realize._core.checks import number
from realize._core.notes import Note
from realize._core.text import plural
from realize.errors import AnalysisError, SingularError
from realize.greybox._model._experiment import Initial, InputsLike, planned_experiment
from realize.greybox._model._model import GreyBox, as_model
from realize.greybox._nonlinear._structure._casadi import column
from realize.greybox._nonlinear._structure._equations import Equations, Key, first_order_form
from realize.greybox._nonlinear._structure._index_reduction import ReducedDAE
from realize.greybox._nonlinear._structure._initialization import HistoryLike, Initialization
from realize.greybox._nonlinear._structure._newton import NewtonSolver
from realize.greybox._nonlinear._structure._ranks import (
    clean_product,
    equilibrate,
    equilibration,
    null_space,
    rank,
)
from realize.greybox._nonlinear._structure._smoothness import advanced_reason, generic_point
from realize.linalg.ranks import RANK_TOLERANCE, echelon

_KINDS = ("retarded", "neutral", "advanced")
_MAX_INDEX = 9


@dataclass(frozen=True, eq=False, repr=False)
class _CharacteristicValues:
    """The indices, and the numbers of equations and of open variables, as `Analysis` has them."""

    strangeness_index: int
    index: int
    differential: int
    algebraic: int
    redundant: int
    undetermined: int


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Analysis(_CharacteristicValues):
    """The structure of a model near one point. Print it for a summary.

    The rate of a variable with a second derivative counts as a variable, such as ``"x'"``.

    Attributes
    ----------
    strangeness_index, index : int
        How often the equations must be differentiated to show all constraints; and to give an ODE.
    differential, algebraic, redundant : int
        The numbers of equations of each kind, once the index is reduced.
    undetermined : int
        The number of variables that the equations leave open.
    states : tuple of str
        Variables whose initial values are free, and determine the others.
    initial : dict
        Consistent initial values. Like `states`, empty unless the model can be simulated or is
        merely advanced.
    kind : {"retarded", "neutral", "advanced"} or None
        Whether the constraints hold no delayed variable, some, or their derivatives too. None if
        no variable is delayed.
    admissible : bool or None
        Whether the history ends in consistent values. None if none was given.
    notes : tuple of str
        What stands in the way of a simulation, each with a remedy and a `code`.
    """

    states: tuple[str, ...]
    initial: dict[str, float]
    kind: str | None
    admissible: bool | None
    notes: tuple[Note, ...]

    def __repr__(self) -> str:
        counts = f"{self.differential} differential, {self.algebraic} algebraic"
        counts += f", {self.redundant} redundant" if self.redundant else ""
        lines = [
            f"Strangeness index {self.strangeness_index}, index {self.index}. Equations: {counts}.",
            f"States: {', '.join(self.states)}." if self.states else "",
            f"With its delays it is {self.kind}." if self.kind else "",
            "The history is admissible." if self.admissible else "",
        ]
        return "\n".join(filter(None, [*lines, *self.notes]))


def analyse(
    model: GreyBox,
    u: InputsLike = None,
    *,
    initial: Initial = "rest",
    history: HistoryLike | None = None,
    t: float = 0.0,
) -> Analysis:
    """Find the index, the states, consistent initial values, and the type of the delays.

    Parameters
    ----------
    model : Model
        Linear or not. It may have more or fewer equations than variables.
    u : float or array_like, shape (inputs,), optional
        Constant inputs. Zero by default.
    initial, history
        As for `simulate`.
    t : float
        The time of the start.

    Raises
    ------
    SingularError
        If the equations contradict each other.

    Notes
    -----
    The ranks are taken at a generic solution near the start, so the verdict is local. See Property
    2.1 of Gerdin, *Identification and Estimation for Models Described by Differential-Algebraic
    Equations*, 2006, and chapter 5 of Unger, *Well-Posedness and Realization Theory for Delay
    Differential-Algebraic Equations*, 2020.

    Examples
    --------
    >>> from realize.greybox import Model
    >>> analyse(Model(lambda x, dx: [dx.a == -x.a, x.b == x.a**2], variables="a b"))
    Strangeness index 0, index 1. Equations: 1 differential, 1 algebraic.
    States: a.
    """
    equations, t = Equations(model := as_model(model), square=False), number(t, "t")
    reduced, start, states, values, notes = None, None, [], {}, []
    if len(equations.residuals) != len(model.variables):
        text = "To simulate or estimate it, give one equation for each variable."
        notes.append(Note("not_square", text))
    else:
        try:
            reduced = ReducedDAE(equations)
        except (SingularError, AnalysisError) as error:
            notes.append(Note("index_not_reduced", str(error)))
    if reduced is None:
        ranks, delayed_order = _characteristic_values(equations, t, _generic_signals(equations))
    else:
        experiment = planned_experiment(model, [t, t + 1], u, "held")
        start = Initialization(reduced, experiment, initial, history)
        ranks, delayed_order = ranks_near(start)
        states = [reduced.names[k] for k in start.independent]
        values = {reduced.names[k]: float(start.point[k]) for k in reduced.reported}
        notes += [Note("inadmissible_history", text) for text in start.inadmissible]
        if reason := advanced_reason(reduced):
            notes.append(Note("advanced", reason))
        elif delayed_order > 0:
            text = (
                "The constraints need delayed derivatives, but only ones that the equations give. "
                "So the model can be simulated from a history that joins the solution smoothly."
            )
            notes.append(Note("needs_smooth_history", text))
        if ranks.differential != reduced.order:
            text = (
                f"The pattern of the equations gives {plural(reduced.order, 'state')}, so this "
                "point is nearly singular and these ranks may be wrong. Try other initial values."
            )
            notes.append(Note("nearly_singular", text))
    if ranks.undetermined:
        text = f"The equations leave {plural(ranks.undetermined, 'variable')} undetermined."
        notes.insert(0, Note("undetermined_variables", text))
    is_delayed = any(key.kind == "x" and key.lag for key in equations.keys_in(*equations.residuals))
    return Analysis(
        **vars(ranks),
        states=tuple(states),
        initial=values,
        kind=_KINDS[min(delayed_order + 1, 2)] if is_delayed else None,
        admissible=not start.inadmissible if start and history else None,
        notes=tuple(notes),
    )


def ranks_near(start: Initialization) -> tuple[_CharacteristicValues, int]:
    """The characteristic values at a generic point near the consistent start."""
    reduced, (q, f) = start.reduced, generic_point(start)
    known = dict(zip(reduced.keys + reduced.forcing_keys, [*q, *f[1:]], strict=True))
    for key in reduced.forcing_keys:
        if key.kind == "x" and key.place not in start.history.splines:
            known[key] = 0.0 if key.order else known[key._replace(lag=0)]
    return _characteristic_values(reduced.equations, f[0], known)


def _generic_signals(equations: Equations) -> dict[Key, float]:
    """The guesses, or else seeded values, of the signals of a model that has no start."""
    keys = [Key("x", k) for k in range(len(equations.model.variables))]
    keys += [key for key in equations.keys_in(*equations.residuals) if key not in keys]
    guess, draws = equations.guess(keys), np.random.default_rng(0).uniform(0.5, 1, len(keys))
    return dict(zip(keys, np.where(guess, guess, draws).tolist(), strict=True))


def _characteristic_values(
    equations: Equations, time: float, known: Mapping[Key, float]
) -> tuple[_CharacteristicValues, int]:
    """Kunkel and Mehrmann's rank tests, at a solution near the `known` values of the signals.

    The equations are differentiated until their counts hold for two levels of the derivative array
    in a row. Also returns the highest derivative of a delayed variable in the constraints, or −1.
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
        guess = np.array([point.get(key, 0.0) for key in keys])
        q = _solve_array(solver, guess, n, len(own), *arguments)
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
            counts = *found, n - found[0] - found[1]
            ranks = _CharacteristicValues(index, index + bool(found[1]), *counts)
            return ranks, max(orders, default=-1)
    raise AnalysisError(
        "The derivative array gives no strangeness index here, so the ranks of the equations "
        "change near this point. Try other values under guess= or initial=."
    )


def _solve_array(solver: NewtonSolver, q: Array, n: int, own: int, *arguments: Array) -> Array:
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
    """The numbers of differential, algebraic and redundant equations, from the array's Jacobian.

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
    counts = differential, algebraic, redundant
    return counts if sum(counts) == m else None


def _constraint_rows(rows: Array, n: int, index: int) -> Array:
    """The combinations of the rows in which no derivative of a variable is left."""
    derivatives = rows[:, n : n * (index + 2)]
    weights, units = equilibration(derivatives)
    return _sparse_null_rows((weights * derivatives * units).T) * weights.T


def _sparse_null_rows(matrix: Array) -> Array:
    """A basis of the null space in echelon form, so that each row mixes few entries."""
    basis = echelon(null_space(matrix).T)
    return np.where(np.abs(basis) > RANK_TOLERANCE, basis, 0.0)
