"""The command line: arguments in, text out."""

from realize.cli._app import main

__all__ = ["main"]
