"""The table of inputs that `realize simulate` drives a model with."""

from pathlib import Path
from typing import Any

import numpy as np

from realize._core.arrays import Array
from realize._core.files import as_path
from realize.cli._output import complain
from realize.errors import FormatError
from realize.formats.internal import (
    SIZE_LIMIT,
    Column,
    ReadOptions,
    Table,
    find_clock,
    find_roles,
    frequency_column,
    in_order,
    named_role,
    named_time_columns,
    open_file,
    read_bytes,
)
from realize.models import DDAE


def read_input(
    source: Path, reading: dict[str, Any], model: DDAE, driven: list[int]
) -> tuple[Array, Array]:
    """Unlike a measured record, the file needs no output. Inputs that are not driven are zero."""
    path, options = as_path(source), ReadOptions.checked(**reading)
    with np.errstate(all="ignore"):
        table = open_file(path, read_bytes(path, SIZE_LIMIT), options)
        if not isinstance(table, Table) or _runs_over_frequency(table, options):
            raise FormatError(f"{source} is a frequency response. Give --input a table over time.")
        clock = find_clock(table, options)
        if clock.source.startswith("the order of the rows"):
            raise table.unclear("the times are missing", "Give --time, or --dt for even rows")
        names = [model.ports.input_names[k] for k in driven] if model.ports.input_names else []
        columns = _input_columns(table, clock.columns, options, names, len(driven))
        numbers = np.column_stack([clock.t, *map(table.numbers, columns)])
        rows, skipped = table.complete_rows(np.isfinite(numbers).all(axis=1), 2)
        rows, ordering = in_order(table, numbers, rows)
    read = f"{source}: time from {clock.source}; input {', '.join(map(str, columns))}."
    complain("\n".join([read, *clock.notes, *table.notes, *skipped, *ordering]))
    u = np.zeros((len(rows), model.inputs))
    u[:, driven] = numbers[rows, 1:]
    return numbers[rows, 0], u


def _runs_over_frequency(table: Table, options: ReadOptions) -> bool:
    has_times = options.given("time", "dt") or named_time_columns(table)
    return not has_times and frequency_column(table) is not None


def _input_columns(
    table: Table, clocks: list[Column], options: ReadOptions, names: list[str], count: int
) -> list[Column]:
    """By the flag, by the model's names, all there are, or as `realize.read` would."""
    # Remarks are no signal, but no other column may stand in for an input that holds only text.
    signals = [
        c
        for c in table.columns
        if c not in clocks and (c.finite.size or c.name in names or named_role(c) == "input")
    ]
    by_name = {column.name: column for column in signals[::-1]}
    if options.inputs:
        columns = table.pick(options.inputs, "inputs")
    elif names and by_name.keys() >= set(names):
        columns = [by_name[name] for name in names]
    elif len(signals) < 2 or (len(signals) <= count and "output" not in map(named_role, signals)):
        columns = signals
    else:
        try:
            columns = find_roles(table, clocks, options)[0]
        except FormatError:
            raise table.unclear("the inputs are not plain", "Name them with --inputs") from None
    if len(columns) != count:
        raise table.unclear(
            f"{len(columns)} column(s) were taken as inputs, but {count} must drive the model",
            "Name the columns with --inputs, and the model's inputs with --channel",
        )
    return columns
