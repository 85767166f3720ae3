"""`realize simulate`."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import realize
from realize._core.arrays import Array
from realize._core.files import require_distinct, write_file
from realize._core.samples_csv import RESPONSE, samples_csv
from realize._core.text import engineering
from realize.cli import _quantities
from realize.cli._flags import Overwrite
from realize.cli._output import complain, show, show_json, show_rows
from realize.cli._reading import with_reading_flags
from realize.errors import FormatError, InputError

_TIME_FLAGS = {"inputs", "dt", "time", "time_unit", "decimal", "date_order", "sheet"}
_MOST_SAMPLES = 100_000_000

# Times, headings, and one column of values for each heading.
Response = tuple[Array, list[str], Array]


def _with_time_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Of the reading flags, only those that apply to a file of inputs."""
    own, full = inspect.signature(command).parameters, with_reading_flags(command)
    flags = inspect.signature(full).parameters
    unused = dict.fromkeys(flags.keys() - own.keys() - _TIME_FLAGS)

    @functools.wraps(full)
    def run(**given: Any) -> None:
        full(**given, **unused)

    kept = [flag for name, flag in flags.items() if name not in unused]
    run.__signature__ = inspect.Signature(kept)  # type: ignore[attr-defined]
    return run


@_with_time_flags
def command(
    *,
    reading: dict[str, Any],
    file: Annotated[Path, typer.Argument(help="A saved model.", metavar="MODEL")],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="CSV", help="Write here, not to standard output."),
    ] = None,
    step: Annotated[bool, typer.Option("--step", help="A unit step: the default.")] = False,
    impulse: Annotated[bool, typer.Option("--impulse", help="A unit impulse.")] = False,
    source: Annotated[
        Path | None, typer.Option("--input", metavar="FILE", help="The input that a table holds.")
    ] = None,
    channel: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="An input of the model to drive, by name or number from 1."
        ),
    ] = None,
    until: Annotated[str | None, typer.Option(metavar="TIME", help="The last time: 40ns.")] = None,
    samples: Annotated[
        int | None,
        typer.Option(min=2, max=_MOST_SAMPLES, metavar="N", help="So many even output times."),
    ] = None,
    hold: Annotated[
        bool, typer.Option("--hold", help="Hold each sample of --input until the next.")
    ] = False,
    relative: Annotated[
        bool, typer.Option("--relative", help="Subtract the first sample of --input from all.")
    ] = False,
    rtol: Annotated[str, typer.Option(metavar="ERROR", help="The error of each step.")] = "1e-8",
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    overwrite: Overwrite = False,
) -> None:
    """Simulate a model from rest, and write its outputs as CSV.

    A step or an impulse goes to each input in turn, until the response has settled. With --input,
    the flags from --inputs on say how to read the file, and the output has the file's times.
    """
    from realize.models import as_ddae

    if step + impulse + (source is not None) > 1:
        raise InputError("Give only one of --step, --impulse and --input.")
    if source is None and (idle := [*reading, *["hold"] * hold, *["relative"] * relative]):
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
    driven = _channels(model, file, channel)
    if source is None:
        response = _unit_responses(model, driven, end, samples, impulse, tolerance)
    else:
        times, u = _input_samples(source, reading, model, driven)
        t = times if end is None and samples is None else _times(times, end, samples)
        given = times, u - relative * u[0]
        y = realize.simulate(model, t, given, rtol=tolerance, hold=hold, states=False).y
        response = t, _headings(model), y
    _deliver(response, output, as_json=as_json, overwrite=overwrite)


def _input_samples(
    file: Path, reading: dict[str, Any], model: "realize.DDAE", driven: list[int]
) -> tuple[Array, Array]:
    """The times in `file`, and all inputs of the model there. Those not `driven` are zero."""
    from realize.formats.internal import ReadOptions, read_inputs

    names = [model.ports.input_names[k] for k in driven] if model.ports.input_names else []
    signals = read_inputs(file, ReadOptions.checked(**reading), names, len(driven))
    complain(f"{file}: " + "\n".join(signals.notes))
    u = np.zeros((len(signals.t), model.inputs))
    u[:, driven] = signals.u
    return signals.t, u


def _channels(model: "realize.DDAE", file: Path, keys: list[str] | None) -> list[int]:
    names = model.ports.input_names or [f"u{k + 1}" for k in range(model.inputs)]
    known = {str(k + 1): k for k in range(model.inputs)} | {n: k for k, n in enumerate(names)}
    for key in keys or ():
        if key not in known:
            raise InputError(
                f"--channel is {key!r}, but the inputs of {file} are {', '.join(names):.200}. "
                f"Give one of them, or a number from 1 to {model.inputs}."
            )
    return list(dict.fromkeys(known[key] for key in keys) if keys else range(model.inputs))


def _times(given: Array, end: float | None, samples: int | None) -> Array:
    end = given[-1] if end is None else end
    if samples is not None and end > given[0]:
        return np.linspace(given[0], end, samples)
    if not given[1] <= end <= given[-1] + 1e-9 * np.ptp(given):
        first, last = (engineering(time, "s", 9) for time in given[[1, -1]])
        raise InputError(f"--until is outside the input's times. Give {first} to {last}.")
    return given[given <= end + 1e-12 * np.ptp(given)]


def _unit_responses(
    model: "realize.DDAE",
    driven: list[int],
    end: float | None,
    samples: int | None,
    impulse: bool,
    rtol: float,
) -> Response:
    from realize.simulation import impulse_response, step_response
    from realize.simulation.internal import SAMPLES, natural_times

    if end is not None and not 0 < end < np.inf:
        raise InputError(f"--until is {end:g} s, but the response starts at 0. Give a later time.")
    count = samples or SAMPLES
    t = natural_times(model, driven, count) if end is None else np.linspace(0, end, count)
    respond = impulse_response if impulse else step_response
    y = np.hstack([respond(model, t, input=k, rtol=rtol).y for k in driven])
    if model.inputs == 1 and model.ports.kind is None:
        return t, _headings(model), y
    return t, [model.ports.entry_name(i, k) for k in driven for i in range(model.outputs)], y


def _headings(model: "realize.DDAE") -> list[str]:
    names = model.ports.output_names or [f"y{k + 1}" for k in range(model.outputs)]
    units = model.ports.output_units or [""] * model.outputs
    return [f"{name} ({unit})" if unit else name for name, unit in zip(names, units, strict=True)]


def _deliver(response: Response, output: Path | None, *, as_json: bool, overwrite: bool) -> None:
    t, headings, y = response
    if output is not None:
        write_file(output, samples_csv(t, y, headings).encode(), RESPONSE, overwrite=overwrite)
    if as_json:
        saved = None if output is None else str(output)
        show_json({"t": t.tolist(), "columns": headings, "y": y.tolist(), "saved": saved})
    elif output is None:
        show(samples_csv(t, y, headings).removesuffix("\n"))
    else:
        span = f"{len(t)} times from {engineering(t[0], 's')} to {engineering(t[-1], 's')}"
        show_rows([("Columns", ", ".join(headings)), ("Saved", f"{output}: {span}")])
