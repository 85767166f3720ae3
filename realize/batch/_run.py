"""One pass through a batch: tasks go out, and each result is written as soon as it is back."""

import queue
from collections.abc import Callable, Mapping
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from realize._core.files import write_file
from realize._entry import fit
from realize.batch._batch import Batch, BatchItem
from realize.batch._sources import Source
from realize.errors import FitError, RealizeError
from realize.fitting import FitResult
from realize.formats import read, save
from realize.formats.internal import REPORT

# Where a wait cannot be interrupted, as on Windows, Ctrl-C takes at most this many seconds.
_PATIENCE = 0.5
_LOST = (
    "The workers were lost: the scheduler or the executor stopped, or cancelled the work. Start it "
    "again, and fit the files that failed."
)


@dataclass(kw_only=True)
class Run:
    """Files are read and written here, so workers need no shared disk."""

    sources: list[Source]
    reading: Mapping[str, Any]
    options: Mapping[str, Any]
    models: Path | None
    reports: Path | None
    overwrite: bool
    repeat: Callable[[Source], str]
    progress: Callable[[Batch], None] | None
    _items: list[BatchItem] = field(init=False)
    # For each task, the index of its source, and whether it is the fit or the report.
    _pending: dict[Future[Any], tuple[int, bool]] = field(default_factory=dict)
    _ready: queue.SimpleQueue[Future[Any]] = field(default_factory=queue.SimpleQueue)

    def __post_init__(self) -> None:
        self._items = [BatchItem(name=source.name) for source in self.sources]

    @property
    def batch(self) -> Batch:
        return Batch(tuple(self._items))

    def complete(self, executor: Executor) -> None:
        for index, source in enumerate(self.sources):
            try:
                data = read(source.data, **self.reading) if source.is_file else source.data
                self._submit(executor, index, partial(fit, **self.options), data, is_fit=True)
            except Exception as error:
                self._fail(index, error)
                self._tell()
            while not self._ready.empty():
                self._collect(self._ready.get(), executor)
        while self._pending:
            with suppress(queue.Empty):
                self._collect(self._ready.get(timeout=_PATIENCE), executor)

    def abandon(self) -> None:
        """Keep what has finished, and cancel the rest."""
        self.progress = None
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
        index, is_fit = self._pending[future]
        try:
            if is_fit:
                self._keep_fit(index, future.result(), executor)
            else:
                self._keep_page(index, future.result())
        except Exception as error:
            self._fail(index, error)
        # Only now: after an interrupt in between, `abandon` does it again.
        del self._pending[future]
        self._tell()

    def _keep_fit(self, index: int, result: FitResult, executor: Executor | None) -> None:
        source = self.sources[index]
        if self.options.get("tol") is None or result.converged:
            self._update(index, result=result, status="fitted")
        else:
            self._update(index, result=result, status="missed", message=result.notes[0])
        if self.models is not None:
            save(result, path := self.models / f"{source.stem}.json", overwrite=self.overwrite)
            self._update(index, model_file=path)
        if self.reports is not None and executor is not None:
            # A task of its own, so that the model is safe before the drawing starts.
            title = Path(source.name).name if source.is_file else source.name
            self._submit(executor, index, _page, result, title, self.repeat(source), is_fit=False)

    def _keep_page(self, index: int, content: bytes) -> None:
        assert self.reports is not None
        path = self.reports / f"{self.sources[index].stem}.html"
        write_file(path, content, REPORT, overwrite=self.overwrite)
        self._update(index, report_file=path)

    def _update(self, index: int, **changes: Any) -> None:
        self._items[index] = replace(self._items[index], **changes)

    def _fail(self, index: int, error: Exception) -> None:
        if isinstance(error, CancelledError | BrokenExecutor):
            error = FitError(_LOST)
        is_ours = isinstance(error, RealizeError)
        cause = f"{type(error).__name__}: {error}".rstrip(": ")
        message = str(error) if is_ours else f"{cause}. Fit it alone to see where this arises."
        self._update(index, status="failed", message=message)

    def _tell(self) -> None:
        if self.progress is not None:
            self.progress(self.batch)


def _page(result: FitResult, title: str, repeat: str) -> bytes:
    from realize.report.internal import page

    return page(result, title, repeat)
