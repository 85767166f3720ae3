"""`save` and `load`: a model as the JSON objects of docs/formats.md, and back."""

import json
import math
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeGuard, TypeVar

import numpy as np

from realize._core.arrays import Array
from realize._core.files import OutputKind, PathLike, as_path, checked_target, write_file
from realize._core.ports import Ports
from realize.errors import FormatError, InputError
from realize.formats._read import has_measurement_suffix
from realize.formats._source import ContentError, opened
from realize.models import DDAE, MatrixStack, Parameter, Structure, StructuredModel, structures
from realize.models.internal import Model, ModelLike, model_of

_FORMAT = "realize-model"
_VERSION = 1
_MODEL_SIZE_LIMIT = 1_000_000_000

_START = re.compile(rb'(\xef\xbb\xbf)?\s*\{\s*"format"\s*:\s*"realize-model"')
_MODEL = OutputKind("not an earlier model", lambda stream: bool(_START.match(stream.read(200))))
_REMEDY = "Restore the file, or save the model again."

_LABELS = ("input_names", "output_names", "input_units", "output_units")
_PARAMETER_MEMBERS = ("name", "value", "lower", "upper", "is_delay")
_COORDINATES = ("terms", "rows", "columns")
# The functions of `realize.structures` that a file may name. Any other is stored by probe values.
_BUILT_IN = {"rational", "dead_time", "state_delay", "neutral", "difference", "second_order"}
_BUILT_IN |= {"integral", "fractional", "viscoelastic"}
# One in each decade, since the file does not know the band in which the model is used.
_PROBE_POINTS = 1.37j * 10.0 ** np.arange(-8, 15)

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class _JsonField:
    """A JSON value and where it stands, such as ``A.rows``. Each method checks what it returns."""

    value: object
    name: str = ""

    def wrong(self, expected: str) -> InputError:
        return InputError(f"{self.name or 'the content'} must be {expected}.")

    def as_type(self, kind: type[_Value], expected: str) -> _Value:
        if not isinstance(self.value, kind):
            raise self.wrong(expected)
        return self.value

    def members(self, names: Iterable[str]) -> dict[str, "_JsonField"]:
        """The members of an object that has exactly these `names`."""
        content, expected = self.as_type(dict, "an object"), list(names)
        prefix = f"{self.name}." if self.name else ""
        for name in [*expected, *content]:
            if name not in content or name not in expected:
                fault = "is missing" if name in expected else "is not part of the format"
                raise InputError(f"{prefix}{name:.40} {fault}.")
        return {name: _JsonField(content[name], prefix + name) for name in expected}

    def items(self) -> list["_JsonField"]:
        listed = self.as_type(list, "a list")
        return [_JsonField(item, f"{self.name}[{index}]") for index, item in enumerate(listed)]

    def text(self) -> str:
        return self.as_type(str, "a string")

    def number(self, *, null: float | None = None) -> float:
        """A finite number, or `null` if that is given and the value is null."""
        if self.value is None and null is not None:
            return null
        if not _is_number(self.value):
            raise self.wrong("a finite number")
        return float(self.value)

    def numbers(self) -> Array:
        if not (isinstance(self.value, list) and all(map(_is_number, self.value))):
            raise self.wrong("a list of finite numbers")
        return np.array(self.value, dtype=float)

    def indices(self, stop: int) -> Array:
        """A flat list of integers from 0 up to, but without, `stop`."""
        expected = f"a list of integers from 0 to {stop - 1}"
        if not all(type(item) is int and 0 <= item < stop for item in self.as_type(list, expected)):
            raise self.wrong(expected)
        return np.array(self.value, dtype=np.int64)


def save(model: ModelLike, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a model as JSON, with every number exact.

    Parameters
    ----------
    model : DDAE, StructuredModel, or a result with a `model`
    path : str or path-like
        An existing file is replaced only once the new one is complete. Extensions of measurements,
        such as ``.s2p`` and ``.csv``, are refused.
    overwrite : bool
        Replace a file that is not an earlier model.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from realize import DDAE
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "echo.json")
    ...     save(DDAE(A=[-1.0, 0.5], delays=[0, 2.0], B=1.0), path)
    ...     load(path)
    <DDAE: 1×1, order 1, 1 delay>
    """
    saved = model_of(model) if hasattr(model, "model") or hasattr(model, "to_ddae") else model
    if not isinstance(saved, DDAE | StructuredModel):
        raise InputError(
            f"A {type(saved).__name__} is not a model. Call save(model, path) with a DDAE, a "
            "StructuredModel or the result of realize.fit."
        )
    target, content = model_target(path, overwrite=overwrite), model_bytes(saved)
    if len(content) > _MODEL_SIZE_LIMIT:
        raise FormatError(
            f"The model needs more than the {_MODEL_SIZE_LIMIT / 1e6:.0f} MB that load accepts. "
            "Reduce its order."
        )
    write_file(target, content, _MODEL, overwrite=overwrite)


def model_bytes(model: Model) -> bytes:
    """The content of a model file."""
    members = {"format": _FORMAT, "version": _VERSION, **_encode_model(model)}
    lines = (f' "{name}": {json.dumps(value, allow_nan=False)}' for name, value in members.items())
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode("ascii")


def model_target(path: PathLike, *, overwrite: bool) -> Path:
    """The path, if `save` would write there."""
    target = as_path(path)
    for name in (target, target.resolve()):
        if has_measurement_suffix(name):
            raise FormatError(
                f"{name} has the extension of a measurement, which a model must not replace. "
                f"Save it as {target.with_suffix('.json').name}."
            )
    return checked_target(path, _MODEL, overwrite=overwrite)


def load(path: PathLike, *, structure: Structure | None = None) -> DDAE | StructuredModel:
    """Read a model that `save` wrote, in this or any earlier release. No code in the file is run.

    Parameters
    ----------
    path : str or path-like
    structure : Structure, optional
        Needed for a model with a custom structure, whose functions a file cannot hold. They are
        checked against values stored in the file, which also supplies the parameters.

    Raises
    ------
    FormatError
        If the file is damaged or from a newer release, or `structure` does not match it.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from realize import StructuredModel, structures
    >>> diffusion = structures.custom([lambda s: s**0.5, lambda s: 1])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "rod.json")
    ...     save(StructuredModel(diffusion, A=[1.0, 2.0], B=1.0, C=1.0), path)
    ...     load(path, structure=diffusion)
    <StructuredModel: 1×1, custom, size 1>
    """
    if structure is not None and not isinstance(structure, Structure):
        raise InputError(f"structure is {structure!r}. Make it with realize.structures.custom.")
    with opened(path, _MODEL_SIZE_LIMIT) as source:
        members = _model_members(source.text)
        try:
            return _decode_model(members, structure)
        except ContentError:
            raise
        except InputError as error:
            raise ContentError(f"the model is not valid: {error} {_REMEDY}") from None


def _model_members(text: str) -> dict[str, object]:
    """The members that describe the model, once format and version are known to be ours."""
    foreign = ContentError(
        "this is not a saved model. Pass a file that realize.save or 'realize fit -o' wrote; "
        "a measurement is opened with realize.read."
    )
    if not text.lstrip().startswith("{"):
        raise foreign
    try:
        content = json.loads(text, object_pairs_hook=_unique_members)
    except (ValueError, RecursionError) as error:
        cause, line = getattr(error, "msg", error), getattr(error, "lineno", None)
        raise ContentError(f"the JSON is cut off or damaged ({cause}). {_REMEDY}", line) from None
    if content.pop("format", None) != _FORMAT:
        raise foreign
    version = content.pop("version", None)
    if type(version) is not int or version < 1:
        raise ContentError(f"version must be a positive integer. {_REMEDY}")
    if version > _VERSION:
        raise ContentError(
            f"the file has format version {version}, and this release reads up to version "
            f"{_VERSION}. Upgrade realize to open it."
        )
    return content


def _encode_model(model: Model) -> dict[str, object]:
    """Every member but "format" and "version"."""
    ports = _encode_ports(model.ports)
    if isinstance(model, StructuredModel):
        arrays = {name: _encode_array(getattr(model, name)) for name in "ABCD"}
        structure = _encode_structure(model.structure)
        return {"type": "structured", "ports": ports, "structure": structure, **arrays}
    stacks = {name: _encode_stack(getattr(model, name)) for name in "ABCD"}
    mass = _encode_stack(MatrixStack.from_matrices([model.sparse_E]))
    return {"type": "ddae", "ports": ports, "delays": model.delays.tolist(), "E": mass, **stacks}


def _decode_model(content: dict[str, object], structure: Structure | None) -> Model:
    """The inverse of `_encode_model`. Raises InputError, naming the field."""
    if content.get("type") == "structured":
        members = _JsonField(content).members(["type", "ports", "structure", *"ABCD"])
        arrays = {name: _decode_array(members[name], 3 if name == "A" else 2) for name in "ABCD"}
        structure = _decode_structure(members["structure"], structure)
        return StructuredModel(structure, **arrays, ports=_decode_ports(members["ports"]))
    if content.get("type") != "ddae":
        raise _JsonField(None, "type").wrong('"ddae" or "structured"')
    if structure is not None:
        raise ContentError("the model is a DDAE, which has no structure. Leave out structure=.")
    members = _JsonField(content).members(["type", "ports", "delays", *"EABCD"])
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


def _decode_stack(field: _JsonField) -> MatrixStack:
    members = field.members(["shape", *_COORDINATES, "values"])
    count, height, width = shape = _decode_shape(members["shape"], 3)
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
        "reference_impedance": None if impedances is None else _encode_array(np.array(impedances)),
    }


def _decode_ports(field: _JsonField) -> Ports:
    members = field.members([*_LABELS, "kind", "reference_impedance"])
    present = {name: member for name, member in members.items() if member.value is not None}
    given: dict[str, Any] = {
        name: [item.text() for item in present[name].items()] for name in _LABELS if name in present
    }
    if "kind" in present:
        given["kind"] = present["kind"].text()
    if "reference_impedance" in present:
        given["reference_impedance"] = _decode_array(present["reference_impedance"], 1)
    return Ports(**given)


def _encode_structure(structure: Structure) -> dict[str, object]:
    """Name and parameters, and probe values unless the name alone gives the functions."""
    built_in = _built_in_structure(structure.name, structure.parameters) == structure
    return {
        "name": structure.name,
        "parameters": [_encode_parameter(parameter) for parameter in structure.parameters],
        "probes": None if built_in else _encode_probes(structure),
    }


def _decode_structure(field: _JsonField, given: Structure | None) -> Structure:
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
    values = parameter.name, parameter.value, lower, upper, bool(parameter.is_delay)
    return dict(zip(_PARAMETER_MEMBERS, values, strict=True))


def _decode_parameter(field: _JsonField) -> Parameter:
    members = field.members(_PARAMETER_MEMBERS)
    bounds = (members["lower"].number(null=-np.inf), members["upper"].number(null=np.inf))
    name, value = members["name"].text(), members["value"].number()
    return Parameter(name, value, bounds, members["is_delay"].as_type(bool, "true or false"))


def _encode_probes(structure: Structure) -> dict[str, object]:
    values = structure(_PROBE_POINTS)
    finite = (np.abs(values) < 1e300).all(axis=1)
    if not finite.any():
        raise InputError(
            "The structure's functions are nowhere finite on the imaginary axis, so they could "
            "not be checked on loading. Correct them."
        )
    return {"s": _encode_array(_PROBE_POINTS[finite]), "values": _encode_array(values[finite])}


def _matching_structure(
    given: Structure | None, parameters: tuple[Parameter, ...], probes: _JsonField
) -> Structure:
    """`given` with the stored parameters, if its functions have the stored probe values."""
    members = probes.members(["s", "values"])
    points, stored = _decode_array(members["s"], 1), _decode_array(members["values"], 2)
    if not len(points) or len(points) != len(stored):
        raise members["values"].wrong("an array with one row for each probe point")
    names = [parameter.name for parameter in parameters]
    count = stored.shape[1]
    if given is None or len(given) != count or [p.name for p in given.parameters] != names:
        raise ContentError(
            f"the model has a custom structure with {count} functions and the parameters "
            f"{names}. A file cannot hold functions: pass the same ones, as in "
            "load(structure=structures.custom(...))."
        )
    structure = replace(given, parameters=parameters)
    values = structure(points)
    with np.errstate(invalid="ignore", over="ignore"):
        # Rounding in a phase such as ωτ grows with ω, and differs between machines.
        rounding = np.abs(structure(points * (1 + 1e-13)) - values)
        differs = ~(np.abs(values - stored) <= 1e-9 * np.abs(stored) + rounding)
    if differs.any():
        point, term = np.argwhere(differs)[0]
        raise ContentError(
            f"function {term + 1} of the given structure is {values[point, term]:.10g} "
            f"at s = {points[point]:.3g}, but the saved model's was {stored[point, term]:.10g}. "
            "Pass the functions that the model was made with, in the same order."
        )
    return structure


def _is_number(value: object) -> TypeGuard[float]:
    if type(value) is int:
        return abs(value) < 2**1000
    return type(value) is float and math.isfinite(value)


def _unique_members(pairs: list[tuple[str, object]]) -> dict[str, object]:
    members = dict(pairs)
    if len(members) < len(pairs):
        raise ValueError("an object has the same name twice")
    return members


def _encode_array(array: Array) -> dict[str, object]:
    """A dense real or complex array, row by row."""
    imaginary = array.imag.ravel().tolist() if np.iscomplexobj(array) else None
    return {"shape": list(array.shape), "real": array.real.ravel().tolist(), "imag": imaginary}


def _decode_array(field: _JsonField, dimensions: int) -> Array:
    """The inverse of `_encode_array`."""
    members = field.members(["shape", "real", "imag"])
    shape = _decode_shape(members["shape"], dimensions)
    names = ["real"] if members["imag"].value is None else ["real", "imag"]
    parts = [members[name].numbers() for name in names]
    if any(len(part) != math.prod(shape) for part in parts):
        raise field.wrong(f"an array of {math.prod(shape)} values, as its shape says")
    flat = parts[0] if len(parts) == 1 else np.stack(parts, axis=1).view(complex)
    return flat.reshape(shape)


def _decode_shape(field: _JsonField, dimensions: int) -> tuple[int, ...]:
    """Sizes small enough that a damaged one cannot exhaust the memory or overflow an index."""
    shape = tuple(field.indices(2_000_001).tolist())
    if len(shape) != dimensions:
        raise field.wrong(f"a list of {dimensions} sizes")
    return shape
