"""`realize simulate`, and `realize compare`, which simulates with the inputs of a record."""

from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import realize
from realize._core.arrays import Array
from realize._core.checks import one_of
from realize._core.files import require_distinct, write_file
from realize._core.samples_csv import RESPONSE, samples_csv
from realize._core.summary import labelled, summary_rows
from realize._core.text import engineering, span
from realize.cli import _quantities
from realize.cli._flags import (
    AsJson,
    Intersample,
    ModelFile,
    Overwrite,
    Reading,
    flag,
    with_reading_flags,
)
from realize.cli._output import show, show_json, show_message, show_rows
from realize.errors import FormatError, InputError

_MOST_SAMPLES = 100_000_000


@with_reading_flags("inputs", "dt", "time", "time_unit", "decimal", "date_order", "sheet")
def command(
    *,
    reading: Reading,
    file: ModelFile,
    output: Annotated[
        Path | None, flag("CSV", "Write here, not to standard output.", "--output", "-o")
    ] = None,
    step: Annotated[bool, typer.Option("--step", help="A unit step: the default.")] = False,
    impulse: Annotated[bool, typer.Option("--impulse", help="A unit impulse.")] = False,
    source: Annotated[Path | None, flag("FILE", "A table of inputs over time.", "--input")] = None,
    channel: Annotated[
        list[str] | None, flag("NAME", "An input of the model to drive, by name or number from 1.")
    ] = None,
    until: Annotated[str | None, flag("TIME", "The last time: 40ns.")] = None,
    samples: Annotated[
        int | None, flag("N", "Evenly spaced output times.", min=2, max=_MOST_SAMPLES)
    ] = None,
    intersample: Annotated[
        str | None, flag("NAME", "--input between samples: linear (default), held or band_limited.")
    ] = None,
    hold: Annotated[bool, typer.Option("--hold", help="The same as --intersample held.")] = False,
    relative: Annotated[
        bool, typer.Option("--relative", help="Subtract the first sample of --input from all.")
    ] = False,
    rtol: Annotated[str, flag("ERROR", "The error of each step.")] = "1e-8",
    as_json: AsJson = False,
    overwrite: Overwrite = False,
) -> None:
    """Simulate a model from rest, and write its outputs as CSV.

    A step or an impulse goes to each input in turn, until the response has settled. With --input,
    the flags from --inputs on say how to read the file, and the output has the file's times.
    """
    from realize._estimation.intersample import INTERSAMPLE
    from realize.models import as_ddae
    from realize.simulation import impulse_response, step_response

    if step + impulse + (source is not None) > 1:
        raise InputError("Give only one of --step, --impulse and --input.")
    if hold and intersample is not None:
        raise InputError("--hold is the same as --intersample held. Give only one of the two.")
    for_file = {"intersample": intersample, "hold": hold, "relative": relative}
    if source is None and (idle := [*reading, *filter(for_file.get, for_file)]):
        raise InputError(
            f"--{idle[0].replace('_', '-')} is for an input file. Name one with --input, or shape "
            "the response with --channel, --until and --samples."
        )
    end = None if until is None else _quantities.seconds(until, "--until")
    tolerance = _quantities.fraction(rtol, "--rtol")
    model = as_ddae(realize.load(file))
    if not model.inputs:
        raise InputError(f"{file} has no input. Give it a B, or a history in realize.simulate.")
    require_distinct([output], [file, source])
    if output is not None and output.suffix.lower() != ".csv":
        raise FormatError(f"The result is CSV, but -o is {output}. End the name in .csv.")
    driven, headings = _driven_inputs(model, file, channel), _headings(model)
    if source is None:
        t = _response_times(model, driven, end, samples)
        respond = impulse_response if impulse else step_response
        y = np.hstack([respond(model, t, input=k, rtol=tolerance).y for k in driven])
        if model.inputs > 1 or model.ports.kind is not None:
            headings = [model.ports.entry_name(i, k) for k in driven for i in range(model.outputs)]
    else:
        times, u = _input_samples(source, reading, model, driven)
        t = times if end is None and samples is None else _output_times(times, end, samples)
        given = times, (u - u[0] if relative else u)
        how = one_of(intersample or ("held" if hold else "linear"), "--intersample", INTERSAMPLE)
        y = realize.simulate(model, t, given, rtol=tolerance, intersample=how, states=False).y
    if output is not None:
        write_file(output, samples_csv(t, y, headings).encode(), RESPONSE, overwrite=overwrite)
    if as_json:
        saved = None if output is None else str(output)
        show_json({"t": t.tolist(), "columns": headings, "y": y.tolist(), "saved": saved})
    elif output is None:
        show(samples_csv(t, y, headings).removesuffix("\n"))
    else:
        saved = f"{output}: {len(t)} times {span(t, 's')}"
        show_rows([("Columns", ", ".join(headings)), ("Saved", saved)])


def _input_samples(
    file: Path, reading: Reading, model: "realize.DDAE", driven: list[int]
) -> tuple[Array, Array]:
    """The times in `file`, and all inputs of the model there. Those not `driven` are zero."""
    from realize.formats.internal import ReadOptions, read_inputs

    names = [model.ports.input_names[k] for k in driven] if model.ports.input_names else []
    t, signals, notes = read_inputs(file, ReadOptions.checked(**reading), names, len(driven))
    show_message(f"{file}: " + "\n".join(notes))
    u = np.zeros((len(t), model.inputs))
    u[:, driven] = signals
    return t, u


def _driven_inputs(model: "realize.DDAE", file: Path, keys: list[str] | None) -> list[int]:
    """The indices of the inputs that --channel names; by default all."""
    names = model.ports.input_names or [f"u{k + 1}" for k in range(model.inputs)]
    known = {str(k + 1): k for k in range(model.inputs)} | {n: k for k, n in enumerate(names)}
    for key in keys or ():
        if key not in known:
            raise InputError(
                f"--channel is {key!r}, but the inputs of {file} are {', '.join(names):.200}. "
                f"Give one of them, or a number from 1 to {model.inputs}."
            )
    return list(dict.fromkeys(known[key] for key in keys) if keys else range(model.inputs))


def _output_times(given: Array, end: float | None, samples: int | None) -> Array:
    """The `given` times up to `end`, or so many even `samples` over that span."""
    end = given[-1] if end is None else end
    if samples is not None and end > given[0]:
        return np.linspace(given[0], end, samples)
    if not given[1] <= end <= given[-1] + 1e-9 * np.ptp(given):
        first, last = (engineering(time, "s", 9) for time in given[[1, -1]])
        raise InputError(f"--until is outside the input's times. Give {first} to {last}.")
    return given[given <= end + 1e-12 * np.ptp(given)]


def _response_times(
    model: "realize.DDAE", driven: list[int], end: float | None, samples: int | None
) -> Array:
    """The times of a step or an impulse response: up to `end`, or until it has settled."""
    from realize.simulation.internal import SAMPLES, natural_times

    if end is not None and not 0 < end < np.inf:
        raise InputError(f"--until is {end:g} s, but the response starts at 0. Give a later time.")
    count = samples or SAMPLES
    return natural_times(model, driven, count) if end is None else np.linspace(0, end, count)


def _headings(model: "realize.DDAE") -> list[str]:
    names = model.ports.output_names or [f"y{k + 1}" for k in range(model.outputs)]
    units = model.ports.output_units or [""] * model.outputs
    return [f"{name} ({unit})" if unit else name for name, unit in zip(names, units, strict=True)]


@with_reading_flags()
def compare_command(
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
