"""The output-error fit of a process model by variable projection, its penalties and its DDAE."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from realize._core.arrays import Array
from realize._estimation.covariance import spectral_covariance_root
from realize._estimation.gauss_newton import Box, minimize
from realize.fitting import Delay
from realize.models import DDAE
from realize.records._nuisance import NoiseModels, Nuisance, Regression
from realize.records._policy import POLICY, Effort, Features, Penalty
from realize.records._preparation import PreparedRecords, spans_of
from realize.records._process_models._path import RATE_STEP, Path
from realize.records._result import LEAK, FittedModel, Process
from realize.records._selection import Candidate


class ProcessFit(Regression):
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
        super().__init__(np.vstack(blocks), nuisance.white_output)
        self._spans = spans_of([len(block) for block in blocks])
        # Each path has the weights of its numerator, and then its initial states.
        self.baseline, *self._coefficients = (self.solution[span] for span in self._spans)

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
        return self.projected_normal_equations(self._jacobian(self.active))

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
        return self.nuisance.rms(self.residual) / self.nuisance.variation

    @property
    def order(self) -> int:
        return sum(path.order for path in self.paths)

    @property
    def parameter_count(self) -> int:
        return sum(path.parameter_count for path in self.paths)

    @cached_property
    def covariance_roots(self) -> list[Array]:
        """R, with RᵀR the covariance: for each path, a column for each row of `Path.gradient`."""
        if not self.paths:
            return []
        jacobian = self._jacobian(range(len(self.paths)))
        nonlinear = spans_of([len(path.rates) + 1 for path in self.paths])
        rows = [
            np.r_[own, len(jacobian) + linear.start + np.arange(path.zeros + 1)]
            for path, own, linear in zip(self.paths, nonlinear, self._spans[1:], strict=True)
        ]
        jacobian, wanted = np.vstack([jacobian, self.basis]), np.hstack(rows).tolist()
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


def process_candidate(*fits: ProcessFit) -> Candidate:
    delays = tuple(float(path.delay) for fit in fits for path in fit.paths if path.bounds[1] > 0)
    has_echoes = any(echo_count(fit.paths) for fit in fits)
    return Candidate(
        family="Process model",
        structure="rational" if not delays else "paths" if has_echoes else "dead_time",
        order=sum(fit.order for fit in fits),
        parameter_count=sum(fit.parameter_count for fit in fits),
        delays=delays,
        error=float(np.sqrt(sum(fit.error**2 for fit in fits) / len(fits))),
        samples=len(fits[0].nuisance.kept),
        deviance=sum(fit.nuisance.deviance(fit.noise) for fit in fits),
        features=[each for fit in fits for each in _features(fit)],
    )


def echo_count(paths: Sequence[Path]) -> int:
    """The number of paths beyond the first from each input."""
    return len(paths) - len({path.input for path in paths})


def _features(fit: ProcessFit) -> Features:
    paths, nuisance = fit.paths, fit.nuisance
    # A path has a gain and a dead time besides its poles and zeros.
    extra = sum(max(len(p.rates) + p.zeros + 2 - POLICY.basic_parameters, 0) for p in paths)
    lengths = sum(np.log1p(path.delay / fit.data.dt) for path in paths if path.has_free_delay)
    features: Features = [
        (Penalty.BASIC_PARAMETER, fit.parameter_count - extra),
        (Penalty.EXTRA_PARAMETER, extra),
        (Penalty.INITIAL_STATE, len(nuisance.unknown_states) * sum(len(p.rates) for p in paths)),
        (Penalty.PATH, len(paths)),
        (Penalty.INTEGRATOR, sum(path.integrating for path in paths)),
        (Penalty.DELAY_LENGTH, lengths / np.log(len(nuisance.kept))),
        (Penalty.ECHO, echo_count(paths)),
        *nuisance.features(fit.noise),
    ]
    if paths and (rho := nuisance.penalty_factor(fit.noise)):
        features += [(penalty, rho * count) for penalty, count in _disturbance_like_features(fit)]
    return features


def _disturbance_like_features(fit: ProcessFit) -> Features:
    """The features that more often mimic a slow disturbance than describe the plant."""
    data, paths = fit.data, fit.paths
    slow_poles, integrates = _slow_poles(fit)
    angles = [data.duration * omega for path in paths for omega in _oscillations(path)]
    sparse = [path for path in paths if data.has_few_changes[path.input]]
    unused = set(data.usable_inputs) - {path.input for path in paths}
    lacks_input = any(data.has_few_changes[column] for column in unused)
    return [
        (Penalty.SLOW_POLE, slow_poles),
        (Penalty.SLOW_OSCILLATION, sum(a < b for a in angles for b in POLICY.slow_oscillations)),
        (Penalty.DETAIL, sum(path.zeros + max(path.order - 2, 0) for path in sparse)),
        (Penalty.LATE_RESPONSE, sum(path.delay for path in sparse) / data.duration),
        (Penalty.SPARSE_DRIFT, fit.nuisance.drifting and bool(sparse) and not integrates),
        (Penalty.OSCILLATION, sum(len(_oscillations(path)) for path in sparse)),
        (Penalty.SPARSE_ECHO, echo_count(sparse)),
        (Penalty.UNUSED_INPUT, lacks_input * np.log(max(fit.error / POLICY.unused_input_error, 1))),
    ]


def _oscillations(path: Path) -> list[float]:
    """The frequencies of the pairs of poles that turn faster than they decay."""
    return [pole.imag for pole in path.poles.tolist() if pole.imag > -pole.real]


def _slow_poles(fit: ProcessFit) -> tuple[int, bool]:
    """The number of slow poles that are no plain integrator, and whether the plant integrates."""
    data, paths = fit.data, fit.paths
    slow = [
        int(np.sum(np.abs(path.poles) * data.duration < POLICY.slow_pole)) + path.integrating
        for path in paths
    ]
    if not any(slow):
        return 0, False
    integrates = slow[max(range(len(paths)), key=fit.share)] > 0
    # From rest, an integrator turns the mere level of the input into a drift.
    integrates &= fit.nuisance.start != "rest" or not data.input_varies.any()
    count = 0
    for k in np.flatnonzero(slow).tolist():
        zeros = np.roots(paths[k].numerator_polynomial(fit.numerator(k)))
        is_hidden = (np.abs(zeros) * data.duration < POLICY.slow_zero).any()
        count += slow[k] - (integrates and not is_hidden)
    return count, integrates


def assemble_process_model(fits: Sequence[ProcessFit], *, stable: bool) -> FittedModel:
    """Each path becomes a block of states behind its own delayed input."""
    data, candidate = fits[0].data, process_candidate(*fits)
    record, leak = data.records[0], LEAK / data.duration if stable else 0.0
    lags = sorted({0.0, *(path.delay for fit in fits for path in fit.paths)})
    size, shape = candidate.order, (record.outputs, record.inputs)
    B, C = np.zeros((len(lags), size, shape[1])), np.zeros((shape[0], size))
    D, gain, ramp_gain = np.zeros((len(lags), *shape)), np.zeros(shape), np.zeros(shape)
    blocks, delays, processes, first = [], [], [], 0
    for i, fit in enumerate(fits):
        paths_from = Counter(path.input for path in fit.paths)
        for k, path in enumerate(fit.paths):
            n, j, lag = path.order, path.input, lags.index(path.delay)
            weights, own = np.pad(fit.numerator(k), (0, n - path.zeros)), slice(first, first + n)
            blocks.append(path.state_matrix(leak))
            B[lag, own, j], C[i, own], first = path.realization[:, n], weights[:n], own.stop
            D[lag, i, j] += weights[n]
            if path.integrating:
                ramp_gain[i, j] += path.static_gain(weights) * path.slow_rate
            else:
                gain[i, j] += path.static_gain(weights)
            entry, std = record.ports.entry_name(i, j), fit.delay_std(k)
            if path.bounds[1] > 0:
                delays.append(Delay(float(path.delay), std, share=fit.share(k), entries=(entry,)))
            if paths_from[j] == 1:
                processes.append(_process_terms(path, fit.numerator(k), std, entry, i))
    states = {"A": block_diag(*blocks), "B": B, "C": C} if size else {}
    outputs = [
        [(path, fit.numerator(k), fit.covariance_roots[k]) for k, path in enumerate(fit.paths)]
        for fit in fits
    ]
    is_unknown = ~np.isin(np.arange(record.inputs), data.usable_inputs)
    return FittedModel(
        model=DDAE(**states, D=D, delays=lags),
        candidate=candidate,
        delays=delays,
        nuisances=[fit.nuisance for fit in fits],
        residuals=[fit.residual for fit in fits],
        baselines=[fit.baseline for fit in fits],
        gain=gain,
        ramp_gain=ramp_gain,
        response_std=partial(_response_std, outputs, is_unknown, leak),
        processes=sorted(filter(None, processes), key=lambda each: (each.output, each.input)),
    )


def _process_terms(
    path: Path, weights: Array, std: float, entry: str, output: int
) -> Process | None:
    """None if the path has more than three poles, or zeros that are not real."""
    poles = path.poles
    if len(poles) > 3 or not poles.all():
        return None
    numerator = path.numerator_polynomial(weights)
    zeros, pair = np.roots(numerator), poles[poles.imag > 0]
    if zeros.imag.any() or not zeros.all():
        return None
    return Process(
        entry=entry,
        output=output,
        input=path.input,
        gain=float(numerator[-1] / np.prod(-poles).real),
        time_constants=_time_constants(poles[poles.imag == 0]),
        leads=_time_constants(zeros),
        natural_frequency=float(abs(pair[0])) if len(pair) else None,
        damping=float(-pair[0].real / abs(pair[0])) if len(pair) else None,
        integrating=path.integrating,
        dead_time=float(path.delay),
        dead_time_std=std,
    )


def _time_constants(roots: Array) -> tuple[float, ...]:
    return tuple(sorted((-1 / roots.real).tolist(), key=abs, reverse=True))


def _response_std(
    outputs: list[list[tuple[Path, Array, Array]]], is_unknown: Array, leak: float, s: Array
) -> Array:
    """‖R ∇H(s)‖, from each path with its numerator and its columns of the covariance root R.

    It is infinite for an input whose effect `is_unknown`.
    """
    std = np.zeros((len(s), len(outputs), len(is_unknown)))
    std[:, :, is_unknown] = np.inf
    for i, paths in enumerate(outputs):
        for j in {path.input for path, _, _ in paths}:
            own = (R @ p.gradient(weights, leak, s) for p, weights, R in paths if p.input == j)
            std[:, i, j] = np.linalg.norm(sum(own), axis=0)
    return std
