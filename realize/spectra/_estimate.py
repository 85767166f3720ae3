"""The frequency response of one or more time records."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from realize._core.arrays import Array
from realize._core.checks import number, one_of
from realize._core.notes import Note
from realize._core.text import plural
from realize.errors import InputError
from realize.measurements import FrequencyResponse, TimeRecord
from realize.measurements.internal import as_records, signal_names
from realize.spectra._broadband import broadband_estimate
from realize.spectra._lstfe import (
    LineAmplitudes,
    checked_lines,
    find_lines,
    fit_lines,
    response_at_lines,
)
from realize.spectra._merge import SpectralEstimate, completed_estimate, merged_estimate
from realize.spectra._sampling import (
    SHORTEST_PIECE,
    IntersampleLike,
    even_record,
    intersample_of,
    unbroken_pieces,
)

METHODS = ("auto", "lstfe", "local", "etfe")


def estimate_response(
    record: TimeRecord | Sequence[TimeRecord],
    *,
    method: str = "auto",
    intersample: IntersampleLike = "auto",
    hz: ArrayLike | None = None,
    omega: ArrayLike | None = None,
    transient: float = 0.25,
    regularization: float = 0.0,
) -> FrequencyResponse:
    """Estimate the response of the continuous-time system, with its uncertainty.

    Parameters
    ----------
    record : TimeRecord or sequence of TimeRecord
        Several experiments on one system are merged. Their sample rates may differ.
    method : {"auto", "lstfe", "local", "etfe"}
        "lstfe" fits the lines of a multisine after the transient (Algorithm 5 of [1]_). "local"
        models the transient, and suits noise, PRBS, chirps and operating data. "etfe" divides
        Fourier transforms, of the increments if the record is a step or pulse test. "auto" picks
        one for each record.
    intersample : {"auto", "held", "linear", "band_limited"}, or one for each input
        What the input does between samples. "auto" takes a staircase or a rough signal as held,
        and any other as band-limited.
    hz, omega : array_like, optional
        The lines for "lstfe", which otherwise finds them. The other methods move them to the
        nearest frequencies of the record's grid.
    transient : float
        For "lstfe", the share of the record that is left out at its start.
    regularization : float
        For "lstfe", the ridge β of (8.6), relative to the energy of one line.

    Returns
    -------
    FrequencyResponse
        At the frequencies that the input excites. Its `notes` say what was assumed and left out.

    References
    ----------
    .. [1] B. Unger, Well-Posedness and Realization Theory for Delay Differential-Algebraic
       Equations, 2020.

    Examples
    --------
    >>> t = 0.01 * np.arange(1000)
    >>> record = TimeRecord(t=t, u=np.sin(2 * np.pi * t), y=3 * np.cos(2 * np.pi * t))
    >>> response = estimate_response(record)
    >>> response.hz.round(9).tolist(), bool(np.isclose(response.values[0, 0, 0], 3j))
    ([1.0], True)
    """
    records, method = as_records(record), one_of(method, "method", METHODS)
    wanted = checked_lines(hz, omega)
    transient, ridge = _share(transient, "transient"), _share(regularization, "regularization")
    notes = [note for each in records for note in each.notes]
    # Lines wait for the end, since several experiments may share them.
    estimates, amplitudes = [], []
    for each in records:
        if len(each) < SHORTEST_PIECE or not np.ptp(each.u, axis=0).any():
            raise InputError(
                f"{each!r} is too short, or its input never changes. Record {SHORTEST_PIECE} "
                "samples at least, and include some from before the input moves."
            )
        hows, note = intersample_of(each, intersample)
        parts, gaps = unbroken_pieces(each)
        notes += [note, *gaps]
        if method == "lstfe" and wanted is not None:
            amplitudes.append(fit_lines(each, hows, wanted, transient, ridge))
            notes.append(amplitudes[-1].note)
            continue
        longest = max(part.stop - part.start for part in parts)
        usable = [part for part in parts if part.stop - part.start >= min(longest, 100)]
        if short := len(parts) - len(usable):
            text = f"The estimate leaves out {plural(short, 'piece')} of under 100 samples."
            notes.append(Note("gaps", text))
        for part in (part for part in usable if np.ptp(each.u[part], axis=0).any()):
            piece = each if part == slice(0, len(each)) else each[part]
            even, resampling = even_record(piece, hows)
            if (lines := _separate_lines(even, method, transient)) is None:
                estimate, more = broadband_estimate(even, hows, method, wanted)
                estimates.append(estimate)
                notes += resampling + more
            else:
                lines = lines if wanted is None else wanted
                amplitudes.append(fit_lines(piece, hows, lines, transient, ridge))
                notes.append(amplitudes[-1].note)
    estimate, more = _joined(estimates, amplitudes, signal_names(records[0])[0])
    notes = list(dict.fromkeys(notes + more))
    std, labels = np.sqrt(estimate.variance), vars(records[0].ports)
    return FrequencyResponse(
        estimate.values, omega=estimate.omega, uncertainty=std, notes=notes, **labels
    )


def _share(value: float, name: str) -> float:
    if not 0 <= (share := number(value, name)) < 1:
        raise InputError(f"{name} is {value!r}. Give a fraction that is at least 0 and under 1.")
    return share


def _separate_lines(even: TimeRecord, method: str, transient: float) -> Array | None:
    """The lines of the input, if the lsTFE is the method for this record."""
    lines = find_lines(even.u, even.dt) if method in ("auto", "lstfe") else None
    if lines is None and method == "lstfe":
        raise InputError(
            "The input is not a sum of separate sines. Give the lines as hz= or omega=, "
            "or use method='local'."
        )
    if lines is None or method == "lstfe" or len(lines) < 8:
        return lines
    # The lines must still be told apart in what is left after the transient.
    resolution = 2 * np.pi / ((1 - transient) * len(even) * even.dt)
    return lines if np.median(np.diff(lines)) > resolution else None


def _joined(
    estimates: list[SpectralEstimate], lines: list[LineAmplitudes], input_names: Sequence[str]
) -> tuple[SpectralEstimate, list[Note]]:
    """All estimates as a complete one. Raises `InputError` if nothing is known of some input."""
    notes, confounded = [], False
    if lines:
        at_lines, confounded = response_at_lines(lines)
        estimates = [*estimates, at_lines]
        if silent := int(np.sum(~np.isfinite(at_lines.variance).any(axis=(1, 2)))):
            text = f"Left out for lack of an independent input: {plural(silent, 'line')}."
            notes.append(Note("not_excited", text))
    estimate = merged_estimate(estimates) if estimates else None
    known = [False] if estimate is None else np.isfinite(estimate.variance).any(axis=0).all(0)
    if estimate is None or not np.all(known):
        cause = (
            "shares its lines with other inputs. Give each input lines of its own, or pass as "
            "many records as inputs, with different phases"
            if confounded
            else "excites no frequency. Move it in some record, or leave it out"
        )
        raise InputError(f"The input {input_names[int(np.argmin(known))]} {cause}.")
    estimate, filled = completed_estimate(estimate)
    if filled:
        text = (
            f"Some frequencies are excited by other inputs only, so {plural(filled, 'value')} had "
            "to be interpolated, with a larger uncertainty."
        )
        notes.append(Note("interpolated_values", text))
    return estimate, notes
