"""From the end of a search to a result: standard errors, figures of fit, and caveats."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from realize._core.arrays import Array, frozen
from realize.analysis.internal import verdicts_on_fit
from realize.fitting import Delay
from realize.greybox._identification._criteria import PredictionErrors
from realize.greybox._identification._linear_criteria import (
    FrequencyCriterion,
    InnovationsCriterion,
)
from realize.greybox._identification._problem import LikelihoodProblem
from realize.greybox._identification._result import Estimate, RecordEstimate
from realize.greybox._identification._statistics import (
    delays_with_errors,
    error_fields,
    estimated_model,
    parameter_fields,
)
from realize.greybox._identification._uncertainty import uncertainty_of
from realize.greybox._linear._canonical_form import canonical_form
from realize.greybox._model._model import Matrices, Model, matrices_of
from realize.measurements import FrequencyResponse, TimeRecord


def outcome(
    model: Model,
    problem: LikelihoodProblem,
    z: Array,
    errors: PredictionErrors,
    *,
    converged: bool,
    remarks: list[str],
    **fields: Any,
) -> Estimate:
    """`fields` are those of `Estimate` that the search does not bear on."""
    coordinates, criterion = problem.coordinates, problem.criterion
    values, slopes = coordinates.values(z), coordinates.derivatives(z)
    found = uncertainty_of(problem, z, errors, _in_response(model, values))
    in_time = isinstance(criterion, InnovationsCriterion)
    shown = [name for name in values if name in model.parameters or in_time]
    fields |= parameter_fields(problem, z, errors, found, shown, converged=converged)
    physical, notes = estimated_model(model, values, shown), fields.pop("notes")
    if isinstance(criterion, InnovationsCriterion):
        fields.update(_time_figures(criterion, values))
    elif isinstance(criterion, FrequencyCriterion):
        fields.update(_frequency_figures(criterion, physical))
    ddae, covariance = physical.to_ddae(), found.covariance * np.outer(slopes, slopes)
    classification, stability, unknown = verdicts_on_fit(ddae, _top_frequency(fields["data"]))
    notes += unknown
    return (RecordEstimate if in_time else Estimate)(
        model=ddae,
        physical=physical,
        delays=_delays(physical, values, covariance, found.flat * slopes),
        classification=classification,
        stability=stability,
        notes=(*notes, *remarks),
        **fields,
    )


def _top_frequency(data: FrequencyResponse | tuple[TimeRecord, ...]) -> float:
    if isinstance(data, FrequencyResponse):
        return float(data.omega[-1])
    return float(np.pi / np.median(np.diff(data[0].t)))


def _in_response(model: Model, values: Mapping[str, float]) -> Array:
    """Which parameters the response to the inputs depends on, unlike those of the noise."""

    def entries(**changed: float) -> list[float]:
        own = matrices_of(
            model, {n: v for n, v in {**values, **changed}.items() if n in model.parameters}
        )
        return np.concatenate([own.delays, own.E, own.A, own.B, own.C, own.D], axis=None).tolist()

    usual = entries()
    return np.array([entries(**{n: v * (1 + 1e-9)}) != usual for n, v in values.items()])


def _time_figures(criterion: InnovationsCriterion, values: Mapping[str, float]) -> dict[str, Any]:
    matrices, experiments = criterion.matrices(values), criterion.experiments
    parts = [criterion.explain(matrices, values, each, full=True) for each in experiments]
    tables = ([getattr(p, name) for p in parts] for name in ("simulated", "errors", "spreads"))
    inputs, outputs = len(matrices.model.inputs), len(matrices.model.outputs)
    return {
        **error_fields(criterion, *tables),
        "input_offset": frozen(np.zeros(inputs)),
        "output_offset": frozen(_offset(matrices)),
        "drift": frozen(np.zeros(outputs)),
        "start": (criterion.initial if criterion.initial in ("rest", "steady") else "free",)
        * outputs,
        "intersample": ("band_limited" if experiments[0].degree else "held",) * inputs,
        "processes": (),
        "initial": tuple(part.first for part in parts),
    }


def _offset(matrices: Matrices) -> Array:
    """Where the constant terms alone hold the outputs."""
    parts = canonical_form(matrices)
    rates = (matrices.model.dt is not None) * np.eye(len(parts.A)) - parts.A
    state = np.linalg.lstsq(rates, parts.B[:, -1])[0]
    direct = parts.D.sum(axis=0) if matrices.model.dt else parts.D[0]
    return (parts.C @ state + direct[:, -1])[parts.outputs]


def _frequency_figures(criterion: FrequencyCriterion, physical: Model) -> dict[str, float]:
    data, weights = criterion.data, criterion.weights
    errors = weights * (criterion.response(matrices_of(physical)) - data.values)
    size = np.linalg.norm(weights * data.values)
    error, rough = np.linalg.norm(errors), np.linalg.norm(np.diff(errors, axis=0)) / np.sqrt(2)
    return {"error": float(error / size), "noise": float(min(error, rough) / size)}


def _delays(
    model: Model, values: Mapping[str, float], covariance: Array, flat: Array
) -> tuple[Delay, ...]:
    """Each delay of the model, which may be any function of the parameters."""
    matrices = matrices_of(model)
    slopes = np.zeros((len(matrices.delays), len(values)))
    for k, (name, value) in enumerate(values.items()):
        if name in model.parameters and value and len(slopes) > 1:
            moved = matrices_of(model, {name: value * (1 + 1e-7)}).delays
            if len(moved) == len(slopes):
                slopes[:, k] = (moved - matrices.delays) / (1e-7 * value)
    in_loop = [bool(A.any()) for A in matrices.A]
    return delays_with_errors(matrices.delays, slopes, in_loop, covariance, flat)
