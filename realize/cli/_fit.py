"""`realize fit`, and `realize demo`, which fits a synthetic cable."""

import logging
import os
import shlex
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import realize
from realize._core.files import as_path, made_folder, require_distinct
from realize._core.notes import MissedTolWarning
from realize._core.summary import labelled, summary_rows
from realize._core.text import engineering, percent, span
from realize.cli import _quantities
from realize.cli._flags import AsJson, Intersample, Overwrite, Reading, flag, with_reading_flags
from realize.cli._output import candidate_fields, show, show_json, show_message, show_rows
from realize.errors import InputError

_MISSED_TOL = 1
# The flags that say where results go and where fits run, and not how to fit.
_OUTPUT_FLAGS = {"output", "report", "csv", "jobs", "scheduler", "as_json", "verbose", "overwrite"}


@with_reading_flags()
def command(
    *,
    reading: Reading,
    context: typer.Context,
    files: Annotated[list[str], typer.Argument(help="The measurements.", metavar="FILE...")],
    output: Annotated[
        str | None, flag("MODEL", "Save the model here, as JSON; or a folder.", "--output", "-o")
    ] = None,
    report: Annotated[str | None, flag("PAGE", "Write an HTML report here; or a folder.")] = None,
    structure: Annotated[
        str,
        flag(
            "NAME",
            "auto, rational, dead_time, paths, loop or dead_time_loop; or state_delay, "
            "neutral, difference, second_order, integral, fractional or viscoelastic.",
        ),
    ] = "auto",
    method: Annotated[
        str, flag("NAME", "auto, or loewner for structured Loewner realization, stage by stage.")
    ] = "auto",
    tol: Annotated[
        str | None, flag("ERROR", "The smallest model within this error: 0.01 or 1%.")
    ] = None,
    order: Annotated[int | None, flag("N", "Number of states.")] = None,
    delay: Annotated[
        list[str] | None,
        flag("TIME", "For each delay: 2.25ns fixes it, 2ns:3ns bounds it, 'free' estimates it."),
    ] = None,
    weight: Annotated[str | None, flag("NAME", "Such as absolute, relative or estimated.")] = None,
    stable: Annotated[bool, typer.Option(help="Whether the model must be stable.")] = True,
    passive: Annotated[
        bool, typer.Option("--passive", help="Make a network's model passive.")
    ] = False,
    robust: Annotated[bool, typer.Option("--robust", help="Give glitches no weight.")] = False,
    dc: Annotated[
        str | None, flag("VALUE", "The exact value at 0 Hz: a number, or 'data'.")
    ] = None,
    intersample: Intersample = "auto",
    as_json: AsJson = False,
    verbose: Annotated[
        bool, typer.Option("--verbose", help="Log the search, and list the best models it tried.")
    ] = False,
    csv: Annotated[Path | None, flag("TABLE", "Write one row for each file here.")] = None,
    jobs: Annotated[int | None, flag("N", "Fits at a time; by default one for each core.")] = None,
    scheduler: Annotated[str | None, flag("ADDRESS", "Fit on this Dask cluster.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Fit a delay model to a measurement, or one to each of several.

    Several files are a batch, and so is one with --csv, --jobs or --scheduler. Then -o and
    --report name folders. The exit status is 1 if --tol was missed, and 2 for bad input.
    """
    options: dict[str, Any] = {
        "structure": structure,
        "method": method,
        "tol": None if tol is None else _quantities.fraction(tol, "--tol"),
        "order": order,
        "delays": [_quantities.delay(text) for text in delay] if delay else None,
        "weight": weight,
        "stable": stable,
        "passive": passive,
        "robust": robust,
        "dc": None if dc is None else _dc(dc),
        "intersample": intersample,
    }
    repeat = partial(_command_line, context)
    if verbose:
        context.with_resource(_search_log())
    if len(files) > 1 or (csv, jobs, scheduler) != (None, None, None):
        from realize.batch.internal import SUMMARY, BatchRun, as_sources
        from realize.cli._batch import run_batch

        # On a second run, *.csv also matches the summary of the first.
        sources = as_sources([file for file in files if not SUMMARY.is_at(Path(file))])
        run = BatchRun(sources, reading, options, output, report, overwrite, repeat)
        raise typer.Exit(run_batch(run, csv, jobs, scheduler, as_json, verbose))
    data = realize.read(file := files[0], **reading)
    model, page = _result_path(output, file, ".json"), _result_path(report, file, ".html")
    require_distinct([model, page], [file])
    result = _fit_and_show(
        data, file, options, model, as_json, overwrite, page, repeat(file), verbose
    )
    if tol is not None and not result.converged:
        raise typer.Exit(_MISSED_TOL)


def demo(
    output: Annotated[
        Path | None, flag("MODEL", "Save the model here, as JSON.", "--output", "-o")
    ] = None,
    as_json: AsJson = False,
    overwrite: Overwrite = False,
) -> None:
    """Fit a synthetic cable, and compare with its true delay."""
    from realize.measurements.internal import CABLE_DELAY, synthetic_cable

    _fit_and_show(synthetic_cable(), "synthetic cable", {}, output, as_json, overwrite)
    if not as_json:
        there, back = engineering(CABLE_DELAY, "s"), engineering(2 * CABLE_DELAY, "s")
        truth = f"the cable takes {there} one way, and its echo {back}"
        show_rows([("Truth", truth), ("Next", "realize fit your_file.s2p -o model.json")])


def _dc(text: str) -> float | bool:
    try:
        return text.strip().lower() == "data" or float(text)
    except ValueError:
        remedy = "Give a number, or 'data' to keep the data's"
        raise InputError(f"--dc is {text!r}. {remedy}.") from None


def _command_line(context: typer.Context, file: str) -> str:
    """The command that fits `file` alone, with the flags that were given."""
    words = ["realize", "fit", f"./{file}" if file.startswith("-") else file]
    for each in context.command.params:
        value = context.params.get(each.name or "")
        if each.name in {"files", *_OUTPUT_FLAGS} or value is None or value == each.default:
            continue
        if isinstance(value, bool):
            words.append((each.opts if value else each.secondary_opts)[0])
        else:
            values = value if isinstance(value, list | tuple) else [value]
            words += [word for item in values for word in (each.opts[0], str(item))]
    return shlex.join(words)


def _result_path(target: str | None, file: str, suffix: str) -> Path | None:
    """`target`, or if that is a folder, the name that a batch would give the result there."""
    from realize.batch.internal import as_sources

    if target is not None and (target.endswith(("/", os.sep)) or os.path.isdir(as_path(target))):
        return as_sources([file])[0].result_path(made_folder(target), suffix)
    return None if target is None else Path(target)


def _fit_and_show(
    data: "realize.FrequencyResponse | realize.TimeRecord",
    name: str,
    options: dict[str, Any],
    model: Path | None,
    as_json: bool,
    overwrite: bool,
    page: Path | None = None,
    repeat: str | None = None,
    verbose: bool = False,
) -> "realize.FitResult":
    """Fit `data`, write the `model` and the report's `page`, and print the summary."""
    from realize.formats.internal import model_target, report_target

    if model is not None:
        model_target(model, overwrite=overwrite)
    if page is not None:
        report_target(page, overwrite=overwrite)
    with _fit_progress() as progress, warnings.catch_warnings():
        warnings.simplefilter("ignore", MissedTolWarning)
        result = realize.fit(data, progress=progress, **options)
    rows = labelled({"Data": [f"{name}: {_extent(data)}", *data.notes]}) + summary_rows(result)
    try:
        if model is not None:
            realize.save(result, model, overwrite=overwrite)
        rows.append(("Saved", str(model or "nothing; add -o model.json to keep the model")))
        if page is not None:
            title = Path(name).name
            realize.write_report(result, page, title=title, repeat=repeat, overwrite=overwrite)
            rows.append(("Report", str(page)))
    finally:
        # Even if a file could not be written, the fit is worth seeing.
        if not as_json:
            show_rows(rows)
    if as_json:
        fields = {"file": name, **result.as_json(), "reading": list(data.notes)}
        fields |= {"saved": model and str(model), "report": page and str(page)}
        show_json(fields | candidate_fields(result) if verbose else fields)
    elif verbose:
        show(f"\n{result.candidates}")
    return result


def _extent(data: "realize.FrequencyResponse | realize.TimeRecord") -> str:
    size = f"{data.outputs}×{data.inputs}, {len(data)} samples"
    if isinstance(data, realize.TimeRecord):
        return f"{size} over {engineering(data.t[-1] - data.t[0], 's')}"
    return f"{size} {span(data.hz, 'Hz')}"


class _MessageHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        show_message(self.format(record))


@contextmanager
def _search_log() -> Iterator[None]:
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
def _fit_progress() -> Iterator[Callable[[str, int, float], None] | None]:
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
