"""Results go to standard output; warnings, errors and progress to standard error."""

import codecs
import io
import json
import logging
import os
import re
import shutil
import sys
import textwrap
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from typing import TYPE_CHECKING, TextIO

from realize._core.summary import Row
from realize._core.text import json_value, percent
from realize.errors import FormatError

if TYPE_CHECKING:
    from realize.fitting import FitResult

# Names from a user's file must not steer the terminal.
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")
_LABEL_WIDTH = 11
# For consoles with a legacy code page. A minus sign must not turn into a question mark.
_PLAIN = {"−": "-", "×": "x", "±": "+/-", "∞": "inf", "Ω": "ohm", "µ": "u", "μ": "u", "…": "..."}
_PLAIN |= {"·": "*", "→": "->", "≈": "~", "≤": "<=", "≥": ">=", "°": "deg", "‖": "|", "Σ": "sum"}


class ClosedPipeError(Exception):
    """The reader of our output has gone, as `head` does when it has enough."""


def prepare_streams() -> None:
    """Let any text be printed, whatever the encoding. A closed stream becomes one that fails."""
    codecs.register_error("realize.plain", _in_plain_letters)
    for name in ("stdout", "stderr"):
        if (stream := getattr(sys, name)) is None:
            setattr(sys, name, stream := os.fdopen(os.open(os.devnull, os.O_RDONLY), "w"))
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="realize.plain")


def _in_plain_letters(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    letter = error.object[error.start]
    greek = re.fullmatch(r"GREEK \w+ LETTER (\w+)", unicodedata.name(letter, ""))
    bare = unicodedata.normalize("NFKD", letter).encode("ascii", "ignore").decode()
    return _PLAIN.get(letter, greek[1].lower() if greek else bare or "?"), error.start + 1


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


def show_warning(message: Warning | str, *_: object, **__: object) -> None:
    show_message(f"Warning: {message}")


def show_json(value: object) -> None:
    show(json.dumps(value, allow_nan=False))


def candidate_fields(result: "FitResult | None") -> dict[str, object]:
    """What --verbose adds to the JSON of a fit: one object for each model that was tried."""
    rows = () if result is None else result.candidates
    return {"candidates": json_value([asdict(row) for row in rows])}


def show_rows(rows: Iterable[Row]) -> None:
    """Labelled lines. On a terminal, long ones wrap under their text."""
    listed = list(rows)
    indent = max(_LABEL_WIDTH, *(len(label) + 2 for label, _ in listed))
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else sys.maxsize
    for label, text in listed:
        lines = textwrap.wrap(text, max(width - indent, 20), break_on_hyphens=False) or [""]
        show(f"{label:<{indent}}" + f"\n{'':<{indent}}".join(lines))


class _MessageHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        show_message(self.format(record))


@contextmanager
def search_log() -> Iterator[None]:
    """Within the block, the INFO log of the logger "realize" goes to standard error."""
    logger, handler = logging.getLogger("realize"), _MessageHandler()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


@contextmanager
def fit_progress() -> Iterator[Callable[[str, int, float], None] | None]:
    """A `progress` callback that draws one line on a terminal, and None elsewhere."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}")
    with Progress(*columns, console=Console(stderr=True), transient=True) as display:
        task = display.add_task("Scanning for delays", total=None)

        def update(structure: str, parameters: int, error: float) -> None:
            text = f"Trying {structure}: {parameters} parameters, error {percent(error)}"
            display.update(task, description=text)

        yield update
