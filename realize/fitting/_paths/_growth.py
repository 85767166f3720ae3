"""One round of growth of a path model, within the rules of its structure."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from realize._core.arrays import Array
from realize.fitting._delay_range import echo_reach, resolved_delay
from realize.fitting._paths._exchange import Limits, add_terms, drop_terms
from realize.fitting._paths._layout import DELAY, ENTRY, Layout
from realize.fitting._paths._proposals import Proposer
from realize.fitting._paths._sharing import tied
from realize.fitting._paths._solution import PathFit
from realize.fitting._problem import ResponseProblem
from realize.fitting._ranking import Goal

Bounds = tuple[float, float]

# A round adds this share of the parameters, then drops those terms that, after refinement, are
# worth less than `_KEEP` times the last one added.
_GROWTH, _GROWTH_OF_LARGE, _LARGE = 0.2, 0.35, 100
_KEEP = 0.6
# Sharp features between sparse samples look like noise until they are fitted. So growth accepts
# terms at this fraction of their price, and hindsight decides.
_ON_CREDIT = 0.15
# A delay that part of the grid cannot resolve must remove this share of an entry's squared error.
_UNRESOLVED_SHARE = 0.25


def refined(fit: PathFit) -> PathFit:
    """A few steps of descent: more where they are cheap."""
    cheap = fit.work * fit.problem.entries < 100_000
    return fit.refined(12 if cheap else 2, 2e-3)


def entry_prices(fit: PathFit) -> Array:
    """The squared error that one parameter must remove from each entry."""
    return fit.noise.variances * fit.noise_price / fit.noise.variance


@dataclass(frozen=True, eq=False)
class Grower:
    """`slots` holds the bounds of each delay that may be estimated; None allows any number."""

    problem: ResponseProblem
    goal: Goal
    slots: tuple[Bounds, ...] | None
    one_delay_each: bool

    @cached_property
    def _reach(self) -> float:
        return echo_reach(self.problem, 0.01 * self.goal.enough)

    @cached_property
    def _resolved(self) -> float:
        return resolved_delay(self.problem)

    @cached_property
    def _proposer(self) -> Proposer:
        return Proposer(self.problem, self._reach)

    def with_slots(self, slots: tuple[Bounds, ...] | None) -> "Grower":
        """The same with other slots, sharing the tables that are costly to build."""
        other = replace(self, slots=slots)
        vars(other).update(_reach=self._reach, _resolved=self._resolved, _proposer=self._proposer)
        return other

    def open_slots(self, layout: Layout) -> list[Bounds]:
        if self.slots is None:
            return [(0.0, self._reach)]
        placed = Counter((low, high) for low, high in layout.bounds[layout.free_delays])
        return list((Counter(self.slots) - placed).elements())

    def _usable(self, layout: Layout, entry: int) -> Array:
        own = np.unique(layout.terms[layout.terms[:, ENTRY] == entry, DELAY])
        if self.one_delay_each and own.size:
            return own
        shared = len(layout.delays) if self.slots is not None else layout.kept_delays
        return np.union1d(np.arange(shared), own)

    def _offers(self, fit: PathFit, quota: int, bounds: Bounds | None) -> tuple[Layout, Array]:
        entries = self.problem.entries
        shares = (np.abs(fit.residual) ** 2).sum(axis=1) / max(fit.cost, 1e-300)
        counts = np.minimum(40 + 2 * quota * shares, 160) * (shares > 0.02 / entries)
        usable = [self._usable(fit.layout, entry) for entry in range(entries)]
        extended, offers = self._proposer.propose(fit, counts.astype(int), bounds, usable)
        if self.one_delay_each:
            settled = np.full(entries, -1)
            settled[fit.layout.terms[:, ENTRY]] = fit.layout.terms[:, DELAY]
            own = settled[offers[:, ENTRY]]
            offers = offers[(own < 0) | (own == offers[:, DELAY])]
        return extended, offers

    def _least_gains(self, fit: PathFit, extended: Layout, offers: Array) -> Array:
        """On an uneven grid, a faint echo that the coarse part cannot resolve may be an alias."""
        if self.slots is not None:
            return np.zeros(len(offers))
        uses = np.zeros((self.problem.entries, len(extended.delays)))
        np.add.at(uses, (fit.layout.terms[:, ENTRY], fit.layout.terms[:, DELAY]), 1)
        entries, delays = offers[:, ENTRY], offers[:, DELAY]
        beyond = extended.delays[delays] - extended.delays[uses.argmax(axis=1)][entries]
        suspect = (beyond > self._resolved) & (uses[entries, delays] == 0)
        return _UNRESOLVED_SHARE * suspect * (np.abs(fit.residual) ** 2).sum(axis=1)[entries]

    def grown(self, fit: PathFit, room: int, *, forced: bool = False) -> PathFit | None:
        """With up to `room` more parameters, or None if none pays. `forced` adds states."""
        share = _GROWTH if fit.parameter_count < _LARGE else _GROWTH_OF_LARGE
        quota = min(max(int(share * fit.parameter_count), 2 * self.problem.entries), room)
        missing = fit.expected_cost - self.goal.enough
        limits = Limits(
            parameters=1 if forced else quota,
            gain=1.5 * missing if missing > 0 else np.inf,
            prices=(-1.0 if forced else _ON_CREDIT) * entry_prices(fit),
            states=np.inf if self.goal.order is None else self.goal.order - fit.order,
            delays=np.inf if self.slots is None else 1,
            one_delay_each=self.one_delay_each,
            new_states_only=forced,
        )
        slots: list[Bounds | None] = list(dict.fromkeys(self.open_slots(fit.layout)))
        trials = []
        for bounds in slots or [None]:
            extended, offers = self._offers(fit, quota, bounds)
            if len(offers):
                least_gains = self._least_gains(fit, extended, offers)
                layout, rate = add_terms(fit, extended, offers, least_gains, limits)
                if len(layout.terms) > len(fit.layout.terms):
                    trials.append((fit.with_layout(layout), rate))
        if not trials:
            return None
        bigger, rate = min(trials, key=lambda trial: trial[0].cost)
        bigger = refined(bigger)
        if forced:
            return bigger
        return _pruned(bigger, rate, may_tie=self.slots is None or not self.slots)


def _pruned(fit: PathFit, last_rate: float, *, may_tie: bool) -> PathFit:
    prices = np.maximum(_ON_CREDIT * entry_prices(fit), min(_KEEP * last_rate, 0.05 * fit.cost))
    layout = drop_terms(fit, lambda loss, entry: prices[entry])
    smaller = fit.with_layout(layout) if len(layout.terms) < len(fit.layout.terms) else fit
    if may_tie and fit.problem.entries > 1:
        layout = tied(smaller, min(_KEEP * last_rate, 0.05 * fit.cost))
        smaller = smaller if layout is smaller.layout else smaller.with_layout(layout)
    return fit if smaller is fit else smaller.refined(1, 1.0)
