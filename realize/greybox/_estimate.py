"""`estimate`: choose the criterion for the model and the data, and minimize it."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from realize._core.arrays import Array, frozen
from realize._core.checks import one_of
from realize._core.notes import Note
from realize._estimation.weights import sample_weights, weight_name
from realize.analysis.internal import verdicts_on_fit
from realize.errors import InputError, RealizeWarning
from realize.fitting import Delay
from realize.formats import read
from realize.greybox._identification._criteria import FrequencyCriterion, InnovationsCriterion
from realize.greybox._identification._result import (
    Estimate,
    RecordEstimate,
    candidate_table,
    delays_with_errors,
    error_fields,
    estimated_model,
    parameter_fields,
)
from realize.greybox._identification._search import (
    LikelihoodProblem,
    Progress,
    active_parameters,
    first_coordinates,
    fisher_scoring,
    free_parameters,
    with_resolvable_scales,
)
from realize.greybox._identification._uncertainty import Uncertainty, uncertainty_of
from realize.greybox._linear._canonical_form import CanonicalForm, canonical_form
from realize.greybox._model._arguments import Names, Values
from realize.greybox._model._experiment import (
    Initial,
    IntersampleChoice,
    RecordLike,
    as_record,
    experiment_of,
    record_for,
    resolved_intersample,
    response_for,
)
from realize.greybox._model._model import Free, GreyBox, Model, as_model, is_linear, matrices_of
from realize.greybox._nonlinear._estimate import simulated_estimate
from realize.greybox._nonlinear._simulation import MonteCarlo
from realize.measurements import TimeRecord, as_response
from realize.measurements.internal import ResponseLike
from realize.models import DDAE
from realize.spectra import estimate_response
from realize.spectra.internal import intersample_of

Criterion = Literal["likelihood", "output_error", "mean", "frequency"]
_LinearCriterion = InnovationsCriterion | FrequencyCriterion


def estimate(
    model: GreyBox,
    data: RecordLike | Sequence[RecordLike] | ResponseLike,
    *,
    criterion: Criterion | None = None,
    fixed: Names = (),
    initial: Initial = "unknown",
    missing: ArrayLike | Sequence[ArrayLike | None] | None = None,
    intersample: IntersampleChoice = "held",
    weight: str | ArrayLike | None = None,
    progress: Callable[[int, float], None] | None = None,
    realizations: int = 100,
    seed: int = 0,
    noise_step: float | None = None,
    executor: Executor | None = None,
    jobs: int | None = None,
    rtol: float | None = None,
) -> Estimate:
    """Estimate a model's `Free` parameters, searching from their present values.

    Parameters
    ----------
    model : Model, or an earlier result
    data : TimeRecord, list of TimeRecord, frequency response, or path
    criterion : {"likelihood", "output_error", "mean", "frequency"}, optional
        The likelihood of the Kalman filter's innovations; the error of a simulation without
        disturbances; that of the mean of many simulations with them; or the error of the frequency
        response, which for records is that of `realize.estimate_response`. By default "likelihood"
        for a linear model, "mean" for a nonlinear one with disturbances, "output_error" for one
        without or with delays, and "frequency" for a response.
    fixed : list of str
        Free parameters to keep at their values.
    initial, missing, intersample
        As for `kalman_filter`. What `initial` leaves unknown is estimated, for each record. For a
        list of records, `missing` is a list too.
    weight : {"absolute", "relative", "uncertainty"} or array_like, optional
        For the frequency criterion, as in `realize.fit`.
    progress : callable, optional
        Called with the number of each iteration and the log likelihood so far.
    realizations, seed, noise_step, executor, jobs
        For the criterion "mean", as in `mean_response`. All parameters get the same draws.
    rtol : float, optional
        For a nonlinear model, as in `simulate`: by default 1e-8, and 1e-6 for the mean.

    Returns
    -------
    Estimate
        With `.parameters`, `.correlation`, `.undetermined`, and the fitted model as `.physical`.

    Warns
    -----
    RealizeWarning
        If the search did not converge, or the data does not determine a parameter.

    Examples
    --------
    >>> from realize.greybox import Free, Model, simulate
    >>> lag = Model(lambda x, dx, u, p: p.T * dx.a == u.b - x.a, variables="a", inputs="b",
    ...             parameters={"T": Free(1.0, lower=0)}, noise=0.01)
    >>> record = simulate(lag.with_values(T=3), np.arange(100) * 0.1, u=1.0).record
    >>> value, std = estimate(lag, record).parameters["T"]
    >>> abs(value - 3) < 3 * std < 0.05
    True
    """
    model, given = as_model(model), read(data) if isinstance(data, str | os.PathLike) else data
    has_records = isinstance(given, TimeRecord | list | tuple)
    name = _criterion_name(model, criterion, has_records)
    if name == "frequency" and (missing is not None or initial != "unknown"):
        raise InputError("missing and initial are for the criteria in time. Leave them out.")
    if name != "frequency" and weight is not None:
        raise InputError("weight is for the frequency criterion. In time, the noise weighs.")
    free, notes = free_parameters(model, fixed), []
    fields: dict[str, Any] = {"criterion": name}
    if name == "frequency":
        response = _frequency_criterion(model, given, intersample, weight)
        fields |= {"data": response.data, "weight": weight_name(response.data, weight)}
        result = _linear_estimate(response, free, progress, fields)
        if has_records:
            text = "The response was estimated from the record: see the result's data.notes."
            notes.append(Note("estimated_response", text))
    else:
        pairs = _records_and_masks(given, missing)
        experiments = tuple(experiment_of(model, each, intersample, mask) for each, mask in pairs)
        records = tuple(record_for(model, each) for each, _ in pairs)
        fields |= {"data": records, "weight": "absolute"}
        if name != "mean" and is_linear(model):
            innovations = InnovationsCriterion(model, experiments, initial, name == "likelihood")
            result = _linear_estimate(innovations, free, progress, fields)
        else:
            is_mean = name == "mean"
            draws = MonteCarlo(realizations, seed, noise_step, executor, jobs) if is_mean else None
            result = simulated_estimate(
                model, experiments, free, initial, draws, rtol, progress, **fields
            )
        if intersample == "auto" and model.inputs:
            notes.append(intersample_of(records[0], experiments[0].intersample)[1])
    for note in result.notes:
        if note.code in ("not_converged", "undetermined"):
            warnings.warn(note, RealizeWarning, stacklevel=2)
    return replace(result, notes=(*result.notes, *notes))


def _criterion_name(model: Model, name: Criterion | None, has_records: bool) -> Criterion:
    """The criterion that was asked for, if it suits the model, or else the default."""
    if name is not None:
        one_of(name, "criterion", get_args(Criterion))
        if name == "likelihood" and model.disturbances and not is_linear(model):
            raise InputError(
                "A nonlinear model with disturbances has no exact likelihood. Use "
                "criterion='mean'; particle_filter estimates the likelihood at given parameters."
            )
        return "output_error" if name == "mean" and not model.disturbances else name
    if not has_records:
        return "frequency"
    if not is_linear(model):
        return "mean" if model.disturbances else "output_error"
    return "output_error" if matrices_of(model).has_delays else "likelihood"


def _records_and_masks(data: object, missing: Any) -> list[tuple[TimeRecord, ArrayLike | None]]:
    if not isinstance(data, list | tuple):
        return [(as_record(data), missing)]
    masks = [None] * len(data) if missing is None else missing
    if not data or not isinstance(masks, list | tuple) or len(masks) != len(data):
        raise InputError("Give at least one record, and under missing= a mask or None for each.")
    return list(zip(map(as_record, data), masks, strict=True))


def _frequency_criterion(
    model: Model, data: Any, intersample: IntersampleChoice, weight: str | ArrayLike | None
) -> FrequencyCriterion:
    """The criterion on a response, or on the response that is estimated from records."""
    if not model.inputs:
        raise InputError("The model has no inputs, so it has no frequency response to fit.")
    hold = None
    if isinstance(data, TimeRecord | list | tuple):
        records = [record_for(model, each) for each, _ in _records_and_masks(data, None)]
        how = resolved_intersample(model, records[0].t, records[0].u, intersample)
        # A discrete model describes the samples themselves, so no hold is taken out.
        how = "band_limited" if model.dt else how
        data = estimate_response(records, intersample=how)
        if how == "held" and np.allclose([each.dt for each in records], records[0].dt, 1e-6, 0):
            hold = records[0].dt
    response = response_for(model, as_response(data))
    weights = np.broadcast_to(sample_weights(response, weight), response.values.shape)
    if not (weights * response.values).any():
        raise InputError("The weighted response is zero throughout. Check the data and weight.")
    return FrequencyCriterion(model, response, weights, hold)


def _linear_estimate(
    criterion: _LinearCriterion, free: dict[str, Free], progress: Progress, fields: dict[str, Any]
) -> Estimate:
    """Minimize the criterion over `free`. `fields` are those of `Estimate` that are known."""
    model, in_time = criterion.model, isinstance(criterion, InnovationsCriterion)
    unused: list[Note] = []
    if fields["criterion"] != "likelihood":
        free, unused = active_parameters(criterion, free)
    coordinates = first_coordinates(criterion, free)
    problem, errors = with_resolvable_scales(LikelihoodProblem(criterion, coordinates))
    run = fisher_scoring(problem, problem.coordinates.start, errors, progress)

    values = problem.coordinates.values(run.z)
    found = uncertainty_of(problem, run.z, run.errors, _is_in_response(model, values))
    shown = [name for name in values if name in model.parameters or in_time]
    physical = estimated_model(model, values, shown)
    fields |= parameter_fields(problem, run, found, shown)
    if isinstance(criterion, InnovationsCriterion):
        fields |= _record_fields(criterion, values)
        top = np.pi / np.median(np.diff(criterion.experiments[0].t))
    else:
        fields |= _response_fields(criterion, physical)
        top = criterion.data.omega[-1]
    ddae, delays = physical.to_ddae(), _delays(physical, values, found)
    classification, stability, unanalysed = verdicts_on_fit(ddae, float(top))
    fields["notes"] += unanalysed + unused
    figures = [delay.value for delay in delays], fields["error"]
    return (RecordEstimate if in_time else Estimate)(
        model=ddae,
        physical=physical,
        delays=delays,
        classification=classification,
        stability=stability,
        candidates=candidate_table([run], run, ddae.order, len(shown), lambda _: figures),
        _response_std=partial(found.response_std, partial(_response, model)),
        **fields,
    )


def _response(model: Model, values: Values) -> DDAE:
    return matrices_of(model, values).to_ddae()


def _is_in_response(model: Model, values: Values) -> Array:
    """For each parameter, whether the response to the inputs depends on it, not just the noise."""

    def entries(changed: Values) -> list[float]:
        own = matrices_of(model, {**values, **changed})
        return np.concatenate([own.delays, own.E, own.A, own.B, own.C, own.D], axis=None).tolist()

    usual = entries({})
    return np.array([entries({n: v * (1 + 1e-9)}) != usual for n, v in values.items()])


def _record_fields(criterion: InnovationsCriterion, values: Values) -> dict[str, Any]:
    """The fields that a `RecordEstimate` has from its records and from `RecordFit`."""
    matrices = criterion.matrices(values)
    experiments, initial = criterion.experiments, criterion.initial
    fits = [criterion.prediction(matrices, values, each, full=True) for each in experiments]
    tables = ([getattr(fit, name) for fit in fits] for name in ("simulated", "errors", "stds"))
    inputs, outputs = len(matrices.model.inputs), len(matrices.model.outputs)
    offset, drift = _offset_and_drift(canonical_form(matrices))
    rows = (len(experiments), 1) if experiments[1:] else 1
    start = "given" if initial and isinstance(initial, Mapping) else "free"
    return error_fields(criterion, *tables) | {
        "input_offset": frozen(np.tile(np.zeros(inputs), rows)),
        "output_offset": frozen(np.tile(offset, rows)),
        "drift": frozen(np.tile(drift, rows)),
        "start": (initial if initial in ("rest", "steady") else start,) * outputs,
        "intersample": (experiments[0].intersample,) * inputs,
        "initial": tuple(fit.initial for fit in fits),
    }


def _offset_and_drift(form: CanonicalForm) -> tuple[Array, Array]:
    """The outputs, offset + drift·t, that the model's constant terms give with zero inputs."""
    dt = form.model.dt
    A, b, C = form.A - np.eye(len(form.A)) if dt else form.A, form.B[:, -1], form.C[form.outputs]
    state, rate = np.linalg.lstsq(A, -b)[0], np.zeros(len(A))
    if np.linalg.norm(A @ state + b) > 1e-6 * np.linalg.norm(b):
        # A constant feeds an integrator: solve A state + b = rate and A rate = 0.
        system = np.block([[A, -np.eye(len(A))], [0 * A, A]])
        state, rate = np.split(np.linalg.lstsq(system, np.append(-b, 0 * b))[0], 2)
    direct = form.D.sum(axis=0) if dt else form.D[0]
    return C @ state + direct[form.outputs, -1], C @ rate / (dt or 1.0)


def _response_fields(criterion: FrequencyCriterion, physical: Model) -> dict[str, float]:
    """The relative error, and the part of it that changes from one frequency to the next."""
    data, weights = criterion.data, criterion.weights
    errors = weights * (criterion.response(matrices_of(physical)) - data.values)
    size = np.linalg.norm(weights * data.values)
    error, rough = np.linalg.norm(errors), np.linalg.norm(np.diff(errors, axis=0)) / np.sqrt(2)
    return {"error": float(error / size), "noise": float(min(error, rough) / size)}


def _delays(model: Model, values: Values, found: Uncertainty) -> tuple[Delay, ...]:
    """Each delay, which may be any function of the values."""
    matrices = matrices_of(model)
    slopes = np.zeros((len(matrices.delays), len(values)))
    for k, (name, value) in enumerate(values.items()):
        if value and matrices.has_delays:
            moved = matrices_of(model, {name: value * (1 + 1e-7)}).delays
            if len(moved) == len(slopes):
                slopes[:, k] = (moved - matrices.delays) / (1e-7 * value)
    return delays_with_errors(matrices.delays, slopes, [A.any() for A in matrices.A], found)
