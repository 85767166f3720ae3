"""Universal files with data set 58 or 58b: frequency response functions, or time responses.

pyuff parses the sets. It trusts the file: it returns the zeros that pad the last line as samples,
and passes over a set that is cut off. Both are checked here.
"""

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from realize._core.arrays import Array
from realize.formats._bode_table import sweep_remarks
from realize.formats._files import file_error, parsing
from realize.formats._options import HERTZ, SECONDS, ReadOptions, option, standard_unit
from realize.formats._picking import listing, pick_ports, span
from realize.formats._table import Column, Table
from realize.formats._text import TextFile
from realize.measurements import FrequencyResponse

_START = re.compile(rb"\s*-1\s*?[\r\n]\s*\d{1,4}(b[ \d]+|[ \t]*)[\r\n]")
_BINARY_SET = re.compile(rb" {4}-1 *\r?\n +58b")
_DELIMITER = re.compile(rb" {4}-1(?:[\r\n]| {74}|\Z)")
_TIME_RESPONSE, _FREQUENCY_RESPONSE, _EXCITATION_FORCE = 1, 4, 13
_DIRECTIONS = ("", "X", "Y", "Z", "RX", "RY", "RZ")

_Set = dict[str, Any]


def is_binary_uff(content: bytes) -> bool:
    """Whether it has a set 58b, so that it cannot be decoded as text."""
    return _START.match(content[:400]) is not None and _BINARY_SET.search(content) is not None


def plain_uff(source: TextFile) -> bytes | None:
    """A universal file in text with one byte for each character; None for any other text."""
    if not _START.match(source.text[:400].encode()):
        return None
    lines = (line.rstrip() for line in source.text.replace("\xa0", " ").split("\n"))
    # pyuff slices the decoded text by position, so a letter may take several bytes.
    return "\n".join(line.replace("\u2212", "-") for line in lines).encode() + b"\n"


def read_uff(path: Path, content: bytes, options: ReadOptions) -> FrequencyResponse | Table:
    """All frequency responses as one matrix or, if there is none, all time responses."""
    sets, total = _sets(path, content)
    responses = [each for each in sets if each["func_type"] == _FREQUENCY_RESPONSE]
    used = responses or [each for each in sets if each["func_type"] == _TIME_RESPONSE]
    if not used:
        raise file_error(
            path,
            f"none of its {total} data set(s) is a frequency response or a time response. Export "
            "them as data set 58, with the function type 4 or 1.",
        )
    notes = [f"Skipped {total - len(used)} data set(s) of other kinds."] * (total > len(used))
    description = "UFF 58b" if used[0]["binary"] else "UFF 58"
    if responses:
        return _response(path, description, used, options, notes)
    return _time_table(path, description, used, notes)


def _sets(path: Path, content: bytes) -> tuple[list[_Set], int]:
    import pyuff

    if len(_DELIMITER.findall(content)) % 2:
        raise file_error(
            path, "the last data set has no closing -1. Export or copy the file again."
        )
    with parsing(path, "UFF"), tempfile.TemporaryDirectory() as folder:
        Path(folder, "copy.uff").write_bytes(content)
        file = pyuff.UFF(str(Path(folder, "copy.uff")))
        # pyuff 2.8, which needs Python 3.13, renamed both methods. Version 3 drops the old names.
        if hasattr(file, "read_datasets"):
            types, read_set = list(file.get_dataset_types()), file.read_datasets
        else:
            types, read_set = list(file.get_set_types()), file.read_sets
        sets = [read_set(index) for index, kind in enumerate(types) if kind == 58]
        for each in sets:
            count, data = each["num_pts"], each["data"]
            if not 0 < count <= len(data) or data[count:].any() or len(each["x"]) < count:
                raise file_error(
                    path,
                    f"the data set {each['id1']!r} declares {count} samples, but holds "
                    f"{len(data)}. Export the file again.",
                )
            if each["binary"] and each["fp_format"] != 2:
                raise file_error(path, "its binary numbers are not IEEE 754. Export it as text.")
            each["x"], each["data"] = each["x"][:count], data[:count]
    return sets, len(types)


def _label(each: _Set, key: str) -> str:
    text = str(each.get(key, "")).strip()
    return "" if text.upper() == "NONE" else text


def _point(each: _Set, side: str) -> str:
    """A measuring point such as 12+Z."""
    node, direction = each.get(f"{side}_node", 0), each.get(f"{side}_dir", 0)
    name = str(node or _label(each, f"{side}_ent_name") or 0)
    if not 0 < abs(direction) < len(_DIRECTIONS):
        return f"node {name}" if name.isdigit() else name
    return f"{name}{'+' if direction > 0 else '-'}{_DIRECTIONS[abs(direction)]}"


def _axis(path: Path, sets: list[_Set]) -> Array:
    x = sets[0]["x"]
    if any(not np.array_equal(each["x"], x, equal_nan=True) for each in sets):
        raise file_error(
            path,
            "its data sets are sampled at different points. Export one measurement a file, or "
            f"pick responses with {option('outputs')} and {option('inputs')}.",
        )
    return x


def _response(
    path: Path, description: str, sets: list[_Set], options: ReadOptions, notes: list[str]
) -> FrequencyResponse:
    keys = [(_point(each, "rsp"), _point(each, "ref")) for each in sets]
    if len(set(keys)) < len(keys):
        keys = [(f"{output} (set {k})", input) for k, (output, input) in enumerate(keys, start=1)]
        notes.append("Some responses have the same measuring points, and were numbered.")
    by_key = dict(zip(keys, sets, strict=True))
    outputs, inputs = (list(dict.fromkeys(key[side] for key in keys)) for side in (0, 1))
    rows, columns = pick_ports(path, options, outputs, inputs)
    wanted = [(outputs[row], inputs[column]) for row in rows for column in columns]
    if absent := [key for key in wanted if key not in by_key]:
        raise file_error(
            path,
            f"there is no response from {absent[0][1]} to {absent[0][0]}. Pick a full matrix with "
            f"{option('outputs')} from {listing(outputs)} and {option('inputs')} from "
            f"{listing(inputs)}.",
        )
    used = [by_key[key] for key in wanted]
    if not all(np.iscomplexobj(each["data"]) for each in used):
        raise file_error(path, "a response is real, so it has no phase. Export complex values.")
    stated = standard_unit(_label(used[0], "abscissa_axis_units_lab"))
    unit = options.frequency_unit or (stated if stated in HERTZ else "Hz")
    hz, values = _axis(path, used) * HERTZ[unit], np.column_stack([each["data"] for each in used])
    kept = (hz >= 0) & (hz < 1e300) & np.isfinite(values).all(axis=1)
    if not kept.any():
        raise file_error(path, "no sample has a finite value and frequency. Export the file again.")
    if not kept.all():
        notes.append(f"Skipped {(~kept).sum()} sample(s) with NaN or a negative frequency.")
    summary = (
        f"{description}: {len(rows)}×{len(columns)} frequency response function(s) of "
        f"{len(outputs)}×{len(inputs)}, {kept.sum()} sample(s) in {unit} {span(hz[kept])}."
    )
    return FrequencyResponse(
        values[kept].reshape(-1, len(rows), len(columns)),
        hz=hz[kept],
        output_names=[outputs[row] for row in rows],
        input_names=[inputs[column] for column in columns],
        output_units=_units(used[:: len(columns)], "ordinate"),
        input_units=_units(used[: len(columns)], "orddenom"),
        notes=[summary, *notes, *sweep_remarks(hz[kept])],
    )


def _units(sets: list[_Set], axis: str) -> list[str] | None:
    units = [_label(each, f"{axis}_axis_units_lab") for each in sets]
    return units if any(units) else None


def _time_table(path: Path, description: str, sets: list[_Set], notes: list[str]) -> Table:
    stated = standard_unit(_label(sets[0], "abscissa_axis_units_lab"))
    columns = [Column(1, f"time [{stated if stated in SECONDS else 's'}]", _axis(path, sets))]
    for number, each in enumerate(sets, start=2):
        is_force = each["ordinate_spec_data_type"] == _EXCITATION_FORCE
        kind = "excitation" if is_force else _label(each, "ordinate_axis_lab") or "response"
        unit = _label(each, "ordinate_axis_units_lab")
        columns.append(
            Column(number, f"{kind} {_point(each, 'rsp')}", each["data"], cell_unit=unit)
        )
    return Table(path, description, columns, np.arange(1, len(sets[0]["x"]) + 1), notes=notes)
