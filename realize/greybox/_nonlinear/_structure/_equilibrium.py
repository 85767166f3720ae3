"""Equilibria, and the linear model around one."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from realize._core.arrays import Array
from realize._core.ports import Ports
from realize.errors import AnalysisError
from realize.greybox._model._arguments import require_known
from realize.greybox._model._experiment import input_samples
from realize.greybox._model._model import GreyBox, as_model, checked_values
from realize.greybox._nonlinear._structure._casadi import BatchedFunction, Expression, ca, column
from realize.greybox._nonlinear._structure._equations import Equations, Key, first_order_form
from realize.greybox._nonlinear._structure._newton import NewtonSolver, warn_if_ambiguous
from realize.models import DDAE


def equilibrium(
    model: GreyBox, u: ArrayLike | None = None, *, at: Mapping[str, float] | None = None
) -> dict[str, float]:
    """The value of each variable where nothing changes, without disturbances.

    Parameters
    ----------
    model : Model, or the result of `estimate`
        If there are several equilibria, its `guess` chooses. They need not be stable.
    u : float or array_like, shape (inputs,), optional
        Constant inputs. Zero by default.
    at : dict, optional
        Values that some variables must have, such as the level of an integrator.

    Raises
    ------
    AnalysisError
        If none is found.

    Examples
    --------
    >>> from realize.greybox import Model
    >>> tank = Model(lambda x, dx, u: dx.h == u.q - np.sqrt(x.h), variables="h", inputs="q")
    >>> round(equilibrium(tank, 3.0)["h"], 9)
    9.0
    """
    equations = Equations(as_model(model))
    x, _ = _operating_point(equations, u, at)
    return dict(zip(equations.model.variables, x.tolist(), strict=True))


def linearize(
    model: GreyBox, u: ArrayLike | None = None, *, at: Mapping[str, float] | None = None
) -> DDAE:
    """The response to small changes of the inputs around an equilibrium, as a `realize.DDAE`.

    Its variables are the model's, and then the rates of those with a second derivative. It keeps
    the model's constraints and delays.

    Parameters
    ----------
    model, u, at
        As for `equilibrium`. A model that depends on the time is taken at t = 0.

    Examples
    --------
    >>> from realize.greybox import Model
    >>> tank = Model(lambda x, dx, u: dx.h == u.q - np.sqrt(x.h), variables="h", inputs="q")
    >>> round(linearize(tank, 3.0)(0).real.item(), 9)
    6.0
    """
    equations = Equations(model := as_model(model))
    x, inputs = _operating_point(equations, u, at)
    residuals, names, _ = first_order_form(equations)
    rows, n = column([*residuals, equations.outputs]), len(names)

    def slopes(kind: str, count: int, order: int = 0, lag: int = 0) -> Array:
        signals = equations.vector(Key(kind, k, order, lag) for k in range(count))
        matrix = _at_rest(equations, ca.jacobian(rows, signals))
        return BatchedFunction(matrix, *_symbols(equations))(x, np.zeros(1), inputs)[0]

    E, lags = slopes("x", n, 1), range(len(equations.delays))
    of_x = np.array([slopes("x", n, 0, lag) for lag in lags])
    of_u = np.array([slopes("u", len(inputs), 0, lag) for lag in lags])
    if not all(np.isfinite(each).all() for each in (E, of_x, of_u)):
        raise AnalysisError(
            "The equations have no finite slope at this equilibrium, as a square root has none at "
            "zero. Choose other inputs."
        )
    return DDAE(
        E=E[:n],
        A=0.0 - of_x[:, :n],
        B=0.0 - of_u[:, :n] if model.inputs else None,
        C=of_x[:, n:],
        D=of_u[:, n:] if model.inputs else None,
        delays=equations.delays_at(np.zeros(0)),
        ports=Ports(input_names=model.inputs or None, output_names=tuple(model.outputs)),
    )


def _operating_point(
    equations: Equations, u: ArrayLike | None, at: Mapping[str, float] | None
) -> tuple[Array, Array]:
    """The variables and the inputs at the equilibrium that the user's arguments describe."""
    model = equations.model
    inputs = input_samples(u, 1, len(model.inputs))[0]
    given = checked_values(at, model.variables, "at")
    require_known(given, model.variables, "variables")
    return EquilibriumSolver(equations).find(np.zeros(1), inputs, np.zeros(0), given), inputs


class EquilibriumSolver(NewtonSolver):
    """Solves for the variables at an equilibrium, given the time, inputs and parameters."""

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        residuals = _at_rest(equations, column(equations.residuals))
        super().__init__(residuals, *_symbols(equations), equations.p)

    def find(self, t: Array, u: Array, p: Array, given: Mapping[str, float]) -> Array:
        """The equilibrium with the `given` values that the model's guess leads to."""
        model = self.equations.model
        guess = np.array([given.get(n, model.guess.get(n, 0.0)) for n in model.variables])
        free = np.array([name not in given for name in model.variables])
        found = self.search(guess, free, t, u, p)
        if not found:
            raise AnalysisError(
                f"No equilibrium was found{' with those values' if given else ''}. If the model "
                "integrates its input, there is none. Otherwise give it a better guess=, such as "
                "the end of a simulation."
            )
        warn_if_ambiguous(found, model.variables, "equilibria")
        return found[0]


def _symbols(equations: Equations) -> list[Expression]:
    x = equations.vector(Key("x", k) for k in range(len(equations.model.variables)))
    u = equations.vector(Key("u", k) for k in range(len(equations.model.inputs)))
    return [x, equations.t, u]


def _at_rest(equations: Equations, expression: Expression) -> Expression:
    """`expression` with every signal constant, and without disturbances."""
    keys, count = equations.keys_in(ca.vec(expression)), len(equations.model.variables)
    constants = []
    for key in keys:
        is_zero = key.order or key.kind == "w" or (key.kind == "x" and key.place >= count)
        constants.append(0 if is_zero else equations.symbol(key._replace(lag=0)))
    return ca.substitute(expression, equations.vector(keys), column(constants))
