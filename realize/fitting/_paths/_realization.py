"""A path model as a sparse DDAE."""

import numpy as np

from realize._core.arrays import Array
from realize.fitting._paths._layout import DELAY, ENTRY, SECTION, Layout
from realize.fitting._problem import ResponseProblem
from realize.models import DDAE, MatrixStack


def _state_counts(layout: Layout, shape: tuple[int, int]) -> tuple[int, int]:
    outputs, inputs = np.divmod(layout.terms[:, ENTRY], shape[1])
    return layout.state_count(inputs), layout.state_count(outputs)


def state_count(layout: Layout, shape: tuple[int, int]) -> int:
    """The order of `path_model`."""
    return min(_state_counts(layout, shape))


def path_model(layout: Layout, coefficients: Array, problem: ResponseProblem) -> DDAE:
    """Each input drives its own copy of the sections, and the outputs read them with delays.

    If that takes fewer states, the transposed form is used: each output has a copy.
    """
    by_input, by_output = _state_counts(layout, problem.shape)
    transposed = by_output < by_input
    readers, drivers = np.divmod(layout.terms[:, ENTRY], problem.shape[1])
    p, m = problem.shape
    if transposed:
        readers, drivers, p, m = drivers, readers, m, p

    used = np.union1d([0], layout.terms[:, DELAY])
    times, slot = np.unique(layout.delays[used], return_inverse=True)
    lags = slot[np.searchsorted(used, layout.terms[:, DELAY])]
    pairs = np.column_stack([drivers, layout.terms[:, SECTION]])
    blocks, block_of_term = np.unique(pairs, axis=0, return_inverse=True)
    orders = layout.orders[blocks[:, 1]]
    first, n, count = np.cumsum(orders) - orders, int(orders.sum()), len(times)

    a = layout.widths[blocks[:, 1]] * problem.omega_unit
    w = layout.centres[blocks[:, 1]] * problem.omega_unit
    lead, pair = first[orders > 0], first[orders == 2]
    A = _stack(
        (count, n, n),
        0,
        np.concatenate([lead, pair, pair + 1]),
        np.concatenate([lead, pair + 1, pair]),
        np.concatenate([-a[orders > 0], -w[orders == 2], w[orders == 2]]),
        transposed,
    )
    driven = _stack((count, n, m), 0, lead, blocks[orders > 0, 0], a[orders > 0], transposed)

    term = np.repeat(np.arange(len(layout.terms)), layout.term_sizes)
    state = first[block_of_term.ravel()[term]] + (np.diff(term, prepend=-1) == 0)
    gains, direct = coefficients * problem.gain, layout.terms[term, SECTION] == 0
    slow, fast = term[~direct], term[direct]
    read = _stack(
        (count, p, n), lags[slow], readers[slow], state[~direct], gains[~direct], transposed
    )
    D = _stack((count, p, m), lags[fast], readers[fast], drivers[fast], gains[direct], transposed)
    B, C = (read, driven) if transposed else (driven, read)
    return DDAE(A=A, B=B, C=C, D=D, delays=times / problem.omega_unit)


def _stack(
    shape: tuple[int, int, int],
    terms: Array | int,
    rows: Array,
    columns: Array,
    values: Array,
    transposed: bool,
) -> MatrixStack:
    if transposed:
        shape, rows, columns = (shape[0], shape[2], shape[1]), columns, rows
    return MatrixStack.from_entries(shape, terms, rows, columns, values)
