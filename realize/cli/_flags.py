"""The flags that several commands share, among them those that say how to read a file."""

import functools
import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.models import OptionInfo

from realize.cli import _quantities

Command = Callable[..., None]
# Keyword arguments of `realize.read`.
Reading = dict[str, Any]


def flag(metavar: str, text: str, *names: str, **limits: Any) -> OptionInfo:
    """A flag that takes a value, shown as `metavar` in the help `text`."""
    return typer.Option(*names, metavar=metavar, help=text, **limits)


ModelFile = Annotated[Path, typer.Argument(help="A saved model.", metavar="MODEL")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Intersample = Annotated[
    str, flag("NAME", "A record's input between samples: auto, held, linear or band_limited.")
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", "--force", help="Replace a file of another kind.")
]


def reading_options(
    inputs: Annotated[
        list[str] | None,
        flag("NAMES", "Input columns or ports, by name or number from 1: 2,3 or valve."),
    ] = None,
    outputs: Annotated[
        list[str] | None, flag("NAMES", "Output columns, traces or ports, in the same way.")
    ] = None,
    ports: Annotated[list[str] | None, flag("NAMES", "Ports of a network to keep: 1,3.")] = None,
    band: Annotated[
        str | None, flag("LOW:HIGH", "Frequencies to keep: 10MHz:2GHz, or :500 in Hz.")
    ] = None,
    dt: Annotated[str | None, flag("TIME", "Time between the rows of a record: 80ms.")] = None,
    time: Annotated[str | None, flag("COLUMN", "The column of times.")] = None,
    time_unit: Annotated[str | None, flag("UNIT", "fs, ps, ns, us, ms, s, min, h or d.")] = None,
    frequency: Annotated[str | None, flag("COLUMN", "The column of frequencies.")] = None,
    frequency_unit: Annotated[
        str | None, flag("UNIT", "mHz, Hz, kHz, MHz, GHz, THz, rad/s or rpm.")
    ] = None,
    value_format: Annotated[
        str | None, flag("FORM", "ri (real, imaginary), ma (magnitude, phase) or db (dB, phase).")
    ] = None,
    phase_unit: Annotated[str | None, flag("UNIT", "deg or rad.")] = None,
    decimal: Annotated[str | None, flag("MARK", "The decimal mark: '.' or ','.")] = None,
    date_order: Annotated[str | None, flag("ORDER", "dmy or mdy, for dates like 01/02/24.")] = None,
    sheet: Annotated[str | None, flag("NAME", "The sheet of a workbook.")] = None,
) -> Reading:
    """The keyword arguments of `realize.read`, from one flag for each."""
    given = {name: value for name, value in locals().items() if value is not None}
    for name in given.keys() & {"inputs", "outputs", "ports"}:
        given[name] = [key for text in given[name] for key in _split_names(text)]
    if dt is not None:
        given["dt"] = _quantities.seconds(dt, "--dt")
    if band is not None:
        given["band"] = _quantities.band(band)
    return given


def _split_names(text: str) -> list[str]:
    """The names between commas, except those in brackets, quotes or a port pair such as D1,2."""
    parts = re.findall(r"""(?:"[^"]*"|\([^()]*\)|\[[^\[\]]*\]|\b[DC]\d+,\d+|[^,])+""", text)
    return [part.strip().strip('"') for part in parts]


def with_reading_flags(*only: str) -> Callable[[Command], Command]:
    """Give a command the flags of `reading_options`, or `only` these. It gets them as `reading`."""
    every = inspect.signature(reading_options).parameters
    flags = {name: every[name] for name in only or every}

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(**given: Any) -> None:
            command(reading=reading_options(**{name: given.pop(name) for name in flags}), **given)

        own = [p for p in inspect.signature(command).parameters.values() if p.name != "reading"]
        parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in (*own, *flags.values())]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate
