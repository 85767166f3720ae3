"""Models as the JSON objects of docs/formats.md, and back."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from realize._core.arrays import Array
from realize._core.ports import Ports
from realize.errors import InputError
from realize.formats._model_file._json import JsonField, decode_array, decode_shape, encode_array
from realize.formats._source import ContentError
from realize.models import DDAE, MatrixStack, Parameter, Structure, StructuredModel, structures
from realize.models.internal import Model

_LABELS = ("input_names", "output_names", "input_units", "output_units")
_COORDINATES = ("terms", "rows", "columns")
# The functions of `realize.structures` that a file may name. Any other is stored by probe values.
_BUILT_IN = {"rational", "dead_time", "state_delay", "neutral", "difference", "second_order"}
_BUILT_IN |= {"integral", "fractional", "viscoelastic"}
# One in each decade, since the file does not know the band in which the model is used.
_PROBE_POINTS = 1.37j * 10.0 ** np.arange(-8, 15)


def encode_model(model: Model) -> dict[str, object]:
    """Every member but "format" and "version"."""
    ports = _encode_ports(model.ports)
    if isinstance(model, StructuredModel):
        arrays = {name: encode_array(getattr(model, name)) for name in "ABCD"}
        structure = _encode_structure(model.structure)
        return {"type": "structured", "ports": ports, "structure": structure, **arrays}
    stacks = {name: _encode_stack(getattr(model, name)) for name in "ABCD"}
    mass = _encode_stack(MatrixStack.from_matrices([model.sparse_E]))
    return {"type": "ddae", "ports": ports, "delays": model.delays.tolist(), "E": mass, **stacks}


def decode_model(content: dict[str, object], structure: Structure | None) -> Model:
    """The inverse of `encode_model`. Raises InputError, naming the field."""
    if content.get("type") == "structured":
        return _decode_structured(JsonField(content), structure)
    if content.get("type") != "ddae":
        raise JsonField(None, "type").wrong('"ddae" or "structured"')
    if structure is not None:
        raise ContentError("the model is a DDAE, which has no structure. Leave out structure=.")
    return _decode_ddae(JsonField(content))


def _decode_structured(field: JsonField, structure: Structure | None) -> StructuredModel:
    members = field.members(["type", "ports", "structure", *"ABCD"])
    arrays = {name: decode_array(members[name], 3 if name == "A" else 2) for name in "ABCD"}
    structure = _decode_structure(members["structure"], structure)
    return StructuredModel(structure, **arrays, ports=_decode_ports(members["ports"]))


def _decode_ddae(field: JsonField) -> DDAE:
    members = field.members(["type", "ports", "delays", *"EABCD"])
    mass, delays = _decode_stack(members["E"]), members["delays"].numbers()
    if len(mass) != 1:
        raise members["E"].wrong("one matrix")
    if not len(delays):
        raise members["delays"].wrong("a list of one or more times")
    stacks = {name: _decode_stack(members[name]) for name in "ABCD"}
    return DDAE(E=mass.sparse(0), **stacks, delays=delays, ports=_decode_ports(members["ports"]))


def _encode_stack(stack: MatrixStack) -> dict[str, object]:
    entries = {name: getattr(stack, name).tolist() for name in (*_COORDINATES, "values")}
    return {"shape": list(stack.shape), **entries}


def _decode_stack(field: JsonField) -> MatrixStack:
    members = field.members(["shape", *_COORDINATES, "values"])
    count, height, width = shape = decode_shape(members["shape"], 3)
    places = [members[name].indices(size) for name, size in zip(_COORDINATES, shape, strict=True)]
    values = members["values"].numbers()
    if any(len(indices) != len(values) for indices in places):
        raise field.wrong("a stack whose terms, rows, columns and values have one length")
    if np.unique(places, axis=1).shape[1] < len(values):
        raise field.wrong("a stack that lists each entry once")
    return MatrixStack.from_entries((count, height, width), places[0], places[1], places[2], values)


def _encode_ports(ports: Ports) -> dict[str, object]:
    impedances = ports.reference_impedance
    return {
        **{name: getattr(ports, name) for name in (*_LABELS, "kind")},
        "reference_impedance": None if impedances is None else encode_array(np.array(impedances)),
    }


def _decode_ports(field: JsonField) -> Ports:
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


def _encode_structure(structure: Structure) -> dict[str, object]:
    """Name and parameters, and probe values unless the name alone gives the functions."""
    built_in = _built_in_structure(structure.name, structure.parameters) == structure
    return {
        "name": structure.name,
        "parameters": [_encode_parameter(parameter) for parameter in structure.parameters],
        "probes": None if built_in else _encode_probes(structure),
    }


def _decode_structure(field: JsonField, given: Structure | None) -> Structure:
    """The stored structure, with the functions of `given` if they could not be stored."""
    members = field.members(["name", "parameters", "probes"])
    name = members["name"].text()
    parameters = tuple(_decode_parameter(item) for item in members["parameters"].items())
    if members["probes"].value is not None:
        return _matching_structure(given, parameters, members["probes"])
    structure = _built_in_structure(name, parameters)
    if structure is None:
        raise field.wrong("a built-in structure with its parameters")
    if given is not None and given.terms != structure.terms:
        raise ContentError(f"the model has the built-in {name} structure. Leave out structure=.")
    return structure


def _built_in_structure(name: str, parameters: tuple[Parameter, ...]) -> Structure | None:
    with suppress(TypeError, InputError):
        if name in _BUILT_IN:
            structure = getattr(structures, name)(*parameters)
            return structure if structure.parameters == parameters else None
    return None


def _encode_parameter(parameter: Parameter) -> dict[str, object]:
    lower, upper = (bound if np.isfinite(bound) else None for bound in parameter.bounds)
    return {
        "name": parameter.name,
        "value": parameter.value,
        "lower": lower,
        "upper": upper,
        "is_delay": bool(parameter.is_delay),
    }


def _decode_parameter(field: JsonField) -> Parameter:
    members = field.members(["name", "value", "lower", "upper", "is_delay"])
    bounds = (members["lower"].number(null=-np.inf), members["upper"].number(null=np.inf))
    return Parameter(
        members["name"].text(), members["value"].number(), bounds, members["is_delay"].flag()
    )


def _encode_probes(structure: Structure) -> dict[str, object]:
    values = structure(_PROBE_POINTS)
    finite = (np.abs(values) < 1e300).all(axis=1)
    if not finite.any():
        raise InputError(
            "The structure's functions are nowhere finite on the imaginary axis, so they could "
            "not be checked on loading. Correct them."
        )
    return {"s": encode_array(_PROBE_POINTS[finite]), "values": encode_array(values[finite])}


def _matching_structure(
    given: Structure | None, parameters: tuple[Parameter, ...], probes: JsonField
) -> Structure:
    """`given` with the stored parameters, if its functions have the stored probe values."""
    members = probes.members(["s", "values"])
    points, stored = decode_array(members["s"], 1), decode_array(members["values"], 2)
    if not len(points) or len(points) != len(stored):
        raise members["values"].wrong("an array with one row for each probe point")
    names = [parameter.name for parameter in parameters]
    if (
        given is None
        or len(given) != stored.shape[1]
        or [p.name for p in given.parameters] != names
    ):
        raise ContentError(
            f"the model has a custom structure with {stored.shape[1]} functions and the parameters "
            f"{names}. A file cannot hold functions: pass the same ones, as in "
            "load(structure=structures.custom(...))."
        )
    structure = replace(given, parameters=parameters)
    differs = _probe_mismatches(structure, points, stored)
    if differs.any():
        point, term = np.argwhere(differs)[0]
        raise ContentError(
            f"function {term + 1} of the given structure is {structure(points)[point, term]:.10g} "
            f"at s = {points[point]:.3g}, but the saved model's was {stored[point, term]:.10g}. "
            "Pass the functions that the model was made with, in the same order."
        )
    return structure


def _probe_mismatches(structure: Structure, points: Array, stored: Array) -> Array:
    """For each point and function, whether it differs from `stored` by more than rounding."""
    values = structure(points)
    with np.errstate(invalid="ignore", over="ignore"):
        # Rounding in a phase such as ωτ grows with ω, and differs between machines.
        rounding = np.abs(structure(points * (1 + 1e-13)) - values)
        return ~(np.abs(values - stored) <= 1e-9 * np.abs(stored) + rounding)
