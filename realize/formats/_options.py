"""The options of `read`, and how a message asks for one."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from numbers import Integral, Real
from typing import Any, Self, TypeAlias, TypeGuard

import numpy as np

from realize._core.text import HERTZ, RADIANS, SECONDS, listing, standard_unit
from realize.errors import InputError
from realize.formats._source import ContentError

Key: TypeAlias = str | int
Keys: TypeAlias = Key | Sequence[Key]

_CHOICES = {
    "time_unit": tuple(SECONDS),
    "frequency_unit": tuple(HERTZ),
    "phase_unit": tuple(RADIANS),
    "value_format": ("ri", "ma", "db"),
    "decimal": (".", ","),
    "date_order": ("dmy", "mdy"),
}
TIME_OPTIONS = ("dt", "time", "time_unit", "date_order")
RESPONSE_OPTIONS = ("frequency", "frequency_unit", "value_format", "phase_unit")


def option(name: str, *, choices: bool = True) -> str:
    """An option as both kinds of user write it, with its choices if it has any.

    >>> option("phase_unit")
    'phase_unit= (--phase-unit) as deg or rad'
    """
    both = f"{name}= (--{name.replace('_', '-')})"
    if name not in _CHOICES or not choices:
        return both
    words = (word if word[0].isalpha() else repr(word) for word in _CHOICES[name])
    return f"{both} as {listing(words, last='or')}"


@dataclass(frozen=True)
class ReadOptions:
    """Checked arguments of `read`; None where the file has to tell."""

    dt: float | None = None
    inputs: tuple[Key, ...] | None = None
    outputs: tuple[Key, ...] | None = None
    ports: tuple[Key, ...] | None = None
    band: tuple[float, float] | None = None
    time: Key | None = None
    time_unit: str | None = None
    frequency: Key | None = None
    frequency_unit: str | None = None
    value_format: str | None = None
    phase_unit: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: Key | None = None

    @classmethod
    def checked(cls, **given: object) -> Self:
        """The options from the arguments of `read`. Raises `InputError` for a bad one."""
        options = cls(**{k: _checked_value(k, v) for k, v in given.items() if v is not None})
        if options.ports and options.given("inputs", "outputs"):
            raise InputError(
                f"{option('ports')} picks inputs and outputs together. Give either it, or "
                f"{option('inputs')} and {option('outputs')}."
            )
        return options

    def given(self, *names: str) -> list[str]:
        """Those of `names` that the user set."""
        return [name for name in names if getattr(self, name) is not None]

    def refuse(self, kind: str, *names: str) -> None:
        """Raise if one of `names` was set, since it does not apply to this `kind` of file."""
        if given := self.given(*names):
            name = option(given[0], choices=False)
            raise ContentError(f"this is {kind}, so {name} does not apply. Leave it out.")


def _checked_value(name: str, value: object) -> Any:
    if name in _CHOICES:
        if isinstance(value, str):
            word = standard_unit(value) if name.endswith("unit") else value.lower()
            if word in _CHOICES[name]:
                return word
        raise InputError(f"{value!r:.40} is no {name.replace('_', ' ')}. Give {option(name)}.")
    if name == "dt":
        if _is_number(value) and 0 < value < inf:
            return float(value)
        raise InputError(f"{option('dt')} is {value!r:.40}. Give a positive time in seconds.")
    if name == "band":
        return _checked_band(value)
    if name in ("time", "frequency", "sheet"):
        return _checked_key(name, value)
    keys = [value] if isinstance(value, str) or not np.iterable(value) else list(value)
    if not keys:
        raise InputError(f"{option(name)} is empty. Give a name or a number, or leave it out.")
    return tuple(_checked_key(name, key) for key in keys)


def _is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, Real) and not isinstance(value, bool)


def _checked_key(name: str, value: object) -> Key:
    if isinstance(value, str) and value.strip():
        return value.strip()
    if isinstance(value, Integral) and _is_number(value):
        return int(value)
    raise InputError(f"{option(name)} has {value!r:.40}. Give a name, or a number counted from 1.")


def _checked_band(value: object) -> tuple[float, float]:
    pair = list(value) if np.iterable(value) else []
    if len(pair) == 2 and all(end is None or _is_number(end) for end in pair):
        low, high = float(pair[0] or 0), inf if pair[1] is None else float(pair[1])
        if 0 <= low < high:
            return low, high
    raise InputError(
        f"{option('band')} is {value!r:.60}. Give a lower and a higher frequency in Hz; either "
        "may be left open."
    )
