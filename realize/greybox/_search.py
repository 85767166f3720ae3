"""Maximum likelihood by damped scoring steps within bounds.

Least-squares solvers do not fit this cost, which holds the logarithms of the spreads too.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import lsq_linear

from realize._core.arrays import Array
from realize.errors import FitError, RealizeError
from realize.greybox._coordinates import Coordinates
from realize.greybox._criteria import Criterion, Errors

STEP = 1e-5
_MOST_ITERATIONS = 200
# Singular values of the Jacobian with unit columns that are too small to steer by.
_FLAT = 1e-7
_LONGEST_STEP = 2.0
_NEGLIGIBLE = 1e-3


@dataclass(frozen=True)
class Problem:
    """The search ends when a full step would gain less log likelihood than `least_gain`."""

    criterion: Criterion
    coordinates: Coordinates
    least_gain: float = 1e-5

    def at(self, z: Array) -> Errors | None:
        """None where the model breaks down, which a trial step may well find."""
        try:
            with np.errstate(all="ignore"):
                errors = self.criterion(self.coordinates.values(z))
                return errors if np.isfinite(errors.cost) else None
        except (RealizeError, np.linalg.LinAlgError):
            return None

    def at_each(self, points: list[Array]) -> list[Errors | None]:
        return [self.at(z) for z in points]

    def slopes(self, z: Array, errors: Errors, step: float = STEP) -> Array:
        """Of the errors, then of the log spreads, then of the price: one row for each."""
        lower, upper = self.coordinates.lower, self.coordinates.upper
        widths = np.minimum(step * self.coordinates.reach(z), (upper - lower) / 2)
        # Central differences need room on both sides, and one common centre to agree on flatness.
        centre = z.clip(lower + widths, upper - widths)
        slopes = np.zeros((2 * len(errors.normalized) + 1, len(z)))
        sides = self.at_each(
            [centre + sign * shift for shift in np.diag(widths) for sign in (1, -1)]
        )
        for k, (above, below) in enumerate(zip(sides[::2], sides[1::2], strict=True)):
            if above is None and below is None:
                name = self.coordinates.names[k]
                raise FitError(
                    f"The model breaks down on both sides of {name} = "
                    f"{self.coordinates.values(z)[name]:g}. Start from another value, or bound it."
                )
            span = widths[k] * ((above is not None) + (below is not None))
            change = _change(above or errors, below or errors, errors.leverage)
            slopes[:, k] = change / span if np.linalg.norm(change) > errors.rounding else 0
        return slopes


def with_telling_scales(problem: Problem, errors: Errors) -> Problem:
    """A guess next to zero, such as an earlier estimate, says nothing about a parameter's size."""
    coordinates = problem.coordinates
    for k in np.flatnonzero(~coordinates.logarithmic).tolist():
        trial = coordinates
        while abs(trial.scales[k]) < 1e3:
            z = trial.start + STEP * np.eye(len(trial.start))[k] * (
                1 if trial.start[k] < trial.upper[k] else -1
            )
            moved = Problem(problem.criterion, trial).at(z)
            if moved is None or np.linalg.norm(_change(moved, errors, 0.0)) > 1e4 * errors.rounding:
                coordinates = trial if moved else coordinates
                break
            trial = trial.widened(k, 1e3)
    return replace(problem, coordinates=coordinates)


def _change(above: Errors, below: Errors, leverage: Array | float) -> Array:
    """The price cancels a share of each log spread. Netting them keeps the curvature right."""
    spreads = above.log_spreads - below.log_spreads
    price = above.price - below.price + np.sum(leverage * spreads)
    return np.concatenate([above.normalized - below.normalized, (1 - leverage) * spreads, [price]])


def unit_columns(matrix: Array) -> tuple[Array, Array]:
    """The matrix with columns of norm 1 or 0, and what they were divided by."""
    sizes = np.linalg.norm(matrix, axis=0)
    sizes[sizes == 0] = 1.0
    return matrix / sizes, sizes


def minimize(
    problem: Problem,
    z: Array,
    errors: Errors,
    progress: Callable[[int, float], None] | None,
    iterations: int = _MOST_ITERATIONS,
) -> tuple[Array, Errors, bool]:
    """The best point found, its errors, and whether the search converged."""
    damping, coordinates = 1e-3, problem.coordinates
    for iteration in range(iterations):
        if progress is not None:
            progress(iteration, errors.log_likelihood)
        # With the target 1 for the log spreads, least squares has the gradient of the cost, and
        # near the optimum its expected curvature.
        matrix, sizes = unit_columns(problem.slopes(z, errors))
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
            found = problem.at(trial)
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
            if (further := problem.at(far)) is not None and further.cost < found.cost:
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
