"""`realize compare`."""

from pathlib import Path
from typing import Annotated

import typer

import realize
from realize._core.summary import labelled, summary_rows
from realize.cli._flags import AsJson, Intersample, ModelFile, Reading, flag, with_reading_flags
from realize.cli._output import show_json, show_rows
from realize.errors import InputError


@with_reading_flags()
def command(
    *,
    reading: Reading,
    model: ModelFile,
    file: Annotated[Path, typer.Argument(help="A time record.", metavar="FILE")],
    start: Annotated[
        str, flag("NAME", "Before the record: auto, steady, rest or running.")
    ] = "auto",
    offset: Annotated[bool, typer.Option(help="Whether to estimate the outputs' offsets.")] = True,
    intersample: Intersample = "auto",
    as_json: AsJson = False,
) -> None:
    """Simulate a model with the inputs of a record, and measure the error of its outputs."""
    from realize.measurements import TimeRecord
    from realize.records import compare

    loaded, record = realize.load(model), realize.read(file, **reading)
    if not isinstance(record, TimeRecord):
        raise InputError(f"{file} holds a frequency response. Name a log of inputs and outputs.")
    comparison = compare(loaded, record, start=start, offset=offset, intersample=intersample)
    if as_json:
        show_json({"file": str(file), **comparison.as_json(), "reading": list(record.notes)})
    else:
        show_rows(labelled({"Data": [str(file), *record.notes]}) + summary_rows(comparison))
