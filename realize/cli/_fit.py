"""`realize fit`."""

import os
import shlex
import warnings
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import realize
from realize._core.files import as_path, made_folder, require_distinct
from realize.cli import _quantities
from realize.cli._flags import Overwrite
from realize.cli._output import fit_progress, show_json, show_rows
from realize.cli._reading import with_reading_flags
from realize.errors import InputError

_MISSED_TOL = 1
# The flags that say where results go and where fits run, and not how to fit.
_LOGISTICS = {"files", "output", "report", "csv", "jobs", "scheduler", "as_json", "overwrite"}


@with_reading_flags
def command(
    *,
    reading: dict[str, Any],
    context: typer.Context,
    files: Annotated[list[str], typer.Argument(help="The measurements.", metavar="FILE...")],
    output: Annotated[
        str | None,
        typer.Option(
            "--output", "-o", metavar="MODEL", help="Save the model here, as JSON; or a folder."
        ),
    ] = None,
    report: Annotated[
        str | None, typer.Option(metavar="PAGE", help="Write an HTML report here; or a folder.")
    ] = None,
    structure: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="auto, rational, dead_time, paths, loop or dead_time_loop; or state_delay, "
            "neutral, difference, second_order, integral, fractional or viscoelastic.",
        ),
    ] = "auto",
    tol: Annotated[
        str | None,
        typer.Option(metavar="ERROR", help="The smallest model within this error: 0.01 or 1%."),
    ] = None,
    order: Annotated[int | None, typer.Option(metavar="N", help="Number of states.")] = None,
    delay: Annotated[
        list[str] | None,
        typer.Option(
            metavar="TIME",
            help="Once for each delay: 2.25ns fixes it, 2ns:3ns bounds it, 'free' estimates it.",
        ),
    ] = None,
    weight: Annotated[
        str | None, typer.Option(metavar="NAME", help="absolute, relative or uncertainty.")
    ] = None,
    stable: Annotated[bool, typer.Option(help="Whether the model must be stable.")] = True,
    passive: Annotated[
        bool, typer.Option("--passive", help="Make a network's model passive.")
    ] = False,
    robust: Annotated[bool, typer.Option("--robust", help="Give glitches no weight.")] = False,
    dc: Annotated[
        str | None,
        typer.Option(metavar="VALUE", help="The exact value at 0 Hz: a number, or 'data'."),
    ] = None,
    intersample: Annotated[
        str,
        typer.Option(
            metavar="NAME", help="A record's input between samples: auto, held or band_limited."
        ),
    ] = "auto",
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    csv: Annotated[
        Path | None, typer.Option(metavar="TABLE", help="Write one row for each file here.")
    ] = None,
    jobs: Annotated[
        int | None, typer.Option(metavar="N", help="Fits at a time; by default one for each core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Fit on this Dask cluster.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Fit a delay model to a measurement, or one to each of several.

    Several files are a batch, and so is one with --csv, --jobs or --scheduler. Then -o and
    --report name folders. The exit status is 1 if --tol was missed, and 2 for bad input.
    """
    options: dict[str, Any] = {
        "structure": structure,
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
    if len(files) > 1 or (csv, jobs, scheduler) != (None, None, None):
        from realize.cli._batch import run_batch

        raise typer.Exit(
            run_batch(
                files,
                folders=(output, report),
                csv=csv,
                jobs=jobs,
                scheduler=scheduler,
                as_json=as_json,
                overwrite=overwrite,
                reading=reading,
                options=options,
                repeat=lambda source: repeat(source.name),
            )
        )
    data = realize.read(file := files[0], **reading)
    model = None if output is None else _within(output, file, ".json")
    page = None if report is None else _within(report, file, ".html")
    require_distinct([model, page], [file])
    result = fit_and_show(
        data,
        file,
        model,
        as_json=as_json,
        overwrite=overwrite,
        page=page,
        repeat=repeat(file),
        **options,
    )
    if tol is not None and not result.converged:
        raise typer.Exit(_MISSED_TOL)


def _dc(text: str) -> float | bool:
    try:
        return text.strip().lower() == "data" or float(text)
    except ValueError:
        raise InputError(
            f"--dc is {text!r}. Give a number, or 'data' to keep the data's."
        ) from None


def _command_line(context: typer.Context, file: str) -> str:
    """The command that fits `file` alone, with the flags that were given."""
    words = ["realize", "fit", f"./{file}" if file.startswith("-") else file]
    for flag in context.command.params:
        value = context.params.get(flag.name or "")
        if flag.name in _LOGISTICS or value is None or value == flag.default:
            continue
        if isinstance(value, bool):
            words.append((flag.opts if value else flag.secondary_opts)[0])
        else:
            values = value if isinstance(value, list | tuple) else [value]
            words += [word for each in values for word in (flag.opts[0], str(each))]
    return shlex.join(words)


def _within(target: str, file: str, suffix: str) -> Path:
    """A folder holds the result under the file's name, as when a pattern matches several."""
    from realize.batch.internal import as_sources

    if target.endswith(("/", os.sep)) or os.path.isdir(as_path(target)):
        return made_folder(target) / f"{as_sources([file])[0].stem}{suffix}"
    return Path(target)


def fit_and_show(
    data: Any,
    name: str,
    output: Path | None,
    *,
    as_json: bool,
    overwrite: bool,
    page: Path | None = None,
    repeat: str | None = None,
    **options: Any,
) -> "realize.FitResult":
    from realize.batch.internal import ignore_missed_tol
    from realize.formats.internal import model_target, report_target

    if output is not None:
        model_target(output, overwrite=overwrite)
    if page is not None:
        report_target(page, overwrite=overwrite)
    with fit_progress() as progress, warnings.catch_warnings():
        ignore_missed_tol()
        result = realize.fit(data, progress=progress, **options)
    described = repr(data).partition(": ")[2].removesuffix(">")
    rows = [("Data", f"{name}: {described}"), *(("", note) for note in data.notes), *result._rows()]
    try:
        if output is not None:
            realize.save(result, output, overwrite=overwrite)
        rows.append(("Saved", str(output or "nothing; add -o model.json to keep the model")))
        if page is not None:
            title = Path(name).name
            realize.write_report(result, page, title=title, repeat=repeat, overwrite=overwrite)
            rows.append(("Report", str(page)))
    finally:
        # Even if a file could not be written, the fit is worth seeing.
        if not as_json:
            show_rows(rows)
    if as_json:
        written = {"saved": output and str(output), "report": page and str(page)}
        show_json({"file": name, **result.as_json(), "reading": list(data.notes), **written})
    return result
