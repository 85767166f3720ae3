"""The commands of `realize`. Each imports the numerics only when it runs, so help is quick."""

from importlib.metadata import version
from typing import Annotated

import typer

from realize.cli import _check, _compare, _export, _fit, _multisine, _simulate
from realize.cli._output import show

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


@app.callback()
def _overview(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Small, checked delay models from measured frequency responses and time records."""


app.command("fit")(_fit.command)
app.command("check")(_check.command)
app.command("simulate")(_simulate.command)
app.command("compare")(_compare.command)
app.command("multisine")(_multisine.command)
app.command("export")(_export.command)
app.command("demo")(_fit.demo)
