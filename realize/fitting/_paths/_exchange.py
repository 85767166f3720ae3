"""Adding the terms that buy the most for each parameter, and dropping those that buy the least."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from realize._core.arrays import Array
from realize.fitting._paths._columns import Columns, Tables
from realize.fitting._paths._layout import DELAY, ENTRY, SECTION, Layout
from realize.fitting._paths._solution import PathFit
from realize.fitting._threads import map_entries

# A new pole is refined and shared later, so it is charged less than its count. A new delay is
# charged more, since each one slows down a simulation.
NEW_SECTION_CHARGE = 0.5
NEW_DELAY_CHARGE = 1.5


class _Quadratic:
    """vᵀ M⁻¹ v for the one or two coordinates of each term, kept current as terms are eliminated.

    With M the projected Gram matrix and v the correlations, that is the gain of adding a term.
    With M the inverse Gram matrix and v the coefficients, it is the loss of dropping one.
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


class _Ledger:
    """The quadratics of all entries, as one array of values over `terms`."""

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
    """What a round of growth may add. `prices` holds each entry's least gain per parameter."""

    parameters: int
    gain: float
    prices: Array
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
    """Take `offers` greedily. Returns the new layout, and the last gain per parameter.

    An offer is taken only if it removes its share of `least_gains` from the squared error.
    """
    problem, layout = fit.problem, fit.layout
    compact = extended.with_terms(offers)
    tables, columns = Tables(compact, problem), Columns.of_entries(compact, problem.entries)

    def quadratic(entry: int) -> _Quadratic:
        return _gain_quadratic(fit, entry, columns[entry], tables)

    ledger = _Ledger(offers, map_entries(quadratic, problem.entries, 50 * len(problem.omega)))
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
        charges = sizes + NEW_SECTION_CHARGE * orders * new_section + NEW_DELAY_CHARGE * new_delay
        rates = np.nan_to_num(ledger.values, posinf=0) / charges
        allowed = ledger.open & (rates > limits.prices[entries]) & ~(ledger.values < least_gains)
        allowed &= states + orders * new_state <= limits.states
        allowed &= added_delays + (new_delay & (delays >= len(layout.delays))) <= limits.delays
        if limits.new_states_only:
            allowed &= new_state & (orders > 0)
        if not allowed.any():
            break
        term = int(np.argmax(np.where(allowed, rates, -1)))
        # Weak terms wait: refining the strong ones may remove the need for them.
        if rates[term] < 0.1 * best_rate and spent > limits.parameters / 2:
            break
        rate, best_rate = rates[term], max(best_rate, rates[term])
        taken.append(term)
        gained += ledger.values[term]
        spent += sizes[term] + orders[term] * new_section[term] + new_delay[term]
        states += orders[term] * new_state[term]
        added_delays += new_delay[term] and delays[term] >= len(layout.delays)
        new_section = new_section & (sections != sections[term])
        new_delay = new_delay & (delays != delays[term])
        new_state = new_state & (state_keys != state_keys[term])
        ledger.eliminate(term)
        if limits.one_delay_each:
            ledger.open &= (entries != entries[term]) | (delays == delays[term])
    return extended.with_terms(np.concatenate([layout.terms, offers[taken]])), float(rate)


def drop_terms(fit: PathFit, worth: Callable[[float, int], float], most: float = np.inf) -> Layout:
    """Drop terms, cheapest first, until `most` parameters are saved.

    A term goes while its loss per parameter is below ``worth(total loss with it, its entry)``.
    """
    layout = fit.layout
    entries, delays, sections = layout.terms.T
    quadratics = [
        _Quadratic(part.inverse_gram(), part.coefficients, part.columns.sizes)
        for part in fit.entries
    ]
    ledger = _Ledger(layout.terms, quadratics)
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
            ledger.open & ~held & ~(last_of_delay & (delays > 0) & (delays < layout.kept_delays))
        )
        if not allowed.any():
            break
        term = int(np.argmin(np.where(allowed, ledger.values / savings, np.inf)))
        loss = ledger.values[term]
        if not loss / savings[term] < worth(lost + loss, entries[term]):
            held |= entries == entries[term]
            continue
        lost, saved = lost + loss, saved + savings[term]
        section_users[sections[term]] -= 1
        delay_users[delays[term]] -= 1
        ledger.eliminate(term)
    return layout.with_terms(layout.terms[ledger.open])
