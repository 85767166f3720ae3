"""A table as a time record, or as the inputs of a simulation: its times, and its roles."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from realize._core.arrays import Array
from realize._core.notes import Note, find_note
from realize._core.text import HERTZ, SECONDS, engineering, plural, standard_unit
from realize.formats._options import ReadOptions, option
from realize.formats._source import ContentError
from realize.formats._tables._cells import elapsed_seconds, is_date
from realize.formats._tables._table import DataColumn, DataTable
from realize.measurements import TimeRecord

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

# A word of an earlier group decides before any of a later one: "inlet temperature" is an input.
_VOCABULARY = (
    {"set point": "setpoint sp sv target reference ref desired soll sollwert"},
    {"input": "op co mv manipulated"},
    {
        "input": "u in input inputs inlet vin command cmd excitation stimulus eingang",
        "output": "y out output outputs outlet vout yout pv response measured ausgang istwert",
    },
    {
        "input": "heater valve pump pwm duty drive throttle actuator force torque control",
        "output": "temperature température temperatur temperatura temp level position speed "
        "velocity acceleration displacement angle pressure concentration sensor",
    },
)

_Columns = list[DataColumn]
# The inputs, the outputs, and in words what told them apart.
_Guess = tuple[_Columns, _Columns, str] | None


class _TimeAxis(NamedTuple):
    t: Array  # Seconds for each row, NaN where unknown.
    columns: _Columns  # All that only tell the time or count rows, and so are no signals.
    source: str  # Where `t` comes from, in words.


def as_time_record(table: DataTable, options: ReadOptions) -> TimeRecord:
    """The inputs and outputs over time. Rows with a missing value become gaps."""
    axis = _find_time_axis(table, options)
    inputs, outputs = _find_roles(table, axis.columns, options)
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
    labels: dict[str, Any] = {}
    for side, columns in (("input", inputs), ("output", outputs)):
        names, units = [column.name for column in columns], [column.unit for column in columns]
        labels[f"{side}_names"] = names if all(names) else None
        labels[f"{side}_units"] = units if any(units) else None
    notes = [Note("read_as", summary), *table.notes, *_spacing_notes(t, step)]
    return TimeRecord(t=t, u=u, y=y, notes=notes, **labels)


def as_input_signals(
    table: DataTable, options: ReadOptions, names: Sequence[str], count: int
) -> tuple[Array, Array, list[Note]]:
    """`count` inputs over time. Unlike a record, the table needs no output, but must give times."""
    axis = _find_time_axis(table, options)
    if find_note(table.notes, "sample_time_assumed"):
        raise table.column_error("the times are missing", "Give --time, or --dt for even rows")
    inputs = _find_inputs(table, axis.columns, options, names, count)
    samples = _rising_samples(table, axis, inputs)
    summary = Note("read_as", f"Time from {axis.source}; input {', '.join(map(str, inputs))}.")
    return samples[:, 0], samples[:, 1:], [summary, *table.notes]


def _rising_samples(table: DataTable, axis: _TimeAxis, signals: _Columns) -> Array:
    """The complete rows of time and `signals`, oldest first.

    A clock that stalls or steps back is refused, not sorted.
    """
    numbers = np.column_stack([axis.t, *map(table.numbers, signals)])
    rows = table.complete_rows(numbers, axis.columns[:1] + signals, 2)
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


def _is_counter(column: DataColumn) -> bool:
    """Whether it rises in whole steps, mostly of 1."""
    is_whole = (column.steps >= 1).all() and not (column.steps % 1).any()
    return bool(column.steps.size and is_whole and np.median(column.steps) == 1)


def named_time_columns(table: DataTable) -> _Columns:
    """Columns whose heading or content says that they hold times, the most precise kind first."""

    def is_named(column: DataColumn) -> bool:
        steps = column.steps
        ordered = steps.size and max(np.mean(steps >= 0), np.mean(steps <= 0)) > 0.9 and steps.any()
        has_unit = standard_unit(column.unit) in SECONDS
        if column.words == ["t"]:
            # T is as often a temperature.
            return bool(ordered) and (has_unit or (not column.unit and column.steps_evenly()))
        has_word = bool(_TIME_WORDS & set(column.words))
        if has_word and len(column.words) == 1:
            return True
        return bool(ordered) and (has_word or (has_unit and column.steps_evenly()))

    named = [c for c in table.columns if c.stamps is None and c.values is not None and is_named(c)]
    stamps = [column for column in table.columns if column.stamps]
    with_unit = [column for column in named if standard_unit(column.unit) in SECONDS]
    return list(dict.fromkeys([*with_unit, *stamps, *named]))


def _find_time_axis(table: DataTable, options: ReadOptions) -> _TimeAxis:
    """The times: by the options, a named or evenly rising column, or else a sample time."""
    taken = table.pick(options.inputs, "inputs") + table.pick(options.outputs, "outputs")
    named = [column for column in named_time_columns(table) if column not in taken]
    counters = [c for c in table.columns if c not in taken + named and _counts_rows(c)]
    if options.time is not None:
        named = list(dict.fromkeys([*table.pick([options.time], "time")[:1], *named]))
    elif not named:
        first = next((c for c in table.columns if c not in counters and c.finite.size), None)
        if first and first not in taken and not _named_role(first) and first.steps_evenly():
            named = [first]
            if not first.label and _is_counter(first) and not options.time_unit:
                named, counters = [], named
    columns = list(dict.fromkeys(named + counters))
    if named and options.dt is None:
        t, source = _column_times(table, named, options)
        return _TimeAxis(t, columns, source)
    if options.time_unit and options.dt is None:
        raise table.column_error("no column of times was found", f"Name it with {option('time')}")
    dt, source = _sample_time(table, options)
    if named:
        text = f"The times in {named[0]} were replaced by steps of {engineering(dt, 's')}."
        table.notes.append(Note("times_replaced", text))
    if counters and not named:
        counts = table.numbers(counters[0]) - counters[0].finite[0]
        return _TimeAxis(dt * counts, columns, f"{source}, counted by {counters[0]}")
    return _TimeAxis(dt * np.arange(len(table.lines)), columns, source)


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


def _column_times(table: DataTable, named: _Columns, options: ReadOptions) -> tuple[Array, str]:
    """The times in the first of `named`, with the dates of a second column; and their source."""
    column = named[0]
    if column.stamps is None:
        values = table.numbers(column)
        unit = _time_unit(table, column, options)
        first = column.finite[0] if column.finite.size else 0.0
        is_absolute = first * SECONDS[unit] >= _EPOCHS["s"]
        return (values - first if is_absolute else values) * SECONDS[unit], f"{column} in {unit}"
    stamps, source = column.stamps, str(column)
    parts = {_stamp_kind(c.stamps): c for c in named[::-1] if c.stamps}
    if _stamp_kind(stamps) != "both" and "date" in parts and "clock" in parts:
        pairs = zip(parts["date"].stamps or (), parts["clock"].stamps or (), strict=True)
        stamps = [f"{day} {clock}" if day and clock else "" for day, clock in pairs]
        source = f"{parts['date']} and {parts['clock']}"
    return elapsed_seconds(stamps, table.lines, column.label, options, table.notes), source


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


def _named_role(column: DataColumn) -> str | None:
    """What the heading says: "input", "output", "set point", or None."""
    text = re.sub(r"\bset point\b", "setpoint", " ".join(column.words))
    # A controller's output drives the plant, and "in" before a word is a preposition.
    text = re.sub(r"\b(controller|control|pid) (output|out)\b", "op", text)
    words = re.sub(r"(?<=\w) in (?=[^\W\d])", " ", text).split()
    for group in _VOCABULARY:
        # The last word is the noun: a heater temperature is a temperature.
        for word in reversed(words):
            for role, known in group.items():
                if word in known.split():
                    return role
    return None


def _find_roles(
    table: DataTable, clocks: _Columns, options: ReadOptions
) -> tuple[_Columns, _Columns]:
    """The inputs and the outputs among the columns that are not `clocks`."""
    inputs = table.pick(options.inputs, "inputs")
    outputs = table.pick(options.outputs, "outputs")
    remedy = f"Name them with {option('inputs')} and {option('outputs')}"
    if both := [column for column in inputs if column in outputs]:
        raise table.column_error(f"{both[0]} is both an input and an output", remedy)
    if inputs and outputs:
        return inputs, outputs
    free = [column for column in table.columns if column not in clocks + inputs + outputs]
    for role, given in (("input", inputs), ("output", outputs)):
        named = [column for column in free if _named_role(column) == role and not given]
        # Another column must not stand in for one that is named for the role but has no numbers.
        if named and not any(column.finite.size for column in named):
            table.numbers(named[0])
            raise table.column_error(f"{named[0]} is empty or holds only overload marks", remedy)
    signals = [column for column in free if column.finite.size]
    if len(signals) + bool(inputs or outputs) < 2:
        raise table.column_error(
            "a time record needs an input and an output, but there are not two signals",
            "Add the input as a column, even if it is one step. " + remedy,
        )
    guess = _roles_by_name(signals, inputs, outputs) or _roles_by_shape(signals, inputs, outputs)
    if guess is None:
        raise table.column_error("the inputs cannot be told from the outputs", remedy)
    inputs, outputs, evidence = guess
    change = f"To change them, give {option('inputs')} and {option('outputs')}"
    text = f"Inputs and outputs were told by {evidence}. {change}."
    table.notes.append(Note("roles_assumed", text))
    return inputs, outputs


def _find_inputs(
    table: DataTable, clocks: _Columns, options: ReadOptions, names: Sequence[str], count: int
) -> _Columns:
    """The `count` inputs of a table that needs no output.

    They are those of the option `inputs`; or those with these `names`; or all signals, if there
    are no more than `count`; or else those that `_find_roles` gives.
    """
    # Remarks are no signal, but no other column may stand in for an input that holds only text.
    free = [column for column in table.columns if column not in clocks]
    signals = [c for c in free if c.finite.size or c.name in names or _named_role(c) == "input"]
    by_name = {column.name: column for column in signals[::-1]}
    if options.inputs:
        columns = table.pick(options.inputs, "inputs")
    elif names and by_name.keys() >= set(names):
        columns = [by_name[name] for name in names]
    elif len(signals) < 2 or (len(signals) <= count and "output" not in map(_named_role, signals)):
        columns = signals
    else:
        try:
            columns = _find_roles(table, clocks, options)[0]
        except ContentError:
            raise table.column_error("the inputs are unclear", "Name them with --inputs") from None
    if len(columns) != count:
        raise table.column_error(
            f"the file gives {plural(len(columns), 'input')}, but {count} must drive the model",
            "Name the columns with --inputs, and the model's inputs with --channel",
        )
    return columns


def _varying(columns: _Columns) -> _Columns:
    return [column for column in columns if np.ptp(column.finite) > 0]


def _roles_by_name(signals: _Columns, inputs: _Columns, outputs: _Columns) -> _Guess:
    """The missing roles by the headings. A set point is the input only if nothing else is."""
    roles = ("input", "output", "set point", None)
    named = {role: [column for column in signals if _named_role(column) == role] for role in roles}
    inputs = inputs or _varying(named["input"]) or named["input"] or _varying(named["set point"])
    outputs = outputs or _varying(named["output"]) or named["output"]
    unknown = _varying(named[None])
    if len(unknown) == 1 and bool(inputs) != bool(outputs):
        inputs, outputs = inputs or unknown, outputs or unknown
    return (inputs, outputs, "their names") if inputs and outputs else None


def _roles_by_shape(signals: _Columns, inputs: _Columns, outputs: _Columns) -> _Guess:
    """The missing roles by elimination, by which signals are stepped, or by their order."""
    signals = signals if len(signals) <= 2 else _varying(signals)
    if inputs or outputs:
        rest = _varying(signals)
        return (inputs or rest, outputs or rest, "what was left") if len(rest) == 1 else None
    stepped = [column for column in signals if column.is_stepped() or not _varying([column])]
    others = [column for column in signals if column not in stepped]
    if stepped and others and (len(signals) == 2 or signals == stepped + others):
        return stepped, others, "their shape, with the stepped columns as inputs"
    if len(signals) == 2:
        return signals[:1], signals[1:], "their order, with the input first"
    return None
