"""`realize.fit_batch`."""

import inspect
import os
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from realize._core.files import PathLike, made_folder
from realize._entry import fit
from realize._estimation.options import FitOptions, call_text
from realize.batch._batch import Batch, BatchInterrupted
from realize.batch._run import Run
from realize.batch._sources import Source, as_sources
from realize.batch._workers import ignore_missed_tol, workers
from realize.errors import InputError
from realize.formats import read
from realize.formats.internal import ReadOptions


def fit_batch(
    sources: Any,
    *,
    executor: Any = None,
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
    return fit_sources(
        as_sources(sources),
        executor=executor,
        jobs=jobs,
        folders=(models, reports),
        overwrite=overwrite,
        reading=reading,
        options=options,
        repeat=partial(_python_call, reading=reading, options=options),
        progress=progress,
    )


def fit_sources(
    sources: list[Source],
    *,
    executor: Any,
    jobs: int | None,
    folders: tuple[PathLike | None, PathLike | None],
    **settings: Any,
) -> Batch:
    """`folders` are those of models and reports; `settings` are the other fields of `Run`."""
    _check_arguments(settings["reading"], settings["options"])
    if settings["reading"] and not any(source.is_file for source in sources):
        raise InputError("reading is for files, and the batch has none. Leave it out.")
    with workers(executor, jobs, len(sources)) as pool, warnings.catch_warnings():
        ignore_missed_tol()
        models, reports = (None if path is None else made_folder(path) for path in folders)
        run = Run(sources=sources, models=models, reports=reports, **settings)
        try:
            run.complete(pool)
        except BaseException as error:
            run.abandon()
            if isinstance(error, KeyboardInterrupt):
                raise BatchInterrupted(run.batch) from None
            raise
    return run.batch


def _check_arguments(reading: Mapping[str, Any], options: Mapping[str, Any]) -> None:
    """A slip in an option would otherwise fail every file in turn."""
    for function, given in ((read, reading), (fit, options)):
        known = list(inspect.signature(function).parameters)[1:]
        if unknown := [name for name in given if name not in known]:
            raise InputError(
                f"realize.{function.__name__} has no argument {unknown[0]!r}. Use one of "
                f"{', '.join(known)}."
            )
    ReadOptions.checked(**reading)
    names = ("structure", "tol", "order", "delays")
    FitOptions.checked(**{name: options[name] for name in names if name in options})


def _python_call(source: Source, reading: Mapping[str, Any], options: Mapping[str, Any]) -> str:
    data = "data"
    if source.is_file:
        listed = (f", {key}={value!r}" for key, value in reading.items())
        data = f"realize.read({os.fspath(source.data)!r}{''.join(listed)})"
    return call_text(data=data, **{"structure": "auto", **options})
