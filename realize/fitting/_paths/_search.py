"""The search for a path model: growth until the goal is met, pruning, and a local search."""

import logging
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from realize._core.arrays import Array
from realize._estimation.options import FitOptions
from realize.fitting._candidate import Candidate, Sketch
from realize.fitting._paths._growth import Growth, drop_terms
from realize.fitting._paths._layout import DELAY, Layout
from realize.fitting._paths._proposals import TermProposer
from realize.fitting._paths._solution import PathFit
from realize.fitting._policy import DESCENT, PATHS
from realize.fitting._problem import UNBOUNDED, Bounds, ResponseProblem
from realize.fitting._ranking import Front, Goal

logger = logging.getLogger(__name__)


class ResumablePathFit(PathFit):
    """What a `PathSearch` returns: a path model that can take up its search again."""

    def regrow(self, options: FitOptions) -> Candidate:
        goal = Goal(**vars(options))
        is_free = goal.structure == "auto" and self.structure != "rational"
        name, limit = "paths" if is_free else self.structure, goal.size_limit(self.problem)
        return goal.best([self, PathSearch(self.problem, goal, name, limit, 0).run(self.layout)])

    def prune_stalled(self, options: FitOptions, steps: Iterable[Sketch]) -> Candidate:
        goal = Goal(**vars(options))
        limit = goal.size_limit(self.problem)
        has_stalled = self.cost > goal.target_cost and not self.leaves_only_noise
        is_prunable = PATHS.stalled_size < self.parameter_count < PATHS.stalled_limit * limit
        if not (has_stalled and is_prunable and goal.order is None):
            return self
        reached = min(self.expected_cost, PATHS.stalled_optimism * self.cost) ** 0.5
        relaxed = replace(goal, tol=PATHS.stalled_error * reached)
        # Terms that cancel cannot be pruned one by one, but an earlier step may be as good.
        near = (s for s in steps if s.structure == self.structure and s.cost < relaxed.target_cost)
        earlier = (step.constructor(self.problem) for step in near)
        met = (fit for fit in earlier if isinstance(fit, PathFit) and relaxed.is_met_by(fit))
        start = relaxed.best([self, next(met, self)])
        return PathSearch(self.problem, relaxed, self.structure, limit).prune(start)


@dataclass
class PathSearch:
    """Searches the `structure` "rational", "dead_time" or "paths", up to `most_parameters`.

    A model far above `size_bound` cannot win, and gets no local search. `is_losing` ends growth.
    Each round appends its parameter count and expected cost to `history`, and its model to `steps`.
    `run` appends to `outgrown` the model that led before the last successful round.
    """

    problem: ResponseProblem
    goal: Goal
    structure: str
    most_parameters: int
    size_bound: float = np.inf
    is_losing: Callable[[PathFit], bool] = lambda fit: False
    history: Front = field(default_factory=list)
    steps: list[Sketch] = field(default_factory=list)
    outgrown: list[PathFit] = field(default_factory=list)

    def run(self, start: Layout | None = None) -> PathFit:
        """The best model found from `start`, or from nothing."""
        asked = () if self.structure == "rational" else self.goal.delays
        slots = None if asked is None else tuple(d.bounds for d in asked if not d.fixed)
        proposer = TermProposer(self.problem, self.goal.target_cost)
        growth = Growth(proposer, self.goal, slots, self.structure == "dead_time")
        if start is None:
            start = Layout.empty([delay.bounds[0] for delay in asked or () if delay.fixed])
        fit: PathFit = ResumablePathFit(self.problem, start, PATHS.first_ridge)
        fit = fit.with_layout(start).refine()
        if slots and UNBOUNDED in slots and self.structure == "paths":
            fit = self._place_delays(fit, growth, slots)
        *before, fit = deque(self._leaders(fit, growth, PATHS.rounds), maxlen=2)
        self.outgrown += [each for each in before if each.parameter_count]
        fit = self.prune(fit)
        if not self.is_losing(fit) and fit.parameter_count < PATHS.hopeless_size * self.size_bound:
            fit = self._exchange_terms(self._rearrange_delays(fit, growth), growth)
        return self._fill_order(fit, growth)

    def _beats(self, challenger: PathFit, holder: PathFit) -> bool:
        return self.goal.of_any_order().best([holder, challenger]) is challenger

    def _grow(self, fit: PathFit, growth: Growth, rounds: int = PATHS.rounds) -> PathFit:
        """The best model of up to so many rounds of growth."""
        return deque(self._leaders(fit, growth, rounds), maxlen=1)[0]

    def _leaders(self, fit: PathFit, growth: Growth, rounds: int) -> Iterator[PathFit]:
        """`fit`, and each model of the rounds of growth that beats all before it."""
        best, failures = fit, 0
        yield best
        for _ in range(rounds):
            room = self.most_parameters - fit.parameter_count
            done = self.goal.meets_tol(fit)
            if done or room <= 0 or failures >= PATHS.patience or self.is_losing(fit):
                break
            if (larger := growth.next_fit(fit, room)) is None:
                break
            fit = larger
            logger.debug("Grown to %s", fit)
            self.goal.report(fit)
            self.history.append((fit.parameter_count, fit.expected_cost))
            self.steps.append(fit.sketch())
            if fit.cost < PATHS.progress * best.cost and self._beats(fit, best):
                best, failures = fit, 0
                yield best
            else:
                failures += 1 if fit.parameter_count < PATHS.trusted_size else 2

    def prune(self, fit: PathFit) -> PathFit:
        """Backward elimination of the terms that gain less than their penalty, with refinement."""
        for _ in range(PATHS.pruning_passes):
            fit = fit.unless_overfitted(fit.refine())
            layout = drop_terms(fit, self._penalty_in(fit))
            if len(layout.terms) in (0, len(fit.layout.terms)):
                break
            smaller = fit.with_layout(layout)
            if self.goal.is_met_by(fit) and not self.goal.is_met_by(smaller):
                smaller = smaller.refine()
                if not self._beats(smaller, fit):
                    break
            saved, fit = 1 - smaller.parameter_count / fit.parameter_count, smaller
            if saved < PATHS.least_saving:
                break
        return fit

    def _penalty_in(self, fit: PathFit) -> Callable[[float, int], float]:
        penalties = fit.entry_penalties
        return lambda loss, entry: self.goal.penalty(fit.expected_cost + loss, penalties[entry])

    def _place_delays(self, fit: PathFit, growth: Growth, slots: tuple[Bounds, ...]) -> PathFit:
        """Place more delays than asked and merge the weakest, so that none is spent too early."""
        fit = self._grow(fit, replace(growth, slots=slots + (UNBOUNDED,) * PATHS.spare_delays))
        while len(unbounded := _unbounded_delays(fit.layout)) > slots.count(UNBOUNDED):
            trials = (self._repair(fit, _merge_delay(fit.layout, k), growth) for k in unbounded)
            fit = min(trials, key=lambda trial: trial.cost)
        return fit

    def _repair(self, fit: PathFit, layout: Layout, growth: Growth) -> PathFit:
        """The fit of a changed layout, refined and grown briefly without new delays."""
        start = fit.with_layout(layout).refine()
        return self._grow(start, replace(growth, slots=()), PATHS.repair_rounds)

    def _rearrange_delays(self, fit: PathFit, growth: Growth) -> PathFit:
        """Escape the local minima in which a delay stands in for poles, or sits a lobe too late."""
        for _ in range(PATHS.rearrangements):
            is_large = fit.parameter_count > PATHS.rearranged_size
            if is_large or fit.free_delay_count > PATHS.rearranged_delays:
                break
            for layout in self._rearrangements(fit.layout):
                trial = self.prune(self._repair(fit, layout, growth))
                is_smaller = trial.parameter_count < fit.parameter_count
                is_closer = trial.cost < PATHS.rearranged_cost * fit.cost
                if (is_smaller or is_closer) and self._beats(trial, fit):
                    fit = trial if fit.leaves_only_noise else self.prune(self._grow(trial, growth))
                    break
            else:
                break
        return fit

    def _rearrangements(self, layout: Layout) -> Iterator[Layout]:
        """Layouts with two close delays merged, and then with one delay shifted."""
        gaps = np.abs(layout.delays[layout.free_delays, None] - layout.delays)
        gaps[np.arange(len(gaps)), layout.free_delays] = np.inf
        if self.goal.delays is None:
            for delay in layout.free_delays[np.argsort(gaps.min(axis=1))][: PATHS.merged_delays]:
                yield _merge_delay(layout, delay)
        if len(layout.free_delays) <= PATHS.shifted_delays:
            for delay in layout.free_delays:
                for shift in np.pi / self.problem.envelope_omega / np.array(PATHS.shift_divisors):
                    delays = layout.delays.copy()
                    delays[delay] = np.clip(delays[delay] + shift, *layout.bounds[delay])
                    yield replace(layout, delays=delays)

    def _exchange_terms(self, fit: PathFit, growth: Growth) -> PathFit:
        """Drop the weakest terms and grow back: the rest has moved since they were chosen."""
        fewest, most = PATHS.exchanged_sizes
        may_pay = fewest < fit.parameter_count < min(most, PATHS.exchanged_margin * self.size_bound)
        if not (may_pay and self.goal.meets_tol(fit)):
            return fit
        best = fit
        for share in PATHS.exchanged_shares:
            layout = drop_terms(fit, lambda *_: np.inf, share * fit.parameter_count)
            start = fit.with_layout(layout).refine(DESCENT.exchanged_paths)
            fit = self.prune(self._grow(start, growth))
            best = fit if self._beats(fit, best) else best
        return best

    def _fill_order(self, fit: PathFit, growth: Growth) -> PathFit:
        """The fit with as many states as the user asked for, needed or not."""
        while self.goal.order is not None and fit.order < self.goal.order:
            larger = replace(growth, slots=()).next_fit(fit, 1, forced=True)
            if larger is None or larger.order <= fit.order:
                break
            fit = larger
        return fit


def _unbounded_delays(layout: Layout) -> Array:
    return layout.free_delays[(layout.bounds[layout.free_delays] == UNBOUNDED).all(axis=1)]


def _merge_delay(layout: Layout, delay: int) -> Layout:
    """The layout with the terms of `delay` moved to its nearest neighbour."""
    distances = np.abs(layout.delays - layout.delays[delay])
    distances[delay] = np.inf
    nearest = int(distances.argmin())
    terms, delays = layout.terms.copy(), layout.delays.copy()
    terms[terms[:, DELAY] == delay, DELAY] = nearest
    # Poles can make a path later but not earlier, so close delays meet at the earlier one.
    if delays[delay] < delays[nearest] < delays[delay] + PATHS.merged_periods * 2 * np.pi:
        delays[nearest] = np.clip(delays[delay], *layout.bounds[nearest])
    return replace(layout, delays=delays).with_terms(terms)
