"""Growing a path model until the goal is met, then trimming and tidying it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from realize._core.arrays import Array
from realize.fitting._paths._exchange import drop_terms
from realize.fitting._paths._growth import Grower, entry_prices, refined
from realize.fitting._paths._layout import DELAY, Layout
from realize.fitting._paths._solution import PathFit
from realize.fitting._problem import ResponseProblem
from realize.fitting._ranking import Goal

_PATIENCE = 3
# Delays are merged and retimed one at a time, which only a small model can afford.
_TIDY_DELAYS, _TIDY_PARAMETERS = 10, 100
_SPARE_DELAYS = 2
# The share of the parameters that each exchange drops, and the sizes at which exchanges pay.
_EXCHANGED_SHARES, _EXCHANGE_SIZES = (0.4, 0.3, 0.2, 0.3, 0.2, 0.1), (60, 300)
_UNBOUNDED = (0.0, np.inf)


@dataclass(frozen=True)
class PathSearch:
    """`structure` is "rational", "dead_time" or "paths". `give_up` ends a search that is losing.

    A model far above `winning_size` parameters is not worth tidying.
    `trail` collects (parameters, squared error) after each round.
    """

    problem: ResponseProblem
    goal: Goal
    structure: str
    most_parameters: int
    give_up: Callable[[PathFit], bool] = lambda fit: False
    winning_size: float = np.inf
    trail: list[tuple[int, float]] = field(default_factory=list)

    def run(self, start: Layout | None = None) -> PathFit:
        """The best model found from `start`, or from nothing."""
        asked = () if self.structure == "rational" else self.goal.delays
        slots = None if asked is None else tuple(d.bounds for d in asked if not d.fixed)
        grower = Grower(self.problem, self.goal, slots, self.structure == "dead_time")
        if start is None:
            fixed = np.array([delay.value for delay in asked or () if delay.fixed], dtype=float)
            none = np.zeros(0)
            start = Layout.empty().extended(none, none, none, fixed, np.repeat(fixed, 2))
            start = replace(start, kept_delays=len(start.delays))
        fit = PathFit(self.problem, start, 1e-12)
        fit = refined(fit.with_layout(fit.layout))
        if slots and _UNBOUNDED in slots and self.structure == "paths":
            fit = self._with_spare_delays(fit, grower, slots)
        fit = self.trimmed(self._grown(fit, grower))
        if not self.give_up(fit) and fit.parameter_count < 2 * self.winning_size:
            fit = self._exchanged(self._tidied(fit, grower), grower)
        return self._filled(fit, grower)

    def _grown(self, fit: PathFit, grower: Grower, rounds: int = 200) -> PathFit:
        best, setbacks = fit, 0
        for _ in range(rounds):
            room = self.most_parameters - fit.parameter_count
            done = self.goal.tol is not None and self.goal.met_by(fit)
            if done or room <= 0 or setbacks >= _PATIENCE or self.give_up(fit):
                break
            grown = grower.grown(fit, room)
            if grown is None:
                break
            fit = grown
            self.goal.report(fit)
            self.trail.append((fit.parameter_count, fit.expected_cost))
            if fit.cost < 0.999 * best.cost and self._beats(fit, best):
                best, setbacks = fit, 0
            else:
                # A large model's step is large enough to be believed.
                setbacks += 1 if fit.parameter_count < 300 else 2
        return best

    def _beats(self, challenger: PathFit, holder: PathFit) -> bool:
        return replace(self.goal, order=None).best([holder, challenger]) is challenger

    def trimmed(self, fit: PathFit) -> PathFit:
        """Without the terms that are not worth their price, refining as they go."""
        for _ in range(12):
            fit = fit.or_better(refined(fit))
            prices, cost = entry_prices(fit), fit.expected_cost

            def worth(loss: float, entry: int, cost: float = cost, prices: Array = prices) -> float:
                return self.goal.price(cost + loss, prices[entry])

            layout = drop_terms(fit, worth)
            if len(layout.terms) in (0, len(fit.layout.terms)):
                break
            smaller = fit.with_layout(layout)
            if self.goal.met_by(fit) and not self.goal.met_by(smaller):
                smaller = refined(smaller)
                if not self._beats(smaller, fit):
                    break
            saved, fit = 1 - smaller.parameter_count / fit.parameter_count, smaller
            if saved < 0.01:
                break
        return fit

    def _exchanged(self, fit: PathFit, grower: Grower) -> PathFit:
        """Drop the weakest terms and grow back: the rest has moved since they were chosen."""
        fewest, most = _EXCHANGE_SIZES
        affordable = fewest < fit.parameter_count < min(most, 1.1 * self.winning_size)
        if self.goal.tol is None or not self.goal.met_by(fit) or not affordable:
            return fit
        best = fit
        for share in _EXCHANGED_SHARES:
            layout = drop_terms(fit, lambda *_: np.inf, share * fit.parameter_count)
            fit = self.trimmed(self._grown(fit.with_layout(layout).refined(6, 1e-3), grower))
            best = fit if self._beats(fit, best) else best
        return best

    def _with_spare_delays(self, fit: PathFit, grower: Grower, slots: tuple) -> PathFit:
        """Place more delays than asked and merge the weakest, so that none is spent too early."""
        roomy = grower.with_slots(slots + (_UNBOUNDED,) * _SPARE_DELAYS)
        fit, closed = self._grown(fit, roomy), grower.with_slots(())
        while len(loose := _unbounded(fit.layout)) > slots.count(_UNBOUNDED):
            merged = (refined(fit.with_layout(_merged(fit.layout, delay))) for delay in loose)
            fit = min((self._grown(trial, closed, 2) for trial in merged), key=lambda f: f.cost)
        return fit

    def _tidied(self, fit: PathFit, grower: Grower) -> PathFit:
        """Escape the local minima in which a delay stands in for poles, or sits a lobe too late."""
        closed = grower.with_slots(())
        for _ in range(2 * _TIDY_DELAYS):
            if fit.free_delay_count > _TIDY_DELAYS or fit.parameter_count > _TIDY_PARAMETERS:
                break
            for layout in self._rearrangements(fit):
                trial = self.trimmed(self._grown(refined(fit.with_layout(layout)), closed, 2))
                changed = (
                    trial.parameter_count < fit.parameter_count or trial.cost < 0.98 * fit.cost
                )
                if changed and self._beats(trial, fit):
                    fit = (
                        trial if fit.leaves_only_noise else self.trimmed(self._grown(trial, grower))
                    )
                    break
            else:
                break
        return fit

    def _rearrangements(self, fit: PathFit) -> Iterator[Layout]:
        layout = fit.layout
        gaps = np.abs(layout.delays[layout.free_delays, None] - layout.delays)
        gaps[np.arange(len(gaps)), layout.free_delays] = np.inf
        if self.goal.delays is None:
            for delay in layout.free_delays[np.argsort(gaps.min(axis=1))][:4]:
                yield _merged(layout, delay)
        if len(layout.free_delays) <= 4:
            lobe = np.pi / self.problem.typical_omega
            for delay in layout.free_delays:
                for shift in (-lobe, -lobe / 3, lobe / 3):
                    delays = layout.delays.copy()
                    delays[delay] = np.clip(delays[delay] + shift, *layout.bounds[delay])
                    yield replace(layout, delays=delays)

    def _filled(self, fit: PathFit, grower: Grower) -> PathFit:
        """With as many states as the user asked for, needed or not."""
        while self.goal.order is not None and fit.order < self.goal.order:
            grown = grower.with_slots(()).grown(fit, 1, forced=True)
            if grown is None or grown.order <= fit.order:
                break
            fit = grown
        return fit


def _unbounded(layout: Layout) -> Array:
    return layout.free_delays[(layout.bounds[layout.free_delays] == _UNBOUNDED).all(axis=1)]


def _merged(layout: Layout, delay: int) -> Layout:
    """With the terms of `delay` moved to its nearest neighbour, at the earlier of the two times."""
    distances = np.abs(layout.delays - layout.delays[delay])
    distances[delay] = np.inf
    nearest = int(distances.argmin())
    terms, delays = layout.terms.copy(), layout.delays.copy()
    terms[terms[:, DELAY] == delay, DELAY] = nearest
    if delays[delay] < delays[nearest] < delays[delay] + 4 * np.pi:
        delays[nearest] = np.clip(delays[delay], *layout.bounds[nearest])
    return replace(layout, delays=delays).with_terms(terms)
