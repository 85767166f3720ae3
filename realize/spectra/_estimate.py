"""The frequency response of one or more time records."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from realize._core.arrays import Array
from realize._core.checks import number, one_of
from realize._core.notes import Note
from realize._core.text import plural
from realize._estimation.intersample import Intersample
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
    records = as_records(record)
    collector = _EstimateCollector(
        one_of(method, "method", METHODS),
        checked_lines(hz, omega),
        _share(transient, "transient"),
        _share(regularization, "regularization"),
    )
    for each in records:
        collector.add_record(each, intersample)
    estimate, filled = completed_estimate(collector.estimate(signal_names(records[0])[0]))
    if filled:
        text = (
            f"Some frequencies are excited by other inputs only, so {plural(filled, 'value')} had "
            "to be interpolated, with a larger uncertainty."
        )
        collector.notes.append(Note("interpolated_values", text))
    notes = list(dict.fromkeys([*(n for each in records for n in each.notes), *collector.notes]))
    std, labels = np.sqrt(estimate.variance), vars(records[0].ports)
    return FrequencyResponse(
        estimate.values, omega=estimate.omega, uncertainty=std, notes=notes, **labels
    )


def _share(value: float, name: str) -> float:
    if not 0 <= (share := number(value, name)) < 1:
        raise InputError(f"{name} is {value!r}. Give a fraction that is at least 0 and under 1.")
    return share


@dataclass
class _EstimateCollector:
    """Gathers estimates. Lines wait for the end, since several experiments may share them."""

    method: str
    omega: Array | None
    transient: float
    regularization: float
    notes: list[Note] = field(default_factory=list)
    estimates: list[SpectralEstimate] = field(default_factory=list)
    lines: list[LineAmplitudes] = field(default_factory=list)

    def add_record(self, record: TimeRecord, intersample: IntersampleLike) -> None:
        if len(record) < SHORTEST_PIECE or not np.ptp(record.u, axis=0).any():
            raise InputError(
                f"{record!r} is too short, or its input never changes. Record {SHORTEST_PIECE} "
                "samples at least, and include some from before the input moves."
            )
        hows, note = intersample_of(record, intersample)
        parts, notes = unbroken_pieces(record)
        self.notes += [note, *notes]
        if self.method == "lstfe" and self.omega is not None:
            self._add_lines(record, hows, self.omega)
            return
        longest = max(part.stop - part.start for part in parts)
        usable = [part for part in parts if part.stop - part.start >= min(longest, 100)]
        if short := len(parts) - len(usable):
            text = f"The estimate leaves out {plural(short, 'piece')} of under 100 samples."
            self.notes.append(Note("gaps", text))
        for part in usable:
            self._add_piece(record if part == slice(0, len(record)) else record[part], hows)

    def _add_piece(self, record: TimeRecord, hows: Sequence[Intersample]) -> None:
        if not np.ptp(record.u, axis=0).any():
            return
        even, notes = even_record(record, hows)
        lines = find_lines(even.u, even.dt) if self.method in ("auto", "lstfe") else None
        if lines is not None and (self.method == "lstfe" or self._resolves(even, lines)):
            self._add_lines(record, hows, lines if self.omega is None else self.omega)
        elif self.method == "lstfe":
            raise InputError(
                "The input is not a sum of separate sines. Give the lines as hz= or omega=, "
                "or use method='local'."
            )
        else:
            estimate, more = broadband_estimate(even, hows, self.method, self.omega)
            self.estimates.append(estimate)
            self.notes += notes + more

    def _resolves(self, record: TimeRecord, lines: Array) -> bool:
        """Whether the lines can still be told apart in what is left after the transient."""
        resolution = 2 * np.pi / ((1 - self.transient) * len(record) * record.dt)
        return len(lines) < 8 or bool(np.median(np.diff(lines)) > resolution)

    def _add_lines(self, record: TimeRecord, hows: Sequence[Intersample], omega: Array) -> None:
        lines, note = fit_lines(record, hows, omega, self.transient, self.regularization)
        self.lines.append(lines)
        self.notes.append(note)

    def estimate(self, input_names: Sequence[str]) -> SpectralEstimate:
        """All estimates as one. Raises `InputError` if nothing is known of some input."""
        estimates, confounded = list(self.estimates), False
        if self.lines:
            at_lines, confounded = response_at_lines(self.lines)
            estimates.append(at_lines)
            if silent := int(np.sum(~np.isfinite(at_lines.variance).any(axis=(1, 2)))):
                text = f"Left out for lack of an independent input: {plural(silent, 'line')}."
                self.notes.append(Note("not_excited", text))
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
        return estimate
