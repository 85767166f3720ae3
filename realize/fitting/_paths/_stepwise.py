"""Stepwise regression on terms: forward selection, backward elimination, and ties."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from realize._core.arrays import Array
from realize.fitting._paths._columns import Columns, Tables
from realize.fitting._paths._layout import DELAY, ENTRY, SECTION, Layout
from realize.fitting._paths._solution import PathFit
from realize.fitting._paths._threads import map_entries
from realize.fitting._policy import PATHS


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


@dataclass(frozen=True)
class Limits:
    """What a round of growth may add. `penalties` holds each entry's least gain per parameter."""

    parameters: int
    gain: float
    penalties: Array
    states: float = np.inf
    delays: float = np.inf
    one_delay_each: bool = False
    new_states_only: bool = False


def _gain_quadratic(fit: PathFit, entry: int, offers: Columns, tables: Tables) -> _Quadratic:
    active = fit.entries[entry]
    regressors = offers.regressors(tables, fit.problem.weights[entry])
    gram = regressors @ regressors.T
    gram[np.diag_indices_from(gram)] += fit.next_ridge + 1e-11 * np.diag(gram)
    if len(active.columns) and len(offers):
        absorbed = active.whitened(fit.regressors(entry) @ regressors.T)
        gram -= absorbed.T @ absorbed
    return _Quadratic(gram, regressors @ active.residual.view(float), offers.sizes)


def add_terms(
    fit: PathFit, extended: Layout, offers: Array, least_gains: Array, limits: Limits
) -> tuple[Layout, float]:
    """Forward selection from `offers`. Returns the new layout, and the last gain per parameter.

    An offer is taken only if it removes its share of `least_gains` from the squared error.
    """
    problem, layout = fit.problem, fit.layout
    compact = extended.with_terms(offers)
    tables, columns = Tables(compact, problem), Columns.of_entries(compact, problem.entries)

    def quadratic(entry: int) -> _Quadratic:
        return _gain_quadratic(fit, entry, columns[entry], tables)

    table = _TermValues(offers, map_entries(quadratic, problem.entries, 50 * len(problem.omega)))
    entries, delays, sections = offers.T
    orders, inputs = extended.orders[sections], entries % problem.shape[1]
    new_section = sections >= len(layout.orders)
    new_delay = ~np.isin(delays, layout.terms[:, DELAY]) & (
        np.ptp(extended.bounds[delays], axis=1) > 0
    )
    state_keys = inputs * len(extended.orders) + sections
    old_inputs = layout.terms[:, ENTRY] % problem.shape[1]
    new_state = ~np.isin(state_keys, old_inputs * len(extended.orders) + layout.terms[:, SECTION])

    taken: list[int] = []
    spent = gained = states = added_delays = 0.0
    rate = best_rate = 0.0
    while spent < limits.parameters and gained < limits.gain:
        sizes = np.maximum(orders, 1)
        charges = sizes + PATHS.new_pole_charge * orders * new_section
        charges += PATHS.new_delay_charge * new_delay
        rates = np.nan_to_num(table.values, posinf=0) / charges
        allowed = table.open & (rates > limits.penalties[entries]) & ~(table.values < least_gains)
        allowed &= states + orders * new_state <= limits.states
        allowed &= added_delays + (new_delay & (delays >= len(layout.delays))) <= limits.delays
        if limits.new_states_only:
            allowed &= new_state & (orders > 0)
        if not allowed.any():
            break
        term = int(np.argmax(np.where(allowed, rates, -1)))
        # Weak terms wait: refining the strong ones may remove the need for them.
        if rates[term] < PATHS.weak_rate * best_rate and spent > limits.parameters / 2:
            break
        rate, best_rate = rates[term], max(best_rate, rates[term])
        taken.append(term)
        gained += table.values[term]
        spent += sizes[term] + orders[term] * new_section[term] + new_delay[term]
        states += orders[term] * new_state[term]
        added_delays += new_delay[term] and delays[term] >= len(layout.delays)
        new_section = new_section & (sections != sections[term])
        new_delay = new_delay & (delays != delays[term])
        new_state = new_state & (state_keys != state_keys[term])
        table.eliminate(term)
        if limits.one_delay_each:
            table.open &= (entries != entries[term]) | (delays == delays[term])
    return extended.with_terms(np.concatenate([layout.terms, offers[taken]])), float(rate)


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
    held = np.zeros(len(entries), dtype=bool)
    lost = saved = 0.0
    while saved < most:
        last_of_delay = delay_users[delays] == 1
        savings = (
            layout.term_sizes
            + layout.orders[sections] * (section_users[sections] == 1)
            + (free_delay & last_of_delay)
        )
        # A delay that the user asked for stays.
        allowed = (
            table.open & ~held & ~(last_of_delay & (delays > 0) & (delays < layout.kept_delays))
        )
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


def tie_parameters(fit: PathFit, penalty: float) -> Layout:
    """The layout in which entries share the poles and delays that they found nearly alike.

    A tie is made if, by the linearized model, it costs less than `penalty` for a parameter saved.
    """
    layout, count = fit.layout, len(fit.layout.orders)
    ties = [(SECTION, pair) for pair in _alike_sections(layout)]
    ties += [(DELAY, pair) for pair in _alike_delays(layout, fit.problem.typical_omega)]
    if not ties:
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


def _disjoint_pairs(layout: Layout, column: int, count: int, close: Array) -> Array:
    """The pairs among `close` that no entry has both of: dropping a term does that job."""
    uses = np.zeros((count, layout.terms[:, ENTRY].max() + 1))
    uses[layout.terms[:, column], layout.terms[:, ENTRY]] = 1
    return np.argwhere(np.triu(close & (uses @ uses.T == 0), 1))


def _alike_sections(layout: Layout) -> Array:
    orders, widths, centres = layout.orders, layout.widths, layout.centres
    ratios = widths[:, None] / widths
    close = (orders[:, None] == orders) & (orders > 0)
    close &= (ratios > 1 / PATHS.tied_width_ratio) & (ratios < PATHS.tied_width_ratio)
    gaps = np.abs(centres[:, None] - centres)
    close &= (orders == 1) | (gaps < PATHS.tied_centre_gap * np.abs(widths))
    return _disjoint_pairs(layout, SECTION, len(orders), close)


def _alike_delays(layout: Layout, typical_omega: float) -> Array:
    delays, bounds = layout.delays, layout.bounds
    close = np.abs(delays[:, None] - delays) * typical_omega < PATHS.tied_delay_gap
    close &= (bounds[:, None] == bounds).all(axis=2) & (bounds[:, 0] < bounds[:, 1])
    return _disjoint_pairs(layout, DELAY, len(delays), close)
