"""The program `realize`. A command imports the numerics only when it runs, so help is quick."""

import codecs
import io
import os
import re
import sys
import traceback
import unicodedata
import warnings
from importlib.metadata import version
from typing import Annotated

import typer

from realize.cli import _check, _export, _fit, _multisine, _simulate
from realize.cli._output import ClosedPipeError, discard_pending, show, show_message
from realize.errors import RealizeError

# Never 1, which is a verdict: an unstable model, or a missed tolerance.
NO_RESULT = 2
# What a shell reports for a program that SIGPIPE has ended.
CLOSED_PIPE = 141
# For consoles with a legacy code page. A minus sign must not turn into a question mark.
_PLAIN = {"−": "-", "×": "x", "±": "+/-", "∞": "inf", "Ω": "ohm", "µ": "u", "μ": "u", "…": "..."}
_PLAIN |= {"·": "*", "→": "->", "≈": "~", "≤": "<=", "≥": ">=", "°": "deg", "‖": "|", "Σ": "sum"}

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(asked: bool) -> None:
    if asked:
        show(f"realize {version('realize')}")
        raise typer.Exit


_VERSION = typer.Option("--version", callback=_show_version, help="Show the version and exit.")


@app.callback()
def _overview(_: Annotated[bool, _VERSION] = False) -> None:
    """Small, checked delay models from measured frequency responses and time records."""


app.command("fit")(_fit.command)
app.command("check")(_check.command)
app.command("simulate")(_simulate.command)
app.command("compare")(_simulate.compare_command)
app.command("multisine")(_multisine.command)
app.command("export")(_export.command)
app.command("demo")(_fit.demo)


def main() -> None:
    """Run the `realize` command. Bad input gives one message and exit status 2."""
    _prepare_streams()
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: show_message(f"Warning: {message}")
        try:
            app(prog_name="realize")
        except ClosedPipeError:
            sys.exit(CLOSED_PIPE)
        except RealizeError as error:
            show_message(f"Error: {error}")
        except MemoryError:
            show_message("Error: out of memory. Use fewer ports, samples or states.")
        except OSError as error:
            discard_pending(sys.stdout)
            show_message(f"Error: {error}. Check the permissions and the free space.")
        except Exception:
            show_message(traceback.format_exc().rstrip())
            show_message("Error: this is a fault in realize. Please report it.")
    sys.exit(NO_RESULT)


def _prepare_streams() -> None:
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
