"""Compiled: the loop over time steps."""

import math
from collections.abc import Callable
from pathlib import Path

from realize._core.arrays import Array
from realize._core.jit import entry, inner, source_digest
from realize.simulation._accuracy import accurate_step, advance, assess, find_culprit
from realize.simulation._basis import DEGREE, EPS, TERMS
from realize.simulation._collocation import factor, sweep
from realize.simulation._overlap import inconsistency, propose
from realize.simulation._reading import PLACES, fill_basis, measure_jumps, next_break, read
from realize.simulation._records import (
    FINISHED,
    FULL,
    OVERFLOW,
    PAST,
    REFUSED,
    STALLED,
    TOO_LONG,
    Nodes,
    Settings,
    Taps,
    Tracks,
    Work,
)

_LARGEST_VALUE = 1e280
_MOST_FORCED_STEPS = 1000
# Of those that only rounding keeps short.
_MOST_STEPS = 1e6


@inner
def _next_step(progress: Array, settings: Settings, h: float, error: float) -> float:
    growth = min(0.85 * math.pow(error, -1 / (DEGREE - 1)), 4.0) if error < 1e9 else 0.1
    if growth < 2:
        return h * growth
    # A step that was cut short says little about longer ones, so keep the wish, and nurse it
    # while the shortest delay is what cuts.
    nursed = 1 + 0.5 / progress[0].sweeps if h >= 0.99 * settings.shortest_delay else 1.0
    return max(h * growth, min(progress[0].wanted_step * nursed, settings.longest_step))


@inner
def _snapped(time: float, times: Array, first: int, blur: float) -> float:
    """The output time within rounding of `time`, if any, so that sums of delays do not drift."""
    low, high = first, len(times) - 1
    while low < high:
        middle = (low + high) // 2
        if times[middle] < time - blur:
            low = middle + 1
        else:
            high = middle
    return times[low] if abs(times[low] - time) <= blur else time


@inner
def _emit(
    observed: Array,
    values: Array,
    basis: Array,
    times: Array,
    results: Array,
    index: int,
    t: float,
    h: float,
    blur: float,
) -> int:
    """Evaluate the step at the output times from `index` on. Its end belongs to the next step."""
    while True:
        count = 0
        while count < TERMS and index + count < len(times) and times[index + count] < t + h - blur:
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
    def march(
        tracks: Tracks,
        taps: Taps,
        nodes: Nodes,
        work: Work,
        settings: Settings,
        times: Array,
        results: Array,
    ) -> int:
        """Step until every output time is passed, the past is full, or something goes wrong."""
        table, sources, weights, poles, channels, observed = nodes
        records, cursors, values, pivots, spare, basis, directions = work
        progress, past, shortest = records[0], tracks[PAST], settings.shortest_delay
        if version >= 0 and progress.trials == 0:
            for number in range(PAST):
                for piece in range(1, len(tracks[number].rough)):
                    measure_jumps(tracks[number], piece)
        while progress.outputs < len(times):
            t, piece = progress.time, progress.pieces
            if piece == len(past.rough):
                return FULL
            # Times closer than this count as one.
            blur = 32 * EPS * (t + settings.time_offset)
            end = times[-1] + 256 * EPS * (times[-1] + settings.time_offset)
            h = max(min(min(progress.wanted_step, settings.longest_step), end - t), 4 * blur)

            at_break = progress.steps == 0
            for group in range(len(taps.delays)):
                track = tracks[taps.tracks[group]]
                last = piece - 1 if taps.tracks[group] == PAST else len(track.rough) - 1
                h, breaks = next_break(track, last, taps, group, cursors, table, t, h, blur)
                at_break = at_break or breaks
            # A step must not swallow the echo of its own start; a long one must repay its sweeps.
            if at_break or h < progress.sweeps * shortest:
                h = min(h, max(shortest, 4 * blur))
            past.knots[piece + 1] = _snapped(t + h, times, progress.outputs, min(blur, h / 4))
            h = past.knots[piece + 1] - t

            progress.trials += 1
            factor(poles, pivots, h)
            overlaps, sweeps, settled = h > shortest + blur, 0, False
            while not settled:
                settled = not overlaps or propose(
                    past.pieces, piece, channels, table, values, directions, sweeps, settings.rtol
                )
                for group in range(len(taps.delays)):
                    track, delay = tracks[taps.tracks[group]], taps.delays[group]
                    last = len(track.rough) - 1
                    if taps.tracks[group] == PAST:
                        last = piece if overlaps and delay < h else piece - 1
                    if sweeps == 0 or (taps.tracks[group] == PAST and last == piece):
                        low, high = taps.starts[group], taps.starts[group + 1]
                        span = (cursors[group], last, low, high)
                        read(track, span, taps.columns, table, values, basis, t - delay, h, blur)
                sweep(table, sources, weights, poles, pivots, values, spare, len(taps.columns), h)
                sweeps += 1
            error = assess(table, sources, weights, poles, values, settings.rtol, h, blur)
            if overlaps and error <= 1:
                progress.sweeps = sweeps
                error = max(error, inconsistency(past.pieces, piece, channels, table, values))
            progress.wanted_step = _next_step(records, settings, h, error)
            if overlaps:
                longest = accurate_step(table, settings.rtol, h, shortest)
                if progress.wanted_step > longest and end - t > _MOST_STEPS * longest:
                    return TOO_LONG
                progress.wanted_step = min(progress.wanted_step, longest)
                if h > 1.5 * longest and h > 6 * blur:
                    continue
            if not error <= 1 and h > 6 * blur:
                continue

            progress.forced = progress.forced + 1 if error > 1 else 0
            if progress.forced > _MOST_FORCED_STEPS:
                return STALLED
            progress.culprit = find_culprit(table, values, settings.jump_tolerance)
            if progress.culprit >= 0:
                return REFUSED
            if not advance(table, values) < _LARGEST_VALUE or math.isnan(error):
                return OVERFLOW
            for channel in range(len(channels)):
                for k in range(TERMS):
                    past.pieces[piece, channel, k] = values[channels[channel], k]
            past.rough[piece] = False
            if at_break:
                measure_jumps(past, piece)
            first = progress.outputs
            progress.outputs = _emit(observed, values, basis, times, results, first, t, h, blur)
            progress.time, progress.pieces = past.knots[piece + 1], piece + 1
            progress.steps += 1
        return FINISHED

    return entry(march)


march = _compile(source_digest(Path(__file__).parent))
