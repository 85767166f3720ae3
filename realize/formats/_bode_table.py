"""A table as a frequency response."""

import re

import numpy as np

from realize._core.arrays import Array
from realize.formats._options import HERTZ, Key, ReadOptions, option, standard_unit
from realize.formats._picking import listing, pick, span, with_ports
from realize.formats._table import Column, Table, words_of
from realize.formats._traces import Trace, named_traces, trace_values
from realize.measurements import FrequencyResponse

_OMEGA_NAMES = {"w", "ω", "omega", "wout", "angular"}
_FREQUENCY_WORD = re.compile(r"freq\w*|fréq\w*|frecuencia|частота|频率|omega|ω")
_ENTRY = re.compile(
    r"(?:([a-z]+) ?)?(?:(?<=[a-z])(\d)(\d)|[(\[]?(\d{1,3}), ?(\d{1,3})[)\]]?)", re.I
)
_RATIO = re.compile(r"/|\b(math|ratio|transfer|tf|frf)\b", re.I)


def frequency_column(table: Table) -> Column | None:
    """The first column that its heading calls a frequency, preferring one with a unit."""

    def is_named(column: Column) -> bool:
        words = column.words
        short = words in (["f"], ["w"], ["wout"]) and not column.unit
        return short or (any(map(_FREQUENCY_WORD.fullmatch, words)) and "response" not in words)

    real = [column for column in table.columns if column.finite.size]
    with_unit = [column for column in real if standard_unit(column.unit) in HERTZ]
    named = [column for column in real if is_named(column)]
    return next(iter([c for c in named if c in with_unit] + with_unit + named), None)


def as_frequency_response(table: Table, options: ReadOptions) -> FrequencyResponse:
    """One trace, the traces that `outputs` picks, or a matrix of traces named like S21."""
    if options.frequency is not None:
        axis = table.pick([options.frequency], "frequency")[0]
    else:
        axis = frequency_column(table) or table.columns[0]
    unit, notes = _frequency_unit(table, axis, options)
    traces = _traces(table, axis, options)
    grid = _as_matrix(traces)
    if grid is None:
        chosen, reference = _chosen(table, traces, options, notes)
    else:
        chosen, reference = [trace for row in grid.values() for trace in row.values()], []
    results = [trace_values(table, trace, options) for trace in chosen + reference]
    values = np.column_stack([result[0] for result in results])
    if reference:
        values = values[:, :-1] / values[:, -1:]
    hz = table.numbers(axis) * HERTZ[unit]
    rows, skipped = table.complete_rows((np.abs(hz) < 1e300) & np.isfinite(values).all(axis=1), 1)
    rows, remarks = _checked_sweep(table, hz, values, rows)
    source = f"{len(chosen)} traces" if len(chosen) > 2 else ", ".join(map(str, chosen))
    summary = (
        f"{table.description}: a frequency response of {len(rows)} sample(s) {span(hz[rows])}. "
        f"Frequency from {axis} in {unit}; {results[0][1]} from {source}"
        f"{f', divided by {reference[0]}' if reference else ''}."
    )
    notes += [note for result in results[:2] for note in result[2]]
    unused = table.left_out([axis, *(c for trace in chosen + reference for c in trace.columns)])
    notes = [summary, *notes, *unused, *table.notes, *skipped, *remarks]
    if grid is not None:
        data = _matrix_response(grid, values[rows], hz[rows], notes)
        return with_ports(table.path, data, options)
    names = [trace.name for trace in chosen]
    return FrequencyResponse(
        values[rows, :, None], hz=hz[rows], output_names=names if all(names) else None, notes=notes
    )


def _frequency_unit(table: Table, axis: Column, options: ReadOptions) -> tuple[str, list[str]]:
    stated = table.stated(r"freq\w*[ _]units?\W+([\w/]+)")
    named = [axis.unit] if axis.unit else [*words_of(axis.label), stated[1] if stated else ""]
    for unit in (options.frequency_unit, *map(standard_unit, named)):
        if unit in HERTZ:
            return unit, []
    remedy = option("frequency_unit")
    if axis.unit or axis is not frequency_column(table):
        raise table.unclear(f"the unit of frequency in {axis} is unknown", f"Give {remedy}")
    unit = "rad/s" if _OMEGA_NAMES & set(axis.words) else "Hz"
    return unit, [f"{axis} names no unit, so {unit} was assumed. If not, give {remedy}."]


def _traces(table: Table, axis: Column, options: ReadOptions) -> list[Trace]:
    others = [
        column for column in table.columns if column is not axis and column.values is not None
    ]
    traces, form = named_traces(others), options.value_format
    fitting = [t for t in traces if not form or len(t.columns) == 1 or t.is_polar == (form != "ri")]
    if fitting:
        return fitting
    others = [column for column in others if column.finite.size and column.number > axis.number]
    if len(others) < 2 or not form:
        raise table.unclear(
            "no magnitude with its phase, or real with its imaginary part, was found",
            "Export both. If they are the columns after the frequency, give "
            f"{option('value_format')}: real and imaginary, magnitude and phase, or dB and phase",
        )
    return [Trace(pair, form != "ri") for pair in zip(others[::2], others[1::2], strict=False)]


def _as_matrix(traces: list[Trace]) -> dict[int, dict[int, Trace]] | None:
    """Traces by output and input, if several are named like S21 and fill a rectangle."""
    matches = [_ENTRY.fullmatch(trace.name) for trace in traces]
    entries = {
        (int(match[2] or match[4]), int(match[3] or match[5])): trace
        for match, trace in zip(matches, traces, strict=True)
        if match and (match[1] or "").lower() not in ("ch", "channel", "trace", "tr")
    }
    rows, columns = (sorted({entry[side] for entry in entries}) for side in (0, 1))
    if not 1 < len(traces) == len(entries) == len(rows) * len(columns):
        return None
    if len({match[1] for match in matches if match}) > 1:
        return None
    return {row: {column: entries[row, column] for column in columns} for row in rows}


def _matrix_response(
    grid: dict[int, dict[int, Trace]], values: Array, hz: Array, notes: list[str]
) -> FrequencyResponse:
    first = next(iter(grid.values()))
    letter = re.sub(r"[\W\d]", "", next(iter(first.values())).name).upper()
    is_whole = list(grid) == list(first) == list(range(1, len(grid) + 1))
    # H and G are as often a plain transfer matrix, and Y an output.
    return FrequencyResponse(
        values.reshape(len(hz), len(grid), len(first)),
        hz=hz,
        kind=letter if is_whole and letter in ("S", "Z") else None,
        output_names=None if is_whole else [f"port {row}" for row in grid],
        input_names=None if is_whole else [f"port {column}" for column in first],
        notes=notes,
    )


def _chosen(
    table: Table, traces: list[Trace], options: ReadOptions, notes: list[str]
) -> tuple[list[Trace], list[Trace]]:
    """The traces to return, and the one to divide them by, if any."""
    if options.ports:
        raise table.error(f"the table has no ports. Pick its traces with {option('outputs')}.")
    names = [
        [trace.name or str(trace), *(text for c in trace.columns for text in (c.label, c.name))]
        for trace in traces
    ]

    def picked(keys: tuple[Key, ...] | None, argument: str) -> list[Trace]:
        return [traces[k] for k in pick(table.path, keys or (), names, "traces", argument)]

    chosen, reference = picked(options.outputs, "outputs"), picked(options.inputs, "inputs")
    if len(reference) > 1 or set(reference) & set(chosen or traces[:1] * (len(traces) == 1)):
        raise table.error(
            f"{option('inputs')} must name one other trace, to divide the outputs by."
        )
    rest = [trace for trace in traces if trace not in reference]
    ratios = [trace for trace in rest if _RATIO.search(trace.name) and not reference]
    if chosen or len(rest) == 1:
        return chosen or rest, reference
    remedy = f"with {option('outputs')}, and one to divide by with {option('inputs')}"
    if len(ratios) != 1:
        listed = listing([each[0] for each in names])
        raise table.error(f"there are {len(traces)} traces: {listed}. Pick one or more {remedy}.")
    notes.append(f"Of {len(traces)} traces, the ratio was taken. Pick others {remedy}.")
    return ratios, []


def _checked_sweep(table: Table, hz: Array, values: Array, rows: Array) -> tuple[Array, list[str]]:
    remarks = []
    if (negative := hz[rows] < 0).all():
        raise table.unclear("every frequency is negative", f"Name them with {option('frequency')}")
    if negative.any():
        remarks.append(f"Skipped {negative.sum()} row(s) with a negative frequency.")
    rows = rows[~negative]
    _, first, inverse = np.unique(hz[rows], return_index=True, return_inverse=True)
    repeats = len(rows) - len(first)
    differences = values[rows] - values[rows[first[inverse]]]
    if 4 * repeats > len(rows) and np.linalg.norm(differences) > 0.1 * np.linalg.norm(values[rows]):
        raise table.error(
            "frequencies repeat from here on with other values, as if the file held several "
            "sweeps. Keep one sweep a file, and give frequencies enough digits.",
            rows[np.argmax(first[inverse] != np.arange(len(rows)))],
        )
    return rows, remarks + sweep_remarks(hz[rows])


def sweep_remarks(hz: Array) -> list[str]:
    """Notes on frequencies that are out of order or repeated."""
    remarks = []
    if (np.diff(hz) < 0).any():
        remarks.append("The frequencies were not in rising order, and have been sorted.")
    if repeats := len(hz) - len(np.unique(hz)):
        remarks.append(f"{repeats} sample(s) repeat a frequency; all were kept.")
    return remarks
