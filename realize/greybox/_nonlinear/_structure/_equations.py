"""A model's equations, traced into CasADi expressions that can be differentiated by time."""

import operator
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from numbers import Real
from typing import Any, NamedTuple, NoReturn

import numpy as np

from realize._core.arrays import Array
from realize.errors import InputError
from realize.greybox._model._affine import source_location
from realize.greybox._model._arguments import ARGUMENTS, Named
from realize.greybox._model._model import Model
from realize.greybox._nonlinear._structure._casadi import BatchedFunction, Expression, ca, column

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
        self._delay_values = BatchedFunction(column(self.delays), self.p)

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
            symbols = column([self.t, self.vector(keys)])
            expression = ca.jtimes(expression, symbols, column([1, rates]))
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
        delays = self._delay_values(p).ravel()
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
            reason, owner = str(cause).partition("\n")[0].rstrip("."), getattr(cause, "obj", None)
            if isinstance(cause, NotImplementedError) or type(owner) is Symbolic:
                reason = (
                    "it calls a function that takes no symbols. Use NumPy's elementary functions"
                )
            text = f"The model cannot be evaluated{source_location(error)}: {reason}."
            raise InputError(text) from None

    def _signals(self, kind: str, order: int = 0, delay: Any = 0.0) -> Named:
        lag, names = self._lag(delay), getattr(self.model, ARGUMENTS[kind])
        terms = {n: Symbolic(self.symbol(Key(kind, k, order, lag))) for k, n in enumerate(names)}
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
        old = equations.vector([Key("x", place, 1), Key("x", place, 2)])
        new = equations.vector([Key("x", len(names), 0), Key("x", len(names), 1)])
        residuals = ca.substitute(residuals, old, new)
        links.append(old[0] - new[0])
        names.append(f"{names[place]}'")
    return [*residuals.nonzeros(), *links], names, second


class Untraceable(InputError):
    """The equations do something with a symbol that only a number allows."""


# NumPy's ufuncs: those that CasADi has, and those that are composed of others.
_SAME_NAME = (
    "sin cos tan sinh cosh tanh exp expm1 log log1p log10 sqrt fabs sign floor ceil erf hypot "
    "fmin fmax fmod copysign"
)
_CASADI_NAMES = {
    **{name: name for name in _SAME_NAME.split()},
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")},
    **{f"logical_{name}": f"logic_{name}" for name in ("and", "or", "not")},
    **{f"bitwise_{name}": f"logic_{name}" for name in ("and", "or")},
    "absolute": "fabs",
    "minimum": "fmin",
    "maximum": "fmax",
    "invert": "logic_not",
}
_COMPOSED: dict[str, Callable[..., Expression]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "equal": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "float_power": operator.pow,
    "negative": operator.neg,
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a,
    "cbrt": lambda a: ca.sign(a) * ca.fabs(a) ** (1 / 3),
    "exp2": lambda a: 2**a,
    "log2": lambda a: ca.log(a) / np.log(2),
    "expit": lambda a: (1 + ca.tanh(a / 2)) / 2,
    "deg2rad": lambda a: a * (np.pi / 180),
    "radians": lambda a: a * (np.pi / 180),
    "rad2deg": lambda a: a * (180 / np.pi),
    "degrees": lambda a: a * (180 / np.pi),
    "heaviside": lambda a, at_zero: (a > 0) + (a == 0) * at_zero,
    "remainder": lambda a, b: a - b * ca.floor(a / b),
    "floor_divide": lambda a, b: ca.floor(a / b),
}


def _apply(name: str, *operands: Any) -> Any:
    """Apply NumPy's ufunc `name` to symbols, numbers, or arrays of them."""
    if name not in _CASADI_NAMES and name not in _COMPOSED:
        raise Untraceable(f"{name} has no symbolic form. Write it with elementary functions")
    function = _COMPOSED.get(name) or getattr(ca, _CASADI_NAMES[name])
    return _elementwise(function, *operands, kind=_Equality if name == "equal" else Symbolic)


def _elementwise(function: Callable[..., Any], *operands: Any, kind: type | None = None) -> Any:
    """Broadcast a function of expressions over the operands, and wrap each result in `kind`."""

    def one(*items: Any) -> Any:
        if any(isinstance(item, _Equality) for item in items):
            raise Untraceable("it computes with ==, which states an equation. Test by < or >")
        return (kind or Symbolic)(function(*map(expression_of, items)))

    if not any(isinstance(each, np.ndarray | list | tuple) for each in operands):
        return one(*operands)
    # Boxed, or NumPy would hand the operation straight back to the term.
    boxes = [np.array(each, dtype=object) for each in operands]
    with np.errstate(all="ignore"):
        return np.frompyfunc(one, len(boxes), 1)(*boxes)


def _method(name: str, *, reflected: bool = False) -> Any:
    return lambda *operands: _apply(name, *(operands[::-1] if reflected else operands))


class Symbolic:
    """An expression in signals and free parameters, which records the NumPy code that uses it.

    Whatever would freeze one value of a signal, such as `if` or `math.sin`, is refused.
    """

    __slots__ = ("expression",)

    def __init__(self, expression: Expression) -> None:
        self.expression = expression

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            boxes = [np.array(each, dtype=object) for each in operands]
            return getattr(ufunc, method)(*boxes, **options)
        return _apply(ufunc.__name__, *operands)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return _FUNCTIONS.get(function, function.__wrapped__)(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        # For an array of terms, np.sin(x) calls the method sin() of each.
        if isinstance(getattr(np, name, None), np.ufunc):
            return partial(_apply, name, self)
        raise AttributeError(name)

    def __bool__(self, *others: Any) -> NoReturn:
        raise Untraceable(
            "it branches on a signal or a free parameter. Use np.where, np.maximum or np.minimum "
            "in place of if, max and min; for arrays, write left - right, not =="
        )

    def __float__(self) -> NoReturn:
        raise Untraceable(
            "it needs a plain number of a signal or a free parameter. Use NumPy's functions, such "
            "as np.sin for math.sin, and collect terms in lists rather than in arrays of floats"
        )

    def __xor__(self, other: Any) -> NoReturn:
        raise Untraceable("it uses ^. A power is written **")

    __ne__ = __bool__
    __int__ = __index__ = __round__ = __float__
    __add__, __radd__ = _method("add"), _method("add", reflected=True)
    __sub__, __rsub__ = _method("subtract"), _method("subtract", reflected=True)
    __mul__, __rmul__ = _method("multiply"), _method("multiply", reflected=True)
    __truediv__, __rtruediv__ = _method("divide"), _method("divide", reflected=True)
    __pow__, __rpow__ = _method("power"), _method("power", reflected=True)
    __mod__, __floordiv__ = _method("remainder"), _method("floor_divide")
    __neg__, __pos__, __abs__ = _method("negative"), _method("positive"), _method("absolute")
    __lt__, __le__, __eq__ = _method("less"), _method("less_equal"), _method("equal")
    __gt__, __ge__ = _method("greater"), _method("greater_equal")
    __and__, __or__, __invert__ = _method("logical_and"), _method("logical_or"), _method("invert")


class _Equality(Symbolic):
    """left == right, as left − right."""

    __slots__ = ()


def expression_of(value: object) -> Expression:
    """The CasADi expression of one symbol or one real number."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, Symbolic):
        return value.expression
    if not isinstance(value, Real | np.bool_):
        raise Untraceable(f"it uses {value!r:.60} where one real number or signal belongs")
    if np.isnan(number := float(value)):
        raise Untraceable("it holds a NaN. Check the values of its parameters")
    return ca.SX(number)


def _clip(a: Any, a_min: Any = None, a_max: Any = None) -> Any:
    a = a if a_min is None else _apply("maximum", a, a_min)
    return a if a_max is None else _apply("minimum", a, a_max)


def _interp(x: Any, xp: Any, fp: Any) -> Any:
    """`numpy.interp` as a sum of ramps, one for each piece of the table."""
    pieces = zip(xp[:-1], xp[1:], fp[:-1], fp[1:], strict=True)
    return fp[0] + sum((_clip(x, a, b) - a) * ((fb - fa) / (b - a)) for a, b, fa, fb in pieces)


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: lambda condition, a, b: _elementwise(ca.if_else, condition, a, b),
    np.clip: _clip,
    np.interp: _interp,
}
