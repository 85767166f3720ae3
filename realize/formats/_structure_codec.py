"""Structures in a model file: built-in ones by name, a user's by the values of their functions."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from realize._core.arrays import Array
from realize.errors import InputError
from realize.formats._fields import Field, decode_array, encode_array
from realize.models import Parameter, Structure, structures

_BUILT_IN: dict[str, Callable[..., Structure]] = {
    "dead_time": structures.dead_time,
    "difference": structures.difference,
    "fractional": structures.fractional,
    "integral": structures.integral,
    "neutral": structures.neutral,
    "rational": structures.rational,
    "second_order": structures.second_order,
    "state_delay": structures.state_delay,
    "viscoelastic": structures.viscoelastic,
}
# One in each decade, since the file does not know the band in which the model is used.
_PROBE_POINTS = 1.37j * 10.0 ** np.arange(-8, 15)


class StructureError(InputError):
    """The file is sound, but the structure passed to `load` is missing or does not match."""


def encode_structure(structure: Structure) -> dict[str, Any]:
    """Name and parameters, and probe values unless the name alone gives the functions."""
    built_in = _built_in(structure.name, structure.parameters) == structure
    return {
        "name": structure.name,
        "parameters": [_encode_parameter(parameter) for parameter in structure.parameters],
        "probes": None if built_in else _probes(structure),
    }


def decode_structure(field: Field, given: Structure | None) -> Structure:
    """The stored structure, with the functions of `given` if they could not be stored."""
    members = field.members(["name", "parameters", "probes"])
    name = members["name"].text()
    parameters = tuple(_decode_parameter(item) for item in members["parameters"].items())
    if members["probes"].value is not None:
        return _verified(given, parameters, members["probes"])
    structure = _built_in(name, parameters)
    if structure is None:
        raise field.wrong("a built-in structure with its parameters")
    if given is not None and given.terms != structure.terms:
        raise StructureError(f"the model has the built-in {name} structure. Leave out structure=.")
    return structure


def _built_in(name: str, parameters: tuple[Parameter, ...]) -> Structure | None:
    try:
        structure = _BUILT_IN[name](*parameters)
    except (KeyError, TypeError, InputError):
        return None
    return structure if structure.parameters == parameters else None


def _encode_parameter(parameter: Parameter) -> dict[str, Any]:
    lower, upper = (bound if np.isfinite(bound) else None for bound in parameter.bounds)
    return {
        "name": parameter.name,
        "value": parameter.value,
        "lower": lower,
        "upper": upper,
        "is_delay": bool(parameter.is_delay),
    }


def _decode_parameter(field: Field) -> Parameter:
    members = field.members(["name", "value", "lower", "upper", "is_delay"])
    bounds = (members["lower"].number(null=-np.inf), members["upper"].number(null=np.inf))
    return Parameter(
        members["name"].text(), members["value"].number(), bounds, members["is_delay"].flag()
    )


def _probes(structure: Structure) -> dict[str, Any]:
    values = structure(_PROBE_POINTS)
    finite = (np.abs(values) < 1e300).all(axis=1)
    if not finite.any():
        raise InputError(
            "The structure's functions are nowhere finite on the imaginary axis, so they could "
            "not be checked on loading. Correct them."
        )
    return {"s": encode_array(_PROBE_POINTS[finite]), "values": encode_array(values[finite])}


def _verified(
    given: Structure | None, parameters: tuple[Parameter, ...], probes: Field
) -> Structure:
    members = probes.members(["s", "values"])
    points, stored = decode_array(members["s"], 1), decode_array(members["values"], 2)
    if not len(points) or len(points) != len(stored):
        raise members["values"].wrong("an array with one row for each probe point")
    names = [parameter.name for parameter in parameters]
    if given is None or len(given) != stored.shape[1] or _names(given) != names:
        raise StructureError(
            f"the model has a custom structure with {stored.shape[1]} functions and the parameters "
            f"{names}. A file cannot hold functions: pass the same ones, as in "
            "load(path, structure=structures.custom(...))."
        )
    structure = replace(given, parameters=parameters)
    differs = _differs(structure, points, stored)
    if differs.any():
        point, term = np.argwhere(differs)[0]
        raise StructureError(
            f"function {term + 1} of the given structure is {structure(points)[point, term]:.10g} "
            f"at s = {points[point]:.3g}, but the saved model's was {stored[point, term]:.10g}. "
            "Pass the functions that the model was made with, in the same order."
        )
    return structure


def _names(structure: Structure) -> list[str]:
    return [parameter.name for parameter in structure.parameters]


def _differs(structure: Structure, points: Array, stored: Array) -> Array:
    values = structure(points)
    with np.errstate(invalid="ignore", over="ignore"):
        # Rounding in a phase such as ωτ grows with ω, and differs between machines.
        rounding = np.abs(structure(points * (1 + 1e-13)) - values)
        return ~(np.abs(values - stored) <= 1e-9 * np.abs(stored) + rounding)
