"""One-sided derivatives of the signals that a user passes as functions of time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from realize._core.arrays import Array, real
from realize.errors import InputError
from realize.linalg.ranks import EPSILON

_POINTS = chebyshev.chebpts1(20)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_POINTS, len(_POINTS) - 1))


@dataclass(frozen=True)
class Jet:
    """Derivatives 0, 1, … along axis 0; the size of what was added up to get them; their errors."""

    values: Array
    sizes: Array
    errors: Array

    @classmethod
    def exact(cls, values: Array) -> "Jet":
        return cls(values, np.abs(values), np.zeros_like(values))

    def __add__(self, other: "Jet") -> "Jet":
        return Jet(self.values + other.values, self.sizes + other.sizes, self.errors + other.errors)

    def __getitem__(self, picked: Any) -> "Jet":
        return Jet(self.values[picked], self.sizes[picked], self.errors[picked])

    def times(self, matrix: Any) -> "Jet":
        """The matrix applied to each derivative."""
        bound = abs(matrix).T
        return Jet(self.values @ matrix.T, self.sizes @ bound, self.errors @ bound)

    @classmethod
    def stacked(cls, jets: "list[Jet]") -> "Jet":
        return cls(*np.swapaxes([(jet.values, jet.sizes, jet.errors) for jet in jets], 0, 1))


class Signal:
    """A function of time, a constant, or None for zero."""

    def __init__(self, given: Any, width: int, name: str) -> None:
        self.width, self.name = width, name
        self.function: Callable[[float], Any] | None = given if callable(given) else None
        if self.function is None:
            self.constant = self._checked(0.0 if given is None else given, name)

    def _checked(self, value: Any, name: str) -> Array:
        array = real(value, name)
        if array.ndim and (array.size != self.width or np.squeeze(array).ndim > 1):
            remedy = (
                "" if self.function else " Derivatives are needed, so pass samples as a spline."
            )
            raise InputError(
                f"{name} has shape {array.shape}, but needs {self.width} values.{remedy}"
            )
        return np.broadcast_to(array.ravel(), self.width)

    def jet(self, time: float, reach: float, count: int) -> Jet:
        """From values between `time` and `time + reach`, as near to `time` as smoothness asks."""
        if self.function is None:
            return Jet.exact(np.vstack([self.constant, np.zeros((count - 1, self.width))]))
        series = self._series(time, reach)
        amplitude = np.abs(series).max(axis=0)
        scale, widest, best = (
            np.where(amplitude > 0, amplitude, 1),
            abs(reach),
            (np.inf, series, reach),
        )
        for _ in range(40):
            roughness = (np.abs(series[-3:]) / scale).max(initial=0.0)
            best = min(best, (roughness, series, reach), key=lambda trial: trial[0])
            if roughness < 100 * EPSILON:
                break
            reach /= 2
            series = self._series(time, reach)
        _, series, reach = best
        noise = 4 * np.abs(series[-3:]).max(axis=0) + 8 * EPSILON * amplitude
        series = np.where(np.abs(series) > noise, series, 0)
        degrees = (np.arange(len(series))[:, None] * (series != 0)).max(axis=0, initial=0)
        weights = np.array(
            [
                chebyshev.chebval(-1.0, chebyshev.chebder(np.eye(len(series)), k, 2 / reach))
                for k in range(count)
            ]
        )
        values = weights @ series
        errors = np.abs(weights) @ (noise * (np.arange(len(series))[:, None] <= degrees + 2))
        return Jet(values, np.abs(values) + amplitude / widest ** np.arange(count)[:, None], errors)

    def _series(self, time: float, reach: float) -> Array:
        assert self.function is not None
        times = (time + reach * (_POINTS + 1) / 2).tolist()
        return _TO_SERIES @ [self._checked(self.function(t), f"{self.name}({t:g})") for t in times]
