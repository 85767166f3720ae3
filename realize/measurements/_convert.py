"""Other libraries' frequency responses as ours."""

import sys
from typing import Any, Protocol, TypeAlias

import numpy as np

from realize._core.arrays import Array
from realize.errors import InputError
from realize.measurements._response import FrequencyResponse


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


def _is_instance(value: object, module: str, name: str) -> bool:
    # Whoever holds such an object has imported its library, so we never have to.
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def as_response(data: ResponseLike) -> FrequencyResponse:
    """Convert `data` from a `skrf.Network` or a `control.FrequencyResponseData`; keep ours."""
    if isinstance(data, FrequencyResponse):
        return data
    return _from_other_library(data)


def _from_other_library(data: Any) -> FrequencyResponse:
    if _is_instance(data, "skrf", "Network"):
        names = data.port_names or None
        return FrequencyResponse(
            data.s,
            hz=data.f,
            kind="S",
            reference_impedance=data.z0,
            input_names=names,
            output_names=names,
        )
    if _is_instance(data, "control", "FrequencyResponseData"):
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
