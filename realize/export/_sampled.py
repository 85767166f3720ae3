"""The exact response on a grid, as another library's object."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from realize._core.ports import Ports
from realize.export._arguments import export_frequencies, network_kind, reference_impedances
from realize.models.internal import ModelLike, model_of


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
    sides = {"inputs": ports.input_names, "outputs": ports.output_names}
    return {side: _labels(names) for side, names in sides.items() if names}


def _labels(names: Sequence[str]) -> list[str]:
    labels = [name.replace(".", "_") for name in names]
    if len(set(labels)) == len(labels) and all(labels):
        return labels
    return [f"{label}[{k}]" for k, label in enumerate(labels)]
