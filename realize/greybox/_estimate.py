"""`estimate`: whatever data the user has, to the criterion that fits it."""

import os
import warnings
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from realize._core.checks import one_of
from realize._estimation.intersample import Intersample
from realize._estimation.weights import sample_weights, weight_name
from realize.errors import InputError, RealizeWarning
from realize.formats import read
from realize.greybox._identification._coordinates import free_parameters
from realize.greybox._identification._fisher_scoring import fisher_scoring
from realize.greybox._identification._linear_criteria import (
    FrequencyCriterion,
    InnovationsCriterion,
)
from realize.greybox._identification._linear_estimate import outcome
from realize.greybox._identification._problem import (
    active_parameters,
    likelihood_problem,
    with_resolvable_scales,
)
from realize.greybox._identification._result import Estimate
from realize.greybox._model._arguments import Names
from realize.greybox._model._declarations import Free
from realize.greybox._model._experiment import (
    Initial,
    as_record,
    experiment_of,
    record_for,
    response_for,
)
from realize.greybox._model._model import Model, as_model, is_linear, matrices_of
from realize.greybox._nonlinear._estimate import simulated_estimate
from realize.greybox._nonlinear._simulation import MonteCarlo
from realize.measurements import TimeRecord, as_response
from realize.spectra import estimate_response


def estimate(
    model: Any,
    data: Any,
    *,
    criterion: Literal["likelihood", "output_error", "mean", "frequency"] | None = None,
    fixed: Names = (),
    initial: Initial = "unknown",
    missing: Any = None,
    intersample: Intersample = "held",
    weight: str | ArrayLike | None = None,
    progress: Callable[[int, float], None] | None = None,
    realizations: int = 100,
    seed: int = 0,
    noise_step: float | None = None,
    executor: Any = None,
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
    model = as_model(model)
    data = read(data) if isinstance(data, str | os.PathLike) else data
    name = _criterion_name(model, criterion, isinstance(data, TimeRecord | list | tuple))
    if name == "frequency" and (missing is not None or initial != "unknown"):
        raise InputError("missing and initial are for the criteria in time. Leave them out.")
    if name != "frequency" and weight is not None:
        raise InputError("weight is for the frequency criterion. In time, the noise weighs.")
    free = free_parameters(model, fixed)
    if name == "frequency":
        response = _frequency_criterion(model, data, intersample, weight)
        fields = {"data": response.data, "weight": weight_name(response.data, weight)}
        remarks = ["The response was estimated from the record: see the result's data.notes."]
        remarks *= isinstance(data, TimeRecord | list | tuple)
        result = _exact(response, free, progress, remarks, criterion=name, **fields)
    else:
        records, masks = _records(data, missing)
        experiments = tuple(
            experiment_of(model, r, intersample, m) for r, m in zip(records, masks, strict=True)
        )
        fields = {"data": tuple(record_for(model, each) for each in records), "weight": "absolute"}
        if name != "mean" and is_linear(model):
            cost = InnovationsCriterion(model, experiments, initial, name == "likelihood")
            result = _exact(cost, free, progress, [], criterion=name, **fields)
        else:
            draws = (
                MonteCarlo(realizations, seed, noise_step, executor, jobs)
                if name == "mean"
                else None
            )
            result = simulated_estimate(
                model, experiments, free, initial, draws, rtol, progress, criterion=name, **fields
            )
    for note in result.notes[: (not result.converged) + len(result.undetermined)]:
        warnings.warn(note, RealizeWarning, stacklevel=2)
    return result


def _criterion_name(model: Model, name: str | None, is_timed: bool) -> str:
    if name is not None:
        name = one_of(name, "criterion", ["likelihood", "output_error", "mean", "frequency"])
        if name == "likelihood" and model.disturbances and not is_linear(model):
            raise InputError(
                "A nonlinear model with disturbances has no exact likelihood. Use "
                "criterion='mean'; particle_filter estimates the likelihood at given parameters."
            )
        return "output_error" if name == "mean" and not model.disturbances else name
    if not is_timed:
        return "frequency"
    if not is_linear(model):
        return "mean" if model.disturbances else "output_error"
    return "output_error" if len(matrices_of(model).delays) > 1 else "likelihood"


def _exact(
    cost: InnovationsCriterion | FrequencyCriterion,
    free: dict[str, Free],
    progress: Callable[[int, float], None] | None,
    remarks: list[str],
    **fields: Any,
) -> Estimate:
    """For a linear model."""
    if fields["criterion"] != "likelihood":
        free, idle = active_parameters(cost, free)
        remarks = idle + remarks
    problem = likelihood_problem(cost, free)
    errors = cost(problem.coordinates.values(problem.coordinates.start))
    problem = with_resolvable_scales(problem, errors)
    z, errors, converged = fisher_scoring(problem, problem.coordinates.start, errors, progress)
    return outcome(cost.model, problem, z, errors, converged=converged, remarks=remarks, **fields)


def _records(data: Any, missing: Any) -> tuple[list[TimeRecord], list[Any]]:
    if not isinstance(data, list | tuple):
        return [as_record(data)], [missing]
    masks = [None] * len(data) if missing is None else missing
    if not data or not isinstance(masks, list | tuple) or len(masks) != len(data):
        raise InputError("Give at least one record, and under missing= a mask or None for each.")
    return [as_record(each) for each in data], list(masks)


def _frequency_criterion(
    model: Model, data: Any, intersample: Intersample, weight: Any
) -> FrequencyCriterion:
    if not model.inputs:
        raise InputError("The model has no inputs, so it has no frequency response to fit.")
    hold = None
    if isinstance(data, TimeRecord | list | tuple):
        records = [record_for(model, each) for each in _records(data, None)[0]]
        # A discrete model describes the samples themselves, so no hold is taken out.
        is_held = intersample == "held" and model.dt is None
        data = estimate_response(records, intersample="held" if is_held else "band_limited")
        if is_held and np.allclose([each.dt for each in records], records[0].dt, 1e-6, 0):
            hold = records[0].dt
    response = response_for(model, as_response(data))
    weights = np.broadcast_to(sample_weights(response, weight), response.values.shape)
    if not (weights * response.values).any():
        raise InputError("The weighted response is zero throughout. Check the data and weight.")
    return FrequencyCriterion(model, response, weights, hold)
