"""A table as a time record."""

import numpy as np

from realize._core.arrays import Array
from realize._core.text import engineering
from realize.formats._clock import find_clock
from realize.formats._options import ReadOptions, option
from realize.formats._roles import find_roles
from realize.formats._table import Column, Table
from realize.measurements import TimeRecord


def as_record(table: Table, options: ReadOptions) -> TimeRecord:
    """Rows with a missing value become gaps. Nothing is resampled."""
    clock = find_clock(table, options)
    inputs, outputs, assumed = find_roles(table, clock.columns, options)
    numbers = np.column_stack([clock.t, *map(table.numbers, inputs + outputs)])
    rows, skipped = table.complete_rows(np.isfinite(numbers).all(axis=1), 2)
    rows, ordering = in_order(table, numbers, rows)
    t, u, y = np.split(numbers[rows], [1, 1 + len(inputs)], axis=1)
    t = t[:, 0] - t[0, 0] * (rows[0] > rows[-1] and t[0, 0] < 0 and t[-1, 0] == 0)
    step = float(np.median(np.diff(t)))
    summary = (
        f"{table.description}: a time record of {len(t)} samples, {engineering(step, 's')} apart. "
        f"Time from {clock.source}; input {', '.join(map(str, inputs))}; "
        f"output {', '.join(map(str, outputs))}."
    )
    unused = table.left_out(clock.columns + inputs + outputs)
    notes = [*clock.notes, *assumed, *unused, *table.notes, *skipped, *ordering]
    return TimeRecord(
        t=t,
        u=u,
        y=y,
        input_names=_names(inputs),
        output_names=_names(outputs),
        input_units=_units(inputs),
        output_units=_units(outputs),
        notes=[summary, *notes, *_unevenness(t, step)],
    )


def _names(columns: list[Column]) -> list[str] | None:
    names = [column.name for column in columns]
    return names if all(names) else None


def _units(columns: list[Column]) -> list[str] | None:
    units = [column.unit for column in columns]
    return units if any(units) else None


def in_order(table: Table, numbers: Array, rows: Array) -> tuple[Array, list[str]]:
    """Rows by rising time. A clock that stalls or steps back is refused, not sorted."""
    notes = []
    if (np.diff(numbers[rows, 0]) <= 0).all() and numbers[rows[0], 0] > numbers[rows[-1], 0]:
        rows = rows[::-1]
        notes.append("The newest row came first, so the order was reversed.")
    copies = np.append(False, (numbers[rows[1:]] == numbers[rows[:-1]]).all(axis=1))
    # Many equal rows come from a coarse clock and a quiet signal, and are samples of their own.
    if copies.any() and 10 * copies.sum() <= len(rows):
        rows = rows[~copies]
        notes.append(f"Skipped {copies.sum()} row(s) that repeat the row above.")
    steps = np.diff(numbers[rows, 0])
    if not np.isfinite(steps.sum()):
        raise table.error(f"the times are too large. Check {option('time_unit')}.")
    if (steps <= 0).any():
        first = int((steps <= 0).argmax())
        if steps[first] == 0:
            cause = "the time repeats that of the row before. Export times with more digits"
        else:
            cause = (
                f"the time steps back by {engineering(-steps[first], 's')}, as at a restart or "
                "the end of summer time. Correct the times or split the file"
            )
        raise table.error(
            f"{cause}, or give {option('dt')} if the rows are evenly spaced.", rows[first + 1]
        )
    return rows, notes


def _unevenness(t: Array, step: float) -> list[str]:
    steps, notes = np.diff(t), []
    gaps = steps > 1.5 * step
    if gaps.any():
        longest = int(steps.argmax())
        notes.append(
            f"There are {gaps.sum()} gap(s); the longest lasts {engineering(steps[longest], 's')} "
            f"from t = {t[longest]:.8g} s."
        )
    if np.ptp(usual := steps[~gaps]) > 0.01 * step:
        low, high = (engineering(value, "s") for value in (usual.min(), usual.max()))
        notes.append(f"The clock jitters: steps run from {low} to {high}.")
    return notes
