"""The Kalman filter and smoother, for all the variables of the unreduced model."""

import warnings
from typing import Any

import numpy as np
from scipy import linalg

from realize._core.arrays import Array, frozen
from realize.errors import AnalysisError, InputError, RealizeWarning
from realize.greybox._chain import Chain, chain_of
from realize.greybox._experiment import Experiment, Intersample, as_record, experiment_of
from realize.greybox._innovations import Pass, filter_pass
from realize.greybox._linear import derive
from realize.greybox._model import Names, as_model
from realize.greybox._posedness import places_of
from realize.greybox._start import Initial, Start
from realize.greybox._system import square_root
from realize.greybox._trajectory import Filtered

# An unknown initial value gets a prior this many times wider than the outputs could explain.
_WIDTH = 1e5


def kalman_filter(
    model: Any,
    record: Any,
    *,
    smooth: bool = False,
    stationary: bool = False,
    wanted: Names | None = None,
    initial: Initial = "unknown",
    missing: Any = None,
    intersample: Intersample = "held",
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
    intersample : {"held", "linear", "band_limited"}
        How the inputs run between samples: constant, straight, or along a spline of degree 5.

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
    matrices = derive(model)
    matrices.require_no_delays("The Kalman filter")
    experiment = experiment_of(model, record, intersample, missing)
    places = None if wanted is None else places_of(wanted, (*model.variables, *model.disturbances))
    chain = chain_of(matrices, experiment, initial, places)
    if stationary:
        start, wide = _stationary_start(chain, experiment), chain.start.unknown[:, :0]
    else:
        wide = _wide_prior(chain, experiment)
        start = Start(chain.start.mean, np.hstack([chain.start.factor, wide]), wide[:, :0])
    found = filter_pass(chain, experiment, start, keep=True, smooth=smooth)
    signals, own = frozen(found.means @ chain.C.T + chain.direct), slice(chain.outputs.start)
    names = tuple(chain.system.parts.names[row] for row in chain.rows[own])
    notes = _unobserved(names, chain.C[own], wide, found) + _misfit(chain, experiment, found)
    for note in notes:
        warnings.warn(note, RealizeWarning, stacklevel=2)
    return Filtered(
        t=record.t,
        names=names,
        values=signals[:, own],
        y=signals[:, chain.outputs],
        record=record,
        left_out=chain.left_out,
        innovations=frozen(np.where(experiment.seen, found.innovations[0], np.nan)),
        gain=frozen(chain.C[own] @ found.gain),
        notes=tuple(notes),
        _readout=chain.C[own],
        _factors=found.factors,
    )


def _wide_prior(chain: Chain, experiment: Experiment) -> Array:
    """The unknown directions, each scaled to say nothing, whatever the units."""
    unknown, C = chain.start.unknown, chain.C[chain.outputs]
    measured = np.abs(experiment.y - chain.direct[:, chain.outputs]).max(axis=0)
    sizes = measured + np.abs(chain.sensor).max(axis=1)
    response, reach = unknown, np.zeros(unknown.shape[1])
    for kind in chain.kinds[: 2 * len(unknown) + 2]:
        response = chain.Phi[kind] @ response
        seen = np.abs(C @ response) / np.where(sizes > 0, sizes, 1.0)[:, None]
        reach = np.maximum(reach, seen.max(axis=0))
    return _WIDTH * unknown / np.maximum(reach, 1e-3 * (reach.max(initial=0.0) or 1.0))


def _stationary_start(chain: Chain, experiment: Experiment) -> Start:
    if len(experiment.lengths) > 1 or not experiment.seen[1:].all():
        raise InputError(
            "A stationary filter needs even steps and no missing samples. Leave out stationary=, "
            "or give the record even times."
        )
    Phi, L, C, start = chain.Phi[1], chain.L[1], chain.C[chain.outputs], chain.start
    if not len(Phi):
        return start
    # The Riccati solver works best with outputs whose noise has size 1.
    sizes = np.linalg.norm(np.hstack([chain.sensor, C @ L]), axis=1, keepdims=True)
    sizes[sizes == 0] = 1.0
    scaled, sensor = C / sizes, chain.sensor / sizes
    try:
        settled = linalg.solve_discrete_are(Phi.T, scaled.T, L @ L.T, sensor @ sensor.T)
    except (linalg.LinAlgError, ValueError):
        raise AnalysisError(
            "This filter has no stationary gain: a mode that does not decay is not measured, or "
            "no disturbance drives it. Add a sensor or a disturbance, or leave out stationary=."
        ) from None
    first = (experiment.y[0] - chain.direct[0, chain.outputs] - C @ start.mean) / sizes[:, 0]
    best = np.linalg.lstsq(scaled @ start.unknown, first * experiment.seen[0], rcond=1e-10)[0]
    return Start(start.mean + start.unknown @ best, square_root(settled), start.unknown[:, :0])


def _unobserved(names: tuple[str, ...], C: Array, wide: Array, found: Pass) -> list[str]:
    before, after = np.linalg.norm(C @ wide, axis=1), np.linalg.norm(C @ found.factors[-1], axis=1)
    moved = before > 1e-9 * np.linalg.norm(np.abs(C) @ np.abs(wide), axis=1)
    lost = [name for name, bad in zip(names, moved & (after > 1e-2 * before), strict=True) if bad]
    if not lost:
        return []
    return [
        f"The measurements do not determine {', '.join(lost)}, so those estimates mean nothing. "
        "Give a value under initial=, or measure more."
    ]


def _misfit(chain: Chain, experiment: Experiment, found: Pass) -> list[str]:
    # The second half, in which a wrong initial state has been forgotten.
    half = len(experiment.t) // 2
    counts = experiment.seen[half:].sum(axis=0)
    sizes = np.sqrt((found.innovations[0, half:] ** 2).sum(axis=0) / np.maximum(counts, 1))
    names = chain.system.parts.matrices.model.outputs
    return [
        f"The prediction errors of {name!r} are {size:.3g} times as large as the model expects, so "
        "the standard deviations are too small. Raise or estimate the noise and the disturbances."
        for name, size, count in zip(names, sizes, counts, strict=True)
        if count >= 20 and size > 2
    ]
