"""Records made ready for simulation: cut at gaps, averaged if oversampled, inputs continuous."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Literal, TypeAlias

import numpy as np
from scipy.interpolate import PPoly
from scipy.special import factorial

from realize._core.arrays import Array
from realize._core.notes import Note
from realize._core.text import engineering
from realize._estimation.ar_noise import burg
from realize._estimation.intersample import (
    UPSAMPLING,
    Intersample,
    interpolant,
    is_even,
    is_wideband,
)
from realize.errors import InputError
from realize.measurements import TimeRecord
from realize.measurements.internal import signal_names
from realize.records._policy import POLICY
from realize.spectra.internal import (
    SHORTEST_PIECE,
    IntersampleLike,
    intersample_of,
    resampled,
    unbroken_pieces,
)

# Before the record, the plant was "steady" at the first input sample, at "rest" with no input,
# "free" in any state with that input steady, or "running" with any input.
Start: TypeAlias = Literal["steady", "rest", "free", "running"]

# Uneven times are rounded to so many ticks in a usual step.
_UNEVEN_TICKS = 64
# The levels of a quantised signal are sought in so many samples.
_LEVEL_SAMPLES = 100_000
_BLOCK_DEGREE = 3


@dataclass(frozen=True, eq=False)
class InputSignal:
    """From tick ``knots[k]`` on: Σₙ pieces[k, n] (time since then / step)ⁿ / n!. Zero before."""

    knots: Array
    pieces: Array
    step: float

    @property
    def degree(self) -> int:
        return int(self.pieces.shape[1]) - 1

    def as_ppoly(self, tick: float) -> PPoly:
        """As a function of the seconds since tick 0, constant from one step after the last knot."""
        powers = np.arange(self.degree + 1)
        rows = np.pad(self.pieces / factorial(powers), ((1, 1), (0, 0)))
        rows[-1, 0] = rows[-2].sum()
        times = self.knots * tick
        edges = np.concatenate([[-self.step], times, times[-1] + self.step * np.array([1, 2])])
        return PPoly((rows / self.step**powers).T[::-1], edges)


def held_input(knots: Array, u: Array, step: float) -> InputSignal:
    """A staircase. Only its changes need a knot."""
    changes = np.flatnonzero(np.diff(u, prepend=np.nan) != 0)
    return InputSignal(knots[changes], u[changes, None], step)


def _band_limited_input(u: Array, ticks: int, step: float) -> InputSignal:
    """The smooth signal through even samples that lie `ticks` apart."""
    t, upsample = np.arange(float(len(u))), ticks % UPSAMPLING == 0
    curve = interpolant(t, u[:, None], "band_limited", upsample=upsample)
    spacing = float(curve.knots[1])
    pieces = curve.derivatives[:, :, 0] * spacing ** np.arange(curve.degree + 1)
    return InputSignal(np.rint(ticks * curve.knots).astype(np.int64), pieces, spacing * step)


def _averaged_input(u: Array, block: int, step: float, *, held: bool) -> InputSignal:
    """The moving mean of `block` samples, as one cubic for each block.

    Knot k + 1 lies on the last sample of block k, so a linear system's response there is the mean
    of its output over that block.
    """
    count = len(u) // block + 1
    sums = np.cumsum(np.concatenate([np.zeros(block + 1), u, np.full(block, u[-1])]))
    means = (sums[block:] - sums[:-block])[: count * block] / block
    powers = np.arange(min(_BLOCK_DEGREE, block - 1) + 1)
    basis = ((np.arange(block) + 0.5 * held) / block)[:, None] ** powers / factorial(powers)
    return InputSignal(np.arange(count), means.reshape(-1, block) @ np.linalg.pinv(basis).T, step)


@dataclass(frozen=True, eq=False)
class Segment:
    """An unbroken stretch of one record. Its times are whole ticks."""

    record: int  # The number of the record.
    origin: float  # The time of tick 0.
    tick: float  # In seconds.
    dt: float  # The usual step between samples.
    at: Array  # The tick of each sample.
    y: Array
    level: Array  # The record's first input sample.
    inputs: tuple[InputSignal, ...]  # Less `level`.
    unit_step: InputSignal  # At the first sample, and averaged like the inputs.
    resumed: bool  # Whether it begins in mid-record, and so in an unknown state.

    @cached_property
    def t(self) -> Array:
        return self.at * self.tick

    @property
    def ticks_per_step(self) -> int:
        return round(self.dt / self.tick)

    def input(self, column: int, start: Start) -> InputSignal:
        """An input less the value it had before the record: 0 for "rest", else its first sample."""
        return (self._inputs_from_rest if start == "rest" else self.inputs)[column]

    @cached_property
    def _inputs_from_rest(self) -> tuple[InputSignal, ...]:
        step, inputs = self.unit_step, []
        for signal, level in zip(self.inputs, self.level, strict=True):
            pieces = step.pieces[np.searchsorted(step.knots, signal.knots, "right") - 1]
            padded = np.pad(pieces, ((0, 0), (0, signal.degree - step.degree)))
            inputs.append(replace(signal, pieces=signal.pieces + level * padded))
        return tuple(inputs)


@dataclass(eq=False)
class PreparedRecords:
    """The segments of all records in their order, and what the records show before any fit."""

    records: Sequence[TimeRecord]
    intersample: Sequence[tuple[Intersample, ...]]  # For each record and input.
    segments: tuple[Segment, ...]
    spread: Array  # The standard deviation of each output.
    quantum: Array  # The resolution of each output, or zero.

    def __post_init__(self) -> None:
        self.dt = min(segment.dt for segment in self.segments)
        self.duration = max(float(segment.t[-1]) for segment in self.segments)
        # The outputs as rows, and where each segment lies in them.
        self.y = np.vstack([segment.y for segment in self.segments]).T
        self.spans = spans_of([len(segment.at) for segment in self.segments])
        varies = np.any([np.ptp(record.u, axis=0) > 0 for record in self.records], axis=0)
        # If no input varies, those that are not zero may have stepped from 0 at the start.
        nonzero = np.any([record.u[0] != 0 for record in self.records], axis=0)
        self.input_varies = varies
        self.usable_inputs = np.flatnonzero(varies if varies.any() else nonzero)
        # The starts that the records can tell apart, the simplest first.
        self.possible_starts: tuple[Start, ...] = ("steady", "free", "running")
        if not varies.any():
            self.possible_starts = ("rest",)
        elif nonzero[varies].any():
            self.possible_starts = ("steady", "rest", "free", "running")

    def rate_grid(self, first: float, last: float, count: int) -> Array:
        """`count` rates in geometric steps from `first` / duration to `last` / dt."""
        return np.geomspace(first / self.duration, last / self.dt, count)

    @cached_property
    def input_changes(self) -> Array:
        """For each input, how often it crosses its range. A jump counts as one crossing."""
        total = np.zeros(len(self.input_varies))
        for record in self.records:
            steps = np.abs(np.diff(record.u, axis=0)) / np.maximum(np.ptp(record.u, axis=0), 1e-300)
            total += np.where(steps > POLICY.jump_share, 1, steps).sum(axis=0)
        return total

    @cached_property
    def has_few_changes(self) -> Array:
        """For each input, whether it changes so seldom that a model could bend to each change."""
        return self.input_changes < POLICY.few_changes

    @cached_property
    def begins_flat(self) -> Array:
        """For each output, whether it is flat in every record until an input first changes."""
        return np.all([_begins_flat(record) for record in self.records], axis=0)

    @cached_property
    def quiet_time(self) -> float:
        """Seconds for which the inputs stay as they began, in the record where that is shortest."""
        return min(float(each.t[_quiet_samples(each) - 1] - each.t[0]) for each in self.records)

    @cached_property
    def innovation_variance(self) -> Array:
        """For each output, the variance of the error in predicting it from its own past alone."""
        pairs = zip(self.y, (POLICY.precision * self.spread) ** 2, strict=True)
        return np.array([burg(y - y.mean(), floor).variance for y, floor in pairs])

    @cached_property
    def informative_share(self) -> Array:
        """For each output, the share of samples that do more than repeat a rounding error."""
        runs = np.count_nonzero(np.diff(self.y), axis=1) + 1
        return np.minimum(POLICY.samples_per_run * runs / self.y.shape[1], 1.0)


def require_usable(records: Sequence[TimeRecord]) -> None:
    """Refuse records in which no error could be measured."""
    for record in records:
        if len(record) < SHORTEST_PIECE:
            raise InputError(f"{record!r} is too short. Record {SHORTEST_PIECE} samples at least.")
    varies = np.any([np.ptp(record.y, axis=0) > 0 for record in records], axis=0)
    if not varies.all():
        name = signal_names(records[0])[1][int(np.argmin(varies))]
        raise InputError(f"The output {name} never changes. Check the columns, or leave it out.")


def prepare(
    records: Sequence[TimeRecord], intersample: IntersampleLike, *, average: bool = True
) -> tuple[PreparedRecords, PreparedRecords, list[Note]]:
    """All of the records, an excerpt that is enough for a search, and notes.

    The excerpt of short records is the same object. With `average`, oversampled records are
    replaced by the means of blocks of samples.
    """
    assumed = [intersample_of(record, intersample) for record in records]
    # One note for each assumption: records at several rates would repeat it with other times.
    notes = list(dict(assumed).values())
    whole: list[Segment] = []
    excerpt: list[Segment] = []
    spread = np.sqrt(np.mean([record.y.var(axis=0) for record in records], axis=0))
    quantum = np.min([[quantum_of(y) for y in record.y.T] for record in records], axis=0)
    for number, (record, (hows, _)) in enumerate(zip(records, assumed, strict=True)):
        parts, gap_notes = unbroken_pieces(record)
        notes += gap_notes
        block = _block_length(record.y) if average else 1
        if block > 1:
            parts = [p for p in parts if p.stop - p.start >= POLICY.fewest_blocks * block] or parts
            quantum = quantum / np.sqrt(block)
            step = engineering(block * record.dt, "s")
            text = f"The record is oversampled, so means over {step} are fitted."
            notes.append(Note("oversampled", text))
        own = [_segment(number, record, part, hows, block) for part in parts]
        whole += own
        if sum(len(each.at) for each in own) > POLICY.excerpt_above * POLICY.search_samples:
            windows = _active_windows(record, parts, POLICY.search_samples * block)
            own = [_segment(number, record, part, hows, block) for part in windows]
        excerpt += own
    data = PreparedRecords(records, [hows for hows, _ in assumed], tuple(whole), spread, quantum)
    return data, data if excerpt == whole else replace(data, segments=tuple(excerpt)), notes


def _segment(
    number: int, record: TimeRecord, part: slice, hows: Sequence[Intersample], block: int
) -> Segment:
    t, u, y = record.t[part], record.u[part] - record.u[0], record.y[part]
    even = is_even(t)
    dt = (t[-1] - t[0]) / (len(t) - 1) if even else record.dt
    even_u, origin = u if even else resampled(t, u, dt, hows), t[0]
    if block > 1:
        y = _block_means(y if even else resampled(t, y, dt), block)
        origin, dt, ticks, at = origin - dt, block * dt, 1, np.arange(1, len(y) + 1)
        pairs = zip(even_u.T, hows, strict=True)
        inputs = [_averaged_input(each, block, dt, held=how == "held") for each, how in pairs]
        unit_step = _averaged_input(np.ones(2 * block), block, dt, held=True)
    else:
        wide = any(how == "band_limited" and is_wideband(u[:, j]) for j, how in enumerate(hows))
        ticks = _UNEVEN_TICKS if not even else UPSAMPLING if wide else 1
        steps = np.arange(len(t)) if even else (t - origin) / dt
        at, inputs = np.rint(steps * ticks).astype(np.int64), []
        for j, how in enumerate(hows):
            if how == "held":
                inputs.append(held_input(at, u[:, j], dt))
            elif how == "linear":
                lines = interpolant(steps * dt, u[:, [j]], how).derivatives[:, :, 0]
                inputs.append(InputSignal(at, lines * [1, dt], dt))
            else:
                inputs.append(_band_limited_input(even_u[:, j], ticks, dt))
        unit_step = held_input(at[:1], np.ones(1), dt)
    level, resumed = record.u[0], part.start > 0
    return Segment(number, origin, dt / ticks, dt, at, y, level, tuple(inputs), unit_step, resumed)


def _block_means(y: Array, block: int) -> Array:
    return y[: len(y) // block * block].reshape(-1, block, y.shape[1]).mean(axis=1)


def _block_length(y: Array) -> int:
    """The most samples whose mean still follows every output, while enough blocks remain."""
    block = len(y) // POLICY.search_samples
    if block < POLICY.shortest_block:
        return 1
    # Second differences of white noise have six times its variance. Those over two samples also
    # see noise that a sensor's filter has smoothed.
    wide, narrow = (
        np.mean(each**2, axis=0) / 6 for each in (y[4:] - 2 * y[2:-2] + y[:-4], np.diff(y, 2, 0))
    )
    noise, loss = np.minimum(wide, POLICY.noise_margin * narrow), POLICY.averaging_loss * y.var(0)
    while block >= POLICY.shortest_block:
        curvature = np.mean(np.diff(_block_means(y, block), 2, axis=0) ** 2, axis=0) / 6
        if (curvature <= POLICY.noise_margin * noise / block + loss).all():
            return block
        block = int(block / POLICY.block_shrinkage)
    return 1


def _active_windows(record: TimeRecord, parts: list[slice], count: int) -> list[slice]:
    """For each input, the earliest stretch of about `count` samples in which it is active."""
    windows = [
        slice(first, min(first + count // 2, part.stop))
        for part in parts
        for first in range(part.start, max(part.stop - count // 4, part.start + 1), count // 4)
    ]
    activity = np.array([record.u[window].std(axis=0) for window in windows])
    chosen = np.unique(np.argmax(activity >= POLICY.active_share * activity.max(axis=0), axis=0))
    result: list[slice] = []
    for window in (windows[k] for k in chosen):
        part = next(part for part in parts if part.start <= window.start < part.stop)
        first = max(window.start - count // 8, part.start)
        if result and first < result[-1].stop:
            first = result.pop().start
        result.append(slice(first, min(max(first + count, window.stop + count // 4), part.stop)))
    return result


def _quiet_samples(record: TimeRecord) -> int:
    """The number of samples before an input first changes; 0 if none does."""
    return int(np.argmax((record.u != record.u[0]).any(axis=1)))


def _begins_flat(record: TimeRecord) -> Array:
    count = _quiet_samples(record)
    if count < POLICY.flat_samples:
        return np.zeros(record.outputs, dtype=bool)
    t, y = (each[:count] - each[:count].mean(axis=0) for each in (record.t, record.y))
    slope = t @ y / (t @ t)
    error = np.sqrt(np.sum((y - np.outer(t, slope)) ** 2, axis=0) / (count - 2) / (t @ t))
    slight = POLICY.flat_change * np.ptp(record.y, axis=0) / np.ptp(t)
    return np.abs(slope) <= POLICY.flat_sigmas * error + slight


def quantum_of(y: Array) -> float:
    """The step between the levels of a quantised signal, or zero."""
    gaps, (fewest, most) = np.diff(np.unique(y[:_LEVEL_SAMPLES])), POLICY.quantised_levels
    if not fewest < len(gaps) < most * len(y):
        return 0.0
    excess = gaps / np.median(np.sort(gaps)[: len(gaps) // 2]) - 1
    single = np.mean(np.abs(excess) < POLICY.quantum_tolerance)
    is_regular = excess.min() > -POLICY.quantum_tolerance and single > POLICY.quantum_share
    return float(gaps.min()) if is_regular else 0.0


def spans_of(counts: Sequence[int] | Array) -> list[slice]:
    """Consecutive slices of these lengths."""
    return [slice(int(a), int(b)) for a, b in pairwise([0, *np.cumsum(counts)])]


def labels(record: TimeRecord) -> dict[str, Any]:
    """The names and units of a record, as arguments of `TimeRecord`."""
    return {name: value for name, value in vars(record.ports).items() if value is not None}
