"""Maximum likelihood by damped scoring steps within bounds.

Least-squares solvers do not fit this cost, which holds the logarithms of the spreads too.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from realize._core.arrays import Array
from realize.errors import FitError, InputError, RealizeError
from realize.greybox._identification._coordinates import Coordinates
from realize.greybox._identification._criteria import (
    GaussianCriterion,
    PredictionErrors,
    noise_level_name,
)
from realize.greybox._model._declarations import Free

STEP = 1e-5


@dataclass(frozen=True)
class LikelihoodProblem:
    """The search ends when a full step would gain less log likelihood than `least_gain`."""

    criterion: GaussianCriterion
    coordinates: Coordinates
    least_gain: float = 1e-5

    def errors_at(self, z: Array) -> PredictionErrors | None:
        """None where the model breaks down, which a trial step may well find."""
        try:
            with np.errstate(all="ignore"):
                errors = self.criterion(self.coordinates.values(z))
                return errors if np.isfinite(errors.cost) else None
        except (RealizeError, np.linalg.LinAlgError):
            return None

    def errors_at_each(self, points: list[Array]) -> list[PredictionErrors | None]:
        return [self.errors_at(z) for z in points]

    def jacobian(self, z: Array, errors: PredictionErrors, step: float = STEP) -> Array:
        """Of the errors, then of the log spreads, then of the price: one row for each."""
        lower, upper = self.coordinates.lower, self.coordinates.upper
        widths = np.minimum(step * self.coordinates.reach(z), (upper - lower) / 2)
        # Central differences need room on both sides, and one common centre to agree on flatness.
        centre = z.clip(lower + widths, upper - widths)
        slopes = np.zeros((2 * len(errors.normalized) + 1, len(z)))
        sides = self.errors_at_each(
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


def with_resolvable_scales(
    problem: LikelihoodProblem, errors: PredictionErrors
) -> LikelihoodProblem:
    """A guess next to zero, such as an earlier estimate, says nothing about a parameter's size."""
    coordinates = problem.coordinates
    for k in np.flatnonzero(~coordinates.logarithmic).tolist():
        trial = coordinates
        while abs(trial.scales[k]) < 1e3:
            z = trial.start + STEP * np.eye(len(trial.start))[k] * (
                1 if trial.start[k] < trial.upper[k] else -1
            )
            moved = LikelihoodProblem(problem.criterion, trial).errors_at(z)
            if moved is None or np.linalg.norm(_change(moved, errors, 0.0)) > 1e4 * errors.rounding:
                coordinates = trial if moved else coordinates
                break
            trial = trial.widened(k, 1e3)
    return replace(problem, coordinates=coordinates)


def _change(above: PredictionErrors, below: PredictionErrors, leverage: Array | float) -> Array:
    """The price cancels a share of each log spread. Netting them keeps the curvature right."""
    spreads = above.log_spreads - below.log_spreads
    price = above.price - below.price + np.sum(leverage * spreads)
    return np.concatenate([above.normalized - below.normalized, (1 - leverage) * spreads, [price]])


def unit_columns(matrix: Array) -> tuple[Array, Array]:
    """The matrix with columns of norm 1 or 0, and what they were divided by."""
    sizes = np.linalg.norm(matrix, axis=0)
    sizes[sizes == 0] = 1.0
    return matrix / sizes, sizes


# From a criterion and the free parameters to a problem that can be searched.


# Noise below this share of a signal is taken for rounding, so that exact data has an optimum too.
_LEAST_NOISE = 1e-8


def active_parameters(
    criterion: GaussianCriterion, free: dict[str, Free], others: dict[str, Free] | None = None
) -> tuple[dict[str, Free], list[str]]:
    """The parameters that the criterion reads, and a remark on the rest. It may need `others`."""
    idle = _idle(criterion, free, others or {})
    remarks = [f"Not part of this criterion, and not estimated: {', '.join(idle)}."] * bool(idle)
    return {name: each for name, each in free.items() if name not in idle}, remarks


def _idle(
    criterion: GaussianCriterion, free: dict[str, Free], others: dict[str, Free]
) -> list[str]:
    """The parameters that the criterion does not read, such as those of the disturbances."""
    # At a guess of zero, one parameter could hide another.
    generic = {name: _nudged(each, 0.01) for name, each in (free | others).items()}

    def cost(**changed: float) -> float:
        return criterion({**generic, **criterion.levels, **changed}).cost

    usual = cost()
    return [name for name, each in free.items() if cost(**{name: _nudged(each, 0.02)}) == usual]


def _nudged(free: Free, share: float) -> float:
    room = max(free.upper - free.value, free.lower - free.value, key=abs)
    return free.value + share * math.copysign(min(abs(room), abs(free.value) or 1.0), room)


def likelihood_problem(criterion: GaussianCriterion, free: dict[str, Free]) -> LikelihoodProblem:
    """With the open noise levels as parameters too, each starting at the size of its errors."""
    if not free and not criterion.levels:
        raise InputError("There is nothing to estimate. Mark parameters as in {'m': Free(1.0)}.")
    levels = {
        n: Free(1e-2 * size, lower=_LEAST_NOISE * size) for n, size in criterion.levels.items()
    }
    errors = criterion({name: each.value for name, each in {**free, **levels}.items()}).normalized
    if len(errors) <= len(free) + len(levels):
        raise InputError(
            f"{len(errors)} measured values cannot give {len(free) + len(levels)} parameters. "
            "Give more data, or fix some parameters."
        )
    if not np.isfinite(errors).all():
        raise FitError("The model's response is not finite at the first guesses. Try others.")
    for name, level in levels.items():
        own = [errors[span] for signal, span in criterion.spans if noise_level_name(signal) == name]
        size = np.sqrt(np.mean(np.concatenate(own) ** 2)) if own else 1.0
        # Not so high, after a first guess that diverges, that the search cannot come down.
        first = np.clip(level.value * size, level.lower, 1e14 * level.lower)
        levels[name] = replace(level, value=first)
    return LikelihoodProblem(criterion, Coordinates.of({**free, **levels}))
