"""Symbols that record a linear expression exactly, and refuse any other."""

import traceback
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from realize.errors import InputError

# The kind of signal ("x", "dx", "ddx", "u", "w" or "t"), its number, and its delay.
_SignalKey = tuple[str, int, float]
_CONSTANT: _SignalKey = ("u", -1, 0.0)


class NotLinear(InputError):
    """The equations do something with a signal that a linear model cannot."""


class Affine:
    """A sum of signals with real factors, and a constant."""

    __slots__ = ("factors",)
    # Makes NumPy's numbers and arrays leave the operation to this class.
    __array_priority__ = 100.0

    def __init__(self, factors: dict[_SignalKey, float]) -> None:
        self.factors = factors

    def _plus(self, other: Any, sign: float) -> Any:
        if isinstance(other, np.ndarray):
            return np.frompyfunc(lambda item: self._plus(item, sign), 1, 1)(other)
        factors = dict(self.factors)
        for key, factor in as_affine(other).factors.items():
            factors[key] = factors.get(key, 0.0) + sign * factor
        return Affine(factors)

    def __add__(self, other: Any) -> Any:
        return self._plus(other, 1.0)

    def __sub__(self, other: Any) -> Any:
        return self._plus(other, -1.0)

    def __rsub__(self, other: Any) -> Any:
        return (-self)._plus(other, 1.0)

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, Affine):
            raise NotLinear("it multiplies two signals")
        if isinstance(other, np.ndarray):
            return np.frompyfunc(self.__mul__, 1, 1)(other)
        scale = _real(other)
        return Affine({key: scale * factor for key, factor in self.factors.items()})

    def __truediv__(self, other: Any) -> Any:
        return self * (1 / other)

    def __rtruediv__(self, other: Any) -> NoReturn:
        raise NotLinear("it divides by a signal")

    def __neg__(self) -> "Affine":
        return self * -1.0

    def __pos__(self) -> "Affine":
        return self

    def __pow__(self, exponent: Any) -> "Affine":
        if isinstance(exponent, Real) and exponent == 1:
            return self
        raise NotLinear("it raises a signal to a power")

    def __bool__(self, *others: Any) -> NoReturn:
        raise NotLinear("it tests or compares a signal (for arrays, write left - right, not ==)")

    def __float__(self, *others: Any) -> NoReturn:
        raise NotLinear("it applies a function to a signal")

    def __getattr__(self, name: str) -> Any:
        # NumPy looks for a method of a function's own name: np.sin(x) calls x.sin().
        if isinstance(getattr(np, name, None), np.ufunc):
            return self.__float__
        raise AttributeError(name)

    __radd__, __rmul__, __eq__ = __add__, __mul__, __sub__
    __lt__ = __le__ = __gt__ = __ge__ = __bool__
    __abs__ = __rpow__ = __mod__ = __floordiv__ = __float__


def as_affine(value: object) -> Affine:
    """An expression as it is, or a number as a constant."""
    return value if isinstance(value, Affine) else Affine({_CONSTANT: _real(value)})


def _real(value: object) -> float:
    if not isinstance(value, float | Real) or isinstance(value, bool):
        raise InputError(
            f"The model uses {value!r} where a real number or a signal belongs. Write each "
            "equation as Python, with a signal in it, such as p.m * dx.v == u.force."
        )
    return float(value)


def source_location(error: Exception) -> str:
    """The user's line at which `error` arose."""
    frames = [
        (frame, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if not frame.f_globals.get("__name__", "").startswith(("realize.", "numpy."))
    ]
    if not frames:
        return ""
    last = traceback.StackSummary.extract(iter(frames[-1:]))[0]
    return f" at line {last.lineno} of {last.name}" + (f", `{last.line}`" if last.line else "")
