"""Free parameters and disturbances, as a user declares them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from realize._core.checks import number
from realize.errors import InputError
from realize.greybox._model._arguments import Quantity, unknown_name


@dataclass(frozen=True)
class Free:
    """A parameter to be estimated.

    Parameters
    ----------
    value : float
        The first guess, which also says how large the parameter is.
    lower, upper : float, optional
        Bounds. A parameter that they keep from changing sign is searched on a logarithmic scale.
    unit : str, optional
        Shown beside the estimate.

    Examples
    --------
    >>> Free(2.0, lower=0, unit="kg").upper
    inf
    """

    value: float
    _: KW_ONLY
    lower: float = -math.inf
    upper: float = math.inf
    unit: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "value", number(self.value, "The first guess"))
        for name in ("lower", "upper"):
            bound = getattr(self, name)
            if not isinstance(bound, int | float | np.integer | np.floating):
                raise InputError(f"{name} is {bound!r}. Give a number, or leave it out.")
            object.__setattr__(self, name, float(bound))
        if not (self.lower <= self.value <= self.upper and self.lower < self.upper):
            raise InputError(
                f"The value {self.value:g} is not within bounds from {self.lower:g} to "
                f"{self.upper:g}. Widen them; to fix a parameter, give a plain number."
            )


@dataclass(frozen=True)
class Disturbance:
    """A random signal: white noise through the filter `numerator` / `denominator`.

    Each number may also be the name of a parameter, or a function of the parameters `p`.

    Parameters
    ----------
    intensity : float
        q in E[v(t) v(t′)] = q δ(t − t′), so that the integral of the white noise v over one second
        has variance q. In a discrete-time model, the variance of each sample of v.
    numerator, denominator : sequence of float
        Coefficients in s (or z), the highest power first. By default the disturbance is white.

    Examples
    --------
    Coloured noise whose bandwidth is the parameter "corner", and a random walk:

    >>> gust = Disturbance(0.1, denominator=[1, "corner"])
    >>> drift = Disturbance("wander", denominator=[1, 0])
    """

    intensity: Quantity = 1.0
    _: KW_ONLY
    numerator: Sequence[Quantity] | Callable[[Any], Any] = (1.0,)
    denominator: Sequence[Quantity] | Callable[[Any], Any] = (1.0,)


def checked_values(given: object, variables: tuple[str, ...], role: str) -> dict[str, float]:
    """A number for each of some variables, or of their derivatives, which end in an apostrophe."""
    if not isinstance(given := {} if given is None else given, Mapping):
        raise InputError(f"{role} must be a dict of variables, such as {{{variables[0]!r}: 1.0}}.")
    for name in given:
        if name not in variables and str(name).rstrip("'") not in variables:
            raise unknown_name(name, variables, "variables")
    return {name: number(value, f"{role}[{name!r}]") for name, value in given.items()}
