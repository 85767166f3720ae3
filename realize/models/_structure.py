"""Affine structures Σ hₖ(s, p) Aₖ: the scalar functions hₖ and their parameters p."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from realize._core.arrays import Array, laplace_points, real
from realize._core.text import plural
from realize.errors import InputError


@dataclass(frozen=True)
class Parameter:
    """A real parameter of a structure. Equal bounds fix it.

    Parameters
    ----------
    name : str
    value : float or None
        None until it is known. For a free parameter, a value is a first guess.
    bounds : (float, float)
    is_delay : bool
        A time in seconds that enters as e^(±s·value), so that a fit must scan for it.
    """

    name: str
    value: float | None = None
    bounds: tuple[float, float] = (-np.inf, np.inf)
    is_delay: bool = False

    def __post_init__(self) -> None:
        try:
            lower, upper = (float(bound) for bound in self.bounds)
            value = None if self.value is None else float(self.value)
        except (TypeError, ValueError):
            raise InputError(
                f"{self.name} needs a number as its value and two numbers as its bounds."
            ) from None
        if not lower <= upper:
            raise InputError(f"{self.name} has the bounds {self.bounds}. Give (lower, upper).")
        value = lower if value is None and lower == upper else value
        if value is not None and not (np.isfinite(value) and lower <= value <= upper):
            raise InputError(
                f"{self.name} = {value:g} is outside its bounds ({lower:g}, {upper:g}). "
                "Give a finite value within them."
            )
        vars(self).update(bounds=(lower, upper), value=value)

    @property
    def fixed(self) -> bool:
        """Whether the bounds leave it no room."""
        return self.bounds[0] == self.bounds[1]


ParameterSpec: TypeAlias = float | tuple[float, float] | Parameter | None


def as_parameter(
    spec: Any, name: str, limits: tuple[float, float], *, is_delay: bool = False
) -> Parameter:
    """A number fixes the parameter, a pair bounds it, and None frees it within `limits`."""
    if spec is None:
        return Parameter(name, None, limits, is_delay)
    if isinstance(spec, Parameter):
        bounds = (max(spec.bounds[0], limits[0]), min(spec.bounds[1], limits[1]))
        return replace(spec, bounds=bounds, is_delay=is_delay)
    pair = tuple(spec) if np.iterable(spec) and not isinstance(spec, str) else (spec, spec)
    if len(pair) != 2 or any(isinstance(bound, str | bool) for bound in pair):
        raise InputError(
            f"{name} is {spec!r}. Give a number to fix it, (lower, upper) to bound it, or None."
        )
    parameter = Parameter(name, None, pair, is_delay)
    if parameter.bounds[0] < limits[0] or parameter.bounds[1] > limits[1]:
        raise InputError(f"{name} is {spec!r}. Keep it between {limits[0]:g} and {limits[1]:g}.")
    return parameter


def delay_parameters(specs: Mapping[str, object]) -> tuple[Parameter, ...]:
    """`as_parameter` for delays by name, which are not negative and not fixed at equal values."""
    parameters = tuple(
        as_parameter(spec, name, (0.0, np.inf), is_delay=True) for name, spec in specs.items()
    )
    fixed = [parameter.value for parameter in parameters if parameter.fixed]
    if len(set(fixed)) < len(fixed):
        raise InputError(f"The delays {fixed} repeat a value. Give each delay once.")
    return parameters


@dataclass(frozen=True)
class Monomial:
    """sign · s^(power + p[exponent]) · e^(direction · s · p[delay]) / (1 + s · p[relaxation]).

    `exponent`, `delay` and `relaxation` are indices of parameters, or None to drop that factor.
    """

    sign: int = 1
    power: int = 0
    exponent: int | None = None
    delay: int | None = None
    direction: int = -1
    relaxation: int | None = None

    def _power(self, p: Array) -> float:
        return self.power if self.exponent is None else self.power + p[self.exponent]

    def _factor(self, s: Array, p: Array) -> Array:
        factor = np.full(len(s), self.sign, dtype=complex)
        if self.delay is not None:
            factor *= np.exp(self.direction * p[self.delay] * s)
        if self.relaxation is not None:
            factor /= 1 + p[self.relaxation] * s
        return factor

    def value(self, s: Array, p: Array) -> Array:
        return s ** self._power(p) * self._factor(s, p)

    def derivative(self, s: Array, p: Array) -> Array:
        power = self._power(p)
        rate: Any = 0.0 if self.delay is None else self.direction * p[self.delay]
        if self.relaxation is not None:
            rate = rate - p[self.relaxation] / (1 + p[self.relaxation] * s)
        from_power = power * s ** (power - 1) if power else 0.0
        return (from_power + rate * s**power) * self._factor(s, p)

    def gradient(self, s: Array, p: Array) -> Array:
        value = self.value(s, p)
        gradient = np.zeros((len(s), len(p)), dtype=complex)
        if self.exponent is not None:
            gradient[:, self.exponent] = value * np.log(np.where(s == 0, 1, s))
        if self.delay is not None:
            gradient[:, self.delay] = self.direction * s * value
        if self.relaxation is not None:
            gradient[:, self.relaxation] = -s * value / (1 + p[self.relaxation] * s)
        return gradient


@dataclass(frozen=True)
class UserFunction:
    """A user's hₖ(s, *p), differentiated numerically where no derivative is given."""

    function: Callable[..., Any]
    function_derivative: Callable[..., Any] | None = None

    def value(self, s: Array, p: Array) -> Array:
        return _call(self.function, s, p)

    def derivative(self, s: Array, p: Array) -> Array:
        if self.function_derivative is not None:
            return _call(self.function_derivative, s, p)
        size = np.abs(s)
        size = np.where(size > 0, size, size[size > 0].min() if size.any() else 1.0)
        return _differentiate(lambda step: self.value(s + step, p), size)

    def gradient(self, s: Array, p: Array) -> Array:
        gradient = np.empty((len(s), len(p)), dtype=complex)
        for index, unit in enumerate(np.eye(len(p))):
            size = abs(p[index]) or 1 / (np.abs(s).max() or 1.0)
            gradient[:, index] = _differentiate(
                lambda step, unit=unit: self.value(s, p + step * unit), size
            )
        return gradient


def _call(function: Callable[..., Any], s: Array, p: Array) -> Array:
    try:
        return np.broadcast_to(np.asarray(function(s, *p), dtype=complex), s.shape)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"A function of the structure failed: {error}. It is called as h(s, *parameters) with "
            f"a vector s and {plural(len(p), 'parameter')}, and must return one value for each s."
        ) from error


def _differentiate(shifted: Callable[..., Array], size: Any) -> Array:
    """Fourth-order central differences, at the step where two neighbouring steps agree best."""
    estimates = np.array(
        [
            (8 * (shifted(h) - shifted(-h)) - shifted(2 * h) + shifted(-2 * h)) / (12 * h)
            for h in (size * 10.0**-digits for digits in range(2, 8))
        ]
    )
    changes = np.nan_to_num(np.abs(np.diff(estimates, axis=0)), nan=np.inf)
    return np.take_along_axis(estimates[1:], changes.argmin(axis=0)[None], axis=0)[0]


@dataclass(frozen=True, repr=False)
class Structure:
    """The functions h₁ … h_K of a model C (Σ hₖ(s, p) Aₖ)⁻¹ B. See `realize.structures`.

    ``len(structure)`` is K. Each method takes complex `s` in rad/s and, optionally, `values` to
    use in place of the parameters' own.
    """

    name: str
    terms: tuple[Monomial | UserFunction, ...]
    parameters: tuple[Parameter, ...] = ()

    def __len__(self) -> int:
        return len(self.terms)

    @property
    def values(self) -> Array:
        """The values of the parameters, all of which must be known."""
        unknown = [parameter.name for parameter in self.parameters if parameter.value is None]
        if unknown:
            raise InputError(
                f"The {self.name} structure has no value for {', '.join(unknown)}. "
                "Give a number, or let realize.fit estimate it."
            )
        return np.array([parameter.value for parameter in self.parameters], dtype=float)

    def with_values(self, values: Sequence[float] | Array) -> "Structure":
        """The same structure and bounds with other parameter values."""
        pairs = zip(self.parameters, self._values(values), strict=True)
        return replace(self, parameters=tuple(replace(old, value=new) for old, new in pairs))

    def __call__(self, s: ArrayLike, values: ArrayLike | None = None) -> Array:
        """hₖ(s), with shape (len(s), K). It is not finite at a pole of hₖ."""
        return self._each("value", s, values)

    def derivative(self, s: ArrayLike, values: ArrayLike | None = None) -> Array:
        """dhₖ/ds, with shape (len(s), K)."""
        return self._each("derivative", s, values)

    def gradient(self, s: ArrayLike, values: ArrayLike | None = None) -> Array:
        """dhₖ/dp, with shape (len(s), K, parameters)."""
        return self._each("gradient", s, values)

    def _each(self, method: str, s: ArrayLike, values: ArrayLike | None) -> Array:
        points, p = laplace_points(s), self._values(values)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return np.stack([getattr(term, method)(points, p) for term in self.terms], axis=1)

    def _values(self, values: ArrayLike | None) -> Array:
        p = self.values if values is None else np.atleast_1d(real(values, "values"))
        if p.shape != (len(self.parameters),):
            raise InputError(
                f"The {self.name} structure has {plural(len(self.parameters), 'parameter')}, "
                f"but {p.size} values were given. Give one each."
            )
        return p

    def __repr__(self) -> str:
        shown = (
            f", {p.name} in {p.bounds}" if p.value is None else f", {p.name} = {p.value:g}"
            for p in self.parameters
        )
        return f"<Structure: {self.name}{''.join(shown)}>"
