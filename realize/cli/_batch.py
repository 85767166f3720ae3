"""`realize fit` with several files."""

import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from realize._core.files import checked_target, made_folder, require_distinct
from realize.batch import Batch, BatchInterrupted
from realize.batch.internal import SUMMARY, as_sources, fit_sources
from realize.cli._output import complain, show, show_json, show_rows
from realize.errors import FormatError, InputError

_STATUSES = {"fitted": 0, "missed": 1, "failed": 2}
_INTERRUPTED = 130
# In seconds.
_CONNECTING = 10


def run_batch(
    files: list[str],
    *,
    folders: tuple[str | None, str | None],
    csv: Path | None,
    jobs: int | None,
    scheduler: str | None,
    as_json: bool,
    overwrite: bool,
    **settings: Any,
) -> int:
    """Fit, print the summary, and return the exit status."""
    # On a second run, *.csv also matches the summary of the first.
    sources = as_sources([file for file in files if not SUMMARY.is_at(Path(file))])
    results = [
        Path(folder or "", source.stem + suffix)
        for folder, suffix in zip(folders, (".json", ".html"), strict=True)
        for source in (sources if folder else ())
    ]
    require_distinct([*results, csv], [source.data for source in sources])
    _prepare_folders(folders)
    if csv is not None:
        checked_target(csv, SUMMARY, overwrite=overwrite)
    is_complete = True
    with ExitStack() as stack:
        executor = None if scheduler is None else stack.enter_context(_cluster(scheduler))
        progress = stack.enter_context(_progress(len(sources), csv, overwrite=overwrite))
        stack.enter_context(_termination_as_interrupt())
        try:
            batch = fit_sources(
                sources,
                executor=executor,
                jobs=jobs,
                folders=folders,
                overwrite=overwrite,
                progress=progress,
                **settings,
            )
        except BatchInterrupted as interrupt:
            batch, is_complete = interrupt.batch, False
    summary = None
    try:
        if csv is not None:
            batch.write_csv(csv, overwrite=overwrite)
            summary = csv
    finally:
        _show(batch, folders, summary, as_json=as_json)
    if not is_complete:
        complain("Interrupted. What had finished is listed above.")
        return _INTERRUPTED
    return max(_STATUSES[item.status] for item in batch)


def _prepare_folders(folders: tuple[str | None, str | None]) -> None:
    for folder, flag in zip(folders, ("-o", "--report"), strict=True):
        if folder and folder.lower().endswith((".json", ".html")) and not os.path.isdir(folder):
            raise FormatError(
                f"In a batch each file gets its own result, so {flag} names a folder. "
                f"Write {flag} {os.path.splitext(folder)[0]}/ in place of {folder}."
            )
    for folder in filter(None, folders):
        made_folder(folder)


def _show(
    batch: Batch, folders: tuple[str | None, str | None], csv: Path | None, *, as_json: bool
) -> None:
    if as_json:
        show_json({"files": [item.as_json() for item in batch]})
    else:
        show(batch._table() + "\n")
        rows = [*_readings(batch), ("Done", batch._tally())]
        if folders[0] is None:
            rows.append(("Saved", "nothing; add -o models/ to keep the models"))
        for label, folder, count in [
            ("Saved", folders[0], sum(item.model_file is not None for item in batch)),
            ("Reports", folders[1], sum(item.report_file is not None for item in batch)),
        ]:
            if folder and count:
                part = "" if count == len(batch) else f" ({count} of {len(batch)})"
                rows.append((label, folder + part))
        show_rows(rows if csv is None else [*rows, ("Summary", str(csv))])
    for fault in batch._faults():
        complain(f"Error: {fault}")


def _readings(batch: Batch) -> list[tuple[str, str]]:
    """How the files were understood, and the notes on their fits. Each text stands once."""
    rows = []
    for label, key in (("Data", "reading"), ("Notes", "notes")):
        names: dict[tuple[str, ...], list[str]] = {}
        for item in batch:
            if notes := item.result and item.as_json()[key]:
                names.setdefault(tuple(notes), []).append(item.name)
        for index, (notes, (first, *rest)) in enumerate(names.items()):
            files = f"{first} and {len(rest)} more" if rest else first
            rows.append(("" if index else label, f"{files}: {' '.join(notes)}"))
    return rows


@contextmanager
def _progress(
    total: int, csv: Path | None, *, overwrite: bool
) -> Iterator[Callable[[Batch], None]]:
    """Draws a bar on a terminal, and keeps the summary fresh in case the process is killed."""
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    columns = "Fitting", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    console, is_hidden, written = Console(stderr=True), not sys.stderr.isatty(), -float("inf")
    with Progress(*columns, console=console, transient=True, disable=is_hidden) as bar:
        task = bar.add_task("", total=total)

        def update(batch: Batch) -> None:
            nonlocal written
            bar.update(task, completed=sum(item.status != "unfinished" for item in batch))
            # A long summary takes a while to write, so it is written less often.
            if csv is not None and time.monotonic() > written + total / 500:
                # A spreadsheet may have locked it. The last writing reports that.
                with suppress(FormatError):
                    batch.write_csv(csv, overwrite=overwrite)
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
def _cluster(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install realize with its extra 'cluster'."
        ) from None
    try:
        client = Client(address, timeout=_CONNECTING, set_as_default=False)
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
                complain("The cluster has no workers yet. The batch waits for them.")
            yield client
    finally:
        logging.disable(logging.NOTSET)
