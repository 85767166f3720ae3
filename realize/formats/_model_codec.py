"""Models as the JSON objects of docs/formats.md, and back."""

from typing import Any

import numpy as np

from realize._core.ports import Ports
from realize.formats._fields import Field, decode_array, decode_shape, encode_array
from realize.formats._structure_codec import StructureError, decode_structure, encode_structure
from realize.models import DDAE, MatrixStack, Structure, StructuredModel

_LABELS = ("input_names", "output_names", "input_units", "output_units")
_COORDINATES = ("terms", "rows", "columns")


def encode_model(model: DDAE | StructuredModel) -> dict[str, Any]:
    """Every member but "format" and "version"."""
    ports = _encode_ports(model.ports)
    if isinstance(model, StructuredModel):
        arrays = {name: encode_array(getattr(model, name)) for name in "ABCD"}
        structure = encode_structure(model.structure)
        return {"type": "structured", "ports": ports, "structure": structure, **arrays}
    stacks = {name: _encode_stack(getattr(model, name)) for name in "ABCD"}
    mass = _encode_stack(MatrixStack.from_matrices([model.sparse_E]))
    return {"type": "ddae", "ports": ports, "delays": model.delays.tolist(), "E": mass, **stacks}


def decode_model(content: dict[str, Any], structure: Structure | None) -> DDAE | StructuredModel:
    """The inverse of `encode_model`. Raises InputError, naming the field."""
    if content.get("type") == "structured":
        return _decode_structured(Field(content), structure)
    if content.get("type") != "ddae":
        raise Field(None, "type").wrong('"ddae" or "structured"')
    if structure is not None:
        raise StructureError("the model is a DDAE, which has no structure. Leave out structure=.")
    return _decode_ddae(Field(content))


def _decode_structured(field: Field, structure: Structure | None) -> StructuredModel:
    members = field.members(["type", "ports", "structure", *"ABCD"])
    arrays = {name: decode_array(members[name], 3 if name == "A" else 2) for name in "ABCD"}
    return StructuredModel(
        decode_structure(members["structure"], structure),
        **arrays,
        ports=_decode_ports(members["ports"]),
    )


def _decode_ddae(field: Field) -> DDAE:
    members = field.members(["type", "ports", "delays", *"EABCD"])
    mass, delays = _decode_stack(members["E"]), members["delays"].numbers()
    if len(mass) != 1:
        raise members["E"].wrong("one matrix")
    if not len(delays):
        raise members["delays"].wrong("a list of one or more times")
    return DDAE(
        E=mass.sparse(0),
        **{name: _decode_stack(members[name]) for name in "ABCD"},
        delays=delays,
        ports=_decode_ports(members["ports"]),
    )


def _encode_stack(stack: MatrixStack) -> dict[str, Any]:
    entries = {name: getattr(stack, name).tolist() for name in (*_COORDINATES, "values")}
    return {"shape": list(stack.shape), **entries}


def _decode_stack(field: Field) -> MatrixStack:
    members = field.members(["shape", *_COORDINATES, "values"])
    count, height, width = shape = decode_shape(members["shape"], 3)
    places = [members[name].indices(size) for name, size in zip(_COORDINATES, shape, strict=True)]
    values = members["values"].numbers()
    if any(len(indices) != len(values) for indices in places):
        raise field.wrong("a stack whose terms, rows, columns and values have one length")
    if np.unique(places, axis=1).shape[1] < len(values):
        raise field.wrong("a stack that lists each entry once")
    return MatrixStack.from_entries((count, height, width), places[0], places[1], places[2], values)


def _encode_ports(ports: Ports) -> dict[str, Any]:
    impedances = ports.reference_impedance
    return {
        **{name: getattr(ports, name) for name in (*_LABELS, "kind")},
        "reference_impedance": None if impedances is None else encode_array(np.array(impedances)),
    }


def _decode_ports(field: Field) -> Ports:
    members = field.members([*_LABELS, "kind", "reference_impedance"])
    present = {name: member for name, member in members.items() if member.value is not None}
    given: dict[str, Any] = {
        name: [item.text() for item in present[name].items()] for name in _LABELS if name in present
    }
    if "kind" in present:
        given["kind"] = present["kind"].text()
    if "reference_impedance" in present:
        given["reference_impedance"] = decode_array(present["reference_impedance"], 1)
    return Ports(**given)
