"""One pass through a batch: tasks go out, and each result is written as soon as it is back."""

import inspect
import queue
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from realize._core.files import PathLike, made_folder, write_file
from realize._core.notes import MissedTolWarning, find_note
from realize._entry import fit
from realize._estimation.options import FitOptions
from realize.batch._batch import Batch, BatchInterrupted, BatchItem
from realize.batch._sources import Source
from realize.batch._workers import workers
from realize.errors import FitError, InputError, RealizeError
from realize.fitting import FitResult
from realize.formats import read, save
from realize.formats.internal import REPORT, ReadOptions

# Where a wait cannot be interrupted, as on Windows, Ctrl-C takes at most this many seconds.
_POLL_SECONDS = 0.5
_LOST = (
    "The workers were lost: the scheduler or the executor stopped, or cancelled the work. Start it "
    "again, and fit the files that failed."
)


@dataclass(kw_only=True)
class BatchRun:
    """The work of one call of `fit_batch`. It reads and writes, so workers need no shared disk.

    `reading` and `options` are arguments of `read` and `fit`, `models` and `reports` are folders,
    and `repeat` gives the command or call that a report shows for fitting its source again.
    """

    sources: list[Source]
    reading: Mapping[str, Any]
    options: Mapping[str, Any]
    models: PathLike | None
    reports: PathLike | None
    overwrite: bool
    repeat: Callable[[Source], str]
    _items: list[BatchItem] = field(init=False)
    # For each task, the index of its source, and whether it is the fit or the report.
    _pending: dict[Future[Any], tuple[int, bool]] = field(default_factory=dict)
    _ready: queue.SimpleQueue[Future[Any]] = field(default_factory=queue.SimpleQueue)

    def complete(
        self, executor: object, jobs: int | None, progress: Callable[[Batch], None] | None
    ) -> Batch:
        """Fit every source. An interrupt raises `BatchInterrupted`, with what had finished."""
        self._check_arguments()
        self._items = [BatchItem(name=source.name) for source in self.sources]
        with workers(executor, jobs, len(self.sources)) as pool, warnings.catch_warnings():
            warnings.simplefilter("ignore", MissedTolWarning)
            for folder in (self.models, self.reports):
                if folder is not None:
                    made_folder(folder)
            try:
                for _ in self._steps(pool):
                    if progress is not None:
                        progress(Batch(tuple(self._items)))
            except BaseException as error:
                self._abandon()
                if isinstance(error, KeyboardInterrupt):
                    raise BatchInterrupted(Batch(tuple(self._items))) from None
                raise
        return Batch(tuple(self._items))

    def _check_arguments(self) -> None:
        """Raise at once for a slip in an option, which would fail every file in turn."""
        for function, given in ((read, self.reading), (fit, self.options)):
            known = list(inspect.signature(function).parameters)[1:]
            if unknown := [name for name in given if name not in known]:
                raise InputError(
                    f"realize.{function.__name__} has no argument {unknown[0]!r}. Use one of "
                    f"{', '.join(known)}."
                )
        ReadOptions.checked(**self.reading)
        names = self.options.keys() & {"structure", "tol", "order", "delays"}
        FitOptions.checked(**{name: self.options[name] for name in names})
        if self.reading and not any(source.path for source in self.sources):
            raise InputError("reading is for files, and the batch has none. Leave it out.")

    def _steps(self, executor: Executor) -> Iterator[None]:
        """Submit the fits and collect all tasks. Yields whenever an item has changed."""
        for index, source in enumerate(self.sources):
            try:
                data = read(source.path, **self.reading) if source.path else source.data
                self._submit(executor, index, partial(fit, **self.options), data, is_fit=True)
            except Exception as error:
                self._fail(index, error)
                yield
            while not self._ready.empty():
                self._collect(self._ready.get(), executor)
                yield
        while self._pending:
            with suppress(queue.Empty):
                self._collect(self._ready.get(timeout=_POLL_SECONDS), executor)
                yield

    def _abandon(self) -> None:
        """Keep what has finished, and cancel the rest."""
        for future in list(self._pending):
            if future.done():
                self._collect(future, None)
            else:
                future.cancel()

    def _submit(self, executor: Executor, index: int, *task: Any, is_fit: bool) -> None:
        try:
            future = executor.submit(*task)
        except (RuntimeError, OSError, CancelledError) as error:
            raise FitError(_LOST) from error
        self._pending[future] = index, is_fit
        future.add_done_callback(self._ready.put)

    def _collect(self, future: Future[Any], executor: Executor | None) -> None:
        """Store and write a finished task's result. With an `executor`, a fit's report follows."""
        index, is_fit = self._pending[future]
        try:
            if is_fit:
                self._keep_fit(index, future.result(), executor)
            elif path := self.sources[index].result_path(self.reports, ".html"):
                write_file(path, future.result(), REPORT, overwrite=self.overwrite)
                self._update(index, report_file=path)
        except Exception as error:
            self._fail(index, error)
        # Last, so that `_abandon` repeats a collection that an interrupt has cut short.
        del self._pending[future]

    def _keep_fit(self, index: int, result: FitResult, executor: Executor | None) -> None:
        source = self.sources[index]
        missed = find_note(result.notes, "tol_missed", "passivity_misses_tol") or ""
        self._update(index, result=result, status="missed" if missed else "fitted", message=missed)
        if path := source.result_path(self.models, ".json"):
            save(result, path, overwrite=self.overwrite)
            self._update(index, model_file=path)
        if self.reports is not None and executor is not None:
            # A task of its own, so that the model is safe before the drawing starts.
            title = Path(source.name).name if source.path else source.name
            self._submit(executor, index, _page, result, title, self.repeat(source), is_fit=False)

    def _update(self, index: int, **changes: Any) -> None:
        self._items[index] = replace(self._items[index], **changes)

    def _fail(self, index: int, error: Exception) -> None:
        if isinstance(error, CancelledError | BrokenExecutor):
            error = FitError(_LOST)
        is_ours = isinstance(error, RealizeError)
        cause = f"{type(error).__name__}: {error}".rstrip(": ")
        message = str(error) if is_ours else f"{cause}. Fit it alone to see where this arises."
        self._update(index, status="failed", message=message)


def _page(result: FitResult, title: str, repeat: str) -> bytes:
    from realize.report.internal import page

    return page(result, title, repeat)
