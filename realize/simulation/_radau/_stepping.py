"""The Radau IIA step, its error control, and the loop over steps. All of it is compiled.

In the Legendre basis the collocation equations of a mode are tridiagonal, so a step of any length
costs a few operations for each stage. `h` is the length of the step, and times that are closer
than `t_tol` count as one. The arrays are described in `_tables`.
"""

import math
from collections.abc import Callable
from pathlib import Path

from realize._core.arrays import Array
from realize._core.jit import entry, inner, source_digest
from realize.linalg.ranks import EPSILON
from realize.simulation._basis import AT_START, DEGREE, TERMS
from realize.simulation._radau import _delays as delays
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
def _sweep(
    table: Array,
    sources: Array,
    weights: Array,
    poles: Array,
    pivots: Array,
    values: Array,
    scratch: Array,
    lookups: int,
    h: float,
) -> None:
    """Compute the polynomial of each node in topological order, from those of the lookups."""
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
def _update_errors(
    table: Array,
    sources: Array,
    weights: Array,
    poles: Array,
    values: Array,
    rtol: float,
    h: float,
    t_tol: float,
) -> float:
    """The largest error of the trial step in units of its tolerance, or NaN after an overflow.

    A polynomial's last two coefficients stand for its error anywhere in the step. A forward pass
    updates the sizes and rounding errors of the nodes, and a backward pass their tolerances.
    """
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
    """Fill `results` from `index` on, for the times in [t, t + h), and return the next index."""
    while True:
        count = 0
        while count < TERMS and index + count < len(times) and times[index + count] < t + h - t_tol:
            basis[delays.FRACTIONS, count] = max(times[index + count] - t, 0.0) / h
            count += 1
        if count == 0:
            return index
        delays.fill_basis(basis)
        for point in range(count):
            for column in range(len(observed)):
                node, total = observed[column], 0.0
                for k in range(TERMS):
                    total += values[node, k] * basis[k, point]
                results[index + point, column] = total
        index += count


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
        table, sources, weights, poles, lagged, observed = nodes
        records, cursors, values, pivots, scratch, basis, krylov = work
        progress, solution, shortest = records[0], buffers[SOLUTION], settings.shortest_delay
        if version >= 0 and progress.trials == 0:
            for number in range(SOLUTION):
                for piece in range(1, len(buffers[number].is_breakpoint)):
                    delays.store_jumps(buffers[number], piece)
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
                h, breaks = delays.next_breakpoint(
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
            _factor_modes(poles, pivots, h)
            overlaps, sweeps, converged = h > shortest + t_tol, 0, False
            while not converged:
                converged = not overlaps or delays.update_iterate(
                    solution.pieces, piece, lagged, table, values, krylov, sweeps, settings.rtol
                )
                for group in range(len(lookups.delays)):
                    buffer, delay = buffers[lookups.buffers[group]], lookups.delays[group]
                    last = len(buffer.is_breakpoint) - 1
                    if lookups.buffers[group] == SOLUTION:
                        last = piece if overlaps and delay < h else piece - 1
                    if sweeps == 0 or (lookups.buffers[group] == SOLUTION and last == piece):
                        low, high = lookups.starts[group], lookups.starts[group + 1]
                        span = (cursors[group], last, low, high)
                        delays.fill_lookups(
                            buffer, span, lookups.columns, table, values, basis, t - delay, h, t_tol
                        )
                _sweep(
                    table, sources, weights, poles, pivots, values, scratch, len(lookups.columns), h
                )
                sweeps += 1

            # Estimate the error, and reject the step if it is too large.
            error = _update_errors(table, sources, weights, poles, values, settings.rtol, h, t_tol)
            if overlaps and error <= 1:
                progress.sweeps = sweeps
                residual = delays.fixed_point_error(solution.pieces, piece, lagged, table, values)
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
                delays.store_jumps(solution, piece)
            progress.outputs = _write_outputs(
                observed, values, basis, times, results, progress.outputs, t, h, t_tol
            )
            progress.time, progress.pieces = t_next, piece + 1
            progress.steps += 1
        return Status.FINISHED

    return entry(integrate)


integrate = _compile(source_digest(Path(__file__).parents[1]))
