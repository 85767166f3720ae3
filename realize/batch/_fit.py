"""`realize.fit_batch`."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from functools import partial
from typing import TYPE_CHECKING, Any

from realize._core.files import PathLike
from realize._estimation.options import call_text
from realize.batch._batch import Batch
from realize.batch._run import BatchRun
from realize.batch._sources import Source, Sources, as_sources
from realize.errors import InputError

if TYPE_CHECKING:
    from distributed import Client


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
    run = BatchRun(
        sources=as_sources(sources),
        reading=reading,
        options=options,
        models=models,
        reports=reports,
        overwrite=overwrite,
        repeat=partial(_python_call, reading=reading, options=options),
    )
    return run.complete(executor, jobs, progress)


def _python_call(source: Source, reading: Mapping[str, Any], options: Mapping[str, Any]) -> str:
    """The call that fits `source` alone."""
    listed = "".join(f", {key}={value!r}" for key, value in reading.items())
    data = f"realize.read({source.path!r}{listed})" if source.path else "data"
    return call_text(data=data, **{"structure": "auto", **options})
