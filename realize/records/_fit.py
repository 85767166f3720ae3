"""From time records and the user's options to a result."""

import logging
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from realize._core.arrays import Array, frozen
from realize._core.checks import flag
from realize._core.notes import MissedTolWarning, Note, find_note
from realize._estimation.options import DelaysLike, Progress, call_text
from realize.analysis.internal import verdicts_on_fit
from realize.errors import InputError
from realize.measurements import TimeRecord
from realize.measurements.internal import as_records
from realize.models import Structure
from realize.models.internal import Model, with_ports
from realize.records._diagnostics import (
    convergence_note,
    fit_without_glitches,
    input_notes,
    model_notes,
    residual_notes,
)
from realize.records._policy import POLICY, RecordOptions
from realize.records._preparation import require_usable
from realize.records._result import FittedModel, RecordFit
from realize.records._selection import Choice, candidate_table
from realize.records._stages import Stages
from realize.spectra.internal import IntersampleLike, require_independent

logger = logging.getLogger(__name__)


def fit_record(
    record: TimeRecord | Sequence[TimeRecord],
    structure: str | Structure = "auto",
    *,
    tol: float | None = None,
    order: int | None = None,
    delays: DelaysLike | None = None,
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
        What the input does between samples. A note of the result says what was taken.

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
    records = as_records(record)
    require_usable(records)
    _require_excitation(records)
    asked: dict[str, Any] = {"tol": tol, "order": order, "delays": delays}
    options = RecordOptions.checked(structure, **asked, stable=stable, progress=progress)
    options = replace(options, weight=_checked_weight(weight, tol))
    options.require_samples(sum(each.y.size for each in records))
    fit = partial(_fit, options, intersample, single=isinstance(record, TimeRecord))
    with threadpool_limits(1, user_api="blas"):
        result = fit_without_glitches(records, fit) if flag(robust, "robust") else fit(records)
    if missed := find_note(result.notes, "tol_missed"):
        warnings.warn(str(missed), MissedTolWarning, stacklevel=3)
    asked |= {"weight": weight, "stable": stable, "robust": robust, "intersample": intersample}
    return replace(result, _call=call_text(structure, **asked))


def _checked_weight(weight: str | None, tol: float | None) -> str | None:
    if not isinstance(weight, str | None) or weight not in (None, "uncertainty", "absolute"):
        raise InputError(
            "For a time record, weight is 'uncertainty' or 'absolute'. To weight frequencies, "
            "fit realize.estimate_response(record) instead."
        )
    return "absolute" if weight is None and tol is not None else weight


def _require_excitation(records: list[TimeRecord]) -> None:
    """Refuse inputs whose effects cannot be told apart."""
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


def _fit(
    options: RecordOptions, intersample: IntersampleLike, records: list[TimeRecord], *, single: bool
) -> RecordFit:
    """Search, and search again with held inputs if the model suggests that they were held."""
    fitted = Stages(records, options, intersample).run()
    if intersample == "auto" and _may_show_a_hold(fitted):
        logger.info("The model may show a hold, so the search is repeated with held inputs")
        fitted = _smooth_or_held(fitted, Stages(records, options, "held").run(), options)
    return _result(fitted, options, single=single)


def _smooth_or_held(smooth: FittedModel, held: FittedModel, options: RecordOptions) -> FittedModel:
    choice = Choice("Band-limited against held inputs", options)
    is_smaller = held.candidate.parameter_count < smooth.candidate.parameter_count
    if is_smaller and (held.errors <= POLICY.hold_loss * smooth.errors + POLICY.precision).all():
        choice.reject(smooth.candidate, "With band-limited inputs it needs more parameters.")
        reason = "With held inputs it needs fewer parameters for about the same error."
        text = (
            "The input is smooth, but it is taken as held between samples, which needs a smaller "
            "model. With intersample='band_limited', the hold's half sample counts as a lag of the "
            "plant."
        )
        others = (note for note in held.notes if note.code != "intersample")
        winner = replace(held, notes=[Note("intersample", text), *others])
    else:
        fault = "has a larger error" if is_smaller else "is no smaller"
        choice.reject(held.candidate, f"With held inputs it {fault}.")
        winner, reason = smooth, "It takes the inputs as band-limited, as their samples suggest."
    return replace(winner, rows=[*winner.rows, *choice.rows(winner.candidate, reason)])


def _may_show_a_hold(fitted: FittedModel) -> bool:
    """Whether inputs taken as band-limited pass a delay of half a sample, or a lag under one."""
    if any("held" in hows for hows in fitted.data.intersample):
        return False
    dt, (samples, sigmas) = fitted.data.records[0].dt, POLICY.hold_slack
    times = [time for each in fitted.processes for time in (*each.time_constants, *each.leads)]
    return any(abs(time) < dt for time in times) or any(
        abs(delay.value - dt / 2) < min(samples * dt + sigmas * delay.std, dt / 2)
        for delay in fitted.delays
        if delay.kind == "path" and delay.std
    )


def _result(fitted: FittedModel, options: RecordOptions, *, single: bool) -> RecordFit:
    records, missed = fitted.data.records, convergence_note(fitted, options)
    model = with_ports(fitted.model, records[0].ports)
    classification, stability, analysis_notes = verdicts_on_fit(model, np.pi / records[0].dt)
    notes = [missed, *fitted.notes] if missed else [*fitted.notes]
    notes += [*input_notes(fitted), *model_notes(fitted, options), *residual_notes(fitted)]
    input_offset, output_offset, drift = (
        frozen(np.array(each[0] if single else each))
        for each in zip(*map(fitted.operating_point, range(len(records))), strict=True)
    )
    delays = fitted.delays
    if options.delays is None:
        delays = sorted(delays, key=lambda delay: (delay.kind == "loop", -(delay.share or 0)))
    return RecordFit(
        model=model,
        error=fitted.error,
        parameter_count=fitted.candidate.parameter_count,
        converged=missed is None,
        delays=tuple(delays),
        parameters=fitted.parameters,
        structure=fitted.candidate.structure,
        weight="uncertainty" if any(each.noise for each in fitted.nuisances) else "absolute",
        noise=fitted.noise_level,
        classification=classification,
        stability=stability,
        notes=(*notes, *analysis_notes),
        candidates=candidate_table(fitted.rows, options),
        data=records[0] if single else tuple(records),
        input_offset=input_offset,
        output_offset=output_offset,
        drift=drift,
        fit_percent=fitted.figures.fit_percent,
        rms=fitted.figures.rms,
        start=tuple(each.start for each in fitted.nuisances),
        intersample=fitted.data.intersample[0],
        processes=tuple(fitted.processes),
        _response_std=partial(_response_std, model, fitted.response_std),
    )


def _response_std(model: Model, std: Callable[[Array], Array], s: Array) -> Array:
    model(s)  # At a pole, this raises the model's own error.
    return std(s)
