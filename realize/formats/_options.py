"""The options of `read`: their checks, how a message asks for one, and what they select."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import inf
from numbers import Integral, Real
from typing import Any, Self, TypeAlias, TypeGuard

import numpy as np

from realize._core.arrays import Array
from realize._core.notes import Note
from realize._core.text import HERTZ, RADIANS, SECONDS, listing, plural, span, standard_unit
from realize.errors import InputError
from realize.formats._source import ContentError
from realize.measurements import FrequencyResponse
from realize.measurements.internal import with_notes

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

_OTHER_PORTS = {"S": "end in their reference impedances", "Y": "are shorted", "Z": "are open"}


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


def numbered_names(names: Sequence[str]) -> str:
    """Names with their numbers, for a message."""
    shown = [f"{k} {name!r:.60}" if name else str(k) for k, name in enumerate(names, start=1)]
    return listing(shown, limit=24)


def picked_indices(
    keys: Sequence[Key], names: Sequence[Sequence[str]], noun: str, argument: str
) -> list[int]:
    """Zero-based indices for `keys`. Item i answers to each of ``names[i]``, and to i + 1."""
    picked = [index for key in keys for index in _indices_of(key, names, noun, argument)]
    if len(set(picked)) < len(picked):
        raise ContentError(f"{option(argument)} names one of the {noun} twice. Name it once.")
    return picked


def _indices_of(key: Key, names: Sequence[Sequence[str]], noun: str, argument: str) -> list[int]:
    """What `key` names: exactly, or but for case and spaces, or by number, or as a family."""
    found, loose = [], [list(map(_normalized, each)) for each in names]
    if isinstance(key, str):
        found = [i for i, each in enumerate(names) if key in each]
        found = found or [i for i, each in enumerate(loose) if _normalized(key) in each]
    if len(found) == 1:
        return found
    if not found and re.fullmatch("[0-9]{1,9}", str(key)) and 1 <= int(key) <= len(names):
        return [int(key) - 1]
    # "u" stands for "u 1", "u 2", …, as the columns of a matrix are named.
    member = re.compile(re.escape(_normalized(str(key))) + r"\d+")
    family = [i for i, each in enumerate(loose) if any(map(member.fullmatch, each))]
    if family and not found and not str(key).isdigit():
        return family
    listed = numbered_names([each[0] for each in names])
    raise ContentError(
        f"{option(argument)} has {key!r:.60}, which is {'several' if found else 'none'} of the "
        f"{noun}: {listed}. Give a name or a number from this list."
    )


def _normalized(name: str) -> str:
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


def picked_entries(
    options: ReadOptions, outputs: Sequence[str], inputs: Sequence[str]
) -> tuple[list[int], list[int]]:
    """The rows and columns of a matrix that the options keep."""

    def side(argument: str, names: Sequence[str]) -> list[int]:
        keys = options.ports or getattr(options, argument) or range(1, len(names) + 1)
        asked = "ports" if options.ports else argument
        return picked_indices(keys, [[name] for name in names], asked, asked)

    return side("outputs", outputs), side("inputs", inputs)


def select_ports(data: FrequencyResponse, options: ReadOptions) -> FrequencyResponse:
    """The entries that `ports`, `inputs` and `outputs` pick."""
    if not options.given("ports", "inputs", "outputs"):
        return data
    outputs = data.ports.output_names or [f"port {k + 1}" for k in range(data.outputs)]
    inputs = data.ports.input_names or [f"port {k + 1}" for k in range(data.inputs)]
    rows, columns = picked_entries(options, outputs, inputs)
    kind, impedances = data.ports.kind, data.reference_impedance
    # The two ports of G and H parameters have different roles, so they cannot be rearranged.
    is_network = rows == columns and (kind in _OTHER_PORTS or rows == [0, 1])
    text = f"Kept {len(rows)}×{len(columns)} of {data.outputs}×{data.inputs} entries"
    if is_network and kind in _OTHER_PORTS and len(rows) < data.outputs:
        text += f"; the other ports {_OTHER_PORTS[kind]}"
    outputs, inputs = [outputs[row] for row in rows], [inputs[column] for column in columns]
    text += f". From {', '.join(inputs)} to {', '.join(outputs)}."
    return FrequencyResponse(
        data.values[:, rows][:, :, columns],
        hz=data.hz,
        uncertainty=None if data.uncertainty is None else data.uncertainty[:, rows][:, :, columns],
        output_names=outputs,
        input_names=inputs,
        kind=kind if is_network else None,
        reference_impedance=impedances[:, rows] if is_network and impedances is not None else None,
        notes=[*data.notes, Note("ports_selected", text)],
    )


def select_band(data: FrequencyResponse, options: ReadOptions) -> FrequencyResponse:
    """The samples in `band`, with its ends."""
    if options.band is None:
        return data
    low, high = options.band
    # 0.3 GHz in a file and 3e8 Hz in a call can differ in the last bit.
    inside = (data.hz >= low * (1 - 1e-12)) & (data.hz <= high * (1 + 1e-12))
    if not inside.any():
        remedy = f"Widen it: the file runs {span(data.hz, 'Hz')}"
        raise ContentError(f"no sample is within {option('band')}. {remedy}.")
    part = data[inside]
    note = Note("band_selected", f"Kept {len(part)} of {len(data)} samples, {span(part.hz, 'Hz')}.")
    return with_notes(part, [note])


def marks_note(noun: str, places: Array) -> Note:
    """The note on samples that were left out for an overload mark, at these lines or the like."""
    where = f"{noun}{'s' * (len(places) > 1)} {listing(places, 8)}"
    skipped = f"Skipped {plural(len(places), 'sample')} with an instrument's overload mark"
    return Note("overload_marks", f"{skipped}, such as 9.91e37: {where}.")


def sweep_notes(hz: Array) -> Iterator[Note]:
    """Notes on frequencies that are out of order or repeated."""
    if (np.diff(hz) < 0).any():
        yield Note("frequencies_sorted", "The frequencies were out of order, and have been sorted.")
    if repeats := len(hz) - len(np.unique(hz)):
        text = f"Kept {plural(repeats, 'sample')} at a frequency that the file already had."
        yield Note("frequencies_repeated", text)
