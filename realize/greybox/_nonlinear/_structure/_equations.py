"""A model's equations as CasADi expressions, which can be differentiated by time."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from realize._core.arrays import Array
from realize.errors import InputError
from realize.greybox._model._affine import source_location
from realize.greybox._model._arguments import ARGUMENTS, Named
from realize.greybox._model._model import Model
from realize.greybox._nonlinear._structure._casadi import BatchedFunction, Expression, ca, column
from realize.greybox._nonlinear._structure._symbolic import Symbolic, Untraceable, expression_of

_TRACING_ERRORS = (ValueError, TypeError, AttributeError, ArithmeticError, NotImplementedError)


class Key(NamedTuple):
    """Names one signal: derivative `order` of a variable "x", an input "u" or a disturbance "w".

    `place` counts the model's signals of that kind, and `lag` the `Equations.delays`.
    """

    kind: str
    place: int
    order: int = 0
    lag: int = 0

    @property
    def is_unknown(self) -> bool:
        return self.kind == "x" and not self.lag


class Equations:
    """The `residuals` F = 0 and the `outputs`, in the time `t`, the parameters `p` and signals.

    The parameters named in `free` make up `p`, and all others are plain numbers. Each signal is
    one symbol with a `Key`. The first of the `delays` is zero. With `square`, there must be one
    equation for each variable.
    """

    def __init__(self, model: Model, free: Iterable[str] = (), *, square: bool = True) -> None:
        if model.dt is not None:
            raise InputError(
                "This needs a model in continuous time; discrete models must be linear. State "
                "the equations with dx, and leave out dt=."
            )
        self.model, self.free = model, tuple(free)
        self.t, self.p = ca.SX.sym("t"), ca.SX.sym("p", len(self.free))
        self.delays = [ca.SX(0)]
        self._symbols: dict[Key, Expression] = {}
        self._keys: dict[int, Key] = {}
        equations, outputs = self._trace(square)
        self.labels, self.residuals = list(equations), list(equations.values())
        self.outputs = column(outputs.values())
        self._delay_values = BatchedFunction([self.p], [column(self.delays)])

    def symbol(self, key: Key) -> Expression:
        if key not in self._symbols:
            self._symbols[key] = ca.SX.sym("_".join(map(str, key)))
            self._keys[self._symbols[key].element_hash()] = key
        return self._symbols[key]

    def vector(self, keys: Iterable[Key]) -> Expression:
        return column(map(self.symbol, keys))

    def keys_in(self, *expressions: Expression) -> list[Key]:
        """The signals that the expressions hold, sorted."""
        found = (self._keys.get(each.element_hash()) for each in ca.symvar(column(expressions)))
        return sorted(key for key in found if key is not None)

    def derivative(self, expression: Expression, times: int = 1) -> Expression:
        """The total derivative by time."""
        for _ in range(times):
            keys = self.keys_in(expression)
            rates = self.vector(key._replace(order=key.order + 1) for key in keys)
            expression = ca.jtimes(
                expression, column([self.t, self.vector(keys)]), column([1, rates])
            )
        return expression

    def name(self, key: Key) -> str:
        names = list(getattr(self.model, ARGUMENTS[key.kind]))
        return str(names[key.place]) + "'" * key.order

    def guess(self, keys: Iterable[Key]) -> Array:
        return np.array([self.model.guess.get(self.name(key), 0.0) for key in keys])

    def parameters(self, values: Mapping[str, float] | None = None) -> Array:
        """The vector p, from the model's own values overridden by `values`."""
        values = {**self.model.values, **(values or {})}
        return np.array([values[name] for name in self.free], dtype=float)

    def delays_at(self, p: Array) -> Array:
        """The values of the `delays`, all of which but the first must be positive."""
        delays = self._delay_values(p)[0].ravel()
        if not (delays[1:] > 0).all():
            raise InputError(
                f"A delay is {delays[1:].min():g}, but must be positive. Give it lower=0 and a "
                "first guess above that."
            )
        return delays

    def _trace(self, square: bool) -> list[dict[str, Expression]]:
        """Call the user's functions with symbols. Returns equations and outputs, by name."""
        symbols = {name: Symbolic(self.p[k]) for k, name in enumerate(self.free)}
        arguments = {
            **{kind: self._signals(kind) for kind in ("x", "u", "w")},
            "dx": self._signals("x", 1),
            "ddx": self._signals("x", 2),
            "p": Named({**self.model.values, **symbols}, "parameters"),
            "t": Symbolic(self.t),
        }
        try:
            return [
                {name: expression_of(value) for name, value in group.items()}
                for group in self.model._evaluate(arguments, square=square)
            ]
        except _TRACING_ERRORS as error:
            # NumPy wraps the refusal to become a float.
            cause = error.__cause__ if isinstance(error.__cause__, Untraceable) else error
            if isinstance(cause, InputError) and not isinstance(cause, Untraceable):
                raise
            text = f"The model cannot be evaluated{source_location(error)}: {_error_text(cause)}."
            raise InputError(text) from None

    def _signals(self, kind: str, order: int = 0, delay: Any = 0.0) -> Named:
        lag, names = self._lag(delay), getattr(self.model, ARGUMENTS[kind])
        terms = {
            name: Symbolic(self.symbol(Key(kind, k, order, lag))) for k, name in enumerate(names)
        }
        if order or kind == "w":
            return Named(terms, ARGUMENTS[kind])
        return Named(terms, ARGUMENTS[kind], lambda more: self._signals(kind, 0, delay + more))

    def _lag(self, delay: object) -> int:
        """The place of `delay` in `delays`, to which it is added if it is new."""
        wanted = expression_of(delay)
        if self.keys_in(wanted) or ca.depends_on(wanted, self.t):
            raise Untraceable("a delay depends on a signal or the time. Delays must be constant")
        for lag, known in enumerate(self.delays):
            if ca.is_equal(wanted, known, 20):
                return lag
        self.delays.append(wanted)
        return len(self.delays) - 1


def first_order_form(equations: Equations) -> tuple[list[Expression], list[str], list[int]]:
    """Residuals and variables without second derivatives, and the places of those that had one."""
    names, residuals = list(equations.model.variables), column(equations.residuals)
    second = [key.place for key in equations.keys_in(residuals) if key.order == 2]
    links = []
    for place in second:
        old, new = (
            equations.vector(Key("x", k, order) for order in orders)
            for k, orders in ((place, (1, 2)), (len(names), (0, 1)))
        )
        residuals = ca.substitute(residuals, old, new)
        links.append(old[0] - new[0])
        names.append(f"{names[place]}'")
    return [*residuals.nonzeros(), *links], names, second


def _error_text(error: BaseException) -> str:
    if isinstance(error, NotImplementedError) or getattr(error, "obj", None).__class__ is Symbolic:
        return "it calls a function that takes no symbols. Use NumPy's elementary functions"
    return str(error).partition("\n")[0].rstrip(".")
