"""The model with its index reduced: a chain of integrators, equations for its top, constraints."""

import numpy as np

from realize._core.arrays import Array
from realize.errors import InputError
from realize.greybox._model._arguments import unknown_name
from realize.greybox._nonlinear._casadi import Batched, ca, column, finite
from realize.greybox._nonlinear._equations import Equations, Key
from realize.greybox._nonlinear._offsets import offsets_of


class Reduced:
    """g(q, f, p) = 0 determines the tops, and the states integrate them and obey h(q, f, p) = 0.

    q holds the `states`, and then for each variable its top: the highest derivative that occurs,
    which for an algebraic variable is itself. f holds the time, and then the `taps`: the inputs,
    disturbances and delayed variables that are read, with their derivatives.

    Attributes
    ----------
    depths, row_depths : ndarray
        How many derivatives below the top each entry of q is, and each row of h and then of g.
        The rows of one depth can be solved for the entries of that depth.
    """

    def __init__(self, equations: Equations) -> None:
        if equations.model.averaged:
            raise InputError("Only linear models can have averaged outputs. Add a lag instead.")
        self.equations, self.model, self.p = equations, equations.model, equations.p
        self.offsets = offsets = offsets_of(equations)
        self.orders = orders = offsets.orders.tolist()
        self.states = [Key("x", j, k) for j, order in enumerate(orders) for k in range(order)]
        self.keys = self.states + [Key("x", j, order) for j, order in enumerate(orders)]
        self.names = [equations.name(key) for key in self.keys]
        self.depths = np.array([orders[key.place] - key.order for key in self.keys])
        constraints, tops, depths = [], [], []
        for residual, times in zip(offsets.residuals, offsets.times.tolist(), strict=True):
            for depth in range(times, 0, -1):
                constraints.append(residual)
                depths.append(depth)
                residual = equations.derivative(residual)
            tops.append(residual)
        self.h, self.g = column(constraints), column(tops)
        self.row_depths = np.array(depths + [0] * len(tops))
        read = equations.keys_in(self.h, self.g, equations.outputs)
        sources = {Key("w", k) for k in range(len(self.model.disturbances))}
        self.taps = sorted({key for key in read if not key.is_unknown} | sources)
        self.q = equations.vector(self.keys)
        self.f = column([equations.t, equations.vector(self.taps)])

    @property
    def order(self) -> int:
        """The number of values that are free at the start."""
        return len(self.states) - int(self.h.numel())

    @property
    def shown(self) -> list[int]:
        """The places in q of the variables, and of the rates of those of second order."""
        stated = self.equations.keys_in(*self.equations.residuals)
        rates = [key._replace(order=1) for key in stated if key.order == 2]
        return [self.keys.index(key) for key in [*map(_variable, range(len(self.orders))), *rates]]

    @property
    def echoes(self) -> list[Key]:
        """The variables and derivatives whose past is read."""
        return sorted({key._replace(lag=0) for key in self.taps if key.kind == "x"})

    def place(self, name: str) -> int:
        """Of a variable or a derivative, in q."""
        if name not in self.names:
            raise unknown_name(name, [self.names[k] for k in self.shown], "variables")
        return self.names.index(name)

    def highest(self, kind: str, place: int) -> int:
        """The highest derivative that is read of an input or a disturbance."""
        return max((k.order for k in self.taps if (k.kind, k.place) == (kind, place)), default=0)

    def rates(self, q: Array, f: Array, p: Array) -> Array:
        """The eigenvalues of the states' linearization, with the delayed variables held fixed."""
        count = len(self.states)
        slopes = Batched([self.q, self.f, self.p], [finite(ca.jacobian(self.g, self.q))])
        matrix = slopes(q, f, p)[0][0]
        try:
            tops = -np.linalg.solve(matrix[:, count:], matrix[:, :count])
            above = [self.keys.index(key._replace(order=key.order + 1)) for key in self.states]
            return np.linalg.eigvals(np.vstack([np.eye(count), tops])[above])
        except np.linalg.LinAlgError:
            return np.zeros(0)


def _variable(place: int) -> Key:
    return Key("x", place)
