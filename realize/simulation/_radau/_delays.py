"""Compiled: reading buffers at a delay, and finding the breaking points in them."""

import math

from realize._core.arrays import Array
from realize._core.jit import inner
from realize.simulation._radau._basis import (
    AT_END,
    AT_START,
    DEGREE,
    EPSILON,
    FALL,
    FROM_VALUES,
    JUMPS,
    NODES,
    RISE,
    TERMS,
)
from realize.simulation._radau._tables import Buffer, Lookups

# A polynomial across a jump in derivative j errs by about the jump over this share of the step.
_JUMP_SPAN = 1 / 8
# Rounding may put a time just outside its piece. Further out a polynomial means nothing.
_OVERHANG = 1.002
# The last rows of the scratch array `basis`.
PLACES, _SAMPLES, _PIECES = range(TERMS, TERMS + 3)


@inner
def evaluate(coefficients: Array, row: int, fraction: float) -> float:
    """The polynomial in one row at a fraction of its step."""
    x = min(max(2 * fraction - 1, -_OVERHANG), _OVERHANG)
    total, before, current = 0.0, 0.0, 1.0
    for k in range(TERMS):
        total += coefficients[row, k] * current
        before, current = current, RISE[k] * x * current - FALL[k] * before
    return total


@inner
def fill_basis(basis: Array) -> None:
    """Row k becomes Legendre polynomial k at the fractions of a step in row PLACES."""
    for point in range(TERMS):
        basis[0, point] = 1.0
        basis[1, point] = min(max(2 * basis[PLACES, point] - 1, -_OVERHANG), _OVERHANG)
    for k in range(1, DEGREE):
        for point in range(TERMS):
            rise = RISE[k] * basis[1, point] * basis[k, point]
            basis[k + 1, point] = rise - FALL[k] * basis[k - 1, point]


@inner
def fill_lookups(
    buffer: Buffer,
    span: tuple[int, int, int, int],
    columns: Array,
    table: Array,
    values: Array,
    basis: Array,
    start: float,
    h: float,
    t_tol: float,
) -> None:
    """Interpolate what the lookups from `low` to `high` see, in the pieces `first` to `last`."""
    first, last, low, high = span
    knots, pieces, piece = buffer.knots, buffer.pieces, first
    if first < last and abs(knots[first] - start) + abs(knots[first + 1] - start - h) <= t_tol / 8:
        for lookup in range(low, high):
            table[lookup].defect = 0.0
            for k in range(TERMS):
                values[lookup, k] = pieces[first, columns[lookup], k]
        return
    for point in range(TERMS):
        # The ends of the step take the limits from inside it.
        while piece < last and knots[piece + 1] <= start + min(NODES[point] * h, h - t_tol):
            piece += 1
        width = knots[piece + 1] - knots[piece]
        basis[PLACES, point] = (start - knots[piece] + NODES[point] * h) / width
        basis[_PIECES, point] = piece
    fill_basis(basis)
    for lookup in range(low, high):
        column = columns[lookup]
        for point in range(TERMS):
            source, sample = int(basis[_PIECES, point]), 0.0
            for k in range(TERMS):
                sample += pieces[source, column, k] * basis[k, point]
            basis[_SAMPLES, point] = sample
        # Differences from the first sample keep a constant exact.
        for k in range(TERMS):
            total = 0.0 if k else basis[_SAMPLES, 0]
            for point in range(1, TERMS):
                total += FROM_VALUES[k, point] * (basis[_SAMPLES, point] - basis[_SAMPLES, 0])
            values[lookup, k] = total
        # A short pulse can fall between the nodes, but not between the knots that resolve it.
        defect = 0.0
        for crossed in range(first + 1, piece + 1):
            miss = evaluate(values, lookup, (knots[crossed] - start) / h)
            for k in range(TERMS):
                miss -= pieces[crossed, column, k] * AT_START[0, k]
            defect = max(defect, abs(miss))
        table[lookup].defect = defect


@inner
def next_breakpoint(
    buffer: Buffer,
    last: int,
    lookups: Lookups,
    group: int,
    cursors: Array,
    table: Array,
    t: float,
    h: float,
    t_tol: float,
) -> tuple[float, bool]:
    """Cut the step at the group's next breaking point; say whether the step starts at one."""
    knots, start = buffer.knots, t - lookups.delays[group]
    piece = cursors[group]
    while piece < last and knots[piece + 1] <= start + t_tol:
        piece += 1
    cursors[group] = piece
    starts_at_break = False
    while piece > 0 and knots[piece] >= start - t_tol:
        piece -= 1
    for knot in range(piece + 1, last + 1):
        ahead = knots[knot] - start
        if ahead >= h - t_tol:
            break
        if not buffer.is_breakpoint[knot]:
            continue
        for lookup in range(lookups.starts[group], lookups.starts[group + 1]):
            error = 0.0
            for order in range(JUMPS - 1, -1, -1):
                jump = buffer.pieces[knot, lookups.columns[lookup], TERMS + order]
                error = error * (_JUMP_SPAN * h) + jump
            if error > table[lookup].tolerance / 4:
                if knot > cursors[group]:
                    return ahead, starts_at_break
                starts_at_break = True
    return h, starts_at_break


@inner
def store_jumps(buffer: Buffer, piece: int) -> None:
    """Record how far each signal and its derivatives jump at the start of a piece.

    Only what exceeds the uncertainty of the two polynomials counts, so a breaking point is
    forgotten once it has smoothed out or died away.
    """
    knots, pieces = buffer.knots, buffer.pieces
    left_rate = 1 / (knots[piece] - knots[piece - 1])
    right_rate = 1 / (knots[piece + 1] - knots[piece])
    is_breakpoint = False
    for column in range(pieces.shape[1]):
        left_size, left_error = _size_and_error(pieces, piece - 1, column)
        right_size, right_error = _size_and_error(pieces, piece, column)
        left_unit = right_unit = 1.0
        for order in range(JUMPS):
            left = right = 0.0
            for k in range(TERMS):
                left += AT_END[order, k] * pieces[piece - 1, column, k]
                right += AT_START[order, k] * pieces[piece, column, k]
            uncertainty = AT_END[order, DEGREE] * (
                left_error * left_unit + right_error * right_unit
            )
            jump = max(abs(right * right_unit - left * left_unit) - uncertainty, 0.0)
            if order == JUMPS - 1 and left_size == 0 and right_size > 0:
                # However gently a signal sets in, what precedes it must stay exactly zero.
                jump = math.inf
            pieces[piece, column, TERMS + order] = jump
            is_breakpoint = is_breakpoint or jump > 0
            left_unit, right_unit = left_unit * left_rate, right_unit * right_rate
    buffer.is_breakpoint[piece] = is_breakpoint


@inner
def _size_and_error(pieces: Array, piece: int, column: int) -> tuple[float, float]:
    size = 0.0
    for k in range(TERMS):
        size += abs(pieces[piece, column, k])
    tail = abs(pieces[piece, column, DEGREE]) + abs(pieces[piece, column, DEGREE - 1])
    return size, tail + 16 * EPSILON * size


# Compiled: steps longer than a delay, in which the lagged read their own present.
#
# The lagged' polynomials z then solve z = Φ(z), with Φ one sweep. Φ is affine, so the generalized
# conjugate residual method finds z even where repeating the sweep would diverge. Vectors hold each
# channel in units of its peak, and are rows of the scratch array `directions`.


# Search direction j takes two rows from _SEARCH + 2j on: itself, and its image under I − Φ.
_GUESS, _IMAGE, _SOLUTION, _RESIDUAL, _SEARCH = range(5)
_MAX_SWEEPS = 40
ROWS = _SEARCH + 2 * _MAX_SWEEPS


@inner
def update_iterate(
    pieces: Array,
    piece: int,
    lagged: Array,
    table: Array,
    values: Array,
    directions: Array,
    sweeps: int,
    rtol: float,
) -> bool:
    """Learn from the sweep just made, and put the next z into `piece`. True if that is the last."""
    size, row = directions.shape[1], _SEARCH + 2 * (sweeps - 2)
    usable = sweeps < _MAX_SWEEPS
    for index in range(size):
        node, k = lagged[index // TERMS], index % TERMS
        unit = 1 / table[node].peak if table[node].peak > 0 else 0.0
        image = values[node, k] * unit
        if sweeps == 0:
            directions[_GUESS, index] = 0.0 if k else table[node].state * unit
            directions[_SOLUTION, index] = 0.0
        elif sweeps == 1:
            directions[_IMAGE, index] = image
            directions[_RESIDUAL, index] = image - directions[_GUESS, index]
        else:
            directions[row + 1, index] = directions[row, index] - image + directions[_IMAGE, index]
    if sweeps > 1:
        for earlier in range(_SEARCH, row, 2):
            overlap = _dot(directions, row + 1, earlier + 1) / _dot(
                directions, earlier + 1, earlier + 1
            )
            _add(directions, row, -overlap, earlier)
            _add(directions, row + 1, -overlap, earlier + 1)
        square = _dot(directions, row + 1, row + 1)
        if square > (1e3 * EPSILON) ** 2:
            share = _dot(directions, _RESIDUAL, row + 1) / square
            _add(directions, _SOLUTION, share, row)
            _add(directions, _RESIDUAL, -share, row + 1)
        else:
            usable = False
    length = math.sqrt(_dot(directions, _RESIDUAL, _RESIDUAL))
    searching = sweeps > 0 and usable and length > max(1e-3 * rtol, 4 * EPSILON)
    for index in range(size):
        offset = directions[_SOLUTION, index]
        if searching:
            offset = directions[row + 2, index] = directions[_RESIDUAL, index] / length
        peak = table[lagged[index // TERMS]].peak
        pieces[piece, index // TERMS, index % TERMS] = (directions[_GUESS, index] + offset) * peak
    return sweeps > 0 and not searching


@inner
def fixed_point_error(
    pieces: Array, piece: int, lagged: Array, table: Array, values: Array
) -> float:
    """How far the lagged are from what the lookups read of them, over the tolerance."""
    worst = 0.0
    for column in range(len(lagged)):
        node, miss = lagged[column], 0.0
        for k in range(TERMS):
            miss += abs(values[node, k] - pieces[piece, column, k])
        if miss > 0:
            worst = max(worst, miss / (table[node].tolerance + table[node].rounding))
    return worst


@inner
def _dot(vectors: Array, left: int, right: int) -> float:
    total = 0.0
    for index in range(vectors.shape[1]):
        total += vectors[left, index] * vectors[right, index]
    return total


@inner
def _add(vectors: Array, target: int, factor: float, source: int) -> None:
    for index in range(vectors.shape[1]):
        vectors[target, index] += factor * vectors[source, index]
