"""The process models of all outputs as one DDAE, with the standard error of its response."""

from collections import Counter
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from realize._core.arrays import Array
from realize.fitting import Delay
from realize.models import DDAE
from realize.records._process_models._output_error import ProcessFit, process_candidate
from realize.records._process_models._path import RATE_STEP, Path
from realize.records._result import LEAK, FittedModel, Process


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
            blocks.append(_state_matrix(path, leak))
            B[lag, own, j], C[i, own], first = path.realization[:, n], weights[:n], own.stop
            D[lag, i, j] += weights[n]
            if path.integrating:
                ramp_gain[i, j] += _static_gain(path, weights) * path.slow_rate
            else:
                gain[i, j] += _static_gain(path, weights)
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


def _state_matrix(path: Path, leak: float) -> Array:
    """A, in which an integrator decays at the rate `leak`."""
    A = path.realization[:, :-1].copy()
    if path.integrating:
        A[-1, -1] = -leak
    return A


def _static_gain(path: Path, weights: Array) -> float:
    """From the input to the output; or from the integrator's state, if the path has one."""
    AB, n = path.realization, len(path.rates)
    states = np.linalg.lstsq(AB[:n, :n], -AB[:n, n], rcond=1e-15)[0]
    return float(weights[:n] @ states + weights[n])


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
            own = (R @ _gradient(p, weights, leak, s) for p, weights, R in paths if p.input == j)
            std[:, i, j] = np.linalg.norm(sum(own), axis=0)
    return std


def _gradient(path: Path, weights: Array, leak: float, s: Array) -> Array:
    """The derivatives of a path's transfer function, in the order of `covariance_roots`."""

    def state_responses(path: Path) -> Array:
        pencil = s[:, None, None] * np.eye(path.order) - _state_matrix(path, leak)
        states = np.linalg.solve(pencil, path.realization[None, :, -1:])[:, :, 0]
        return np.vstack([states.T, np.ones(len(s))])[: len(weights)] * np.exp(-s * path.delay)

    own = state_responses(path)
    changes = (state_responses(each) - own for each in path.rate_perturbations())
    return np.vstack([*(weights @ each / RATE_STEP for each in changes), -s * (weights @ own), own])
