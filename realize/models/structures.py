"""The built-in structures. Each docstring gives the matrix K(s) of H(s) = C K(s)⁻¹ B + D.

A parameter is a number to fix it, a pair (lower, upper) to bound it, None to leave it free, or a
`Parameter`. Times are in seconds.

>>> state_delay(1.0, (2.0, 3.0))
<Structure: state_delay, delay 1 = 1, delay 2 in (2.0, 3.0)>
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from realize.errors import InputError
from realize.models._structure import (
    Monomial,
    Parameter,
    ParameterSpec,
    Structure,
    UserFunction,
    as_parameter,
    delay_parameters,
)

__all__ = [
    "Parameter",
    "custom",
    "dead_time",
    "difference",
    "fractional",
    "integral",
    "neutral",
    "rational",
    "second_order",
    "state_delay",
    "viscoelastic",
]

_S, _ONE, _MINUS_ONE = Monomial(power=1), Monomial(), Monomial(sign=-1)


def _delays(specs: Sequence[ParameterSpec]) -> tuple[Parameter, ...]:
    if len(specs) > 1:
        return delay_parameters({f"delay {k + 1}": spec for k, spec in enumerate(specs)})
    return delay_parameters({"delay": specs[0] if specs else None})


def _delay_terms(parameters: Sequence[Parameter]) -> tuple[Monomial, ...]:
    return tuple(Monomial(sign=-1, delay=k) for k in range(len(parameters)))


def rational() -> Structure:
    """s A₁ − A₂: no delay. Interpolation with it is the classical Loewner method."""
    return Structure("rational", (_S, _MINUS_ONE))


def dead_time(delay: ParameterSpec = None) -> Structure:
    """e^(τs) (s A₁ − A₂): a rational system behind one `delay` τ."""
    terms = (Monomial(power=1, delay=0, direction=1), Monomial(sign=-1, delay=0, direction=1))
    return Structure("dead_time", terms, _delays([delay]))


def state_delay(*delays: ParameterSpec) -> Structure:
    """s A₁ − A₂ − Σ e^(−τₖs) Aₖ₊₂: `delays` inside the loop, one free delay by default."""
    parameters = _delays(delays)
    return Structure("state_delay", (_S, _MINUS_ONE, *_delay_terms(parameters)), parameters)


def neutral(delay: ParameterSpec = None) -> Structure:
    """s A₁ − A₂ − e^(−τs) A₃ − s e^(−τs) A₄: the `delay` τ acts on the derivative too."""
    terms = (_S, _MINUS_ONE, Monomial(sign=-1, delay=0), Monomial(sign=-1, power=1, delay=0))
    return Structure("neutral", terms, _delays([delay]))


def difference(*delays: ParameterSpec) -> Structure:
    """A₁ − Σ e^(−τₖs) Aₖ₊₁: `delays` and no derivative, one free delay by default."""
    parameters = _delays(delays)
    return Structure("difference", (_ONE, *_delay_terms(parameters)), parameters)


def second_order() -> Structure:
    """s² A₁ + s A₂ + A₃: mass, damping and stiffness."""
    return Structure("second_order", (Monomial(power=2), _S, _ONE))


def integral() -> Structure:
    """s A₁ + A₂ + A₃ / s: the nodal form of an RLC network."""
    return Structure("integral", (_S, _ONE, Monomial(power=-1)))


def fractional(exponent: ParameterSpec = None) -> Structure:
    """s^α A₁ − A₂, with the `exponent` α between 0.01 and 2. It has no DDAE form."""
    parameter = as_parameter(exponent, "exponent", (0.01, 2.0))
    return Structure("fractional", (Monomial(exponent=0), _MINUS_ONE), (parameter,))


def viscoelastic(relaxation_time: ParameterSpec = None) -> Structure:
    """s² A₁ + s / (1 + Ts) A₂ + A₃: damping whose memory fades with the `relaxation_time` T."""
    parameter = as_parameter(relaxation_time, "relaxation time", (0.0, np.inf))
    terms = (Monomial(power=2), Monomial(power=1, relaxation=0), _ONE)
    return Structure("viscoelastic", terms, (parameter,))


def custom(
    functions: Sequence[Callable[..., ArrayLike]],
    *,
    parameters: Mapping[str, ParameterSpec] | None = None,
    derivatives: Sequence[Callable[..., ArrayLike]] | None = None,
) -> Structure:
    """Σ hₖ(s, *p) Aₖ with your own functions.

    Parameters
    ----------
    functions : sequence of callable
        Two or more linearly independent hₖ, each called with a complex vector s and then the
        parameters in order. For real matrices they must satisfy h(s̄) = conj(h(s)).
    parameters : dict, optional
        By name. Mark a delay with ``Parameter(name, bounds=..., is_delay=True)``.
    derivatives : sequence of callable, optional
        dhₖ/ds, called the same way. By default they are taken numerically, to about 1e-10.

    Examples
    --------
    >>> custom([lambda s, a: s + a * np.sqrt(s), lambda s, a: -1], parameters={"a": (0, 5)})
    <Structure: custom, a in (0.0, 5.0)>
    """
    if not isinstance(functions, Sequence) or len(functions) < 2:
        raise InputError("A structure needs a list of two or more functions of s.")
    slopes: Sequence[Any] = [None] * len(functions) if derivatives is None else derivatives
    if len(slopes) != len(functions):
        raise InputError(f"There are {len(functions)} functions. Give as many derivatives.")
    if not all(map(callable, [*functions, *(derivatives or ())])):
        raise InputError("Every term must be a function of s. Write a constant as lambda s: 1.")
    named = tuple(
        as_parameter(spec, name, (-np.inf, np.inf), is_delay=getattr(spec, "is_delay", False))
        for name, spec in (parameters or {}).items()
    )
    return Structure("custom", tuple(map(UserFunction, functions, slopes)), named)
