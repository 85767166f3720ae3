"""How far a physical model is from a black box, as residuals whose squares are summed."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from realize._core.arrays import Array
from realize.errors import InputError
from realize.greybox._linear import derive
from realize.greybox._model import Model
from realize.greybox._reduction import Reduction, reduce
from realize.linalg.pencil import quasi_weierstrass
from realize.measurements import FrequencyResponse, TimeRecord
from realize.models import DDAE

Distance = Callable[[Mapping[str, float]], Array]

_POINTS = 100


def response_distance(model: Model, target: DDAE, data: Any) -> Distance:
    """Log gain and unwrapped phase, in which gains and delays have one minimum each."""
    omega = _band(target, data, follows_delays=len(derive(model).delays) > 1)
    wanted = target(1j * omega)
    sizes = np.abs(wanted)
    if not sizes.any():
        raise InputError("The black box has no response at all. Fit it again.")
    # A black box is least reliable where its response is small.
    weights = (sizes / sizes.max(axis=0).clip(min=1e-300)) ** 0.25 / np.sqrt(sizes.size)
    wanted = np.where(sizes > 0, wanted, 1.0)

    def distance(values: Mapping[str, float]) -> Array:
        ratio = derive(model, values).to_ddae()(1j * omega) / wanted
        gain, phase = np.log(np.abs(ratio) + 1e-30), np.unwrap(np.angle(ratio), axis=0)
        phase -= 2 * np.pi * np.round(phase[: _POINTS // 4].mean(axis=0) / (2 * np.pi))
        return np.append(weights * gain, weights * phase)

    return distance


def _band(target: DDAE, data: Any, *, follows_delays: bool) -> Array:
    """Frequencies at which the black box was fitted, or else at which it has dynamics."""
    record = data[0] if isinstance(data, tuple) else data
    if isinstance(data, FrequencyResponse):
        low, high = data.omega[data.omega > 0].min(), data.omega.max()
    elif isinstance(record, TimeRecord):
        low, high = 2 * np.pi / np.ptp(record.t), 1 / record.dt
    else:
        poles = np.abs(np.linalg.eigvals(quasi_weierstrass(target.E, np.sum(target.A, axis=0)).J))
        rates = [*poles[poles > 1e-9 * poles.max(initial=0)], *1 / target.delays[target.delays > 0]]
        low, high = min(rates, default=1.0) / 9.7, max(rates, default=1.0) * 9.3
    if target.delays.any():
        # Unwrapping needs several points in each turn of the phase, and lags mimic only its start.
        high = min(high, (40 if follows_delays else 2) / target.delays.max())
        low = min(low, high / 100)
        return np.union1d(np.geomspace(low, high, _POINTS), np.linspace(low, high, _POINTS))
    return np.geomspace(low, high, _POINTS)


def coefficient_distance(model: Model, target: DDAE) -> Distance:
    width = max(len(model.variables), target.size) + 1
    wanted = _coefficients(reduce(target), width)
    return lambda values: _coefficients(reduce(model.with_values(**values)), width) - wanted


def _coefficients(system: Reduction, width: int) -> Array:
    """Of the common denominator and of each numerator, the lowest power first."""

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


def transformation_distance(model: Model, target: DDAE) -> Distance:
    """P E = R, P A = A₀ R, P B = B₀ and C = C₀ R, with P and R eliminated by least squares.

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

    def distance(values: Mapping[str, float]) -> Array:
        if n == len(model.variables):
            own = derive(model, values)
            E, A, B, C, D = own.E, own.A[0], own.B[0, :, :-1], own.C[0], own.D[..., :-1]
        else:
            small = reduce(model.with_values(**values))
            E, A, B, C, D = np.eye(len(small.A)), small.A, small.B, small.C, small.D
        system = np.block(
            [
                [np.kron(one, E.T), -np.kron(one, one)],
                [np.kron(one, A.T), -np.kron(box.A, one)],
                [np.kron(one, B.T), np.zeros((B.size, n * n))],
                [np.zeros((C.size, n * n)), np.kron(box.C, one)],
            ]
        )
        wanted = np.concatenate([np.zeros(2 * n * n), box.B.ravel(), C.ravel()])
        left = system @ np.linalg.lstsq(system, wanted)[0] - wanted
        return np.append(left, padded(D) - padded(box.D))

    return distance
