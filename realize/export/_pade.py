"""A state-space model without delays, by Padé approximation."""

import warnings
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from realize._core.arrays import Array
from realize._core.text import engineering, percent
from realize.analysis import stability
from realize.errors import AnalysisError, InputError, RealizeWarning
from realize.export._arguments import grid
from realize.export._channels import Channels
from realize.export._rational import closed, pade_values
from realize.export._sampled import signal_labels
from realize.models import DDAE, as_ddae

MOST_STATES = 4000
_USUAL_TOL = 1e-4


@dataclass(frozen=True, eq=False, kw_only=True)
class PadeApproximation:
    """The result of `to_state_space`.

    Attributes
    ----------
    system : control.StateSpace
    error : float
        ‖system − model‖ / ‖model‖ over `omega`.
    omega : ndarray
        The frequencies at which the error was measured, in rad/s. Above them it soon is large.
    orders : tuple of int
        Of the approximant for each of ``model.delays``.
    """

    system: Any
    error: float
    omega: Array
    orders: tuple[int, ...]

    def __repr__(self) -> str:
        top = engineering(self.omega[-1] / (2 * np.pi), "Hz")
        states = self.system.nstates
        return f"<PadeApproximation: {states} states, error {percent(self.error)} up to {top}>"


def to_state_space(
    model: Any,
    *,
    hz: ArrayLike | None = None,
    omega: ArrayLike | None = None,
    tol: float | None = None,
    order: int | None = None,
) -> PadeApproximation:
    """Replace each delay by a Padé all-pass, and state the error of that.

    Parameters
    ----------
    model : DDAE, or anything with a DDAE form
    hz, omega : float or array_like, optional
        The top of the band, or the frequencies at which to measure the error, in Hz or in rad/s.
        By default those that a result was fitted to.
    tol : float, optional
        The relative error to reach, and the most that the phase of any delay may be off, in
        radians. 1e-4 by default.
    order : int, optional
        Instead of `tol`, the order of every approximant.

    Returns
    -------
    PadeApproximation
        With `.system`, a `control.StateSpace`, and `.error`.

    Raises
    ------
    InputError
        If that takes more than 4000 states, or the model differentiates its input.

    Warns
    -----
    RealizeWarning
        If `tol` was missed, or the approximation of a stable model is unstable.

    Examples
    --------
    >>> to_state_space(DDAE(A=-1.0, B=[None, 1.0], C=1.0, delays=[0, 2.0]), omega=3.0).orders
    (0, 7)
    """
    import control

    given = grid(model, hz, omega)[1]
    model, aim = as_ddae(model), _checked_aim(tol, order)
    if not model.inputs or not given[-1]:
        raise InputError("The error needs a model with inputs, and a frequency above 0 Hz.")
    if len(given) == 1:
        count = int(np.clip(4 * given[0] * model.delays.max(), 500, 20_000))
        given = np.linspace(0, given[0], count + 1)
    s, channels = 1j * given[given > 0], Channels.of(model)
    exact = model(s)
    orders = np.where(model.delays > 0, order, 0) if order else _orders(model, s, exact, aim)
    try:
        matrices = _matrices(model, channels, orders)
    except ArithmeticError:
        # An all-pass ends at ±1, and one of the two signs can close a loop with a gain of 1.
        orders = orders + (orders > 0) * (order is None)
        try:
            matrices = _matrices(model, channels, orders)
        except ArithmeticError:
            raise InputError(
                "The model, or its approximation of this order, differentiates its input, which a "
                "StateSpace cannot. Use to_frd, or export to SPICE or MATLAB."
            ) from None
    system = control.StateSpace(*matrices, **signal_labels(model.ports))
    error = _relative(_response(model, s, orders, matrices) - exact, exact)
    if order is None and error > aim:
        _warn(f"The error {percent(error)} misses tol = {percent(aim)}. Raise tol.")
    if _lost_stability(model, matrices[0]):
        _warn("The model is stable, but its approximation is not. Raise the band or the order.")
    return PadeApproximation(
        system=system, error=error, omega=s.imag, orders=tuple(orders.tolist())
    )


def _checked_aim(tol: Any, order: Any) -> float:
    if tol is not None and order is not None:
        raise InputError("Give tol or order, not both.")
    if order is not None and not (isinstance(order, Integral) and int(order) >= 1):
        raise InputError(f"order is {order!r}. Give a whole number from 1 up.")
    if tol is not None and not (isinstance(tol, Real) and 0 < float(tol) < 1):
        raise InputError(f"tol is {tol!r}. Give a relative error between 0 and 1.")
    return _USUAL_TOL if tol is None else float(tol)


def _orders(model: DDAE, s: Array, exact: Array, tol: float) -> Array:
    """Loops and cancelling paths magnify the error of a delay, so its bound is tightened."""
    phases = model.delays * s[-1].imag
    # An all-pass of order n cannot follow more than about 2 n radians.
    orders = np.ceil(np.minimum(phases / 2, MOST_STATES + 1)).astype(int)
    _require_room(int(orders.max()))
    for allowed in np.maximum(tol * 0.25 ** np.arange(16), 1e-14 * (1 + phases.max())):
        for k in np.flatnonzero(orders):
            top = np.array([1j * phases[k]])
            while abs(pade_values(top, orders[k])[0] - np.exp(-top[0])) > allowed:
                orders[k] += 1
        if _relative(_with_pade_terms(model, s, orders) - exact, exact) <= tol:
            break
    return orders


def _require_room(states: int) -> None:
    if states > MOST_STATES:
        raise InputError(
            f"The approximation needs {states} states or more, and the limit is {MOST_STATES}. "
            "Narrow the band, or keep the delays exact with to_frd."
        )


def _matrices(model: DDAE, channels: Channels, orders: Array) -> tuple[Array, ...]:
    each = orders[(channels.lags[:, None] == model.delays).argmax(axis=1)]
    _require_room(model.size + int(each.sum()))
    return closed(model, channels, each)


def _with_pade_terms(model: DDAE, s: Array, orders: Array) -> Array:
    def terms(points: Array) -> Array:
        pairs = zip(model.delays, orders, strict=True)
        return np.vstack([*(pade_values(delay * points, order) for delay, order in pairs), points])

    return model._transfer(s, terms)


def _response(model: DDAE, s: Array, orders: Array, matrices: tuple[Array, ...]) -> Array:
    """From the matrices themselves at as many frequencies as is quick, so that rounding shows."""
    A, B, C, D = matrices
    values = _with_pade_terms(model, s, orders)
    count = int(np.clip(3e8 / (len(A) + 1) ** 3, 1, len(s)))
    for k in np.linspace(len(s) - 1, 0, count).astype(int):
        values[k] = C @ np.linalg.solve(s[k] * np.eye(len(A)) - A, B) + D
    return values


def _relative(difference: Array, exact: Array) -> float:
    return float(np.linalg.norm(difference) / (np.linalg.norm(exact) or 1.0))


def _lost_stability(model: DDAE, A: Array) -> bool:
    if not model.delays[model.A.terms].any() or (np.linalg.eigvals(A).real < 0).all():
        return False
    try:
        return stability(model).stable
    except AnalysisError:
        return False


def _warn(message: str) -> None:
    warnings.warn(message, RealizeWarning, stacklevel=3)
