"""Fisher scoring."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import lsq_linear

from realize._core.arrays import Array
from realize.greybox._identification._criteria import PredictionErrors
from realize.greybox._identification._problem import LikelihoodProblem, unit_columns

_MOST_ITERATIONS = 200
# Singular values of the Jacobian with unit columns that are too small to steer by.
_FLAT = 1e-7
_LONGEST_STEP = 2.0
_NEGLIGIBLE = 1e-3


def fisher_scoring(
    problem: LikelihoodProblem,
    z: Array,
    errors: PredictionErrors,
    progress: Callable[[int, float], None] | None,
    iterations: int = _MOST_ITERATIONS,
) -> tuple[Array, PredictionErrors, bool]:
    """The best point found, its errors, and whether the search converged."""
    damping, coordinates = 1e-3, problem.coordinates
    for iteration in range(iterations):
        if progress is not None:
            progress(iteration, errors.log_likelihood)
        # With the target 1 for the log spreads, least squares has the gradient of the cost, and
        # near the optimum its expected curvature.
        matrix, sizes = unit_columns(problem.jacobian(z, errors))
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        target = -left.T @ np.append(errors.normalized, np.ones(len(errors.normalized) + 1))
        flat = values < _FLAT
        system, target = np.where(flat, 1.0, values)[:, None] * right, np.where(flat, 0.0, target)
        room = _LONGEST_STEP * coordinates.reach(z)
        box = sizes * np.array([coordinates.lower - z, coordinates.upper - z]).clip(-room, room)
        # A parameter on its way to zero stops once it no longer matters, so that it can come back.
        box[0, coordinates.logarithmic & (sizes < _NEGLIGIBLE)] = -1e-300
        full_step, gain = _step(system, target, box, 0.0)
        if gain < problem.least_gain:
            return z, errors, True
        while True:
            step, promised = _step(system, target, box, damping)
            trial = (z + step / sizes).clip(coordinates.lower, coordinates.upper)
            found = problem.errors_at(trial)
            if found is not None and found.cost < errors.cost:
                break
            damping = max(10 * damping, 1e-12)
            if damping > 1e10 or promised < 1e-3 * problem.least_gain:
                # Rounding hides the rest of the way. That matters only if it is long.
                return z, errors, bool(gain < 0.05 or np.abs(full_step / sizes).max() < 1e-7)
        share = (errors.cost - found.cost) / max(promised, 1e-300)
        damping *= 0.1 if share > 0.6 else 1.0 if share > 0.2 else 4.0
        if abs(share - 1) > 0.5:
            # Large errors bend the cost. A parabola through what is known puts its minimum here.
            stretched = (step / max(2 - share, 0.1)).clip(*box) / sizes
            far = (z + stretched).clip(coordinates.lower, coordinates.upper)
            if (further := problem.errors_at(far)) is not None and further.cost < found.cost:
                trial, found = far, further
        z, errors = trial, found
    return z, errors, gain < 0.05


def _step(system: Array, target: Array, box: Array, damping: float) -> tuple[Array, float]:
    """The damped step within the box, and the gain that the linear model promises for it."""
    count = system.shape[1]
    step = lsq_linear(
        np.vstack([system, np.sqrt(damping) * np.eye(count)]),
        np.append(target, np.zeros(count)),
        bounds=tuple(box),
        method="bvls",
        tol=1e-14,
    ).x
    moved = system @ step
    return step, float(moved @ (target - moved / 2))
