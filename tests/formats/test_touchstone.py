"""The reader on synthetic files that hold one trap each."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from realize.errors import FormatError
from realize.formats import _read, read

RI = "# Hz S RI R 50\n"
TWO_PORT = "11 1 21 2 12 3 22 4"
MATRIX = np.array([[11 + 1j, 12 + 3j], [21 + 2j, 22 + 4j]])


def version_2(ports, *keywords, options=RI):
    lines = "".join(f"{keyword}\n" for keyword in keywords)
    return f"[Version] 2.0\n{options}[Number of Ports] {ports}\n{lines}[Network Data]\n"


@pytest.fixture
def read_file(tmp_path):
    def write_and_read(name, content):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read(path)

    return write_and_read


@pytest.mark.parametrize(
    ("options", "hz", "value", "reference"),
    [
        ("# MHz MA S R 75", 2e6, 20j, 75),
        ("# R 75 ri khz", 2e3, 20 + 90j, 75),
        ("#", 2e9, 20j, 50),
        ("# DB", 2e9, 10j, 50),
        ("  #\tHz\tS\tRI\tR50.5 ! comment", 2, 20 + 90j, 50.5),
        ("# Hz RI R (10+5j)\n# GHz MA", 2, 20 + 90j, 10 + 5j),
    ],
)
def test_option_fields_in_any_order_or_missing(read_file, options, hz, value, reference):
    data = read_file("a.s1p", f"{options}\n2 20 90")
    assert_allclose([data.hz[0], data.values[0, 0, 0]], [hz, value])
    assert (data.ports.kind, data.ports.reference_impedance) == ("S", (reference,))


@pytest.mark.parametrize(
    ("kind", "factors"),
    [
        ("Z", [[50, 50], [50, 50]]),
        ("Y", [[0.02, 0.02], [0.02, 0.02]]),
        ("H", [[50, 1], [1, 0.02]]),
        ("G", [[0.02, 1], [1, 50]]),
    ],
)
def test_only_version_1_is_normalized(read_file, kind, factors):
    options = f"# Hz {kind} RI R 50\n"
    old = read_file("a.s2p", f"{options}1 {TWO_PORT}")
    header = version_2(2, "[Two-Port Data Order] 21_12", options=options)
    assert_allclose(old.values[0], MATRIX * factors)
    assert_array_equal(read_file("a.ts", f"{header}1 {TWO_PORT}").values[0], MATRIX)
    assert old.ports.kind == kind


def test_one_resistance_for_each_port(read_file):
    data = read_file("a.z2p", f"# Hz Z RI R 4 9\n1 {TWO_PORT}")
    assert_allclose(data.values[0], MATRIX * [[4, 6], [6, 9]])


def test_falling_frequency_is_data_and_five_columns_are_noise(read_file):
    rows = "".join(f"{hz} {TWO_PORT}\n" for hz in (1, 3, 2))
    data = read_file("a.s2p", f"{RI}{rows}1 .7 .6 69 .4\n2 .7 .6 69 .4\n")
    assert_array_equal(data.hz, [1, 2, 3])
    assert_array_equal(data.values, [MATRIX] * 3)
    assert "2 rows of noise data from line 5" in data.notes[1]
    assert [note.code for note in data.notes] == ["read_as", "data_skipped", "frequencies_sorted"]


def test_wrapped_two_port_is_not_noise(read_file):
    data = read_file("a.s2p", RI + "2 11 1 21 2\n12 3 22 4\n1 11 1 21 2\n12 3 22 4")
    assert_array_equal(data.values, [MATRIX] * 2)


@pytest.mark.parametrize("shape", ["Lower", "Upper"])
@pytest.mark.parametrize("order", ["12_21", "21_12"])
def test_triangular_two_port(read_file, shape, order):
    header = version_2(2, f"[Two-Port Data Order] {order}", f"[Matrix Format] {shape}")
    assert_array_equal(read_file("a.ts", header + "1 1 0 2 0 3 0").values[0], [[1, 2], [2, 3]])


@pytest.mark.parametrize(
    ("shape", "expected"),
    [("Lower", [[1, 2, 4], [2, 3, 5], [4, 5, 6]]), ("Upper", [[1, 2, 3], [2, 4, 5], [3, 5, 6]])],
)
def test_a_triangle_is_listed_row_by_row(read_file, shape, expected):
    text = version_2(3, f"[Matrix Format] {shape}") + "1 1 0 2 0 3 0 4 0 5 0 6 0"
    assert_array_equal(read_file("a.ts", text).values[0], expected)


def test_keywords_are_free_in_case_and_spacing(read_file):
    data = read_file(
        "a.s2p",
        f"[VERSION]2.1\n{RI}[number of  ports]2\n[Two-Port Data Order] 12_21 ! not 21_12\n"
        "[Reference]\n50 ! first\n75\n[Begin Information]\n[Maker] 1\n2 3\n[End Information]\n"
        f"[Network Data]\n1 {TWO_PORT}\n[End]\n! bye",
    )
    assert_array_equal(data.values[0], MATRIX.T)
    assert data.ports.reference_impedance == (50, 75)


def test_mixed_modes_keep_the_order_of_the_file(read_file):
    header = version_2(3, "[Reference] 50 20 20", "[Mixed-Mode Order] C3,2 S1", "D3,2")
    data = read_file("a.ts", header + "1 " + " ".join(f"{k} 0" for k in range(9)))
    assert_array_equal(data.values.ravel(), range(9))
    assert data.ports.input_names == ("C3,2", "S1", "D3,2")
    assert data.ports.reference_impedance == (10, 50, 40)


def test_solver_comments_give_names_and_impedances(read_file):
    data = read_file(
        "a.s2p",
        f"! Port impedance 50 ohm\n{RI}! Port[2] = out\n! Port[1] = in\n"
        f"2 {TWO_PORT}\n! Gamma ! 1 2\n! 3 4\n! Port Impedance61 1 0 0\n! 0 0 62 2\n"
        f"1 {TWO_PORT}\n! Port Impedance 51 1 52 2\n! Gamma ! 1 2\n! 3 4\n",
    )
    assert data.ports.output_names == ("in", "out")
    assert_array_equal(data.reference_impedance, [[51 + 1j, 52 + 2j], [61 + 1j, 62 + 2j]])


def test_other_spellings_of_numbers(read_file):
    data = read_file("a.s1p", "# Hz DB\n1 -inf 0\n2.0D+00\u00a0\u221220 +.0")
    assert_allclose(data.values.ravel(), [0, 0.1])


def test_unknown_extension_goes_by_content(read_file):
    assert_array_equal(read_file("a.txt", f"! x\n{RI}1 {TWO_PORT}").values[0], MATRIX)


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends(read_file, encoding, line_end):
    text = f"! Port[1] = entrée … 5 µm\n{RI}1 2 3\n\x1a".replace("\n", line_end)
    data = read_file("a.s1p", text.encode(encoding))
    assert (data.values.item(), data.ports.input_names) == (2 + 3j, ("entrée … 5 µm",))


@pytest.mark.parametrize(
    ("comment", "encoding"), [("測定したケーブル", "shift_jis"), ("Измерение кабеля", "cp1251")]
)
def test_other_code_pages_leave_the_numbers_alone(read_file, comment, encoding):
    data = read_file("a.s1p", f"! {comment}\n{RI}1 2 3".encode(encoding))
    assert data.values.item() == 2 + 3j
    assert "not UTF-8" in data.notes[1]


FOUR_PORT = "1" + " 1 0 2 0 3 0 4 0\n" * 4
BAD_FILES = [
    ("a.s1p", "", "is empty"),
    ("a.s1p", "\ufeff \n", "is empty"),
    ("a.s1p", "! comment\n" + RI, "header but no data"),
    ("a.s1p", "1 2 3", "line 1: .* before any option line"),
    ("a.s1p", "# THz S RI\n1 2 3", "line 1: .* unknown field 'thz'"),
    ("a.s1p", "# Hz MA RI\n1 2 3", "both MA and RI"),
    ("a.s1p", "# Hz R -50\n1 2 3", "no positive resistance"),
    ("a.s1p", "# Hz R 50 75\n1 2 3", "2 resistances"),
    ("a.s1p", "# Hz H\n1 2 3", "need 2 ports"),
    ("a.s1p", "# Hz Z R 5+1j\n1 2 3", "complex reference"),
    ("a.s1p", RI + "1 2 3\n# GHz\n2 2 3", "line 3: .* joined"),
    ("a.s1p", RI + "1 2 3\n2 NaN 3", "line 3: .* NaN"),
    ("a.s1p", RI + "-1 2 3", "line 2: .* negative"),
    ("a.s1p", "#\n1 -20 3", "negative magnitude"),
    ("a.s1p", "# DB\n1 1e9 3", "line 2: .* too large"),
    ("a.s1p", RI + "1.0 2,5 3", "line 2: '2,5' .* point for decimals"),
    ("a.s1p", RI + "1 2_0 3", "not a number"),
    ("a.s1p", RI + "1 2 3\n2 3\n4", "line 3: .* 2 numbers"),
    ("a.s1p", RI + "1 2 3\n! Port Impedance 5 0\n2 2 3", "1 'Port Impedance' comments for 2"),
    ("a.s1p", RI + "1 2 3\n! Port Impedance 5", "line 3: 'Port Impedance' does not hold"),
    ("a.s1p", f"{RI}1 {TWO_PORT}", "Rename the file to .s2p"),
    ("a.s2p", RI + "1 2 3\n2 2 3\n3 2 3", "Rename the file to .s1p"),
    ("a.s2p", RI + FOUR_PORT * 2, "Rename the file to .s4p"),
    ("a.s2p", f"{RI}1 {TWO_PORT}\n2 1 2 3 4", "line 3: .* 5 numbers, but a 2-port needs 9"),
    ("a.s2p", f"{RI}3 {TWO_PORT}\n2 {TWO_PORT}\n1 1 2 3 4", "line 4: .* cut off"),
    ("a.s2p", f"{RI}1 {TWO_PORT}\n2 1 2\n3 {TWO_PORT}", "line 3: .* 3 numbers"),
    ("a.s4p", RI + FOUR_PORT + FOUR_PORT[:-17], "line 6: .* 25 numbers"),
    ("a.s99999999p", RI + "1 2 3 4 5", "needs"),
    ("a.s1p", RI + "[Reference] 75\n1 2 3", "belongs to version 2"),
    ("a.ts", RI + "1 2 3 4 5", "number of ports"),
    ("a.ts", f"[Version] 3.0\n{RI}1 2 3", r"line 1: \[Version\]"),
    ("a.ts", f"[Version] 2.0\n{RI}1 2 3", r"\[Number of Ports\] is missing"),
    ("a.ts", version_2("two") + "1 2 3", "positive whole number"),
    ("a.ts", version_2(2) + f"1 {TWO_PORT}", "cannot be told apart"),
    ("a.ts", version_2(4, "[Reference] 50 50") + FOUR_PORT, r"line 4: \[Reference\]"),
    ("a.ts", f"[Version] 2.0\n{RI}[Number of Ports] 2\n[Reference] 50", "no data"),
    ("a.ts", version_2(1, "[Number of Frequencies] 2") + "1 2 3", "is 2, but the data has 1"),
    ("a.ts", version_2(1, "[Matrix Format] Band") + "1 2 3", "full, lower, upper"),
    ("a.ts", version_2(1, "[Sparse Matrix Mapping]") + "1 2 3", "not supported"),
    ("a.ts", version_2(1, "[Begin Information]") + "1 2 3", "never closed"),
    ("a.ts", version_2(1, "[Number of Ports] 1") + "1 2 3", "twice"),
    ("a.ts", version_2(1) + "1 2 3\n[End]\n2 2 3", r"line 7: .* after \[End\]"),
    ("a.ts", version_2(4, "[Mixed-Mode Order] D1,2 C1,3 S3 S4") + FOUR_PORT, "4 ports"),
    ("a.s1p", pickle.dumps([1.0]), "pickle"),
    ("a.s1p", pickle.dumps([1.0], protocol=0), "option line"),
    ("a.s1p", b"PK\x03\x04abc", "zip"),
    ("a.s1p", RI.encode() + b"1 2 3\n\0\0\0", "line 3: .* binary or damaged"),
    ("a.s1p", (RI + "1 2 3").encode("utf-16")[:-1], "breaks off"),
    ("a.json", '{"format": "realize-model"}', "realize.load"),
]


@pytest.mark.parametrize(("name", "content", "message"), BAD_FILES, ids=[b[2] for b in BAD_FILES])
def test_bad_files_name_the_cause(read_file, name, content, message):
    with pytest.raises(FormatError, match=message):
        read_file(name, content)


def test_bad_paths(tmp_path, read_file, monkeypatch):
    for path, message in [(tmp_path, "folder"), (tmp_path / "a.s2p", "not exist"), (3, "name")]:
        with pytest.raises(FormatError, match=message):
            read(path)
    monkeypatch.setattr(_read, "SIZE_LIMIT", 10)
    with pytest.raises(FormatError, match="the limit is"):
        read_file("a.s1p", RI + "1 2 3")


def written(values):
    """Version 1 text with at most four pairs on a line."""
    lines = []
    for hz, matrix in enumerate(values):
        rows = [matrix.T.ravel()] if len(matrix) == 2 else matrix
        pieces = [row[start : start + 4] for row in rows for start in range(0, len(row), 4)]
        text = [" ".join(f"{z.real!r} {z.imag!r}" for z in piece.tolist()) for piece in pieces]
        lines += [f"{hz} {text[0]}", *text[1:]]
    return RI + "\n".join(lines)


@given(ports=st.integers(1, 6), seed=st.integers(0, 999))
def test_values_are_exact_and_a_lost_number_is_noticed(tmp_path_factory, ports, seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(3, ports, ports, 2)) @ [1, 1j]
    path = tmp_path_factory.getbasetemp() / f"random.s{ports}p"
    path.write_text(text := written(values))
    assert_array_equal(read(path).values, values)
    lines = [line.split() for line in text.split("\n")]
    victim = lines[rng.integers(1, len(lines))]
    del victim[rng.integers(len(victim))]
    path.write_text("\n".join(map(" ".join, lines)))
    with pytest.raises(FormatError, match="line"):
        read(path)
