"""The arguments that exports share: frequencies, network parameters and reference impedances."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from realize._core.arrays import Array, real
from realize._core.checks import frequency_grid
from realize.errors import InputError, RealizeWarning
from realize.measurements import FrequencyResponse
from realize.models.internal import Model, ModelLike

# Stands in the first line of each export, by which `write` knows its own files.
MARK = "Exported by realize"
_DEFAULT_OHMS = 50.0


def export_frequencies(
    model: ModelLike, hz: ArrayLike | None, omega: ArrayLike | None
) -> tuple[Array, Array]:
    """Distinct rising frequencies in Hz and in rad/s; by default those of a result's data."""
    if hz is None and omega is None:
        data = getattr(model, "data", None)
        if not isinstance(data, FrequencyResponse):
            raise InputError(
                "A model does not know its band. Give the frequencies: hz= in hertz, or omega= "
                "in rad/s."
            )
        in_hz, in_omega = data.hz, data.omega
    else:
        in_hz, in_omega = frequency_grid(hz, omega)
    in_hz, first = np.unique(in_hz, return_index=True)
    return in_hz, in_omega[first]


def network_kind(model: Model) -> str:
    """One of "S", "Y", "Z", "G" or "H". Raises `InputError` for a model that is no network."""
    if model.ports.kind is None:
        raise InputError(
            "The model is a plain transfer function, not a network. Export it to SPICE, MATLAB or "
            "python-control, or fit data with FrequencyResponse(..., kind='S'), 'Z' or 'Y'."
        )
    if model.ports.kind in "GH" and model.inputs != 2:
        raise InputError(
            f"{model.ports.kind} parameters need 2 ports, not {model.inputs}. Correct the kind."
        )
    return model.ports.kind


def reference_impedances(model: Model, given: ArrayLike | None) -> Array:
    """The reference impedance of each port. It defines scattering parameters, and only those."""
    own, is_scattering = model.ports.reference_impedance, model.ports.kind == "S"
    if given is None:
        if own is None and is_scattering:
            warnings.warn(
                "The model has no reference impedance, or one that varies with frequency, so 50 Ω "
                "is assumed. Give reference= (--reference) to set it.",
                RealizeWarning,
                stacklevel=3,
            )
        return np.array(own or [_DEFAULT_OHMS] * model.inputs, dtype=complex)
    ohms = np.atleast_1d(real(given, "reference"))
    if ohms.shape not in ((1,), (model.inputs,)) or ohms.min() <= 0:
        raise InputError(f"reference must be one positive resistance, or {model.inputs} of them.")
    if own is not None and is_scattering and (ohms != own).any():
        raise InputError(
            "The model has its own reference impedances, and reference= does not renormalize. "
            "Leave it out, or use to_network(...).renormalize."
        )
    return np.broadcast_to(ohms, model.inputs).astype(complex)


def reference_resistances(impedances: Array, target: str) -> Array:
    """The impedances in ohms, for a `target` format that takes only positive real ones."""
    if impedances.imag.any() or (impedances.real <= 0).any():
        raise InputError(
            f"{target} needs positive real reference impedances, but the model has "
            f"{', '.join(f'{z:g}' for z in impedances)}. Renormalize the data, and fit again."
        )
    return impedances.real
