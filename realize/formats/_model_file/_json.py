"""Checked access to parsed JSON, and arrays as JSON. Each error names the field at fault."""

import json
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeGuard

import numpy as np

from realize._core.arrays import Array
from realize.errors import InputError


@dataclass(frozen=True)
class JsonField:
    """A JSON value and where it stands, such as ``A.rows``."""

    value: object
    name: str = ""

    def wrong(self, expected: str) -> InputError:
        """The exception for a value that is not `expected`."""
        return InputError(f"{self.name or 'the content'} must be {expected}.")

    def members(self, names: Iterable[str]) -> dict[str, "JsonField"]:
        """The members of an object that has exactly these `names`."""
        if not isinstance(self.value, dict):
            raise self.wrong("an object")
        prefix, expected = f"{self.name}." if self.name else "", list(names)
        for name in [*expected, *self.value]:
            if name not in self.value or name not in expected:
                fault = "is missing" if name in expected else "is not part of the format"
                raise InputError(f"{prefix}{name:.40} {fault}.")
        return {name: JsonField(self.value[name], prefix + name) for name in expected}

    def items(self) -> list["JsonField"]:
        """The items of a list."""
        if not isinstance(self.value, list):
            raise self.wrong("a list")
        return [JsonField(item, f"{self.name}[{index}]") for index, item in enumerate(self.value)]

    def text(self) -> str:
        """A string."""
        if not isinstance(self.value, str):
            raise self.wrong("a string")
        return self.value

    def flag(self) -> bool:
        """A boolean."""
        if not isinstance(self.value, bool):
            raise self.wrong("true or false")
        return self.value

    def number(self, *, null: float | None = None) -> float:
        """A finite number, or `null` if that is given and the value is null."""
        if self.value is None and null is not None:
            return null
        if not _is_number(self.value):
            raise self.wrong("a finite number")
        return float(self.value)

    def numbers(self) -> Array:
        """A flat list of finite numbers."""
        if not (isinstance(self.value, list) and all(map(_is_number, self.value))):
            raise self.wrong("a list of finite numbers")
        return np.array(self.value, dtype=float)

    def indices(self, stop: int) -> Array:
        """A flat list of integers from 0 up to, but without, `stop`."""
        if not isinstance(self.value, list) or not all(
            type(item) is int and 0 <= item < stop for item in self.value
        ):
            raise self.wrong(f"a list of integers from 0 to {stop - 1}")
        return np.array(self.value, dtype=np.int64)


def _is_number(value: object) -> TypeGuard[float]:
    if type(value) is int:
        return abs(value) < 2**1000
    return type(value) is float and math.isfinite(value)


def parse_json(text: str) -> Any:
    """Parse JSON, refusing an object that names a member twice."""

    def unique(pairs: list[tuple[str, object]]) -> dict[str, object]:
        members = dict(pairs)
        if len(members) < len(pairs):
            raise ValueError("an object has the same name twice")
        return members

    return json.loads(text, object_pairs_hook=unique)


def encode_array(array: Array) -> dict[str, object]:
    """A dense real or complex array, row by row."""
    imaginary = array.imag.ravel().tolist() if np.iscomplexobj(array) else None
    return {"shape": list(array.shape), "real": array.real.ravel().tolist(), "imag": imaginary}


def decode_array(field: JsonField, dimensions: int) -> Array:
    """The inverse of `encode_array`."""
    members = field.members(["shape", "real", "imag"])
    shape = decode_shape(members["shape"], dimensions)
    names = ["real"] if members["imag"].value is None else ["real", "imag"]
    parts = [members[name].numbers() for name in names]
    if any(len(part) != math.prod(shape) for part in parts):
        raise field.wrong(f"an array of {math.prod(shape)} values, as its shape says")
    flat = parts[0] if len(parts) == 1 else np.stack(parts, axis=1).view(complex)
    return flat.reshape(shape)


def decode_shape(field: JsonField, dimensions: int) -> tuple[int, ...]:
    """Sizes small enough that a damaged one cannot exhaust the memory or overflow an index."""
    shape = tuple(field.indices(2_000_001).tolist())
    if len(shape) != dimensions:
        raise field.wrong(f"a list of {dimensions} sizes")
    return shape
