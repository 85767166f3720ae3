"""The exact response on a grid, and the frequencies, ports and references that exports share."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from realize._core.arrays import Array, real
from realize._core.checks import frequency_grid
from realize._core.ports import Ports
from realize.errors import InputError, RealizeWarning
from realize.measurements import FrequencyResponse
from realize.models.internal import Model, ModelLike, model_of

# Stands in the first line of each export, by which `write` knows its own files.
MARK = "Exported by realize"
_DEFAULT_OHMS = 50.0


def to_network(
    model: ModelLike,
    *,
    hz: ArrayLike | None = None,
    omega: ArrayLike | None = None,
    reference: ArrayLike | None = None,
) -> Any:
    """The response of a network model as a `skrf.Network`.

    Parameters
    ----------
    model : DDAE, StructuredModel, or the result of `realize.fit`
        Of kind S, Y, Z, G or H.
    hz, omega : array_like, optional
        The frequencies, in Hz or in rad/s; by default those that a result was fitted to.
    reference : float or sequence of float, optional
        In ohms, for a model that has no reference impedances or is not of kind S.
    """
    import skrf

    in_hz, in_omega = export_frequencies(model, hz, omega)
    model = model_of(model)
    kind, values = network_kind(model), model(1j * in_omega)
    z0 = np.tile(reference_impedances(model, reference), (len(in_hz), 1))
    if kind != "S":
        values = getattr(skrf.network, f"{kind.lower()}2s")(values, z0)
    network = skrf.Network(frequency=skrf.Frequency.from_f(in_hz, unit="Hz"), s=values, z0=z0)
    if model.ports.input_names:
        network.port_names = list(model.ports.input_names)
    return network


def to_frd(model: ModelLike, *, hz: ArrayLike | None = None, omega: ArrayLike | None = None) -> Any:
    """The exact response, delays included, as a `control.FrequencyResponseData`.

    Parameters
    ----------
    model : DDAE, StructuredModel, or the result of `realize.fit`
    hz, omega : array_like, optional
        The frequencies, in Hz or in rad/s; by default those that a result was fitted to.
    """
    import control

    in_omega = export_frequencies(model, hz, omega)[1]
    model = model_of(model)
    values = np.moveaxis(model(1j * in_omega), 0, -1)
    return control.FrequencyResponseData(values, in_omega, **signal_labels(model.ports))


def signal_labels(ports: Ports) -> dict[str, list[str]]:
    """Names as python-control takes them: distinct, and without dots."""
    sides = {}
    for side, names in (("inputs", ports.input_names), ("outputs", ports.output_names)):
        if labels := [name.replace(".", "_") for name in names or ()]:
            are_usable = len(set(labels)) == len(labels) and all(labels)
            sides[side] = labels if are_usable else [f"{n}[{k}]" for k, n in enumerate(labels)]
    return sides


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


def reference_resistances(model: Model, given: ArrayLike | None, target: str) -> Array:
    """The impedances in ohms, for a `target` format that takes only positive real ones."""
    impedances = reference_impedances(model, given)
    if impedances.imag.any() or (impedances.real <= 0).any():
        raise InputError(
            f"{target} needs positive real reference impedances, but the model has "
            f"{', '.join(f'{z:g}' for z in impedances)}. Renormalize the data, and fit again."
        )
    return impedances.real
