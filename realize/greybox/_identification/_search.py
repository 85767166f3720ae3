"""Fisher scoring: Gauss-Newton steps on a likelihood, in scaled coordinates and within bounds."""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias, TypeVar

import numpy as np
from scipy.optimize import lsq_linear

from realize._core.arrays import Array
from realize._core.notes import Note
from realize._estimation.gauss_newton import Status, descend
from realize.errors import FitError, InputError, RealizeError
from realize.greybox._identification._criteria import (
    GaussianCriterion,
    PredictionErrors,
    noise_level_name,
)
from realize.greybox._identification._policy import POLICY
from realize.greybox._model._arguments import Names, checked_names, require_known
from realize.greybox._model._model import Free, Model

logger = logging.getLogger(__name__)

# Called with the number of each iteration and the log likelihood so far.
Progress: TypeAlias = Callable[[int, float], None] | None
Problem = TypeVar("Problem", bound="LikelihoodProblem")


@dataclass(frozen=True)
class Coordinates:
    """value = scale · e^z for a parameter that keeps its sign, and scale · z for the others."""

    free: Mapping[str, Free]
    logarithmic: Array
    scales: Array
    start: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, free: Mapping[str, Free]) -> "Coordinates":
        table = np.array([(p.value, p.lower, p.upper) for p in free.values()]).reshape(-1, 3)
        values, lower, upper = table.T
        logarithmic = (values != 0) & ((lower >= 0) | (upper <= 0))
        fallback = np.where(np.isfinite(upper - lower), (upper - lower) / 10, 1.0)
        scales = np.where(values != 0, values, fallback)
        points = table / scales[:, None]
        with np.errstate(divide="ignore"):
            logarithms = np.log(np.abs(points[logarithmic]))
        points[logarithmic] = logarithms.clip(-POLICY.logarithmic_range, POLICY.logarithmic_range)
        return cls(free, logarithmic, scales, points[:, 0], *np.sort(points[:, 1:], axis=1).T)

    @property
    def names(self) -> list[str]:
        return list(self.free)

    def values(self, z: Array) -> dict[str, float]:
        sizes = np.where(self.logarithmic, self.derivatives(z), self.scales * z).tolist()
        return {
            name: min(max(value, p.lower), p.upper)
            for (name, p), value in zip(self.free.items(), sizes, strict=True)
        }

    def derivatives(self, z: Array) -> Array:
        """The derivative of each value by its z."""
        return self.scales * np.exp(np.where(self.logarithmic, z, 0.0))

    def widened(self, k: int, factor: float) -> "Coordinates":
        """A copy in which parameter k, which is not logarithmic, has `factor` times the scale."""
        by = np.where(np.arange(len(self.scales)) == k, factor, 1.0)
        start, lower, upper = self.start / by, self.lower / by, self.upper / by
        return replace(self, scales=self.scales * by, start=start, lower=lower, upper=upper)

    def point(self, values: Array) -> Array:
        """The z within the bounds that comes nearest to `values`."""
        ratios = values / self.scales
        z = np.where(self.logarithmic, np.log(np.maximum(ratios, 1e-300)), ratios)
        return z.clip(self.lower, self.upper)

    def unit_steps(self, z: Array) -> Array:
        """A change of each z that counts as large."""
        return np.where(self.logarithmic, 1.0, np.maximum(np.abs(z), 1.0))

    def stencil(self, z: Array, step: float) -> tuple[list[Array], Array]:
        """The points of central differences, above and below in each z, and their half widths.

        Near a bound their centre moves inwards. It is common to all, so flat directions stay flat.
        """
        widths = np.minimum(step * self.unit_steps(z), (self.upper - self.lower) / 2)
        centre = z.clip(self.lower + widths, self.upper - widths)
        return [centre + sign * shift for shift in np.diag(widths) for sign in (1, -1)], widths


def free_parameters(model: Model, fixed: Names) -> dict[str, Free]:
    """The model's `Free` parameters that are not among those `fixed`."""
    fixed = checked_names(fixed, "fixed parameters")
    require_known(fixed, model.parameters, "parameters")
    return {n: p for n, p in model.parameters.items() if isinstance(p, Free) and n not in fixed}


@dataclass(frozen=True)
class LikelihoodProblem:
    """The search ends when a full step would gain less log likelihood than `least_gain`."""

    criterion: GaussianCriterion
    coordinates: Coordinates
    least_gain: float = POLICY.least_gain

    def errors_at(self, z: Array) -> PredictionErrors | None:
        """The errors at `z`, or None where the model cannot be evaluated."""
        try:
            with np.errstate(all="ignore"):
                errors = self.criterion(self.coordinates.values(z))
                return errors if np.isfinite(errors.objective) else None
        except (RealizeError, np.linalg.LinAlgError):
            return None

    def errors_at_each(self, points: list[Array]) -> list[PredictionErrors | None]:
        """`errors_at` for each point. A subclass may evaluate them together."""
        return [self.errors_at(z) for z in points]

    def jacobian(
        self, z: Array, errors: PredictionErrors, step: float = POLICY.difference_step
    ) -> Array:
        """The slopes by z of the N errors, their N log standard deviations and the REML penalty.

        A column that is no larger than rounding is zero.
        """
        points, widths = self.coordinates.stencil(z, step)
        sides = self.errors_at_each(points)
        slopes = np.zeros((2 * len(errors.normalized) + 1, len(z)))
        for k, (above, below) in enumerate(zip(sides[::2], sides[1::2], strict=True)):
            if above is None and below is None:
                name = self.coordinates.names[k]
                raise FitError(
                    f"The model breaks down on both sides of {name} = "
                    f"{self.coordinates.values(z)[name]:g}. Start from another value, or bound it."
                )
            span = widths[k] * ((above is not None) + (below is not None))
            change = _difference(above or errors, below or errors, errors.leverage)
            slopes[:, k] = change / span if np.linalg.norm(change) > errors.rounding else 0
        return slopes


def _difference(above: PredictionErrors, below: PredictionErrors, leverage: Array | float) -> Array:
    """`above` less `below`, in the rows of the Jacobian.

    The REML penalty cancels the share `leverage` of each log standard deviation. Taking that share
    out of both leaves the gradient as it is, and keeps the curvature right.
    """
    log_stds = above.log_stds - below.log_stds
    rest = above.reml_penalty - below.reml_penalty + np.sum(leverage * log_stds)
    return np.concatenate([above.normalized - below.normalized, (1 - leverage) * log_stds, [rest]])


def unit_columns(matrix: Array) -> tuple[Array, Array]:
    """The matrix with columns of norm 1 or 0, and what they were divided by."""
    norms = np.linalg.norm(matrix, axis=0)
    norms[norms == 0] = 1.0
    return matrix / norms, norms


def first_coordinates(criterion: GaussianCriterion, free: dict[str, Free]) -> Coordinates:
    """Those of `free` and the unknown noise levels, which start at the size of the errors."""
    sizes = criterion.levels
    if not free and not sizes:
        raise InputError("There is nothing to estimate. Mark parameters as in {'m': Free(1.0)}.")
    levels = {n: Free(1e-2 * size, lower=POLICY.least_noise * size) for n, size in sizes.items()}
    errors = criterion({name: each.value for name, each in (free | levels).items()}).normalized
    if len(errors) <= len(free) + len(levels):
        raise InputError(
            f"{len(errors)} measured values cannot give {len(free) + len(levels)} parameters. "
            "Give more data, or fix some parameters."
        )
    if not np.isfinite(errors).all():
        raise FitError("The model's response is not finite at the first guesses. Try others.")
    for name, level in levels.items():
        own = [errors[span] for signal, span in criterion.spans if noise_level_name(signal) == name]
        rms = np.sqrt(np.mean(np.concatenate(own) ** 2)) if own else 1.0
        first = np.clip(level.value * rms, level.lower, POLICY.most_first_noise * sizes[name])
        levels[name] = replace(level, value=first)
    return Coordinates.of(free | levels)


def with_resolvable_scales(problem: Problem) -> tuple[Problem, PredictionErrors]:
    """The problem with each linear scale raised until a difference step shows; its first errors.

    A guess next to zero, such as an earlier estimate, says nothing about a parameter's size.
    """
    coordinates = problem.coordinates
    errors = problem.criterion(coordinates.values(coordinates.start))
    least = POLICY.resolved_change * errors.rounding
    for k in np.flatnonzero(~coordinates.logarithmic).tolist():
        trial = coordinates
        while abs(trial.scales[k]) < POLICY.rescaling:
            z = trial.start.copy()
            z[k] += POLICY.difference_step if z[k] < trial.upper[k] else -POLICY.difference_step
            moved = LikelihoodProblem(problem.criterion, trial).errors_at(z)
            if moved is None or np.linalg.norm(_difference(moved, errors, 0.0)) > least:
                coordinates = trial if moved else coordinates
                break
            trial = trial.widened(k, POLICY.rescaling)
    return replace(problem, coordinates=coordinates), errors


def active_parameters(
    criterion: GaussianCriterion, free: dict[str, Free], others: dict[str, Free] | None = None
) -> tuple[dict[str, Free], list[Note]]:
    """Those of `free` that the criterion depends on, and a note that names the rest.

    `others` are further unknowns that the criterion needs a value of.
    """
    # All are moved off their guesses, where a zero could hide another parameter.
    generic = {n: _perturbed(each, POLICY.probe) for n, each in (free | (others or {})).items()}

    def objective(changed: dict[str, float]) -> float:
        return criterion(generic | criterion.levels | changed).objective

    usual, share = objective({}), 2 * POLICY.probe
    unused = [name for name, p in free.items() if objective({name: _perturbed(p, share)}) == usual]
    active = {name: each for name, each in free.items() if name not in unused}
    text = f"Not part of this criterion, and not estimated: {', '.join(unused)}."
    return active, [Note("not_estimated", text)] if unused else []


def _perturbed(free: Free, share: float) -> float:
    """The value, moved by a share of its size towards the farther bound."""
    room = max(free.upper - free.value, free.lower - free.value, key=abs)
    return free.value + share * math.copysign(min(abs(room), abs(free.value) or 1.0), room)


@dataclass(frozen=True, eq=False)
class ScoringRun:
    """Where the search ended that began at what `start` names."""

    start: str
    z: Array
    errors: PredictionErrors
    converged: bool
    iterations: int


def fisher_scoring(
    problem: LikelihoodProblem,
    z: Array,
    errors: PredictionErrors,
    progress: Progress,
    iterations: int = POLICY.iterations,
    start: str = "the first guesses",
) -> ScoringRun:
    """Minimize the objective within the bounds, from the point `z`, which has these `errors`."""
    logger.info("Fisher scoring from %s: log likelihood %.8g", start, errors.log_likelihood)
    models: list[_ScoringModel] = []

    def linearize(errors: PredictionErrors, z: Array) -> _ScoringModel:
        logger.debug("Iteration %d: log likelihood %.8g", len(models), errors.log_likelihood)
        if progress is not None:
            progress(len(models), errors.log_likelihood)
        models.append(_ScoringModel(problem, z, errors))
        return models[-1]

    end = descend(
        errors,
        z,
        problem.errors_at,
        linearize,
        iterations=iterations,
        ftol=0.0,  # Only differences of a log likelihood have a meaning, not ratios.
        rule=POLICY.damping,
        least_decrease=POLICY.stall_share * problem.least_gain,
        line_search=_ScoringModel.parabola_minimum,
    )
    # Rounding can hide the last of the way to the minimum. That matters only if it is long.
    converged = end.status is Status.CONVERGED or models[-1].is_near_minimum()
    logger.info("Log likelihood %.8g. %s", end.point.log_likelihood, end.status.value)
    return ScoringRun(start, end.x, end.point, converged, len(models))


class _ScoringModel:
    """The quadratic model ‖J step + r‖² / 2 of the objective, within the bounds.

    J holds the slopes of the normalized errors e and of their log standard deviations, and
    r = [e; 1]. So Jᵀr is the gradient, and near the minimum JᵀJ is the expected curvature. Steps
    are in units in which the columns of J have norm 1.
    """

    def __init__(self, problem: LikelihoodProblem, z: Array, errors: PredictionErrors) -> None:
        self.problem, self.z, coordinates = problem, z, problem.coordinates
        J, self.norms = unit_columns(problem.jacobian(z, errors))
        left, values, right = np.linalg.svd(J, full_matrices=False)
        target = -left.T @ np.append(errors.normalized, np.ones(len(errors.normalized) + 1))
        flat = values < POLICY.flat
        self.R, self.target = np.where(flat, 1, values)[:, None] * right, np.where(flat, 0, target)
        room = POLICY.longest_step * coordinates.unit_steps(z)
        self.box = self.norms * np.clip([coordinates.lower - z, coordinates.upper - z], -room, room)
        # A parameter on its way to zero stops once it no longer matters, so that it can come back.
        self.box[0, coordinates.logarithmic & (self.norms < POLICY.negligible_effect)] = -1e-300
        self.full_step, self.full_gain = self._solve(0.0)

    def is_stationary(self) -> bool:
        return self.full_gain < self.problem.least_gain

    def is_near_minimum(self) -> bool:
        is_short = np.abs(self.full_step / self.norms).max() < POLICY.stalled_step
        return bool(is_short or self.full_gain < POLICY.stalled_gain)

    def step(self, damping: float) -> tuple[Array, float]:
        step, gain = self._solve(damping)
        return self._point(step), gain

    def parabola_minimum(self, z: Array, gain_ratio: float) -> Array | None:
        """A second point along the step to `z`, if large errors made the model misjudge it."""
        if abs(gain_ratio - 1) <= POLICY.line_search_misfit:
            return None
        step = (z - self.z) * self.norms / max(2 - gain_ratio, 1 / POLICY.longest_extrapolation)
        return self._point(step.clip(*self.box))

    def _point(self, step: Array) -> Array:
        coordinates = self.problem.coordinates
        return (self.z + step / self.norms).clip(coordinates.lower, coordinates.upper)

    def _solve(self, damping: float) -> tuple[Array, float]:
        """The damped step, by bounded-variable least squares, and the gain that it predicts."""
        damped = np.vstack([self.R, np.sqrt(damping) * np.eye(len(self.z))])
        target = np.append(self.target, np.zeros(len(self.z)))
        step = lsq_linear(damped, target, bounds=tuple(self.box), method="bvls", tol=1e-14).x
        change = self.R @ step
        return step, float(change @ (self.target - change / 2))
