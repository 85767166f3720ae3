"""MAT, NumPy, xlsx and UFF files."""

import io
import struct
from contextlib import suppress
from datetime import datetime, timedelta
from types import SimpleNamespace

import numpy as np
import pytest
import pyuff
from numpy.testing import assert_allclose, assert_array_equal
from openpyxl import Workbook
from scipy.io import savemat

from realize.errors import FormatError
from realize.formats import _read

T, U = np.arange(7) / 4, np.array([0, 0, 1, 1, 1, 1, 0.0])
Y, H = np.sqrt(T), np.exp(-1j * T) / (1 + 1j * T)
MATRIX = H[:, None, None] * np.arange(1, 7).reshape(2, 3)


def as_npz(variables):
    np.savez_compressed(stream := io.BytesIO(), **variables)
    return stream.getvalue()


def as_mat(variables, **options):
    savemat(stream := io.BytesIO(), variables, **options)
    return stream.getvalue()


def as_xlsx(**sheets):
    book = Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def as_uff(values, *, kind=4, response=1, reference=1, quantity=0, binary=False):
    """One set 58 in single precision, written from the specification and padded with zeros."""
    numbers = np.array(values).view(float).tolist()
    start = f"    58b{1:6}{2:6}{11:12}{4 * len(numbers):12}{0:6}{0:6}{0:12}{0:12}"
    lines = [
        "    -1",
        start if binary else "    58",
        *["NONE"] * 5,
        f"{kind:5}{0:10}{0:5}{0:10} {'NONE':10}{response:10}{3:4} {'NONE':10}{reference:10}{-1:4}",
        f"{5 if kind == 4 else 2:10}{len(values):10}{1:10}{0:13.5e}{0.25:13.5e}{0:13.5e}",
        *(f"{each:10}{0:5}{0:5}{0:5} {'NONE':20} {'NONE':20}" for each in (0, quantity, 0, 0)),
    ]
    head = "\n".join([*lines, ""]).encode()
    if binary:
        return head + struct.pack(f"<{len(numbers)}f", *numbers) + b"    -1\n"
    rows = np.reshape(numbers + [0] * (-len(numbers) % 6), (-1, 6))
    return head + "".join(f"{'%13.5e' * 6}\n" % tuple(row) for row in rows).encode() + b"    -1\n"


@pytest.mark.parametrize("write", [as_npz, as_mat])
@pytest.mark.parametrize(
    "variables",
    [
        {"y": Y, "u": U, "t": T, "gain": 3, "limits": [1, 2]},
        {"u": U.astype(np.int8), "y": Y[:, None], "Ts": 0.25},
        {"u": U, "y": Y, "fs": 4},
        {"data": np.array([T, U, Y])},
    ],
)
def test_records(read_text, write, variables):
    record = read_text(write(variables), "data.bin")
    assert_array_equal([record.t, record.u[:, 0], record.y[:, 0]], [T, U, Y])


@pytest.mark.parametrize("write", [as_npz, as_mat])
@pytest.mark.parametrize(
    ("variables", "values"),
    [
        ({"f": T, "H": H}, H),
        ({"w": 2 * np.pi * T, "re": H.real, "im": H.imag}, H),
        ({"freq": T, "H": MATRIX}, MATRIX),
        ({"hz": T, "G": np.moveaxis(MATRIX, 0, -1)}, MATRIX),
        ({"f_khz": T / 1e3, "H": MATRIX[:, :1]}, MATRIX[:, :1]),
        ({"f": T, "mag": abs(MATRIX), "phase": np.angle(MATRIX, deg=True)}, MATRIX),
    ],
)
def test_responses(read_text, write, variables, values):
    data = read_text(write(variables), "data.bin")
    assert_allclose(data.hz, T)
    assert_allclose(data.values, values.reshape(len(T), *values.shape[1:] or (1, 1)))


def test_structs_old_versions_and_matrices_of_signals(read_text):
    nested = as_mat({"run": {"t": T, "a": np.c_[U, Y], "b": Y, "note": "x"}}, do_compression=True)
    assert_array_equal(read_text(nested, "a.mat", inputs="a", outputs="b").u.T, [U, Y])
    assert len(read_text(as_mat({"f": T, "H": H}, format="4"), "a.mat")) == 7


def test_workbooks(read_text):
    start = datetime(2024, 1, 1)
    rows = [[None, start + timedelta(seconds=t), u, y] for t, u, y in zip(T, U, Y, strict=True)]
    log = [["Test 3"], [], [None, "Time", "Valve", "Level"], *rows]
    record = read_text(as_xlsx(about=[["Made on", 2024]], log=log), "a.xlsx")
    assert_allclose([record.t, record.u[:, 0], record.y[:, 0]], [T, U, Y], atol=1e-6)
    both = as_xlsx(log=log, sweep=[["f", "re", "im"], *np.c_[T, H.real, H.imag].tolist()])
    assert_allclose(read_text(both, "a.xlsx", sheet="sweep").values.ravel(), H)
    with pytest.raises(FormatError, match=r"sheet= \(--sheet\).*'sweep'"):
        read_text(both, "a.xlsx")


def test_uff_needs_only_the_names_that_pyuff_3_keeps(read_text, monkeypatch):
    present = pyuff.UFF

    def version_3(path):
        file = present(path)
        return SimpleNamespace(get_dataset_types=file.get_set_types, read_datasets=file.read_sets)

    if not hasattr(present, "read_datasets"):
        monkeypatch.setattr(pyuff, "UFF", version_3)
    assert_allclose(read_text(as_uff(H), "a.uff").values.ravel(), H, rtol=1e-5)


@pytest.mark.parametrize("binary", [False, True])
def test_uff_responses_make_a_matrix(read_text, binary):
    sets = [
        as_uff(MATRIX[:, i, j].copy(), response=i + 1, reference=j + 1, binary=binary)
        for i, j in np.ndindex(2, 3)
    ]
    data = read_text(b"".join([as_uff(Y, kind=6), *sets]), "a.unv")
    assert_allclose(data.values, MATRIX, rtol=1e-5)
    assert_array_equal(data.hz, T)
    assert data.ports.entry_name(1, 2) == "3-X→2+Z"
    with pytest.raises(FormatError, match="no response from 3-X to 2\\+Z"):
        read_text(b"".join(sets[:-1]), "a.unv")
    assert_allclose(read_text(b"".join(sets[:-1]), outputs="1+Z").values, MATRIX[:, :1], rtol=1e-5)


def test_uff_time_responses_make_a_record(read_text):
    content = as_uff(Y, kind=1, response=2) + as_uff(U, kind=1, quantity=13)
    record = read_text(content.decode().replace("\n", "\r\n").encode("utf-16"), "a.uff")
    assert_allclose([record.t, record.u[:, 0], record.y[:, 0]], [T, U, Y], rtol=1e-5)


@pytest.mark.parametrize("content", [as_uff(H), as_uff(Y, kind=1) + as_uff(U, kind=1, quantity=13)])
def test_a_guessed_encoding_is_named_for_uff_too(read_text, content):
    data = read_text(content.replace(b"NONE", b"Pr\xfcfstand", 1), "a.uff")
    assert [note.code for note in data.notes].count("encoding_assumed") == 1


BAD_FILES = [
    (as_uff(H)[:-20], "no closing -1"),
    (as_uff(H).replace(b"         7", b"        17"), "declares 17 samples"),
    (as_uff(H).replace(b"         7", b"         4"), "declares 4 samples"),
    (as_uff(Y, kind=6), "1 data set, but no frequency response"),
    (b"MATLAB 7.3 MAT-file" + bytes(200), "-v7"),
    # SciPy alone dies of this type code with a segmentation fault.
    (as_mat({"t": T}).replace(struct.pack("<II", 9, 56), struct.pack("<II", 8, 56)), "not match"),
    (as_mat({"note": "text"}), "no array of numbers"),
    (as_npz({"t": T, "y": np.eye(7)}), "axis of its 7 samples"),
    (as_npz({"t": T})[:-30], "damaged"),
    (b"\xd0\xcf\x11\xe0" + bytes(50), "xls"),
]


@pytest.mark.parametrize(("content", "message"), BAD_FILES, ids=[bad[1] for bad in BAD_FILES])
def test_bad_files_name_the_cause(read_text, content, message):
    with pytest.raises(FormatError, match=message):
        read_text(content)


def test_the_size_limit_holds_for_unpacked_data(read_text, monkeypatch):
    monkeypatch.setattr(_read, "SIZE_LIMIT", 50_000)
    zeros = {"u": np.zeros(100_000)}
    for content in (as_npz(zeros), as_mat(zeros, do_compression=True)):
        with pytest.raises(FormatError, match="unpacks to"):
            read_text(content)


def test_damaged_bytes_raise_only_our_errors(read_text):
    random, variables = np.random.default_rng(0), {"f": T, "H": H}
    files = [as_npz(variables), as_mat(variables), as_uff(H), as_uff(H, binary=True)]
    for content in files * 50:
        damaged = bytearray(content)
        damaged[random.integers(len(content))] = random.integers(256)
        with suppress(FormatError):
            assert np.isfinite(read_text(bytes(damaged)).values).all()
