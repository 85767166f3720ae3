"""The arguments `initial` and `history`, as users give them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline

from realize._core.arrays import Array, real
from realize._core.checks import number
from realize.errors import InputError
from realize.greybox._model._arguments import Named, unknown_name, value_of
from realize.greybox._model._noise import nonnegative_value
from realize.greybox._nonlinear._reduced import Reduced

_PIECES = 400


def prior_of(given: Any, p: Named, name: str) -> tuple[float, float]:
    """The centre and the standard deviation of an initial value."""
    if hasattr(given, "rvs"):
        return float(given.median()), float(given.std())
    pair = given if isinstance(given, tuple | list) and len(given) == 2 else (given, 0.0)
    return (
        number(value_of(pair[0], p), f"The initial value of {name!r}"),
        nonnegative_value(pair[1], p, f"The initial std of {name!r}"),
    )


def drawn(given: Any, p: Named, name: str, count: int, rng: np.random.Generator | None) -> Array:
    centre, std = prior_of(given, p, name)
    if rng is None or not std:
        return np.full(count, centre)
    if hasattr(given, "rvs"):
        return np.asarray(given.rvs(size=count, random_state=rng), dtype=float)
    return centre + std * rng.standard_normal(count)


class History:
    """The variables that the user has described before the start, as splines in the time since."""

    def __init__(self, reduced: Reduced, given: Any, origin: float, reach: float) -> None:
        names = reduced.model.variables
        if not isinstance(given := {} if given is None else given, Mapping):
            raise InputError(
                f"history must be a dict with a number or a function of time for some variables, "
                f"such as {{{names[0]!r}: np.cos}}."
            )
        if given and not reach:
            raise InputError("The model delays none of its variables. Use initial=, not history=.")
        for name in given.keys() - names:
            raise unknown_name(name, names, "variables")
        self.reduced, self.knots = reduced, np.linspace(-reach, 0, _PIECES + 1)
        self.splines = {
            names.index(name): self._spline(each, origin, name) for name, each in given.items()
        }

    def _spline(self, given: Any, origin: float, name: str) -> Callable[..., Array]:
        role = f"The history of {name!r}"
        if not callable(given):
            value = number(given, role)
            return lambda t, order: np.full(np.shape(t), 0.0 if order else value)
        samples = real([given(origin + t) for t in self.knots.tolist()], role)
        if samples.size != len(self.knots):
            raise InputError(f"{role} must return one number for each time.")
        return make_interp_spline(self.knots, samples.ravel(), k=5)

    def last_values(self) -> dict[str, float]:
        """Where the history ends, with the rates of the variables of second order."""
        keys = [self.reduced.keys[k] for k in self.reduced.shown]
        return {
            self.reduced.equations.name(key): float(self.splines[key.place](0.0, key.order))
            for key in keys
            if key.place in self.splines
        }

    def table(self, q: Array) -> tuple[Array, Array]:
        """Cubic pieces for each lane. Variables without a history stood at their value in q."""
        reduced, knots = self.reduced, self.knots[: -1 if self.splines else 1]
        pieces = np.zeros((len(knots), len(reduced.echoes), 4, len(q)))
        nodes = np.linspace(0, self.knots[1] - self.knots[0], 4)
        for signal, key in enumerate(reduced.echoes):
            if key.place in self.splines:
                values = self.splines[key.place](knots + nodes[:, None], key.order)
                cubics = np.polynomial.polynomial.polyfit(nodes, values, 3)
                pieces[:, signal] = cubics.T[..., None]
            elif not key.order:
                pieces[:, signal, 0] = q[:, reduced.keys.index(key)]
        return knots.copy(), pieces
