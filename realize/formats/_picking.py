"""What the user picks by name or by number: columns, sheets, ports, and a band."""

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from realize._core.text import engineering
from realize.formats._files import file_error
from realize.formats._options import Key, ReadOptions, option
from realize.measurements import FrequencyResponse

_OTHER_PORTS = {"S": "end in their reference impedances", "Y": "are shorted", "Z": "are open"}
_MOST_LISTED = 24


def listing(names: Sequence[str]) -> str:
    """Names with their numbers, for a message."""
    shown = [f"{k} {name!r:.60}" if name else str(k) for k, name in enumerate(names, start=1)]
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(shown[:_MOST_LISTED]) + more


def pick(
    path: Path, keys: Sequence[Key], names: Sequence[Sequence[str]], noun: str, argument: str
) -> list[int]:
    """Zero-based indices for `keys`. Item i answers to each of ``names[i]``, and to i + 1."""
    picked = [index for key in keys for index in _matches(path, key, names, noun, argument)]
    if len(set(picked)) < len(picked):
        raise file_error(path, f"{option(argument)} names one of the {noun} twice. Name it once.")
    return picked


def _matches(
    path: Path, key: Key, names: Sequence[Sequence[str]], noun: str, argument: str
) -> list[int]:
    found = []
    if isinstance(key, str):
        found = [i for i, each in enumerate(names) if key in each]
        found = found or [i for i, each in enumerate(names) if _plain(key) in map(_plain, each)]
    if len(found) == 1:
        return found
    if not found and re.fullmatch("[0-9]{1,9}", str(key)) and 1 <= int(key) <= len(names):
        return [int(key) - 1]
    # "u" stands for "u 1", "u 2", …, as the columns of a matrix are named.
    member = re.compile(re.escape(_plain(str(key))) + r"\d+")
    family = [i for i, each in enumerate(names) if any(member.fullmatch(_plain(n)) for n in each)]
    if family and not found and not str(key).isdigit():
        return family
    raise file_error(
        path,
        f"{option(argument)} has {key!r:.60}, which is {'several' if found else 'none'} of the "
        f"{noun}: {listing([each[0] for each in names])}. Give a name or a number from this list.",
    )


def _plain(name: str) -> str:
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


def pick_ports(
    path: Path, options: ReadOptions, outputs: Sequence[str], inputs: Sequence[str]
) -> tuple[list[int], list[int]]:
    """The rows and columns of a matrix that the options keep."""

    def side(argument: str, names: Sequence[str]) -> list[int]:
        keys = options.ports or getattr(options, argument) or range(1, len(names) + 1)
        asked = "ports" if options.ports else argument
        return pick(path, keys, [[name] for name in names], asked, asked)

    return side("outputs", outputs), side("inputs", inputs)


def with_ports(path: Path, data: FrequencyResponse, options: ReadOptions) -> FrequencyResponse:
    """The entries that `ports`, `inputs` and `outputs` pick."""
    if not options.given("ports", "inputs", "outputs"):
        return data
    outputs = data.ports.output_names or [f"port {k + 1}" for k in range(data.outputs)]
    inputs = data.ports.input_names or [f"port {k + 1}" for k in range(data.inputs)]
    rows, columns = pick_ports(path, options, outputs, inputs)
    kind, impedances = data.ports.kind, data.reference_impedance
    # The two ports of G and H parameters have different roles, so they cannot be rearranged.
    is_network = rows == columns and (kind in _OTHER_PORTS or rows == [0, 1])
    note = f"Kept {len(rows)}×{len(columns)} of {data.outputs}×{data.inputs} entries"
    if is_network and kind in _OTHER_PORTS and len(rows) < data.outputs:
        note += f"; the other ports {_OTHER_PORTS[kind]}"
    kept = [outputs[row] for row in rows], [inputs[column] for column in columns]
    return FrequencyResponse(
        data.values[:, rows][:, :, columns],
        hz=data.hz,
        output_names=kept[0],
        input_names=kept[1],
        kind=kind if is_network else None,
        reference_impedance=impedances[:, rows] if is_network and impedances is not None else None,
        notes=[*data.notes, f"{note}. From {', '.join(kept[1])} to {', '.join(kept[0])}."],
    )


def within_band(path: Path, data: FrequencyResponse, options: ReadOptions) -> FrequencyResponse:
    """The samples in `band`, with its ends."""
    if options.band is None:
        return data
    low, high = options.band
    # 0.3 GHz in a file and 3e8 Hz in a call can differ in the last bit.
    inside = (data.hz >= low * (1 - 1e-12)) & (data.hz <= high * (1 + 1e-12))
    if not inside.any():
        raise file_error(
            path, f"no sample is within {option('band')}. Widen it: the file runs {span(data.hz)}."
        )
    part = data[inside]
    note = f"Kept {len(part)} of {len(data)} samples, {span(part.hz)}."
    object.__setattr__(part, "notes", (*data.notes, note))
    return part


def span(hz: np.ndarray) -> str:
    """The range of frequencies, for a message."""
    return f"from {engineering(hz.min(), 'Hz')} to {engineering(hz.max(), 'Hz')}"
