"""The damped Gauss-Newton method (Levenberg-Marquardt), within bounds.

`descend` is the one iteration: it adapts the damping and decides when to stop. The step comes from
a `LocalModel`. `minimize` runs it with the step from the normal equations.

SciPy's solvers need the whole Jacobian, which for a 16-port would fill gigabytes, while its normal
equations add up entry by entry. Nor do they fit a likelihood, which is no plain sum of squares.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from functools import partial
from typing import Generic, Protocol, TypeVar

import numpy as np
from scipy.linalg.lapack import dposv

from realize._core.arrays import Array


class Status(Enum):
    """Why the iteration ended: a code, whose value is a sentence."""

    CONVERGED = "A further step would gain less than the tolerance."
    STALLED = "No step lowers the cost, however strongly it is damped."
    ITERATION_LIMIT = "The iteration limit was reached while the cost was still falling."


@dataclass(frozen=True)
class DampingRule:
    """How the damping, relative to the diagonal of JᵀJ, follows the gain ratio.

    The gain ratio is the decrease of the cost over the decrease that the linearization predicted.
    """

    initial: float = 1e-3
    # After an accepted step: the factor of the first pair whose gain ratio is exceeded.
    after_success: tuple[tuple[float, float], ...] = ((0.9, 0.1), (0.6, 0.3), (0.25, 1), (0, 2))
    # After each of so many rejected steps in a row. When they are used up, the iteration stalls.
    after_failures: tuple[float, ...] = (4, 4, *[20] * 8)
    # A rejected step raises the damping from no less than this.
    floor: float = 1e-9
    # Under these, a step is a plain Gauss-Newton step, so a small gain means a near minimum.
    negligible_for_prediction: float = 1e-6
    negligible_for_gain: float = 1e-5
    # Under this gain ratio, less damping would not have gained more either.
    exhausted_ratio: float = 0.75
    # No step is tried that predicts less than this share of the tolerance.
    least_prediction: float = 0.1


DAMPING = DampingRule()


class Point(Protocol):
    """A problem evaluated at some parameters."""

    @property
    def objective(self) -> float:
        """The cost to be minimized."""


class LeastSquaresPoint(Point, Protocol):
    """A point whose objective is a sum of squares."""

    def normal_equations(self) -> tuple[Array, Array]:
        """JᵀJ and Jᵀr, for the Jacobian J of the model and the residual r = data − model."""


class LocalModel(Protocol):
    """The quadratic model of the cost around a point."""

    def is_stationary(self) -> bool:
        """Whether it is plain, before any step is tried, that the point is a minimum."""

    def step(self, damping: float) -> tuple[Array, float]:
        """The parameters after a damped step within the bounds, and the predicted decrease."""


PointT = TypeVar("PointT", bound=Point)
LocalT = TypeVar("LocalT", bound=LocalModel)
LeastSquaresT = TypeVar("LeastSquaresT", bound=LeastSquaresPoint)


@dataclass(frozen=True)
class Minimum(Generic[PointT]):
    """The best point found, its parameters `x`, and why the search ended there."""

    point: PointT
    x: Array
    status: Status


def descend(
    first: PointT,
    x: Array,
    evaluate: Callable[[Array], PointT | None],
    linearize: Callable[[PointT, Array], LocalT],
    *,
    iterations: int,
    ftol: float,
    rule: DampingRule = DAMPING,
    least_decrease: float = -np.inf,
    line_search: Callable[[LocalT, Array, float], Array | None] | None = None,
) -> Minimum[PointT]:
    """Descend from `first`, the point at `x`. `evaluate` returns None to refuse parameters.

    It converges once a step gains, or is predicted to gain, less than the share `ftol` of the cost.
    It stalls once a step fails that predicts less than `least_decrease`. `line_search` gets each
    accepted step's model, parameters and gain ratio, and may propose parameters to try as well.
    """
    best, damping = first, rule.initial
    for _ in range(iterations):
        if not len(x) or (local := linearize(best, x)).is_stationary():
            return Minimum(best, x, Status.CONVERGED)
        for attempt, factor in enumerate(rule.after_failures):
            trial_x, predicted = local.step(damping)
            is_slight = 0 < predicted < rule.least_prediction * ftol * best.objective
            if is_slight and (attempt or damping < rule.negligible_for_prediction):
                return Minimum(best, x, Status.CONVERGED)
            trial = evaluate(trial_x) if predicted > 0 else None
            if trial is not None and trial.objective < best.objective:
                break
            if predicted < least_decrease:
                return Minimum(best, x, Status.STALLED)
            damping = max(damping, rule.floor) * factor
        else:
            return Minimum(best, x, Status.STALLED)
        gained = best.objective - trial.objective
        best, x, ratio = trial, trial_x, gained / predicted
        if line_search is not None and (other_x := line_search(local, x, ratio)) is not None:
            other = evaluate(other_x)
            if other is not None and other.objective < best.objective:
                best, x = other, other_x
        if gained < ftol * best.objective and (
            damping < rule.negligible_for_gain or ratio < rule.exhausted_ratio
        ):
            return Minimum(best, x, Status.CONVERGED)
        damping *= next((factor for least, factor in rule.after_success if ratio > least), 1)
    return Minimum(best, x, Status.ITERATION_LIMIT)


@dataclass(frozen=True)
class Box:
    """Parameters, their bounds, and the largest step in each that a linearization can justify."""

    start: Array
    lower: Array
    upper: Array
    largest_step: Array


def minimize(
    first: LeastSquaresT,
    evaluate: Callable[[Array], LeastSquaresT | None],
    box: Box,
    *,
    iterations: int,
    ftol: float,
) -> Minimum[LeastSquaresT]:
    """`descend` on a sum of squares, from `first`, which is the point at ``box.start``."""
    linearize = partial(_NormalEquations, box=box)
    return descend(first, box.start, evaluate, linearize, iterations=iterations, ftol=ftol)


class _NormalEquations:
    """Marquardt's step, projected onto the box. Parameters that push against a bound stay there."""

    def __init__(self, point: LeastSquaresPoint, x: Array, box: Box) -> None:
        self.x, self.box, self.objective = x, box, point.objective
        self.JtJ, self.Jtr = JtJ, Jtr = point.normal_equations()
        blocked = ((x <= box.lower) & (Jtr <= 0)) | ((x >= box.upper) & (Jtr >= 0))
        self.free = np.flatnonzero(~blocked & (np.diag(JtJ) > 0) & np.isfinite(Jtr))

    def is_stationary(self) -> bool:
        return not self.free.size

    def step(self, damping: float) -> tuple[Array, float]:
        box, free = self.box, self.free
        # The second term damps a parameter that hardly matters, which would otherwise run off.
        diagonal = np.diag(self.JtJ)[free] + self.objective / box.largest_step[free] ** 2
        scale = 1 / np.sqrt(diagonal)
        scaled = self.JtJ[np.ix_(free, free)] * scale * scale[:, None]
        scaled.flat[:: len(scale) + 1] += max(damping, 1e-15)
        _, solution, failed = dposv(scaled.T, scale * self.Jtr[free], overwrite_a=True)
        step = np.zeros(len(self.x))
        step[free] = 0.0 if failed else scale * solution
        x = np.clip(self.x + step.clip(-box.largest_step, box.largest_step), box.lower, box.upper)
        step = x - self.x
        return x, 2 * step @ self.Jtr - step @ self.JtJ @ step
