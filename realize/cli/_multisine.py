"""`realize multisine`."""

from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from realize._core.text import engineering, plural, span
from realize.cli import _quantities
from realize.cli._flags import Overwrite, flag
from realize.cli._output import show_rows
from realize.errors import InputError


def command(
    *,
    output: Annotated[Path, flag("CSV", "Write here.", "--output", "-o")],
    band: Annotated[str, flag("LOW:HIGH", "The first and the last line: 0.1Hz:20Hz.")],
    dt: Annotated[str, flag("TIME", "Time between samples: 5ms.")],
    lines: Annotated[int, flag("N", "Lines, before equal ones merge.", min=1, max=100_000)] = 30,
    linear: Annotated[
        bool, typer.Option("--linear", help="Space the lines evenly, not logarithmically.")
    ] = False,
    period: Annotated[str | None, flag("TIME", "By default, that of the first line.")] = None,
    periods: Annotated[int, flag("N", "Repetitions of the period.")] = 4,
    peak: Annotated[float, typer.Option(help="The largest distance from --level.")] = 1.0,
    level: Annotated[float, typer.Option(help="The operating point.")] = 0.0,
    inputs: Annotated[int, flag("N", "Each gets lines of its own.")] = 1,
    bare: Annotated[bool, typer.Option("--bare", help="No header and no time column.")] = False,
    overwrite: Overwrite = False,
) -> None:
    """Design a sum of sines with a low crest factor, as CSV for a signal generator."""
    from realize.spectra import multisine

    low, high = _quantities.band(band)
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
    spectrum = f"{plural(len(signal.hz), 'line')} {span(signal.hz, 'Hz')}"
    samples = f"{len(signal.u)} samples, crest factor {signal.crest_factor.max():.2f}"
    saved = f"{output}: {plural(periods, 'period')} in {duration}"
    show_rows([("Signal", f"{spectrum}, {samples}"), ("Saved", saved)])
