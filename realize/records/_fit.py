"""From time records and options to a result, with the notes on how far to trust it."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.ndimage import median_filter
from threadpoolctl import threadpool_limits

from realize._core.arrays import Array, frozen
from realize._core.checks import flag
from realize._core.notes import MissedTolWarning, Note, find_note
from realize._core.text import engineering, listing, percent, plural
from realize._estimation.intersample import is_even
from realize._estimation.options import DelaysLike, Progress, call_text
from realize._estimation.selection import CandidateRow
from realize.analysis.internal import verdicts_on_fit
from realize.errors import InputError
from realize.fitting import Delay
from realize.fitting.internal import precision_notes
from realize.measurements import TimeRecord
from realize.measurements.internal import as_records, signal_names
from realize.models import Structure
from realize.models.internal import Model, with_ports
from realize.records._compare import compare
from realize.records._loewner import loewner_model, with_checks
from realize.records._nuisance import autocorrelation
from realize.records._policy import POLICY, RecordOptions
from realize.records._preparation import labels, quantum_of, require_usable
from realize.records._result import LEAK, FittedModel, RecordFit
from realize.records._selection import candidate_table
from realize.records._stages import best_model
from realize.spectra.internal import IntersampleLike, find_lines, require_independent

_LISTED = 5
# The standard deviation of Gaussian noise is about this multiple of its median magnitude.
_SIGMA_PER_MEDIAN = 1.5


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
    method: str = "auto",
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
    asked |= {"stable": stable, "method": method}
    options = RecordOptions.checked(structure, **asked, progress=progress)
    options = replace(options, weight=_checked_weight(weight, tol))
    options.require_samples(sum(each.y.size for each in records))

    route = loewner_model if method == "loewner" else best_model

    def fit(records: list[TimeRecord]) -> RecordFit:
        fitted = route(records, options, intersample)
        return _result(fitted, options, single=isinstance(record, TimeRecord))

    with threadpool_limits(1, user_api="blas"):
        result = _fit_without_glitches(records, fit) if flag(robust, "robust") else fit(records)
    if missed := find_note(result.notes, "tol_missed"):
        warnings.warn(str(missed), MissedTolWarning, stacklevel=3)
    asked |= {"weight": weight, "robust": robust, "intersample": intersample}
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


def _result(fitted: FittedModel, options: RecordOptions, *, single: bool) -> RecordFit:
    records, missed = fitted.data.records, _convergence_note(fitted, options)
    model = with_ports(fitted.model, records[0].ports)
    classification, stability, analysis_notes = verdicts_on_fit(model, np.pi / records[0].dt)
    notes = [missed, *fitted.notes] if missed else [*fitted.notes]
    notes += [*_input_notes(fitted), *_model_notes(fitted, options), *_residual_notes(fitted)]
    input_offset, output_offset, drift = (
        frozen(np.array(each[0] if single else each))
        for each in zip(*map(fitted.operating_point, range(len(records))), strict=True)
    )
    delays = [replace(d, established=_is_established(d, fitted.rows)) for d in fitted.delays]
    if options.delays is None:
        delays.sort(key=lambda d: (not d.established, d.kind == "loop", -(d.share or 0)))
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
        stages=with_checks(fitted, stability),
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


def _is_established(delay: Delay, rows: Sequence[CandidateRow]) -> bool:
    """Whether the delay differs from zero, and no close loser of a choice that it won lacks it."""

    def has_it(row: CandidateRow) -> bool:
        return any(abs(other - delay.value) < delay.value / 2 for other in row.delays)

    won = {row.group for row in rows if row.chosen and has_it(row)}
    rivals = (row for row in rows if row.group in won and abs(row.score) < POLICY.rival_chi2)
    return delay.established and delay.value > 3 * delay.std and all(map(has_it, rivals))


def _response_std(model: Model, std: Callable[[Array], Array], s: Array) -> Array:
    model(s)  # At a pole, this raises the model's own error.
    return std(s)


def _convergence_note(fitted: FittedModel, options: RecordOptions) -> Note | None:
    """Why the fit did not converge, or None if it did."""
    error = fitted.error
    if options.tol is not None and error > options.tol:
        return Note(
            "tol_missed",
            f"The error {percent(error)} misses tol = {percent(options.tol)}; the noise is about "
            f"{percent(fitted.noise_level)}. Raise tol, or leave out order and structure.",
        )
    if options.tol is None and options.order is None and error > POLICY.poor_error:
        return Note(
            "poor_fit",
            f"The model leaves {percent(error)} of the output's variation unexplained. Check which "
            "columns are inputs and outputs; else the noise is strong or the plant is nonlinear.",
        )
    return None


def _input_notes(fitted: FittedModel) -> Iterator[Note]:
    data, record = fitted.data, fitted.data.records[0]
    if not data.input_varies.any():
        yield Note(
            "constant_input",
            "The input is constant, so it is taken to have stepped from 0 at the first sample. "
            "If it did not, include samples from before the step.",
        )
    if idle := [n for j, n in enumerate(signal_names(record)[0]) if j not in data.usable_inputs]:
        text = f"The effect of {listing(idle)} is unknown and set to zero: move it in some record."
        yield Note("unused_input", text)
    has_onset = any(each.start in ("steady", "rest") for each in fitted.nuisances)
    if len(data.records) > 1 or has_onset or not is_even(record.t):
        return
    lines, count = find_lines(record.u, record.dt), fitted.candidate.parameter_count
    # The steady response to a sine gives two numbers for each output.
    if lines is not None and 0 < 2 * len(lines) * record.outputs <= count + 1:
        yield Note(
            "few_lines",
            f"The input holds only {plural(len(lines), 'sine')} and the record lacks the onset, so "
            "other models fit as well, and delays are known only up to whole periods. "
            "Use more lines.",
        )


def _model_notes(fitted: FittedModel, options: RecordOptions) -> Iterator[Note]:
    duration, order = fitted.data.duration, fitted.model.order
    if options.order is not None and order != options.order:
        asked = plural(options.order, "state")
        yield Note("order_differs", f"No model with {asked} suits the data. This one has {order}.")
    if fitted.ramp_gain.any() and options.stable:
        yield Note(
            "leaky_integrator",
            "The plant integrates. To be stable, the model leaks with a time constant of "
            f"{engineering(duration / LEAK, 's', 2)}. With stable=False the integrator is exact.",
        )
    for process in fitted.processes:
        if max(process.time_constants, default=0) > duration:
            yield Note(
                "slow_time_constant",
                f"A time constant of {process.entry} is longer than the record, so it and the gain "
                "are poorly known. Record for longer; if the plant is unstable, fit with "
                "stable=False.",
            )
    bounds = {bound for p in options.delays or () if not p.fixed for bound in p.bounds}
    for delay in fitted.delays:
        at_bound = any(abs(delay.value - bound) < POLICY.at_bound * delay.std for bound in bounds)
        yield from precision_notes(delay, "lags", "Use a faster input", at_bound=at_bound)


def _residual_notes(fitted: FittedModel) -> Iterator[Note]:
    data = fitted.data
    for i, name in enumerate(signal_names(data.records[0])[1]):
        is_slow = autocorrelation(fitted.noise[i]) == 1 and fitted.errors[i] > POLICY.slight_error
        if is_slow and data.has_few_changes.all():
            yield Note(
                "autocorrelated_residual",
                f"The error of {name} is strongly autocorrelated, as from a disturbance or a "
                "nonlinearity. The input changes too seldom to average that out, so the model may "
                "be biased. Compare it with another record.",
            )
        kept = fitted.nuisances[i].kept
        sizes = _glitch_sizes(fitted.residuals[i][kept], data.y[i, kept], data.quantum[i])
        if count := int(np.count_nonzero(sizes)):
            yield Note(
                "glitches",
                f"{name} lies far off the model at {plural(count, 'sample')}. If the sensor or the "
                "logger failed there, fit with robust=True (--robust).",
            )


def _glitch_sizes(residual: Array, y: Array, quantum: float) -> Array:
    """Each glitch's distance from the running median of the residual of `y`; zero elsewhere."""
    in_residual, in_output = (
        each - median_filter(each, POLICY.glitch_window, mode="mirror") for each in (residual, y)
    )
    size, extent = np.abs(in_residual), np.ptp(np.quantile(y, POLICY.glitch_range))
    sigma = max(_SIGMA_PER_MEDIAN * np.median(size), quantum / 2, POLICY.glitch_floor * extent)
    far = size > POLICY.glitch_sigmas * sigma
    # A corner of the model's output also stands out of the residual, but not of y.
    far &= np.abs(in_output) > POLICY.glitch_output_share * size
    return np.where(far & (far.mean() < POLICY.most_glitches), in_residual, 0.0)


def _fit_without_glitches(
    records: Sequence[TimeRecord], fit: Callable[[list[TimeRecord]], RecordFit]
) -> RecordFit:
    """Fit, replace the samples that lie far off the model (spikes, dropouts), and repeat.

    Replacing keeps the inputs and the other outputs of those rows, which dropping would lose.
    """
    mended = list(records)
    for _ in range(POLICY.glitch_rounds):
        result, fitted = fit(mended), mended
        mended = [_replace_glitches(*pair, result) for pair in zip(records, fitted, strict=True)]
        changes = (np.abs(new.y - old.y) for new, old in zip(mended, fitted, strict=True))
        if all((change <= POLICY.glitch_change * result.rms).all() for change in changes):
            break
    pairs = zip(records, fitted, strict=True)
    times = np.concatenate([old.t[(old.y != new.y).any(axis=1)] for old, new in pairs])
    if not times.size:
        return result
    listed = listing((engineering(time, "s") for time in times), _LISTED)
    text = f"The model's values replace {plural(len(times), 'glitch', 'glitches')}, at {listed}."
    return replace(result, notes=(*result.notes, Note("glitches_replaced", text)))


def _replace_glitches(original: TimeRecord, fitted: TimeRecord, result: RecordFit) -> TimeRecord:
    """`original` without what stands out against `result`, which is a fit to `fitted`."""
    comparison = compare(result, fitted)
    rows, y = np.searchsorted(original.t, comparison.record.t), original.y.copy()
    for i, (own, simulated) in enumerate(zip(y.T, comparison.simulated.T, strict=True)):
        own[rows] -= _glitch_sizes(own[rows] - simulated, own[rows], quantum_of(fitted.y[:, i]))
    return TimeRecord(t=original.t, u=original.u, y=y, notes=original.notes, **labels(original))
