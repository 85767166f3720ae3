"""The delayed terms of a step: dense output, breaking points, and overlap. All of it is compiled.

A step reads each delayed signal from the polynomials of earlier steps, and ends at the next
breaking point that matters. A step that is longer than a delay also reads its own result. The
polynomials z of the lagged nodes then solve z = Φ(z), where Φ is one sweep over the nodes.
"""

import math

from realize._core.arrays import Array
from realize._core.jit import inner
from realize.linalg.ranks import EPSILON
from realize.simulation._basis import (
    ABSCISSAE,
    AT_END,
    AT_START,
    DEGREE,
    FROM_VALUES,
    JUMPS,
    RECURRENCE_A,
    RECURRENCE_B,
    TERMS,
)
from realize.simulation._radau._tables import Buffer, Lookups
from realize.simulation._tolerances import STEP

# The bound on |2θ − 1|. Rounding may put a time just outside its piece, but no further.
_OVERHANG = 1.002
# The last rows of the scratch array `basis`.
FRACTIONS, _SAMPLES, _PIECES = range(TERMS, TERMS + 3)
# The rows of `krylov`. From _SEARCH on, each search direction is followed by its image under I − Φ.
_GUESS, _IMAGE, _CORRECTION, _RESIDUAL, _SEARCH = range(5)
KRYLOV_ROWS = _SEARCH + 2 * STEP.max_sweeps


@inner
def _evaluate(coefficients: Array, row: int, fraction: float) -> float:
    """The polynomial in one row at a fraction of its step."""
    x = min(max(2 * fraction - 1, -_OVERHANG), _OVERHANG)
    total, before, current = 0.0, 0.0, 1.0
    for k in range(TERMS):
        total += coefficients[row, k] * current
        before, current = current, RECURRENCE_A[k] * x * current - RECURRENCE_B[k] * before
    return total


@inner
def fill_basis(basis: Array) -> None:
    """Row k becomes Legendre polynomial k at the fractions of a step in row FRACTIONS."""
    for point in range(TERMS):
        basis[0, point] = 1.0
        basis[1, point] = min(max(2 * basis[FRACTIONS, point] - 1, -_OVERHANG), _OVERHANG)
    for k in range(1, DEGREE):
        for point in range(TERMS):
            rise = RECURRENCE_A[k] * basis[1, point] * basis[k, point]
            basis[k + 1, point] = rise - RECURRENCE_B[k] * basis[k - 1, point]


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
    """Set the polynomials of one group of lookups, by interpolating `buffer` from `start` on.

    `span` holds the first and the last piece that may be read, and the range of the lookups.
    """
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
        while piece < last and knots[piece + 1] <= start + min(ABSCISSAE[point] * h, h - t_tol):
            piece += 1
        width = knots[piece + 1] - knots[piece]
        basis[FRACTIONS, point] = (start - knots[piece] + ABSCISSAE[point] * h) / width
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
        # A short pulse can fall between the abscissae, but not between the knots that resolve it.
        defect = 0.0
        for crossed in range(first + 1, piece + 1):
            miss = _evaluate(values, lookup, (knots[crossed] - start) / h)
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
    """The step `h` cut at the group's next breaking point, and whether the step starts at one.

    A breaking point counts only if stepping across it would break the tolerance of a lookup.
    """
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
                error = error * (STEP.jump_span * h) + jump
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
    """A bound on one polynomial, and an estimate of its error."""
    size = 0.0
    for k in range(TERMS):
        size += abs(pieces[piece, column, k])
    tail = abs(pieces[piece, column, DEGREE]) + abs(pieces[piece, column, DEGREE - 1])
    return size, tail + 16 * EPSILON * size


@inner
def update_iterate(
    pieces: Array,
    piece: int,
    lagged: Array,
    table: Array,
    values: Array,
    krylov: Array,
    sweeps: int,
    rtol: float,
) -> bool:
    """One iteration of the generalized conjugate residual method on (I − Φ) z = 0.

    It takes Φ(z) from `values`, puts the next z into `piece`, and returns whether that is the last.
    As Φ is affine, it converges even where repeated sweeps would not. Each node is scaled to its
    peak.
    """
    size, row = krylov.shape[1], _SEARCH + 2 * (sweeps - 2)
    usable = sweeps < STEP.max_sweeps
    for index in range(size):
        node, k = lagged[index // TERMS], index % TERMS
        unit = 1 / table[node].peak if table[node].peak > 0 else 0.0
        image = values[node, k] * unit
        if sweeps == 0:
            krylov[_GUESS, index] = 0.0 if k else table[node].state * unit
            krylov[_CORRECTION, index] = 0.0
        elif sweeps == 1:
            krylov[_IMAGE, index] = image
            krylov[_RESIDUAL, index] = image - krylov[_GUESS, index]
        else:
            krylov[row + 1, index] = krylov[row, index] - image + krylov[_IMAGE, index]
    if sweeps > 1:
        for earlier in range(_SEARCH, row, 2):
            overlap = _dot(krylov, row + 1, earlier + 1) / _dot(krylov, earlier + 1, earlier + 1)
            _add(krylov, row, -overlap, earlier)
            _add(krylov, row + 1, -overlap, earlier + 1)
        square = _dot(krylov, row + 1, row + 1)
        if square > (1e3 * EPSILON) ** 2:
            share = _dot(krylov, _RESIDUAL, row + 1) / square
            _add(krylov, _CORRECTION, share, row)
            _add(krylov, _RESIDUAL, -share, row + 1)
        else:
            usable = False
    length = math.sqrt(_dot(krylov, _RESIDUAL, _RESIDUAL))
    searching = sweeps > 0 and usable and length > max(STEP.sweep_residual * rtol, 4 * EPSILON)
    for index in range(size):
        offset = krylov[_CORRECTION, index]
        if searching:
            offset = krylov[row + 2, index] = krylov[_RESIDUAL, index] / length
        peak = table[lagged[index // TERMS]].peak
        pieces[piece, index // TERMS, index % TERMS] = (krylov[_GUESS, index] + offset) * peak
    return sweeps > 0 and not searching


@inner
def fixed_point_error(
    pieces: Array, piece: int, lagged: Array, table: Array, values: Array
) -> float:
    """The largest |Φ(z) − z| of a lagged node, in units of its tolerance."""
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
