"""Compiled: one Radau IIA step for every node.

In the Legendre basis the collocation equations of a mode are tridiagonal, so a step of any length
costs a few operations for each stage and no matrix is ever factored.
"""

import math
from collections.abc import Callable
from pathlib import Path

from realize._core.arrays import Array
from realize._core.jit import entry, inner, source_digest
from realize.simulation._radau._basis import AT_START, DEGREE, EPSILON, TERMS
from realize.simulation._radau._delays import (
    PLACES,
    fill_basis,
    fill_lookups,
    fixed_point_error,
    next_breakpoint,
    store_jumps,
    update_iterate,
)
from realize.simulation._radau._tables import (
    CONTINUOUS,
    FINISHED,
    FREE,
    FULL,
    NEAR_ZERO,
    OVERFLOW,
    SOLUTION,
    STALLED,
    TOO_LONG,
    VIOLATED,
    ZERO,
    Buffers,
    Lookups,
    Nodes,
    StepSettings,
    Workspace,
)


@inner
def factor_modes(poles: Array, pivots: Array, h: float) -> None:
    """Eliminate from the last row up. The pivots are a continued fraction of exp(h · pole)."""
    for k in range(DEGREE - 1, -1, -1):
        for mode in range(len(poles)):
            z = h * poles[mode]
            coupled = z * pivots[k + 1, mode] if k < DEGREE - 1 else -1 + 0j
            pivot = 4 * k + 2 + z * (coupled if k else coupled - 1)
            scale = 1 / (pivot.real * pivot.real + pivot.imag * pivot.imag)
            pivots[k, mode] = complex(pivot.real * scale, -pivot.imag * scale)


@inner
def sweep(
    table: Array,
    sources: Array,
    weights: Array,
    poles: Array,
    pivots: Array,
    values: Array,
    spare: Array,
    lookups: int,
    h: float,
) -> None:
    """Find each node's polynomial from those of the lookups."""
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
                spare[k] = complex(h * values[real, k], h * paired * values[node, k])
            start = complex(table[real].state, paired * row.state)
            _collocate(spare, pivots, row.mode, h * poles[row.mode], start)
            for k in range(TERMS):
                values[node, k] = spare[k].imag
                values[real, k] = spare[k].real


@inner
def _collocate(v: Array, pivots: Array, mode: int, z: complex, start: complex) -> None:
    """Replace the drive in dv/dθ = z v + drive by the response.

    The unknowns e are the coefficients of dv/dθ over 4k + 2, so that v[k] = e[k − 1] − e[k + 1].
    """
    # The last two Legendre polynomials agree at the Radau nodes.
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


# Compiled: the error of a trial step, and the other requirements on its nodes.


_ROUNDING = 32 * EPSILON
# Below this tolerance, steps are not shortened further for the sake of rounding.
_FINEST = 1e-13
# A sum counts as zero below this share of its terms, as in the rank decisions that gave them.
_CANCELLED = 1e-10
# A mode passes on at most so many times its own rounding, unless its terms are this much larger.
_MAX_INHERITED, _CANCELLING = 30.0, 1e5


@inner
def update_errors(
    table: Array,
    sources: Array,
    weights: Array,
    poles: Array,
    values: Array,
    rtol: float,
    h: float,
    t_tol: float,
) -> float:
    """The largest error over its tolerance, or NaN after an overflow.

    A polynomial's last two coefficients stand for its error anywhere in the step.
    """
    worst = 0.0
    for node in range(len(table)):
        row = table[node]
        other = row.partner
        variation = (
            abs(values[node, 1])
            + abs(values[node, 2])
            + abs(values[other, 1])
            + abs(values[other, 2])
        )
        row.size = max(row.peak, max(abs(values[node, 0]), abs(values[other, 0])) + variation / 4)
        rounding = gross = 0.0
        for term in range(min(row.first, table[other].first), max(row.stop, table[other].stop)):
            rounding += abs(weights[term]) * table[sources[term]].rounding
            gross += abs(weights[term]) * table[sources[term]].gross
        row.gain = h / max(1.0, -h * poles[row.mode].real) if row.mode >= 0 else 1.0
        row.gross = max(row.size, row.gain * gross)
        # A lookup inherits the rounding of one pass only: around a loop, the bounds would explode.
        own = _ROUNDING * max(row.size, table[row.origin].gross if row.origin != node else 0.0)
        from_time = variation * t_tol / (16 * h)
        row.rounding = row.gain * rounding + own + from_time
        row.tolerance = math.inf
        if row.requirement != FREE:
            row.tolerance = rtol * row.size + row.rounding
            tail = abs(values[node, DEGREE]) + abs(values[node, DEGREE - 1])
            if not tail + variation + row.size < math.inf:
                return math.nan
            if tail > row.rounding:
                worst = max(worst, (tail - row.rounding) / row.tolerance)
        # Bounds that compound along a chain of modes would soon excuse any error.
        if row.mode >= 0:
            row.cancellation = row.gross / row.size if row.size > 0 else 1.0
            most = _MAX_INHERITED if row.gross < _CANCELLING * row.size else 1 / EPSILON
            row.gross, row.rounding = (
                min(row.gross, most * row.size),
                min(row.rounding, most * own + from_time),
            )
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
def longest_accurate_step(table: Array, rtol: float, h: float, shortest_delay: float) -> float:
    """The longest step in which the rounding of a delayed loop stays within `rtol`.

    An integrator in the loop sums the rounding of its drive over the whole step. A stable loop
    has a gain of about 1 / delay at most, which bounds that where the modes' own terms cancel.
    """
    worst = 1.0
    for node in range(len(table)):
        worst = max(worst, table[node].cancellation)
    return max(h / worst, shortest_delay) * max(rtol, _FINEST) / (8 * EPSILON)


@inner
def first_violation(table: Array, values: Array, jump_tolerance: float) -> int:
    """A node that jumps or is not zero although it must not, or −1."""
    for node in range(len(table)):
        row = table[node]
        if row.requirement == ZERO and row.size > _CANCELLED * row.gross + row.rounding:
            return node
        if row.requirement == NEAR_ZERO and row.size > jump_tolerance * row.gross + row.rounding:
            return node
    for node in range(len(table)):
        row = table[node]
        if row.requirement == CONTINUOUS:
            jump = -row.state
            for k in range(TERMS):
                jump += AT_START[0, k] * values[node, k]
            if abs(jump) > jump_tolerance * row.gross + 16 * row.rounding:
                return node
    return -1


@inner
def accept_step(table: Array, values: Array) -> float:
    """Make the trial step's end the next start. Returns the largest magnitude so far."""
    largest = 0.0
    for node in range(len(table)):
        row, end = table[node], 0.0
        for k in range(DEGREE, -1, -1):
            end += values[node, k]
        row.state, row.peak = end, row.size
        largest = max(largest, row.size)
    return largest


# Compiled: the loop over time steps.


_LARGEST_VALUE = 1e280
_MAX_FORCED_STEPS = 1000
# Of those that only rounding keeps short.
_MAX_ROUNDING_STEPS = 1e6


@inner
def _next_step_size(progress: Array, settings: StepSettings, h: float, error: float) -> float:
    growth = min(0.85 * math.pow(error, -1 / (DEGREE - 1)), 4.0) if error < 1e9 else 0.1
    if growth < 2:
        return h * growth
    # A step that was cut short says little about longer ones, so keep the wish, and nurse it
    # while the shortest delay is what cuts.
    nursed = 1 + 0.5 / progress[0].sweeps if h >= 0.99 * settings.shortest_delay else 1.0
    return max(h * growth, min(progress[0].next_step * nursed, settings.longest_step))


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
    observed: Array,
    values: Array,
    basis: Array,
    times: Array,
    results: Array,
    index: int,
    t: float,
    h: float,
    t_tol: float,
) -> int:
    """Evaluate the step at the output times from `index` on. Its end belongs to the next step."""
    while True:
        count = 0
        while count < TERMS and index + count < len(times) and times[index + count] < t + h - t_tol:
            basis[PLACES, count] = max(times[index + count] - t, 0.0) / h
            count += 1
        if count == 0:
            return index
        fill_basis(basis)
        for point in range(count):
            for column in range(len(observed)):
                node, total = observed[column], 0.0
                for k in range(TERMS):
                    total += values[node, k] * basis[k, point]
                results[index + point, column] = total
        index += count


def _compile(version: int) -> Callable[..., int]:
    # Every level of calls is optimized anew, so this one function does all the calling.
    def integrate(
        buffers: Buffers,
        lookups: Lookups,
        nodes: Nodes,
        work: Workspace,
        settings: StepSettings,
        times: Array,
        results: Array,
    ) -> int:
        """Step until every output time is passed, the past is full, or something goes wrong."""
        table, sources, weights, poles, lagged, observed = nodes
        records, cursors, values, pivots, spare, basis, directions = work
        progress, solution, shortest = records[0], buffers[SOLUTION], settings.shortest_delay
        if version >= 0 and progress.trials == 0:
            for number in range(SOLUTION):
                for piece in range(1, len(buffers[number].is_breakpoint)):
                    store_jumps(buffers[number], piece)
        while progress.outputs < len(times):
            t, piece = progress.time, progress.pieces
            if piece == len(solution.is_breakpoint):
                return FULL
            # Times closer than this count as one.
            t_tol = 32 * EPSILON * (t + settings.time_offset)
            end = times[-1] + 256 * EPSILON * (times[-1] + settings.time_offset)
            h = max(min(min(progress.next_step, settings.longest_step), end - t), 4 * t_tol)

            at_break = progress.steps == 0
            for group in range(len(lookups.delays)):
                buffer = buffers[lookups.buffers[group]]
                last = (
                    piece - 1
                    if lookups.buffers[group] == SOLUTION
                    else len(buffer.is_breakpoint) - 1
                )
                h, breaks = next_breakpoint(
                    buffer, last, lookups, group, cursors, table, t, h, t_tol
                )
                at_break = at_break or breaks
            # A step must not swallow the echo of its own start; a long one must repay its sweeps.
            if at_break or h < progress.sweeps * shortest:
                h = min(h, max(shortest, 4 * t_tol))
            solution.knots[piece + 1] = _snap_to_output(
                t + h, times, progress.outputs, min(t_tol, h / 4)
            )
            h = solution.knots[piece + 1] - t

            progress.trials += 1
            factor_modes(poles, pivots, h)
            overlaps, sweeps, settled = h > shortest + t_tol, 0, False
            while not settled:
                settled = not overlaps or update_iterate(
                    solution.pieces, piece, lagged, table, values, directions, sweeps, settings.rtol
                )
                for group in range(len(lookups.delays)):
                    buffer, delay = buffers[lookups.buffers[group]], lookups.delays[group]
                    last = len(buffer.is_breakpoint) - 1
                    if lookups.buffers[group] == SOLUTION:
                        last = piece if overlaps and delay < h else piece - 1
                    if sweeps == 0 or (lookups.buffers[group] == SOLUTION and last == piece):
                        low, high = lookups.starts[group], lookups.starts[group + 1]
                        span = (cursors[group], last, low, high)
                        fill_lookups(
                            buffer, span, lookups.columns, table, values, basis, t - delay, h, t_tol
                        )
                sweep(
                    table, sources, weights, poles, pivots, values, spare, len(lookups.columns), h
                )
                sweeps += 1
            error = update_errors(table, sources, weights, poles, values, settings.rtol, h, t_tol)
            if overlaps and error <= 1:
                progress.sweeps = sweeps
                error = max(error, fixed_point_error(solution.pieces, piece, lagged, table, values))
            progress.next_step = _next_step_size(records, settings, h, error)
            if overlaps:
                longest = longest_accurate_step(table, settings.rtol, h, shortest)
                if progress.next_step > longest and end - t > _MAX_ROUNDING_STEPS * longest:
                    return TOO_LONG
                progress.next_step = min(progress.next_step, longest)
                if h > 1.5 * longest and h > 6 * t_tol:
                    continue
            if not error <= 1 and h > 6 * t_tol:
                continue

            progress.forced = progress.forced + 1 if error > 1 else 0
            if progress.forced > _MAX_FORCED_STEPS:
                return STALLED
            progress.violator = first_violation(table, values, settings.jump_tolerance)
            if progress.violator >= 0:
                return VIOLATED
            if not accept_step(table, values) < _LARGEST_VALUE or math.isnan(error):
                return OVERFLOW
            for column in range(len(lagged)):
                for k in range(TERMS):
                    solution.pieces[piece, column, k] = values[lagged[column], k]
            solution.is_breakpoint[piece] = False
            if at_break:
                store_jumps(solution, piece)
            first = progress.outputs
            progress.outputs = _write_outputs(
                observed, values, basis, times, results, first, t, h, t_tol
            )
            progress.time, progress.pieces = solution.knots[piece + 1], piece + 1
            progress.steps += 1
        return FINISHED

    return entry(integrate)


integrate = _compile(source_digest(Path(__file__).parent))
