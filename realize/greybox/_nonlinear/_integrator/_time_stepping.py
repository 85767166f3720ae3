"""Compiled: adaptive steps for many lanes at once, which all take the same steps.

So the difference of two lanes with slightly different parameters is a sensitivity, free of the
noise of step control.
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

Tape = IntEnum(
    "Tape", "PREDICT FACTOR ITERATE JUDGE ACCEPT ANCHOR KEEP RESTORE SETTLE OUTPUT", start=0
)
NODES = (0.0, (4 - math.sqrt(6)) / 10, (4 + math.sqrt(6)) / 10, 1.0)
FINISHED, PAUSED, STALLED, UNSOLVABLE, JUMPED = range(5)
# The entries of the clock, with which a march goes on where it stopped.
TIME, WANTED, LAST, NEXT, PIECES = range(5)
ATTEMPTS = 20_000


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
    """Polynomials in t − knots[k], of shape (pieces, signals, powers, lanes or 1).

    Each tap is (its place in the forcing, signal, derivative), and has one of the delays.
    """

    knots: Array
    coefficients: Array
    taps: Array
    delays: Array


class Mesh(NamedTuple):
    """Steps end at each time of `mesh`. Where `stops` is not negative, it is a row of the results.

    Times count from `origin`, and those within `slack` of each other are the same. No step is
    over the `longest`, and one far below `brief` may pass a jump of an algebraic variable.
    """

    mesh: Array
    stops: Array
    origin: float
    slack: float
    longest: float
    brief: float
    width: int


@inner
def _read(
    table: PiecewiseTable, pieces: int, time: float, nudge: float, memory: Array, at: int
) -> None:
    """`nudge` picks the side of a knot."""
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
def _fill(memory: Array, row: int, value: float) -> None:
    for i in range(memory.shape[1]):
        memory[row, i] = value


@inner
def _norm(memory: Array, rows: Rows) -> float:
    """The worst of the lanes that are alive."""
    worst = 0.0
    for i in range(memory.shape[1]):
        if memory[rows.alive, i] and not memory[rows.norm, i] <= worst:
            worst = memory[rows.norm, i] if memory[rows.norm, i] < np.inf else np.inf
    return worst


@inner
def _store(past: PiecewiseTable, pieces: int, time: float, memory: Array, at: int) -> None:
    past.knots[pieces] = time
    for signal in range(past.coefficients.shape[1]):
        for power in range(4):
            for i in range(memory.shape[1]):
                past.coefficients[pieces, signal, power, i] = memory[at + 4 * signal + power, i]


def _compile(digest: int) -> Callable[..., int]:
    # The parts are closures, which numba inlines: they share the arguments without passing them.
    def integrate(
        instructions: Array,
        tapes: Array,
        rows: Rows,
        memory: Array,
        tables: tuple[PiecewiseTable, PiecewiseTable, PiecewiseTable],
        track: Mesh,
        clock: Array,
        results: Array,
    ) -> int:
        """`tables` are those of the inputs, the disturbances and the past."""
        past = tables[2]
        has_past = len(past.taps) > 0

        def play(tape: int) -> float:
            run(instructions, tapes[tape, 0], tapes[tape, 1], memory)
            return _norm(memory, rows)

        def read(nodes: int, h: float) -> None:
            for node in range(nodes):
                at, time = rows.forcing + node * track.width, clock[TIME] + NODES[node] * h
                nudge = min(track.slack, h / 2) * (-1.0 if node == 3 else 1.0 if node == 0 else 0.0)
                _fill(memory, at, track.origin + time + 1e-3 * nudge)
                for k in range(3):
                    pieces = int(clock[PIECES]) if k == 2 else len(tables[k].knots)
                    _read(tables[k], pieces, time, nudge, memory, at)

        def converge() -> int:
            """The number of Newton steps, or 0. A slow iteration gets a fresh matrix."""
            before, refreshed = np.inf, 0
            for count in range(1, 40):
                norm = play(Tape.ITERATE.value)
                rate = norm / before
                if norm <= 1 or (0 < rate < 0.5 and 2 * norm * rate <= 1):
                    return count
                if not norm < np.inf or (rate > 0.9 and refreshed == 3):
                    break
                before = norm
                if rate > 0.3 and refreshed < 3:
                    play(Tape.FACTOR.value)
                    before, refreshed = np.inf, refreshed + 1
            return 0

        def settle() -> bool:
            """Solve for the tops, which an input may have made jump, if need be in parts."""
            play(Tape.ANCHOR.value)
            left, part = 1.0, 1.0
            for _ in range(400):
                _fill(memory, rows.share, max(left - part, 0.0))
                norm = np.inf
                for _ in range(30):
                    norm = play(Tape.SETTLE.value)
                    if not 1 < norm < np.inf:
                        break
                if norm <= 1 and part >= left:
                    return True
                play(Tape.KEEP.value if norm <= 1 else Tape.RESTORE.value)
                left, part = (left - part, 4 * part) if norm <= 1 else (left, part / 16)
                if part < 1e-30:
                    break
            _fill(memory, rows.share, 0.0)
            play(Tape.SETTLE.value)
            return False

        factored = 0.0
        for _ in range(ATTEMPTS if digest else 0):
            k, time = int(clock[NEXT]), clock[TIME]
            if time >= track.mesh[k]:
                if track.stops[k] >= 0 or has_past:
                    read(1, 2 * track.slack)
                    if not settle():
                        return UNSOLVABLE
                if track.stops[k] >= 0:
                    play(Tape.OUTPUT.value)
                    for j in range(results.shape[1]):
                        for i in range(memory.shape[1]):
                            results[track.stops[k], j, i] = memory[rows.signals + j, i]
                clock[NEXT] += 1
                if k + 1 == len(track.mesh):
                    return FINISHED
                continue
            if has_past and clock[PIECES] == len(past.knots):
                break
            room = track.mesh[k] - time
            if clock[WANTED] < max(1e-15 * time, 1e-24 * room):
                return STALLED
            parts = max(np.ceil(room / min(clock[WANTED], track.longest) - 1e-6), 1.0)
            h = room / parts
            read(4, h)
            _fill(memory, rows.h, h)
            _fill(memory, rows.share, h / clock[LAST] if h < 5 * clock[LAST] else 0.0)
            play(Tape.PREDICT.value)
            if abs(h - factored) > 0.01 * h:
                play(Tape.FACTOR.value)
            count = converge()
            factored = h if 0 < count <= 2 else 0.0
            error = np.inf
            if count:
                _fill(memory, rows.share, min(1.0, h / track.brief))
                error = play(Tape.JUDGE.value)
            growth = min(max(0.85 * (error + 1e-10) ** -0.25, 0.2), 6.0)
            if error > 1:
                clock[WANTED], factored = h * growth, 0.0
                clock[LAST] = clock[LAST] if count else 0.0
                continue
            if play(Tape.ACCEPT.value) > 1:
                return JUMPED
            if has_past:
                _store(past, int(clock[PIECES]), time, memory, rows.piece)
                clock[PIECES] += 1
            # A step that the mesh cut short says nothing against a longer one.
            clock[WANTED] = max(h * growth, clock[WANTED] if growth > 1 else 0.0)
            clock[TIME], clock[LAST] = track.mesh[k] if parts == 1 else time + h, h
        return PAUSED

    return entry(integrate)


integrate = _compile(source_digest(Path(__file__).parent))
