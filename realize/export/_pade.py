"""A state-space model without delays: each delay line becomes a diagonal Padé approximant.

The values and the matrices of the approximants both follow the continued fraction of tanh. The
coefficients of their polynomials would lose all accuracy from order 20 or so.
"""

import warnings
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from realize._core.arrays import Array
from realize._core.checks import whole
from realize._core.text import engineering, percent, plural
from realize.analysis import stability
from realize.errors import AnalysisError, InputError, RealizeWarning, SingularError
from realize.export._delay_lines import DelayLines
from realize.export._sampled import export_frequencies, signal_labels
from realize.linalg.blocks import sparse_rank
from realize.linalg.pencil import quasi_weierstrass
from realize.models import DDAE, as_ddae
from realize.models.internal import ModelLike

_MOST_STATES = 4000
_DEFAULT_TOL = 1e-4


@dataclass(frozen=True, eq=False, kw_only=True)
class PadeApproximation:
    """The result of `to_state_space`.

    Attributes
    ----------
    system : control.StateSpace
    error : float
        ‖system − model‖ / ‖model‖ over `omega`.
    omega, hz : ndarray
        The frequencies at which the error was measured. Above them it grows fast.
    orders : tuple of int
        Of the approximant for each of ``model.delays``.
    """

    system: Any
    error: float
    omega: Array
    orders: tuple[int, ...]

    @property
    def hz(self) -> Array:
        """`omega` in hertz."""
        return self.omega / (2 * np.pi)

    def __repr__(self) -> str:
        states, top = plural(self.system.nstates, "state"), engineering(self.hz[-1], "Hz")
        return f"<PadeApproximation: {states}, error {percent(self.error)} up to {top}>"


def to_state_space(
    model: ModelLike,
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

    given = export_frequencies(model, hz, omega)[1]
    if tol is not None and order is not None:
        raise InputError("Give tol or order, not both.")
    if tol is not None and not (isinstance(tol, Real) and 0 < float(tol) < 1):
        raise InputError(f"tol is {tol!r}. Give a relative error between 0 and 1.")
    order = None if order is None else whole(order, "order")
    model, tol = as_ddae(model), float(tol or _DEFAULT_TOL)
    if not model.inputs or not given[-1]:
        raise InputError("The error needs a model with inputs, and a frequency above 0 Hz.")
    if len(given) == 1:
        count = int(np.clip(4 * given[0] * model.delays.max(), 500, 20_000))
        given = np.linspace(0, given[0], count + 1)
    s = 1j * given[given > 0]
    exact = model(s)
    orders = np.where(model.delays > 0, order, 0) if order else _lowest_orders(model, s, exact, tol)
    try:
        matrices = _closed_matrices(model, orders)
    except ArithmeticError:
        # An all-pass ends at ±1, and one of the two signs can close a loop with a gain of 1.
        orders = orders if order else orders + (orders > 0)
        try:
            matrices = _closed_matrices(model, orders)
        except ArithmeticError:
            raise InputError(
                "The model, or its approximation of this order, differentiates its input, which a "
                "StateSpace cannot. Use to_frd, or export to SPICE or MATLAB."
            ) from None
    system = control.StateSpace(*matrices, **signal_labels(model.ports))
    error = _relative_error(_realized_response(model, s, orders, matrices), exact)
    if order is None and error > tol:
        text = f"The error {percent(error)} misses tol = {percent(tol)}. Raise tol."
        warnings.warn(text, RealizeWarning, stacklevel=2)
    if _loses_stability(model, matrices[0]):
        text = "The model is stable, but its approximation is not. Raise the band or the order."
        warnings.warn(text, RealizeWarning, stacklevel=2)
    return PadeApproximation(
        system=system, error=error, omega=s.imag, orders=tuple(orders.tolist())
    )


def _lowest_orders(model: DDAE, s: Array, exact: Array, tol: float) -> Array:
    """The order for each delay with which the response at `s` is within `tol` of the `exact` one.

    Loops and cancelling paths magnify the error of a delay, so its bound is tightened until then.
    """
    phases = model.delays * s[-1].imag
    # An all-pass of order n cannot follow more than about 2 n radians.
    orders = np.ceil(np.minimum(phases / 2, _MOST_STATES + 1)).astype(int)
    _require_room(int(orders.max()))
    for allowed in np.maximum(tol * 0.25 ** np.arange(16), 1e-14 * (1 + phases.max())):
        for k in np.flatnonzero(orders):
            top = np.array([1j * phases[k]])
            while abs(_pade_values(top, orders[k])[0] - np.exp(-top[0])) > allowed:
                orders[k] += 1
        if _relative_error(_pade_response(model, s, orders), exact) <= tol:
            break
    return orders


def _require_room(states: int) -> None:
    if states > _MOST_STATES:
        raise InputError(
            f"The approximation needs {states} states or more, and the limit is {_MOST_STATES}. "
            "Narrow the band, or keep the delays exact with to_frd."
        )


def _pade_response(model: DDAE, s: Array, orders: Array) -> Array:
    def terms(points: Array) -> Array:
        pairs = zip(model.delays, orders, strict=True)
        return np.vstack([*(_pade_values(delay * points, order) for delay, order in pairs), points])

    return model._transfer(s, terms)


def _realized_response(model: DDAE, s: Array, orders: Array, matrices: tuple[Array, ...]) -> Array:
    """`_pade_response`, but from `matrices` where time allows, so that their rounding shows."""
    A, B, C, D = matrices
    values = _pade_response(model, s, orders)
    count = int(np.clip(3e8 / (len(A) + 1) ** 3, 1, len(s)))
    for k in np.linspace(len(s) - 1, 0, count).astype(int):
        values[k] = C @ np.linalg.solve(s[k] * np.eye(len(A)) - A, B) + D
    return values


def _relative_error(values: Array, exact: Array) -> float:
    return float(np.linalg.norm(values - exact) / (np.linalg.norm(exact) or 1.0))


def _loses_stability(model: DDAE, A: Array) -> bool:
    if not model.delays[model.A.terms].any() or (np.linalg.eigvals(A).real < 0).all():
        return False
    try:
        return stability(model).stable
    except AnalysisError:
        return False


def _pade_values(x: Array, order: int) -> Array:
    """The approximant of e^(−x) = (1 − tanh(x / 2)) / (1 + tanh(x / 2))."""
    tanh = np.zeros_like(x)
    for k in range(order, 0, -1):
        tanh = x / (4 * k - 2 + x * tanh + 1e-300)
    return (1 - tanh) / (1 + tanh)


def _pade_matrices(delay: float, order: int) -> tuple[Array, ...]:
    """A, B, C and D of the approximant, in coordinates where both Gramians are the identity."""
    weights = 1 / np.sqrt(4 * np.arange(order) + 2)
    first = np.eye(order, 1)
    ladder = np.eye(order, k=1) - np.eye(order, k=-1) + first @ first.T
    inverse, drive = np.linalg.inv(weights[:, None] * ladder * weights), weights[0] * first
    gain = np.sqrt(2 / delay)
    D = np.array([[(-1.0) ** order]])
    return -inverse / delay, gain * inverse @ drive, gain * drive.T @ inverse, D


def _closed_matrices(model: DDAE, orders: Array) -> tuple[Array, ...]:
    """A, B, C and D with an approximant in each line. `ArithmeticError` if that is improper."""
    delay_lines = DelayLines.of(model)
    orders = orders[(delay_lines.lags[:, None] == model.delays).argmax(axis=1)]
    _require_room(model.size + int(orders.sum()))
    n, lines = model.size, list(map(_pade_matrices, delay_lines.lags, orders))
    a, b, c, d = (block_diag(np.zeros((0, 0)), *(line[k] for line in lines)) for k in range(4))
    inlets, outlets = delay_lines.inlets.toarray(), delay_lines.outlets.toarray()
    own, fed, read = delay_lines.direct.toarray() + outlets @ d @ inlets, b @ inlets, outlets @ c
    A = np.block([[own[:n, :n], read[:n]], [fed[:, :n], a]])
    B, C, D = np.vstack([own[:n, n:], fed[:, n:]]), np.hstack([own[n:, :n], read[n:]]), own[n:, n:]
    if sparse_rank(model.sparse_E) < n:
        return _differential_part(block_diag(model.E, np.eye(len(a))), A, B, C, D)
    A[:n], B[:n] = np.linalg.solve(model.E, A[:n]), np.linalg.solve(model.E, B[:n])
    return A, B, C, D


def _differential_part(E: Array, A: Array, B: Array, C: Array, D: Array) -> tuple[Array, ...]:
    """The state-space form of a descriptor system. `ArithmeticError` if it is improper."""
    try:
        form = quasi_weierstrass(E, A)
    except SingularError:
        raise ArithmeticError from None
    order, driven, read = form.order, form.S @ B, C @ form.T
    moved, size = driven[order:], np.linalg.norm(driven[order:]) * np.linalg.norm(read[:, order:])
    for _ in range(1, form.index):
        moved, size = form.N @ moved, size * np.linalg.norm(form.N)
        if np.linalg.norm(read[:, order:] @ moved) > 1e-9 * size:
            raise ArithmeticError
    return form.J, driven[:order], read[:, :order], D - read[:, order:] @ driven[order:]
