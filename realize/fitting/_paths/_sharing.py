"""Tying together the poles and delays that entries found separately, and nearly alike."""

import numpy as np

from realize._core.arrays import Array
from realize.fitting._paths._layout import DELAY, ENTRY, SECTION, Layout
from realize.fitting._paths._solution import PathFit


def tied(fit: PathFit, price: float) -> Layout:
    """The layout with each tie that adds less squared error than `price` for a parameter saved."""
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
        force = np.linalg.lstsq(spread.T @ spread, gap)[0]
        meeting = box.start[first] - root[:, first].T @ (spread @ force)
        meeting = np.clip(meeting, *np.sort([box.start[first], box.start[second]], axis=0))
        offers.append((force @ gap / len(gap), column, pair, first, meeting))

    x, terms = box.start.copy(), layout.terms.copy()
    used: set[tuple[int, int]] = set()
    for loss, column, (kept, gone), parameters, meeting in sorted(offers, key=lambda o: o[0]):
        if loss < price and not used & {(column, kept), (column, gone)}:
            used |= {(column, kept), (column, gone)}
            x[parameters] = meeting
            terms[terms[:, column] == gone, column] = kept
    return layout.at(x).with_terms(terms) if used else layout


def _apart(layout: Layout, column: int, count: int, close: Array) -> Array:
    """The pairs among `close` that no entry has both of: dropping a term does that job."""
    uses = np.zeros((count, layout.terms[:, ENTRY].max() + 1))
    uses[layout.terms[:, column], layout.terms[:, ENTRY]] = 1
    return np.argwhere(np.triu(close & (uses @ uses.T == 0), 1))


def _alike_sections(layout: Layout) -> Array:
    orders, widths, centres = layout.orders, layout.widths, layout.centres
    ratios = widths[:, None] / widths
    close = (orders[:, None] == orders) & (orders > 0) & (ratios > 0.5) & (ratios < 2)
    close &= (orders == 1) | (np.abs(centres[:, None] - centres) < 0.5 * np.abs(widths))
    return _apart(layout, SECTION, len(orders), close)


def _alike_delays(layout: Layout, typical_omega: float) -> Array:
    delays, bounds = layout.delays, layout.bounds
    close = np.abs(delays[:, None] - delays) * typical_omega < 1
    close &= (bounds[:, None] == bounds).all(axis=2) & (bounds[:, 0] < bounds[:, 1])
    return _apart(layout, DELAY, len(delays), close)
