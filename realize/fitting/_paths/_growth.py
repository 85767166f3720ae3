"""One round of growth of a path model, within the rules of its structure."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from realize._core.arrays import Array
from realize.fitting._paths._layout import DELAY, ENTRY, Layout
from realize.fitting._paths._proposals import TermProposer
from realize.fitting._paths._solution import PathFit
from realize.fitting._paths._stepwise import Limits, add_terms, drop_terms, tie_parameters
from realize.fitting._policy import DESCENT, PATH_PROPOSALS, PATHS
from realize.fitting._problem import Bounds
from realize.fitting._ranking import Goal


def entry_penalties(fit: PathFit) -> Array:
    """The cost that one parameter must remove from each entry, given that entry's noise."""
    return fit.noise.variances * fit.noise_penalty / fit.noise.variance


@dataclass(frozen=True, eq=False)
class Growth:
    """`slots` holds the bounds of each delay that may be estimated; None allows any number."""

    proposer: TermProposer
    goal: Goal
    slots: tuple[Bounds, ...] | None
    one_delay_each: bool

    def next_fit(self, fit: PathFit, room: int, *, forced: bool = False) -> PathFit | None:
        """The fit with up to `room` more parameters, or None if none pays. `forced` adds states."""
        share = PATHS.growth if fit.parameter_count < PATHS.late_size else PATHS.late_growth
        least = PATHS.least_growth * fit.problem.entries
        quota = min(max(int(share * fit.parameter_count), least), room)
        missing = fit.expected_cost - self.goal.target_cost
        limits = Limits(
            parameters=1 if forced else quota,
            gain=PATHS.overshoot * missing if missing > 0 else np.inf,
            penalties=(-1.0 if forced else PATHS.provisional_penalty) * entry_penalties(fit),
            states=np.inf if self.goal.order is None else self.goal.order - fit.order,
            delays=np.inf if self.slots is None else 1,
            one_delay_each=self.one_delay_each,
            new_states_only=forced,
        )
        trials = []
        for bounds in self._open_slots(fit.layout) or [None]:
            extended, offers = self._offers(fit, quota, bounds)
            if len(offers):
                least_gains = self._least_gains(fit, extended, offers)
                layout, rate = add_terms(fit, extended, offers, least_gains, limits)
                if len(layout.terms) > len(fit.layout.terms):
                    trials.append((fit.with_layout(layout), rate))
        if not trials:
            return None
        larger, rate = min(trials, key=lambda trial: trial[0].cost)
        return larger.refine() if forced else self._drop_weak_terms(larger.refine(), rate)

    def _open_slots(self, layout: Layout) -> list[Bounds | None]:
        """The distinct bounds within which a delay may still be added."""
        if self.slots is None:
            return [(0.0, self.proposer.longest_echo)]
        placed = Counter((low, high) for low, high in layout.bounds[layout.free_delays])
        return list(Counter(self.slots) - placed)

    def _usable_delays(self, layout: Layout, entry: int) -> Array:
        own = np.unique(layout.terms[layout.terms[:, ENTRY] == entry, DELAY])
        if self.one_delay_each and own.size:
            return own
        shared = len(layout.delays) if self.slots is not None else layout.kept_delays
        return np.union1d(np.arange(shared), own)

    def _offers(self, fit: PathFit, quota: int, bounds: Bounds | None) -> tuple[Layout, Array]:
        usable = [self._usable_delays(fit.layout, entry) for entry in range(fit.problem.entries)]
        extended, offers = self.proposer.propose(fit, quota, bounds, usable)
        if self.one_delay_each:
            settled = np.full(len(usable), -1)
            settled[fit.layout.terms[:, ENTRY]] = fit.layout.terms[:, DELAY]
            own = settled[offers[:, ENTRY]]
            offers = offers[(own < 0) | (own == offers[:, DELAY])]
        return extended, offers

    def _least_gains(self, fit: PathFit, extended: Layout, offers: Array) -> Array:
        """What each offer must gain: on an uneven grid, a faint late echo may be an alias."""
        if self.slots is not None:
            return np.zeros(len(offers))
        uses = np.zeros((fit.problem.entries, len(extended.delays)))
        np.add.at(uses, (fit.layout.terms[:, ENTRY], fit.layout.terms[:, DELAY]), 1)
        entries, delays = offers[:, ENTRY], offers[:, DELAY]
        beyond = extended.delays[delays] - extended.delays[uses.argmax(axis=1)][entries]
        may_alias = (beyond > self.proposer.resolved_delay) & (uses[entries, delays] == 0)
        costs = (np.abs(fit.residual) ** 2).sum(axis=1)
        return PATH_PROPOSALS.unresolved_gain * may_alias * costs[entries]

    def _drop_weak_terms(self, fit: PathFit, last_rate: float) -> PathFit:
        """The fit without terms that gain far less than the last one added, and with ties."""
        least_rate = min(PATHS.kept_rate * last_rate, PATHS.kept_gain * fit.cost)
        penalties = np.maximum(PATHS.provisional_penalty * entry_penalties(fit), least_rate)
        layout = drop_terms(fit, lambda loss, entry: penalties[entry])
        smaller = fit.with_layout(layout) if len(layout.terms) < len(fit.layout.terms) else fit
        if not self.slots and fit.problem.entries > 1:
            layout = tie_parameters(smaller, least_rate)
            smaller = smaller if layout is smaller.layout else smaller.with_layout(layout)
        return fit if smaller is fit else smaller.refine(DESCENT.pruned_paths)
