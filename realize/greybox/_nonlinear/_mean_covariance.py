"""The covariance of an estimate by the mean response, from the realizations themselves.

The errors of a mean are coloured, and vary with the input. Each realization is a record that the
model could have produced. With the influence matrix J⁺, the residual e of such a record would move
the estimate by J⁺ e, and the covariance is the mean of (J⁺ e)(J⁺ e)ᵀ.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from realize._core.arrays import Array
from realize._core.notes import Note
from realize.greybox._identification._criteria import Values
from realize.greybox._identification._search import LikelihoodProblem, ScoringRun, unit_columns
from realize.greybox._identification._uncertainty import Uncertainty
from realize.greybox._model._noise import sensor_factor
from realize.greybox._nonlinear._criterion import SimulatedCriterion
from realize.greybox._nonlinear._policy import SIMULATION_POLICY
from realize.greybox._nonlinear._structure._casadi import ca, column


def mean_uncertainty(
    found: Uncertainty, problem: LikelihoodProblem, criterion: SimulatedCriterion, run: ScoringRun
) -> tuple[Uncertainty, list[Note]]:
    """The Monte Carlo covariance, and notes on it.

    `found` comes from the actual residuals. Its variances stay where they are larger, because the
    model's disturbances may be too weak.
    """
    names, z, errors = problem.coordinates.names, run.z, run.errors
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
        if ratio > SIMULATION_POLICY.excess_error:
            text = (
                f"The errors of {name!r} are {ratio:.3g} times as large as the disturbances and "
                "the noise explain. Look for a missing effect or a stronger disturbance, or try "
                "other first guesses."
            )
            notes.append(Note("excess_error", text))
    for k in own:
        if _is_noise_parameter(criterion, names[k]) and _is_chance_slope(problem, criterion, z, k):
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
    """The covariance of the estimates, and each output's errors over those to be expected."""
    model, stds, count, start = criterion.model, criterion.stds(values), criterion.count, 0
    covariance, variances = np.zeros((len(influence),) * 2), np.zeros(len(stds))
    for record, experiment in enumerate(criterion.experiments):
        seen, mean = experiment.seen.T, criterion.predictions([values], record)
        own = influence[:, start : start + seen.sum()]
        for _, outputs in criterion.tasks([values], record, summed=False):
            residuals = (outputs[:, :, 0] - mean).swapaxes(0, 1) / stds[:, None, None]
            moves = own @ residuals[seen]
            # The mean scatters too, like one more record with 1 / count of the variance.
            covariance += moves @ moves.T * (1 + 1 / count) / (count - 1)
            variances += np.sum(residuals**2, axis=(1, 2), where=seen[..., None]) / (count - 1)
        start += seen.sum()
    variances /= np.maximum(np.sum([each.seen.sum(axis=0) for each in criterion.experiments], 0), 1)
    # The sensors add white noise: as stated, or else whatever the disturbances leave unexplained.
    stated = np.sum(sensor_factor(model, criterion.named_parameters(values)) ** 2, axis=1) / stds**2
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


def _is_chance_slope(
    problem: LikelihoodProblem, criterion: SimulatedCriterion, z: Array, k: int
) -> bool:
    """Whether the realizations' slopes by parameter k average to zero, within their scatter."""
    shift = SIMULATION_POLICY.chance_step * np.eye(len(z))[k]
    points = [problem.coordinates.values(z + shift), problem.coordinates.values(z - shift)]
    stds, signal, chance = criterion.stds(points[0]), 0.0, 0.0
    for record in range(len(criterion.plans)):
        total = np.zeros(())
        for _, outputs in criterion.tasks(points, record, summed=False):
            slopes = (outputs[:, :, 0] - outputs[:, :, 1]) / stds[:, None]
            total, chance = total + slopes.sum(axis=-1), chance + float(np.sum(slopes**2))
        signal += float(np.sum(total**2))
    return signal < SIMULATION_POLICY.chance_ratio * chance
