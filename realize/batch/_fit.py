"""`fit_batch`: its sources go out as tasks, and each result is written as soon as it is back."""

import glob
import inspect
import os
import queue
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from realize._core.executors import chosen_executor
from realize._core.files import PathLike, as_path, made_folder, write_file
from realize._core.notes import MissedTolWarning, find_note
from realize._entry import fit
from realize._estimation.options import FitOptions, call_text
from realize.batch._batch import Batch, BatchInterrupted, BatchItem
from realize.batch._workers import IsolatedProcesses
from realize.errors import FitError, InputError, RealizeError
from realize.fitting import FitResult
from realize.formats import read, save
from realize.formats.internal import REPORT, ReadOptions
from realize.measurements.internal import Records, ResponseLike

if TYPE_CHECKING:
    from distributed import Client

# Where a wait cannot be interrupted, as on Windows, Ctrl-C takes at most this many seconds.
_POLL_SECONDS = 0.5
_LOST = (
    "The workers were lost: the scheduler or the executor stopped, or cancelled the work. Start it "
    "again, and fit the files that failed."
)

Data: TypeAlias = PathLike | ResponseLike | Records
Sources: TypeAlias = PathLike | Iterable[Data] | Mapping[str, Data]

_LONGEST_STEM = 60


@dataclass(frozen=True)
class Source:
    """`data` is a path or a measurement. `stem` names its model and report, and no other's."""

    name: str
    data: Data
    stem: str

    @property
    def path(self) -> str | None:
        return _path_of(self.data)

    def result_path(self, folder: PathLike | None, suffix: str) -> Path | None:
        """Where its model or report goes in `folder`, if a folder is given."""
        return None if folder is None else as_path(folder) / f"{self.stem}{suffix}"


def fit_batch(
    sources: Sources,
    *,
    executor: "Executor | Client | None" = None,
    jobs: int | None = None,
    models: PathLike | None = None,
    reports: PathLike | None = None,
    overwrite: bool = False,
    reading: Mapping[str, Any] | None = None,
    progress: Callable[[Batch], None] | None = None,
    **options: Any,
) -> Batch:
    """Fit many measurements in parallel, each on its own. One that fails does not stop the others.

    Parameters
    ----------
    sources : str, list or dict
        A pattern such as ``"lot/*.s2p"``; a list of files or measurements; or a dict of them by
        name.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where the fits run. It is left open. Its workers need realize, but not the files.
    jobs : int, optional
        Without an executor, the number of processes: by default one for each core. With 1, the
        fits run in this process.
    models, reports : path, optional
        Folders, which are made if missing. Each model and each report is written there as soon as
        it is finished, under the name of its source.
    overwrite : bool
        Replace files in those folders that are not earlier models or reports.
    reading : dict, optional
        Arguments for `realize.read`, such as ``{"band": (0, 5e9)}``.
    progress : callable, optional
        Called with the `Batch` so far, whenever an item has changed.
    **options
        Arguments for `realize.fit`, such as ``tol=0.01``.

    Returns
    -------
    Batch
        The models are the same wherever they were fitted, given the same libraries and processor.

    Raises
    ------
    InputError
        If an argument cannot be used. That is found before any fit starts.
    BatchInterrupted
        A `KeyboardInterrupt` whose `batch` holds what had finished.

    Examples
    --------
    >>> import numpy as np
    >>> from realize import FrequencyResponse
    >>> s = 1j * np.linspace(0, 10, 100)
    >>> good = FrequencyResponse(np.exp(-0.7 * s) / (s + 1), omega=s.imag)
    >>> batch = fit_batch({"good": good, "short": good[:2]}, jobs=1, structure="dead_time")
    >>> batch, round(batch.results["good"].delays[0].value, 6)
    (<Batch: 1 fitted, 1 failed>, 0.7)
    """
    reading = dict(reading or {})
    if progress is not None and not callable(progress):
        raise InputError("progress must be a function of the batch so far.")
    repeat = partial(_python_call, reading=reading, options=options)
    run = BatchRun(as_sources(sources), reading, options, models, reports, overwrite, repeat)
    return run.complete(executor, jobs, progress)


def _python_call(path: str, reading: Mapping[str, Any], options: Mapping[str, Any]) -> str:
    """The call that fits the file at `path` alone, or else data."""
    listed = "".join(f", {key}={value!r}" for key, value in reading.items())
    data = f"realize.read({path!r}{listed})" if path else "data"
    return call_text(data=data, **{"structure": "auto", **options})


@dataclass
class BatchRun:
    """The work of one call of `fit_batch`. It reads and writes, so workers need no shared disk.

    `reading` and `options` are arguments of `read` and `fit`, `models` and `reports` are folders,
    and `repeat` gives the command or call that fits a path again; the path of data is "".
    """

    sources: list[Source]
    reading: Mapping[str, Any]
    options: Mapping[str, Any]
    models: PathLike | None
    reports: PathLike | None
    overwrite: bool
    repeat: Callable[[str], str]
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
        workers = chosen_executor(executor, jobs, len(self.sources), IsolatedProcesses)
        with workers as pool, warnings.catch_warnings(action="ignore", category=MissedTolWarning):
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
        names = self.options.keys() & {"structure", "tol", "order", "delays", "method"}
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
            repeat = self.repeat(source.path or "")
            self._submit(executor, index, _page, result, title, repeat, is_fit=False)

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


def _path_of(data: Data) -> str | None:
    return os.fspath(data) if isinstance(data, str | os.PathLike) else None


def as_sources(given: Sources) -> list[Source]:
    """From a pattern, a list of paths or measurements, or a mapping from names to them."""
    if isinstance(given, Mapping):
        named = {str(name): data for name, data in given.items()}
        choices: list[tuple[str, ...]] = [(name,) for name in named]
    elif isinstance(given, Iterable | os.PathLike):
        listed = _matches(given) if isinstance(given, str | os.PathLike) else list(given)
        named = {_path_of(data) or str(k): data for k, data in enumerate(listed, start=1)}
        choices = [_stem_choices(name) for name in named]
    else:
        raise InputError(
            f"A {type(given).__name__} is no batch. Pass a pattern such as 'lot/*.s2p', a list of "
            "files or measurements, or a dict of them by name."
        )
    if not named:
        raise InputError("The batch is empty. Pass at least one file or measurement.")
    return list(map(Source, named, named.values(), _unique_stems(choices)))


def _matches(pattern: PathLike) -> Sequence[PathLike]:
    """The file of that very name if there is one, or else those that match."""
    path = as_path(pattern)
    found = [pattern] if os.path.lexists(path) else sorted(glob.glob(str(path), recursive=True))
    if not found:
        raise InputError(f"No file matches {pattern}. Check the pattern and the folder.")
    return found


def _stem_choices(name: str) -> tuple[str, ...]:
    """Ever longer names for a file: x, x.s2p, lot_x, and so on."""
    path = Path(name)
    folders = ["_".join([*path.parts[start:-1], path.stem]) for start in range(-2, -5, -1)]
    return (path.stem, path.name, *folders)


def _unique_stems(choices: Iterable[tuple[str, ...]]) -> list[str]:
    """For each, the first of its choices that no other has. Letter case does not count."""
    safe = [[_safe_name(name) for name in names] for names in choices]
    holders: dict[str, set[int]] = {}
    for index, names in enumerate(safe):
        for name in names:
            holders.setdefault(name.casefold(), set()).add(index)
    stems = []
    for index, names in enumerate(safe):
        own = (name for name in names if len(holders[name.casefold()]) == 1)
        # A safe name has no tilde, so this one is free.
        stems.append(next(own, f"{names[0]}~{index + 1}"))
    return stems


def _safe_name(name: str) -> str:
    return re.sub(r"[^\w .+,()-]|^[ .+-]", "_", name)[:_LONGEST_STEM] or "_"
