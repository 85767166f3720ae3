"""`realize fit` with several files."""

import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from realize._core.files import checked_target, made_folder, require_distinct
from realize._core.summary import Row
from realize.batch import Batch, BatchInterrupted
from realize.batch.internal import SUMMARY, BatchRun, failure_lines, note_rows, table_text
from realize.cli._output import candidate_fields, show, show_json, show_message, show_rows
from realize.errors import FormatError, InputError

if TYPE_CHECKING:
    from distributed import Client

_EXIT_STATUS = {"fitted": 0, "missed": 1, "failed": 2}
_INTERRUPTED = 130
_CONNECT_SECONDS = 10


def run_batch(
    run: BatchRun,
    csv: Path | None,
    jobs: int | None,
    scheduler: str | None,
    as_json: bool,
    verbose: bool,
) -> int:
    """Fit, print the summary, and return the exit status."""
    _check_targets(run, csv)
    with (
        nullcontext() if scheduler is None else _cluster(scheduler) as executor,
        _progress(run, csv) as progress,
        _termination_as_interrupt(),
    ):
        try:
            batch, is_complete = run.complete(executor, jobs, progress), True
        except BatchInterrupted as interrupt:
            batch, is_complete = interrupt.batch, False
    rows = note_rows(batch) + _written_rows(batch, run)
    try:
        if csv is not None:
            batch.write_csv(csv, overwrite=run.overwrite)
            rows.append(("Summary", str(csv)))
    finally:
        _show_batch(batch, rows, as_json=as_json, verbose=verbose)
    if not is_complete:
        show_message("Interrupted. What had finished is listed above.")
        return _INTERRUPTED
    return max(_EXIT_STATUS[item.status] for item in batch)


def _check_targets(run: BatchRun, csv: Path | None) -> None:
    """Make the folders, and refuse before any fit what could not be written."""
    folders = {"-o": (run.models, ".json"), "--report": (run.reports, ".html")}
    results = [source.result_path(*each) for each in folders.values() for source in run.sources]
    require_distinct([*results, csv], [source.path for source in run.sources])
    for flag, (folder, _) in folders.items():
        names_a_file = str(folder).lower().endswith((".json", ".html"))
        if folder and names_a_file and not os.path.isdir(folder):
            raise FormatError(
                f"In a batch each file gets its own result, so {flag} names a folder. "
                f"Write {flag} {os.path.splitext(folder)[0]}/ in place of {folder}."
            )
    for folder in filter(None, (run.models, run.reports)):
        made_folder(folder)
    if csv is not None:
        checked_target(csv, SUMMARY, overwrite=run.overwrite)


def _show_batch(batch: Batch, rows: list[Row], *, as_json: bool, verbose: bool) -> None:
    if as_json:
        files = [i.as_json() | (candidate_fields(i.result) if verbose else {}) for i in batch]
        show_json({"files": files})
    else:
        show(table_text(batch) + "\n")
        show_rows(rows)
        for name, result in batch.results.items() if verbose else ():
            show(f"\n{name}\n{result.candidates}")
    for line in failure_lines(batch):
        show_message(f"Error: {line}")


def _written_rows(batch: Batch, run: BatchRun) -> list[Row]:
    rows = [("Saved", "nothing; add -o models/ to keep the models")] if run.models is None else []
    for label, folder, count in [
        ("Saved", run.models, sum(item.model_file is not None for item in batch)),
        ("Reports", run.reports, sum(item.report_file is not None for item in batch)),
    ]:
        if folder and count:
            part = "" if count == len(batch) else f" ({count} of {len(batch)})"
            rows.append((label, f"{folder}{part}"))
    return rows


@contextmanager
def _progress(run: BatchRun, csv: Path | None) -> Iterator[Callable[[Batch], None]]:
    """A callback that draws a bar on a terminal, and updates `csv` in case of a kill."""
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    columns = "Fitting", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    console, is_hidden, written = Console(stderr=True), not sys.stderr.isatty(), -float("inf")
    with Progress(*columns, console=console, transient=True, disable=is_hidden) as bar:
        task = bar.add_task("", total=len(run.sources))

        def update(batch: Batch) -> None:
            nonlocal written
            bar.update(task, completed=sum(item.status != "unfinished" for item in batch))
            # A long summary takes a while to write, so it is written less often.
            if csv is not None and time.monotonic() > written + len(batch) / 500:
                # A spreadsheet may have locked it. The last writing reports that.
                with suppress(FormatError):
                    batch.write_csv(csv, overwrite=run.overwrite)
                written = time.monotonic()

        yield update


@contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    """A job scheduler's SIGTERM ends the batch as Ctrl-C does."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


@contextmanager
def _cluster(address: str) -> Iterator["Client"]:
    """A client of the Dask scheduler at `address`."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install realize with its extra 'cluster'."
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address!r} ({error}). Give the address that "
            "'dask scheduler' prints, such as tcp://127.0.0.1:8786."
        ) from None
    # Dask logs a lost scheduler with tracebacks. The batch names that cause itself, once.
    logging.disable(logging.ERROR)
    try:
        with client:
            if not client.nthreads():
                show_message("The cluster has no workers yet. The batch waits for them.")
            yield client
    finally:
        logging.disable(logging.NOTSET)
