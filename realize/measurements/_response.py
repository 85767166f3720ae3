"""A frequency response sampled on the imaginary axis, and other libraries' responses as ours."""

import sys
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from realize._core.arrays import Array, frozen, numeric, picked_rows
from realize._core.checks import frequency_grid, per_sample
from realize._core.notes import Note, as_notes
from realize._core.ports import Ports, checked_ports
from realize._core.text import engineering
from realize.errors import InputError
from realize.measurements._marks import refuse_marks


@dataclass(frozen=True, init=False, eq=False, repr=False)
class FrequencyResponse:
    """Samples of H(iω), sorted by frequency.

    Parameters
    ----------
    values : array_like, shape (n,) or (n, outputs, inputs)
        Complex response. A delay τ has the phase −ωτ. NaN and overload marks, such as 9.91e37,
        are refused.
    hz, omega : array_like, shape (n,)
        Frequencies in Hz or in rad/s; give one. They may be unordered or repeated.
    uncertainty : array_like, optional
        Standard error sqrt(E|error|²): one number, one for each frequency, or one for each value.
    input_names, output_names, input_units, output_units : sequence of str, optional
        One for each input or output.
    kind : {"S", "Y", "Z", "G", "H"}, optional
        The network parameters that `values` holds.
    reference_impedance : array_like, optional
        In ohms: one number, one for each port, or shape (n, ports).
    notes : sequence of str, optional
        How the data was obtained or understood, for the user to read.

    Attributes
    ----------
    values, uncertainty : ndarray, shape (n, outputs, inputs)
    reference_impedance : ndarray, shape (n, ports)
    ports : Ports
        Names, units, kind, and the reference impedances if they do not vary with frequency.

    Examples
    --------
    >>> FrequencyResponse([1, 0.5 - 0.5j], hz=[0, 1e3])
    <FrequencyResponse: 1×1, 2 samples from 0 Hz to 1 kHz>
    """

    values: Array
    hz: Array
    omega: Array
    uncertainty: Array | None
    reference_impedance: Array | None
    ports: Ports
    notes: tuple[Note, ...]

    def __init__(
        self,
        values: ArrayLike,
        *,
        hz: ArrayLike | None = None,
        omega: ArrayLike | None = None,
        uncertainty: ArrayLike | None = None,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        input_units: Sequence[str] | None = None,
        output_units: Sequence[str] | None = None,
        kind: str | None = None,
        reference_impedance: ArrayLike | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        in_hz, in_omega = frequency_grid(hz, omega)
        samples = _samples(values, len(in_hz))
        refuse_marks(in_hz if omega is None else in_omega, "hz" if omega is None else "omega")
        refuse_marks(samples, "values")
        impedances = _impedances(reference_impedance, samples.shape)
        constant = impedances is not None and (impedances == impedances[0]).all()
        ports = Ports(
            input_names=input_names,
            output_names=output_names,
            input_units=input_units,
            output_units=output_units,
            kind=kind,
            reference_impedance=impedances[0] if impedances is not None and constant else None,
        )
        vars(self).update(ports=checked_ports(ports, *samples.shape[1:]), notes=as_notes(notes))
        self._store(
            np.argsort(in_hz, kind="stable"),
            values=samples,
            hz=in_hz,
            omega=in_omega,
            uncertainty=_uncertainty(uncertainty, samples.shape),
            reference_impedance=impedances,
        )

    def _store(self, rows: Array, **arrays: Array | None) -> None:
        for name, array in arrays.items():
            object.__setattr__(self, name, None if array is None else frozen(array[rows]))

    @property
    def outputs(self) -> int:
        """Number of outputs."""
        return int(self.values.shape[1])

    @property
    def inputs(self) -> int:
        """Number of inputs."""
        return int(self.values.shape[2])

    def __len__(self) -> int:
        return len(self.hz)

    def __getitem__(self, samples: slice | ArrayLike) -> "FrequencyResponse":
        """The samples picked by a slice, a mask or indices: ``data[data.hz < 1e9]``."""
        rows = np.sort(picked_rows(samples, len(self)))
        if not rows.size:
            raise InputError(f"The selection holds no sample of {self!r}. Widen it.")
        part = copy(self)
        names = ("values", "hz", "omega", "uncertainty", "reference_impedance")
        part._store(rows, **{name: getattr(self, name) for name in names})
        return part

    def __repr__(self) -> str:
        band = f"{engineering(self.hz[0], 'Hz')} to {engineering(self.hz[-1], 'Hz')}"
        return f"<FrequencyResponse: {self.outputs}×{self.inputs}, {len(self)} samples from {band}>"


def with_notes(data: FrequencyResponse, notes: Sequence[Note]) -> FrequencyResponse:
    """The same response, with `notes` after its own."""
    noted = copy(data)
    vars(noted).update(notes=(*data.notes, *notes))
    return noted


def _samples(values: ArrayLike, count: int) -> Array:
    given = np.atleast_1d(numeric(values, "values")).astype(complex, copy=False)
    if given.ndim not in (1, 3) or 0 in given.shape[1:]:
        raise InputError(
            f"values has shape {given.shape}. Give ({count},) for one input and one output, "
            f"or ({count}, outputs, inputs)."
        )
    if len(given) != count:
        last = given.shape[-1] == count
        remedy = "Put frequency first: np.moveaxis(values, -1, 0)." if last else "Give one each."
        raise InputError(
            f"values has shape {given.shape}, but there are {count} frequencies. {remedy}"
        )
    return given.reshape(count, 1, 1) if given.ndim == 1 else given


def _uncertainty(uncertainty: ArrayLike | None, shape: tuple[int, ...]) -> Array | None:
    if uncertainty is None:
        return None
    errors = per_sample(uncertainty, shape, "uncertainty")
    if errors.min() <= 0:
        raise InputError(
            f"uncertainty must be positive, but goes down to {errors.min():g}. "
            "Give exact samples a small positive value."
        )
    return errors


def _impedances(impedance: ArrayLike | None, shape: tuple[int, ...]) -> Array | None:
    if impedance is None:
        return None
    given = numeric(impedance, "reference_impedance").astype(complex)
    count, ports = shape[:2]
    if given.shape not in ((), (1,), (ports,), (count, ports)):
        raise InputError(
            f"reference_impedance has shape {given.shape}. "
            f"Give a number, ({ports},) or ({count}, {ports})."
        )
    return np.broadcast_to(given, (count, ports))


class _Network(Protocol):
    """A `skrf.Network`, described without importing scikit-rf."""

    @property
    def s(self) -> Array: ...
    @property
    def f(self) -> Array: ...


class _FrequencyResponseData(Protocol):
    """A `control.FRD`, described without importing python-control."""

    @property
    def omega(self) -> Array: ...
    @property
    def input_labels(self) -> list[str]: ...


ResponseLike: TypeAlias = FrequencyResponse | _Network | _FrequencyResponseData


def as_response(data: ResponseLike) -> FrequencyResponse:
    """Convert `data` from a `skrf.Network` or a `control.FrequencyResponseData`; keep ours."""
    return data if isinstance(data, FrequencyResponse) else _from_other_library(data)


def _from_other_library(data: Any) -> FrequencyResponse:
    # Whoever holds such an object has imported its library, so we never have to.
    skrf, control = sys.modules.get("skrf"), sys.modules.get("control")
    if skrf and isinstance(data, skrf.Network):
        names = data.port_names or None
        return FrequencyResponse(
            data.s,
            hz=data.f,
            kind="S",
            reference_impedance=data.z0,
            input_names=names,
            output_names=names,
        )
    if control and isinstance(data, control.FrequencyResponseData):
        values = data.frdata if hasattr(data, "frdata") else data.fresp
        return FrequencyResponse(
            np.moveaxis(values, -1, 0),
            omega=data.omega,
            input_names=data.input_labels,
            output_names=data.output_labels,
        )
    raise InputError(
        f"A {type(data).__name__} is not a frequency response. Pass a skrf.Network, a control.FRD "
        "or realize.FrequencyResponse(values, hz=frequencies)."
    )
