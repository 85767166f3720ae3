"""Records made ready for simulation: cut at gaps, averaged if oversampled, inputs continuous."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from realize._core.arrays import Array
from realize._core.text import engineering
from realize._estimation.ar_noise import burg
from realize._estimation.intersample import UPSAMPLING, Intersample, is_even, is_wideband
from realize.errors import InputError
from realize.measurements import TimeRecord
from realize.measurements.internal import signal_names
from realize.records._drive import Drive, averaged, polyline, smooth, staircase
from realize.spectra.internal import SHORTEST_PIECE, resampled, unbroken_pieces

# The search for a structure sees this many samples of each record; the last refinement sees all.
SEARCH_SAMPLES = 4000
# Uneven times are rounded to this many ticks in a usual step.
_UNEVEN_TICKS = 64
_LEAST_FACTOR = 4
_SHORTEST_HEAD = 5
_SAMPLES_IN_A_RUN = 3.0
# Averaging may remove this share of an output's variance, besides noise.
_AVERAGING_LOSS = 3e-4


@dataclass(frozen=True, eq=False)
class Segment:
    """An unbroken stretch of record number `record`, in ticks of `tick` seconds from `origin`.

    `drives` are the inputs less `level`, the record's first sample, and `onset` is a unit step at
    the record's start. A `resumed` segment begins in an unknown state.
    """

    record: int
    origin: float
    tick: float
    dt: float
    at: Array
    y: Array
    level: Array
    drives: tuple[Drive, ...]
    onset: Drive
    resumed: bool

    @cached_property
    def t(self) -> Array:
        return self.at * self.tick

    @property
    def ticks(self) -> int:
        """In one usual step."""
        return round(self.dt / self.tick)

    @cached_property
    def _drives_from_rest(self) -> tuple[Drive, ...]:
        result = []
        for drive, level in zip(self.drives, self.level, strict=True):
            step = self.onset.pieces[np.searchsorted(self.onset.knots, drive.knots, "right") - 1]
            padded = np.pad(step, ((0, 0), (0, drive.degree - self.onset.degree)))
            result.append(replace(drive, pieces=drive.pieces + level * padded))
        return tuple(result)

    def drive(self, column: int, start: str) -> Drive:
        """An input less the value it had before the record: 0 for "rest", else its first sample."""
        return (self._drives_from_rest if start == "rest" else self.drives)[column]


@dataclass(frozen=True, eq=False)
class Study:
    """All segments, in the order of their `records`, and each output's spread and resolution."""

    records: Sequence[TimeRecord]
    held: Sequence[Sequence[Intersample]]  # For each record and input.
    segments: tuple[Segment, ...]
    spread: Array
    quantum: Array

    @cached_property
    def dt(self) -> float:
        return min(segment.dt for segment in self.segments)

    @cached_property
    def duration(self) -> float:
        return max(float(segment.t[-1]) for segment in self.segments)

    @cached_property
    def y(self) -> Array:
        """Shape (outputs, samples of all segments)."""
        return np.vstack([segment.y for segment in self.segments]).T

    @cached_property
    def spans(self) -> list[slice]:
        """Where each segment lies in `y`."""
        return spans_of([len(segment.at) for segment in self.segments])

    @cached_property
    def moving(self) -> Array:
        """For each input, whether it changes within some record."""
        return np.any([np.ptp(record.u, axis=0) > 0 for record in self.records], axis=0)

    @cached_property
    def moves(self) -> Array:
        """For each input, how often it crosses its range, with a whole one for each jump."""
        total = np.zeros(len(self.moving))
        for record in self.records:
            steps = np.abs(np.diff(record.u, axis=0)) / np.maximum(np.ptp(record.u, axis=0), 1e-300)
            total += np.where(steps > 0.1, 1, steps).sum(axis=0)
        return total

    @cached_property
    def starts(self) -> tuple[str, ...]:
        """What may have gone before the records; see `Frame`."""
        if not self.moving.any():
            return ("rest",)
        raised = any(record.u[0, self.moving].any() for record in self.records)
        return ("steady", *["rest"] * raised, "free", "running")

    @cached_property
    def looks_steady(self) -> Array:
        """For each output, whether it is flat in every record until an input first moves."""
        return np.all([_begins_flat(record) for record in self.records], axis=0)

    @cached_property
    def quiet_head(self) -> float:
        """Seconds for which the inputs stay as they began, in the record where that is shortest."""
        return min(float(record.t[_head(record) - 1] - record.t[0]) for record in self.records)

    @cached_property
    def unforeseen(self) -> Array:
        """For each output, the variance of a sample that only earlier samples predict."""
        floors = (1e-4 * self.spread) ** 2
        pairs = zip(self.y, floors, strict=True)
        return np.array([burg(y - y.mean(), floor).variance for y, floor in pairs])

    @cached_property
    def evidence(self) -> Array:
        """For each output, the share of samples that tell something new.

        A run of equal readings repeats one rounding error, to which a model could bend.
        """
        changes = np.count_nonzero(np.diff(self.y), axis=1)
        return np.minimum(_SAMPLES_IN_A_RUN * (changes + 1) / self.y.shape[1], 1.0)

    @cached_property
    def usable(self) -> Array:
        """The inputs whose effect can be seen."""
        raised = np.any([record.u[0] != 0 for record in self.records], axis=0)
        return np.flatnonzero(self.moving if self.moving.any() else raised)


def _head(record: TimeRecord) -> int:
    """The number of samples before an input first moves; 0 if none does."""
    return int(np.argmax((record.u != record.u[0]).any(axis=1)))


def _begins_flat(record: TimeRecord) -> Array:
    head = _head(record)
    if head < _SHORTEST_HEAD:
        return np.zeros(record.outputs, dtype=bool)
    t, y = record.t[:head] - record.t[:head].mean(), record.y[:head] - record.y[:head].mean(axis=0)
    slope = t @ y / (t @ t)
    error = np.sqrt(np.sum((y - np.outer(t, slope)) ** 2, axis=0) / (head - 2) / (t @ t))
    return np.abs(slope) <= 3 * error + 3e-3 * np.ptp(record.y, axis=0) / np.ptp(t)


def spans_of(counts: Sequence[int] | Array) -> list[slice]:
    return [slice(int(a), int(b)) for a, b in pairwise([0, *np.cumsum(counts)])]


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
    records: Sequence[TimeRecord], held: Sequence[Sequence[Intersample]], *, average: bool = True
) -> tuple[Study, Study, list[str]]:
    """The whole study, the part of it that is enough for a search, and notes."""
    whole: list[Segment] = []
    excerpt: list[Segment] = []
    notes: list[str] = []
    spread = np.sqrt(np.mean([record.y.var(axis=0) for record in records], axis=0))
    quantum = np.min([[quantum_of(y) for y in record.y.T] for record in records], axis=0)
    for number, (record, holds) in enumerate(zip(records, held, strict=True)):
        parts, more = unbroken_pieces(record)
        factor = _averaging_factor(record.y) if average else 1
        if factor > 1:
            parts = [p for p in parts if p.stop - p.start >= 8 * factor] or parts
            quantum = quantum / np.sqrt(factor)
            step = engineering(factor * record.dt, "s")
            more.append(f"The record is oversampled, so means over {step} are fitted.")
        own = [_segment(number, record, part, holds, factor) for part in parts]
        whole += own
        if sum(len(segment.at) for segment in own) > 1.5 * SEARCH_SAMPLES:
            windows = _liveliest(record, parts, SEARCH_SAMPLES * factor)
            own = [_segment(number, record, part, holds, factor) for part in windows]
        excerpt += own
        notes += more
    study = Study(records, held, tuple(whole), spread, quantum)
    return study, study if excerpt == whole else replace(study, segments=tuple(excerpt)), notes


def _segment(
    number: int, record: TimeRecord, part: slice, held: Sequence[Intersample], factor: int
) -> Segment:
    t, u, y, dt = record.t[part], record.u[part] - record.u[0], record.y[part], record.dt
    even = is_even(t)
    if even:
        dt = (t[-1] - t[0]) / (len(t) - 1)
    regular = u if even else resampled(t, u, dt, held)
    common = {"record": number, "level": record.u[0], "resumed": part.start > 0}
    if factor > 1:
        y = y if even else resampled(t, y, dt)
        means, step = _block_means(y, factor), factor * dt
        drives = tuple(
            averaged(x, factor, step, held=h == "held")
            for x, h in zip(regular.T, held, strict=True)
        )
        onset = averaged(np.ones(2 * factor), factor, step, held=True)
        at = np.arange(1, len(means) + 1)
        return Segment(
            origin=t[0] - dt,
            tick=step,
            dt=step,
            at=at,
            y=means,
            drives=drives,
            onset=onset,
            **common,
        )
    wide = any(h == "band_limited" and is_wideband(x) for x, h in zip(u.T, held, strict=True))
    ticks = _UNEVEN_TICKS if not even else UPSAMPLING if wide else 1
    at = ticks * np.arange(len(t)) if even else np.rint((t - t[0]) / dt * ticks).astype(np.int64)
    drives = tuple(
        staircase(at, u[:, j], dt)
        if held[j] == "held"
        else polyline(at, t, u[:, j], dt)
        if held[j] == "linear"
        else smooth(regular[:, j], ticks, dt)
        for j in range(len(held))
    )
    onset = staircase(at[:1], np.ones(1), dt)
    return Segment(
        origin=t[0], tick=dt / ticks, dt=dt, at=at, y=y, drives=drives, onset=onset, **common
    )


def _block_means(y: Array, factor: int) -> Array:
    return y[: len(y) // factor * factor].reshape(-1, factor, y.shape[1]).mean(axis=1)


def _averaging_factor(y: Array) -> int:
    """The most samples whose mean still follows every output, while enough samples remain."""
    factor = len(y) // SEARCH_SAMPLES
    if factor < _LEAST_FACTOR:
        return 1
    # Differences over a few samples also see noise that a sensor's filter has smoothed.
    noise = np.mean((y[4:] - 2 * y[2:-2] + y[:-4]) ** 2, axis=0) / 6
    rough = np.mean(np.diff(y, 2, axis=0) ** 2, axis=0) / 6
    noise, spread = np.minimum(noise, 1.5 * rough), y.var(axis=0)
    while factor >= _LEAST_FACTOR:
        bends = np.mean(np.diff(_block_means(y, factor), 2, axis=0) ** 2, axis=0) / 6
        if (bends <= 1.5 * noise / factor + _AVERAGING_LOSS * spread).all():
            return factor
        factor = int(factor / 1.5)
    return 1


def _liveliest(record: TimeRecord, parts: list[slice], count: int) -> list[slice]:
    """About `count` samples in which every input moves, from the start if that will do."""
    windows = [
        slice(first, min(first + count // 2, part.stop))
        for part in parts
        for first in range(part.start, max(part.stop - count // 4, part.start + 1), count // 4)
    ]
    activity = np.array([record.u[window].std(axis=0) for window in windows])
    # For each input, the first window that is at least half as lively as its best.
    chosen = np.unique(np.argmax(activity >= 0.5 * activity.max(axis=0), axis=0))
    result: list[slice] = []
    for window in (windows[k] for k in chosen):
        part = next(part for part in parts if part.start <= window.start < part.stop)
        first = max(window.start - count // 8, part.start)
        if result and first < result[-1].stop:
            first = result.pop().start
        result.append(slice(first, min(max(first + count, window.stop + count // 4), part.stop)))
    return result


def quantum_of(y: Array) -> float:
    """The step of a quantised signal, or zero."""
    gaps = np.diff(np.unique(y[:100_000]))
    if not 3 < len(gaps) < 0.7 * len(y):
        return 0.0
    multiples = gaps / np.median(np.sort(gaps)[: len(gaps) // 2])
    is_regular = multiples.min() > 0.8 and np.mean(np.abs(multiples - 1) < 0.2) > 0.3
    return float(gaps.min()) if is_regular else 0.0
