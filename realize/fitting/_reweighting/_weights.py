"""Weights from the noise itself, by feasible generalized least squares.

The variance of a sample of entry e is modelled as cₑ (fₑ + |H|²)^γ. That is constant for γ = 0,
proportional to the signal for γ = 1 above the floor f, and in between otherwise.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from realize._core.arrays import Array
from realize._estimation.selection import bic
from realize.fitting._candidate import Candidate
from realize.fitting._noise import correlation_length, is_white
from realize.fitting._policy import EVIDENCE, NOISE, WEIGHTS
from realize.fitting._problem import ResponseProblem
from realize.fitting._ranking import Goal
from realize.fitting._search import Selection
from realize.fitting._trust._alternatives import Alternative

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class VarianceLaw:
    """The `variances` of the samples up to a factor, the size of their model, and its gist."""

    variances: Array
    parameter_count: int
    text: str


def search_with_estimated_weights(
    problem: ResponseProblem,
    goal: Goal,
    search: Callable[[ResponseProblem, Goal, Sequence[Candidate]], Selection],
) -> tuple[Selection, VarianceLaw | None]:
    """Search, and again from the winner for as long as its residual calls for other weights.

    The first search ends as soon as it shows noise in proportion, which it would go on to fit.
    """

    def check(fit: Candidate) -> None:
        if _has_proportional_noise(fit):
            is_thinned = len(fit.problem.omega) < len(problem.omega)
            if law := _better_law(fit.on(problem) if is_thinned else fit, []):
                raise _OtherWeightsError(law, fit)

    def search_with(law: VarianceLaw, start: Candidate) -> Selection:
        logger.info("Searching again, for noise that is %s", law.text)
        return search(problem.with_weights(law.variances**-0.5), goal, [start])

    try:
        selection, law = search(problem, replace(goal, check=check), ()), None
    except _OtherWeightsError as found:
        law, start = found.args
    if law is not None:
        selection = search_with(law, start)
    for _ in range(WEIGHTS.rounds):
        if (better := _better_law(selection.winner, selection.alternatives)) is None:
            break
        selection, law = search_with(better, selection.winner), better
    return selection, law


class _OtherWeightsError(Exception):
    """Ends a search. Its arguments are the better law, and the fit that showed it."""


def _has_proportional_noise(fit: Candidate) -> bool:
    """Whether the relative errors are white and of one size, which no misfit near peaks fakes."""
    problem = fit.problem
    if not (problem.weights * problem.values).all():
        return False
    relative = fit.residual / np.abs(problem.target)
    return is_white(relative) and _spread(relative) < min(
        WEIGHTS.even_spread, _spread(fit.residual)
    )


def _spread(errors: Array) -> float:
    """The arithmetic over the geometric mean of their squares, e^0.577 for even Gaussian noise."""
    squares = np.abs(errors) ** 2 + 1e-300
    return float(squares.mean() / np.exp(np.log(squares).mean()))


def _better_law(winner: Candidate, alternatives: list[Alternative]) -> VarianceLaw | None:
    """The law with the lowest BIC, unless the present weights are as good or the fit is not.

    Under the wrong weights, the winner absorbs the noise where that is largest. So the law is
    chosen jointly with a model, among the winner and its small alternatives.
    """
    problem = winner.problem
    counts = problem.weights > 0
    # An entry that is exactly zero says nothing about the noise.
    is_used = (
        counts[:, :-2] & counts[:, 1:-1] & counts[:, 2:] & np.any(problem.values, 1, keepdims=True)
    )
    if winner.cost < NOISE.exact_cost or is_used.sum(axis=1).max() < WEIGHTS.least_samples:
        return None
    weights = np.where(counts, problem.weights, problem.weights.max())
    small = [each for each in alternatives if each.size <= EVIDENCE.witness_size]
    scored = []
    for fit in [winner, *(each.constructor(problem) for each in small)]:
        errors = fit.residual / weights
        # Second differences remove what the fit missed where it gave the data no weight.
        likelihood = _Likelihood(np.abs(np.diff(errors, 2, axis=1)) ** 2 / 6 + 1e-300, is_used)
        # The model's size is free of noise, but only where the model is near the data.
        is_near = np.abs(errors) < np.abs(problem.values) / 2
        signal = np.abs(problem.values - errors * is_near) ** 2
        laws = [
            VarianceLaw(weights**-2.0, 0, ""),
            VarianceLaw(np.ones(signal.shape), 0, "constant"),
        ]
        laws += [likelihood.fit(signal, exponent) for exponent in WEIGHTS.exponents]
        scored += [(likelihood.bic(law, fit.parameter_count), law, likelihood) for law in laws]
    score, law, likelihood = min(scored, key=lambda each: each[0])
    if score > min(each[0] for each in scored if not each[1].text) - WEIGHTS.least_score:
        return None
    noise = likelihood.factor(law) * np.sum(problem.weights**2 * law.variances)
    is_down_to_noise = (
        winner.cost < noise
        or winner.leaves_only_noise
        or correlation_length(winner.residual / weights / np.sqrt(law.variances)) > 1
    )
    return law if is_down_to_noise else None


@dataclass(frozen=True, eq=False)
class _Likelihood:
    """Of the `squares` of second differences of complex Gaussian noise."""

    squares: Array
    is_used: Array

    def _expected(self, variances: Array) -> Array:
        return (variances[:, :-2] + 4 * variances[:, 1:-1] + variances[:, 2:]) / 6

    def _by_entry(self, variances: Array) -> tuple[Array, Array]:
        """The best factor on each entry's `variances`, and half its deviance."""
        expected, counts = self._expected(variances), np.maximum(self.is_used.sum(axis=1), 1)
        factors = np.sum(self.squares / expected, axis=1, where=self.is_used) / counts
        # An entry that is fitted exactly must not get an infinite weight.
        factors = np.maximum(factors, NOISE.rounding**2 * np.max(self.squares) / expected.max(1))
        logs = np.sum(np.log(expected), axis=1, where=self.is_used)
        return factors, logs + counts * np.log(factors)

    def fit(self, signal: Array, exponent: float) -> VarianceLaw:
        """The law with this exponent, and with the most likely factor and floor of each entry."""
        peaks = np.where(signal.any(axis=1), signal.max(axis=1), 1.0)[:, None]
        relative = signal / peaks
        lowest = np.maximum(relative.min(axis=1), WEIGHTS.least_floor)
        floors = np.geomspace(lowest, 1, WEIGHTS.floors if exponent else 1)[:, :, None]
        deviances = [self._by_entry((floor + relative) ** exponent)[1] for floor in floors]
        floor = floors[np.argmin(deviances, axis=0), np.arange(len(signal))]
        shapes = (floor + relative) ** exponent
        variances = self._by_entry(shapes)[0][:, None] * shapes
        is_measured = self.is_used.any(axis=1)
        variances[~is_measured] = np.median(variances[is_measured])
        if not exponent:
            return VarianceLaw(variances, is_measured.sum() - 1, "constant in each entry")
        text = "proportional to" if exponent == 1 and (floor < relative).mean() > 0.9 else ""
        return VarianceLaw(variances, 2 * is_measured.sum(), f"{text or 'rising with'} the signal")

    def factor(self, law: VarianceLaw) -> float:
        """The most likely factor on the law's variances."""
        return float(np.mean(self.squares / self._expected(law.variances), where=self.is_used))

    def bic(self, law: VarianceLaw, model_size: int) -> float:
        expected, count = self._expected(law.variances)[self.is_used], int(self.is_used.sum())
        deviance = 2 * (np.log(expected).sum() + count * np.log(self.factor(law)))
        return bic(deviance / WEIGHTS.overlap, law.parameter_count + model_size, 2 * count)
