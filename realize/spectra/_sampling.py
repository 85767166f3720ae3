"""Records with jitter or gaps."""

from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline

from realize._core.arrays import Array
from realize._core.text import engineering
from realize._estimation.intersample import is_even
from realize.measurements import TimeRecord

# A step longer than so many usual ones is a gap.
_GAP = 1.75
# A gap is bridged if the input at its usual pace moves by less than this share of its spread.
_BRIDGED_CHANGE = 0.5
_MOST_CUTS = 30
SHORTEST_PIECE = 12


def pieces(record: TimeRecord) -> tuple[list[slice], list[str]]:
    """The stretches between those gaps in which the input cannot be guessed; and notes."""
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
    note = f"The record has {gaps.size} gap(s) of up to {longest}"
    if not cuts.size or not parts:
        return [slice(0, len(record))], [f"{note}; the input is continued across them."]
    note += f". It is cut at {cuts.size} of them, where the input is unknown"
    if dropped := len(record) - sum(part.stop - part.start for part in parts):
        note += f"; {dropped} samples in short pieces are left out"
    return parts, [f"{note}."]


def on_grid(t: Array, signals: Array, held: Array, dt: float) -> Array:
    """`signals` every `dt` from ``t[0]``. A held one keeps its mean over each step."""
    grid = dt * np.arange(int((t[-1] - t[0]) / dt + 0.5) + 1)
    t, edges = t - t[0], np.append(grid, grid[-1] + dt)
    result = np.empty((len(grid), signals.shape[1]))
    # A spline overshoots in a gap, so there it gives way to a straight line.
    in_gap = np.append(np.diff(t) > 2 * _GAP * dt, True)[np.searchsorted(t, grid, "right") - 1]
    for column, signal in enumerate(signals.T):
        if held[column]:
            ends = np.append(t, edges[-1] + dt)
            area = np.append(0, np.cumsum((signal - signal[0]) * np.diff(ends)))
            result[:, column] = signal[0] + np.diff(np.interp(edges, ends, area)) / dt
        else:
            curve = CubicSpline(t, signal)(grid)
            result[:, column] = np.where(in_gap, np.interp(grid, t, signal), curve)
    return result


def evenly(record: TimeRecord, held: Array) -> tuple[TimeRecord, list[str]]:
    """The record on an even grid; and a note if it had to be resampled."""
    if is_even(record.t):
        return record, []
    u = on_grid(record.t, record.u, held, record.dt)
    y = on_grid(record.t, record.y, np.zeros(record.outputs, dtype=bool), record.dt)
    note = (
        f"The samples are not evenly spaced and were resampled every {engineering(record.dt, 's')}."
        " That blurs the upper half of the band."
    )
    return TimeRecord(dt=record.dt, u=u, y=y), [note]
