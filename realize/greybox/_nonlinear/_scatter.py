"""Standard errors of an estimate by the mean response, from the realizations themselves.

The errors of a mean are coloured, and vary with the input. Each realization is one more record
that the model could have produced, so it shows how far such a record would move the estimate.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from realize._core.arrays import Array
from realize.greybox._identification._criteria import PredictionErrors, Values
from realize.greybox._identification._problem import LikelihoodProblem, unit_columns
from realize.greybox._identification._uncertainty import Uncertainty
from realize.greybox._model._arguments import Named
from realize.greybox._model._noise import sensor_factor
from realize.greybox._nonlinear._casadi import ca, column
from realize.greybox._nonlinear._criterion import SimulatedCriterion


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
