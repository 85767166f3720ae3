"""The marks that instruments write for failed readings never pass for data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import realize
from realize import FrequencyResponse, TimeRecord
from realize.errors import FormatError, InputError
from tests.formats.test_coherence import table
from tests.formats.test_containers import as_mat, as_uff

HZ = np.linspace(0.01, 2, 120)
H = np.exp(-1.4j * np.pi * HZ) / (1 + 2j * np.pi * HZ)
T, U = np.arange(120.0), np.repeat([0.0, 1.0], 60)
Y = U * (1 - np.exp(-(T - 60) / 9))
MARKS = [9.91e37, 9.9e37, -9.9e37, 1e30, 3.4028235e38, -1.7976931348623157e308]
FORMS = {
    "f (Hz),re,im": (HZ, H.real, H.imag),
    "f (Hz),magnitude,phase": (HZ, abs(H), np.angle(H)),
    "f (Hz),gain (dB),phase (deg)": (HZ, 20 * np.log10(abs(H)), np.angle(H, deg=True)),
}


def marked(values, mark=9.91e37, rows=40):
    values = values.copy()
    values[rows] = mark
    return values


def note(data):
    return next(note for note in data.notes if note.code == "overload_marks")


@pytest.mark.parametrize("heading", FORMS)
@pytest.mark.parametrize("place", range(3))
def test_a_table_loses_the_row_and_names_it(read_text, heading, place):
    for mark in MARKS[place::3]:
        columns = [marked(c, mark) if k == place else c for k, c in enumerate(FORMS[heading])]
        data = read_text(table(heading, *columns))
        assert_allclose(data.values.ravel(), np.delete(H, 40))
        assert "line 42." in note(data)


def test_other_files(read_text):
    for content in as_mat({"f": HZ, "H": marked(H)}), as_uff(marked(H, -9.9e37j)):
        data = read_text(content, "data")
        assert_allclose(data.values.ravel(), np.delete(H, 40), rtol=1e-4)
        assert "41." in note(data)
    network = table("# Hz S RI R 50", HZ, marked(H.real), H.imag).replace(",", " ")
    with pytest.raises(FormatError, match=r"line 42: .* overload mark"):
        read_text(network, "a.s1p")


def test_a_record_gets_gaps_only_from_the_columns_in_use(read_text):
    columns = T, marked(U, rows=3), marked(Y, rows=slice(50, None)), marked(T**2, rows=7)
    record = read_text(table("t,u,y,other", *columns))
    assert_allclose(record.y.ravel(), np.delete(Y[:50], 3))
    assert "71 samples" in note(record)
    assert "lines 5, 52, 53" in note(record)


def test_a_channel_of_marks_only_is_refused(read_text):
    with pytest.raises(FormatError, match="overload marks in 120"):
        read_text(table("f,re,im", HZ, H.real, np.full(120, 9.9e37)))


@pytest.mark.parametrize("mark", [*MARKS, 9.91e37 * (1 + 1j), 9.91e37 * np.exp(1j) / 470])
def test_arrays_are_refused(mark):
    with pytest.raises(InputError, match=r"values holds 1 overload mark, .* index 40"):
        FrequencyResponse(marked(H, mark), hz=HZ)
    with pytest.raises(InputError, match=r"y holds 2 overload marks, .* index 3 and 70"):
        TimeRecord(t=T, u=U, y=marked(Y, np.real(mark), [3, 70]))


def test_the_remedy_works():
    values = marked(H)
    with pytest.raises(InputError, match=r"where abs\(values\) exceeds 5e\+37"):
        FrequencyResponse(values, hz=HZ)
    kept = abs(values) <= 5e37
    result = realize.fit(FrequencyResponse(values[kept], hz=HZ[kept]), "dead_time", order=1)
    assert result.delays[0].value == pytest.approx(0.7)


def test_large_data_is_no_mark(read_text):
    steep = np.geomspace(1e-10, 1e10, 21)
    for hz, values in (HZ, 9.9e37 * H), (HZ, 1e37 * np.sin(np.pi * HZ)), (steep, steep**-4):
        data = read_text(table("f,re,im", hz, values.real, values.imag))
        assert_allclose(data.values.ravel(), values)
    assert len(TimeRecord(t=T, u=1e37 * U, y=9.91e37 * Y)) == 120
