"""A criterion as a function of scaled coordinates, with its Jacobian by central differences."""

import math
from dataclasses import dataclass, replace

import numpy as np

from realize._core.arrays import Array
from realize._core.notes import Note
from realize.errors import FitError, InputError, RealizeError
from realize.greybox._identification._coordinates import Coordinates
from realize.greybox._identification._criteria import (
    GaussianCriterion,
    PredictionErrors,
    noise_level_name,
)
from realize.greybox._identification._policy import POLICY
from realize.greybox._model._declarations import Free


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


def likelihood_problem(criterion: GaussianCriterion, free: dict[str, Free]) -> LikelihoodProblem:
    """The problem in `free` and the unknown noise levels, which start at the size of the errors."""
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
    return LikelihoodProblem(criterion, Coordinates.of(free | levels))


def with_resolvable_scales(
    problem: LikelihoodProblem, errors: PredictionErrors
) -> LikelihoodProblem:
    """The problem with each linear scale raised until a difference step changes the `errors`.

    A guess next to zero, such as an earlier estimate, says nothing about a parameter's size.
    """
    coordinates, least = problem.coordinates, POLICY.resolved_change * errors.rounding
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
    return replace(problem, coordinates=coordinates)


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

    usual = objective({})
    unused = [
        n for n, p in free.items() if objective({n: _perturbed(p, 2 * POLICY.probe)}) == usual
    ]
    active = {name: each for name, each in free.items() if name not in unused}
    text = f"Not part of this criterion, and not estimated: {', '.join(unused)}."
    return active, [Note("not_estimated", text)] if unused else []


def _perturbed(free: Free, share: float) -> float:
    """The value, moved by a share of its size towards the farther bound."""
    room = max(free.upper - free.value, free.lower - free.value, key=abs)
    return free.value + share * math.copysign(min(abs(room), abs(free.value) or 1.0), room)
