"""Files as other programs and locales save them, and damaged ones."""

import io
import pickle
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from realize.errors import FormatError
from realize.formats import read
from realize.formats._tables import _layout

ROWS = [[1000.5 * (k + 1), k // 3 - 1.25, -100.125 * k] for k in range(8)]
NUMBERS = "\n".join("|".join(map(str, row)) for row in ROWS)
FILES = {
    "log.csv": "Time (s)|Valve (%)|Température (°C)\n" + NUMBERS,
    "bode.csv": "Frequency (Hz)|Gain (dB)|Phase (°)\n" + NUMBERS,
    "load.s1p": "! 5 µm\n#|Hz|S|DB|R|50.0\n" + NUMBERS,
}
CHANGES = {
    "none": lambda text: text,
    "upper case": str.upper,
    "lower case": str.lower,
    "title": lambda text: f"Run 12 of 2024\nOperator|A. B.\n\n{text}",
    "empty rows": lambda text: text.replace("\n", "\n\n||\n") + "\n||\n",
    "trailing separator": lambda text: text.replace("\n", "|\n") + "|",
    "quotes": lambda text: re.sub(r"[^|\n]+", r'"\g<0>"', text),
    "minus sign": lambda text: text.replace("-", "\u2212"),
    "fence": lambda text: f"```\n{text}\n```\n",
}
DIALECTS = [(",", "."), (", ", "."), (";", "."), (";", ","), ("\t", ","), (" ", "."), (" ", ",")]


def arrays(data):
    if hasattr(data, "hz"):
        return np.column_stack([data.hz, data.values.ravel()])
    return np.column_stack([data.t, data.u, data.y])


def expected(name):
    first, second, third = np.array(ROWS).T
    if name == "log.csv":
        return ROWS
    return np.column_stack([first, 10 ** (second / 20) * np.exp(1j * np.radians(third))])


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("change", CHANGES)
def test_any_dialect_gives_the_same_numbers(read_text, name, change):
    for separator, decimal in DIALECTS:
        text = CHANGES[change](FILES[name]).replace(".", decimal).replace("|", separator)
        assert_allclose(arrays(read_text(text, name)), expected(name), err_msg=text)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_encodings_and_line_ends(read_text, encoding, line_end):
    record = read_text(FILES["log.csv"].replace("\n", line_end).encode(encoding))
    assert_array_equal(arrays(record), ROWS)
    assert (record.ports.output_names, record.ports.output_units) == (("Température",), ("°C",))


@pytest.mark.parametrize(
    ("cells", "options", "values"),
    [
        (["1,234.5", "999"], {}, [1234.5, 999]),
        (["1.234,5", "1.000"], {}, [1234.5, 1000]),
        (["1\xa0234,5", "1,5e3"], {}, [1234.5, 1500]),
        (["1 021,500", "2 000 000,250"], {}, [1021.5, 2000000.25]),
        (["1.234", "1.0D+01"], {}, [1.234, 10]),
        (["1,234", "0,500"], {}, [1.234, 0.5]),
        (["1,234", "2,500"], {"decimal": ","}, [1.234, 2.5]),
        (["1,234", "2,500"], {"decimal": "."}, [1234, 2500]),
        (["3 V", "4 V"], {}, [3, 4]),
    ],
)
def test_spellings_of_numbers(read_text, cells, options, values):
    record = read_text("t;u;y\n0;0;{}\n1;1;{}".format(*cells), **options)
    assert record.y.ravel().tolist() == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t;u;y\n0;0;1,234\n1;1;2,500", r"decimal= \(--decimal\)"),
        ("t;u;y\n0;0;1,5\n1;1;2.5\n2;1;3,5", "line 3: '2.5'"),
        ("t,u,y\n0,0,1\n1,1,2 mV\n2,1,3", "line 3: '2 mV'"),
        ("t,u,y\n0,0,1\n1,1,2,5\n2,1,3\n3,1,3", "line 3: this row has 4 cell"),
        ("t,u,y\n0,0,1,5\n1,1,2,5\n2,1,3,5", "headings"),
        ("t u y\n0 0 1\n1 2\n2 1 3\n3 1 3", "line 3: this row has 2 cell"),
        ("Frequency (Hz),Channel 1 (dB),Channel 2 (dB)", "no data"),
        ("#Date Time: 2024-10-25 18:45\nf (Hz),Gain (dB),Phase (°)", "no data"),
        ("Mode,fast\nRange,-80dB,0dB\nPoints,0\nf (Hz),Gain (dB),Phase (°)", "no data"),
        ("y\n1\n2\n3", "only one column"),
        ("1," * 20_000, "the limit is 10000 columns"),
    ],
    ids=lambda value: value[:25],
)
def test_faults_are_named(read_text, content, message):
    with pytest.raises(FormatError, match=message):
        read_text(content)


def test_lines_around_the_numbers_are_reported(read_text):
    record = read_text('t,u,y,note\n0,0,1,"a\nb"\n# pause\n1,1,2\n2,1,3,\nTotal,2,6\n3,1')
    assert arrays(record).tolist() == [[0, 0, 1], [1, 1, 2], [2, 1, 3]]
    assert "1 comment line" in " ".join(record.notes)
    assert "2 lines below the table, from line 7" in " ".join(record.notes)


@pytest.mark.parametrize("error", ["#N/A", "#NV", "#DIV/0!", "#NAME?", "#¡VALOR!"])
def test_a_spreadsheet_error_is_a_gap_and_a_word_after_a_hash_is_a_comment(read_text, error):
    record = read_text(f"t u y\n0 0 1\n1 {error} 5\n#gain set to 2\n2 1 2\n3 1 3")
    assert arrays(record).tolist() == [[0, 0, 1], [2, 1, 2], [3, 1, 3]]
    assert "1 comment line" in " ".join(record.notes)


@pytest.mark.parametrize("settings", [1, 2])
def test_numbers_among_the_settings_are_no_samples(read_text, settings):
    preamble = "Channels\n" + "1,2,3\n" * settings + "Mode,fast\nTrigger,rising\nFilter,none\n"
    assert_array_equal(arrays(read_text(preamble + FILES["log.csv"].replace("|", ","))), ROWS)


@pytest.mark.parametrize("separator", [",", " "])
def test_long_tables_take_a_quick_path_to_the_same_result(read_text, monkeypatch, separator):
    rows = np.column_stack([np.arange(5000) / 8, np.random.default_rng(0).normal(size=(5000, 2))])
    rows[3000, 2] = np.nan
    lines = [separator.join(map(str, row)) for row in [["t", "u", "y"], *rows]]
    monkeypatch.setattr(_layout, "MAX_CELLS", 100)
    record = read_text("\n".join(lines))
    assert_array_equal(arrays(record), np.delete(rows, 3000, axis=0))
    assert "the first on line 3002" in " ".join(record.notes)
    lines[2500] += f"{separator}7"
    with pytest.raises(FormatError, match="the limit is 100 cells"):
        read_text("\n".join(lines))


class Bomb:
    def __reduce__(self):
        return pytest.fail, ("A pickle was loaded.",)


@pytest.mark.parametrize("name", ["x.s2p", "x.csv", "x.npz", "x.mat", "x.unv"])
@pytest.mark.parametrize("protocol", [0, 2, 5])
def test_a_pickle_is_never_loaded(read_text, name, protocol):
    with pytest.raises(FormatError):
        read_text(pickle.dumps(Bomb(), protocol), name)


def test_a_pickle_in_an_archive_is_never_loaded(read_text):
    np.savez(stream := io.BytesIO(), u=[0, 1], y=[2, 3], model=np.array([Bomb()]))
    assert "model" in " ".join(read_text(stream.getvalue()).notes)


PIECES = [
    *'0123456789,;|\t \n\n"#!-+.e()j:',
    "nan",
    "inf",
    "1e999",
    "dB",
    "t",
    "2024-01-01",
    "10:00",
]


@settings(max_examples=300)
@given(
    st.sampled_from(list(FILES)),
    st.sampled_from(",; "),
    st.lists(
        st.tuples(st.integers(0, 230), st.integers(0, 60), st.sampled_from(PIECES)), max_size=6
    ),
)
def test_damaged_text_raises_only_our_errors(tmp_path_factory, name, separator, edits):
    text, path = FILES[name].replace("|", separator), tmp_path_factory.getbasetemp() / name
    for start, length, piece in edits:
        text = text[:start] + piece + text[start + length**2 // 60 :]
    path.write_text(text, encoding="utf-8")
    try:
        data = read(path)
    except FormatError:
        return
    assert np.isfinite(arrays(data)).all()
