"""One round of growth by stepwise regression: forward selection, backward elimination, and ties."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from realize._core.arrays import Array
from realize.fitting._paths._layout import DELAY, ENTRY, SECTION, Columns, Layout, Tables
from realize.fitting._paths._proposals import TermProposer
from realize.fitting._paths._solution import PathFit
from realize.fitting._paths._threads import map_entries
from realize.fitting._policy import DESCENT, PATH_PROPOSALS, PATHS
from realize.fitting._problem import Bounds
from realize.fitting._ranking import Goal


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
        trials = []
        for bounds in self._open_slots(fit.layout) or [None]:
            extended, offers = self._offers(fit, quota, bounds)
            if len(offers):
                taken, rate = self._select(fit, extended, offers, quota, forced=forced)
                if taken:
                    terms = np.concatenate([fit.layout.terms, offers[taken]])
                    trials.append((fit.with_layout(extended.with_terms(terms)), rate))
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

    def _offers(self, fit: PathFit, quota: int, bounds: Bounds | None) -> tuple[Layout, Array]:
        layout, usable = fit.layout, []
        shared = np.arange(layout.kept_delays if self.slots is None else len(layout.delays))
        for entry in range(fit.problem.entries):
            own = np.unique(layout.terms[layout.terms[:, ENTRY] == entry, DELAY])
            usable.append(own if self.one_delay_each and own.size else np.union1d(shared, own))
        extended, offers = self.proposer.propose(fit, quota, bounds, usable)
        if self.one_delay_each:
            settled = np.full(len(usable), -1)
            settled[layout.terms[:, ENTRY]] = layout.terms[:, DELAY]
            own = settled[offers[:, ENTRY]]
            offers = offers[(own < 0) | (own == offers[:, DELAY])]
        return extended, offers

    def _select(
        self, fit: PathFit, extended: Layout, offers: Array, quota: int, *, forced: bool
    ) -> tuple[list[int], float]:
        """Forward selection: the numbers of the offers taken, and the last gain per parameter."""
        layout, (entries, delays, sections) = fit.layout, offers.T
        table = _gains_of(fit, extended, offers)
        least_gains = self._least_gains(fit, extended, offers)
        penalties = (-1.0 if forced else PATHS.provisional_penalty) * fit.entry_penalties[entries]
        missing = fit.expected_cost - self.goal.target_cost
        enough = PATHS.overshoot * missing if missing > 0 else np.inf
        states_left = np.inf if self.goal.order is None else self.goal.order - fit.order

        orders, inputs = extended.orders[sections], fit.problem.shape[1]
        sizes, new_section = np.maximum(orders, 1), sections >= len(layout.orders)
        is_free = np.ptp(extended.bounds[delays], axis=1) > 0
        new_delay = is_free & ~np.isin(delays, layout.terms[:, DELAY])
        state_keys, old_keys = (
            terms[:, ENTRY] % inputs * len(extended.orders) + terms[:, SECTION]
            for terms in (offers, layout.terms)
        )
        new_state = ~np.isin(state_keys, old_keys)

        taken: list[int] = []
        spent = gained = rate = best_rate = 0.0
        while spent < (1 if forced else quota) and gained < enough:
            charges = sizes + PATHS.new_pole_charge * orders * new_section
            charges += PATHS.new_delay_charge * new_delay
            rates = np.nan_to_num(table.values, posinf=0) / charges
            allowed = table.open & (rates > penalties) & ~(table.values < least_gains)
            allowed &= orders * new_state <= states_left
            if forced:
                allowed &= new_state & (orders > 0)
            if not allowed.any():
                break
            term = int(np.argmax(np.where(allowed, rates, -1)))
            # Weak terms wait: refining the strong ones may remove the need for them.
            if rates[term] < PATHS.weak_rate * best_rate and spent > quota / 2:
                break
            rate, best_rate = rates[term], max(best_rate, rates[term])
            taken.append(term)
            gained += table.values[term]
            spent += sizes[term] + orders[term] * new_section[term] + new_delay[term]
            states_left -= orders[term] * new_state[term]
            fills_slot = new_delay[term] and delays[term] >= len(layout.delays)
            new_section &= sections != sections[term]
            new_delay &= delays != delays[term]
            new_state &= state_keys != state_keys[term]
            table.eliminate(term)
            if self.slots is not None and fills_slot:
                table.open &= ~new_delay | (delays < len(layout.delays))
            if self.one_delay_each:
                table.open &= (entries != entries[term]) | (delays == delays[term])
        return taken, float(rate)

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
        penalties = np.maximum(PATHS.provisional_penalty * fit.entry_penalties, least_rate)
        layout = drop_terms(fit, lambda loss, entry: penalties[entry])
        smaller = fit.with_layout(layout) if len(layout.terms) < len(fit.layout.terms) else fit
        if not self.slots and fit.problem.entries > 1:
            layout = _tie_parameters(smaller, least_rate)
            smaller = smaller if layout is smaller.layout else smaller.with_layout(layout)
        return fit if smaller is fit else smaller.refine(DESCENT.pruned_paths)


def drop_terms(
    fit: PathFit, penalty: Callable[[float, int], float], most: float = np.inf
) -> Layout:
    """Backward elimination: drop terms, the least loss first, until `most` parameters are saved.

    A term goes while its loss per parameter is below ``penalty(total loss with it, its entry)``.
    """
    layout = fit.layout
    entries, delays, sections = layout.terms.T
    quadratics = [
        _Quadratic(part.inverse_gram(), part.coefficients, part.columns.sizes)
        for part in fit.entries
    ]
    table = _TermValues(layout.terms, quadratics)
    section_users, delay_users = np.bincount(sections), np.bincount(delays)
    free_delay = np.isin(delays, layout.free_delays)
    asked_delay = (delays > 0) & (delays < layout.kept_delays)
    held = np.zeros(len(entries), dtype=bool)
    lost = saved = 0.0
    while saved < most:
        last_of_delay = delay_users[delays] == 1
        freed_poles = layout.orders[sections] * (section_users[sections] == 1)
        savings = layout.term_sizes + freed_poles + (free_delay & last_of_delay)
        allowed = table.open & ~held & ~(last_of_delay & asked_delay)
        if not allowed.any():
            break
        term = int(np.argmin(np.where(allowed, table.values / savings, np.inf)))
        loss = table.values[term]
        if not loss / savings[term] < penalty(lost + loss, entries[term]):
            held |= entries == entries[term]
            continue
        lost, saved = lost + loss, saved + savings[term]
        section_users[sections[term]] -= 1
        delay_users[delays[term]] -= 1
        table.eliminate(term)
    return layout.with_terms(layout.terms[table.open])


def _tie_parameters(fit: PathFit, penalty: float) -> Layout:
    """The layout in which entries share the poles and delays that they found nearly alike.

    A tie is made if, by the linearized model, it costs less than `penalty` for a parameter saved.
    """
    layout, count = fit.layout, len(fit.layout.orders)
    if not (ties := list(_alike_pairs(layout, fit.problem.typical_omega))):
        return layout
    root, box = fit.covariance_root, layout.box(np.inf)
    offers = []
    for column, pair in ties:
        # One row for each tied parameter, with its index in both members of the pair.
        offsets = [2 * count] if column == DELAY else [0, count][: layout.orders[pair[0]]]
        first, second = np.add.outer(offsets, pair).T
        spread, gap = root[:, first] - root[:, second], box.start[first] - box.start[second]
        multipliers = np.linalg.lstsq(spread.T @ spread, gap)[0]
        common = box.start[first] - root[:, first].T @ (spread @ multipliers)
        common = np.clip(common, *np.sort([box.start[first], box.start[second]], axis=0))
        offers.append((multipliers @ gap / len(gap), column, pair, first, common))

    x, terms = box.start.copy(), layout.terms.copy()
    used: set[tuple[int, int]] = set()
    for loss, column, (kept, gone), parameters, common in sorted(offers, key=lambda o: o[0]):
        if loss < penalty and not used & {(column, kept), (column, gone)}:
            used |= {(column, kept), (column, gone)}
            x[parameters] = common
            terms[terms[:, column] == gone, column] = kept
    return layout.at(x).with_terms(terms) if used else layout


def _alike_pairs(layout: Layout, typical_omega: float) -> Iterator[tuple[int, Array]]:
    """Pairs of nearly equal sections and of nearly equal delays, with their column of the terms."""
    orders, widths, centres, bounds = layout.orders, layout.widths, layout.centres, layout.bounds
    ratios, gaps = widths[:, None] / widths, np.abs(centres[:, None] - centres)
    sections = (orders[:, None] == orders) & (orders > 0)
    sections &= (ratios > 1 / PATHS.tied_width_ratio) & (ratios < PATHS.tied_width_ratio)
    sections &= (orders == 1) | (gaps < PATHS.tied_centre_gap * np.abs(widths))
    delays = np.abs(layout.delays[:, None] - layout.delays) * typical_omega < PATHS.tied_delay_gap
    delays &= (bounds[:, None] == bounds).all(axis=2) & (bounds[:, 0] < bounds[:, 1])
    for column, alike in ((SECTION, sections), (DELAY, delays)):
        # Where one entry has both, dropping a term does the job.
        uses = np.zeros((len(alike), layout.terms[:, ENTRY].max(initial=0) + 1))
        uses[layout.terms[:, column], layout.terms[:, ENTRY]] = 1
        for pair in np.argwhere(np.triu(alike & (uses @ uses.T == 0), 1)):
            yield column, pair


class _Quadratic:
    """vᵀ M⁻¹ v for the one or two coordinates of each term, kept current as terms are eliminated.

    With M the projected Gram matrix and v the correlations, that is the gain of adding a term.
    With M the inverse Gram matrix and v the coefficients, it is the loss of dropping one.
    `eliminate` overwrites `matrix`.
    """

    def __init__(self, matrix: Array, vector: Array, sizes: Array) -> None:
        self._matrix, self._vector = matrix, vector.copy()
        self._first = np.cumsum(sizes) - sizes
        self._last = self._first + sizes - 1
        self._floor = 1e-13 * np.abs(np.diag(matrix)) + 1e-300

    def values(self) -> Array:
        i, j, matrix, vector = self._first, self._last, self._matrix, self._vector
        pivot = np.maximum(matrix[i, i], self._floor[i])
        ratio = matrix[i, j] / pivot
        rest = np.maximum(matrix[j, j] - ratio * matrix[i, j], self._floor[j])
        return vector[i] ** 2 / pivot + (j > i) * (vector[j] - ratio * vector[i]) ** 2 / rest

    def eliminate(self, term: int) -> None:
        for i in range(self._first[term], self._last[term] + 1):
            column = self._matrix[i] / max(self._matrix[i, i], self._floor[i])
            self._vector -= column * self._vector[i]
            self._matrix -= np.outer(column, self._matrix[i])


class _TermValues:
    """The gain or loss of each of `terms`, over all entries. `open` marks those not eliminated."""

    def __init__(self, terms: Array, quadratics: list[_Quadratic]) -> None:
        self._entries, self._quadratics = terms[:, ENTRY], quadratics
        self._ends = np.searchsorted(self._entries, np.arange(len(quadratics) + 1))
        self.values = np.concatenate([quadratic.values() for quadratic in quadratics])
        self.open = np.ones(len(terms), dtype=bool)

    def eliminate(self, term: int) -> None:
        entry = self._entries[term]
        start, stop = self._ends[entry : entry + 2]
        self._quadratics[entry].eliminate(term - start)
        with np.errstate(over="ignore", invalid="ignore"):
            self.values[start:stop] = self._quadratics[entry].values()
        self.open[term] = False


def _gains_of(fit: PathFit, extended: Layout, offers: Array) -> _TermValues:
    """What each of `offers`, which are terms of the layout `extended`, would gain in `fit`."""
    problem, compact = fit.problem, extended.with_terms(offers)
    tables, columns = Tables(compact, problem), Columns.of_entries(compact, problem.entries)

    def quadratic(entry: int) -> _Quadratic:
        active, offered = fit.entries[entry], columns[entry]
        regressors = offered.regressors(tables, problem.weights[entry])
        gram = regressors @ regressors.T
        gram[np.diag_indices_from(gram)] += fit.next_ridge + 1e-11 * np.diag(gram)
        if len(active.columns) and len(offered):
            absorbed = active.whitened(fit.regressors(entry) @ regressors.T)
            gram -= absorbed.T @ absorbed
        return _Quadratic(gram, regressors @ active.residual.view(float), offered.sizes)

    return _TermValues(offers, map_entries(quadratic, problem.entries, 50 * len(problem.omega)))
