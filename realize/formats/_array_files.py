"""MAT, NPZ and NPY files as tables: each vector is a column, named after its variable."""

import io
import math
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from realize._core.arrays import Array
from realize.formats._files import check_size, file_error, parsing
from realize.formats._matlab_check import unpacked_size
from realize.formats._table import MAX_COLUMNS, Column, Table

_AXIS_NAMES = ("t", "time", "tout", "f", "freq", "frequency", "hz", "w", "omega")


def numpy_table(path: Path, content: bytes, limit: int) -> Table:
    """Arrays of objects are pickles, and are skipped without being loaded."""
    variables: dict[str, Any] = {}
    with parsing(path, "NumPy"):
        if content.startswith(b"PK"):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                members = {
                    n[:-4]: archive.read(n) for n in archive.namelist() if n.endswith(".npy")
                }
        else:
            members = {"": content}
        for name, member in members.items():
            stream = io.BytesIO(member)
            is_old = np.lib.format.read_magic(stream) == (1, 0)
            header = (
                np.lib.format.read_array_header_1_0
                if is_old
                else np.lib.format.read_array_header_2_0
            )
            shape, _, dtype = header(stream)
            check_size(path, math.prod(shape) * dtype.itemsize, limit, "unpacks to")
            variables[name] = (
                None if dtype.hasobject else np.load(io.BytesIO(member), allow_pickle=False)
            )
    return _as_table(path, "NumPy file", variables)


def matlab_table(path: Path, content: bytes, limit: int) -> Table:
    """Versions 4 to 7, with the fields of structs."""
    from scipy.io.matlab import loadmat, matfile_version

    if content.startswith(b"MATLAB 7.3"):
        raise file_error(path, "MAT version 7.3 is not supported. Save it with the option '-v7'.")
    with parsing(path, "MAT"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if matfile_version(io.BytesIO(content))[0]:
            check_size(path, unpacked_size(content, limit), limit, "unpacks to at least")
        variables = loadmat(io.BytesIO(content))
    return _as_table(path, "MAT file", {k: v for k, v in variables.items() if k[:2] != "__"})


def _flattened(name: str, value: Any) -> Iterator[tuple[str, Array | None]]:
    """Numeric arrays by name, and None for anything else."""
    if type(value) is not np.ndarray:
        yield name, None
    elif value.dtype.names:
        for field in value.dtype.names:
            member = value[field]
            yield from _flattened(
                field, member.item() if member.dtype == object and member.size == 1 else member
            )
    else:
        yield (
            name,
            value if value.dtype.kind in "biufc" and value.size > 0 and value.ndim <= 3 else None,
        )


def _as_table(path: Path, description: str, variables: dict[str, Any]) -> Table:
    found = [pair for name, value in variables.items() for pair in _flattened(name, value)]
    numeric = [(name, value) for name, value in found if value is not None]
    scalars = [f"{name} = {value.item()!r}" for name, value in numeric if value.size == 1]
    arrays = [(name, value) for name, value in numeric if value.size > 1]
    if not arrays:
        raise file_error(
            path,
            "there is no array of numbers. Objects, such as frd, iddata, tables and pickles, are "
            "never opened: save their numbers as plain arrays.",
        )
    vectors = [(name, value.size) for name, value in arrays if value.size in value.shape]
    lengths = [size for name, size in vectors if name.lower() in _AXIS_NAMES]
    count = Counter(lengths or [max(value.shape) for _, value in arrays]).most_common(1)[0][0]
    used = [(name, value) for name, value in arrays if count in value.shape]
    if sum(value.size for _, value in used) > MAX_COLUMNS * count:
        raise file_error(path, f"the limit is {MAX_COLUMNS} columns. Save fewer channels.")
    labelled = [pair for name, value in used for pair in _columns(path, name, value, count)]
    is_one_matrix = len(used) == 1 and used[0][1].ndim == 2
    columns = [
        Column(number, "" if is_one_matrix else label, _widened(values))
        for number, (label, values) in enumerate(labelled, start=1)
    ]
    others = [
        name
        for name, value in found
        if value is None or (value.size > 1 and count not in value.shape)
    ]
    notes = [f"Skipped what is no array of {count} samples: {', '.join(others):.200}."] * bool(
        others
    )
    return Table(path, description, columns, np.arange(1, count + 1), scalars, notes)


def _widened(values: Array) -> Array:
    return values.astype(complex) if values.imag.any() else values.real.astype(float)


def _columns(path: Path, name: str, value: Array, count: int) -> list[tuple[str, Array]]:
    """Samples run along the first axis, as in NumPy, or along the last, as in MATLAB."""
    if value.size == count:
        return [(name, value.ravel())]
    if value.shape.count(count) > 1 or count not in (value.shape[0], value.shape[-1]):
        raise file_error(
            path,
            f"{name!r:.40} has the shape {value.shape}, so the axis of its {count} samples is "
            "unclear. Save each channel as a vector of its own.",
        )
    samples = value if value.shape[0] == count else np.moveaxis(value, -1, 0)
    return [
        (f"{name} {','.join(str(k + 1) for k in index)}", samples[:, *index])
        for index in np.ndindex(samples.shape[1:])
    ]
