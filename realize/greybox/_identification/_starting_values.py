"""First guesses for the physical parameters, from a black-box model of the same system."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
from scipy.optimize import least_squares

from realize._core.arrays import Array
from realize._core.checks import one_of
from realize.connection.internal import Operand, as_operand
from realize.errors import FitError, InputError, RealizeError
from realize.greybox._identification._policy import POLICY
from realize.greybox._identification._search import Coordinates, free_parameters
from realize.greybox._linear._canonical_form import Reduction, reduce
from realize.greybox._model._arguments import Names, Values
from realize.greybox._model._model import GreyBox, Model, as_model, matrices_of
from realize.linalg.pencil import quasi_weierstrass
from realize.measurements import FrequencyResponse, TimeRecord
from realize.models import DDAE

logger = logging.getLogger(__name__)

# From parameter values to residuals, whose squares sum to the distance from the black box.
Distance = Callable[[Values], Array]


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
    model: GreyBox,
    black_box: Operand,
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
        distance = _response_distance(model, target, getattr(black_box, "data", None))
    elif method == "coefficients":
        distance = _coefficient_distance(model, target)
    else:
        distance = _transformation_distance(model, target)
    coordinates = Coordinates.of(free)
    pull = POLICY.least_pull if method == "response" else 0.0
    residuals = _regularized(distance, coordinates, pull)
    draws = sorted(_draws(coordinates, target), key=lambda z: np.linalg.norm(residuals(z)))
    bounds = coordinates.lower, coordinates.upper
    solve = partial(least_squares, bounds=bounds, max_nfev=POLICY.descent_evaluations)
    starts = [coordinates.start, *draws[: POLICY.descents]]
    ends = [solve(residuals, z, xtol=1e-10, ftol=1e-10, gtol=1e-14) for z in starts]
    logger.info("Distances from the guesses and the best draws: %s", [2 * e.cost for e in ends])
    best = min(ends, key=lambda end: end.cost)
    if pull:
        # A black box that fits badly must not push a parameter far out for a small gain.
        pull = max(pull, POLICY.misfit_pull * np.sqrt(best.cost))
        best = solve(_regularized(distance, coordinates, pull), best.x)
    is_unmoved = np.abs(best.x - coordinates.start) < 1e-9
    values = coordinates.values(np.where(is_unmoved, coordinates.start, best.x))
    left = distance(values)
    if not np.isfinite(left).all():
        raise FitError("No parameter values give the model a response to compare. Check it.")
    return Match(physical=model.with_values(**values), cost=float(left @ left))


def _regularized(
    distance: Distance, coordinates: Coordinates, pull: float
) -> Callable[[Array], Array]:
    """Residuals in z: the distance, huge where the model breaks down, and `pull` (z − start)."""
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
    """Seeded points around the start, and the start with each parameter set to each delay."""
    rng, start = np.random.default_rng(0), coordinates.start
    lower = np.maximum(coordinates.lower, start - POLICY.draw_range)
    upper = np.minimum(coordinates.upper, start + POLICY.draw_range)
    spread = rng.uniform(lower, upper, (POLICY.draws_per_parameter * len(start), len(start)))
    # Near guesses are the likelier ones.
    draws = list(start + (spread - start) * rng.uniform(0.2, 1, (len(spread), 1)))
    for delay in np.unique(target.delays)[1:5]:
        there = coordinates.point(np.full(len(start), delay))
        draws += list(np.where(np.eye(len(start)), there, start))
    return draws


def _response_distance(model: Model, target: DDAE, data: object) -> Distance:
    """The differences in log gain and unwrapped phase, where a gain or delay has one minimum."""
    omega = _band(target, data, has_delays=matrices_of(model).has_delays)
    wanted = target(1j * omega)
    sizes = np.abs(wanted)
    if not sizes.any():
        raise InputError("The black box has no response at all. Fit it again.")
    # A black box is least reliable where its response is small.
    weights = (sizes / sizes.max(axis=0).clip(min=1e-300)) ** 0.25 / np.sqrt(sizes.size)
    wanted = np.where(sizes > 0, wanted, 1.0)

    def distance(values: Values) -> Array:
        ratio = matrices_of(model, values).to_ddae()(1j * omega) / wanted
        gain, phase = np.log(np.abs(ratio) + 1e-30), np.unwrap(np.angle(ratio), axis=0)
        phase -= 2 * np.pi * np.round(phase[: POLICY.match_points // 4].mean(axis=0) / (2 * np.pi))
        return np.append(weights * gain, weights * phase)

    return distance


def _band(target: DDAE, data: object, *, has_delays: bool) -> Array:
    """Frequencies at which the black box was fitted, or else at which it has dynamics."""
    record = data[0] if isinstance(data, tuple) else data
    if isinstance(data, FrequencyResponse):
        low, high = data.omega[data.omega > 0].min(), data.omega.max()
    elif isinstance(record, TimeRecord):
        low, high = 2 * np.pi / np.ptp(record.t), 1 / record.dt
    else:
        poles = np.abs(np.linalg.eigvals(quasi_weierstrass(target.E, np.sum(target.A, axis=0)).J))
        rates = [*poles[poles > 1e-9 * poles.max(initial=0)], *1 / target.delays[target.delays > 0]]
        # About a decade each way, by factors that put no point on an undamped pole.
        low, high = min(rates, default=1.0) / 9.7, max(rates, default=1.0) * 9.3
    count = POLICY.match_points
    if target.delays.any():
        # Unwrapping needs several points in each turn of the phase, and lags mimic only its start.
        high = min(high, (40 if has_delays else 2) / target.delays.max())
        low = min(low, high / 100)
        return np.union1d(np.geomspace(low, high, count), np.linspace(low, high, count))
    return np.geomspace(low, high, count)


def _coefficient_distance(model: Model, target: DDAE) -> Distance:
    """The differences of the transfer functions' coefficients."""
    width = max(len(model.variables), target.size) + 1
    wanted = _coefficients(reduce(target), width)
    return lambda values: _coefficients(reduce(model.with_values(**values)), width) - wanted


def _coefficients(system: Reduction, width: int) -> Array:
    """The common denominator and each numerator, lowest power first, over the numerators' norm."""

    def characteristic(A: Array) -> Array:
        return np.atleast_1d(np.poly(np.linalg.eigvals(A)).real)[::-1]

    denominator = characteristic(system.A)
    table = np.zeros((1 + system.D[0].size, width + 1))
    table[0, : len(denominator)] = denominator
    for row, (i, j) in zip(table[1:], np.ndindex(system.D[0].shape), strict=True):
        closed = characteristic(system.A - np.outer(system.B[:, j], system.C[i]))
        direct = np.convolve(denominator, system.D[:, i, j])
        row[: len(closed)] = closed - denominator
        row[: len(direct)] += direct
    return table.ravel() / np.linalg.norm(table[1:])


def _transformation_distance(model: Model, target: DDAE) -> Distance:
    """The residuals of P E = R, P A = A₀ R, P B = B₀ and C = C₀ R, at the best P and R.

    If E is singular, the model is reduced to state space first.
    """
    box, n = reduce(target), len(reduce(model).A)
    if len(box.A) != n:
        raise InputError(
            f"The black box has {len(box.A)} states, and the model {n}. Fit one with order={n}, "
            "or use method='response'."
        )
    one, terms = np.eye(n), max(len(box.D), len(model.variables))

    def padded(D: Array) -> Array:
        return np.pad(D, ((0, terms - len(D)), (0, 0), (0, 0))).ravel()

    def distance(values: Values) -> Array:
        if n == len(model.variables):
            own = matrices_of(model, values)
            E, A, B, C, D = own.E, own.A[0], own.B[0, :, :-1], own.C[0], own.D[..., :-1]
        else:
            small = reduce(model.with_values(**values))
            E, A, B, C, D = np.eye(len(small.A)), small.A, small.B, small.C, small.D
        blocks = [
            [np.kron(one, E.T), -np.kron(one, one)],
            [np.kron(one, A.T), -np.kron(box.A, one)],
            [np.kron(one, B.T), np.zeros((B.size, n * n))],
            [np.zeros((C.size, n * n)), np.kron(box.C, one)],
        ]
        system = np.block(blocks)
        wanted = np.concatenate([np.zeros(2 * n * n), box.B.ravel(), C.ravel()])
        left = system @ np.linalg.lstsq(system, wanted)[0] - wanted
        return np.append(left, padded(D) - padded(box.D))

    return distance
