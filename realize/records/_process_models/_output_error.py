"""The output-error fit of a process model to one output, by variable projection."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from realize._core.arrays import Array
from realize._estimation.covariance import spectral_covariance_root
from realize._estimation.gauss_newton import Box, minimize
from realize.records._policy import POLICY, Effort
from realize.records._preparation._nuisance import NoiseModels, Nuisance, error_figures
from realize.records._preparation._records import PreparedRecords
from realize.records._process_models._path import RATE_STEP, Path
from realize.records._regression import Regression, spans_of


class ProcessFit:
    """The best numerators, offsets and initial states for the poles and delays of `paths`.

    `refine` adjusts the paths numbered in `active`, or all. Simulations are taken from `reuse`
    where it has the same path and nuisance parameters.
    """

    def __init__(
        self,
        nuisance: Nuisance,
        paths: Sequence[Path],
        active: Sequence[int] | None = None,
        reuse: "ProcessFit | None" = None,
    ) -> None:
        self.nuisance, self.data, self.paths = nuisance, nuisance.data, tuple(paths)
        self.active = range(len(self.paths)) if active is None else active
        known = reuse._regressors if reuse and reuse.nuisance is nuisance else {}
        self._regressors: dict[Path, tuple[Array, Array]] = {
            path: known.get(path) or self._simulate_regressors(path) for path in self.paths
        }
        blocks = [nuisance.white_baseline, *(self._regressors[path][1] for path in self.paths)]
        self.regression = Regression(np.vstack(blocks))
        solution = self.regression.solve(nuisance.white_output)
        self.innovations = nuisance.white_output - solution @ self.regression.basis
        self.objective = float(self.innovations @ self.innovations)
        self._spans = spans_of([len(block) for block in blocks])
        # Each path has the weights of its numerator, and then its initial states.
        self.baseline, *self._coefficients = (solution[span] for span in self._spans)

    def _forced_response(self, path: Path, weights: Array, *, by_delay: bool = False) -> Array:
        start, segments = self.nuisance.start, self.data.segments
        return np.hstack(
            [path.forced_response(s, start, weights, by_delay=by_delay) for s in segments]
        )

    def _simulate_regressors(self, path: Path) -> tuple[Array, Array]:
        """The responses that the path's coefficients multiply, plain and whitened."""
        data, n = self.data, len(path.rates)
        rows = [self._forced_response(path, np.eye(path.zeros + 1))]
        for k in self.nuisance.unknown_states:
            rows.append(np.zeros((n, data.y.shape[1])))
            rows[-1][:, data.spans[k]] = path.free_response(data.segments[k], np.eye(n))
        plain = np.vstack(rows)
        return plain, self.nuisance.whiten(plain)

    def _simulate(self, path: Path, coefficients: Array) -> Array:
        data, unknown, m = self.data, self.nuisance.unknown_states, path.zeros + 1
        response = self._forced_response(path, coefficients[None, :m])[0]
        states = coefficients[m:].reshape(len(unknown), len(path.rates))
        for k, state in zip(unknown, states, strict=True):
            response[data.spans[k]] += path.free_response(data.segments[k], state[None])[0]
        return response

    def _contribution(self, k: int) -> Array:
        return self._coefficients[k] @ self._regressors[self.paths[k]][0]

    def numerator(self, k: int) -> Array:
        """The weights of the first states of path `k`."""
        return self._coefficients[k][: self.paths[k].zeros + 1]

    def share(self, k: int) -> float:
        """The size of the forced response of path `k`, over that of the output."""
        path = self.paths[k]
        response = self.numerator(k) @ self._regressors[path][0][: path.zeros + 1]
        return float(response.std() / self.data.spread[self.nuisance.output])

    def _jacobian(self, numbers: Sequence[int]) -> Array:
        """For these paths, whitened derivatives by each arcsinh of a rate and then by the delay."""
        rows = []
        for k in numbers:
            path, response = self.paths[k], self._contribution(k)
            for perturbed in path.rate_perturbations():
                change = self._simulate(perturbed, self._coefficients[k]) - response
                rows.append(change / RATE_STEP)
            if path.has_free_delay:
                rows.append(self._forced_response(path, self.numerator(k)[None], by_delay=True)[0])
            else:
                rows.append(np.zeros(len(response)))
        return self.nuisance.whiten(np.array(rows))

    def normal_equations(self) -> tuple[Array, Array]:
        jacobian = self._jacobian(self.active)
        return self.regression.projected_normal_equations(jacobian, self.innovations)

    def refine(self, effort: Effort, *, stable: bool) -> "ProcessFit":
        """The fit after damped Gauss-Newton steps on the rates and delays of the active paths."""
        if not self.active:
            return self
        data, paths = self.data, [self.paths[k] for k in self.active]
        delay_step = max(np.multiply(POLICY.dead_time_step, (data.dt, data.duration)))
        columns: list[ArrayLike] = []
        for path in paths:
            # The arcsinh is a logarithm for fast rates, yet lets a slow one change its sign.
            rates = np.array([path.rates, *_rate_limits(len(path.rates), data, stable=stable)])
            columns.append(np.vstack([np.arcsinh(rates / path.slow_rate), np.ones(rates.shape[1])]))
            longest = min(path.bounds[1], max(data.duration, path.bounds[0]))
            columns.append([[path.delay], [path.bounds[0]], [longest], [delay_step]])
        spans = spans_of([len(path.rates) + 1 for path in paths])

        def evaluate(x: Array) -> "ProcessFit | None":
            new = list(self.paths)
            for k, path, span in zip(self.active, paths, spans, strict=True):
                rates = clip_rates(path.slow_rate * np.sinh(x[span][:-1]), data, stable=stable)
                new[k] = replace(path, rates=rates, delay=x[span][-1])
            return try_process_fit(self.nuisance, new, self.active, self)

        box, ftol = Box(*np.hstack(columns)), effort.gain / self.nuisance.count
        with np.errstate(all="ignore"):
            return minimize(self, evaluate, box, iterations=effort.iterations, ftol=ftol).point

    @cached_property
    def residual(self) -> Array:
        """The output error at all samples, those that do not count included."""
        explained = sum(map(self._contribution, range(len(self.paths))))
        return self.nuisance.centred_output - self.baseline @ self.nuisance.baseline - explained

    @cached_property
    def noise(self) -> NoiseModels:
        return self.nuisance.noise_of(self.residual)

    @cached_property
    def error(self) -> float:
        return error_figures([self.nuisance], [self.residual]).relative

    @property
    def order(self) -> int:
        return sum(path.order for path in self.paths)

    @property
    def parameter_count(self) -> int:
        return sum(path.parameter_count for path in self.paths)

    @cached_property
    def covariance_roots(self) -> list[Array]:
        """R, with RᵀR the covariance, as a block of columns for each path.

        The columns belong to the arcsinh of each rate, the delay, and the numerator's weights.
        """
        if not self.paths:
            return []
        jacobian = self._jacobian(range(len(self.paths)))
        nonlinear = spans_of([len(path.rates) + 1 for path in self.paths])
        rows = [
            np.r_[own, len(jacobian) + linear.start + np.arange(path.zeros + 1)]
            for path, own, linear in zip(self.paths, nonlinear, self._spans[1:], strict=True)
        ]
        jacobian, wanted = np.vstack([jacobian, self.regression.basis]), np.hstack(rows).tolist()
        root = spectral_covariance_root(jacobian, self.innovations, self.nuisance.spans, wanted)
        root = np.pad(root, ((len(self.paths), 0), (0, 0)))
        blocks = [root[:, span] for span in spans_of([len(each) for each in rows])]
        for k, (path, block) in enumerate(zip(self.paths, blocks, strict=True)):
            jumps = path.zeros == path.order and not self.data.segments[0].inputs[path.input].degree
            if jumps or not path.has_free_delay:
                # A jump in the output shows between which two samples it came, and no more.
                block[:, len(path.rates)] = 0
                block[k, len(path.rates)] = self.data.dt / np.sqrt(3) if path.has_free_delay else 0
        return blocks

    def delay_std(self, k: int) -> float:
        """The standard error of the delay of path `k`."""
        return float(np.linalg.norm(self.covariance_roots[k][:, len(self.paths[k].rates)]))


def try_process_fit(
    nuisance: Nuisance,
    paths: Sequence[Path],
    active: Sequence[int] | None = None,
    reuse: ProcessFit | None = None,
) -> ProcessFit | None:
    """A `ProcessFit`, or None if a response overflows."""
    try:
        with np.errstate(all="ignore"):
            fit = ProcessFit(nuisance, paths, active, reuse)
    except (np.linalg.LinAlgError, ValueError):
        return None
    return fit if np.isfinite(fit.objective) else None


def longest_delay(paths: Sequence[Path]) -> float:
    return max((path.delay for path in paths), default=0.0)


def _rate_limits(count: int, data: PreparedRecords, *, stable: bool) -> tuple[Array, Array]:
    """Lower and upper limits. An oscillation above half the sample rate would be an alias."""
    least = POLICY.slowest_decay if stable else -POLICY.fastest_growth
    lower = np.full(count, least / data.duration)
    upper = np.full(count, POLICY.fastest_rate / data.dt)
    upper[1::2] = np.pi / data.dt
    if not stable:
        lower[1::2] = -upper[1::2]
    return lower, upper


def clip_rates(rates: Array, data: PreparedRecords, *, stable: bool) -> Array:
    """The nearest rates whose poles the record can show."""
    rates = np.clip(rates, *_rate_limits(len(rates), data, stable=stable))
    if stable:
        b, omega = rates[:-1:2], rates[1::2]
        # The slow pole of an overdamped pair is near ω² / b.
        omega[:] = np.maximum(omega, np.sqrt(b * POLICY.slowest_decay / data.duration))
        # Less than one cycle cannot show that a plant rings.
        unseen = np.clip(2 - omega * data.duration / np.pi, 0, 1)
        b[:] = np.maximum(b, 2 * POLICY.unseen_damping * unseen * omega)
    return rates
