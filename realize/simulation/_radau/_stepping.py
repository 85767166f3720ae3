"""The Radau IIA step, its error control, and the loop over steps. All of it is compiled.

In the Legendre basis the collocation equations of a mode are tridiagonal, so a step of any length
costs a few operations for each stage. `h` is the length of the step, and times that are closer
than `t_tol` count as one. The arrays are described in `_tables`.

A step reads each delayed signal from the polynomials of earlier steps, and ends at the next
breaking point that matters. A step that is longer than a delay also reads its own result. The
polynomials z of the lagged nodes then solve z = Φ(z), where Φ is one sweep over the nodes.
"""

import math
from collections.abc import Callable
from pathlib import Path

from realize._core.arrays import Array
from realize._core.jit import entry, inner, source_digest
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
from realize.simulation._radau._tables import (
    Buffer,
    Lookups,
    Nodes,
    Status,
    StepSettings,
    Workspace,
)
from realize.simulation._reduction._graph import SOLUTION, Requirement
from realize.simulation._tolerances import STEP

# The bound on |2θ − 1|. Rounding may put a time just outside its piece, but no further.
_OVERHANG = 1.002
# The last rows of the scratch array `basis`.
_FRACTIONS, _SAMPLES, _PIECES = range(TERMS, TERMS + 3)
# The rows of `krylov`. From _SEARCH on, each search direction is followed by its image under I − Φ.
_GUESS, _IMAGE, _CORRECTION, _RESIDUAL, _SEARCH = range(5)
KRYLOV_ROWS = _SEARCH + 2 * STEP.max_sweeps


@inner
def _factor_modes(poles: Array, pivots: Array, h: float) -> None:
    """Factor the collocation equations of each mode from the last row up, into inverse `pivots`.

    These form a continued fraction of the method's Padé approximant to exp(h · pole).
    """
    for k in range(DEGREE - 1, -1, -1):
        for mode in range(len(poles)):
            z = h * poles[mode]
            coupled = z * pivots[k + 1, mode] if k < DEGREE - 1 else -1 + 0j
            pivot = 4 * k + 2 + z * (coupled if k else coupled - 1)
            scale = 1 / (pivot.real * pivot.real + pivot.imag * pivot.imag)
            pivots[k, mode] = complex(pivot.real * scale, -pivot.imag * scale)


@inner
def _sweep(nodes: Nodes, work: Workspace, lookups: int, h: float) -> None:
    """Compute the polynomial of each node in topological order, from those of the lookups."""
    table, sources, weights, poles = nodes[:4]
    values, pivots, scratch = work.values, work.pivots, work.scratch
    for node in range(lookups, len(table)):
        row = table[node]
        # Six sums at a time stay in registers.
        for k in range(0, TERMS, 6):
            a = b = c = d = e = f = 0.0
            for term in range(row.first, row.stop):
                weight, source = weights[term], sources[term]
                a += weight * values[source, k]
                b += weight * values[source, k + 1]
                c += weight * values[source, k + 2]
                d += weight * values[source, k + 3]
                e += weight * values[source, k + 4]
                f += weight * values[source, k + 5]
            values[node, k], values[node, k + 1], values[node, k + 2] = a, b, c
            values[node, k + 3], values[node, k + 4], values[node, k + 5] = d, e, f
        if row.mode >= 0 and row.partner <= node:
            real, paired = row.partner, 1.0 if row.partner < node else 0.0
            for k in range(TERMS):
                scratch[k] = complex(h * values[real, k], h * paired * values[node, k])
            start = complex(table[real].state, paired * row.state)
            _collocate(scratch, pivots, row.mode, h * poles[row.mode], start)
            for k in range(TERMS):
                values[node, k] = scratch[k].imag
                values[real, k] = scratch[k].real


@inner
def _collocate(v: Array, pivots: Array, mode: int, z: complex, start: complex) -> None:
    """Solve dv/dθ = z v + drive from `start`, in place: `v` holds the drive, and then v.

    The unknowns e are the coefficients of dv/dθ over 4k + 2, so that v[k] = e[k − 1] − e[k + 1].
    """
    # The last two Legendre polynomials agree at the Radau abscissae.
    v[DEGREE - 1] += v[DEGREE]
    carried = 0j
    for k in range(DEGREE - 1, 0, -1):
        carried = pivots[k, mode] * v[k] - pivots[k, mode] * z * carried
        v[k] = carried
    current = pivots[0, mode] * (v[0] + z * (start - carried))
    before = start + current
    for k in range(1, DEGREE):
        following = v[k] + pivots[k, mode] * z * current
        v[k - 1] = before - following
        before, current = current, following
    v[DEGREE - 1], v[DEGREE] = before, current


@inner
def _update_errors(nodes: Nodes, values: Array, rtol: float, h: float, t_tol: float) -> float:
    """The largest error of the trial step in units of its tolerance, or NaN after an overflow.

    A polynomial's last two coefficients stand for its error anywhere in the step. A forward pass
    updates the sizes and rounding errors of the nodes, and a backward pass their tolerances.
    """
    table, sources, weights, poles = nodes[:4]
    worst = 0.0
    for node in range(len(table)):
        row = table[node]
        other = row.partner
        variation = abs(values[node, 1]) + abs(values[node, 2])
        variation = variation + abs(values[other, 1]) + abs(values[other, 2])
        row.size = max(row.peak, max(abs(values[node, 0]), abs(values[other, 0])) + variation / 4)
        rounding = term_size = 0.0
        for term in range(min(row.first, table[other].first), max(row.stop, table[other].stop)):
            rounding += abs(weights[term]) * table[sources[term]].rounding
            term_size += abs(weights[term]) * table[sources[term]].term_size
        row.gain = h / max(1.0, -h * poles[row.mode].real) if row.mode >= 0 else 1.0
        row.term_size = max(row.size, row.gain * term_size)
        # A lookup inherits the rounding of one pass only: around a loop, the bounds would explode.
        own = STEP.rounding * max(
            row.size, table[row.origin].term_size if row.origin != node else 0.0
        )
        from_time = variation * t_tol / (16 * h)
        row.rounding = row.gain * rounding + own + from_time
        row.tolerance = math.inf
        if row.requirement != Requirement.NONE:
            row.tolerance = rtol * row.size + row.rounding
            tail = abs(values[node, DEGREE]) + abs(values[node, DEGREE - 1])
            if not tail + variation + row.size < math.inf:
                return math.nan
            if tail > row.rounding:
                worst = max(worst, (tail - row.rounding) / row.tolerance)
        # Bounds that compound along a chain of modes would soon excuse any error.
        if row.mode >= 0:
            row.cancellation = row.term_size / row.size if row.size > 0 else 1.0
            is_mild = row.term_size < STEP.severe_cancellation * row.size
            most = STEP.max_inherited_rounding if is_mild else 1 / EPSILON
            row.term_size = min(row.term_size, most * row.size)
            row.rounding = min(row.rounding, most * own + from_time)
    for node in range(len(table) - 1, -1, -1):
        row = table[node]
        # Where terms cancel, most of their errors do too.
        row.tolerance = max(row.tolerance, rtol * row.size / 4)
        allowed = row.tolerance / row.gain
        for term in range(row.first, row.stop):
            source = table[sources[term]]
            if allowed < source.tolerance * abs(weights[term]):
                source.tolerance = allowed / abs(weights[term])
        if row.defect > 4 * row.rounding:
            worst = max(worst, row.defect / (row.tolerance + 4 * row.rounding))
    return worst


@inner
def _longest_accurate_step(table: Array, rtol: float, h: float, shortest_delay: float) -> float:
    """The longest step in which the rounding of a delayed loop stays within `rtol`.

    An integrator in the loop sums the rounding of its drive over the whole step. A stable loop
    has a gain of about 1 / delay at most, which bounds that where the modes' own terms cancel.
    """
    worst = 1.0
    for node in range(len(table)):
        worst = max(worst, table[node].cancellation)
    return max(h / worst, shortest_delay) * max(rtol, STEP.min_rounding_rtol) / (8 * EPSILON)


@inner
def _first_violation(table: Array, values: Array, jump_tolerance: float) -> int:
    """The first node that breaks its requirement to be zero or continuous, or else −1."""
    for node in range(len(table)):
        row = table[node]
        if row.requirement >= Requirement.ZERO:
            share = STEP.zero_sum if row.requirement == Requirement.ZERO else jump_tolerance
            if row.size > share * row.term_size + row.rounding:
                return node
    for node in range(len(table)):
        row = table[node]
        if row.requirement == Requirement.CONTINUOUS:
            jump = -row.state
            for k in range(TERMS):
                jump += AT_START[0, k] * values[node, k]
            if abs(jump) > jump_tolerance * row.term_size + 16 * row.rounding:
                return node
    return -1


@inner
def _accept_step(table: Array, values: Array) -> float:
    """Move the states to the end of the trial step, and return the largest magnitude so far."""
    largest = 0.0
    for node in range(len(table)):
        row, end = table[node], 0.0
        for k in range(DEGREE, -1, -1):
            end += values[node, k]
        row.state, row.peak = end, row.size
        largest = max(largest, row.size)
    return largest


@inner
def _next_step_size(progress: Array, settings: StepSettings, h: float, error: float) -> float:
    """The step to try after one of length `h`, whose `error` is in units of the tolerance."""
    growth = 0.1
    if error < 1e9:
        growth = min(STEP.safety * math.pow(error, -1 / (DEGREE - 1)), STEP.max_growth)
    if growth < 2:
        return h * growth
    # A step that was cut short says little about longer ones, so the last proposal stands. While
    # the shortest delay is what cuts, it grows slowly, until a step with overlap is worth trying.
    creep = 1 + 0.5 / progress[0].sweeps if h >= 0.99 * settings.shortest_delay else 1.0
    return max(h * growth, min(progress[0].next_step * creep, settings.longest_step))


@inner
def _snap_to_output(time: float, times: Array, first: int, t_tol: float) -> float:
    """The output time within rounding of `time`, if any, so that sums of delays do not drift."""
    low, high = first, len(times) - 1
    while low < high:
        middle = (low + high) // 2
        if times[middle] < time - t_tol:
            low = middle + 1
        else:
            high = middle
    return times[low] if abs(times[low] - time) <= t_tol else time


@inner
def _write_outputs(
    observed: Array, work: Workspace, times: Array, results: Array, h: float, t_tol: float
) -> int:
    """Fill `results` for the times in the trial step, without its end. Returns the next index."""
    values, basis = work.values, work.basis
    t, index = work.progress[0].time, work.progress[0].outputs
    while True:
        count = 0
        while count < TERMS and index + count < len(times) and times[index + count] < t + h - t_tol:
            basis[_FRACTIONS, count] = max(times[index + count] - t, 0.0) / h
            count += 1
        if count == 0:
            return index
        _fill_basis(basis)
        for point in range(count):
            for column in range(len(observed)):
                node, total = observed[column], 0.0
                for k in range(TERMS):
                    total += values[node, k] * basis[k, point]
                results[index + point, column] = total
        index += count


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
def _fill_basis(basis: Array) -> None:
    """Row k becomes Legendre polynomial k at the fractions of a step in row _FRACTIONS."""
    for point in range(TERMS):
        basis[0, point] = 1.0
        basis[1, point] = min(max(2 * basis[_FRACTIONS, point] - 1, -_OVERHANG), _OVERHANG)
    for k in range(1, DEGREE):
        for point in range(TERMS):
            rise = RECURRENCE_A[k] * basis[1, point] * basis[k, point]
            basis[k + 1, point] = rise - RECURRENCE_B[k] * basis[k - 1, point]


@inner
def _fill_lookups(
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
        basis[_FRACTIONS, point] = (start - knots[piece] + ABSCISSAE[point] * h) / width
        basis[_PIECES, point] = piece
    _fill_basis(basis)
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
def _next_breakpoint(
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
def _store_jumps(buffer: Buffer, piece: int) -> None:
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
def _update_iterate(
    pieces: Array, piece: int, nodes: Nodes, work: Workspace, sweeps: int, rtol: float
) -> bool:
    """One iteration of the generalized conjugate residual method on (I − Φ) z = 0.

    It takes Φ(z) from `values`, puts the next z into `piece`, and returns whether that is the last.
    As Φ is affine, it converges even where repeated sweeps would not. Each node is scaled to its
    peak.
    """
    lagged, table, values, krylov = nodes.lagged, nodes.table, work.values, work.krylov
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
def _fixed_point_error(pieces: Array, piece: int, nodes: Nodes, values: Array) -> float:
    """The largest |Φ(z) − z| of a lagged node, in units of its tolerance."""
    lagged, table, worst = nodes.lagged, nodes.table, 0.0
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


def _compile(version: int) -> Callable[..., Status]:
    """The compiled loop. It closes over `version`, which thereby becomes part of the cache key."""

    # numba optimizes every level of calls anew, so this one function does all the calling.
    def integrate(
        buffers: tuple[Buffer, Buffer, Buffer],
        lookups: Lookups,
        nodes: Nodes,
        work: Workspace,
        settings: StepSettings,
        times: Array,
        results: Array,
    ) -> Status:
        """Step until every output time is passed, or until Python has to step in."""
        table, lagged, observed = nodes.table, nodes.lagged, nodes.observed
        records, cursors, values, basis = work.progress, work.cursors, work.values, work.basis
        progress, solution, shortest = records[0], buffers[SOLUTION], settings.shortest_delay
        if version >= 0 and progress.trials == 0:
            for number in range(SOLUTION):
                for piece in range(1, len(buffers[number].is_breakpoint)):
                    _store_jumps(buffers[number], piece)
        while progress.outputs < len(times):
            t, piece = progress.time, progress.pieces
            if piece == len(solution.is_breakpoint):
                return Status.BUFFER_FULL

            # Choose the step.
            t_tol = STEP.rounding * (t + settings.time_offset)
            end = times[-1] + 256 * EPSILON * (times[-1] + settings.time_offset)
            h = max(min(min(progress.next_step, settings.longest_step), end - t), 4 * t_tol)
            at_break = progress.steps == 0
            for group in range(len(lookups.delays)):
                number = lookups.buffers[group]
                buffer = buffers[number]
                last = (piece if number == SOLUTION else len(buffer.is_breakpoint)) - 1
                h, breaks = _next_breakpoint(
                    buffer, last, lookups, group, cursors, table, t, h, t_tol
                )
                at_break = at_break or breaks
            # A breaking point recurs one delay later, and a step with overlap must save more steps
            # than it takes sweeps.
            if at_break or h < progress.sweeps * shortest:
                h = min(h, max(shortest, 4 * t_tol))
            t_next = _snap_to_output(t + h, times, progress.outputs, min(t_tol, h / 4))
            solution.knots[piece + 1], h = t_next, t_next - t

            # Solve the collocation equations.
            progress.trials += 1
            _factor_modes(nodes.poles, work.pivots, h)
            overlaps, sweeps, converged = h > shortest + t_tol, 0, False
            while not converged:
                converged = not overlaps or _update_iterate(
                    solution.pieces, piece, nodes, work, sweeps, settings.rtol
                )
                for group in range(len(lookups.delays)):
                    buffer, delay = buffers[lookups.buffers[group]], lookups.delays[group]
                    last = len(buffer.is_breakpoint) - 1
                    if lookups.buffers[group] == SOLUTION:
                        last = piece if overlaps and delay < h else piece - 1
                    if sweeps == 0 or (lookups.buffers[group] == SOLUTION and last == piece):
                        low, high = lookups.starts[group], lookups.starts[group + 1]
                        span = (cursors[group], last, low, high)
                        _fill_lookups(
                            buffer, span, lookups.columns, table, values, basis, t - delay, h, t_tol
                        )
                _sweep(nodes, work, len(lookups.columns), h)
                sweeps += 1

            # Estimate the error, and reject the step if it is too large.
            error = _update_errors(nodes, values, settings.rtol, h, t_tol)
            if overlaps and error <= 1:
                progress.sweeps = sweeps
                residual = _fixed_point_error(solution.pieces, piece, nodes, values)
                error = max(error, residual)
            progress.next_step = _next_step_size(records, settings, h, error)
            if overlaps:
                longest = _longest_accurate_step(table, settings.rtol, h, shortest)
                if progress.next_step > longest and end - t > STEP.max_rounding_steps * longest:
                    return Status.SPAN_TOO_LONG
                progress.next_step = min(progress.next_step, longest)
                if h > 1.5 * longest and h > 6 * t_tol:
                    continue
            if not error <= 1 and h > 6 * t_tol:
                continue

            # Accept the step.
            progress.forced = progress.forced + 1 if error > 1 else 0
            if progress.forced > STEP.max_forced_steps:
                return Status.STEP_TOO_SMALL
            progress.violator = _first_violation(table, values, settings.jump_tolerance)
            if progress.violator >= 0:
                return Status.VIOLATION
            if not _accept_step(table, values) < STEP.overflow or math.isnan(error):
                return Status.OVERFLOW
            for column in range(len(lagged)):
                for k in range(TERMS):
                    solution.pieces[piece, column, k] = values[lagged[column], k]
            solution.is_breakpoint[piece] = False
            if at_break:
                _store_jumps(solution, piece)
            progress.outputs = _write_outputs(observed, work, times, results, h, t_tol)
            progress.time, progress.pieces = t_next, piece + 1
            progress.steps += 1
        return Status.FINISHED

    return entry(integrate)


integrate = _compile(source_digest(Path(__file__).parents[1]))
