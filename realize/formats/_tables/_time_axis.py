"""The time of each row of a table: from a column, a stated sample time, or `dt`."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from realize._core.arrays import Array
from realize._core.notes import Note
from realize._core.text import HERTZ, SECONDS, engineering, standard_unit
from realize.formats._options import ReadOptions, option
from realize.formats._source import ContentError
from realize.formats._tables._cells import elapsed_seconds, is_date
from realize.formats._tables._roles import named_role
from realize.formats._tables._table import DataColumn, DataTable

_TIME_WORDS = {"time", "times", "timestamp", "datetime", "date", "elapsed", "epoch", "tout"}
_TIME_WORDS |= {"zeit", "temps", "tiempo", "tempo", "tijd", "tid", "czas", "время", "时间"}
_COUNT_WORDS = {"index", "idx", "sample", "samples", "sequence", "scan", "row", "no", "n", "k", "i"}
_STATED = r"\W*?(?:[(\[]?(?P<before>[^\W\d]+)[)\]]?\W*?)?"
_STATED += r"(?P<value>\d*[.,]?\d+(?:e[-+]?\d+)?) ?(?P<after>[^\s,;]*)\W*$"
_STEP = r"(?:dt|ts|delta[ _]?[tx]|time[ _]?step|sampl(?:e|ing)[ _]?(?:time|interval|period))\b"
_RATE = r"(?:fs|sampl(?:e|ing)[ _]?(?:rate|frequency))\b"
# Unix times of the years 2001 to 2096, by unit, and spreadsheet dates of 1954 to 2119.
_EPOCHS = {"s": 1e9, "ms": 1e12, "us": 1e15, "ns": 1e18}
_SERIAL_DAYS = (20_000, 80_000)


class TimeAxis(NamedTuple):
    """Seconds `t` for each row, NaN where unknown, and in words their `source`.

    `columns` are all that only tell the time or count rows, and so are no signals.
    """

    t: Array
    columns: list[DataColumn]
    source: str


def steps_evenly(column: DataColumn) -> bool:
    """Whether 80% of the steps are within half of the median step, as a clock's are."""
    steps = np.diff(column.finite)
    if not steps.size:
        return False
    usual = np.median(steps)
    return bool(usual and np.mean(np.abs(steps - usual) < 0.5 * abs(usual)) >= 0.8)


def _is_counter(column: DataColumn) -> bool:
    """Whether it rises in whole steps, mostly of 1."""
    steps = np.diff(column.finite)
    is_whole = (steps >= 1).all() and not (steps % 1).any()
    return bool(steps.size and is_whole and np.median(steps) == 1)


def named_time_columns(table: DataTable) -> list[DataColumn]:
    """Columns whose heading or content says that they hold times, the most precise kind first."""

    def is_named(column: DataColumn) -> bool:
        steps = np.diff(column.finite)
        ordered = steps.size and max(np.mean(steps >= 0), np.mean(steps <= 0)) > 0.9 and steps.any()
        has_unit = standard_unit(column.unit) in SECONDS
        if column.words == ["t"]:
            # T is as often a temperature.
            return bool(ordered) and (has_unit or (not column.unit and steps_evenly(column)))
        has_word = bool(_TIME_WORDS & set(column.words))
        if has_word and len(column.words) == 1:
            return True
        return bool(ordered) and (has_word or (has_unit and steps_evenly(column)))

    named = [c for c in table.columns if c.stamps is None and c.values is not None and is_named(c)]
    stamps = [column for column in table.columns if column.stamps]
    with_unit = [column for column in named if standard_unit(column.unit) in SECONDS]
    return list(dict.fromkeys([*with_unit, *stamps, *named]))


def find_time_axis(table: DataTable, options: ReadOptions) -> TimeAxis:
    """The times: by the options, a named or evenly rising column, or else a sample time."""
    taken = table.pick(options.inputs, "inputs") + table.pick(options.outputs, "outputs")
    named = [column for column in named_time_columns(table) if column not in taken]
    counters = [c for c in table.columns if c not in taken + named and _counts_rows(c)]
    if options.time is not None:
        named = list(dict.fromkeys([*table.pick([options.time], "time")[:1], *named]))
    elif not named:
        first = next((c for c in table.columns if c not in counters and c.finite.size), None)
        if first and first not in taken and not named_role(first) and steps_evenly(first):
            named = [first]
            if not first.label and _is_counter(first) and not options.time_unit:
                named, counters = [], named
    columns = list(dict.fromkeys(named + counters))
    if named and options.dt is None:
        return _axis_from_column(table, named, columns, options)
    if options.time_unit and options.dt is None:
        raise table.column_error("no column of times was found", f"Name it with {option('time')}")
    dt, source = _sample_time(table, options)
    if named:
        text = f"The times in {named[0]} were replaced by steps of {engineering(dt, 's')}."
        table.notes.append(Note("times_replaced", text))
    if counters and not named:
        counts = table.numbers(counters[0]) - counters[0].finite[0]
        return TimeAxis(dt * counts, columns, f"{source}, counted by {counters[0]}")
    return TimeAxis(dt * np.arange(len(table.lines)), columns, source)


def _counts_rows(column: DataColumn) -> bool:
    """Whether it numbers the rows, and is headed so or stands first without a heading."""
    named = set(column.words) <= _COUNT_WORDS | {"number", "unnamed", "0"}
    return named and (bool(column.label) or column.number == 1) and _is_counter(column)


def _sample_time(table: DataTable, options: ReadOptions) -> tuple[float, str]:
    """Seconds between rows, from `dt` or the preamble or else 1, and in words their source."""
    if options.dt is not None:
        return options.dt, "dt"
    for pattern, units, default in ((_STEP, SECONDS, "s"), (_RATE, HERTZ, "Hz")):
        if match := table.stated(pattern + _STATED):
            unit = standard_unit(match["after"] or match["before"] or default)
            value = float(match["value"].replace(",", ".")) * units.get(unit or "", 0)
            if 1e-300 < value < np.inf and not re.search(r"[1-9],\d{3}$", match["value"]):
                return value if units is SECONDS else 1 / value, f"{match[0].strip()!r:.60}"
    text = (
        "The file gives no time between samples, so 1 s was assumed: delays and time constants "
        f"are in samples. Give {option('dt')} for real times."
    )
    table.notes.append(Note("sample_time_assumed", text))
    return 1.0, "the order of the rows"


def _axis_from_column(
    table: DataTable, named: list[DataColumn], columns: list[DataColumn], options: ReadOptions
) -> TimeAxis:
    """The times in the first of `named`, joined to a second column if that holds the dates."""
    column = named[0]
    if column.stamps is None:
        values = table.numbers(column)
        unit = _time_unit(table, column, options)
        first = column.finite[0] if column.finite.size else 0.0
        is_absolute = first * SECONDS[unit] >= _EPOCHS["s"]
        t = (values - first if is_absolute else values) * SECONDS[unit]
        return TimeAxis(t, columns, f"{column} in {unit}")
    stamps, source = column.stamps, str(column)
    parts = {_stamp_kind(c.stamps): c for c in named[::-1] if c.stamps}
    if _stamp_kind(stamps) != "both" and "date" in parts and "clock" in parts:
        pairs = zip(parts["date"].stamps or (), parts["clock"].stamps or (), strict=True)
        stamps = [f"{day} {clock}" if day and clock else "" for day, clock in pairs]
        source = f"{parts['date']} and {parts['clock']}"
    t = elapsed_seconds(stamps, table.lines, column.label, options, table.notes)
    return TimeAxis(t, columns, source)


def _stamp_kind(stamps: Sequence[str]) -> str:
    filled = [stamp for stamp in (*stamps[:3], *stamps[-3:]) if stamp]
    if all(map(is_date, filled)):
        return "date"
    return "clock" if re.match(r"\d+:", filled[0]) else "both"


def _time_unit(table: DataTable, column: DataColumn, options: ReadOptions) -> str:
    unit, values = options.time_unit or standard_unit(column.unit), column.finite
    if unit in SECONDS:
        return unit
    flag = option("time_unit")
    if column.unit and column.unit.lower() not in ("utc", "unix", "-"):
        raise ContentError(
            f"{column.unit!r:.40} in {column} is no known unit of time. Give {flag}."
        )
    if values.size > 1 and _SERIAL_DAYS[0] < values.min() and values.max() < _SERIAL_DAYS[1]:
        if any(word.startswith("date") for word in column.words) or _has_whole_seconds(values):
            table.note_unit(column, "the days of a spreadsheet's dates", flag)
            return "d"
        if np.ptp(values) < 100:
            raise ContentError(f"{column} can be seconds, or a spreadsheet's days. Give {flag}.")
    for unit, start in _EPOCHS.items():
        if values.size and start <= values[0] < 4 * start:
            table.note_unit(column, f"Unix time in {unit}", flag)
            return unit
    table.note_unit(column, "seconds", flag)
    return "s"


def _has_whole_seconds(days: Array) -> bool:
    """Whether the step is whole seconds as a share of a day, like 1/86400 and unlike 0.01."""
    step = float(np.median(np.abs(np.diff(days))))
    is_round = abs(float(f"{step:.2g}") - step) <= 1e-3 * step
    return not is_round and abs(step * 86400 - max(round(step * 86400), 1)) < 0.02
