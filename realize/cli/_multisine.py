"""`realize multisine`."""

from pathlib import Path
from typing import Annotated

import typer

from realize._core.text import engineering
from realize.cli import _quantities
from realize.cli._flags import Overwrite
from realize.cli._output import show_rows
from realize.cli._reading import _band
from realize.errors import InputError


def command(
    *,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="CSV", help="Write here.")],
    band: Annotated[
        str, typer.Option(metavar="LOW:HIGH", help="The first and the last line: 0.1Hz:20Hz.")
    ],
    dt: Annotated[str, typer.Option(metavar="TIME", help="Time between samples: 5ms.")],
    lines: Annotated[
        int, typer.Option(min=1, max=100_000, metavar="N", help="Lines, before duplicates go.")
    ] = 30,
    linear: Annotated[
        bool, typer.Option("--linear", help="Space the lines evenly, not logarithmically.")
    ] = False,
    period: Annotated[
        str | None, typer.Option(metavar="TIME", help="By default, that of the first line.")
    ] = None,
    periods: Annotated[int, typer.Option(metavar="N", help="Repetitions of the period.")] = 4,
    peak: Annotated[float, typer.Option(help="The largest distance from --level.")] = 1.0,
    level: Annotated[float, typer.Option(help="The operating point.")] = 0.0,
    inputs: Annotated[int, typer.Option(metavar="N", help="Each gets lines of its own.")] = 1,
    bare: Annotated[bool, typer.Option("--bare", help="No header and no time column.")] = False,
    overwrite: Overwrite = False,
) -> None:
    """Design a sum of sines with a low crest factor, as CSV for a signal generator."""
    import numpy as np

    from realize.spectra import multisine

    low, high = _band(band)
    if not low or not high or not 0 < low <= high:
        raise InputError(f"--band is {band!r}. Give two rising frequencies, as in 0.1Hz:20Hz.")
    signal = multisine(
        hz=(np.linspace if linear else np.geomspace)(low, high, lines),
        period=1 / low if period is None else _quantities.seconds(period, "--period"),
        dt=_quantities.seconds(dt, "--dt"),
        periods=periods,
        peak=peak,
        level=level,
        inputs=inputs,
    )
    signal.save(output, header=not bare, time=not bare, overwrite=overwrite)
    duration = engineering(len(signal.u) * signal.dt, "s")
    rows = [("Signal", repr(signal).partition(": ")[2].removesuffix(">"))]
    show_rows([*rows, ("Saved", f"{output}: {periods} period(s) in {duration}")])
