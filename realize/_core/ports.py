"""What the inputs and outputs of a measurement or a model stand for."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from realize._core.arrays import Array, numeric
from realize.errors import InputError

NETWORK_KINDS = ("S", "Y", "Z", "G", "H")
_LABELS = ("input_names", "output_names", "input_units", "output_units")


@dataclass(frozen=True, init=False)
class Ports:
    """Names, units and electrical meaning of inputs and outputs. Every field is optional.

    Parameters
    ----------
    input_names, output_names, input_units, output_units : sequence of str
        One for each input or output.
    kind : {"S", "Y", "Z", "G", "H"}
        The network parameters that the response holds; None for a plain transfer function.
    reference_impedance : sequence of complex
        One for each port, in ohms.
    """

    input_names: tuple[str, ...] | None
    output_names: tuple[str, ...] | None
    input_units: tuple[str, ...] | None
    output_units: tuple[str, ...] | None
    kind: str | None
    reference_impedance: tuple[complex, ...] | None

    def __init__(
        self,
        *,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        input_units: Sequence[str] | None = None,
        output_units: Sequence[str] | None = None,
        kind: str | None = None,
        reference_impedance: ArrayLike | None = None,
    ) -> None:
        given = (input_names, output_names, input_units, output_units)
        labels = {field: _labels(each, field) for field, each in zip(_LABELS, given, strict=True)}
        if kind is not None and kind not in NETWORK_KINDS:
            raise InputError(f"kind is {kind!r}. Use one of {', '.join(NETWORK_KINDS)}, or None.")
        impedances = None
        if reference_impedance is not None:
            array = np.atleast_1d(numeric(reference_impedance, "reference_impedance"))
            if array.ndim != 1 or not array.all():
                raise InputError("reference_impedance needs one nonzero value for each port.")
            impedances = tuple(complex(value) for value in array)
        vars(self).update(labels, kind=kind, reference_impedance=impedances)

    def entry_name(self, output: int, input: int) -> str:
        """The name of one entry of the response, such as "S21", from zero-based indices."""
        if self.kind is not None:
            separator = "," if max(output, input) >= 9 else ""
            return f"{self.kind}{output + 1}{separator}{input + 1}"
        source = self.input_names[input] if self.input_names else f"u{input + 1}"
        target = self.output_names[output] if self.output_names else f"y{output + 1}"
        return f"{source}→{target}"


def picked_ports(ports: Ports, outputs: Array, inputs: Array) -> Ports:
    """The description of some outputs and inputs.

    They are still S, Y or Z parameters only if both are the same ports: those of the network whose
    other ports are matched, shorted or open.
    """
    fields: dict[str, Any] = {}
    for field in _LABELS:
        if (labels := getattr(ports, field)) is not None:
            fields[field] = [labels[k] for k in (outputs if field.startswith("output") else inputs)]
    is_network = np.array_equal(outputs, inputs) and len(set(inputs)) == len(inputs)
    # Which entry of G or H parameters is an impedance depends on the place of its port.
    if not is_network or (ports.kind in ("G", "H") and inputs.tolist() != [0, 1]):
        return Ports(**fields)
    impedances = ports.reference_impedance and [ports.reference_impedance[k] for k in inputs]
    return Ports(**fields, kind=ports.kind, reference_impedance=impedances)


def _labels(labels: Sequence[str] | None, field: str) -> tuple[str, ...] | None:
    if labels is None:
        return None
    if isinstance(labels, str):
        return (labels,)
    if not np.iterable(labels) or not all(isinstance(label, str) for label in labels):
        raise InputError(f"{field} must be a list of strings, not {labels!r}.")
    return tuple(str(label) for label in labels)


def checked_ports(ports: Ports | None, outputs: int, inputs: int) -> Ports:
    """`ports`, or an empty description, after checking it against the size of a response."""
    if ports is None:
        return Ports()
    if not isinstance(ports, Ports):
        raise InputError(f"ports must be a realize.Ports, not {type(ports).__name__}.")
    if (ports.kind or ports.reference_impedance) and outputs != inputs:
        raise InputError(
            f"Network parameters are square, but there are {outputs} outputs and {inputs} inputs. "
            "Leave out kind and reference_impedance."
        )
    for field in (*_LABELS, "reference_impedance"):
        items = getattr(ports, field)
        expected = outputs if field.startswith("output") else inputs
        if items is not None and len(items) != expected:
            raise InputError(f"{field} has {len(items)} entries. Give {expected}.")
    return ports
