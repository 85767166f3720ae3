"""Errors of a simulated predictor: the response without disturbances, or the mean with them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg

from realize._core.arrays import Array
from realize.errors import AnalysisError, RealizeError
from realize.greybox._identification._coordinates import Coordinates
from realize.greybox._identification._criteria import (
    PredictionErrors,
    RecordCriterion,
    Values,
    noise_level_name,
)
from realize.greybox._identification._problem import LikelihoodProblem, unit_columns
from realize.greybox._identification._uncertainty import Uncertainty
from realize.greybox._model._arguments import Named
from realize.greybox._model._declarations import Free
from realize.greybox._model._experiment import Experiment, Initial
from realize.greybox._model._model import Model
from realize.greybox._model._noise import sensor_factor
from realize.greybox._nonlinear._simulation import (
    MonteCarlo,
    PreparedExperiment,
    mean_of,
    realizations_of,
)
from realize.greybox._nonlinear._structure._casadi import ca, column
from realize.greybox._nonlinear._structure._initialization import prior_of

# More lanes than this in one task would not stay in the cache.
_MOST_POINTS = {False: 64, True: 8}
# This leaves a seventh of a standard error at most, about what other draws would change.
_LEAST_RANDOM_GAIN = 0.01


@dataclass(frozen=True)
class SimulatedCriterion(RecordCriterion):
    """The predictor is the mean of `count` realizations. With no `seed`, it has no disturbances.

    Attributes
    ----------
    starts : tuple of dict
        For each record, the unknown initial values: their names as parameters, and as variables.
    lengths : tuple of int, optional
        For each record, how many samples to simulate. No later one may be seen.
    """

    model: Model
    experiments: tuple[Experiment, ...]
    plans: tuple[PreparedExperiment, ...]
    starts: tuple[dict[str, str], ...]
    count: int
    seed: int | None
    pool: Executor
    lengths: tuple[int, ...] | None = None
    _ready: dict[tuple[float, ...], list[Array]] = field(init=False, default_factory=dict)

    @property
    def open_outputs(self) -> list[str]:
        """The errors of a mean hold the disturbances too, so their size is never the sensor's."""
        return super().open_outputs if self.seed is None else list(self.model.outputs)

    def __call__(self, values: Values) -> PredictionErrors:
        if self._key(values) not in self._ready:
            self.prepare([values])
        spreads, parts = self.spreads(values), []
        for each, y in zip(self.experiments, self._ready[self._key(values)], strict=True):
            measured, seen = each.y[: len(y)], each.seen[: len(y)]
            tables = (measured - y) / spreads, spreads + 0 * y, measured / spreads
            parts.append([table.T[seen.T] for table in tables])
        errors, spreads, y = np.hstack([*parts, self._priors(values)])
        rounding = 1e-13 * float(np.linalg.norm(y) + np.linalg.norm(errors))
        return PredictionErrors(errors, np.log(spreads), rounding)

    def spreads(self, values: Values) -> Array:
        spreads = np.array([values.get(noise_level_name(name), 0.0) for name in self.model.outputs])
        if self.seed is None:
            spreads += np.linalg.norm(sensor_factor(self.model, self._p(values)), axis=1)
        if not spreads.all():
            raise AnalysisError("A sensor's noise is zero. Give it some, or leave out noise=.")
        return spreads

    def prepare(self, points: Sequence[Values]) -> None:
        """Simulate the points side by side, for the calls that follow."""
        distinct = {self._key(point): point for point in points}
        predictions = [self.predictions([*distinct.values()], k) for k in range(len(self.plans))]
        self._ready.clear()
        self._ready.update(
            {key: [y[..., k] for y in predictions] for k, key in enumerate(distinct)}
        )

    def predictions(
        self, points: Sequence[Values], record: int, signals: slice | None = None
    ) -> Array:
        """In shape (samples, signals, points). The signals are the outputs by default."""
        found: dict[int, Array] = {}
        for group in self._groups(points):
            mean = mean_of(self.tasks([points[k] for k in group], record, signals))
            found.update(zip(group, np.moveaxis(mean, -1, 0), strict=True))
        return np.stack([found[k] for k in range(len(points))], axis=-1)

    def tasks(
        self,
        points: Sequence[Values],
        record: int,
        signals: slice | None = None,
        summed: bool = True,
    ) -> Iterator[tuple[int, Array]]:
        plan, names = self.plans[record], self.starts[record]
        own = [
            {n: v for n, v in point.items() if n in self.model.parameters}
            | {f"{variable}(0)": point[name] for name, variable in names.items()}
            for point in points
        ]
        seed = None if self.seed is None else self.seed + record
        signals = signals or plan.simulator.outputs
        samples = self.lengths[record] if self.lengths else None
        return realizations_of(
            plan, own, self.count, seed, self.pool, signals=signals, summed=summed, samples=samples
        )

    def _groups(self, points: Sequence[Values]) -> Iterator[list[int]]:
        """Points can share their steps only if they have the same delays."""
        equations, groups = self.plans[0].simulator.reduced.equations, defaultdict(list)
        for k, point in enumerate(points):
            groups[equations.delays_at(equations.parameters(point)).tobytes()].append(k)
        most = _MOST_POINTS[self.seed is not None]
        for group in groups.values():
            yield from (group[k : k + most] for k in range(0, len(group), most))

    def _key(self, values: Values) -> tuple[float, ...]:
        return tuple(values[name] for name in sorted(values.keys() - self.levels.keys()))

    def _p(self, values: Values) -> Named:
        return Named({**self.model.values, **values}, "parameters")

    def _priors(self, values: Values) -> Array:
        """An initial value with a standard deviation is one more measurement."""
        rows = []
        for plan, names in zip(self.plans, self.starts, strict=True):
            for name, variable in names.items():
                if variable in plan.initialization.given:
                    centre, std = prior_of(
                        plan.initialization.given[variable], self._p(values), variable
                    )
                    rows.append([(centre - values[name]) / std, std, centre / std])
        return np.reshape(rows, (-1, 3)).T


def criterion_of(
    plans: Sequence[PreparedExperiment], initial: Initial, draws: MonteCarlo | None, pool: Executor
) -> tuple[SimulatedCriterion, dict[str, Free]]:
    """With the initial values that are not known exactly, as parameters."""
    model, starts = plans[0].simulator.model, []
    unknowns: dict[str, Free] = {}
    p = Named(model.values, "parameters")
    for number, plan in enumerate(plans, 1):
        start, given, names = (
            plan.initialization.start,
            plan.initialization.given,
            plan.simulator.reduced.names,
        )
        places = [] if initial in ("rest", "steady") else list(start.unknown)
        places += [names.index(n) for n, each in given.items() if prior_of(each, p, n)[1]]
        suffix = f" in record {number}" * (len(plans) > 1)
        starts.append({f"{names[k]}(0){suffix}": names[k] for k in places})
        unknowns |= {f"{names[k]}(0){suffix}": Free(start.point[k]) for k in places}
    experiments = tuple(plan.experiment for plan in plans)
    count, seed = (draws.count, draws.seed) if draws else (1, None)
    return SimulatedCriterion(
        model, experiments, tuple(plans), tuple(starts), count, seed, pool
    ), unknowns


def sensitive_problem(criterion: SimulatedCriterion, coordinates: Coordinates) -> LikelihoodProblem:
    """An initial value, which may well be zero, is scaled by how large its variable gets."""
    values = coordinates.values(coordinates.start)
    few = replace(criterion, count=min(criterion.count, 2))
    for record, (plan, names) in enumerate(zip(criterion.plans, criterion.starts, strict=True)):
        if names:
            run = np.abs(few.predictions([values], record, slice(None)))[..., 0]
            # Early on, if it moves then: a poor first guess may diverge later.
            early = run[: 2 + len(run) // 20].max(axis=0)
            peaks = np.where(early > 0, early, run.max(axis=0))
        for name, variable in names.items():
            k = coordinates.names.index(name)
            if variable in plan.columns and (peak := peaks[plan.columns[variable]]):
                coordinates = coordinates.widened(k, peak / abs(coordinates.scales[k]))
    problem = _SensitiveProblem(criterion, coordinates)
    return problem if criterion.seed is None else replace(problem, least_gain=_LEAST_RANDOM_GAIN)


class _SensitiveProblem(LikelihoodProblem):
    """Its slopes come from simulations that share their steps and their draws."""

    def errors_at_each(self, points: list[Array]) -> list[PredictionErrors | None]:
        assert isinstance(self.criterion, SimulatedCriterion)
        try:
            with np.errstate(all="ignore"):
                self.criterion.prepare([self.coordinates.values(z) for z in points])
        except RealizeError:
            pass  # One of them breaks down. Each then runs alone.
        return super().errors_at_each(points)


# Standard errors of an estimate by the mean response, from the realizations themselves.
#
# The errors of a mean are coloured, and vary with the input. Each realization is one more record
# that the model could have produced, so it shows how far such a record would move the estimate.


def with_scatter(
    found: Uncertainty,
    problem: LikelihoodProblem,
    criterion: SimulatedCriterion,
    z: Array,
    errors: PredictionErrors,
) -> tuple[Uncertainty, list[str]]:
    """`found` comes from the residuals. It stays where it is wider: the model may be too quiet."""
    names, values = problem.coordinates.names, problem.coordinates.values(z)
    own = [k for k, n in enumerate(names) if n not in criterion.levels and k not in found.pivots]
    jacobian, sizes = unit_columns(problem.jacobian(z, errors)[: len(errors.normalized), own])
    influence = linalg.pinv(jacobian, rtol=1e-9) / sizes[:, None]
    scatter, excess = _scatter(criterion, values, influence)
    covariance, block = np.diag(np.diag(found.covariance)), np.ix_(own, own)
    ratios = np.diag(found.covariance)[own] / np.maximum(np.diag(scatter), 1e-300)
    widening = np.sqrt(np.maximum(ratios, 1.0))
    covariance[block] = scatter * np.outer(widening, widening)
    notes = [
        f"The errors of {name!r} are {ratio:.3g} times as large as the disturbances and the noise "
        "explain. Look for a missing effect or a stronger disturbance, or try other first guesses."
        for name, ratio in zip(criterion.model.outputs, excess, strict=True)
        if ratio > 1.5
    ]
    flat, pivots = found.flat, found.pivots
    for k in own:
        if _only_in_noise(criterion, names[k]) and _is_chance(problem, criterion, z, k):
            flat, pivots = np.vstack([flat, np.eye(len(z))[k]]), [*pivots, k]
            notes.append(
                f"The mean response depends on {names[k]} no more than by chance. For a "
                "disturbance that acts linearly, use a likelihood."
            )
    return replace(found, covariance=covariance, flat=flat, pivots=pivots, misfit_signals=[]), notes


def _scatter(
    criterion: SimulatedCriterion, values: Values, influence: Array
) -> tuple[Array, Array]:
    """The covariance of the estimates, and each output's errors over those to be expected."""
    spreads, count, start = criterion.spreads(values), criterion.count, 0
    covariance, variances = np.zeros((len(influence),) * 2), np.zeros(len(spreads))
    for record, experiment in enumerate(criterion.experiments):
        seen, mean = experiment.seen.T, criterion.predictions([values], record)
        own = influence[:, start : start + seen.sum()]
        for _, outputs in criterion.tasks([values], record, summed=False):
            gaps = (outputs[:, :, 0] - mean).swapaxes(0, 1) / spreads[:, None, None]
            moves = own @ gaps[seen]
            # The mean scatters too, like one more record with 1 / count of the variance.
            covariance += moves @ moves.T * (1 + 1 / count) / (count - 1)
            variances += np.sum(gaps**2, axis=(1, 2), where=seen[..., None]) / (count - 1)
        start += seen.sum()
    model = criterion.model
    variances /= np.maximum(np.sum([each.seen.sum(axis=0) for each in criterion.experiments], 0), 1)
    p = Named({**model.values, **values}, "parameters")
    stated = np.sum(sensor_factor(model, p) ** 2, axis=1) / spreads**2
    sensors = np.where(stated > 0, stated, (1 - variances).clip(0))
    white = np.ones(influence.shape[1])
    for name, span in criterion.spans:
        white[span] = sensors[list(model.outputs).index(name)]
    return covariance + influence * white @ influence.T, 1 / np.sqrt(variances + sensors)


def _only_in_noise(criterion: SimulatedCriterion, name: str) -> bool:
    equations = criterion.plans[0].simulator.reduced.equations
    if name not in equations.free:
        return False
    stated = column([*equations.residuals, equations.outputs, *equations.delays])
    return not ca.depends_on(stated, equations.p[equations.free.index(name)])


def _is_chance(problem: LikelihoodProblem, criterion: SimulatedCriterion, z: Array, k: int) -> bool:
    """Whether the mean's slope by parameter k is within the scatter of a mean of zero slopes."""
    shift = 1e-3 * np.eye(len(z))[k]
    points = [problem.coordinates.values(z + shift), problem.coordinates.values(z - shift)]
    spreads, signal, chance = criterion.spreads(points[0]), 0.0, 0.0
    for record in range(len(criterion.plans)):
        total = np.zeros(())
        for _, outputs in criterion.tasks(points, record, summed=False):
            slopes = (outputs[:, :, 0] - outputs[:, :, 1]) / spreads[:, None]
            total, chance = total + slopes.sum(axis=-1), chance + float(np.sum(slopes**2))
        signal += float(np.sum(total**2))
    return signal < 2.5 * chance
