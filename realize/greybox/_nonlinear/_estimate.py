"""The prediction error method with a simulated predictor, and its result."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from realize._core.arrays import Array
from realize._core.executors import Serial
from realize._core.notes import Note
from realize._core.summary import Row, labelled
from realize.errors import AnalysisError
from realize.fitting import Delay
from realize.greybox._identification._criteria import Values
from realize.greybox._identification._result import (
    Estimate,
    candidate_table,
    delays_with_errors,
    error_fields,
    estimated_model,
    parameter_fields,
)
from realize.greybox._identification._search import (
    Coordinates,
    LikelihoodProblem,
    Progress,
    ScoringRun,
    active_parameters,
    likelihood_problem,
    with_resolvable_scales,
)
from realize.greybox._identification._uncertainty import ResponseStd, Uncertainty, uncertainty_of
from realize.greybox._model._experiment import Experiment, Initial
from realize.greybox._model._model import Free, Model, is_linear
from realize.greybox._nonlinear._criterion import (
    SimulatedCriterion,
    criterion_of,
    simulated_problem,
)
from realize.greybox._nonlinear._mean_covariance import mean_uncertainty
from realize.greybox._nonlinear._monte_carlo import MonteCarlo
from realize.greybox._nonlinear._policy import SIMULATION_POLICY
from realize.greybox._nonlinear._restarts import multistart_search
from realize.greybox._nonlinear._simulation import CompiledModel, PreparedExperiment
from realize.greybox._nonlinear._structure._casadi import BatchedFunction, ca, column
from realize.greybox._nonlinear._structure._equilibrium import equilibrium, linearize
from realize.greybox._nonlinear._structure._index_reduction import ReducedDAE
from realize.models import DDAE
from realize.records.internal import fit_texts


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SimulatedEstimate(Estimate):
    """An `Estimate` by simulation. `simulated` is the predictor, which may be a mean.

    For a nonlinear model, `model` is `physical`: the `Model` at the estimated values.
    ``response_std(s)`` is the standard error of the response of ``linearize(result, u)``, where u
    is the mean input of the records. It raises `AnalysisError` if there is no equilibrium at u.
    `stability` and `classification` are None, because they depend on the operating point.
    """

    model: Model | DDAE  # type: ignore[assignment]
    fit_percent: Array
    rms: Array
    _order: int

    @property
    def order(self) -> int:
        """The number of initial values that are free."""
        return self._order

    def _rows(self) -> list[Row]:
        assert isinstance(self.data, tuple)
        fits = labelled({"Fit": fit_texts(self.data[0], self.fit_percent, self.rms)})
        rows = [row for row in super()._rows() if row != ("Stability", self._stability_text())]
        return rows[:2] + fits + rows[2:]


def simulated_estimate(
    model: Model,
    experiments: tuple[Experiment, ...],
    free: dict[str, Free],
    initial: Initial,
    draws: MonteCarlo | None,
    rtol: float | None,
    progress: Progress,
    **fields: Any,
) -> SimulatedEstimate:
    """Estimate `free` by the mean over the `draws`, or without any by output error.

    `fields` are those of `Estimate` that are known.
    """
    if rtol is None:
        rtol = SIMULATION_POLICY.mean_rtol if draws else SIMULATION_POLICY.output_error_rtol
    compiled = CompiledModel(model, rtol, list(free))
    plans = [
        PreparedExperiment(
            compiled,
            each,
            initial,
            disturbed=draws is not None,
            hints={} if initial == "rest" else _first_measurements(model, each),
            noise_step=draws.noise_step if draws else None,
        )
        for each in experiments
    ]
    with draws.pool() if draws else Serial() as pool:
        criterion, unknowns = criterion_of(plans, initial, draws, pool)
        probe = criterion.with_realizations(SIMULATION_POLICY.probe_realizations)
        free, notes = active_parameters(probe, free, unknowns)
        coordinates = likelihood_problem(criterion, free | unknowns).coordinates
        problem = simulated_problem(criterion, coordinates)
        errors = criterion(problem.coordinates.values(problem.coordinates.start))
        problem = with_resolvable_scales(problem, errors)
        best, runs = multistart_search(problem, criterion, errors, progress)
        return _result(problem, criterion, best, runs, notes, fields)


def _first_measurements(model: Model, experiment: Experiment) -> dict[str, float]:
    """The first sample of each variable that is measured directly, as a guess of its start."""
    return {
        sensor: float(experiment.y[0, k])
        for k, sensor in enumerate(model.outputs.values())
        if isinstance(sensor, str) and experiment.seen[0, k]
    }


def _result(
    problem: LikelihoodProblem,
    criterion: SimulatedCriterion,
    best: ScoringRun,
    runs: list[ScoringRun],
    notes: list[Note],
    fields: dict[str, Any],
) -> SimulatedEstimate:
    """The estimate at the end of the `best` of the `runs`."""
    model, reduced, coordinates = criterion.model, criterion.plans[0].reduced, problem.coordinates
    values = coordinates.values(best.z)
    is_parameter = np.array([name in model.parameters for name in values])
    found = uncertainty_of(problem, best.z, best.errors, is_parameter)
    if criterion.is_mean:
        found, caveats = mean_uncertainty(found, problem, criterion, best)
        notes = caveats + notes
    # The levels of a mean's errors include the disturbances, so they are no noise of the sensors.
    levels = {} if criterion.is_mean else criterion.levels
    shown = [name for name in values if name in model.parameters or name in levels]
    physical = estimated_model(model, values, shown)
    fields |= parameter_fields(problem, best, found, shown) | _record_fields(criterion, values)
    fields["notes"] += notes

    def figures(run: ScoringRun) -> tuple[Array, float]:
        own = coordinates.values(run.z)
        error = (fields if run is best else _record_fields(criterion, own))["error"]
        return reduced.equations.delays_at(reduced.equations.parameters(own))[1:], error

    mean_input = np.vstack([each.u[:, 0, :-1] for each in criterion.experiments]).mean(axis=0)
    return SimulatedEstimate(
        model=physical.to_ddae() if is_linear(physical) else physical,
        physical=physical,
        delays=_delays(reduced, values, found, coordinates.derivatives(best.z)),
        classification=None,
        stability=None,
        candidates=candidate_table(runs, best, reduced.order, len(shown), figures),
        _order=reduced.order,
        _response_std=partial(_linearized_std, physical, mean_input, coordinates, best.z, found),
        **fields,
    )


def _record_fields(criterion: SimulatedCriterion, values: Values) -> dict[str, Any]:
    """The fields of `Estimate` that come from simulating each record at `values`."""
    stds, simulated, errors, initial = criterion.stds(values), [], [], []
    for record, plan in enumerate(criterion.plans):
        signals = criterion.predictions([values], record, slice(None))[..., 0]
        simulated.append(signals[:, plan.outputs].copy())
        errors.append((plan.experiment.y - simulated[-1]) / stds)
        names = [plan.reduced.names[k] for k in plan.start.independent]
        initial.append({n: float(signals[0, plan.columns[n]]) for n in names if n in plan.columns})
    tables = [np.broadcast_to(stds, each.shape) for each in errors]
    return error_fields(criterion, simulated, errors, tables) | {"initial": tuple(initial)}


def _delays(
    reduced: ReducedDAE, values: Values, found: Uncertainty, scales: Array
) -> tuple[Delay, ...]:
    """Each delay with its standard error. `scales` are the slopes of the values by z."""
    equations = reduced.equations
    p, delays = equations.parameters(values), column(equations.delays)
    by_free = BatchedFunction([equations.p], [ca.jacobian(delays, equations.p)])(p)[0][0]
    slopes = by_free @ np.equal.outer(np.array(equations.free, dtype=str), list(values)) * scales
    in_loop = np.isin(range(len(slopes)), [k.lag for k in reduced.forcing_keys if k.kind == "x"])
    return delays_with_errors(equations.delays_at(p), slopes, in_loop, found.covariance, found.flat)


def _linearized_std(
    model: Model, u: Array, coordinates: Coordinates, z: Array, found: Uncertainty, s: Array
) -> Array:
    """The standard error of the response around the equilibrium at `u`, by the delta method."""

    def response(values: Values, s: Array) -> Array:
        return linearize(estimated_model(model, values, []), u)(s)

    try:
        # From this guess, all nearby parameters lead to the same one of several equilibria.
        model = model.replace(guess=equilibrium(model, u))
        return ResponseStd(response, coordinates, z, found)(s)
    except AnalysisError as error:
        raise AnalysisError(
            "response_std is that of the model linearized at the mean input of the records, "
            f"u = {np.array2string(u, precision=4)}, and that fails. {error}"
        ) from None
