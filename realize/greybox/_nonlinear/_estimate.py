"""The estimate of a nonlinear model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from realize._core.arrays import Array
from realize._core.executors import Serial
from realize._core.summary import labelled
from realize.fitting import Delay
from realize.greybox._identification._criteria import PredictionErrors, Values
from realize.greybox._identification._fisher_scoring import ScoringRun, fisher_scoring
from realize.greybox._identification._problem import (
    LikelihoodProblem,
    active_parameters,
    likelihood_problem,
    with_resolvable_scales,
)
from realize.greybox._identification._result import Estimate
from realize.greybox._identification._statistics import (
    delays_with_errors,
    error_fields,
    estimated_model,
    parameter_fields,
)
from realize.greybox._identification._uncertainty import (
    Uncertainty,
    fails_residual_tests,
    uncertainty_of,
)
from realize.greybox._model._declarations import Free
from realize.greybox._model._experiment import Experiment, Initial
from realize.greybox._model._model import Model
from realize.greybox._nonlinear._criterion import (
    SimulatedCriterion,
    criterion_of,
    sensitive_problem,
    with_scatter,
)
from realize.greybox._nonlinear._simulation import CompiledModel, MonteCarlo, PreparedExperiment
from realize.greybox._nonlinear._structure._casadi import BatchedFunction, ca, column
from realize.records.internal import fit_texts


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SimulatedEstimate(Estimate):
    """An `Estimate` of a nonlinear model. `simulated` is the predictor, which may be a mean."""

    model: Model  # type: ignore[assignment]
    fit_percent: Array
    rms: Array
    _states: int

    @property
    def order(self) -> int:
        return self._states

    def _rows(self) -> list[tuple[str, str]]:
        assert isinstance(self.data, tuple)
        fits = labelled({"Fit": fit_texts(self.data[0], self.fit_percent, self.rms)})
        rows = [row for row in super()._rows() if row != ("Stability", self._stability_text())]
        return rows[:2] + fits + rows[2:]


# Second searches. A model that oscillates has a local minimum at each wrong period.


Progress = Callable[[int, float], None] | None
Found = ScoringRun

_SHARES = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2)
# A scan reaches from half a positive parameter's value to twice it, with the value in the middle.
_SCAN = np.log(2) * np.linspace(-1, 1, 23)
_SCAN_REALIZATIONS = 4
_MOST_SCANS = 3


def deepest_minimum(
    problem: LikelihoodProblem,
    criterion: SimulatedCriterion,
    errors: PredictionErrors,
    progress: Progress,
) -> Found:
    """From the first guess, whose `errors` are given, and from elsewhere if that falls short."""

    def in_doubt(found: Found) -> bool:
        # The errors of a mean are always coloured, so they cannot vouch for a minimum.
        parts = (found.errors.normalized[span] for _, span in criterion.spans)
        return criterion.seed is not None or any(map(fails_residual_tests, parts))

    def better(found: Found, start: Array | None) -> Found:
        if start is None or (errors := problem.errors_at(start)) is None:
            return found
        other = fisher_scoring(problem, start, errors, progress)
        return other if other.errors.objective < found.errors.objective - 1 else found

    found = fisher_scoring(problem, problem.coordinates.start, errors, progress)
    if criterion.seed is None and in_doubt(found):
        found = better(found, _from_short_to_long(problem, criterion))
    for _ in range(_MOST_SCANS):
        before = found
        if in_doubt(found):
            found = better(found, _lowest_in_scans(problem, criterion, found.z))
        if found is before:
            break
    return found


def _from_short_to_long(problem: LikelihoodProblem, criterion: SimulatedCriterion) -> Array:
    """An oscillation of the wrong period leaves fewer minima in a short record."""
    z = problem.coordinates.start
    for share in _SHARES:
        lengths = tuple(max(int(np.ceil(share * len(e.t))), 2) for e in criterion.experiments)
        experiments = tuple(
            replace(each, seen=each.seen & (np.arange(len(each.t)) < length)[:, None])
            for each, length in zip(criterion.experiments, lengths, strict=True)
        )
        if sum(each.seen.sum() for each in experiments) >= 2 * len(z):
            beginning = replace(criterion, experiments=experiments, lengths=lengths)
            short = replace(problem, criterion=beginning)
            if errors := short.errors_at(z):
                z = fisher_scoring(short, z, errors, None, iterations=15).z
    return z


def _lowest_in_scans(
    problem: LikelihoodProblem, criterion: SimulatedCriterion, z: Array
) -> Array | None:
    """The lowest point that one parameter alone can reach from the minimum `z`, if it is lower."""
    few = replace(criterion, count=min(criterion.count, _SCAN_REALIZATIONS))
    rough, coordinates = replace(problem, criterion=few), problem.coordinates
    best, most_gain, middle = None, 1.0, len(_SCAN) // 2
    for name, axis in zip(coordinates.names, np.diag(coordinates.unit_steps(z)), strict=True):
        if name not in criterion.model.parameters:
            continue
        points = (z + np.outer(_SCAN, axis)).clip(coordinates.lower, coordinates.upper)
        costs = np.array(
            [each.objective if each else np.inf for each in rough.errors_at_each([*points])]
        )
        lowest = int(costs.argmin())
        # The mean of a few realizations has its minimum a little beside that of many.
        if abs(lowest - middle) > 1 and most_gain < costs[middle] - costs[lowest] < np.inf:
            best, most_gain = points[lowest], costs[middle] - costs[lowest]
    return best


# The prediction error method with a simulated predictor.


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
    """By the mean of the `draws`, or without any by output error."""
    simulator = CompiledModel(
        model, (1e-6 if draws else 1e-8) if rtol is None else rtol, list(free)
    )
    plans = [
        PreparedExperiment(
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
        return _outcome(problem, criterion, found, remarks, fields)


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
    scoring: ScoringRun,
    remarks: list[Any],
    fields: dict[str, Any],
) -> SimulatedEstimate:
    z, errors = scoring.z, scoring.errors
    model, values = criterion.model, problem.coordinates.values(z)
    is_parameter = np.array([name in model.parameters for name in values])
    found = uncertainty_of(problem, z, errors, is_parameter)
    if criterion.seed is not None:
        found, doubts = with_scatter(found, problem, criterion, z, errors)
        remarks = doubts + remarks
    levels = criterion.levels if criterion.seed is None else {}
    shown = [name for name in values if name in model.parameters or name in levels]
    fields |= parameter_fields(problem, scoring, found, shown)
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


def _first_states(plan: PreparedExperiment, run: Array) -> dict[str, float]:
    names = [plan.simulator.reduced.names[k] for k in plan.initialization.start.independent]
    return {name: float(run[0, plan.columns[name]]) for name in names if name in plan.columns}


def _delays(
    simulator: CompiledModel, values: Values, found: Uncertainty, scales: Array
) -> tuple[Delay, ...]:
    equations = simulator.reduced.equations
    p, delays = equations.parameters(values), column(equations.delays)
    by_free = BatchedFunction([equations.p], [ca.jacobian(delays, equations.p)])(p)[0][0]
    slopes = by_free @ np.equal.outer(np.array(equations.free, dtype=str), list(values))
    looped = {key.lag for key in simulator.reduced.forcing_keys if key.kind == "x"}
    return delays_with_errors(
        equations.delays_at(p),
        slopes,
        [lag in looped for lag in range(len(slopes))],
        found.covariance * np.outer(scales, scales),
        found.flat * scales,
    )
