"""The estimate of a linear model: one run of Fisher scoring, and the result that describes it."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from realize._core.arrays import Array, frozen
from realize._core.notes import Note
from realize.analysis.internal import verdicts_on_fit
from realize.fitting import Delay
from realize.greybox._identification._criteria import (
    FrequencyCriterion,
    InnovationsCriterion,
    Values,
)
from realize.greybox._identification._fisher_scoring import Progress, fisher_scoring
from realize.greybox._identification._problem import (
    active_parameters,
    likelihood_problem,
    with_resolvable_scales,
)
from realize.greybox._identification._result import Estimate, RecordEstimate
from realize.greybox._identification._statistics import (
    candidate_table,
    delays_with_errors,
    error_fields,
    estimated_model,
    parameter_fields,
)
from realize.greybox._identification._uncertainty import ResponseStd, uncertainty_of
from realize.greybox._linear._canonical_form import canonical_form
from realize.greybox._model._declarations import Free
from realize.greybox._model._model import Matrices, Model, matrices_of


def linear_estimate(
    criterion: InnovationsCriterion | FrequencyCriterion,
    free: dict[str, Free],
    progress: Progress,
    /,
    **fields: Any,
) -> Estimate:
    """Minimize the criterion over `free`. `fields` are those of `Estimate` that are known."""
    model, in_time = criterion.model, isinstance(criterion, InnovationsCriterion)
    unused: list[Note] = []
    if fields["criterion"] != "likelihood":
        free, unused = active_parameters(criterion, free)
    problem = likelihood_problem(criterion, free)
    errors = criterion(problem.coordinates.values(problem.coordinates.start))
    problem = with_resolvable_scales(problem, errors)
    coordinates = problem.coordinates
    run = fisher_scoring(problem, coordinates.start, errors, progress)

    values, slopes = coordinates.values(run.z), coordinates.derivatives(run.z)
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
    ddae, covariance = physical.to_ddae(), found.covariance * np.outer(slopes, slopes)
    delays = _delays(physical, values, covariance, found.flat * slopes)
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
        _response_std=ResponseStd(partial(_response, model), coordinates, run.z, found),
        **fields,
    )


def _response(model: Model, values: Values, s: Array) -> Array:
    return matrices_of(model, values).to_ddae()(s)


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
    offset, drift = _offset_and_drift(matrices)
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


def _offset_and_drift(matrices: Matrices) -> tuple[Array, Array]:
    """The outputs, offset + drift·t, that the model's constant terms give with zero inputs."""
    form, dt = canonical_form(matrices), matrices.model.dt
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


def _delays(model: Model, values: Values, covariance: Array, flat: Array) -> tuple[Delay, ...]:
    """Each delay of the model, which may be any function of the parameters."""
    matrices = matrices_of(model)
    slopes = np.zeros((len(matrices.delays), len(values)))
    for k, (name, value) in enumerate(values.items()):
        if value and matrices.has_delays:
            moved = matrices_of(model, {name: value * (1 + 1e-7)}).delays
            if len(moved) == len(slopes):
                slopes[:, k] = (moved - matrices.delays) / (1e-7 * value)
    in_loop = [bool(A.any()) for A in matrices.A]
    return delays_with_errors(matrices.delays, slopes, in_loop, covariance, flat)
