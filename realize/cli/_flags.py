"""Flags that several commands share."""

from typing import Annotated

import typer

Overwrite = Annotated[
    bool,
    typer.Option(
        "--overwrite", "--force", help="Replace a file that is not an earlier result of this kind."
    ),
]
