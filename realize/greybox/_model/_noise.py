"""A model's noise at given parameters: shaping filters, and square roots of covariances."""

import math
from typing import Any

import numpy as np
from scipy import linalg

from realize._core.arrays import Array, real
from realize._core.checks import number
from realize.errors import InputError
from realize.greybox._model._arguments import Named, value_of
from realize.greybox._model._model import Model


def _nonnegative(quantity: object, p: Named, name: str) -> float:
    """The value of an intensity or a standard deviation."""
    value = number(value_of(quantity, p), name)
    if value < 0:
        raise InputError(
            f"{name} is {value:g}, but cannot be negative. If it is a parameter, give it lower=0."
        )
    return value


def initial_value(given: Any, p: Named, name: str) -> tuple[float, float]:
    """The value and the standard deviation that an entry of `initial` states."""
    value, std = given if isinstance(given, tuple | list) and len(given) == 2 else (given, 0.0)
    value = number(value_of(value, p), f"The initial value of {name!r}")
    return value, _nonnegative(std, p, f"The initial std of {name!r}")


def shaping_filters(model: Model, p: Named) -> list[tuple[Array, Array]]:
    """Numerator and monic denominator that make each disturbance from unit white noise."""
    filters = []
    for name, source in model.disturbances.items():
        top = _coefficients(source.numerator, p, f"The numerator of {name!r}")
        bottom = _coefficients(source.denominator, p, f"The denominator of {name!r}")
        if len(top) > len(bottom):
            raise InputError(
                f"The numerator of {name!r} has a higher degree than its denominator, which would "
                "differentiate white noise. Add poles to the denominator."
            )
        gain = math.sqrt(_nonnegative(source.intensity, p, f"The intensity of {name!r}"))
        filters.append((gain * top / bottom[0], bottom / bottom[0]))
    return filters


def _coefficients(given: Any, p: Named, name: str) -> Array:
    given = value_of(given, p)
    items = given if np.iterable(given) else [given]
    coefficients = np.trim_zeros(np.array([number(value_of(c, p), name) for c in items]), "f")
    if not len(coefficients):
        raise InputError(f"{name} is zero. Give coefficients, the highest power first.")
    return coefficients


def companion_form(top: Array, bottom: Array) -> tuple[Array, Array, Array, Array]:
    """A, b, c and d of the filter top / bottom, in a scaled controllable canonical form."""
    order = len(bottom) - 1
    top = np.append(np.zeros(order + 1 - len(top)), top)
    A = np.eye(order, k=-1)
    A[:1] = -bottom[1:]
    # The size of the poles, which keeps the states of a fast filter alike in size.
    rate = (np.abs(bottom[1:]) ** (1 / np.arange(1, order + 1))).max(initial=0.0) or 1.0
    scales = rate ** -np.arange(order)
    reading = (top[1:] - top[0] * bottom[1:]) * scales
    return A * scales / scales[:, None], np.eye(order, 1).ravel(), reading, top[0]


def covariance_factor(covariance: Array) -> Array:
    """Factors L with L Lᵀ = covariance, for stacks of matrices that may be singular."""
    sizes = np.sqrt(np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 0))[..., None]
    units = np.where(sizes > 0, sizes, 1.0)
    values, vectors = np.linalg.eigh(covariance / units / units.swapaxes(-1, -2))
    return sizes * vectors * np.sqrt(np.maximum(values, 0))[..., None, :]


def stationary_factor(A: Array, G: Array, *, discrete: bool) -> Array | None:
    """A square root of the covariance in which the state settles; None if it does not settle."""
    if not len(A):
        return np.zeros((0, 0))
    A, (scales, _) = linalg.matrix_balance(A, permute=False, separate=True)
    poles, G = np.linalg.eigvals(A), G / scales[:, None]
    margins = 1 - np.abs(poles) if discrete else -poles.real / (np.abs(A).max() or 1.0)
    if margins.min() <= 1e-13:
        return None
    if discrete:
        return scales[:, None] * covariance_factor(linalg.solve_discrete_lyapunov(A, G @ G.T))
    return scales[:, None] * covariance_factor(linalg.solve_continuous_lyapunov(A, -G @ G.T))


def sensor_factor(model: Model, p: Named) -> Array:
    """A square root of the covariance of the measurement noise. Outputs without any get zero."""
    count = len(model.outputs)
    if model.noise is None or hasattr(model.noise, "keys"):
        given = model.noise or {}
        return np.diag(
            [_nonnegative(given.get(n, 0), p, f"The noise of {n!r}") for n in model.outputs]
        )
    covariance = real(value_of(model.noise, p), "noise")
    if covariance.ndim == 0:
        return _nonnegative(covariance, p, "noise") * np.eye(count)
    if covariance.shape == (count, count):
        factor, sizes = covariance_factor(covariance), np.sqrt(np.abs(np.diag(covariance)))
        if (np.abs(factor @ factor.T - covariance) <= 1e-9 * np.outer(sizes, sizes)).all():
            return factor
    raise InputError(
        f"noise has shape {covariance.shape}, and is not a {count}×{count} covariance matrix: "
        "symmetric and positive semidefinite. For standard deviations, give a dict by output."
    )
