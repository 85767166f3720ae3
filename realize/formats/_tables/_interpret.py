"""Whether a table is a frequency response, and how its columns pair into complex traces."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from realize._core.arrays import Array
from realize._core.notes import Note
from realize._core.text import HERTZ, RADIANS, listing, plural, span, standard_unit
from realize.formats._coherence import coherence_uncertainty, stated_averages, unused_coherence
from realize.formats._options import (
    RESPONSE_OPTIONS,
    TIME_OPTIONS,
    Key,
    ReadOptions,
    numbered_names,
    option,
    picked_indices,
    select_ports,
    sweep_notes,
)
from realize.formats._source import ContentError
from realize.formats._tables._record import as_time_record, named_time_columns
from realize.formats._tables._table import DataColumn, DataTable, words_of
from realize.measurements import FrequencyResponse, TimeRecord

# Loudspeaker files have fixed columns: Hz, then dB or ohms, then degrees.
_FIXED_FORMATS = {".frd": "db", ".zma": "ma"}
_OMEGA_NAMES = {"w", "ω", "omega", "wout", "angular"}
_FREQUENCY_WORD = re.compile(r"freq\w*|fréq\w*|frecuencia|частота|频率|omega|ω")
# The name of an entry of a matrix, such as S21 or H(2,1).
_ENTRY = re.compile(
    r"(?:([a-z]+) ?)?(?:(?<=[a-z])(\d)(\d)|[(\[]?(\d{1,3}), ?(\d{1,3})[)\]]?)", re.I
)
_RATIO = re.compile(r"/|\b(math|ratio|transfer|tf|frf)\b", re.I)
# The first part with a word in the heading wins: "Gain (Real)" is a real part.
_PARTS = {
    "real": "re real realteil zreal zre",
    "imag": "im imag imaginary imaginärteil zimag zim",
    "phase": "phase phases ph pha phi φ angle ang arg theta θ zphz fase deg degree degrees rad",
    "magnitude": "magnitude mag magn amplitude ampl amp gain abs modulus mod zmod spl db dbm dbv "
    "betrag linear lin logmag",
}
_PART_WORDS = {word for words in _PARTS.values() for word in words.split()} | {"part", "of"}
_OTHER_WORDS = {"delay", "std", "error", "uncertainty", "sigma", "margin"}
# A bare gamma is a reflection coefficient, and so is a capital Γ.
_COHERENCE = re.compile(
    r"(?<![^\W\d_])(?:[ck]oh(?:[eéä]ren(?:ce|cy|z|cia|za)|ere)?(?:\^2)?|msc|cxy"
    r"|(?:gamma|(?-i:γ))\|?[ _]?(?:\^|\*\*)?(?:2|²|sq(?:uared?)?))(?![^\W\d_])",
    re.I,
)


@dataclass(frozen=True)
class Trace:
    """One complex column, real and imaginary parts, or a magnitude and a phase."""

    columns: tuple[DataColumn, ...]
    is_polar: bool = False

    @property
    def name(self) -> str:
        return _trace_name(self.columns[0])

    def __str__(self) -> str:
        return " and ".join(map(str, self.columns))


def interpret(
    table: DataTable, options: ReadOptions, suffix: str
) -> FrequencyResponse | TimeRecord:
    """The measurement in a table. The options decide its kind, then headings, then numbers."""
    for_time = options.given(*TIME_OPTIONS)
    for_response = options.given(*RESPONSE_OPTIONS, "band", "ports")
    if for_time and for_response:
        raise ContentError(
            f"{option(for_time[0], choices=False)} is for time records, and "
            f"{option(for_response[0], choices=False)} for frequency responses. Leave one out."
        )
    form = _FIXED_FORMATS.get(suffix.lower())
    if form and not for_time and _frequency_column(table) is None:
        options = replace(
            options,
            frequency_unit=options.frequency_unit or "Hz",
            value_format=options.value_format or form,
            phase_unit=options.phase_unit or "deg",
        )
    if options.given(*RESPONSE_OPTIONS) or (not for_time and _is_response(table, options)):
        return _as_frequency_response(table, options)
    options.refuse("a time record", "band", "ports")
    return as_time_record(table, options)


def has_frequency_axis(table: DataTable, options: ReadOptions) -> bool:
    """Whether a column is headed as frequencies, and nothing gives times."""
    has_times = options.given("time", "dt") or named_time_columns(table)
    return not has_times and _frequency_column(table) is not None


def _is_response(table: DataTable, options: ReadOptions) -> bool:
    """Whether the headings or the numbers show a response. Raises if they could show either."""
    axis, clocks = _frequency_column(table), named_time_columns(table)
    traces = _named_traces([column for column in table.columns if column is not axis])
    if axis is not None and traces:
        return True
    if clocks or (options.inputs and options.outputs):
        return False
    if traces:
        return True
    # A drive's frequency can be an input too, but then it is no sweep.
    if axis is not None and ((axis.steps > 0).all() or (axis.steps < 0).all()):
        return True
    if _may_be_a_sweep(table):
        raise table.column_error(
            "nothing says whether this is a frequency response or a time record",
            f"For a response give {option('frequency_unit')}, and {option('value_format')}. For a "
            f"record give {option('time')} or {option('dt')}",
        )
    return False


def _may_be_a_sweep(table: DataTable) -> bool:
    """Whether an ordered first column is followed by a pair that moves as a response does."""
    columns = [column for column in table.columns if column.finite.size]
    if len(columns) < 3 or any(column.is_stepped() for column in columns[:3]):
        return False
    rows = np.column_stack([column.values for column in columns[:3] if column.values is not None])
    axis, first, second = rows[np.isfinite(rows).all(axis=1)].T
    steps = np.diff(axis)
    if len(axis) < 3 or max(np.mean(steps >= 0), np.mean(steps <= 0)) < 0.95:
        return False
    if not columns[0].steps_evenly():
        return True
    # A response circles clockwise, and an output that lags its input draws loops the other way.
    x, y = ((part - part.mean()) / (part.std() or 1) for part in (first, second))
    z = (x + 1j * y)[:: 1 if axis[-1] > axis[0] else -1]
    turns = (z[:-1].conj() * z[1:]).imag
    if turns.sum() < -0.3 * np.abs(turns).sum():
        return True
    # A phase mostly falls, apart from its wraps.
    for period in (360, 2 * np.pi):
        phase = np.unwrap(second, period=period)
        spans = np.ptp(phase) > period / 12 and (period == 360 or np.abs(second).max() < 7)
        if spans and np.corrcoef(axis, phase)[0, 1] < -0.6:
            return True
    return False


def _frequency_column(table: DataTable) -> DataColumn | None:
    """The first column that its heading calls a frequency, preferring one with a unit."""

    def is_named(column: DataColumn) -> bool:
        words = column.words
        short = words in (["f"], ["w"], ["wout"]) and not column.unit
        return short or (any(map(_FREQUENCY_WORD.fullmatch, words)) and "response" not in words)

    real = [column for column in table.columns if column.finite.size]
    with_unit = [column for column in real if standard_unit(column.unit) in HERTZ]
    named = [column for column in real if is_named(column)]
    return next(iter([c for c in named if c in with_unit] + with_unit + named), None)


def _as_frequency_response(table: DataTable, options: ReadOptions) -> FrequencyResponse:
    """One trace, the traces that `outputs` picks, or a matrix of traces named like S21."""
    if options.frequency is not None:
        axis = table.pick([options.frequency], "frequency")[0]
    else:
        axis = _frequency_column(table) or table.columns[0]
    unit = _frequency_unit(table, axis, options)
    traces = _find_traces(table, axis, options)
    entries = _matrix_entries(traces)
    if not entries:
        chosen, reference = _selected_traces(table, traces, options)
    else:
        chosen, reference = list(entries.values()), []
    results = [_trace_values(table, trace, options) for trace in chosen + reference]
    used = [axis, *(column for trace in chosen + reference for column in trace.columns)]
    coherences = _coherence_columns(table, traces, chosen, reference)
    table.note_unused(used + coherences)
    values = np.column_stack([column for column, _ in results])
    source = f"{len(chosen)} traces" if len(chosen) > 2 else ", ".join(map(str, chosen))
    if reference:
        values, source = values[:, :-1] / values[:, -1:], f"{source}, divided by {reference[0]}"
    hz = table.numbers(axis) * HERTZ[unit]
    numbers = np.column_stack([np.where(np.abs(hz) < 1e300, hz, np.nan), values])
    rows = table.complete_rows(numbers, used, 1)
    rows = _sweep_rows(table, hz, values, rows)
    hz, values = hz[rows], values[rows]
    errors = _uncertainty(table, coherences, rows, hz, values)
    summary = (
        f"{table.description}: a frequency response of {plural(len(rows), 'sample')} "
        f"{span(hz, 'Hz')}. Frequency from {axis} in {unit}; {results[0][1]} from {source}."
    )
    notes = [Note("read_as", summary), *table.notes, *sweep_notes(hz)]
    if entries:
        return select_ports(_matrix_response(entries, values, errors, hz, notes), options)
    names = [trace.name for trace in chosen]
    return FrequencyResponse(
        values[:, :, None],
        hz=hz,
        uncertainty=None if errors is None else errors[:, :, None],
        output_names=names if all(names) else None,
        notes=notes,
    )


def _is_coherence(column: DataColumn) -> bool:
    return _COHERENCE.search(_spaced(column.label)) is not None


def _coherence_columns(
    table: DataTable, traces: list[Trace], chosen: list[Trace], reference: list[Trace]
) -> list[DataColumn]:
    """The coherence of each chosen trace, by name or else by order; none unless each has one."""
    columns = [column for column in table.columns if _is_coherence(column) and column.finite.size]

    def is_named_after(column: DataColumn, trace: Trace) -> bool:
        # "Coh 2,1" and "Coherence S21" both belong to S21.
        own = "".join(words_of(_COHERENCE.sub("", _spaced(column.name))))
        whole = "".join(words_of(trace.name))
        return bool(own) and own in (whole, re.sub(r"\D", "", whole))

    owned = {t: column for column in columns for t in traces if is_named_after(column, t)}
    if not owned and len(columns) == len(traces):
        owned = dict(zip(traces, columns, strict=True))
    # The only coherence beside the spectra of two channels is that of their ratio.
    is_ratio = len(traces) == 2 if reference else _RATIO.search(chosen[0].name)
    if not owned and len(columns) == len(chosen) == 1 and is_ratio:
        return columns
    if not reference and all(trace in owned for trace in chosen):
        return [owned[trace] for trace in chosen]
    if columns:
        table.notes.append(unused_coherence("not every response has a column of its own")[1])
    return []


def _uncertainty(
    table: DataTable, coherences: list[DataColumn], rows: Array, hz: Array, values: Array
) -> Array | None:
    """The standard errors of the `values` from these rows, if their coherences give any."""
    if not coherences:
        return None
    coherence = np.column_stack([c.values[rows] for c in coherences if c.values is not None])
    source = f"the coherence in {listing(coherences, 3)}"
    errors, note = coherence_uncertainty(
        hz, values, coherence, stated_averages(table.preamble), source
    )
    table.notes.append(note)
    return errors


def _frequency_unit(table: DataTable, axis: DataColumn, options: ReadOptions) -> str:
    stated = table.stated(r"freq\w*[ _]units?\W+([\w/]+)")
    named = [axis.unit] if axis.unit else [*words_of(axis.label), stated[1] if stated else ""]
    for unit in (options.frequency_unit, *map(standard_unit, named)):
        if unit in HERTZ:
            return unit
    remedy = option("frequency_unit")
    if axis.unit or axis is not _frequency_column(table):
        raise table.column_error(f"the unit of frequency in {axis} is unknown", f"Give {remedy}")
    unit = "rad/s" if _OMEGA_NAMES & set(axis.words) else "Hz"
    table.note_unit(axis, unit, remedy)
    return unit


def _find_traces(table: DataTable, axis: DataColumn, options: ReadOptions) -> list[Trace]:
    """The traces that the headings show, or else pairs of columns in `value_format`."""
    others = [c for c in table.columns if c is not axis and c.values is not None]
    others = [column for column in others if not _is_coherence(column)]
    traces, form = _named_traces(others), options.value_format
    fitting = [t for t in traces if not form or len(t.columns) == 1 or t.is_polar == (form != "ri")]
    if fitting:
        return fitting
    others = [column for column in others if column.finite.size and column.number > axis.number]
    if len(others) < 2 or not form:
        raise table.column_error(
            "no magnitude with its phase, or real with its imaginary part, was found",
            "Export both. If they are the columns after the frequency, give "
            f"{option('value_format')}: real and imaginary, magnitude and phase, or dB and phase",
        )
    return [Trace(pair, form != "ri") for pair in zip(others[::2], others[1::2], strict=False)]


def _matrix_entries(traces: list[Trace]) -> dict[tuple[int, int], Trace]:
    """Traces by output and input, row by row, if several are named like S21 and fill a matrix."""
    matches = [_ENTRY.fullmatch(trace.name) for trace in traces]
    entries = {
        (int(match[2] or match[4]), int(match[3] or match[5])): trace
        for match, trace in zip(matches, traces, strict=True)
        if match and (match[1] or "").lower() not in ("ch", "channel", "trace", "tr")
    }
    rows, columns = ({entry[side] for entry in entries} for side in (0, 1))
    is_full = 1 < len(traces) == len(entries) == len(rows) * len(columns)
    has_one_letter = len({match[1] for match in matches if match}) == 1
    return dict(sorted(entries.items())) if is_full and has_one_letter else {}


def _matrix_response(
    entries: dict[tuple[int, int], Trace],
    values: Array,
    errors: Array | None,
    hz: Array,
    notes: list[Note],
) -> FrequencyResponse:
    rows, columns = (sorted({entry[side] for entry in entries}) for side in (0, 1))
    letter = re.sub(r"[\W\d]", "", entries[rows[0], columns[0]].name).upper()
    is_whole = rows == columns == list(range(1, len(rows) + 1))
    # H and G are as often a plain transfer matrix, and Y an output.
    return FrequencyResponse(
        values.reshape(len(hz), len(rows), len(columns)),
        hz=hz,
        uncertainty=None if errors is None else errors.reshape(len(hz), len(rows), len(columns)),
        kind=letter if is_whole and letter in ("S", "Z") else None,
        output_names=None if is_whole else [f"port {row}" for row in rows],
        input_names=None if is_whole else [f"port {column}" for column in columns],
        notes=notes,
    )


def _selected_traces(
    table: DataTable, traces: list[Trace], options: ReadOptions
) -> tuple[list[Trace], list[Trace]]:
    """The traces to return, and the one to divide them by, if any."""
    if options.ports:
        raise ContentError(f"the table has no ports. Pick its traces with {option('outputs')}.")
    names = [
        [trace.name or str(trace), *(text for c in trace.columns for text in (c.label, c.name))]
        for trace in traces
    ]

    def picked(keys: tuple[Key, ...] | None, argument: str) -> list[Trace]:
        return [traces[k] for k in picked_indices(keys or (), names, "traces", argument)]

    chosen, reference = picked(options.outputs, "outputs"), picked(options.inputs, "inputs")
    rest = [trace for trace in traces if trace not in reference]
    if len(reference) > 1 or set(reference) & set(chosen) or not rest:
        raise ContentError(f"{option('inputs')} must name one other trace, to divide by.")
    ratios = [trace for trace in rest if _RATIO.search(trace.name) and not reference]
    if chosen or len(rest) == 1:
        return chosen or rest, reference
    remedy = f"with {option('outputs')}, and one to divide by with {option('inputs')}"
    if len(ratios) != 1:
        listed = numbered_names([each[0] for each in names])
        raise ContentError(f"there are {len(traces)} traces: {listed}. Pick one or more {remedy}.")
    text = f"Of {len(traces)} traces, the ratio was taken. Pick others {remedy}."
    table.notes.append(Note("trace_assumed", text))
    return ratios, []


def _sweep_rows(table: DataTable, hz: Array, values: Array, rows: Array) -> Array:
    """Those of `rows` whose frequency is not negative. Several sweeps are refused."""
    if (negative := hz[rows] < 0).all():
        remedy = f"Name them with {option('frequency')}"
        raise table.column_error("every frequency is negative", remedy)
    if negative.any():
        text = f"Skipped {plural(negative.sum(), 'row')} with a negative frequency."
        table.notes.append(Note("samples_skipped", text))
    rows = rows[~negative]
    _, first, inverse = np.unique(hz[rows], return_index=True, return_inverse=True)
    repeats = len(rows) - len(first)
    differences = values[rows] - values[rows[first[inverse]]]
    if 4 * repeats > len(rows) and np.linalg.norm(differences) > 0.1 * np.linalg.norm(values[rows]):
        raise table.row_error(
            "frequencies repeat from here on with other values, as if the file held several "
            "sweeps. Keep one sweep a file, and give frequencies enough digits.",
            rows[np.argmax(first[inverse] != np.arange(len(rows)))],
        )
    return rows


def _named_part(column: DataColumn) -> str | None:
    """What the heading calls the column: a key of `_PARTS`, "complex", or None."""
    words = set(words_of(column.label)) | {column.unit.lower()}
    if column.values is None or words & _OTHER_WORDS or _is_coherence(column):
        return None
    if np.iscomplexobj(column.values):
        return "complex"
    if primes := re.search(r"""\w('+|")$""", column.name):
        return "real" if primes[1] == "'" else "imag"
    if standard_unit(column.unit) in RADIANS:
        return "phase"
    found = next((part for part, known in _PARTS.items() if words & set(known.split())), None)
    return found or ("magnitude" if "|" in column.name or _is_decibel(column) else None)


def _is_decibel(column: DataColumn) -> bool:
    words = {*words_of(column.label), column.unit.lower().replace(" ", "")}
    return any(re.fullmatch(r"db\w{0,3}|spl|logmag|decibels?", word) for word in words)


def _spaced(heading: str) -> str:
    """The heading with camelCase taken apart."""
    return re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", heading)


def _trace_name(column: DataColumn) -> str:
    """The heading without the words that say which part it is."""
    name = _spaced(column.name)
    name = re.sub(r"[^\W\d_]+", lambda m: "" if m[0].lower() in _PART_WORDS else m[0], name)
    name = re.sub(r"\(\s*\)", "", name).strip(" _-:|'\".")
    return " ".join(re.sub(r"^\((.*)\)$", r"\1", name).split())


def _named_traces(columns: Sequence[DataColumn]) -> list[Trace]:
    """The traces that the headings show, from left to right."""
    parts = {column: _named_part(column) for column in columns}
    stems = {column: _trace_name(column).casefold() for column in columns}
    traces = [Trace((column,)) for column in columns if parts[column] == "complex"]
    for first_part, second_part in (("real", "imag"), ("magnitude", "phase")):
        firsts = [column for column in columns if parts[column] == first_part]
        single = []
        for second in (column for column in columns if parts[column] == second_part):
            alike = [first for first in firsts if stems[first] == stems[second]]
            if not alike:
                single.append(second)
                continue
            # A drive level may be called amplitude too, but the response is the one in dB.
            ranks = [(not _is_decibel(c), abs(c.number + 0.5 - second.number)) for c in alike]
            firsts.remove(first := alike[ranks.index(min(ranks))])
            traces.append(Trace((first, second), second_part == "phase"))
        if second_part == "phase" and not firsts and not traces and len(columns) == 2:
            firsts = [c for c in columns if parts[c] is None and not _OTHER_WORDS & set(c.words)]
        if len(single) == len(firsts) == 1 and not _are_different_channels(firsts[0], single[0]):
            traces.append(Trace((firsts[0], single[0]), second_part == "phase"))
    # Some instruments write each trace in both forms.
    cartesian = {trace.name for trace in traces if not trace.is_polar}
    traces = [trace for trace in traces if not (trace.is_polar and trace.name in cartesian)]
    return sorted(traces, key=lambda trace: trace.columns[0].number)


def _are_different_channels(one: DataColumn, other: DataColumn) -> bool:
    """Whether two headings name different channels. "Trace 1" and "Trace 2" do not."""
    names = _trace_name(one).lower(), _trace_name(other).lower()
    stems = [re.sub(r"\btr(ace)? ?\d", "", name).strip(" :") for name in names]
    return all(stems) and stems[0] != stems[1]


def _trace_values(table: DataTable, trace: Trace, options: ReadOptions) -> tuple[Array, str]:
    """The complex values of a trace, and in words the form that the table has them in."""
    if len(trace.columns) == 1:
        return table.numbers(trace.columns[0], real=False), "complex numbers"
    first, second = map(table.numbers, trace.columns)
    # Impedance analysers list "-Z''" or "-Phase".
    second = -second if trace.columns[1].label.startswith("-") else second
    if not trace.is_polar:
        return first + 1j * second, "real and imaginary parts"
    in_decibels = _in_decibels(table, trace.columns[0], options)
    unit = _phase_unit(table, trace.columns[1], options)
    values = (10 ** (first / 20) if in_decibels else first) * np.exp(1j * RADIANS[unit] * second)
    form = f"{'dB' if in_decibels else 'magnitude'} and {'degrees' if unit == 'deg' else 'radians'}"
    return values, form


def _in_decibels(table: DataTable, column: DataColumn, options: ReadOptions) -> bool:
    """Whether a magnitude is in dB: by the option, by its heading, or by its sign."""
    if options.value_format == "db" or (_is_decibel(column) and not options.value_format):
        return True
    remedy = "value_format= (--value-format) as db or ma"
    is_linear = options.value_format or column.unit or {"abs", "lin", "linear"} & set(column.words)
    if (column.finite < 0).any():
        if is_linear:
            row = int((table.numbers(column) < 0).argmax())
            raise table.row_error(f"the magnitude in {column} is negative. Give {remedy}.", row)
        table.note_unit(column, "dB, since it goes below zero", remedy)
        return True
    if not is_linear:
        if "gain" in column.words:
            raise ContentError(f"{column} can be in dB or a plain ratio. Give {remedy}.")
        table.note_unit(column, "linear", remedy)
    return False


def _phase_unit(table: DataTable, column: DataColumn, options: ReadOptions) -> str:
    """The key of `RADIANS`: by the option, by the heading or preamble, or by the values."""
    stated = table.stated(r"phase[ _]units?\W+(\w+)")
    named = [column.unit, *words_of(column.label), stated[1] if stated else ""]
    for unit in (options.phase_unit, *map(standard_unit, named)):
        if unit in RADIANS:
            return unit
    largest, jumps = np.abs(column.finite).max(initial=0), np.abs(column.steps)
    # Wrapped phase shows its unit by the size of its jumps.
    if largest <= 6.3 and (jumps > 5).any():
        unit = "rad"
    elif largest > 6.3 and (largest <= 360 or np.median(jumps) > np.pi if jumps.size else True):
        unit = "deg"
    else:
        raise ContentError(f"{column} can be in degrees or radians. Give {option('phase_unit')}.")
    table.note_unit(column, unit, option("phase_unit"))
    return unit
