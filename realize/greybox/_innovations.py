"""One pass of the filter over a chain, and the likelihood that follows from it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from realize._core.arrays import Array
from realize.errors import AnalysisError
from realize.greybox._chain import Chain, chain_of, squared
from realize.greybox._experiment import Experiment, Intersample, as_record, experiment_of
from realize.greybox._kernels import run_filter, run_smoother
from realize.greybox._linear import derive
from realize.greybox._model import as_model
from realize.greybox._start import Initial, Start

_RANK = 1e-10


@dataclass(frozen=True)
class Pass:
    """What the filter found. Missing samples have the innovation 0 and the spread 1.

    Attributes
    ----------
    innovations : ndarray, shape (1 + unknowns, samples, outputs)
        Normalized, and their slopes in the unknown initial values.
    spreads : ndarray, shape (samples, outputs)
        Each output's standard deviation, given the past and the outputs before it.
    gain : ndarray, shape (states, outputs)
        The correction of the state by the prediction errors of the last sample.
    """

    innovations: Array
    spreads: Array
    means: Array
    factors: Array
    gain: Array


def filter_pass(
    chain: Chain, experiment: Experiment, start: Start, *, keep: bool = False, smooth: bool = False
) -> Pass:
    (samples, outputs), n = experiment.y.shape, len(start.mean)
    state = np.ascontiguousarray(np.vstack([start.mean, start.unknown.T]))
    innovations, spreads = np.zeros((len(state), samples, outputs)), np.ones((samples, outputs))
    means, factors = np.empty((samples * keep, n)), np.empty((samples * keep, n, n))
    shifts, links = np.empty((samples * smooth, n)), np.empty((samples * smooth, n, 2 * n))
    work, C = np.empty((outputs + 2 * n,) * 2), np.ascontiguousarray(chain.C[chain.outputs])
    run_filter(
        np.ascontiguousarray(chain.Phi),
        np.ascontiguousarray(chain.L),
        chain.kinds,
        chain.drive,
        C,
        np.ascontiguousarray(chain.sensor),
        np.ascontiguousarray(experiment.y - chain.direct[:, chain.outputs]),
        experiment.seen,
        state,
        squared(start.factor),
        np.empty(n + outputs),
        work,
        innovations,
        spreads,
        means,
        factors,
        shifts,
        links,
    )
    _require_sound(chain, experiment, innovations, spreads)
    if smooth and n:
        run_smoother(means, factors, shifts, links, np.eye(n, n + 1), np.empty((n, 2 * n)))
    gain, last = np.zeros((n, outputs)), experiment.seen[-1]
    top = np.count_nonzero(last)
    gain[:, last] = np.linalg.solve(work[:top, :top].T, work[top : top + n, :top].T).T
    return Pass(innovations, spreads, means, factors, gain)


def _require_sound(
    chain: Chain, experiment: Experiment, innovations: Array, spreads: Array
) -> None:
    names = list(chain.system.parts.matrices.model.outputs)
    for column, name in enumerate(names):
        least = spreads[:, column].min(initial=np.inf, where=~np.isnan(spreads[:, column]))
        if least <= 1e-15 * np.abs(experiment.y[:, column]).max():
            raise AnalysisError(
                f"The model says that the output {name!r} can be predicted exactly, so no "
                "measurement has a likelihood. Give its sensor some noise, as in noise=0.01."
            )
    if not (np.abs(innovations).max() < 1e140 and np.isfinite(spreads).all()):
        raise AnalysisError(
            "The prediction overflows: the model is unstable in a way that the measurements do not "
            "correct. Check its parameters, or let a disturbance drive the unstable part."
        )


def without_unknowns(innovations: Array) -> tuple[Array, Array]:
    """The innovations at the best unknown initial values, and those values."""
    errors = innovations[0]
    if len(innovations) == 1:
        return errors, np.zeros(0)
    scaled, sizes = _unit_slopes(innovations)
    best = -np.linalg.lstsq(scaled, errors.ravel()[: len(scaled)], rcond=_RANK)[0] / sizes
    return errors + np.tensordot(best, innovations[1:], 1), best


def price_of_unknowns(innovations: Array, spreads: Array, sizes: Array) -> tuple[float, Array]:
    """What to take off the log likelihood for fitting the initial state, and the leverages.

    The fitted state can meet the first samples exactly, so without this price the likelihood grows
    beyond bounds as a sensor's noise goes to zero. It is the term of restricted maximum likelihood,
    ½ log det of the state's information, relative to that for spreads of the outputs' `sizes`.
    """
    scaled, _ = _unit_slopes(innovations)
    left, values, _ = np.linalg.svd(scaled, full_matrices=False)
    basis, leverage = left[:, values > _RANK * values.max(initial=0.0)], np.zeros(spreads.size)
    leverage[: len(basis)] = np.sum(basis**2, axis=1)
    plain = basis * (spreads / sizes).reshape(-1, 1)[: len(basis)]
    price = -np.log(np.linalg.svd(plain, compute_uv=False)).sum()
    return float(price), leverage.reshape(spreads.shape)


def _unit_slopes(innovations: Array) -> tuple[Array, Array]:
    """A column of norm 1 for each unknown, up to where all have died out; and their norms."""
    slopes = innovations[1:].reshape(-1, innovations[0].size)
    sizes = np.sqrt(np.einsum("ij,ij->i", slopes, slopes))
    # What only rounding lets the outputs see must not be scaled up and fitted.
    sizes = np.where(sizes > 1e-12 * sizes.max(initial=0.0), sizes, np.inf)
    return slopes[:, : np.flatnonzero(slopes.any(axis=0)).max(initial=0) + 1].T / sizes, sizes


def gaussian_log_likelihood(errors: Array, spreads: Array, count: int) -> float:
    return float(
        -0.5 * (np.vdot(errors, errors) + count * np.log(2 * np.pi)) - np.log(spreads).sum()
    )


def log_likelihood(
    model: Any,
    record: Any,
    *,
    initial: Initial = "unknown",
    missing: Any = None,
    intersample: Intersample = "held",
) -> float:
    """The logarithm of the probability density of the measured outputs.

    Parameters
    ----------
    model, record, initial, missing, intersample
        As for `kalman_filter`. What is unknown of the initial state takes its most likely value.

    Examples
    --------
    >>> from realize import TimeRecord
    >>> from realize.greybox import Model
    >>> model = Model(lambda x, u: x.a == u.b, variables="a", inputs="b", noise=1.0)
    >>> round(log_likelihood(model, TimeRecord(dt=1, u=[1, 2], y=[1, 2])), 4)
    -1.8379
    """
    model = as_model(model)
    matrices = derive(model)
    matrices.require_no_delays("The likelihood")
    experiment = experiment_of(model, as_record(record), intersample, missing)
    chain = chain_of(matrices, experiment, initial, [])
    found = filter_pass(chain, experiment, chain.start)
    errors = without_unknowns(found.innovations)[0]
    return gaussian_log_likelihood(errors, found.spreads, int(experiment.seen.sum()))
