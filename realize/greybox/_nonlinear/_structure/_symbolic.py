"""Operator overloading that records NumPy code as CasADi expressions.

Whatever would freeze one value of a signal into the model, such as `if` or `math.sin`, is refused.
"""

import operator
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from realize.errors import InputError
from realize.greybox._nonlinear._structure._casadi import Expression, ca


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
    "absolute": "fabs",
    "minimum": "fmin",
    "maximum": "fmax",
    "logical_and": "logic_and",
    "logical_or": "logic_or",
    "logical_not": "logic_not",
    "bitwise_and": "logic_and",
    "bitwise_or": "logic_or",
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
    """An expression in signals and free parameters."""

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
    __truediv__, __rtruediv__ = (_method("divide"), _method("divide", reflected=True))
    __pow__, __rpow__ = _method("power"), _method("power", reflected=True)
    __mod__, __floordiv__ = _method("remainder"), _method("floor_divide")
    __neg__, __pos__, __abs__ = (_method("negative"), _method("positive"), _method("absolute"))
    __lt__, __le__, __eq__ = (_method("less"), _method("less_equal"), _method("equal"))
    __gt__, __ge__ = _method("greater"), _method("greater_equal")
    __and__, __or__, __invert__ = (_method("logical_and"), _method("logical_or"), _method("invert"))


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
