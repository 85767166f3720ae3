"""First guesses for the physical parameters, from a black-box model of the same system."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy.optimize import least_squares

from realize._core.arrays import Array
from realize._core.checks import one_of
from realize.connection.internal import as_operand
from realize.errors import FitError, InputError, RealizeError
from realize.greybox._coordinates import Coordinates, free_parameters
from realize.greybox._distances import (
    Distance,
    coefficient_distance,
    response_distance,
    transformation_distance,
)
from realize.greybox._model import Model, Names, as_model
from realize.models import DDAE

_DRAWS_EACH = 25
_DESCENTS = 4
# Random first guesses lie within this many powers of e of the user's.
_SPREAD = 5.0
# A faint pull towards the user's guesses, which settles what the response leaves open.
_PULL = 1e-5


@dataclass(frozen=True, eq=False, kw_only=True)
class Match:
    """A physical model that was matched to a black box. Pass it on to `estimate`.

    Attributes
    ----------
    physical : Model
        With the values that were found.
    cost : float
        The sum of squares that is left. It is 0 if the two models are equal.
    """

    physical: Model
    cost: float


def starting_values(
    model: Any,
    black_box: Any,
    *,
    method: Literal["response", "coefficients", "transformation"] = "response",
    fixed: Names = (),
) -> Match:
    """Find the parameters at which a physical model comes closest to a black-box model.

    Parameters
    ----------
    model : Model
    black_box : result of `realize.fit`, DDAE, or python-control system
        With the model's inputs and outputs, in its order.
    method : {"response", "coefficients", "transformation"}
        What is matched. "response" is the logarithm of the frequency response; it takes delays and
        any order, and does not depend on units. "coefficients" are those of the transfer function,
        scaled so that the numerators have norm 1. "transformation" is the residual of the change
        of equations and variables between two models of equal order. The last two are (12.4) and
        (12.13) of Gerdin's thesis.
    fixed : list of str
        Free parameters to keep at their values.

    Notes
    -----
    The search starts from the model's own values, and from the best of many seeded draws within
    two decades of them. Its result is a guess, with no guarantee of being the global minimum.

    Examples
    --------
    >>> from realize import DDAE
    >>> from realize.greybox import Free, Model
    >>> lag = Model(lambda x, dx, u, p: p.T * dx.a == u.b - x.a, variables="a", inputs="b",
    ...             parameters={"T": Free(1.0, lower=0)})
    >>> round(starting_values(lag, DDAE(A=-0.02, B=0.02)).physical.values["T"], 4)
    50.0
    """
    model, target = as_model(model), as_operand(black_box)
    sizes = len(model.outputs), len(model.inputs)
    if model.dt is not None or (target.outputs, target.inputs) != sizes:
        raise InputError(
            f"{model!r} does not compare with {target!r}. Both must run in continuous time, and "
            "have the same inputs and outputs."
        )
    if not (free := free_parameters(model, fixed)):
        raise InputError("There is nothing to find. Mark parameters as in {'m': Free(1.0)}.")
    one_of(method, "method", ["response", "coefficients", "transformation"])
    if method == "response":
        distance = response_distance(model, target, getattr(black_box, "data", None))
    elif method == "coefficients":
        distance = coefficient_distance(model, target)
    else:
        distance = transformation_distance(model, target)
    coordinates = Coordinates.of(free)
    residuals = _guarded(distance, coordinates, _PULL * (method == "response"))
    guesses = sorted(_draws(coordinates, target), key=lambda z: np.linalg.norm(residuals(z)))
    bounds = coordinates.lower, coordinates.upper
    ends = [
        least_squares(residuals, z, bounds=bounds, max_nfev=40, xtol=1e-10, ftol=1e-10, gtol=1e-14)
        for z in (coordinates.start, *guesses[:_DESCENTS])
    ]
    best = min(ends, key=lambda end: end.cost)
    if method == "response":
        # A black box that fits badly must not push a parameter far out for a small gain.
        residuals = _guarded(distance, coordinates, max(_PULL, 0.1 * np.sqrt(best.cost)))
        best = least_squares(residuals, best.x, bounds=bounds, max_nfev=40)
    is_unmoved = np.abs(best.x - coordinates.start) < 1e-9
    values = coordinates.values(np.where(is_unmoved, coordinates.start, best.x))
    left = distance(values)
    if not np.isfinite(left).all():
        raise FitError("No parameter values give the model a response to compare. Check it.")
    return Match(physical=model.with_values(**values), cost=float(left @ left))


def _guarded(distance: Distance, coordinates: Coordinates, pull: float) -> Callable[[Array], Array]:
    """The distance as a function of z, which is very large where the model breaks down."""
    with np.errstate(all="ignore"):
        size = len(distance(coordinates.values(coordinates.start)))

    def residuals(z: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                found = distance(coordinates.values(z))
        except (RealizeError, np.linalg.LinAlgError):
            found = np.zeros(0)
        if len(found) != size or not np.abs(found).max() < 1e50:
            found = np.full(size, 1e50)
        return np.append(found, pull * (z - coordinates.start))

    return residuals


def _draws(coordinates: Coordinates, target: DDAE) -> list[Array]:
    rng, start = np.random.default_rng(0), coordinates.start
    lower = np.maximum(coordinates.lower, start - _SPREAD)
    upper = np.minimum(coordinates.upper, start + _SPREAD)
    spread = rng.uniform(lower, upper, (_DRAWS_EACH * len(start), len(start)))
    # Near guesses are the likelier ones.
    draws = list(start + (spread - start) * rng.uniform(0.2, 1, (len(spread), 1)))
    # Any parameter may be one of the black box's delays.
    for delay in np.unique(target.delays)[1:5]:
        there = coordinates.point(np.full(len(start), delay))
        draws += list(np.where(np.eye(len(start)), there, start))
    return draws
