"""`realize demo`."""

from pathlib import Path
from typing import Annotated

import typer

from realize._core.text import engineering
from realize.cli._fit import fit_and_show
from realize.cli._flags import Overwrite
from realize.cli._output import show_rows


def command(
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="MODEL", help="Save the model here, as JSON."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    overwrite: Overwrite = False,
) -> None:
    """Fit a synthetic cable, and compare with its true delay."""
    from realize.measurements.internal import CABLE_DELAY, synthetic_cable

    fit_and_show(synthetic_cable(), "synthetic cable", output, as_json=as_json, overwrite=overwrite)
    if not as_json:
        there, back = engineering(CABLE_DELAY, "s"), engineering(2 * CABLE_DELAY, "s")
        truth = f"the cable takes {there} one way, and its echo {back}"
        show_rows([("Truth", truth), ("Next", "realize fit your_file.s2p -o model.json")])
