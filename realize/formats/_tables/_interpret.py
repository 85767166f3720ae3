"""Whether a table is a frequency response or a time record."""

from dataclasses import replace

import numpy as np

from realize.formats._options import RESPONSE_OPTIONS, TIME_OPTIONS, ReadOptions, option
from realize.formats._source import ContentError
from realize.formats._tables._record import as_time_record
from realize.formats._tables._response import as_frequency_response, frequency_column, named_traces
from realize.formats._tables._roles import is_stepped
from realize.formats._tables._table import DataTable
from realize.formats._tables._time_axis import named_time_columns, steps_evenly
from realize.measurements import FrequencyResponse, TimeRecord

# Loudspeaker files have fixed columns: Hz, then dB or ohms, then degrees.
_FIXED_FORMATS = {".frd": "db", ".zma": "ma"}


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
    if form and not for_time and frequency_column(table) is None:
        options = replace(
            options,
            frequency_unit=options.frequency_unit or "Hz",
            value_format=options.value_format or form,
            phase_unit=options.phase_unit or "deg",
        )
    if options.given(*RESPONSE_OPTIONS) or (not for_time and _is_response(table, options)):
        return as_frequency_response(table, options)
    options.refuse("a time record", "band", "ports")
    return as_time_record(table, options)


def has_frequency_axis(table: DataTable, options: ReadOptions) -> bool:
    """Whether a column is headed as frequencies, and nothing gives times."""
    has_times = options.given("time", "dt") or named_time_columns(table)
    return not has_times and frequency_column(table) is not None


def _is_response(table: DataTable, options: ReadOptions) -> bool:
    """Whether the headings or the numbers show a response. Raises if they could show either."""
    axis, clocks = frequency_column(table), named_time_columns(table)
    traces = named_traces([column for column in table.columns if column is not axis])
    if axis is not None and traces:
        return True
    if clocks or (options.inputs and options.outputs):
        return False
    if traces:
        return True
    if axis is not None:
        # A drive's frequency can be an input too, but then it is no sweep.
        steps = np.diff(axis.finite)
        if (steps > 0).all() or (steps < 0).all():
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
    if len(columns) < 3 or any(is_stepped(column) for column in columns[:3]):
        return False
    rows = np.column_stack([column.values for column in columns[:3] if column.values is not None])
    axis, first, second = rows[np.isfinite(rows).all(axis=1)].T
    steps = np.diff(axis)
    if len(axis) < 3 or max(np.mean(steps >= 0), np.mean(steps <= 0)) < 0.95:
        return False
    if not steps_evenly(columns[0]):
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
