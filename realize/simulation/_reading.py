"""Compiled: reading tracks at a delay, and finding the breaking points in them."""

import math

from realize._core.arrays import Array
from realize._core.jit import inner
from realize.simulation._basis import (
    AT_END,
    AT_START,
    DEGREE,
    EPS,
    FALL,
    FROM_VALUES,
    JUMPS,
    NODES,
    RISE,
    TERMS,
)
from realize.simulation._records import Taps, Track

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
def read(
    track: Track,
    span: tuple[int, int, int, int],
    columns: Array,
    table: Array,
    values: Array,
    basis: Array,
    start: float,
    h: float,
    blur: float,
) -> None:
    """Interpolate what the taps from `low` to `high` see, in the pieces `first` to `last`."""
    first, last, low, high = span
    knots, pieces, piece = track.knots, track.pieces, first
    if first < last and abs(knots[first] - start) + abs(knots[first + 1] - start - h) <= blur / 8:
        for tap in range(low, high):
            table[tap].defect = 0.0
            for k in range(TERMS):
                values[tap, k] = pieces[first, columns[tap], k]
        return
    for point in range(TERMS):
        # The ends of the step take the limits from inside it.
        while piece < last and knots[piece + 1] <= start + min(NODES[point] * h, h - blur):
            piece += 1
        width = knots[piece + 1] - knots[piece]
        basis[PLACES, point] = (start - knots[piece] + NODES[point] * h) / width
        basis[_PIECES, point] = piece
    fill_basis(basis)
    for tap in range(low, high):
        column = columns[tap]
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
            values[tap, k] = total
        # A short pulse can fall between the nodes, but not between the knots that resolve it.
        defect = 0.0
        for crossed in range(first + 1, piece + 1):
            miss = evaluate(values, tap, (knots[crossed] - start) / h)
            for k in range(TERMS):
                miss -= pieces[crossed, column, k] * AT_START[0, k]
            defect = max(defect, abs(miss))
        table[tap].defect = defect


@inner
def next_break(
    track: Track,
    last: int,
    taps: Taps,
    group: int,
    cursors: Array,
    table: Array,
    t: float,
    h: float,
    blur: float,
) -> tuple[float, bool]:
    """Cut the step at the group's next breaking point; say whether the step starts at one."""
    knots, start = track.knots, t - taps.delays[group]
    piece = cursors[group]
    while piece < last and knots[piece + 1] <= start + blur:
        piece += 1
    cursors[group] = piece
    starts_at_break = False
    while piece > 0 and knots[piece] >= start - blur:
        piece -= 1
    for knot in range(piece + 1, last + 1):
        ahead = knots[knot] - start
        if ahead >= h - blur:
            break
        if not track.rough[knot]:
            continue
        for tap in range(taps.starts[group], taps.starts[group + 1]):
            error = 0.0
            for order in range(JUMPS - 1, -1, -1):
                jump = track.pieces[knot, taps.columns[tap], TERMS + order]
                error = error * (_JUMP_SPAN * h) + jump
            if error > table[tap].allowance / 4:
                if knot > cursors[group]:
                    return ahead, starts_at_break
                starts_at_break = True
    return h, starts_at_break


@inner
def measure_jumps(track: Track, piece: int) -> None:
    """Record how far each signal and its derivatives jump at the start of a piece.

    Only what exceeds the uncertainty of the two polynomials counts, so a breaking point is
    forgotten once it has smoothed out or died away.
    """
    knots, pieces = track.knots, track.pieces
    left_rate = 1 / (knots[piece] - knots[piece - 1])
    right_rate = 1 / (knots[piece + 1] - knots[piece])
    rough = False
    for column in range(pieces.shape[1]):
        left_size, left_doubt = _size_and_doubt(pieces, piece - 1, column)
        right_size, right_doubt = _size_and_doubt(pieces, piece, column)
        left_unit = right_unit = 1.0
        for order in range(JUMPS):
            left = right = 0.0
            for k in range(TERMS):
                left += AT_END[order, k] * pieces[piece - 1, column, k]
                right += AT_START[order, k] * pieces[piece, column, k]
            doubt = AT_END[order, DEGREE] * (left_doubt * left_unit + right_doubt * right_unit)
            jump = max(abs(right * right_unit - left * left_unit) - doubt, 0.0)
            if order == JUMPS - 1 and left_size == 0 and right_size > 0:
                # However gently a signal sets in, what precedes it must stay exactly zero.
                jump = math.inf
            pieces[piece, column, TERMS + order] = jump
            rough = rough or jump > 0
            left_unit, right_unit = left_unit * left_rate, right_unit * right_rate
    track.rough[piece] = rough


@inner
def _size_and_doubt(pieces: Array, piece: int, column: int) -> tuple[float, float]:
    size = 0.0
    for k in range(TERMS):
        size += abs(pieces[piece, column, k])
    tail = abs(pieces[piece, column, DEGREE]) + abs(pieces[piece, column, DEGREE - 1])
    return size, tail + 16 * EPS * size
