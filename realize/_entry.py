"""`realize.fit`: reads a file if need be, and hands the data to `fitting` or to `records`."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from realize import fitting
from realize._core.files import PathLike
from realize._core.notes import Note, find_note
from realize._estimation.options import DelaysLike, Progress
from realize.errors import InputError
from realize.fitting import FitResult
from realize.formats import read
from realize.measurements import TimeRecord
from realize.measurements.internal import Records, ResponseLike
from realize.models import Structure


def fit(
    data: PathLike | ResponseLike | Records,
    structure: str | Structure = "auto",
    *,
    tol: float | None = None,
    order: int | None = None,
    delays: DelaysLike | None = None,
    weight: str | ArrayLike | None = None,
    stable: bool = True,
    passive: bool = False,
    robust: bool = False,
    dc: ArrayLike | bool | None = None,
    intersample: str | Sequence[str] = "auto",
    progress: Progress | None = None,
    method: str = "auto",
) -> FitResult:
    """Fit a small real model with delays to a measurement.

    Parameters
    ----------
    data : path, FrequencyResponse, TimeRecord, list of TimeRecord, skrf.Network or control.FRD
        Several records are experiments on one system. They may differ in sample rate and offsets.
    structure : str or Structure
        "rational" has no delay, "dead_time" one delay on each entry, "paths" any number of them,
        "loop" delays inside a feedback loop, and "dead_time_loop" both kinds. "auto" chooses among
        these five. A structure from `realize.structures`, or its name, is kept exactly.
    tol : float, optional
        Return the smallest model found whose error is at most this. Without it, the model grows
        until its error is noise, or is below 1% and has stopped falling fast.
    order : int, optional
        The number of states. By default it is chosen from the data.
    delays : list, optional
        One item for each delay, in seconds: a number fixes it, a pair (lower, upper) bounds it, and
        None leaves it free. For "dead_time_loop" the dead time comes first.
    weight : {"absolute", "relative", "scaled", "estimated", "uncertainty"} or array_like, optional
        What each sample's error is multiplied by: 1, 1/|data|, one factor for each output and each
        input that evens out their sizes, 1/noise as the residual shows it, 1/uncertainty, or your
        own numbers. The default is "uncertainty" if the data has one. Otherwise it is "absolute",
        or "scaled" for ports in different units, and without `tol` it becomes "estimated" if the
        noise proves uneven. For a record, "uncertainty" weights by the inverse spectrum of the
        error, and "absolute" does not.
    stable : bool
        Return only a strongly stable model. The result says what that cost.
    passive : bool
        For network parameters: make the model passive at all frequencies. The result says what
        that cost.
    robust : bool
        Give no weight to glitches: samples whose error is five times that of their neighbours.
    dc : array_like or True, optional
        The exact value that the model must have at 0 Hz; True takes it from the data.
    intersample : {"auto", "held", "linear", "band_limited"}, or one for each input
        For a record: what the input does between samples.
    progress : callable, optional
        Called with the structure, parameter count and error of the models that lead the search.
    method : {"auto", "loewner"}
        "auto" searches all families of models. "loewner" runs the chain of Unger's thesis: response
        estimate, structured Loewner realization, delays by outer least squares, stability analysis
        and a check by simulation. The result's `stages` tell what each did.

    Returns
    -------
    FitResult
        With `.model`, `.error`, `.order`, `.delays`, `.converged`, `.stable`, `.notes`, the smaller
        `.alternatives`, and `.candidates`, which says why this model won. For a record it is a
        `realize.records.RecordFit`, which has the offsets too.

    Raises
    ------
    InputError
        If the data or an option cannot be used.
    FitError
        If no model of the requested kind exists for the data.

    Warns
    -----
    RealizeWarning
        If `tol` was missed.

    Examples
    --------
    >>> import numpy as np
    >>> from realize import FrequencyResponse
    >>> s = 1j * np.linspace(0, 10, 200)
    >>> result = fit(FrequencyResponse(np.exp(-0.7 * s) / (s + 1), omega=s.imag))
    >>> result.model
    <DDAE: 1×1, order 1, 1 delay>
    >>> round(result.delays[0].value, 9)
    0.7
    """
    source: Any = read(data) if isinstance(data, str | os.PathLike) else data
    shared: dict[str, Any] = {
        "tol": tol,
        "order": order,
        "delays": delays,
        "weight": weight,
        "stable": stable,
        "progress": progress,
        "method": method,
    }
    items = source if isinstance(source, list | tuple) else [source]
    if not any(isinstance(item, TimeRecord) for item in items):
        if not isinstance(intersample, str) or intersample != "auto":
            raise InputError(
                "intersample is for time records, and this is a frequency response. Leave it out."
            )
        result = fitting.fit(source, structure, **shared, passive=passive, robust=robust, dc=dc)
        return result if source is data else _with_lost_samples(result, source.notes)
    for name, given in {"passive": passive, "dc": dc is not None}.items():
        if given:
            raise InputError(
                f"{name} is for frequency responses, and this is a time record. Leave it out, or "
                "fit realize.estimate_response(record)."
            )
    from realize.records import fit_record

    result = fit_record(source, structure, **shared, robust=robust, intersample=intersample)
    return result if source is data else _with_lost_samples(result, source.notes)


def _with_lost_samples(result: FitResult, reading: Sequence[Note]) -> FitResult:
    """With the note on overload marks, which a user who gave a path would not otherwise see."""
    note = find_note(reading, "overload_marks")
    return result if note is None else replace(result, notes=(note, *result.notes))
