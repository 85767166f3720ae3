"""One output as a sum of paths, fitted by variable projection."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from realize._core.arrays import Array
from realize._estimation.ar_noise import ARNoise
from realize._estimation.covariance import spectral_standard_errors
from realize._estimation.gauss_newton import Box, minimize
from realize.records._frame import Frame, Regression
from realize.records._path import Path
from realize.records._study import Study, spans_of

_DIFFERENCE = 1e-6
# Limits on rates: per sample, and per record for the slowest decay and the fastest growth.
_FASTEST = 10.0
_SLOWEST = 1e-3
_WILDEST = 12.0


class Channel:
    """The best numerators, offsets and initial states for the poles and delays of `paths`.

    Refinement moves the paths numbered in `active`. Responses are reused from `like`.
    """

    def __init__(
        self,
        frame: Frame,
        paths: Sequence[Path],
        active: Sequence[int] | None = None,
        like: "Channel | None" = None,
    ) -> None:
        self.frame, self.paths = frame, tuple(paths)
        self.active = range(len(self.paths)) if active is None else active
        known = (
            dict(zip(like.paths, like.blocks, strict=True)) if like and like.frame is frame else {}
        )
        self.blocks: list[tuple[Array, Array]] = [
            known.get(p) or self._block(p) for p in self.paths
        ]
        self.regression = Regression(np.vstack([frame.fixed[1:], *(w for _, w in self.blocks)]))
        solution = self.regression.solve(frame.fixed[0])
        self.innovations = frame.fixed[0] - solution @ self.regression.basis
        self.objective = float(self.innovations @ self.innovations)
        spans = spans_of([len(frame.baseline), *(len(raw) for raw, _ in self.blocks)])
        self.baseline, *self.coefficients = (solution[span] for span in spans)

    @cached_property
    def _unknown(self) -> list[int]:
        return [k for k in range(len(self.frame.study.segments)) if self.frame.has_unknown_state(k)]

    def _forced(self, path: Path, weights: Array, *, by_delay: bool = False) -> Array:
        segments, start = self.frame.study.segments, self.frame.start
        return np.hstack([path.forced(s, start, weights, by_delay=by_delay) for s in segments])

    def _block(self, path: Path) -> tuple[Array, Array]:
        """The responses that the path's coefficients multiply, plain and weighted."""
        study, n = self.frame.study, len(path.rates)
        rows = [self._forced(path, np.eye(path.zeros + 1))]
        for k in self._unknown:
            rows.append(np.zeros((n, study.y.shape[1])))
            rows[-1][:, study.spans[k]] = path.free(study.segments[k], np.eye(n))
        raw = np.vstack(rows)
        return raw, self.frame.weighted(raw)

    def _response(self, path: Path, coefficients: Array) -> Array:
        study, m = self.frame.study, path.zeros + 1
        response = self._forced(path, coefficients[None, :m])[0]
        states = coefficients[m:].reshape(len(self._unknown), len(path.rates))
        for k, state in zip(self._unknown, states, strict=True):
            response[study.spans[k]] += path.free(study.segments[k], state[None])[0]
        return response

    def numerator(self, k: int) -> Array:
        """The weights of the first states of path `k`."""
        return self.coefficients[k][: self.paths[k].zeros + 1]

    def share(self, k: int) -> float:
        """The size of the response through path `k`, over that of the output."""
        response = self.numerator(k) @ self.blocks[k][0][: self.paths[k].zeros + 1]
        return float(response.std() / self.frame.study.spread[self.frame.output])

    def _slopes(self) -> Array:
        """The weighted derivatives by each active path's coded rates and then its delay."""
        rows = []
        for k in self.active:
            path, coefficients = self.paths[k], self.coefficients[k]
            response = coefficients @ self.blocks[k][0]
            for step in np.diag(_DIFFERENCE * np.hypot(path.rates, path.slow)):
                moved = self._response(replace(path, rates=path.rates + step), coefficients)
                rows.append((moved - response) / _DIFFERENCE)
            if path.has_free_delay:
                rows.append(self._forced(path, self.numerator(k)[None], by_delay=True)[0])
            else:
                rows.append(np.zeros(len(response)))
        return self.frame.weighted(np.array(rows))

    def normal_equations(self) -> tuple[Array, Array]:
        rows = self.regression.remainder(self._slopes())
        return rows @ rows.T, rows @ self.innovations

    def refined(self, iterations: int, gain: float, *, stable: bool) -> "Channel":
        """Descend until a step gains less than `gain` in χ²."""
        if not self.active:
            return self
        study, paths = self.frame.study, [self.paths[k] for k in self.active]
        columns: list[ArrayLike] = []
        for path in paths:
            lower, upper = _limits(len(path.rates), study, stable=stable)
            coded = np.arcsinh(np.array([path.rates, lower, upper]) / path.slow)
            reach = max(2 * study.dt, 0.02 * study.duration)
            longest = min(path.bounds[1], max(study.duration, path.bounds[0]))
            delay = [[path.delay], [path.bounds[0]], [longest], [reach]]
            columns += [np.vstack([coded, np.ones(len(path.rates))]), delay]
        spans = spans_of([len(path.rates) + 1 for path in paths])

        def moved(x: Array) -> "Channel | None":
            new = list(self.paths)
            for k, path, span in zip(self.active, paths, spans, strict=True):
                rates = path.slow * np.sinh(x[span][:-1])
                rates = within_limits(rates, study, stable=stable)
                new[k] = replace(path, rates=rates, delay=x[span][-1])
            return attempt(self.frame, new, self.active, self)

        box, ftol = Box(*np.hstack(columns)), gain / self.frame.count
        with np.errstate(all="ignore"):
            return minimize(self, moved, box, iterations=iterations, ftol=ftol).point

    @cached_property
    def residual(self) -> Array:
        """On all samples of the study."""
        explained = sum(c @ raw for c, (raw, _) in zip(self.coefficients, self.blocks, strict=True))
        return self.frame.centred - self.baseline @ self.frame.baseline - explained

    @cached_property
    def colours(self) -> tuple[ARNoise, ...]:
        return self.frame.colours_of(self.residual)

    @cached_property
    def error(self) -> float:
        return self.frame.error(self.residual)

    @property
    def order(self) -> int:
        return sum(path.order for path in self.paths)

    @property
    def parameter_count(self) -> int:
        return sum(path.parameter_count for path in self.paths)

    @property
    def initial_values(self) -> int:
        """Number of initial states estimated."""
        return len(self._unknown) * sum(len(path.rates) for path in self.paths)

    @cached_property
    def delay_errors(self) -> Array:
        """The standard error of each path's delay."""
        errors, whole = np.zeros(len(self.paths)), Channel(self.frame, self.paths, like=self)
        free = [k for k, path in enumerate(self.paths) if path.has_free_delay]
        if free:
            rows = np.cumsum([len(path.rates) + 1 for path in self.paths])[free] - 1
            jacobian = np.vstack([whole._slopes(), self.regression.basis])
            errors[free] = spectral_standard_errors(
                jacobian, self.innovations, self.frame.spans, rows
            )
        for k in free:
            # A jump in the output shows between which two samples it came, and no more.
            path = self.paths[k]
            if (
                path.zeros == path.order
                and not self.frame.study.segments[0].drives[path.input].degree
            ):
                errors[k] = self.frame.study.dt / np.sqrt(3)
        return errors


def _limits(count: int, study: Study, *, stable: bool) -> tuple[Array, Array]:
    """An oscillation above half the sample rate could not be told from its alias."""
    lower = np.full(count, (_SLOWEST if stable else -_WILDEST) / study.duration)
    upper = np.full(count, _FASTEST / study.dt)
    upper[1::2] = np.pi / study.dt
    if not stable:
        lower[1::2] = -upper[1::2]
    return lower, upper


def within_limits(rates: Array, study: Study, *, stable: bool) -> Array:
    """The nearest rates whose poles the record can show."""
    rates = np.clip(rates, *_limits(len(rates), study, stable=stable))
    if stable:
        # The slow pole of an overdamped pair is near ω² / b.
        rates[1::2] = np.maximum(rates[1::2], np.sqrt(rates[:-1:2] * _SLOWEST / study.duration))
        # Less than one swing cannot show that a plant rings.
        unseen = np.clip(2 - rates[1::2] * study.duration / np.pi, 0, 1)
        rates[:-1:2] = np.maximum(rates[:-1:2], 1.4 * unseen * rates[1::2])
    return rates


def attempt(
    frame: Frame,
    paths: Sequence[Path],
    active: Sequence[int] | None = None,
    like: Channel | None = None,
) -> Channel | None:
    """A `Channel`, or None if a response overflows."""
    try:
        with np.errstate(all="ignore"):
            channel = Channel(frame, paths, active, like)
    except (np.linalg.LinAlgError, ValueError):
        return None
    return channel if np.isfinite(channel.objective) else None
