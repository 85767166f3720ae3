"""`realize export`."""

import warnings
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import realize
from realize._core.arrays import Array
from realize._core.files import require_distinct
from realize._core.text import span
from realize.cli import _quantities
from realize.cli._flags import ModelFile, Overwrite, flag
from realize.cli._output import show_rows
from realize.errors import InputError, RealizeError, RealizeWarning

_SAMPLES, _MOST_SAMPLES = 1001, 1_000_000


def command(
    file: ModelFile,
    output: Annotated[
        Path,
        flag(
            "FILE",
            "Its extension sets the format: .cir for SPICE, .s2p or .ts for Touchstone, .mat.",
            "--output",
            "-o",
        ),
    ],
    like: Annotated[Path | None, flag("FILE", "Touchstone: use this file's frequencies.")] = None,
    band: Annotated[str | None, flag("LOW:HIGH", "Touchstone: a band, as in 0:20GHz.")] = None,
    samples: Annotated[
        int | None, flag("N", "In --band; 1001 by default.", min=2, max=_MOST_SAMPLES)
    ] = None,
    log: Annotated[bool, typer.Option("--log", help="Space --band logarithmically.")] = False,
    name: Annotated[
        str | None, typer.Option(help="SPICE: the subcircuit's name; the file's by default.")
    ] = None,
    reference: Annotated[
        float | None, flag("OHMS", "For a model with no reference impedance.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a model as a SPICE subcircuit, a Touchstone file or a MAT file."""
    from realize.export import write
    from realize.export.internal import file_kind, network_kind

    kind, model, hz = file_kind(output), realize.load(file), None
    require_distinct([output], [file, like])
    if kind == "Touchstone":
        network_kind(model)
        hz = _frequencies(like, band, samples, log=log)
    elif like or band or samples or log:
        raise InputError(
            f"A {kind} file holds the model itself, for all frequencies. Leave out --like, --band, "
            "--samples and --log."
        )
    write(model, output, hz=hz, name=name, reference=reference, overwrite=overwrite)
    rows = [("Written", f"{output} ({kind})")]
    if hz is not None:
        rows.append(("Samples", f"{len(hz)} {span(hz, 'Hz')}"))
    if kind == "SPICE":
        lines = output.expanduser().read_text().splitlines()
        _, title, *pins = next(line for line in lines if line.startswith(".subckt")).split()
        rows.append(("Use", f"X1 {' '.join(pins)} {title}"))
        _warn_of_divergence(model)
    show_rows(rows)


def _frequencies(like: Path | None, band: str | None, samples: int | None, *, log: bool) -> Array:
    if (like is None) == (band is None) or (like and (samples or log)):
        raise InputError(
            "A Touchstone file needs one set of frequencies. Give --like FILE, or --band 0:20GHz "
            "with --samples and --log if you wish."
        )
    if like is not None:
        data = realize.read(like)
        if not isinstance(data, realize.FrequencyResponse):
            raise InputError(f"{like} is a time record. Give --like a frequency response.")
        return np.unique(data.hz)
    low, high = _quantities.band(band or "")
    if high is None or not 0 <= (low or 0) < high < np.inf or (log and not low):
        lowest = "1MHz" if log else "0"
        raise InputError(f"--band is {band!r}. Give two rising frequencies, as in {lowest}:20GHz.")
    return (np.geomspace if log else np.linspace)(low or 0, high, samples or _SAMPLES)


def _warn_of_divergence(model: "realize.DDAE | realize.StructuredModel") -> None:
    """Warn if a network is not passive, or another model not stable."""
    from realize.analysis import passivity, stability

    with suppress(RealizeError):
        if model.ports.kind is None:
            if not (steady := stability(model)).stable:
                message = f"A transient may not settle. {steady.reason}"
                warnings.warn(message, RealizeWarning, stacklevel=1)
        elif not (verdict := passivity(model)).passive:
            message = f"The model is {verdict}. A circuit with it may diverge: fit with --passive."
            warnings.warn(message, RealizeWarning, stacklevel=1)
