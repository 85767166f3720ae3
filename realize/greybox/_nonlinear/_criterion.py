"""The prediction error criterion with a simulated predictor: output error, or the mean."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from realize._core.arrays import Array
from realize.errors import RealizeError
from realize.greybox._identification._criteria import (
    PredictionErrors,
    RecordCriterion,
)
from realize.greybox._identification._policy import POLICY
from realize.greybox._identification._search import (
    Coordinates,
    LikelihoodProblem,
    with_resolvable_scales,
)
from realize.greybox._model._arguments import Values
from realize.greybox._model._experiment import Initial
from realize.greybox._model._model import Free, parameters_of
from realize.greybox._nonlinear._simulation import MonteCarlo, PreparedExperiment, mean_of
from realize.greybox._nonlinear._structure._initialization import prior_of

# The most parameter points in one ensemble. With more, its memory would not stay in the cache.
_MAX_POINTS, _MAX_POINTS_OF_MEAN = 64, 8


@dataclass(frozen=True)
class SimulatedCriterion(RecordCriterion):
    """The errors of the mean of `count` realizations; with no `seed`, of an undisturbed run.

    Attributes
    ----------
    initial_names : sequence of dict
        For each record, the variable of each unknown initial value, by its name as a parameter.
    lengths : tuple of int, optional
        For each record, how many samples to simulate. No later one may be seen.
    """

    plans: Sequence[PreparedExperiment]
    initial_names: Sequence[dict[str, str]]
    count: int
    seed: int | None
    pool: Executor
    lengths: tuple[int, ...] | None = None
    _predictions: dict[tuple[float, ...], list[Array]] = field(init=False, default_factory=dict)

    @property
    def is_mean(self) -> bool:
        return self.seed is not None

    def with_realizations(self, most: int) -> Self:
        """A cheaper copy, with at most so many realizations."""
        return replace(self, count=min(self.count, most))

    @property
    def open_outputs(self) -> list[str]:
        """For a mean, all outputs: its errors hold the disturbances besides the sensor's noise."""
        return list(self.model.outputs) if self.is_mean else super().open_outputs

    def __call__(self, values: Values) -> PredictionErrors:
        if self._key(values) not in self._predictions:
            self.prepare([values])
        stds, parts = self.stds(values), []
        for each, y in zip(self.experiments, self._predictions[self._key(values)], strict=True):
            measured, seen = each.y[: len(y)], each.seen[: len(y)]
            tables = (measured - y) / stds, stds + 0 * y, measured / stds
            parts.append([table.T[seen.T] for table in tables])
        errors, stds, y = np.hstack([*parts, self._prior_errors(values)])
        rounding = 1e-13 * float(np.linalg.norm(y) + np.linalg.norm(errors))
        return PredictionErrors(errors, np.log(stds), rounding)

    def prepare(self, points: Sequence[Values]) -> None:
        """Simulate the points in shared steps, and keep the predictions for the calls to come."""
        distinct = {self._key(point): point for point in points}
        predictions = [self.predictions([*distinct.values()], k) for k in range(len(self.plans))]
        self._predictions.clear()
        for k, key in enumerate(distinct):
            self._predictions[key] = [y[..., k] for y in predictions]

    def predictions(
        self, points: Sequence[Values], record: int, signals: slice | None = None
    ) -> Array:
        """The predictor in shape (samples, signals, points). By default it gives the outputs."""
        # Points can share their steps only if they have the same delays.
        equations, groups = self.plans[0].reduced.equations, defaultdict(list)
        for k, point in enumerate(points):
            groups[equations.delays_at(equations.parameters(point)).tobytes()].append(k)
        found: dict[int, Array] = {}
        most = _MAX_POINTS_OF_MEAN if self.is_mean else _MAX_POINTS
        for group in groups.values():
            for batch in (group[k : k + most] for k in range(0, len(group), most)):
                tasks = self.tasks([points[k] for k in batch], record, signals, summed=True)
                found.update(zip(batch, np.moveaxis(mean_of(tasks), -1, 0), strict=True))
        return np.stack([found[k] for k in range(len(points))], axis=-1)

    def tasks(
        self, points: Sequence[Values], record: int, signals: slice | None, *, summed: bool
    ) -> Iterator[tuple[int, Array]]:
        """The realizations behind `predictions`, as a `PreparedExperiment` yields them."""
        plan, names = self.plans[record], self.initial_names[record]
        own = [
            {n: v for n, v in point.items() if n in self.model.parameters}
            | {f"{variable}(0)": point[name] for name, variable in names.items()}
            for point in points
        ]
        seed = None if self.seed is None else self.seed + record
        signals = signals or plan.outputs
        samples = self.lengths[record] if self.lengths else None
        return plan.realizations(own, self.count, seed, self.pool, signals, samples, summed=summed)

    def _key(self, values: Values) -> tuple[float, ...]:
        """The values that a simulation depends on, which are all but the noise levels."""
        return tuple(values[name] for name in sorted(values.keys() - self.levels.keys()))

    def _prior_errors(self, values: Values) -> Array:
        """Error, std and scaled value of each prior on an initial value: one more measurement."""
        rows, p = [], parameters_of(self.model, values)
        for plan, names in zip(self.plans, self.initial_names, strict=True):
            for name, variable in names.items():
                if variable in (given := plan.start.given):
                    centre, std = prior_of(given[variable], p, variable)
                    rows.append([(centre - values[name]) / std, std, centre / std])
        return np.reshape(rows, (-1, 3)).T


def criterion_of(
    plans: Sequence[PreparedExperiment], initial: Initial, draws: MonteCarlo | None, pool: Executor
) -> tuple[SimulatedCriterion, dict[str, Free]]:
    """The criterion, and as further parameters the initial values that are not known exactly."""
    model, initial_names = plans[0].reduced.model, []
    unknowns: dict[str, Free] = {}
    p = parameters_of(model)
    for number, plan in enumerate(plans, 1):
        start, given, names = plan.start, plan.start.given, plan.reduced.names
        places = [] if initial in ("rest", "steady") else list(start.unknown)
        places += [names.index(n) for n, each in given.items() if prior_of(each, p, n)[1]]
        suffix = f" in record {number}" if len(plans) > 1 else ""
        initial_names.append({f"{names[k]}(0){suffix}": names[k] for k in places})
        unknowns |= {f"{names[k]}(0){suffix}": Free(start.point[k]) for k in places}
    experiments = tuple(plan.experiment for plan in plans)
    count, seed = (draws.count, draws.seed) if draws else (1, None)
    return SimulatedCriterion(model, experiments, plans, initial_names, count, seed, pool), unknowns


@dataclass(frozen=True)
class SimulatedProblem(LikelihoodProblem):
    """A problem whose differences come from simulations that share their steps and draws."""

    criterion: SimulatedCriterion

    def errors_at_each(self, points: list[Array]) -> list[PredictionErrors | None]:
        # If one of them breaks down, each runs alone.
        with suppress(RealizeError), np.errstate(all="ignore"):
            self.criterion.prepare([self.coordinates.values(z) for z in points])
        return super().errors_at_each(points)


def simulated_problem(
    criterion: SimulatedCriterion, coordinates: Coordinates
) -> tuple[SimulatedProblem, PredictionErrors]:
    """The problem and its first errors. An initial value is scaled by its variable's size."""
    values = coordinates.values(coordinates.start)
    few = criterion.with_realizations(POLICY.probe_realizations)
    for record, plan in enumerate(criterion.plans):
        if names := criterion.initial_names[record]:
            run = np.abs(few.predictions([values], record, slice(None)))[..., 0]
            # Prefer the early samples, because a poor first guess may diverge later.
            early = run[: 2 + len(run) // POLICY.early_parts].max(axis=0)
            peaks = np.where(early > 0, early, run.max(axis=0))
        for name, variable in names.items():
            k = coordinates.names.index(name)
            if variable in plan.columns and (peak := peaks[plan.columns[variable]]):
                coordinates = coordinates.widened(k, peak / abs(coordinates.scales[k]))
    least_gain = POLICY.mean_least_gain if criterion.is_mean else POLICY.least_gain
    return with_resolvable_scales(SimulatedProblem(criterion, coordinates, least_gain))
