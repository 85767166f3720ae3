"""The Kalman filter and smoother for all the variables of a model, and its likelihood."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from realize._core.arrays import Array, frozen
from realize._core.notes import Note
from realize.errors import AnalysisError, InputError, RealizeWarning
from realize.greybox._linear._kernels import run_filter, run_smoother
from realize.greybox._linear._sampled import InitialDistribution, SampledSystem, sampled_system
from realize.greybox._model._arguments import Names, indices_of
from realize.greybox._model._experiment import (
    Experiment,
    Initial,
    IntersampleChoice,
    RecordLike,
    as_record,
    experiment_of,
)
from realize.greybox._model._model import GreyBox, Model, as_model, undelayed_matrices
from realize.greybox._model._noise import covariance_factor
from realize.greybox._model._trajectory import Filtered

# Relative singular values below this belong to initial values that the outputs do not show.
_RANK = 1e-10
# An unknown initial value gets a prior this many times wider than the outputs could explain.
_PRIOR_WIDTH = 1e5


@dataclass(frozen=True)
class FilterPass:
    """What the filter found. Missing samples have the innovation 0 and the std 1."""

    innovations: Array  # Normalized; then, along axis 0, their slope in each unknown initial value.
    stds: Array  # Of each output, given the past and the outputs before it.
    means: Array  # The state at each sample, if it was kept,
    factors: Array  # and a square root of its covariance.
    gain: Array  # The correction of the state by the prediction errors of the last sample.


def filter_pass(
    sampled: SampledSystem, experiment: Experiment, *, keep: bool = False, smooth: bool = False
) -> FilterPass:
    """Filter the record. With `keep` the states are stored, and with `smooth` also smoothed."""
    start, C = sampled.start, sampled.C[sampled.outputs]
    (samples, outputs), n = experiment.y.shape, len(start.mean)
    state = np.vstack([start.mean, start.unknown.T])
    factor = np.transpose(np.linalg.qr(np.hstack([start.factor, np.zeros((n, n))]).T, mode="r"))
    innovations, stds = np.zeros((len(state), samples, outputs)), np.ones((samples, outputs))
    means, factors = np.empty((samples * keep, n)), np.empty((samples * keep, n, n))
    shifts, links = np.empty((samples * smooth, n)), np.empty((samples * smooth, n, 2 * n))
    work = np.empty((outputs + 2 * n,) * 2)
    run_filter(
        _contiguous(sampled.Phi, sampled.L, sampled.kinds, sampled.drive, C, sampled.sensor),
        _contiguous(experiment.y - sampled.direct[:, sampled.outputs], experiment.seen),
        _contiguous(state, factor),
        (np.empty(n + outputs), work),
        (innovations, stds, means, factors, shifts, links),
    )
    _require_finite_likelihood(sampled.system.form.model, experiment.y, innovations, stds)
    if smooth and n:
        run_smoother(means, factors, shifts, links, np.eye(n, n + 1), np.empty((n, 2 * n)))
    gain, last = np.zeros((n, outputs)), experiment.seen[-1]
    top = np.count_nonzero(last)
    gain[:, last] = np.linalg.solve(work[:top, :top].T, work[top : top + n, :top].T).T
    return FilterPass(innovations, stds, means, factors, gain)


def _contiguous(*arrays: Array) -> tuple[Array, ...]:
    # Each other layout would be compiled anew.
    return tuple(map(np.ascontiguousarray, arrays))


def _require_finite_likelihood(model: Model, y: Array, innovations: Array, stds: Array) -> None:
    for column, name in enumerate(model.outputs):
        least = stds[:, column].min(initial=np.inf, where=~np.isnan(stds[:, column]))
        if least <= 1e-15 * np.abs(y[:, column]).max():
            raise AnalysisError(
                f"The model says that the output {name!r} can be predicted exactly, so no "
                "measurement has a likelihood. Give its sensor some noise, as in noise=0.01."
            )
    if not (np.abs(innovations).max() < 1e140 and np.isfinite(stds).all()):
        raise AnalysisError(
            "The prediction overflows: the model is unstable in a way that the measurements do not "
            "correct. Check its parameters, or let a disturbance drive the unstable part."
        )


def fit_initial_state(innovations: Array) -> tuple[Array, Array]:
    """The innovations at the least-squares fit of the unknown initial values, and that fit."""
    errors = innovations[0]
    if len(innovations) == 1:
        return errors, np.zeros(0)
    scaled, sizes = _unit_slopes(innovations)
    best = -np.linalg.lstsq(scaled, errors.ravel()[: len(scaled)], rcond=_RANK)[0] / sizes
    return errors + np.tensordot(best, innovations[1:], 1), best


def reml_penalty(innovations: Array, stds: Array, sizes: Array) -> tuple[float, Array]:
    """The term of restricted maximum likelihood for the fitted initial state, and the leverages.

    It is ½ log det of the state's information, relative to that for `stds` equal to the outputs'
    `sizes`. The fitted state can meet the first samples exactly, so without this term the
    likelihood grows beyond bounds as a sensor's noise goes to zero.
    """
    scaled, _ = _unit_slopes(innovations)
    left, values, _ = np.linalg.svd(scaled, full_matrices=False)
    basis, leverage = left[:, values > _RANK * values.max(initial=0.0)], np.zeros(stds.size)
    leverage[: len(basis)] = np.sum(basis**2, axis=1)
    plain = basis * (stds / sizes).reshape(-1, 1)[: len(basis)]
    penalty = -np.log(np.linalg.svd(plain, compute_uv=False)).sum()
    return float(penalty), leverage.reshape(stds.shape)


def _unit_slopes(innovations: Array) -> tuple[Array, Array]:
    """A column of norm 1 for each unknown, up to where all have died out; and their norms."""
    slopes = innovations[1:].reshape(-1, innovations[0].size)
    sizes = np.sqrt(np.einsum("ij,ij->i", slopes, slopes))
    # What only rounding lets the outputs see must not be scaled up and fitted.
    sizes = np.where(sizes > 1e-12 * sizes.max(initial=0.0), sizes, np.inf)
    return slopes[:, : np.flatnonzero(slopes.any(axis=0)).max(initial=0) + 1].T / sizes, sizes


def log_likelihood(
    model: GreyBox,
    record: RecordLike,
    *,
    initial: Initial = "unknown",
    missing: ArrayLike | None = None,
    intersample: IntersampleChoice = "held",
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
    matrices = undelayed_matrices(model, "The likelihood")
    experiment = experiment_of(model, as_record(record), intersample, missing)
    found = filter_pass(sampled_system(matrices, experiment, initial, []), experiment)
    errors = fit_initial_state(found.innovations)[0]
    constant = experiment.seen.sum() * np.log(2 * np.pi)
    return float(-(np.vdot(errors, errors) + constant) / 2 - np.log(found.stds).sum())


def kalman_filter(
    model: GreyBox,
    record: RecordLike,
    *,
    smooth: bool = False,
    stationary: bool = False,
    wanted: Names | None = None,
    initial: Initial = "unknown",
    missing: ArrayLike | None = None,
    intersample: IntersampleChoice = "held",
) -> Filtered:
    """Estimate a model's variables and disturbances from a record.

    Parameters
    ----------
    model : Model, or the result of `estimate`
    record : TimeRecord or path
        Its times may be uneven. Its signals are matched by name if it has all of the model's
        names, and else in order.
    smooth : bool
        Base each estimate on the whole record, rather than on the samples up to it.
    stationary : bool
        Use from the start the constant gain in which the filter would settle.
    wanted : list of str, optional
        The variables and disturbances to estimate. By default, all that can be.
    initial : {"unknown", "rest", "steady"} or dict
        The state at the first sample: not known, zero, or settled under the first input and the
        disturbances. A dict gives some variables a value, or a pair (value, std), and leaves the
        rest unknown. Each number may be the name of a parameter.
    missing : array_like of bool, shape (samples,) or that of ``record.y``, optional
        True for the samples to ignore.
    intersample : {"held", "linear", "band_limited", "auto"}
        How the inputs run between samples: constant, straight, or along a spline of degree 5.
        "auto" takes "held" or "band_limited", whichever the samples look like.

    Returns
    -------
    Filtered
        ``result["speed"]`` is an estimate, and ``result.std("speed")`` its standard deviation.

    Raises
    ------
    AnalysisError
        If an output or a wanted variable has infinite variance, or needs a derivative of an input
        that `intersample` does not give.

    Examples
    --------
    The mean of the samples so far estimates a constant:

    >>> from realize import TimeRecord
    >>> from realize.greybox import Model
    >>> model = Model(lambda dx: dx.level == 0, variables="level", noise=1.0)
    >>> record = TimeRecord(dt=1, u=[0, 0, 0], y=[1, 2, 6])
    >>> kalman_filter(model, record)["level"].round(6).tolist()
    [1.0, 1.5, 3.0]
    """
    model, record = as_model(model), as_record(record)
    matrices = undelayed_matrices(model, "The Kalman filter")
    experiment = experiment_of(model, record, intersample, missing)
    places = None if wanted is None else indices_of(wanted, (*model.variables, *model.disturbances))
    sampled = sampled_system(matrices, experiment, initial, places)
    if stationary:
        start, wide = _stationary_start(sampled, experiment), sampled.start.unknown[:, :0]
    else:
        wide = _wide_prior(sampled, experiment)
        factor = np.hstack([sampled.start.factor, wide])
        start = InitialDistribution(sampled.start.mean, factor, wide[:, :0])
    found = filter_pass(replace(sampled, start=start), experiment, keep=True, smooth=smooth)
    names, readout = sampled.names, sampled.C[: len(sampled.names)]
    values, y = np.hsplit(frozen(found.means @ sampled.C.T + sampled.direct), [len(names)])
    notes = (
        *_unobservable_notes(names, readout, wide, found),
        *_misfit_notes(model, experiment.seen, found.innovations[0]),
    )
    for note in notes:
        warnings.warn(note, RealizeWarning, stacklevel=2)
    return Filtered(
        t=record.t,
        names=names,
        values=values,
        y=y,
        record=record,
        left_out=sampled.left_out,
        innovations=frozen(np.where(experiment.seen, found.innovations[0], np.nan)),
        gain=frozen(readout @ found.gain),
        notes=notes,
        _readout=readout,
        _factors=found.factors,
    )


def _wide_prior(sampled: SampledSystem, experiment: Experiment) -> Array:
    """The factor of a diffuse prior: each unknown direction, far wider than the outputs allow."""
    unknown, C = sampled.start.unknown, sampled.C[sampled.outputs]
    measured = np.abs(experiment.y - sampled.direct[:, sampled.outputs]).max(axis=0)
    sizes = measured + np.abs(sampled.sensor).max(axis=1)
    response, reach = unknown, np.zeros(unknown.shape[1])
    for kind in sampled.kinds[: 2 * len(unknown) + 2]:
        response = sampled.Phi[kind] @ response
        seen = np.abs(C @ response) / np.where(sizes > 0, sizes, 1.0)[:, None]
        reach = np.maximum(reach, seen.max(axis=0))
    return _PRIOR_WIDTH * unknown / np.maximum(reach, 1e-3 * (reach.max(initial=0.0) or 1.0))


def _stationary_start(sampled: SampledSystem, experiment: Experiment) -> InitialDistribution:
    """The start with the covariance of the Riccati equation, and a mean that meets sample 0."""
    if len(experiment.lengths) > 1 or not experiment.seen[1:].all():
        raise InputError(
            "A stationary filter needs even steps and no missing samples. Leave out stationary=, "
            "or give the record even times."
        )
    Phi, L, C, start = sampled.Phi[1], sampled.L[1], sampled.C[sampled.outputs], sampled.start
    if not len(Phi):
        return start
    # The Riccati solver works best with outputs whose noise has size 1.
    sizes = np.linalg.norm(np.hstack([sampled.sensor, C @ L]), axis=1, keepdims=True)
    sizes[sizes == 0] = 1.0
    scaled, sensor = C / sizes, sampled.sensor / sizes
    try:
        settled = linalg.solve_discrete_are(Phi.T, scaled.T, L @ L.T, sensor @ sensor.T)
    except (linalg.LinAlgError, ValueError):
        raise AnalysisError(
            "This filter has no stationary gain: a mode that does not decay is not measured, or "
            "no disturbance drives it. Add a sensor or a disturbance, or leave out stationary=."
        ) from None
    first = (experiment.y[0] - sampled.direct[0, sampled.outputs] - C @ start.mean) / sizes[:, 0]
    best = np.linalg.lstsq(scaled @ start.unknown, first * experiment.seen[0], rcond=_RANK)[0]
    mean = start.mean + start.unknown @ best
    return InitialDistribution(mean, covariance_factor(settled), start.unknown[:, :0])


def _unobservable_notes(names: Names, C: Array, wide: Array, found: FilterPass) -> Iterator[Note]:
    """A note on the signals in which over 1% of the diffuse prior is left at the end."""
    before, after = np.linalg.norm(C @ wide, axis=1), np.linalg.norm(C @ found.factors[-1], axis=1)
    moved = before > 1e-9 * np.linalg.norm(np.abs(C) @ np.abs(wide), axis=1)
    if lost := ", ".join(compress(names, moved & (after > 1e-2 * before))):
        text = f"The measurements do not determine {lost}, so those estimates mean nothing."
        yield Note("unobservable", f"{text} Give a value under initial=, or measure more.")


def _misfit_notes(model: Model, seen: Array, innovations: Array) -> Iterator[Note]:
    """A note on each output with large innovations, late enough to have forgotten the start."""
    half = len(seen) // 2
    counts = seen[half:].sum(axis=0)
    sizes = np.sqrt((innovations[half:] ** 2).sum(axis=0) / np.maximum(counts, 1))
    for name, size, count in zip(model.outputs, sizes, counts, strict=True):
        if count >= 20 and size > 2:
            yield Note(
                "large_innovations",
                f"The prediction errors of {name!r} are {size:.3g} times as large as the model "
                "expects, so the standard deviations are too small. Raise or estimate the noise "
                "and the disturbances.",
            )
