"""Fisher scoring: Gauss-Newton steps on a likelihood, with its expected curvature."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.optimize import lsq_linear

from realize._core.arrays import Array
from realize._estimation.gauss_newton import Status, descend
from realize.greybox._identification._criteria import PredictionErrors
from realize.greybox._identification._policy import POLICY
from realize.greybox._identification._problem import LikelihoodProblem, unit_columns

logger = logging.getLogger(__name__)

# Called with the number of each iteration and the log likelihood so far.
Progress: TypeAlias = Callable[[int, float], None] | None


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
        count = len(self.z)
        step = lsq_linear(
            np.vstack([self.R, np.sqrt(damping) * np.eye(count)]),
            np.append(self.target, np.zeros(count)),
            bounds=tuple(self.box),
            method="bvls",
            tol=1e-14,
        ).x
        change = self.R @ step
        return step, float(change @ (self.target - change / 2))
