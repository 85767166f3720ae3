"""The command line: arguments in, text out."""

import sys
import traceback
import warnings

from realize.cli._app import app
from realize.cli._output import (
    ClosedPipeError,
    discard_pending,
    prepare_streams,
    show_message,
    show_warning,
)
from realize.errors import RealizeError

# Never 1, which is a verdict: an unstable model, or a missed tolerance.
NO_RESULT = 2
# What a shell reports for a program that SIGPIPE has ended.
CLOSED_PIPE = 141


def main() -> None:
    """Run the `realize` command. Bad input gives one message and exit status 2."""
    prepare_streams()
    with warnings.catch_warnings():
        warnings.showwarning = show_warning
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
