"""Auxiliary conditions, which use up the freedom that the samples leave.

Each state must meet exactly K conditions, and real matrices take complex points in pairs. What the
samples do not supply is added at points between them, with values from a guiding model.
"""

import numpy as np

from realize._core.arrays import Array
from realize.interpolation._data import LEFT, Condition, LoewnerProblem, by_modulus
from realize.interpolation._truncation import AffinePencil

_GOLDEN = (5**0.5 - 1) / 2


class AuxiliaryPoints:
    """A repeatable supply of conditions at distinct points, spread over the band.

    Values are moved off the guide's by the share `jitter`. Without it, a guide of lower order
    than the result would meet too many conditions, and leave the pencil singular.
    """

    def __init__(
        self, problem: LoewnerProblem, guide: AffinePencil | None, jitter: float = 0
    ) -> None:
        self._problem, self._guide, self._jitter = problem, guide, jitter
        self._random = np.random.default_rng(0)
        self._count = 0
        points = np.concatenate([dataset.s for dataset in problem.datasets])
        points = by_modulus(points.real + 1j * np.abs(points.imag) if problem.real else points)
        self._points = points if len(points) > 1 else np.append(points, 2 * points[0] or 1j)

    def take(self, side: int, *, paired: bool) -> Condition:
        """The next condition for `side`, along a random direction. If `paired`, it is complex."""
        is_real = self._problem.real and not paired
        h = self._next_row(paired)
        if is_real:
            # For the rational structure this is a negative real point, so a pole that it
            # attracts is stable. With equal weights, √s would give the row of 0 Hz.
            h = h.real - _GOLDEN * h.imag
        matrix = self._response(h)
        matrix = matrix.real if is_real else matrix
        matrix = matrix if side == LEFT else matrix.T
        direction = self._random.normal(size=len(matrix))
        direction /= np.linalg.norm(direction)
        return Condition(complex(np.nan), h, direction, direction @ matrix, paired, matrix)

    def _next_row(self, paired: bool) -> Array:
        """h(s) at a point between two samples, whose gaps are visited by the golden ratio."""
        self._count += 1
        gap = int(self._count * _GOLDEN % 1 * (len(self._points) - 1))
        start, step = self._points[gap], self._points[gap + 1] - self._points[gap]
        point = start + self._random.uniform(0.25, 0.75) * step
        if paired and not point.imag:
            point += 1j * abs(step)
        return self._problem.h(np.array([point]))[0]

    def _response(self, h: Array) -> Array:
        noise = self._random.uniform(0.5, 1, self._problem.shape)
        noise *= self._random.choice([-1, 1], self._problem.shape)
        guess = 0 * noise if self._guide is None else self._guide(h[None])[0]
        if not (np.isfinite(guess).all() and guess.any()):
            return noise
        return guess + self._jitter * np.abs(guess).max() * noise
