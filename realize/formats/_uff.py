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
from realize._core.notes import Note
from realize._core.text import HERTZ, SECONDS, plural, span, standard_unit
from realize.formats._coherence import coherence_uncertainty, stated_averages, unused_coherence
from realize.formats._options import (
    TIME_OPTIONS,
    ReadOptions,
    marks_note,
    numbered_names,
    option,
    picked_entries,
    sweep_notes,
)
from realize.formats._source import ContentError, SourceFile, parser_errors
from realize.formats._tables._table import DataColumn, DataTable
from realize.measurements import FrequencyResponse
from realize.measurements.internal import overload_marks

_START = re.compile(rb"\s*-1\s*?[\r\n]\s*\d{1,4}(b[ \d]+|[ \t]*)[\r\n]")
_BINARY_SET = re.compile(rb" {4}-1 *\r?\n +58b")
_DELIMITER = re.compile(rb" {4}-1(?:[\r\n]| {74}|\Z)")
_TIME_RESPONSE, _FREQUENCY_RESPONSE, _COHERENCE, _EXCITATION_FORCE = 1, 4, 6, 13
_DIRECTIONS = ("", "X", "Y", "Z", "RX", "RY", "RZ")

_DataSet = dict[str, Any]


def is_uff(source: SourceFile) -> bool:
    """Whether the file starts as a universal file does, with -1 and the number of a data set."""
    return _is_binary(source.content) or _START.match(source.text[:400].encode()) is not None


def _is_binary(content: bytes) -> bool:
    """Whether the file has a set 58b, so that it cannot be decoded as text."""
    return _START.match(content[:400]) is not None and _BINARY_SET.search(content) is not None


def read_uff(source: SourceFile, options: ReadOptions) -> FrequencyResponse | DataTable:
    """All frequency responses as one matrix or, if there is none, all time responses."""
    content = source.content
    if not _is_binary(content):
        # An editor may have put in typographic spaces and minus signs.
        lines = source.text.replace("\xa0", " ").replace("\u2212", "-").split("\n")
        content = "\n".join(map(str.rstrip, lines)).encode() + b"\n"
    sets, total = _function_sets(content)
    responses = [each for each in sets if each["func_type"] == _FREQUENCY_RESPONSE]
    used = responses or [each for each in sets if each["func_type"] == _TIME_RESPONSE]
    if not used:
        raise ContentError(
            f"it has {plural(total, 'data set')}, but no frequency response or time response. "
            "Export them as data set 58, with the function type 4 or 1."
        )
    coherences = [each for each in sets if responses and each["func_type"] == _COHERENCE]
    others = total - len(used) - len(coherences)
    text = f"Skipped {plural(others, 'data set')} of other kinds."
    notes = [Note("data_skipped", text)] if others else []
    description = "UFF 58b" if used[0]["binary"] else "UFF 58"
    if responses:
        unused = (*TIME_OPTIONS, "frequency", "value_format", "phase_unit")
        options.refuse("a UFF frequency response", *unused)
        return _response_matrix(description, used, coherences, options, notes)
    return _time_table(description, used, notes)


def _function_sets(content: bytes) -> tuple[list[_DataSet], int]:
    """The sets 58 without their padding, and the number of sets of all kinds."""
    import pyuff

    if len(_DELIMITER.findall(content)) % 2:
        raise ContentError("the last data set has no closing -1. Export or copy the file again.")
    with parser_errors("UFF"), tempfile.TemporaryDirectory() as folder:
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
                raise ContentError(
                    f"the data set {each['id1']!r} declares {count} samples, but holds "
                    f"{len(data)}. Export the file again."
                )
            if each["binary"] and each["fp_format"] != 2:
                raise ContentError("its binary numbers are not IEEE 754. Export it as text.")
            each["x"], each["data"] = each["x"][:count], data[:count]
    return sets, len(types)


def _label(each: _DataSet, key: str) -> str:
    text = str(each.get(key, "")).strip()
    return "" if text.upper() == "NONE" else text


def _point_name(each: _DataSet, side: str) -> str:
    """A measuring point such as 12+Z."""
    node, direction = each.get(f"{side}_node", 0), each.get(f"{side}_dir", 0)
    name = str(node or _label(each, f"{side}_ent_name") or 0)
    if not 0 < abs(direction) < len(_DIRECTIONS):
        return f"node {name}" if name.isdigit() else name
    return f"{name}{'+' if direction > 0 else '-'}{_DIRECTIONS[abs(direction)]}"


def _points(each: _DataSet) -> tuple[str, str]:
    return _point_name(each, "rsp"), _point_name(each, "ref")


def _shared_abscissa(sets: list[_DataSet]) -> Array:
    x = sets[0]["x"]
    if any(not np.array_equal(each["x"], x, equal_nan=True) for each in sets):
        raise ContentError(
            "its data sets are sampled at different points. Export one measurement a file, or "
            f"pick responses with {option('outputs')} and {option('inputs')}."
        )
    return x


def _response_matrix(
    description: str,
    sets: list[_DataSet],
    coherences: list[_DataSet],
    options: ReadOptions,
    notes: list[Note],
) -> FrequencyResponse:
    """The responses that the options select, with reference points as inputs."""
    keys = list(map(_points, sets))
    if len(set(keys)) < len(keys):
        keys = [(f"{output} (set {k})", input) for k, (output, input) in enumerate(keys, start=1)]
        text = "Some responses have the same measuring points, and were numbered."
        notes.append(Note("points_numbered", text))
    by_key = dict(zip(keys, sets, strict=True))
    outputs, inputs = (list(dict.fromkeys(key[side] for key in keys)) for side in (0, 1))
    rows, columns = picked_entries(options, outputs, inputs)
    wanted = [(outputs[row], inputs[column]) for row in rows for column in columns]
    if absent := [key for key in wanted if key not in by_key]:
        raise ContentError(
            f"there is no response from {absent[0][1]} to {absent[0][0]}. Pick a full matrix with "
            f"{option('outputs')} from {numbered_names(outputs)} and {option('inputs')} from "
            f"{numbered_names(inputs)}."
        )
    used = [by_key[key] for key in wanted]
    if not all(np.iscomplexobj(each["data"]) for each in used):
        raise ContentError("a response is real, so it has no phase. Export complex values.")
    stated = standard_unit(_label(used[0], "abscissa_axis_units_lab"))
    unit = options.frequency_unit or (stated if stated in HERTZ else "Hz")
    hz = _shared_abscissa(used) * HERTZ[unit]
    values = np.column_stack([each["data"] for each in used])
    valid = (hz >= 0) & (hz < 1e300) & np.isfinite(values).all(axis=1)
    marked = overload_marks(np.column_stack([hz, values])).any(axis=1)
    kept = valid & ~marked
    if not kept.any():
        raise ContentError(
            "no sample has a finite value and frequency without an overload mark. Export the file "
            "again."
        )
    if marked.any():
        notes.append(marks_note("number", np.flatnonzero(marked) + 1))
    if not valid.all():
        text = f"Skipped {plural((~valid).sum(), 'sample')} with NaN or a negative frequency."
        notes.append(Note("samples_skipped", text))
    errors, shape = None, (-1, len(rows), len(columns))
    if coherences:
        errors, note = _uncertainty(used, sets, coherences, kept)
        notes.append(note)
    summary = (
        f"{description}: {len(rows)}×{len(columns)} of {len(outputs)}×{len(inputs)} frequency "
        f"responses, {plural(kept.sum(), 'sample')} in {unit} {span(hz[kept], 'Hz')}."
    )
    return FrequencyResponse(
        values[kept].reshape(shape),
        hz=hz[kept],
        uncertainty=None if errors is None else errors.reshape(shape),
        output_names=[outputs[row] for row in rows],
        input_names=[inputs[column] for column in columns],
        output_units=_units(used[:: len(columns)], "ordinate"),
        input_units=_units(used[: len(columns)], "orddenom"),
        notes=[Note("read_as", summary), *notes, *sweep_notes(hz[kept])],
    )


def _uncertainty(
    used: list[_DataSet], responses: list[_DataSet], coherences: list[_DataSet], kept: Array
) -> tuple[Array | None, Note]:
    """The standard errors of the `used` responses, from the coherences between the same points."""
    own, x = [], used[0]["x"]
    for response in used:
        peers, found = (
            [each for each in sets if _points(each) == _points(response)]
            for sets in (responses, coherences)
        )
        # Repeated measurements are matched in their order.
        own += [c for peer, c in zip(peers, found, strict=False) if peer is response]
        if len(found) != len(peers) or not np.array_equal(own[-1]["x"], x, equal_nan=True):
            return unused_coherence("not every response has one at the same points and frequencies")
    values, coherence = (np.column_stack([s["data"][kept] for s in sets]) for sets in (used, own))
    coherence = np.where(overload_marks(coherence), np.nan, coherence.real)
    lines = [_label(each, f"id{k}") for each in used + own for k in range(1, 6)]
    source = "the coherence functions"
    return coherence_uncertainty(x[kept], values, coherence, stated_averages(lines), source)


def _units(sets: list[_DataSet], axis: str) -> list[str] | None:
    units = [_label(each, f"{axis}_axis_units_lab") for each in sets]
    return units if any(units) else None


def _time_table(description: str, sets: list[_DataSet], notes: list[Note]) -> DataTable:
    """One column for each set, headed so that an excitation force counts as an input."""
    stated = standard_unit(_label(sets[0], "abscissa_axis_units_lab"))
    unit = stated if stated in SECONDS else "s"
    columns = [DataColumn(1, f"time [{unit}]", _shared_abscissa(sets))]
    for number, each in enumerate(sets, start=2):
        is_force = each["ordinate_spec_data_type"] == _EXCITATION_FORCE
        kind = "excitation" if is_force else _label(each, "ordinate_axis_lab") or "response"
        label, unit = f"{kind} {_point_name(each, 'rsp')}", _label(each, "ordinate_axis_units_lab")
        columns.append(DataColumn(number, label, each["data"], cell_unit=unit))
    return DataTable(description, columns, np.arange(1, len(sets[0]["x"]) + 1), notes=notes)
