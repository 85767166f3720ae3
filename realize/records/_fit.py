"""From time records and the user's options to a result."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from realize._core.arrays import Array, frozen
from realize._core.checks import flag
from realize._estimation.options import FitOptions, Progress, call_text
from realize.analysis.internal import verdicts_on_fit
from realize.errors import InputError, RealizeWarning
from realize.measurements import TimeRecord
from realize.measurements.internal import as_records
from realize.models import Structure
from realize.models.internal import with_ports
from realize.records._caveats import caveats, shortfall
from realize.records._choice import choose
from realize.records._frame import PRECISION
from realize.records._glitches import without_glitches
from realize.records._outcome import Outcome
from realize.records._request import Request
from realize.records._result import RecordFit
from realize.records._study import prepare, require_usable
from realize.spectra import estimate_response
from realize.spectra.internal import IntersampleLike, intersample_of, require_independent

# In samples: a dead time this near to half a sample is what a hold would cause.
_HALF_SAMPLE_SLACK = 0.1
# A hold may raise the error by this factor.
_HOLD_SACRIFICE = 1.05
_HOLD_NOTE = (
    "The input is smooth, but it is taken as held between samples, which needs a smaller model. "
    "With intersample='band_limited', the hold's half sample counts as a lag of the plant."
)


def fit_record(
    record: TimeRecord | Sequence[TimeRecord],
    structure: str | Structure = "auto",
    *,
    tol: float | None = None,
    order: int | None = None,
    delays: Any = None,
    weight: str | None = None,
    stable: bool = True,
    robust: bool = False,
    intersample: IntersampleLike = "auto",
    progress: Progress | None = None,
) -> RecordFit:
    """Fit a continuous-time model with delays to logged inputs and outputs.

    `realize.fit` calls this for records. The other arguments are those of `realize.fit`.

    Parameters
    ----------
    record : TimeRecord or sequence of TimeRecord
        Several experiments on one system may differ in sample rate and offsets.
    tol : float, optional
        For ‖y − simulated‖ / ‖y − mean(y)‖.
    delays : list, optional
        With several entries: one item for all of them, or one for each, row by row.
    weight : {"uncertainty", "absolute"}, optional
        Weight the error by the inverse of its own spectrum, which suits drift and coloured noise;
        or minimise the plain simulation error. The default is the first, unless `tol` is given or
        it would raise the simulation error much.
    robust : bool
        Replace output samples that lie far off the model. The result's `data` is the mended record.
    intersample : {"auto", "held", "linear", "band_limited"}, or one for each input
        What the input does between samples. The first of the result's notes says what was taken.

    Returns
    -------
    RecordFit
        Its model maps deviations of the inputs to deviations of the outputs.

    Examples
    --------
    >>> t = np.arange(100.0)
    >>> y = 20 - 3 * np.expm1(-np.maximum(t - 14.4, 0) / 12)
    >>> process = fit_record(TimeRecord(t=t, u=t >= 10, y=y)).processes[0]
    >>> np.round([process.gain, *process.time_constants, process.dead_time], 6).tolist()
    [3.0, 12.0, 4.4]
    """
    records = _usable(as_records(record))
    options = FitOptions.checked(
        structure, tol=tol, order=order, delays=delays, stable=stable, progress=progress
    )
    request = Request(
        structure=options.structure,
        tol=options.tol,
        order=options.order,
        delays=options.delays,
        stable=options.stable,
        weight=_checked_weight(weight, tol),
    )
    options.require_samples(sum(each.y.size for each in records))
    if progress is not None:
        request = replace(request, report=progress)
    fit = partial(_fit, request, intersample, isinstance(record, TimeRecord))
    with threadpool_limits(1, user_api="blas"):
        if flag(robust, "robust"):
            result, notes = without_glitches(records, fit)
            result = replace(result, notes=(*result.notes, *notes))
        else:
            result = fit(records)
    if tol is not None and not result.converged:
        warnings.warn(result.notes[0], RealizeWarning, stacklevel=3)
    call = call_text(
        structure,
        tol=tol,
        order=order,
        delays=delays,
        weight=weight,
        stable=stable,
        robust=robust,
        intersample=intersample,
    )
    return replace(result, _call=call)


def _checked_weight(weight: Any, tol: float | None) -> str | None:
    if weight is not None and not (
        isinstance(weight, str) and weight in ("uncertainty", "absolute")
    ):
        raise InputError(
            "For a time record, weight is 'uncertainty' or 'absolute'. To weight frequencies, "
            "fit realize.estimate_response(record) instead."
        )
    return "absolute" if weight is None and tol is not None else weight


def _usable(records: list[TimeRecord]) -> list[TimeRecord]:
    require_usable(records)
    inputs = np.vstack([record.u - record.u[0] for record in records])
    moving = inputs.any(axis=0)
    if moving.any():
        require_independent(inputs[:, moving])
    elif not (levels := np.array([record.u[0] for record in records])).any():
        raise InputError("The input is zero throughout. Check the columns, or move the input.")
    elif np.linalg.matrix_rank(levels) < np.count_nonzero(levels.any(axis=0)):
        raise InputError(
            "The inputs are constant, so their effects cannot be told apart. Move them."
        )
    return records


def _fitted(
    records: list[TimeRecord], request: Request, intersample: IntersampleLike
) -> tuple[Outcome, list[str]]:
    held, told = zip(*(intersample_of(record, intersample) for record in records), strict=True)
    study, excerpt, notes = prepare(records, held)
    outcome, more = choose(
        study, excerpt, request, lambda: estimate_response(records, intersample=intersample)
    )
    # Records at several rates would repeat the note with other times.
    told = tuple(dict(zip(held, told, strict=True)).values())
    return outcome, list(dict.fromkeys([*told, *notes, *more]))


def _fit(
    request: Request, intersample: IntersampleLike, single: bool, records: list[TimeRecord]
) -> RecordFit:
    outcome, notes = _fitted(records, request, intersample)
    if intersample == "auto" and _may_show_a_hold(outcome):
        held, told = _fitted(records, request, "held")
        if (
            held.parameter_count < outcome.parameter_count
            and (held.errors <= _HOLD_SACRIFICE * outcome.errors + PRECISION).all()
        ):
            outcome, notes = held, [_HOLD_NOTE, *told[1:]]
    return _result(outcome, request, notes, single=single)


def _may_show_a_hold(outcome: Outcome) -> bool:
    """Whether inputs taken as band-limited pass a delay of half a sample, or a lag under one."""
    study = outcome.frames[0].study
    if any("held" in hows for hows in study.held):
        return False
    dt = study.records[0].dt
    times = [time for each in outcome.processes for time in (*each.time_constants, *each.leads)]
    lags = [delay for delay in outcome.delays if delay.kind == "path" and delay.std]
    return any(abs(time) < dt for time in times) or any(
        abs(lag.value - dt / 2) < min(_HALF_SAMPLE_SLACK * dt + 2 * lag.std, dt / 2) for lag in lags
    )


def _result(outcome: Outcome, request: Request, notes: list[str], *, single: bool) -> RecordFit:
    records, pairs = (
        outcome.frames[0].study.records,
        list(zip(outcome.frames, outcome.residuals, strict=True)),
    )
    errors = outcome.errors
    rms = np.array([np.sqrt(np.mean(residual[frame.kept] ** 2)) for frame, residual in pairs])
    unpredictable = [np.mean([c.variance for c in frame.colours_of(e)]) for frame, e in pairs]
    error = float(np.sqrt(np.mean(errors**2)))
    shares = np.minimum(unpredictable / np.maximum(rms**2, 1e-300), 1)
    noise = float(np.sqrt(np.mean(errors**2 * shares)))
    missed = shortfall(outcome, request, error, noise)
    notes = [*filter(None, [missed]), *notes, *caveats(outcome, request)]
    model = with_ports(outcome.model, records[0].ports)
    classification, verdict, unknown = verdicts_on_fit(model, np.pi / records[0].dt)
    notes += unknown
    levels: list[Array] = [
        frozen(np.array(each[0] if single else each))
        for each in zip(*map(outcome.levels, range(len(records))), strict=True)
    ]
    delays = outcome.delays
    if request.delays is None:
        delays = sorted(delays, key=lambda delay: (delay.kind == "loop", -(delay.share or 0)))
    return RecordFit(
        model=model,
        error=error,
        parameter_count=outcome.parameter_count,
        converged=missed is None,
        delays=tuple(delays),
        parameters=outcome.parameters,
        structure=outcome.structure,
        weight="uncertainty" if any(frame.colours for frame in outcome.frames) else "absolute",
        noise=noise,
        classification=classification,
        stability=verdict,
        notes=tuple(notes),
        data=records[0] if single else tuple(records),
        input_offset=levels[0],
        output_offset=levels[1],
        drift=levels[2],
        fit_percent=frozen(100 * (1 - errors)),
        rms=frozen(rms),
        start=tuple(frame.start for frame in outcome.frames),
        intersample=tuple(outcome.frames[0].study.held[0]),
        processes=tuple(outcome.processes),
    )
