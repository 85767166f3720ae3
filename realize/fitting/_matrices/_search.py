"""The search over the size and the parameters of a structured model."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from realize._core.arrays import Array
from realize._estimation.delay_grid import alias_period, highest_peaks, nyquist_delay
from realize.errors import FitError
from realize.fitting._matrices._solution import Frame, MatrixFit
from realize.fitting._matrices._starts import (
    decoupled,
    dominant_series,
    interpolant,
    less_one_mode,
    loosened,
    new_modes,
    scalar_mode,
    with_mode,
    with_split_mode,
)
from realize.fitting._problem import ResponseProblem
from realize.fitting._ranking import WORTHWHILE, Goal
from realize.fitting._small import best_refined
from realize.models import Parameter, Structure

_MOST_SIZE = 24
_MOST_GRID = 3000


@dataclass(frozen=True)
class MatrixSearch:
    """Grows a model one mode at a time from each of `seeds`, which are values of the parameters.

    `behind` gives a fit's squared error over that of the best other model of its size.
    """

    problem: ResponseProblem
    goal: Goal
    frame: Frame
    seeds: Sequence[Array]
    most_parameters: float = np.inf
    patience: int = 3
    behind: Callable[[MatrixFit], float] = lambda fit: 0.0

    def run(self) -> list[MatrixFit]:
        """The best models of each size, up to where more size stops paying."""
        goal, each = self.goal, self.frame.states_each
        fixed_size = goal.order is not None and each > 0
        top = (goal.order or 0) // each if fixed_size else _MOST_SIZE
        ladder: list[MatrixFit | None] = [None]
        found: list[MatrixFit] = []
        for size in range(1, top + 1):
            fit = best_refined(self._starts(size, ladder, found), 3)
            if (base := ladder[-1]) is not None:
                # A split gains nothing until it is refined, so it cannot compete as a start.
                fit = best_refined([fit, best_refined(with_split_mode(base), 4)], 1)
            if fit is None or fit.parameter_count > 0.7 * self.problem.observations:
                break
            fit, looser = _with_looser(fit)
            found += [fit, *looser]
            # Coupling is offered afresh at each size: kept early, it would only stand in for modes.
            ladder.append(
                goal.best([fit, *(t for t in looser if t.matrices.blocks == fit.matrices.blocks)])
            )
            goal.report(fit)
            if not fixed_size and self._finished(found, fit):
                break
        return found if fixed_size else self._worthwhile(found + self._descended(found))

    def _worthwhile(self, found: list[MatrixFit]) -> list[MatrixFit]:
        """Without those that add states to an explained response for a gain nobody would see."""
        if self.goal.tol is not None:
            return found
        explained = [fit for fit in found if fit.leaves_only_noise]

        def is_idle(fit: MatrixFit, lean: MatrixFit) -> bool:
            more = fit.parameter_count - lean.parameter_count
            larger = more > 0 and fit.matrices.size > lean.matrices.size
            return larger and fit.cost > lean.cost * (1 - WORTHWHILE) ** more

        return [fit for fit in found if not any(is_idle(fit, lean) for lean in explained)]

    def _descended(self, found: list[MatrixFit]) -> list[MatrixFit]:
        """Smaller models from the best one: a mode taken early may no longer be needed."""
        if not found or not (best := self.goal.best(found)).leaves_only_noise:
            return []
        smaller: list[MatrixFit] = []
        while True:
            starts = [*less_one_mode(best), *decoupled(best)]
            leaner = (s for s in starts if s and s.parameter_count < best.parameter_count)
            fit = best_refined(leaner, 6)
            if fit is None or self.goal.best([best, fit]) is best:
                return smaller
            smaller.append(best := fit)

    def _starts(
        self, size: int, ladder: list[MatrixFit | None], found: list[MatrixFit]
    ) -> Iterator[MatrixFit | None]:
        problem, frame = self.problem, self.frame
        known = [min(found, key=lambda fit: fit.cost)] if found else []
        guesses = [fit.p for fit in known] + list(self.seeds if size <= 2 else ())
        for p in guesses:
            yield interpolant(problem, frame, p, size, problem.values)
        for pair in (False, True)[:size]:
            base = ladder[size - 1 - pair]
            for p in guesses if base is None else [base.p]:
                for mode in new_modes(problem, frame, p, base, pair=pair):
                    yield with_mode(problem, frame, p, base, mode)

    def _finished(self, found: list[MatrixFit], last: MatrixFit) -> bool:
        best = self.goal.best(found)
        since = last.matrices.size - best.matrices.size
        if best.cost < 1e-18 or last.parameter_count >= self.most_parameters:
            return True
        if self.goal.tol is not None and self.goal.met_by(best):
            return True
        recent = [fit for fit in found if fit.matrices.size >= last.matrices.size - 1]
        if last.matrices.size >= 3 and min(map(self.behind, recent)) > 1:
            return True
        earlier = [
            fit.cost for fit in found if fit.matrices.size <= last.matrices.size - self.patience
        ]
        stalled = bool(earlier) and min(fit.cost for fit in found) > 0.6 * min(earlier)
        return stalled or since >= (2 if best.leaves_only_noise else self.patience)


def _with_looser(fit: MatrixFit) -> tuple[MatrixFit, list[MatrixFit]]:
    """The fit and its looser kin. Coupling that helps much may only have found better modes."""
    looser = [trial.refined() for trial in loosened(fit)]
    for coupled in looser:
        if coupled.matrices.blocks != fit.matrices.blocks and coupled.cost < 0.8 * fit.cost:
            again = best_refined(decoupled(coupled), 3)
            if again is not None and again.schwarz < fit.schwarz - 0.05:
                return again, [coupled, *(trial.refined() for trial in loosened(again))]
    return fit, looser


def framed(
    problem: ResponseProblem, structure: Structure, hints: Sequence[Array]
) -> tuple[Frame, list[Array]]:
    """The frame of a user's structure, and the values of its parameters to start from."""
    grids = [_grid(problem, parameter) for parameter in structure.parameters]
    middle = np.array([grid[len(grid) // 2] for grid in grids])
    with np.errstate(all="ignore"):
        terms = structure(problem.s * problem.omega_unit, middle)
    if not np.isfinite(terms).all():
        hz = problem.omega[~np.isfinite(terms).all(axis=1)][0] * problem.omega_unit / (2 * np.pi)
        raise FitError(
            f"A function of the {structure.name} structure is not finite at {hz:g} Hz. "
            "Leave that sample out, as in data[data.hz > 0], or bound the parameters."
        )
    frame = Frame.of(structure, problem, middle)
    seeds = list(hints) or _scanned(
        problem, frame, [g / u for g, u in zip(grids, frame.units, strict=True)]
    )
    guessed = [parameter.value for parameter in structure.parameters]
    if any(value is not None for value in guessed):
        own = [
            s if v is None else v / u
            for v, s, u in zip(guessed, seeds[0], frame.units, strict=True)
        ]
        seeds = [np.array(own), *(seed for seed in seeds if not np.allclose(seed, own))]
    frame = Frame.of(structure, problem, frame.values(seeds[0]))
    if structure.name == "custom":
        mode = scalar_mode(
            frame.terms(problem.s, seeds[0]), *dominant_series(problem, problem.target)
        )[0]
        # The first term leads by custom, unless the data has almost no use for it.
        if abs(mode[0]) < 1e-3 * np.abs(mode).max():
            frame = replace(frame, pivot=int(np.abs(mode).argmax()))
    return frame, seeds


def _grid(problem: ResponseProblem, parameter: Parameter) -> Array:
    """Values of a parameter to scan, in the user's units."""
    (lower, upper), omega = parameter.bounds, problem.omega * problem.omega_unit
    if parameter.fixed:
        return np.array([lower])
    if parameter.is_delay:
        lower = max(lower, 0.0)
        if not np.isfinite(upper):
            upper = lower + (alias_period(omega) or 2 * nyquist_delay(omega)) / 2
        step = np.pi / 4 / (problem.typical_omega * problem.omega_unit * 2)
        return np.linspace(lower, upper, int(np.clip((upper - lower) / step, 20, _MOST_GRID)))
    if np.isfinite(upper - lower):
        if lower > 0 and upper > 1e3 * lower:
            return np.geomspace(lower, upper, 60)
        return np.linspace(lower, upper, 42)[1:-1]
    # Nothing says whether it is a time, a rate or a pure number, so all three sizes are covered.
    scales = [1.0, omega[-1], omega[omega > 0][0]]
    sizes = np.unique(
        np.concatenate([np.geomspace(0.03, 30, 19) * x**k for x in scales for k in (-1, 1)])
    )
    if np.isfinite(lower) or np.isfinite(upper):
        return lower + sizes if np.isfinite(lower) else upper - sizes[::-1]
    return np.concatenate([-sizes[::-1], sizes])


def _scanned(problem: ResponseProblem, frame: Frame, grids: list[Array]) -> list[Array]:
    """The best minima of a one-mode fit, scanning one parameter at a time."""
    series, weights = dominant_series(problem, problem.target)

    def cost(p: Array) -> float:
        with np.errstate(all="ignore"):
            terms = frame.terms(problem.s, p)
            return scalar_mode(terms, series, weights)[1] if np.isfinite(terms).all() else np.inf

    seeds = [np.array([grid[len(grid) // 2] for grid in grids])]
    free = [k for k, grid in enumerate(grids) if len(grid) > 1]
    for k in free * min(len(free), 2):
        trials = np.tile(seeds[0], (len(grids[k]), 1))
        trials[:, k] = grids[k]
        costs = np.nan_to_num([cost(trial) for trial in trials], nan=np.inf)
        seeds = list(trials[highest_peaks(-costs, 4)]) or seeds
    return seeds
