"""Inputs and outputs logged over time."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from realize._core.arrays import Array, frozen, picked_rows, real
from realize._core.checks import positive
from realize._core.notes import Note, as_notes
from realize._core.ports import Ports, checked_ports
from realize._core.text import engineering, plural
from realize.errors import InputError
from realize.measurements._marks import refuse_marks


@dataclass(frozen=True, init=False, eq=False, repr=False)
class TimeRecord:
    """Samples of the inputs and outputs of one experiment, with time along axis 0.

    Parameters
    ----------
    t : array_like, shape (n,)
        Increasing times in seconds. They may start anywhere, and have jitter or gaps.
    dt : float
        In place of `t`: the time between samples, which then start at 0.
    u : array_like, shape (n,) or (n, inputs)
    y : array_like, shape (n,) or (n, outputs)
        NaN and overload marks, such as 9.91e37, are refused in both.
    input_names, output_names, input_units, output_units : sequence of str, optional
        One for each input or output.
    notes : sequence of str, optional
        How the data was obtained or understood, for the user to read.

    Attributes
    ----------
    t : ndarray, shape (n,)
    u, y : ndarray, shapes (n, inputs) and (n, outputs)
    ports : Ports
        Names and units.

    Examples
    --------
    >>> record = TimeRecord(t=[0, 0.5, 1, 1.5], u=[0, 1, 1, 1], y=[0, 0, 0.4, 0.6])
    >>> record
    <TimeRecord: 1×1, 4 samples over 1.5 s>
    >>> record[record.t >= 1].y.ravel().tolist()
    [0.4, 0.6]
    """

    t: Array
    u: Array
    y: Array
    ports: Ports
    notes: tuple[Note, ...]

    def __init__(
        self,
        *,
        t: ArrayLike | None = None,
        dt: float | None = None,
        u: ArrayLike,
        y: ArrayLike,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        input_units: Sequence[str] | None = None,
        output_units: Sequence[str] | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        inputs, outputs = real(u, "u"), real(y, "y")
        times = _times(t, dt, len(np.atleast_1d(outputs)))
        inputs, outputs = _signals(inputs, "u", len(times)), _signals(outputs, "y", len(times))
        ports = Ports(
            input_names=input_names,
            output_names=output_names,
            input_units=input_units,
            output_units=output_units,
        )
        ports = checked_ports(ports, outputs.shape[1], inputs.shape[1])
        self._store(times, inputs, outputs, ports, as_notes(notes))

    def _store(self, t: Array, u: Array, y: Array, ports: Ports, notes: tuple[Note, ...]) -> None:
        vars(self).update(t=frozen(t), u=frozen(u), y=frozen(y), ports=ports, notes=notes)

    @property
    def inputs(self) -> int:
        """Number of inputs."""
        return int(self.u.shape[1])

    @property
    def outputs(self) -> int:
        """Number of outputs."""
        return int(self.y.shape[1])

    @cached_property
    def dt(self) -> float:
        """The usual time between samples: the mean of the steps, without gaps and bursts."""
        steps = np.diff(self.t)
        middle = np.quantile(steps, 0.5, method="lower")
        usual = np.abs(steps - middle) <= 0.5 * middle
        if usual.all():
            return float(self.t[-1] - self.t[0]) / len(steps)
        return float(steps[usual].mean())

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, samples: slice | ArrayLike) -> "TimeRecord":
        """The samples picked by a slice, a mask or indices: ``record[record.t < 60]``."""
        rows = np.unique(picked_rows(samples, len(self)))
        if rows.size < 2:
            raise InputError(
                f"The selection holds {plural(rows.size, 'sample')} of {self!r}. Widen it."
            )
        part = object.__new__(TimeRecord)
        part._store(self.t[rows], self.u[rows], self.y[rows], self.ports, self.notes)
        return part

    def __repr__(self) -> str:
        span = engineering(self.t[-1] - self.t[0], "s")
        return f"<TimeRecord: {self.outputs}×{self.inputs}, {len(self)} samples over {span}>"


def _times(t: ArrayLike | None, dt: float | None, count: int) -> Array:
    if dt is not None and t is None:
        times = positive(dt, "dt") * np.arange(count)
    elif t is not None and dt is None:
        times = np.atleast_1d(real(t, "t"))
    else:
        raise InputError("Give the times once: t= for each sample, or dt= for the step between.")
    if times.ndim != 1:
        raise InputError(f"t must be a vector, not shape {times.shape}. Flatten it.")
    if len(times) < 2:
        raise InputError(f"The record has {plural(len(times), 'sample')}. Give at least two.")
    refuse_marks(times, "t")
    stalls = np.flatnonzero(np.diff(times) <= 0)
    if stalls.size:
        k = stalls[0]
        raise InputError(
            f"t must increase, but goes from {times[k]:.12g} to {times[k + 1]:.12g} at index "
            f"{k + 1}. Sort the samples and remove repeated times; if the clock restarts, make "
            "one record of each part."
        )
    return times


def _signals(values: Array, name: str, count: int) -> Array:
    signals = values[:, None] if values.ndim == 1 else values
    if signals.ndim == 2 and len(signals) == count and signals.shape[1]:
        refuse_marks(signals, name)
        return signals
    if signals.ndim == 2 and signals.shape[1] == count:
        remedy = f"Put time first: {name}.T."
    else:
        remedy = f"Give ({count},), or ({count}, {'inputs' if name == 'u' else 'outputs'})."
    raise InputError(f"{name} has shape {values.shape}, but there are {count} times. {remedy}")
