"""The prediction error method with a simulated predictor."""

from dataclasses import replace
from typing import Any

import numpy as np

from realize._core.arrays import Array
from realize._core.executors import Serial
from realize.fitting import Delay
from realize.greybox._criteria import Errors, Values
from realize.greybox._experiment import Experiment
from realize.greybox._figures import error_figures, fitted, statistics, uncertain_delays
from realize.greybox._model import Model
from realize.greybox._nonlinear._casadi import Batched, ca, column
from realize.greybox._nonlinear._criterion import (
    SimulatedCriterion,
    criterion_of,
    sensitive_problem,
)
from realize.greybox._nonlinear._mean import Draws
from realize.greybox._nonlinear._plan import Plan, Simulator
from realize.greybox._nonlinear._restarts import Progress, deepest_minimum
from realize.greybox._nonlinear._scatter import with_scatter
from realize.greybox._parts import Free
from realize.greybox._posing import posed, without_idle
from realize.greybox._result import SimulatedEstimate
from realize.greybox._search import Problem, with_telling_scales
from realize.greybox._start import Initial
from realize.greybox._uncertainty import Uncertainty, uncertainty_of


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
        read, remarks = without_idle(
            replace(criterion, count=min(criterion.count, 2)), free, unknowns
        )
        problem = sensitive_problem(criterion, posed(criterion, read | unknowns).coordinates)
        errors = criterion(problem.coordinates.values(problem.coordinates.start))
        problem = with_telling_scales(problem, errors)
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
    problem: Problem,
    criterion: SimulatedCriterion,
    z: Array,
    errors: Errors,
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
    fields |= statistics(problem, z, errors, found, shown, converged=converged)
    fields["notes"] = (*fields["notes"], *remarks)
    runs = [
        criterion.predictions([values], k, slice(None))[..., 0] for k in range(len(criterion.plans))
    ]
    simulator, spreads = criterion.plans[0].simulator, criterion.spreads(values)
    simulated = [run[:, simulator.outputs].copy() for run in runs]
    misses = [(e.y - y) / spreads for e, y in zip(criterion.experiments, simulated, strict=True)]
    return SimulatedEstimate(
        physical=fitted(model, values, shown),
        delays=_delays(simulator, values, found, problem.coordinates.slopes(z)),
        classification=None,
        stability=None,
        initial=tuple(map(_first_states, criterion.plans, runs)),
        _states=simulator.reduced.order,
        **error_figures(criterion, simulated, misses, [spreads] * len(misses)),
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
    return uncertain_delays(
        equations.delays_at(p),
        slopes,
        [lag in looped for lag in range(len(slopes))],
        found.covariance * np.outer(scales, scales),
        found.flat * scales,
    )
