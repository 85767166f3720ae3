"""How a record was sampled: its gaps, its jitter, and what its inputs do between samples."""

from collections.abc import Sequence
from itertools import pairwise
from typing import TypeAlias, cast

import numpy as np
from scipy import fft
from scipy.interpolate import CubicSpline

from realize._core.arrays import Array
from realize._core.checks import one_of
from realize._core.notes import Note
from realize._core.text import engineering, listing, plural
from realize._estimation.intersample import INTERSAMPLE, Intersample, is_even, spectral_factor
from realize.errors import InputError
from realize.measurements import TimeRecord
from realize.measurements.internal import signal_names

# "auto" or an `Intersample`, for all inputs or for each.
IntersampleLike: TypeAlias = str | Sequence[str]

# A step longer than so many usual ones is a gap.
_GAP = 1.75
# A gap is bridged if the input at its usual pace moves by less than this share of its spread.
_BRIDGED_CHANGE = 0.5
_MOST_CUTS = 30
SHORTEST_PIECE = 12
# A band-limited signal has, next to half the sample rate, less than this share of its mean power.
_EDGE_POWER = 1e-3
_TAKEN_AS = {
    "held": "held between samples",
    "linear": "linear between samples",
    "band_limited": "band-limited",
}


def unbroken_pieces(record: TimeRecord) -> tuple[list[slice], list[Note]]:
    """The stretches between those gaps in which the input cannot be guessed, and notes on gaps."""
    steps = np.diff(record.t) / record.dt
    gaps = np.flatnonzero(steps > _GAP)
    if not gaps.size:
        return [slice(0, len(record))], []
    spread = record.u.std(axis=0)
    changes = np.diff(record.u, axis=0) / np.where(spread > 0, spread, 1.0)
    pace = np.sqrt(np.mean(changes**2, axis=0).max())
    unknown = np.maximum(pace * np.sqrt(steps[gaps]), np.abs(changes[gaps]).max(axis=1))
    cuts = gaps[((unknown > _BRIDGED_CHANGE) & (steps[gaps] > 3.5)) | (steps[gaps] > len(steps))]
    cuts = np.sort(cuts[np.argsort(-steps[cuts], kind="stable")[:_MOST_CUTS]])
    edges = [0, *(cuts + 1), len(record)]
    parts = [slice(a, b) for a, b in pairwise(edges) if b - a >= SHORTEST_PIECE]
    longest = engineering(steps.max() * record.dt, "s", 3)
    text = f"The record has {plural(gaps.size, 'gap')} of up to {longest}"
    if not cuts.size or not parts:
        return [slice(0, len(record))], [Note("gaps", f"{text}; the input is interpolated there.")]
    text += f". It is cut at {cuts.size} of them, where the input is unknown"
    if dropped := len(record) - sum(part.stop - part.start for part in parts):
        text += f", which leaves out {plural(dropped, 'sample')} in short pieces"
    return parts, [Note("gaps", f"{text}.")]


def resampled(t: Array, signals: Array, dt: float, hows: Sequence[Intersample] = ()) -> Array:
    """The columns of `signals` every `dt` from ``t[0]``; band-limited unless `hows` is given.

    A held signal keeps its mean over each step.
    """
    grid = dt * np.arange(int((t[-1] - t[0]) / dt + 0.5) + 1)
    t, edges = t - t[0], np.append(grid, grid[-1] + dt)
    # A spline overshoots in a gap, so there it gives way to a straight line.
    in_gap = np.append(np.diff(t) > 2 * _GAP * dt, True)[np.searchsorted(t, grid, "right") - 1]

    def column(signal: Array, how: Intersample) -> Array:
        if how == "held":
            ends = np.append(t, edges[-1] + dt)
            area = np.append(0, np.cumsum((signal - signal[0]) * np.diff(ends)))
            return signal[0] + np.diff(np.interp(edges, ends, area)) / dt
        line = np.interp(grid, t, signal)
        return line if how == "linear" else np.where(in_gap, line, CubicSpline(t, signal)(grid))

    return np.column_stack(
        [column(x, hows[j] if hows else "band_limited") for j, x in enumerate(signals.T)]
    )


def even_record(record: TimeRecord, hows: Sequence[Intersample]) -> tuple[TimeRecord, list[Note]]:
    """The record on an even grid, and a note if it had to be resampled."""
    t, dt = record.t, record.dt
    if is_even(t):
        return record, []
    text = (
        f"The samples are not evenly spaced and were resampled every {engineering(dt, 's')}. "
        "That blurs the upper half of the band."
    )
    even = TimeRecord(dt=dt, u=resampled(t, record.u, dt, hows), y=resampled(t, record.y, dt))
    return even, [Note("resampled", text)]


def spectral_factors(omega: Array, dt: float, hows: Sequence[Intersample]) -> Array:
    """The `spectral_factor` of each input, with shape (len(omega), inputs)."""
    return np.column_stack([spectral_factor(omega, dt, how) for how in hows])


def intersample_of(
    record: TimeRecord, intersample: IntersampleLike
) -> tuple[tuple[Intersample, ...], Note]:
    """What each input does between samples, with "auto" resolved, and a note that says so."""
    listed = list(intersample) if isinstance(intersample, list | tuple) else [intersample]
    asked = [one_of(each, "intersample", ("auto", *INTERSAMPLE)) for each in listed]
    if len(asked) not in (1, record.inputs):
        raise InputError(
            f"intersample has {len(asked)} entries. Give one, or {record.inputs} for the inputs."
        )
    hows = tuple(
        _guessed_intersample(record, j) if how == "auto" else cast(Intersample, how)
        for j, how in enumerate(asked * (record.inputs // len(asked)))
    )
    half = engineering(record.dt / 2, "s", 3)
    if len(set(hows)) > 1:
        pairs = zip(signal_names(record)[0], hows, strict=True)
        taken = listing(f"{_TAKEN_AS[how]} ({name})" for name, how in pairs)
        other = f"The other choice of intersample moves a dead time by {half}."
    elif hows[0] == "held":
        taken = _TAKEN_AS["held"]
        other = f"With intersample='band_limited', dead times come out {half} longer."
    else:
        taken = _TAKEN_AS[hows[0]]
        other = f"With intersample='held', dead times come out {half} shorter."
    text = f"The {'inputs are' if hows[1:] else 'input is'} taken as {taken}"
    text += f", judging by the samples. {other}" if "auto" in asked else "."
    return hows, Note("intersample", text)


def _guessed_intersample(record: TimeRecord, column: int) -> Intersample:
    """Band-limited if the input has next to no power at half the sample rate, and else held."""
    t, u = record.t, record.u[:, column]
    if len(u) < 16 or _is_staircase(u):
        return "held"
    if not is_even(t):
        part = max(unbroken_pieces(record)[0], key=lambda part: part.stop - part.start)
        u = resampled(t[part], u[part, None], record.dt)[:, 0]
    power = np.abs(fft.rfft((u - u.mean()) * np.hanning(len(u)))) ** 2
    is_smooth = power[int(0.9 * len(power)) :].mean() < _EDGE_POWER * power.mean()
    return "band_limited" if is_smooth else "held"


def _is_staircase(u: Array) -> bool:
    """Whether `u` mostly rests and, unlike a ramp or a pulse, changes within single samples."""
    moves = np.diff(u) != 0
    return moves.sum() < 0.5 * len(u) and (moves[1:] & moves[:-1]).sum() <= 0.5 * moves.sum()
