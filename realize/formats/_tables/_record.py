"""A table as a time record, or as the inputs of a simulation."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from realize._core.arrays import Array
from realize._core.notes import Note, find_note
from realize._core.text import engineering, plural
from realize.formats._options import ReadOptions, option
from realize.formats._source import ContentError
from realize.formats._tables._roles import find_inputs, find_roles
from realize.formats._tables._table import DataColumn, DataTable
from realize.formats._tables._time_axis import TimeAxis, find_time_axis
from realize.measurements import TimeRecord


class InputSignals(NamedTuple):
    """Rising times, the inputs in the shape (times, inputs), and how they were read."""

    t: Array
    u: Array
    notes: list[Note]


def as_time_record(table: DataTable, options: ReadOptions) -> TimeRecord:
    """The inputs and outputs over time. Rows with a missing value become gaps."""
    axis = find_time_axis(table, options)
    inputs, outputs = find_roles(table, axis.columns, options)
    table.note_unused(axis.columns + inputs + outputs)
    samples = _rising_samples(table, axis, inputs + outputs)
    t, (u, y) = samples[:, 0], np.split(samples[:, 1:], [len(inputs)], axis=1)
    if find_note(table.notes, "rows_reversed") and t[0] < 0 and t[-1] == 0:
        # The timestamps were counted from the first row, which is the last sample.
        t = t - t[0]
    step = float(np.median(np.diff(t)))
    summary = (
        f"{table.description}: a time record of {len(t)} samples, {engineering(step, 's')} apart. "
        f"Time from {axis.source}; input {', '.join(map(str, inputs))}; "
        f"output {', '.join(map(str, outputs))}."
    )
    return TimeRecord(
        t=t,
        u=u,
        y=y,
        input_names=_names(inputs),
        output_names=_names(outputs),
        input_units=_units(inputs),
        output_units=_units(outputs),
        notes=[Note("read_as", summary), *table.notes, *_spacing_notes(t, step)],
    )


def as_input_signals(
    table: DataTable, options: ReadOptions, names: Sequence[str], count: int
) -> InputSignals:
    """`count` inputs over time. Unlike a record, the table needs no output, but must give times."""
    axis = find_time_axis(table, options)
    if find_note(table.notes, "sample_time_assumed"):
        raise table.column_error("the times are missing", "Give --time, or --dt for even rows")
    inputs = find_inputs(table, axis.columns, options, names, count)
    samples = _rising_samples(table, axis, inputs)
    summary = Note("read_as", f"Time from {axis.source}; input {', '.join(map(str, inputs))}.")
    return InputSignals(samples[:, 0], samples[:, 1:], [summary, *table.notes])


def _names(columns: list[DataColumn]) -> list[str] | None:
    names = [column.name for column in columns]
    return names if all(names) else None


def _units(columns: list[DataColumn]) -> list[str] | None:
    units = [column.unit for column in columns]
    return units if any(units) else None


def _rising_samples(table: DataTable, axis: TimeAxis, signals: list[DataColumn]) -> Array:
    """The complete rows of time and `signals`, oldest first.

    A clock that stalls or steps back is refused, not sorted.
    """
    numbers = np.column_stack([axis.t, *map(table.numbers, signals)])
    rows = table.complete_rows(np.isfinite(numbers).all(axis=1), 2)
    if (np.diff(numbers[rows, 0]) <= 0).all() and numbers[rows[0], 0] > numbers[rows[-1], 0]:
        rows = rows[::-1]
        table.notes.append(Note("rows_reversed", "The rows were reversed: the newest came first."))
    copies = np.append(False, (numbers[rows[1:]] == numbers[rows[:-1]]).all(axis=1))
    # Many equal rows come from a coarse clock and a quiet signal, and are samples of their own.
    if copies.any() and 10 * copies.sum() <= len(rows):
        rows = rows[~copies]
        text = f"Skipped {plural(copies.sum(), 'row')} that only repeated the row above."
        table.notes.append(Note("samples_skipped", text))
    steps = np.diff(numbers[rows, 0])
    if not np.isfinite(steps.sum()):
        raise ContentError(f"the times are too large. Check {option('time_unit')}.")
    if (steps <= 0).any():
        first = int((steps <= 0).argmax())
        if steps[first] == 0:
            cause = "the time repeats that of the row before. Export times with more digits"
        else:
            cause = (
                f"the time steps back by {engineering(-steps[first], 's')}, as at a restart or "
                "the end of summer time. Correct the times or split the file"
            )
        raise table.row_error(
            f"{cause}, or give {option('dt')} if the rows are evenly spaced.", rows[first + 1]
        )
    return numbers[rows]


def _spacing_notes(t: Array, step: float) -> Iterator[Note]:
    """Notes on gaps and on jitter, measured against the usual `step`."""
    steps = np.diff(t)
    gaps = steps > 1.5 * step
    if gaps.any():
        longest = f"{engineering(steps.max(), 's')} from t = {t[steps.argmax()]:.8g} s"
        text = f"The record has {plural(gaps.sum(), 'gap')}; the longest lasts {longest}."
        yield Note("time_gaps", text)
    if np.ptp(usual := steps[~gaps]) > 0.01 * step:
        low, high = (engineering(value, "s") for value in (usual.min(), usual.max()))
        yield Note("time_jitter", f"The clock jitters: steps run from {low} to {high}.")
