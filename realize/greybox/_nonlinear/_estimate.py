"""The prediction error method with a simulated predictor."""

from dataclasses import replace
from typing import Any

import numpy as np

from realize._core.arrays import Array
from realize._core.executors import Serial
from realize.fitting import Delay
from realize.greybox._identification._criteria import PredictionErrors, Values
from realize.greybox._identification._problem import (
    LikelihoodProblem,
    active_parameters,
    likelihood_problem,
    with_resolvable_scales,
)
from realize.greybox._identification._statistics import (
    delays_with_errors,
    error_fields,
    estimated_model,
    parameter_fields,
)
from realize.greybox._identification._uncertainty import Uncertainty, uncertainty_of
from realize.greybox._model._declarations import Free
from realize.greybox._model._experiment import Experiment, Initial
from realize.greybox._model._model import Model
from realize.greybox._nonlinear._casadi import Batched, ca, column
from realize.greybox._nonlinear._criterion import (
    SimulatedCriterion,
    criterion_of,
    sensitive_problem,
)
from realize.greybox._nonlinear._mean import Draws
from realize.greybox._nonlinear._plan import Plan, Simulator
from realize.greybox._nonlinear._restarts import Progress, deepest_minimum
from realize.greybox._nonlinear._result import SimulatedEstimate
from realize.greybox._nonlinear._scatter import with_scatter


def simulated_estimate(
    model: Model,
    experiments: tuple[Experiment, ...],
    free: dict[str, Free],
    initial: Initial,
    draws: Draws | None,
    rtol: float | None,
    progress: Progress,
    **fields: Any,
) -> SimulatedEstimate:
    """By the mean of the `draws`, or without any by output error."""
    simulator = Simulator(model, (1e-6 if draws else 1e-8) if rtol is None else rtol, list(free))
    plans = [
        Plan(
            simulator,
            each,
            initial,
            disturbed=draws is not None,
            hints={} if initial == "rest" else _first_samples(model, each),
            noise_step=draws.noise_step if draws else None,
        )
        for each in experiments
    ]
    with draws.pool() if draws else Serial() as pool:
        criterion, unknowns = criterion_of(plans, initial, draws, pool)
        read, remarks = active_parameters(
            replace(criterion, count=min(criterion.count, 2)), free, unknowns
        )
        problem = sensitive_problem(
            criterion, likelihood_problem(criterion, read | unknowns).coordinates
        )
        errors = criterion(problem.coordinates.values(problem.coordinates.start))
        problem = with_resolvable_scales(problem, errors)
        found = deepest_minimum(problem, criterion, errors, progress)
        return _outcome(problem, criterion, *found, remarks, fields)


def _first_samples(model: Model, experiment: Experiment) -> dict[str, float]:
    """The best guess of a measured variable."""
    return {
        sensor: float(experiment.y[0, k])
        for k, sensor in enumerate(model.outputs.values())
        if isinstance(sensor, str) and experiment.seen[0, k]
    }


def _outcome(
    problem: LikelihoodProblem,
    criterion: SimulatedCriterion,
    z: Array,
    errors: PredictionErrors,
    converged: bool,
    remarks: list[str],
    fields: dict[str, Any],
) -> SimulatedEstimate:
    model, values = criterion.model, problem.coordinates.values(z)
    is_parameter = np.array([name in model.parameters for name in values])
    found = uncertainty_of(problem, z, errors, is_parameter)
    if criterion.seed is not None:
        found, doubts = with_scatter(found, problem, criterion, z, errors)
        remarks = doubts + remarks
    levels = criterion.levels if criterion.seed is None else {}
    shown = [name for name in values if name in model.parameters or name in levels]
    fields |= parameter_fields(problem, z, errors, found, shown, converged=converged)
    fields["notes"] = (*fields["notes"], *remarks)
    runs = [
        criterion.predictions([values], k, slice(None))[..., 0] for k in range(len(criterion.plans))
    ]
    simulator, spreads = criterion.plans[0].simulator, criterion.spreads(values)
    simulated = [run[:, simulator.outputs].copy() for run in runs]
    misses = [(e.y - y) / spreads for e, y in zip(criterion.experiments, simulated, strict=True)]
    physical = estimated_model(model, values, shown)
    return SimulatedEstimate(
        model=physical,
        physical=physical,
        delays=_delays(simulator, values, found, problem.coordinates.derivatives(z)),
        classification=None,
        stability=None,
        initial=tuple(map(_first_states, criterion.plans, runs)),
        _states=simulator.reduced.order,
        **error_fields(criterion, simulated, misses, [spreads] * len(misses)),
        **fields,
    )


def _first_states(plan: Plan, run: Array) -> dict[str, float]:
    names = [plan.simulator.reduced.names[k] for k in plan.opening.start.chart]
    return {name: float(run[0, plan.columns[name]]) for name in names if name in plan.columns}


def _delays(
    simulator: Simulator, values: Values, found: Uncertainty, scales: Array
) -> tuple[Delay, ...]:
    equations = simulator.reduced.equations
    p, delays = equations.parameters(values), column(equations.delays)
    by_free = Batched([equations.p], [ca.jacobian(delays, equations.p)])(p)[0][0]
    slopes = by_free @ np.equal.outer(np.array(equations.free, dtype=str), list(values))
    looped = {key.lag for key in simulator.reduced.taps if key.kind == "x"}
    return delays_with_errors(
        equations.delays_at(p),
        slopes,
        [lag in looped for lag in range(len(slopes))],
        found.covariance * np.outer(scales, scales),
        found.flat * scales,
    )
