"""Adaptive time stepping, compiled. All members of an ensemble take the same steps.

So the difference of two members with slightly different parameters is a sensitivity, free of the
noise of step control. Every norm here is scaled so that 1 is the tolerance.
"""

import math
from collections.abc import Callable
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

import numpy as np

from realize._core.arrays import Array
from realize._core.jit import entry, inner, source_digest
from realize.greybox._nonlinear._integrator._bytecode import run

NODES = (0.0, (4 - math.sqrt(6)) / 10, (4 + math.sqrt(6)) / 10, 1.0)
# How a call of `integrate` ends.
FINISHED, PAUSED, STALLED, UNSOLVABLE, JUMPED = range(5)
# The entries of the clock, from which the next call resumes. PIECES counts those of the past.
TIME, PROPOSED_STEP, LAST_STEP, NEXT_POINT, PIECES = range(5)
# A call pauses after so many attempted steps, so that Python can check its progress.
ATTEMPTS_PER_CALL = 20_000

# Step control: the safety factor, and the bounds on the ratio of one step to the last.
_SAFETY, _MIN_GROWTH, _MAX_GROWTH = 0.85, 0.2, 6.0
# Newton's matrices are kept while the step changes by less than this share.
_SAME_STEP = 0.01
_MAX_NEWTON_STEPS, _MAX_REFACTORS = 39, 3
# Rates of contraction: above the first the matrices are renewed, below the second the next
# correction is predicted, and above the third the iteration is given up.
_SLOW_RATE, _TRUSTED_RATE, _FAILED_RATE = 0.3, 0.5, 0.9
# The continuation in `resolve`: its steps, and Newton's steps within each.
_MAX_CONTINUATIONS, _MAX_CORRECTIONS = 400, 30


class Routine(IntEnum):
    """The parts of a step program. Those that measure something leave it in the row `norm`."""

    PREDICT = 0  # Extrapolate the stages from the last step.
    FACTOR = 1  # Form and factor Newton's matrices.
    ITERATE = 2  # One Newton step for the stages. Measures its size.
    ERROR = 3  # Measures the local error.
    ACCEPT = 4  # Move to the end of the step and project. Measures a jump of the states.
    ANCHOR = 5  # Record z and the residual of g, from which a continuation starts.
    SAVE = 6  # Record z.
    RESTORE = 7  # Go back to the recorded z.
    RESOLVE = 8  # One Newton step for z alone. Measures its size.
    OUTPUT = 9  # Evaluate the reported signals.


class Rows(NamedTuple):
    """Where some blocks of the memory start."""

    forcing: int
    h: int
    share: int
    norm: int
    alive: int
    piece: int
    signals: int


class PiecewiseTable(NamedTuple):
    """Polynomials in t − knots[k], of shape (pieces, signals, powers, members or 1).

    Each tap is (its place in the forcing, signal, derivative), and has one of the delays.
    """

    knots: Array
    coefficients: Array
    taps: Array
    delays: Array


class Mesh(NamedTuple):
    """The `times` at which steps must end, and the row of the results for each, or less than 0.

    Times count from `origin`, and those within `slack` of each other are the same. A step far
    below `jump_step` may pass a jump of an algebraic variable. `width` is the length of f.
    """

    times: Array
    samples: Array
    origin: float
    slack: float
    max_step: float
    jump_step: float
    width: int


def _compile(digest: int) -> Callable[..., int]:
    # The parts are closures, which numba inlines: they share the arguments without passing them.
    def integrate(
        instructions: Array,
        routines: Array,
        rows: Rows,
        memory: Array,
        tables: tuple[PiecewiseTable, PiecewiseTable, PiecewiseTable],
        mesh: Mesh,
        clock: Array,
        results: Array,
    ) -> int:
        """Advance `memory` and `clock` over the mesh, fill `results`, and return the status.

        `tables` are those of the inputs, the disturbances and the past.
        """
        past = tables[2]
        has_past = len(past.taps) > 0

        def call(routine: int) -> float:
            run(instructions, routines[routine, 0], routines[routine, 1], memory)
            return _worst_norm(memory, rows)

        def load_forcing(nodes: int, h: float) -> None:
            """Evaluate f at the first so many `NODES` of a step of length h."""
            for node in range(nodes):
                at, time = rows.forcing + node * mesh.width, clock[TIME] + NODES[node] * h
                nudge = min(mesh.slack, h / 2) * (-1.0 if node == 3 else 1.0 if node == 0 else 0.0)
                _fill(memory, at, mesh.origin + time + 1e-3 * nudge)
                for k in range(3):
                    pieces = int(clock[PIECES]) if k == 2 else len(tables[k].knots)
                    _evaluate_table(tables[k], pieces, time, nudge, memory, at)

        def newton() -> int:
            """Solve for the stages by simplified Newton steps. Returns their number, or 0."""
            before, refreshed = np.inf, 0
            for count in range(1, _MAX_NEWTON_STEPS + 1):
                norm = call(Routine.ITERATE.value)
                rate = norm / before
                if norm <= 1 or (0 < rate < _TRUSTED_RATE and 2 * norm * rate <= 1):
                    return count
                if not norm < np.inf or (rate > _FAILED_RATE and refreshed == _MAX_REFACTORS):
                    break
                before = norm
                if rate > _SLOW_RATE and refreshed < _MAX_REFACTORS:
                    call(Routine.FACTOR.value)
                    before, refreshed = np.inf, refreshed + 1
            return 0

        def resolve() -> bool:
            """Solve g = 0 for z, which may have jumped, by continuation in the residual."""
            call(Routine.ANCHOR.value)
            left, part = 1.0, 1.0
            for _ in range(_MAX_CONTINUATIONS):
                _fill(memory, rows.share, max(left - part, 0.0))
                norm = np.inf
                for _ in range(_MAX_CORRECTIONS):
                    norm = call(Routine.RESOLVE.value)
                    if not 1 < norm < np.inf:
                        break
                if norm <= 1 and part >= left:
                    return True
                call(Routine.SAVE.value if norm <= 1 else Routine.RESTORE.value)
                left, part = (left - part, 4 * part) if norm <= 1 else (left, part / 16)
                if part < 1e-30:
                    break
            _fill(memory, rows.share, 0.0)
            call(Routine.RESOLVE.value)
            return False

        factored_step = 0.0
        # Reading `digest` puts it into the key of numba's cache.
        for _ in range(ATTEMPTS_PER_CALL if digest else 0):
            k, time = int(clock[NEXT_POINT]), clock[TIME]
            if time >= mesh.times[k]:
                if mesh.samples[k] >= 0 or has_past:
                    load_forcing(1, 2 * mesh.slack)
                    if not resolve():
                        return UNSOLVABLE
                if mesh.samples[k] >= 0:
                    call(Routine.OUTPUT.value)
                    for j in range(results.shape[1]):
                        for i in range(memory.shape[1]):
                            results[mesh.samples[k], j, i] = memory[rows.signals + j, i]
                clock[NEXT_POINT] += 1
                if k + 1 == len(mesh.times):
                    return FINISHED
                continue
            if has_past and clock[PIECES] == len(past.knots):
                break
            room = mesh.times[k] - time
            if clock[PROPOSED_STEP] < max(1e-15 * time, 1e-24 * room):
                return STALLED
            parts = max(np.ceil(room / min(clock[PROPOSED_STEP], mesh.max_step) - 1e-6), 1.0)
            h, last = room / parts, clock[LAST_STEP]
            load_forcing(4, h)
            _fill(memory, rows.h, h)
            _fill(memory, rows.share, h / last if h < 5 * last else 0.0)
            call(Routine.PREDICT.value)
            if abs(h - factored_step) > _SAME_STEP * h:
                call(Routine.FACTOR.value)
            count = newton()
            factored_step = h if 0 < count <= 2 else 0.0
            error = np.inf
            if count:
                _fill(memory, rows.share, min(1.0, h / mesh.jump_step))
                error = call(Routine.ERROR.value)
            growth = min(max(_SAFETY * (error + 1e-10) ** -0.25, _MIN_GROWTH), _MAX_GROWTH)
            if error > 1:
                clock[PROPOSED_STEP], factored_step = h * growth, 0.0
                clock[LAST_STEP] = last if count else 0.0
                continue
            if call(Routine.ACCEPT.value) > 1:
                return JUMPED
            if has_past:
                _store_piece(past, int(clock[PIECES]), time, memory, rows.piece)
                clock[PIECES] += 1
            # A step that the mesh cut short says nothing against a longer one.
            clock[PROPOSED_STEP] = max(h * growth, clock[PROPOSED_STEP] if growth > 1 else 0.0)
            clock[TIME], clock[LAST_STEP] = mesh.times[k] if parts == 1 else time + h, h
        return PAUSED

    return entry(integrate)


@inner
def _evaluate_table(
    table: PiecewiseTable, pieces: int, time: float, nudge: float, memory: Array, at: int
) -> None:
    """Write the taps at `time` into the forcing from row `at` on. `nudge` picks a knot's side."""
    knots, coefficients, taps, delays = table
    for tap in range(len(taps)):
        piece, beyond = 0, pieces
        while beyond - piece > 1:
            middle = (piece + beyond) // 2
            if knots[middle] <= time - delays[tap] + nudge:
                piece = middle
            else:
                beyond = middle
        row, signal, order = at + taps[tap, 0], taps[tap, 1], taps[tap, 2]
        since, factor = time - delays[tap] - knots[piece], 1.0
        _fill(memory, row, 0.0)
        for k in range(order):
            factor *= k + 1
        for power in range(order, coefficients.shape[2]):
            if coefficients.shape[3] == 1:
                term = factor * coefficients[piece, signal, power, 0]
                for i in range(memory.shape[1]):
                    memory[row, i] += term
            else:
                for i in range(memory.shape[1]):
                    memory[row, i] += factor * coefficients[piece, signal, power, i]
            factor *= since * (power + 1) / (power + 1 - order)


@inner
def _store_piece(past: PiecewiseTable, pieces: int, time: float, memory: Array, at: int) -> None:
    """Append the cubics of the step that began at `time`, from row `at` on, to the past."""
    past.knots[pieces] = time
    for signal in range(past.coefficients.shape[1]):
        for power in range(4):
            for i in range(memory.shape[1]):
                past.coefficients[pieces, signal, power, i] = memory[at + 4 * signal + power, i]


@inner
def _worst_norm(memory: Array, rows: Rows) -> float:
    """The largest norm among the members that are alive. A NaN counts as infinite."""
    worst = 0.0
    for i in range(memory.shape[1]):
        if memory[rows.alive, i] and not memory[rows.norm, i] <= worst:
            worst = memory[rows.norm, i] if memory[rows.norm, i] < np.inf else np.inf
    return worst


@inner
def _fill(memory: Array, row: int, value: float) -> None:
    for i in range(memory.shape[1]):
        memory[row, i] = value


integrate = _compile(source_digest(Path(__file__).parent))
