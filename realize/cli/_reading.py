"""The flags that say how to read a measurement, shared by the commands that read one."""

import functools
import inspect
import re
from collections.abc import Callable
from typing import Annotated, Any

import typer

from realize.cli import _quantities
from realize.errors import InputError


def _flag(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


def reading_options(
    inputs: Annotated[
        list[str] | None,
        _flag("NAMES", "Input columns or ports, by name or number from 1: 2,3 or valve."),
    ] = None,
    outputs: Annotated[
        list[str] | None, _flag("NAMES", "Output columns, traces or ports, in the same way.")
    ] = None,
    ports: Annotated[list[str] | None, _flag("NAMES", "Ports of a network to keep: 1,3.")] = None,
    band: Annotated[
        str | None, _flag("LOW:HIGH", "Frequencies to keep: 10MHz:2GHz, or :500 in Hz.")
    ] = None,
    dt: Annotated[str | None, _flag("TIME", "Time between the rows of a record: 80ms.")] = None,
    time: Annotated[str | None, _flag("COLUMN", "The column of times.")] = None,
    time_unit: Annotated[str | None, _flag("UNIT", "fs, ps, ns, us, ms, s, min, h or d.")] = None,
    frequency: Annotated[str | None, _flag("COLUMN", "The column of frequencies.")] = None,
    frequency_unit: Annotated[
        str | None, _flag("UNIT", "mHz, Hz, kHz, MHz, GHz, THz, rad/s or rpm.")
    ] = None,
    value_format: Annotated[
        str | None, _flag("FORM", "ri (real, imaginary), ma (magnitude, phase) or db (dB, phase).")
    ] = None,
    phase_unit: Annotated[str | None, _flag("UNIT", "deg or rad.")] = None,
    decimal: Annotated[str | None, _flag("MARK", "The decimal mark: '.' or ','.")] = None,
    date_order: Annotated[
        str | None, _flag("ORDER", "dmy or mdy, for dates like 01/02/24.")
    ] = None,
    sheet: Annotated[str | None, _flag("NAME", "The sheet of a workbook.")] = None,
) -> dict[str, Any]:
    """Takes one parameter for each flag, and returns the keyword arguments of `realize.read`."""
    given = {name: value for name, value in locals().items() if value is not None}
    for name in given.keys() & {"inputs", "outputs", "ports"}:
        given[name] = [key for text in given[name] for key in _keys(text)]
    if dt is not None:
        given["dt"] = _quantities.seconds(dt, "--dt")
    if band is not None:
        given["band"] = _band(band)
    return given


def _keys(text: str) -> list[str]:
    """Commas separate, but not within brackets, double quotes or a pair of ports such as D1,2."""
    parts = re.findall(r"""(?:"[^"]*"|\([^()]*\)|\[[^\[\]]*\]|\b[DC]\d+,\d+|[^,])+""", text)
    return [part.strip().strip('"') for part in parts]


def _band(text: str) -> tuple[float | None, float | None]:
    low, colon, high = (part.strip() for part in text.partition(":"))
    ends = [_quantities.hertz(end, "--band") if end else None for end in (low, high)]
    if not colon or (ends[0] and low[-1].isdigit() and high[-1:].isalpha() and high[-3].isalpha()):
        raise InputError(f"--band is {text!r}. Give both ends with their units, as in 1GHz:2GHz.")
    return ends[0], ends[1]


def with_reading_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give `command` the flags of `reading_options`, whose result it gets as `reading`."""
    flags = inspect.signature(reading_options).parameters
    own = [p for p in inspect.signature(command).parameters.values() if p.name != "reading"]
    parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in (*own, *flags.values())]

    @functools.wraps(command)
    def run(**given: Any) -> None:
        command(reading=reading_options(**{name: given.pop(name) for name in flags}), **given)

    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
