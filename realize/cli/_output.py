"""Results go to standard output; warnings, errors and progress to standard error."""

import json
import os
import re
import shutil
import sys
import textwrap
from contextlib import suppress
from dataclasses import asdict
from typing import TYPE_CHECKING, TextIO

from realize._core.summary import Row
from realize._core.text import json_value
from realize.errors import FormatError

if TYPE_CHECKING:
    from realize.fitting import FitResult

# Names from a user's file must not steer the terminal.
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")
_LABEL_WIDTH = 11


class ClosedPipeError(Exception):
    """The reader of our output has gone, as `head` does when it has enough."""


def show(text: str) -> None:
    """Print to standard output, without control characters."""
    try:
        print(_CONTROL.sub("?", text), flush=True)
    except OSError as error:
        discard_pending(sys.stdout)
        if isinstance(error, BrokenPipeError):
            raise ClosedPipeError from None
        raise FormatError(
            f"Standard output cannot be written: {error.strerror}. Send it somewhere else."
        ) from None


def show_message(text: str) -> None:
    """Print to standard error, without control characters. A failure is ignored."""
    try:
        print(_CONTROL.sub("?", text), file=sys.stderr, flush=True)
    except OSError:
        discard_pending(sys.stderr)


def discard_pending(stream: TextIO) -> None:
    """Drop what a failed stream holds, or Python's last flush would change the exit status."""
    try:
        stream.flush()
    except OSError:
        with suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def show_json(value: object) -> None:
    show(json.dumps(value, allow_nan=False))


def candidate_fields(result: "FitResult | None") -> dict[str, object]:
    """What --verbose adds to the JSON of a fit: one object for each row of its candidates."""
    rows = () if result is None else result.candidates
    return {"candidates": json_value([asdict(row) for row in rows])}


def show_rows(rows: list[Row]) -> None:
    """Labelled lines. On a terminal, long ones wrap under their text."""
    indent = max(_LABEL_WIDTH, *(len(label) + 2 for label, _ in rows))
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else sys.maxsize
    for label, text in rows:
        lines = textwrap.wrap(text, max(width - indent, 20), break_on_hyphens=False) or [""]
        show(f"{label:<{indent}}" + f"\n{'':<{indent}}".join(lines))
