"""The search over the size of a structured model."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from realize._core.arrays import Array
from realize.fitting._dense import refine_best
from realize.fitting._matrices._solution import MatrixFit, ScaledStructure
from realize.fitting._matrices._starts import (
    decoupled_starts,
    freer_starts,
    loewner_start,
    new_modes,
    smaller_starts,
    split_mode_starts,
    with_mode,
)
from realize.fitting._policy import MATRICES, NOISE, RANKING
from realize.fitting._problem import ResponseProblem
from realize.fitting._ranking import Front, Goal, cost_ratio


@dataclass(frozen=True)
class MatrixSearch:
    """Grows a model one mode at a time, from each of the `proposals` for its parameters.

    It ends at `size_bound` parameters, and early if it keeps losing to `rivals`.
    """

    problem: ResponseProblem
    goal: Goal
    scaled: ScaledStructure
    proposals: Sequence[Array]
    size_bound: float = np.inf
    rivals: Front = field(default_factory=list)
    patience: int = MATRICES.patience

    def run(self) -> list[MatrixFit]:
        """The best models of each size, up to where more size stops paying."""
        goal, each = self.goal, self.scaled.states_each
        fixed_size = goal.order is not None and each > 0
        most_parameters = MATRICES.size_per_observation * self.problem.observations
        bases: list[MatrixFit | None] = [None]  # For each size, the model that larger ones extend.
        found: list[MatrixFit] = []
        for size in range(1, 1 + ((goal.order or 0) // each if fixed_size else MATRICES.most_rows)):
            fit = refine_best(self._starts(size, bases, found), MATRICES.starts)
            if (base := bases[-1]) is not None:
                # A split gains nothing until it is refined, so it cannot compete as a start.
                fit = refine_best([fit, refine_best(split_mode_starts(base), MATRICES.splits)], 1)
            if fit is None or fit.parameter_count > most_parameters:
                break
            fit, freer = _with_freer_fits(fit)
            found += [fit, *freer]
            # Coupling is offered afresh at each size: kept early, it would only stand in for modes.
            uncoupled = (other for other in freer if other.matrices.blocks == fit.matrices.blocks)
            bases.append(goal.best([fit, *uncoupled]))
            goal.report(fit)
            if not fixed_size and self._is_finished(found, fit):
                break
        return found if fixed_size else self._without_idle_modes(found + self._smaller_fits(found))

    def _starts(
        self, size: int, bases: list[MatrixFit | None], found: list[MatrixFit]
    ) -> Iterator[MatrixFit | None]:
        """Loewner interpolants, and smaller models with one more mode or pair of modes."""
        problem, scaled = self.problem, self.scaled
        guesses = [min(found, key=lambda fit: fit.cost).p] if found else []
        guesses += self.proposals if size <= MATRICES.seeded_rows else []
        for p in guesses:
            yield loewner_start(problem, scaled, p, size)
        for pair in (False, True)[:size]:
            base = bases[size - 1 - pair]
            for p in guesses if base is None else [base.p]:
                for mode in new_modes(problem, scaled, p, base, pair=pair):
                    yield with_mode(problem, scaled, p, base, mode)

    def _is_finished(self, found: list[MatrixFit], last: MatrixFit) -> bool:
        """Whether larger models than `last` are unlikely to pay."""
        best, size = self.goal.best(found), last.matrices.size
        if best.cost < NOISE.exact_cost or last.parameter_count >= self.size_bound:
            return True
        if self.goal.tol is not None and self.goal.is_met_by(best):
            return True
        ratios = [cost_ratio(fit, self.rivals) for fit in found if fit.matrices.size >= size - 1]
        if size >= MATRICES.losing_rows and min(ratios) > 1:
            return True
        earlier = [fit.cost for fit in found if fit.matrices.size <= size - self.patience]
        if earlier and min(fit.cost for fit in found) > MATRICES.stalled * min(earlier):
            return True
        patience = MATRICES.noise_patience if best.leaves_only_noise else self.patience
        return size - best.matrices.size >= patience

    def _smaller_fits(self, found: list[MatrixFit]) -> list[MatrixFit]:
        """Smaller models from the best one: a mode taken early may no longer be needed."""
        if not found or not (best := self.goal.best(found)).leaves_only_noise:
            return []
        smaller: list[MatrixFit] = []
        while True:
            starts = [*smaller_starts(best), *decoupled_starts(best)]
            leaner = (s for s in starts if s and s.parameter_count < best.parameter_count)
            fit = refine_best(leaner, MATRICES.smaller_starts)
            if fit is None or self.goal.best([best, fit]) is best:
                return smaller
            smaller.append(best := fit)

    def _without_idle_modes(self, found: list[MatrixFit]) -> list[MatrixFit]:
        """`found`, less those that add modes to an explained response for under the least gain."""
        if self.goal.tol is not None:
            return found
        explained = [fit for fit in found if fit.leaves_only_noise]

        def is_idle(fit: MatrixFit, lean: MatrixFit) -> bool:
            more = fit.parameter_count - lean.parameter_count
            larger = more > 0 and fit.matrices.size > lean.matrices.size
            return larger and fit.cost > lean.cost * (1 - RANKING.least_gain) ** more

        return [fit for fit in found if not any(is_idle(fit, lean) for lean in explained)]


def _with_freer_fits(fit: MatrixFit) -> tuple[MatrixFit, list[MatrixFit]]:
    """The fit, and its refits with a feedthrough and with coupled modes.

    Coupling that helps much may only have found better modes. If so, those replace the fit.
    """
    freer = [start.refine() for start in freer_starts(fit)]
    for coupled in freer:
        is_coupled = coupled.matrices.blocks != fit.matrices.blocks
        if is_coupled and coupled.cost < MATRICES.coupled_cost * fit.cost:
            again = refine_best(decoupled_starts(coupled), MATRICES.starts)
            to_beat = fit.bic_per_observation - MATRICES.decoupled_gain
            if again is not None and again.bic_per_observation < to_beat:
                return again, [coupled, *(start.refine() for start in freer_starts(again))]
    return fit, freer
