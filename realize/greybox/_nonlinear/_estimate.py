"""The prediction error method with a simulated predictor, and its result.

The search has several starts, because a model that oscillates has a minimum at each wrong period.
"""

import logging
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from realize._core.arrays import Array
from realize._core.executors import Serial
from realize._core.notes import Note
from realize._core.summary import Row, labelled
from realize.errors import AnalysisError
from realize.fitting import Delay
from realize.greybox._identification._criteria import PredictionErrors
from realize.greybox._identification._policy import POLICY
from realize.greybox._identification._result import (
    Estimate,
    candidate_table,
    delays_with_errors,
    error_fields,
    estimated_model,
    parameter_fields,
)
from realize.greybox._identification._search import (
    Progress,
    ScoringRun,
    active_parameters,
    first_coordinates,
    fisher_scoring,
    unit_columns,
)
from realize.greybox._identification._uncertainty import (
    Uncertainty,
    fails_residual_tests,
    uncertainty_of,
)
from realize.greybox._model._arguments import Values
from realize.greybox._model._experiment import Experiment, Initial
from realize.greybox._model._model import Free, Model, is_linear, parameters_of
from realize.greybox._model._noise import sensor_factor
from realize.greybox._nonlinear._criterion import (
    SimulatedCriterion,
    SimulatedProblem,
    criterion_of,
    simulated_problem,
)
from realize.greybox._nonlinear._simulation import CompiledModel, MonteCarlo, PreparedExperiment
from realize.greybox._nonlinear._structure._casadi import BatchedFunction, ca, column
from realize.greybox._nonlinear._structure._equilibrium import equilibrium, linearize
from realize.greybox._nonlinear._structure._index_reduction import ReducedDAE
from realize.models import DDAE
from realize.records.internal import fit_texts

logger = logging.getLogger(__name__)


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
        rtol = POLICY.mean_rtol if draws else POLICY.output_error_rtol
    compiled = CompiledModel(model, rtol, list(free))
    reduced, equations = compiled.reduced, compiled.reduced.equations
    plans, disturbed, step = [], draws is not None, draws.noise_step if draws else None
    for each in experiments:
        # The first sample of a variable that is measured directly is a guess of its start.
        sensors = zip(model.outputs.values(), each.y[0].tolist(), each.seen[0], strict=True)
        measured = {sensor: y for sensor, y, seen in sensors if isinstance(sensor, str) and seen}
        hints = {} if initial == "rest" else measured
        plan = PreparedExperiment(
            compiled, each, initial, disturbed=disturbed, hints=hints, noise_step=step
        )
        plans.append(plan)
    with draws.pool() if draws else Serial() as pool:
        criterion, unknowns = criterion_of(plans, initial, draws, pool)
        probe = criterion.with_realizations(POLICY.probe_realizations)
        free, unused = active_parameters(probe, free, unknowns)
        coordinates = first_coordinates(criterion, free | unknowns)
        problem, errors = simulated_problem(criterion, coordinates)
        best, runs = _multistart_search(problem, errors, progress)

        values = problem.coordinates.values(best.z)
        is_parameter = np.array([name in model.parameters for name in values])
        found = uncertainty_of(problem, best.z, best.errors, is_parameter)
        found, caveats = _mean_uncertainty(found, problem, best) if draws else (found, [])
        # The levels of a mean's errors include the disturbances, so they are no sensors' noise.
        levels = {} if draws else criterion.levels
        shown = [name for name in values if name in model.parameters or name in levels]
        fields |= parameter_fields(problem, best, found, shown) | _record_fields(criterion, values)
        fields["notes"] += caveats + unused

        def figures(run: ScoringRun) -> tuple[Array, float]:
            own = problem.coordinates.values(run.z)
            error = (fields if run is best else _record_fields(criterion, own))["error"]
            return equations.delays_at(equations.parameters(own))[1:], error

        candidates = candidate_table(runs, best, reduced.order, len(shown), figures)
    physical = estimated_model(model, values, shown)
    mean_input = np.vstack([each.u[:, 0, :-1] for each in experiments]).mean(axis=0)
    return SimulatedEstimate(
        model=physical.to_ddae() if is_linear(physical) else physical,
        physical=physical,
        delays=_delays(reduced, values, found),
        classification=None,
        stability=None,
        candidates=candidates,
        _order=reduced.order,
        _response_std=partial(_linearized_std, physical, mean_input, found),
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


def _delays(reduced: ReducedDAE, values: Values, found: Uncertainty) -> tuple[Delay, ...]:
    equations = reduced.equations
    p, delays = equations.parameters(values), column(equations.delays)
    by_free = BatchedFunction(ca.jacobian(delays, equations.p), equations.p)(p)[0]
    slopes = by_free @ np.equal.outer(np.array(equations.free, dtype=str), list(values))
    in_loop = np.isin(range(len(slopes)), [k.lag for k in reduced.forcing_keys if k.kind == "x"])
    return delays_with_errors(equations.delays_at(p), slopes, in_loop, found)


def _linearized_std(model: Model, u: Array, found: Uncertainty, s: Array) -> Array:
    """The standard error of the response around the equilibrium at `u`, by the delta method."""
    try:
        # From this guess, all nearby parameters lead to the same one of several equilibria.
        model = model.replace(guess=equilibrium(model, u))
        return found.response_std(lambda own: linearize(estimated_model(model, own, []), u), s)
    except AnalysisError as error:
        raise AnalysisError(
            "response_std is that of the model linearized at the mean input of the records, "
            f"u = {np.array2string(u, precision=4)}, and that fails. {error}"
        ) from None


def _multistart_search(
    problem: SimulatedProblem, errors: PredictionErrors, progress: Progress
) -> tuple[ScoringRun, list[ScoringRun]]:
    """The winner, and all runs. The first run starts at the first guesses, which have `errors`."""
    criterion = problem.criterion
    runs = [best := fisher_scoring(problem, problem.coordinates.start, errors, progress)]

    def may_be_local(run: ScoringRun) -> bool:
        # The errors of a mean are always coloured, so no test of them confirms a minimum.
        parts = (run.errors.normalized[span] for _, span in criterion.spans)
        return criterion.is_mean or any(map(fails_residual_tests, parts))

    def restart_wins(z: Array, start: str) -> bool:
        if (first := problem.errors_at(z)) is None:
            logger.info("The model breaks down at the start from %s", start)
            return False
        runs.append(fisher_scoring(problem, z, first, progress, start=start))
        return runs[-1].errors.objective < best.errors.objective - POLICY.restart_gain

    if not criterion.is_mean and may_be_local(best):
        z = _growing_record_start(problem)
        best = runs[-1] if restart_wins(z, "a growing record") else best
    for _ in range(POLICY.scans):
        scanned = _scan_start(problem, best.z) if may_be_local(best) else None
        if scanned is None or not restart_wins(*scanned):
            break
        best = runs[-1]
    logger.info("Starts tried: %d. The one from %s wins", len(runs), best.start)
    return best, runs


def _growing_record_start(problem: SimulatedProblem) -> Array:
    """The estimate from ever longer beginnings of the records, in which there are fewer minima."""
    z, criterion = problem.coordinates.start, problem.criterion
    for share in POLICY.record_shares:
        lengths = tuple(max(int(np.ceil(share * len(e.t))), 2) for e in criterion.experiments)
        experiments = tuple(
            replace(each, seen=each.seen & (np.arange(len(each.t)) < length)[:, None])
            for each, length in zip(criterion.experiments, lengths, strict=True)
        )
        if sum(each.seen.sum() for each in experiments) >= POLICY.samples_per_parameter * len(z):
            beginning = replace(criterion, experiments=experiments, lengths=lengths)
            short, start = replace(problem, criterion=beginning), f"{share:.0%} of the samples"
            if errors := short.errors_at(z):
                z = fisher_scoring(short, z, errors, None, POLICY.share_iterations, start).z
    return z


def _scan_start(problem: SimulatedProblem, z: Array) -> tuple[Array, str] | None:
    """The point that gains most by moving one parameter from `z`, and its name, if any gains."""
    criterion, coordinates = problem.criterion, problem.coordinates
    rough = replace(problem, criterion=criterion.with_realizations(POLICY.scan_realizations))
    offsets = np.log(POLICY.scan_factor) * np.linspace(-1, 1, POLICY.scan_points)
    best, best_gain, middle = None, POLICY.scan_least_gain, POLICY.scan_points // 2
    for name, axis in zip(coordinates.names, np.diag(coordinates.unit_steps(z)), strict=True):
        if name not in criterion.model.parameters:
            continue
        points = (z + np.outer(offsets, axis)).clip(coordinates.lower, coordinates.upper)
        costs = [each.objective if each else np.inf for each in rough.errors_at_each([*points])]
        lowest = int(np.argmin(costs))
        gain = costs[middle] - costs[lowest]
        logger.debug("A scan of %s gains %.4g, %d points away", name, gain, lowest - middle)
        # A neighbour does not count: few realizations put the minimum a little beside that of many.
        if abs(lowest - middle) > 1 and best_gain < gain < np.inf:
            best, best_gain = (points[lowest], f"a scan of {name}"), gain
    return best


def _mean_uncertainty(
    found: Uncertainty, problem: SimulatedProblem, run: ScoringRun
) -> tuple[Uncertainty, list[Note]]:
    """The Monte Carlo covariance, and notes on it.

    `found` comes from the actual residuals. Its variances stay where they are larger, because the
    model's disturbances may be too weak.
    """
    criterion, names, z, errors = problem.criterion, problem.coordinates.names, run.z, run.errors
    own = [k for k, n in enumerate(names) if n not in criterion.levels and k not in found.pivots]
    jacobian, sizes = unit_columns(problem.jacobian(z, errors)[: len(errors.normalized), own])
    influence = linalg.pinv(jacobian, rtol=1e-9) / sizes[:, None]
    scatter, excess = _monte_carlo_covariance(criterion, problem.coordinates.values(z), influence)
    covariance = np.diag(np.diag(found.covariance))
    ratios = np.diag(found.covariance)[own] / np.maximum(np.diag(scatter), 1e-300)
    inflation = np.sqrt(np.maximum(ratios, 1.0))
    covariance[np.ix_(own, own)] = scatter * np.outer(inflation, inflation)
    notes, flat, pivots = [], found.flat, found.pivots
    for name, ratio in zip(criterion.model.outputs, excess, strict=True):
        if ratio > POLICY.excess_error:
            text = (
                f"The errors of {name!r} are {ratio:.3g} times as large as the disturbances and "
                "the noise explain. Look for a missing effect or a stronger disturbance, or try "
                "other first guesses."
            )
            notes.append(Note("excess_error", text))
    for k in own:
        if _is_noise_parameter(criterion, names[k]) and _is_chance_slope(problem, z, k):
            flat, pivots = np.vstack([flat, np.eye(len(z))[k]]), [*pivots, k]
            text = (
                f"The mean response depends on {names[k]} no more than by chance. For a "
                "disturbance that acts linearly, use a likelihood."
            )
            notes.append(Note("no_effect_on_mean", text))
    return replace(found, covariance=covariance, flat=flat, pivots=pivots, misfit_signals=[]), notes


def _monte_carlo_covariance(
    criterion: SimulatedCriterion, values: Values, influence: Array
) -> tuple[Array, Array]:
    """The covariance of the estimates, and each output's errors over those to be expected.

    The errors of a mean are coloured, and vary with the input. Each realization is a record that
    the model could have produced. With the `influence` J⁺, its residual e would move the estimate
    by J⁺ e, and the covariance is the mean of (J⁺ e)(J⁺ e)ᵀ.
    """
    model, stds, count, start = criterion.model, criterion.stds(values), criterion.count, 0
    covariance, variances = np.zeros((len(influence),) * 2), np.zeros(len(stds))
    for record, experiment in enumerate(criterion.experiments):
        seen, mean = experiment.seen.T, criterion.predictions([values], record)
        own = influence[:, start : start + seen.sum()]
        for _, outputs in criterion.tasks([values], record, signals=None, summed=False):
            residuals = (outputs[:, :, 0] - mean).swapaxes(0, 1) / stds[:, None, None]
            moves = own @ residuals[seen]
            # The mean scatters too, like one more record with 1 / count of the variance.
            covariance += moves @ moves.T * (1 + 1 / count) / (count - 1)
            variances += np.sum(residuals**2, axis=(1, 2), where=seen[..., None]) / (count - 1)
        start += seen.sum()
    variances /= np.maximum(np.sum([each.seen.sum(axis=0) for each in criterion.experiments], 0), 1)
    # The sensors add white noise: as stated, or else whatever the disturbances leave unexplained.
    stated = np.sum(sensor_factor(model, parameters_of(model, values)) ** 2, axis=1) / stds**2
    sensors = np.where(stated > 0, stated, (1 - variances).clip(0))
    white = np.ones(influence.shape[1])
    for name, span in criterion.spans:
        white[span] = sensors[list(model.outputs).index(name)]
    return covariance + influence * white @ influence.T, 1 / np.sqrt(variances + sensors)


def _is_noise_parameter(criterion: SimulatedCriterion, name: str) -> bool:
    """Whether a free parameter occurs in no equation, output or delay."""
    equations = criterion.plans[0].reduced.equations
    if name not in equations.free:
        return False
    stated = column([*equations.residuals, equations.outputs, *equations.delays])
    return not ca.depends_on(stated, equations.p[equations.free.index(name)])


def _is_chance_slope(problem: SimulatedProblem, z: Array, k: int) -> bool:
    """Whether the realizations' slopes by parameter k average to zero, within their scatter."""
    criterion, shift = problem.criterion, POLICY.chance_step * np.eye(len(z))[k]
    points = [problem.coordinates.values(z + shift), problem.coordinates.values(z - shift)]
    stds, signal, chance = criterion.stds(points[0]), 0.0, 0.0
    for record in range(len(criterion.plans)):
        total = np.zeros(())
        for _, outputs in criterion.tasks(points, record, signals=None, summed=False):
            slopes = (outputs[:, :, 0] - outputs[:, :, 1]) / stds[:, None]
            total, chance = total + slopes.sum(axis=-1), chance + float(np.sum(slopes**2))
        signal += float(np.sum(total**2))
    return signal < POLICY.chance_ratio * chance
