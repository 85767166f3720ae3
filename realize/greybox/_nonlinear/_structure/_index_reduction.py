"""Index reduction by Pryce's signature method: how often each equation must be differentiated.

Where terms cancel, as for a capacitor between two nodes, the pattern of the equations misleads.
Such equations are combined until it does not (Tan, Nedialkov and Pryce's linear combination).
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from realize._core.arrays import Array
from realize.errors import AnalysisError, InputError, SingularError
from realize.greybox._model._arguments import unknown_name
from realize.greybox._nonlinear._structure._casadi import BatchedFunction, Expression, ca, column
from realize.greybox._nonlinear._structure._equations import Equations, Key
from realize.greybox._nonlinear._structure._ranks import RANK_THRESHOLD, equilibrate, rank

# Stands for −∞, the order of a derivative that does not occur.
_ABSENT = -(10**6)
# A sum below this share of its terms counts as zero.
_CANCELLED = 1e-10


class ReducedDAE:
    """The equations g(q, f, p) = 0 and the constraints h(q, f, p) = 0 of the reduced model.

    q holds the `states`, and then z: the highest derivative of each variable, which for an
    algebraic variable is the variable itself. g determines z, and the states integrate it and
    satisfy h. The forcing f holds the time, and then the inputs, disturbances and delayed
    variables that are read, with their derivatives.

    Attributes
    ----------
    keys, forcing_keys : list of Key
        The entries of q, and those of f after the time.
    rate_places : list of int
        The place in q of each state's derivative.
    depths, row_depths : ndarray
        How many derivatives below z each entry of q is, and below g each row of h and then of g.
        The rows of one depth can be solved for the entries of that depth.
    """

    def __init__(self, equations: Equations) -> None:
        if equations.model.averaged:
            raise InputError("Only linear models can have averaged outputs. Add a lag instead.")
        self.equations, self.model, self.p = equations, equations.model, equations.p
        self.offsets = offsets = _pryce_offsets(equations)
        self.orders = orders = offsets.orders.tolist()
        self.states = [Key("x", j, k) for j, order in enumerate(orders) for k in range(order)]
        self.keys = self.states + [Key("x", j, order) for j, order in enumerate(orders)]
        self.names = [equations.name(key) for key in self.keys]
        self.rate_places = [self.keys.index(k._replace(order=k.order + 1)) for k in self.states]
        self.depths = np.array([orders[key.place] - key.order for key in self.keys])
        constraints, differentiated, depths = [], [], []
        for residual, times in zip(offsets.residuals, offsets.times.tolist(), strict=True):
            for depth in range(times, 0, -1):
                constraints.append(residual)
                depths.append(depth)
                residual = equations.derivative(residual)
            differentiated.append(residual)
        self.h, self.g = column(constraints), column(differentiated)
        self.row_depths = np.array(depths + [0] * len(differentiated))
        read = equations.keys_in(self.h, self.g, equations.outputs)
        noise = {Key("w", k) for k in range(len(self.model.disturbances))}
        self.forcing_keys = sorted({key for key in read if not key.is_unknown} | noise)
        self.q = equations.vector(self.keys)
        self.f = column([equations.t, equations.vector(self.forcing_keys)])

    @property
    def order(self) -> int:
        """The number of values that are free at the start."""
        return len(self.states) - int(self.h.numel())

    @property
    def reported(self) -> list[int]:
        """The places in q of the variables, and of the rates of those of second order."""
        stated = self.equations.keys_in(*self.equations.residuals)
        rates = [key._replace(order=1) for key in stated if key.order == 2]
        variables = [Key("x", k) for k in range(len(self.orders))]
        return [self.keys.index(key) for key in variables + rates]

    @property
    def delayed_keys(self) -> list[Key]:
        """The variables and derivatives whose past is read."""
        return sorted({key._replace(lag=0) for key in self.forcing_keys if key.kind == "x"})

    def place(self, name: str) -> int:
        """The place in q of a variable or a derivative."""
        if name not in self.names:
            raise unknown_name(name, [self.names[k] for k in self.reported], "variables")
        return self.names.index(name)

    def highest_order(self, kind: str, place: int) -> int:
        """The highest derivative that is read of an input or a disturbance."""
        orders = (k.order for k in self.forcing_keys if (k.kind, k.place) == (kind, place))
        return max(orders, default=0)

    def evaluate(self, matrix: Expression, q: Array, f: Array, p: Array) -> Array:
        """A matrix of expressions at one or more points, in shape (points, rows, columns)."""
        return BatchedFunction(matrix, self.q, self.f, self.p)(q, f, p)


@dataclass(frozen=True)
class Offsets:
    """Derivative `times[i]` of residual i, for all i, determines derivative `orders[j]` of x[j].

    Residual i holds derivative `sources[i, k]` of the user's equation k, if that is not negative.
    """

    residuals: list[Expression]
    times: Array
    orders: Array
    sources: Array


def _pryce_offsets(equations: Equations) -> Offsets:
    """The offsets, after as many linear combinations as make the system Jacobian regular."""
    residuals, count = list(equations.residuals), len(equations.residuals)
    sources = np.where(np.eye(count, dtype=bool), 0, _ABSENT)
    while True:
        times, orders = _smallest_offsets(equations, residuals, sources)
        # The system Jacobian Jᵢⱼ = ∂Fᵢ / ∂xⱼ^(dⱼ − cᵢ).
        leading = [[Key("x", j, int(d - c)) for j, d in enumerate(orders)] for c in times]
        slopes = ca.vertcat(*map(ca.jacobian, residuals, map(equations.vector, leading)))
        matrix = max(map(equilibrate, _generic_values(equations, slopes)), key=rank)
        if rank(matrix) == count:
            return Offsets(residuals, times, orders, sources)
        row, others = _first_dependent(matrix, times)
        lifts = times[others] - times[row]
        terms = [residuals[row]]
        if others:
            pivots = linalg.qr(matrix[others], mode="r", pivoting=True)[1][: len(others)].tolist()
            factors = ca.solve(slopes[others, pivots].T, slopes[row, pivots].T)
            for k, (other, lift) in enumerate(zip(others, lifts, strict=True)):
                terms.append(-factors[k] * equations.derivative(residuals[other], lift))
        sources[row] = np.vstack([sources[row], sources[others] + lifts[:, None]]).max(axis=0)
        residuals[row] = _linear_combination(equations, terms, leading[row], sources[row])


def _smallest_offsets(
    equations: Equations, residuals: list[Expression], sources: Array
) -> tuple[Array, Array]:
    """Pryce's c and d: a transversal of highest value, and then his fixed-point iteration."""
    # The highest derivative of each variable in each equation.
    signature = np.full((len(residuals),) * 2, _ABSENT)
    for row, residual in zip(signature, residuals, strict=True):
        for key in equations.keys_in(residual):
            if key.is_unknown:
                row[key.place] = max(row[key.place], key.order)
    rows, matched = optimize.linear_sum_assignment(signature, maximize=True)
    if (unmatched := signature[rows, matched] < 0).any():
        names = ", ".join(equations.model.variables[k] for k in matched[unmatched])
        remedy = "Replace one by the relation that is missing."
        if len(equations.delays) > 1:
            remedy += (
                " If one holds only delayed variables, shift it ahead in time, as couple does."
            )
        raise SingularError(
            f"The equations do not determine {names}: no variable is left to be solved from "
            f"{_equation_labels(equations, sources[unmatched].max(axis=0))}. {remedy}"
        )
    times = np.zeros(len(rows), dtype=int)
    while True:
        orders = (signature + times[:, None]).max(axis=0)
        if ((needed := orders[matched] - signature[rows, matched]) == times).all():
            return times, orders
        times = needed


def _first_dependent(matrix: Array, times: Array) -> tuple[int, list[int]]:
    """A row, and those that make it up, which are differentiated at least as often."""
    order = np.argsort(-times, kind="stable")
    count = next(k for k in range(len(order)) if rank(matrix[order[: k + 1]]) <= k)
    factors = np.linalg.lstsq(matrix[order[:count]].T, matrix[order[count]])[0]
    return int(order[count]), order[:count][np.abs(factors) > RANK_THRESHOLD].tolist()


def _linear_combination(
    equations: Equations, terms: list[Expression], leading: list[Key], sources: Array
) -> Expression:
    """The sum of the terms, without the signals that cancel in it. Those `leading` must."""
    total, keys = sum(terms[1:], terms[0]), equations.keys_in(*terms)
    slopes = _generic_values(equations, ca.jacobian(column(terms), equations.vector(keys)))
    net, gross = np.abs(slopes.sum(axis=1)), np.abs(slopes).sum(axis=1)
    cancels = (net <= _CANCELLED * gross).all(axis=0)
    is_leading = np.array([key in leading for key in keys], dtype=bool)
    if (is_leading & ~cancels).any():
        raise AnalysisError(
            f"The index cannot be reduced: {_equation_labels(equations, sources)} hide a "
            "constraint behind terms that are nonlinear in the highest derivatives. State that "
            "constraint itself."
        )
    gone = [k for k, flag in zip(keys, is_leading | cancels & gross.any(0), strict=True) if flag]
    # The cancelled signals may take any value. Zero adds no rounding, unless it is out of range.
    symbols = equations.vector(gone)
    at_zero = ca.substitute(total, symbols, ca.SX.zeros(len(gone)))
    try:
        _generic_values(equations, at_zero)
    except AnalysisError:
        return ca.substitute(total, symbols, ca.SX(_generic_points(equations, gone)[2][0]))
    return at_zero


def _generic_values(equations: Equations, matrix: Expression) -> Array:
    """The matrix at those generic points where it is finite."""
    keys = equations.keys_in(ca.vec(matrix))
    function = BatchedFunction(matrix, equations.t, equations.p, equations.vector(keys))
    values = function(*_generic_points(equations, keys))
    if not (usable := np.isfinite(values).all(axis=(1, 2))).any():
        raise AnalysisError(
            "The equations are NaN or infinite wherever they were tried. Check the parameters, "
            "and give the model typical values of its variables under guess=."
        )
    return values[usable]


def _generic_points(equations: Equations, keys: list[Key]) -> tuple[Array, Array, Array]:
    """Seeded times, parameters and signals, at several sizes because some may be out of range."""
    rng = np.random.default_rng(0)
    sizes = np.array([[1.0], [1.0], [0.1], [1e-3], [300.0]])
    guess, p = equations.guess(keys), equations.parameters()
    signals = np.where(guess != 0, guess, sizes) * rng.uniform(0.7, 1.3, (len(sizes), len(keys)))
    return rng.uniform(0.2, 1, sizes.shape), np.where(p != 0, p, 0.37), signals


def _equation_labels(equations: Equations, sources: Array) -> str:
    return ", ".join(repr(equations.labels[k]) for k in np.flatnonzero(sources >= 0))
