"""Checks of users' arguments. Each returns the value in its plain type, or says why not."""

from collections.abc import Sequence
from numbers import Integral
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from realize._core.arrays import Array, real
from realize.errors import InputError

Choice = TypeVar("Choice", bound=str)


def one_of(value: object, name: str, choices: Sequence[Choice]) -> Choice:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r:.60}. Use one of {', '.join(map(repr, choices))}.")
    return next(choice for choice in choices if choice == value)


def flag(value: object, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} is {value!r:.60}. Give True or False.")
    return bool(value)


def whole(value: object, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r:.60}. Give a whole number, {least} or more.")
    return int(value)


def number(value: ArrayLike, name: str) -> float:
    """One real, finite number."""
    array = real(value, name)
    if array.ndim:
        raise InputError(f"{name} must be one number, not shape {array.shape}.")
    return float(array)


def positive(value: ArrayLike, name: str, quantity: str = "number") -> float:
    array = real(value, name)
    if array.ndim or array <= 0:
        raise InputError(f"{name} is {value!r:.60}. Give one positive {quantity}.")
    return float(array)


def frequency_grid(
    hz: ArrayLike | None, omega: ArrayLike | None, *, signed: bool = False
) -> tuple[Array, Array]:
    """The frequencies in hertz and in rad/s, from whichever of the two was given."""
    given = hz if omega is None else omega
    if given is None or (hz is not None and omega is not None):
        raise InputError("Give the frequencies once: hz= in hertz, or omega= in rad/s.")
    name = "hz" if omega is None else "omega"
    grid = np.atleast_1d(real(given, name))
    if grid.ndim != 1:
        raise InputError(f"{name} must be a vector, not shape {grid.shape}. Flatten it.")
    if not grid.size:
        raise InputError(f"The response is empty: {name} holds no frequency. Give some samples.")
    if grid.min() < 0 and not signed:
        raise InputError(
            f"{name} holds negative frequencies, down to {grid.min():g}. They repeat the positive "
            f"ones for a real system: keep the samples with {name} >= 0."
        )
    return (grid, 2 * np.pi * grid) if omega is None else (grid / (2 * np.pi), grid)


def per_sample(value: ArrayLike, shape: tuple[int, ...], name: str) -> Array:
    """Broadcast one real number, one for each frequency or one for each value to `shape`."""
    given = real(value, name)
    array = given[:, None, None] if given.ndim == 1 else given
    if array.ndim in (0, 3) and all(a in (1, b) for a, b in zip(array.shape, shape, strict=False)):
        return np.broadcast_to(array, shape)
    raise InputError(f"{name} has shape {given.shape}. Give a number, {shape[:1]} or {shape}.")
