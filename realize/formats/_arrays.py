"""MAT, NPZ and NPY files as tables: each vector is a column, named after its variable."""

import io
import math
import re
import struct
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np

from realize._core.arrays import Array
from realize._core.notes import Note
from realize._core.text import listing
from realize.formats._options import ReadOptions
from realize.formats._source import ContentError, SourceFile, parser_errors
from realize.formats._tables._table import MAX_COLUMNS, DataColumn, DataTable

_AXIS_NAMES = ("t", "time", "tout", "f", "freq", "frequency", "hz", "w", "omega")

# The MAT format of versions 5 to 7: the header's bytes, types of elements, and classes of arrays.
_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CHARACTERS, _SPARSE, _OPAQUE = 4, 5, 17
_CONTAINERS = {1, 2, 3, 16, _OPAQUE}
_IS_COMPLEX = 0x800


def is_numpy(source: SourceFile) -> bool:
    """Whether the file is NPY, or a zip archive of NPY files."""
    is_archive = any(name.endswith(".npy") for name in source.archive_names)
    return is_archive or source.content.startswith(b"\x93NUMPY")


def is_matlab(source: SourceFile) -> bool:
    """Whether the file is MAT. Version 4 has no signature, but starts with small integers."""
    is_version_4 = source.path.suffix.lower() == ".mat" and b"\0\0" in source.content[:4]
    return is_version_4 or re.match(rb"MATLAB \d\.\d MAT-file", source.content) is not None


def read_numpy(source: SourceFile, options: ReadOptions) -> DataTable:
    with parser_errors("NumPy"):
        if not source.archive_names:
            variables = {"": _npy_array(source, source.content)}
        else:
            with zipfile.ZipFile(io.BytesIO(source.content)) as archive:
                names = [name for name in source.archive_names if name.endswith(".npy")]
                variables = {name[:-4]: _npy_array(source, archive.read(name)) for name in names}
    return _table_from_variables("NumPy file", variables)


def _npy_array(source: SourceFile, content: bytes) -> Array | None:
    """The array, or None for an array of objects, which is a pickle and is never loaded."""
    stream, npy = io.BytesIO(content), np.lib.format
    is_old = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0)(stream)
    source.check_unpacked_size(math.prod(shape) * dtype.itemsize)
    return None if dtype.hasobject else np.load(io.BytesIO(content), allow_pickle=False)


def read_matlab(source: SourceFile, options: ReadOptions) -> DataTable:
    """The arrays and the fields of structs in a MAT file of version 4 to 7, as a table."""
    from scipy.io.matlab import loadmat, matfile_version

    content = source.content
    if content.startswith(b"MATLAB 7.3"):
        raise ContentError("MAT version 7.3 is not supported. Save it with the option '-v7'.")
    with parser_errors("MAT"), warnings.catch_warnings(action="ignore"):
        if matfile_version(io.BytesIO(content))[0]:
            source.check_unpacked_size(_checked_matlab_size(content, source.size_limit))
        variables = loadmat(io.BytesIO(content))
    return _table_from_variables("MAT file", {k: v for k, v in variables.items() if k[:2] != "__"})


def _numeric_leaves(name: str, value: object) -> Iterator[tuple[str, Array | None]]:
    """Each variable or field of a struct by name: its numbers, or None if it has none."""
    if type(value) is not np.ndarray:
        yield name, None
    elif value.dtype.names:
        for field in value.dtype.names:
            member = value[field]
            is_boxed = member.dtype == object and member.size == 1
            yield from _numeric_leaves(field, member.item() if is_boxed else member)
    else:
        is_numeric = value.dtype.kind in "biufc" and value.size > 0 and value.ndim <= 3
        yield name, value if is_numeric else None


def _table_from_variables(description: str, variables: Mapping[str, object]) -> DataTable:
    """The arrays that have as many samples as the axis. Scalars become lines above the table."""
    found = [pair for name, value in variables.items() for pair in _numeric_leaves(name, value)]
    numeric = [(name, value) for name, value in found if value is not None]
    scalars = [f"{name} = {value.item()!r}" for name, value in numeric if value.size == 1]
    arrays = [(name, value) for name, value in numeric if value.size > 1]
    if not arrays:
        raise ContentError(
            "there is no array of numbers. Objects, such as frd, iddata, tables and pickles, are "
            "never opened: save their numbers as plain arrays."
        )
    vectors = [(name, value.size) for name, value in arrays if value.size in value.shape]
    lengths = [size for name, size in vectors if name.lower() in _AXIS_NAMES]
    count = Counter(lengths or [max(value.shape) for _, value in arrays]).most_common(1)[0][0]
    used = [(name, value) for name, value in arrays if count in value.shape]
    if sum(value.size for _, value in used) > MAX_COLUMNS * count:
        raise ContentError(f"the limit is {MAX_COLUMNS} columns. Save fewer channels.")
    labelled = [pair for name, value in used for pair in _labelled_columns(name, value, count)]
    is_one_matrix = len(used) == 1 and used[0][1].ndim == 2
    columns = [
        DataColumn(number, "" if is_one_matrix else label, _as_double(values))
        for number, (label, values) in enumerate(labelled, start=1)
    ]
    others = [name for name, v in found if v is None or (v.size > 1 and count not in v.shape)]
    text = f"Skipped the variables that are not arrays of {count} samples: {listing(others):.200}."
    notes = [Note("data_skipped", text)] if others else []
    return DataTable(description, columns, np.arange(1, count + 1), scalars, notes)


def _as_double(values: Array) -> Array:
    return values.astype(complex) if values.imag.any() else values.real.astype(float)


def _labelled_columns(name: str, value: Array, count: int) -> list[tuple[str, Array]]:
    """One column for each channel. Samples run along the first axis, or the last as in MATLAB."""
    if value.size == count:
        return [(name, value.ravel())]
    if value.shape.count(count) > 1 or count not in (value.shape[0], value.shape[-1]):
        raise ContentError(
            f"{name!r:.40} has the shape {value.shape}, so the axis of its {count} samples is "
            "unclear. Save each channel as a vector of its own."
        )
    samples = value if value.shape[0] == count else np.moveaxis(value, -1, 0)
    return [
        (f"{name} {','.join(str(k + 1) for k in index)}", samples[:, *index])
        for index in np.ndindex(samples.shape[1:])
    ]


def _checked_matlab_size(content: bytes, limit: int) -> int:
    """The unpacked bytes of all variables, counted until they pass `limit`. Raises for damage.

    SciPy's compiled reader trusts the type in each tag, and a damaged one crashes the interpreter.
    """
    order, total = "<" if content[_HEADER - 2 : _HEADER] == b"IM" else ">", 0
    for kind, body in _elements(memoryview(content)[_HEADER:], order):
        if kind == _COMPRESSED:
            body = memoryview(zlib.decompressobj().decompress(body, limit + 1))
            if len(body) > limit:
                return total + len(body)
            kind, body = next(_elements(body, order))
        if kind != _MATRIX:
            raise ValueError("a variable is no matrix")
        if (total := total + len(body)) > limit:
            break
        _check_matrix(body, order)
    return total


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the body of each data element, in the byte `order` of `struct`."""
    start = 0
    while start < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, start)
        if kind >> 16:
            # Up to four bytes are stored within their tag.
            yield kind & 0xFFFF, data[start + 4 : start + 4 + (kind >> 16)]
            start += 8
            continue
        if start + 8 + size > len(data):
            raise ValueError("it is cut off")
        yield kind, data[start + 8 : start + 8 + size]
        start += 8 + size + (-size % 8 if kind != _COMPRESSED else 0)


def _check_matrix(body: memoryview, order: str) -> None:
    """Raise ValueError unless the parts of a matrix fit its class and its shape."""
    parts = list(_elements(body, order))
    if not parts:
        return
    flags, _ = struct.unpack(f"{order}II", parts[0][1])
    kinds, array_class = {kind for kind, _ in parts}, flags & 0xFF
    if array_class in _CONTAINERS:
        is_sound = kinds <= _PLAIN_TYPES | {_MATRIX}
    else:
        is_complex = bool(flags & _IS_COMPLEX) and array_class != _CHARACTERS
        expected = (6 if array_class == _SPARSE else 4) + is_complex
        is_sound = kinds <= _PLAIN_TYPES and len(parts) == expected
    if is_sound and array_class not in (_SPARSE, _OPAQUE):
        shape = struct.unpack(f"{order}{len(parts[1][1]) // 4}i", parts[1][1])
        is_sound = len(shape) > 1 and min(shape) >= 0 and math.prod(shape) <= len(body)
    if not is_sound:
        raise ValueError("a matrix does not match its description")
    for kind, part in parts:
        if kind == _MATRIX:
            _check_matrix(part, order)
