"""Dropping the coefficients and dead times that the data does not need."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from realize._core.arrays import Array
from realize.fitting._policy import DESCENT, QUOTIENTS, RANKING
from realize.fitting._quotients._form import Form, monomials
from realize.fitting._quotients._solution import QuotientFit
from realize.fitting._ranking import Goal

# Each simpler form comes with its parameters and the loss per parameter that a quadratic predicts.
_Option = tuple[float, Form, Array]


def simplify(fit: QuotientFit, goal: Goal) -> QuotientFit:
    """Take the cheapest simplification that improves the score, until there is none."""
    while True:
        penalty = goal.penalty(fit.expected_cost, fit.noise_penalty)
        spare = goal.target_cost - fit.expected_cost if penalty == np.inf else 0.0
        options = sorted(_options(fit, goal), key=lambda option: option[0])
        for rank, (loss, form, x) in enumerate(options[: QUOTIENTS.simplifications]):
            # The prediction is only a guide, so the cheapest get more leeway.
            is_cheapest = rank < QUOTIENTS.cheapest
            leeway = QUOTIENTS.cheapest_loss if is_cheapest else QUOTIENTS.predicted_loss
            if loss > leeway * (spare or penalty):
                return fit
            trial = QuotientFit(fit.problem, form, x).refine(DESCENT.simplified)
            if goal.best([fit, trial]) is trial:
                fit = trial
                break
        else:
            return fit


def _options(fit: QuotientFit, goal: Goal) -> Iterator[_Option]:
    yield from _lower_numerators(fit)
    yield from _lower_echoes(fit)
    if goal.delays is None:
        yield from _fewer_dead_times(fit)
    yield from _later_start(fit)


def _one_lower(degrees: tuple[int, ...], k: int) -> tuple[int, ...]:
    return (*degrees[:k], degrees[k] - 1, *degrees[k + 1 :])


def _lower_numerators(fit: QuotientFit) -> Iterator[_Option]:
    form = fit.form
    for entry, row in enumerate(form.numerators):
        factors, losses = monomials(row)[0], fit.numerator_losses(entry)
        for k in np.unique(factors) if len(factors) > 1 else ():
            if k or row[0] > 0:
                rows = (*form.numerators[:entry], _one_lower(row, k), *form.numerators[entry + 1 :])
                yield losses[factors == k][-1], replace(form, numerators=rows), fit.x


def _projection(fit: QuotientFit, direction: Array) -> tuple[float, Array]:
    """The predicted loss, and the best parameters, on the plane direction · x = 0."""
    response = fit.inverse_gram @ direction
    variance = max(direction @ response, 1e-300)
    excess = direction @ fit.x
    moved = np.clip(fit.x - response * excess / variance, fit.box.lower, fit.box.upper)
    trial = fit.finite_at(moved)
    is_close = trial is not None and trial.cost < QUOTIENTS.projected_cost * fit.cost
    return excess**2 / variance, moved if is_close else fit.x


def _lower_echoes(fit: QuotientFit) -> Iterator[_Option]:
    form, factors = fit.form, fit.form.denominator[0]
    for loop, degree in enumerate(form.echoes):
        if degree > 0:
            top = np.flatnonzero(factors == loop + 1)[-1]
            loss, x = _projection(fit, np.eye(len(fit.x))[top])
            yield loss, replace(form, echoes=_one_lower(form.echoes, loop)), np.delete(x, top)


def _fewer_dead_times(fit: QuotientFit) -> Iterator[_Option]:
    """Set each dead time equal to the next shorter one, or the shortest to zero."""
    form, first = fit.form, len(fit.coefficients) + fit.form.loops
    ascending, unit = np.argsort(fit.x[first:]), np.eye(len(fit.x))
    for kept, gone in zip([-1, *ascending], ascending, strict=False):
        loss, x = _projection(fit, unit[first + gone] - (kept >= 0) * unit[first + kept])
        numbers = np.where(np.equal(form.dead_time_of, gone), kept, form.dead_time_of)
        fewer = replace(
            form,
            dead_time_of=tuple(int(k - (k > gone)) for k in numbers),
            bounds=form.bounds[: form.loops + gone] + form.bounds[form.loops + gone + 1 :],
        )
        yield loss / (1 + RANKING.delay_surcharge), fewer, np.delete(x, first + gone)


def _later_start(fit: QuotientFit) -> Iterator[_Option]:
    """Drop the undelayed part of the numerator, and add the loop delay to the dead time."""
    form = fit.form
    if form.loops == 1 and form.dead_time_of == (0,) and form.numerators[0][1] >= 0:
        x = np.append(fit.x[:-1], fit.times.sum())
        if x[-1] <= form.bounds[-1][1]:
            direct = fit.numerator_losses(0)[: form.numerators[0][0] + 1]
            yield direct.mean(), replace(form, numerators=((form.numerators[0][1], -1),)), x
