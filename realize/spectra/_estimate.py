"""The frequency response of one or more time records."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from realize._core.arrays import Array, real
from realize._core.checks import one_of
from realize._core.text import engineering
from realize.errors import InputError
from realize.measurements import FrequencyResponse, TimeRecord
from realize.measurements.internal import as_records, signal_names
from realize.spectra._broadband import broadband_estimate
from realize.spectra._intersample import Intersample, held_inputs, hold_response, with_aliases
from realize.spectra._least_squares import Lines, fit_lines, quotients
from realize.spectra._lines import find_lines
from realize.spectra._merge import Estimate, completed, merged
from realize.spectra._options import angular
from realize.spectra._sampling import SHORTEST_PIECE, evenly, pieces

METHODS = ("auto", "lstfe", "local", "etfe")


def estimate_response(
    record: TimeRecord | Sequence[TimeRecord],
    *,
    method: str = "auto",
    intersample: Intersample = "auto",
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
    intersample : {"auto", "held", "band_limited"}, or one for each input
        What the input does between samples. "auto" takes a staircase or a rough signal as held.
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
    work = _Collector(
        one_of(method, "method", METHODS),
        angular(hz, omega),
        _share(transient, "transient"),
        _share(regularization, "regularization"),
    )
    for each in records:
        work.add_record(each, intersample)
    estimate, filled = completed(work.estimate(signal_names(records[0])[0]))
    if filled:
        work.notes.append(
            f"{filled} values, at frequencies that only other inputs excite, are interpolated "
            "and have a larger uncertainty."
        )
    ports = records[0].ports
    return FrequencyResponse(
        estimate.values,
        omega=estimate.omega,
        uncertainty=np.sqrt(estimate.variance),
        input_names=ports.input_names,
        output_names=ports.output_names,
        input_units=ports.input_units,
        output_units=ports.output_units,
        notes=list(dict.fromkeys([*(n for each in records for n in each.notes), *work.notes])),
    )


def _share(value: float, name: str) -> float:
    number = real(value, name)
    if number.ndim or not 0 <= number < 1:
        raise InputError(f"{name} is {value!r}. Give a fraction from 0 up to, but not, 1.")
    return float(number)


@dataclass
class _Collector:
    """Gathers estimates. Lines wait for the end, since several experiments may share them."""

    method: str
    omega: Array | None
    transient: float
    regularization: float
    notes: list[str] = field(default_factory=list)
    estimates: list[Estimate] = field(default_factory=list)
    lines: list[Lines] = field(default_factory=list)
    # For each of `lines`, the step of its record and which inputs were held.
    holds: list[tuple[float, Array]] = field(default_factory=list)

    def add_record(self, record: TimeRecord, intersample: Intersample) -> None:
        if len(record) < SHORTEST_PIECE or not np.ptp(record.u, axis=0).any():
            raise InputError(
                f"{record!r} is too short, or its input never changes. Record {SHORTEST_PIECE} "
                "samples at least, and include some from before the input moves."
            )
        held, note = held_inputs(record, intersample)
        parts, notes = pieces(record)
        self.notes += [note, *notes]
        if self.method == "lstfe" and self.omega is not None:
            self._add_lines(record, held, self.omega)
            return
        longest = max(part.stop - part.start for part in parts)
        usable = [part for part in parts if part.stop - part.start >= min(longest, 100)]
        if len(usable) < len(parts):
            self.notes.append(
                f"{len(parts) - len(usable)} piece(s) under 100 samples are left out."
            )
        for part in usable:
            self._add_piece(record if part == slice(0, len(record)) else record[part], held)

    def _add_piece(self, record: TimeRecord, held: Array) -> None:
        if not np.ptp(record.u, axis=0).any():
            return
        even, notes = evenly(record, held)
        lines = find_lines(even.u, even.dt) if self.method in ("auto", "lstfe") else None
        if lines is not None and (self.method == "lstfe" or self._suits(even, lines)):
            self._add_lines(record, held, lines if self.omega is None else self.omega)
        elif self.method == "lstfe":
            raise InputError(
                "The input is not a sum of separate sines. Give the lines as hz= or omega=, "
                "or use method='local'."
            )
        else:
            estimate, more = broadband_estimate(even, held, self.method, self.omega)
            self.estimates.append(with_aliases(estimate, even.dt, held))
            self.notes += notes + more

    def _suits(self, record: TimeRecord, lines: Array) -> bool:
        """Whether the lines can still be told apart in what is left after the transient."""
        resolution = 2 * np.pi / ((1 - self.transient) * len(record) * record.dt)
        return len(lines) < 8 or bool(np.median(np.diff(lines)) > resolution)

    def _add_lines(self, record: TimeRecord, held: Array, omega: Array) -> None:
        omega = omega[omega < np.pi / record.dt]
        if not omega.size:
            raise InputError(
                f"Every line is above half the sample rate of {record!r}. Check hz= or omega=."
            )
        cut = self.transient * (record.t[-1] - record.t[0])
        kept = slice(int(np.searchsorted(record.t, record.t[0] + cut)), None)
        fit = fit_lines(record.t[kept], record.u[kept], record.y[kept], omega, self.regularization)
        # The ridge of (8.6) shrinks the response, so it must not cancel in the quotient.
        u = fit.u * (1 + self.regularization) * hold_response(omega, record.dt, held)
        self.lines.append(replace(fit, u=u))
        self.holds.append((record.dt, held))
        self.notes.append(
            f"lsTFE at {len(omega)} line(s), without the first {engineering(cut, 's', 3)}. "
            "Other frequencies are not excited, and are left out."
        )

    def estimate(self, input_names: Sequence[str]) -> Estimate:
        estimates, confounded = list(self.estimates), np.empty(0)
        if self.lines:
            at_lines, confounded = quotients(self.lines)
            for lines, (dt, held) in zip(self.lines, self.holds, strict=True):
                own = np.searchsorted(at_lines.omega, lines.omega, "right") - 1
                at_lines.variance[own] = with_aliases(at_lines[own], dt, held).variance
            estimates.append(at_lines)
            if silent := np.count_nonzero(~np.isfinite(at_lines.variance).any(axis=(1, 2))):
                self.notes.append(f"{silent} line(s) lack an independent input, and are left out.")
        estimate = merged(estimates) if estimates else None
        known = [False] if estimate is None else np.isfinite(estimate.variance).any(axis=0).all(0)
        if estimate is None or not np.all(known):
            cause = (
                "shares its lines with other inputs. Give each input lines of its own, or pass as "
                "many records as inputs, with different phases"
                if confounded.size
                else "excites no frequency. Move it in some record, or leave it out"
            )
            raise InputError(f"The input {input_names[int(np.argmin(known))]} {cause}.")
        return estimate
