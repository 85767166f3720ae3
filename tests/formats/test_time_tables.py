import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from realize.errors import FormatError, InputError

U = [0, 0, 1, 1, 1, 1, 0, 0]
Y = [0.5, 0.5, 0.5, 0.9, 1.2, 1.4, 1.5, 1.1]
T = [0.25 * k for k in range(8)]


def table(header, *columns, separator=","):
    rows = [separator.join(map(str, row)) for row in zip(*columns, strict=True)]
    return "\n".join([header, *rows])


def said(data):
    return " ".join(data.notes)


@pytest.mark.parametrize(
    "content",
    [
        table("t,u,y", T, U, Y),
        table("", T, U, Y),
        table("", T, Y, U),
        table("y,u,time", Y, U, T),
        table("Time (ms),Level (m),Valve (%)", [1000 * t for t in T], Y, U),
        table("t/min,a,Outlet temperature", [t / 60 for t in T], U, Y),
        table("time_ms,Inlet temperature,Heater temperature", [1000 * t for t in T], U, Y),
        table("Sample,Time,SP,PV,Controller output", range(8), T, Y[::-1], Y, U),
        table("Time,Set point,Temperature,Status", T, U, Y, ["pump 2 on"] * 8),
        table(",t,Vin,Vout", range(8), T, U, Y),
        table("x-axis,1,2\nsecond,Volt,Volt", T, U, Y),
        table("Time,Relay,Level", T, ["ON" if u else "OFF" for u in U], Y),
        table("Time,Frequency (Hz),Speed", T, U, Y),
        table("# Sample rate: 4 Hz\nu,y", U, Y),
        table("Sample interval (ms),250\nu,y", U, Y),
        table("timestamp,u,y", [int(1.7e12 + 1000 * t) for t in T], U, Y),
        table("t,u,y", [f"{1000 * t} ms" if t < 1 else f"{t} s" for t in T], U, Y),
    ],
    ids=lambda content: content[:30],
)
def test_time_and_roles_are_found(read_text, content):
    record = read_text(content)
    assert_allclose(record.t, T)
    assert_array_equal(np.hstack([record.u, record.y]).T, [U, Y])


def test_assumptions_are_stated(read_text):
    record = read_text(table("", Y[::-1], Y))
    assert (record.dt, record.u[0, 0]) == (1, Y[-1])
    assert "1 s was assumed" in said(record)
    assert "dt= (--dt)" in said(record)
    assert "their order" in said(record)


def test_options_decide(read_text):
    content = table("a,Flow [l/min],c,d", range(8), Y, U, T)
    record = read_text(content, time="d", time_unit="min", inputs=["C", 1], outputs="flow")
    assert_allclose(record.t, 60 * np.array(T))
    assert (record.ports.input_names, record.ports.output_units) == (("c", "a"), ("l/min",))
    assert read_text(table("t,u,y", T, U, Y), dt=2).dt == 2
    assert read_text(table("", [1, 2, 3, 5], U[:4], Y[:4]), dt=2).t.tolist() == [0, 2, 4, 8]
    assert read_text(table("t,a,b", T, U, Y), outputs="a").ports.input_names == ("b",)


@pytest.mark.parametrize(
    "stamps",
    [
        ["2024-03-31T01:59:50+01:00", "2024-03-31T03:00:00+02:00", "2024-03-31T01:00:10Z"],
        ["31.12.2023 23:59:50", "01.01.2024 00:00:00", "01.01.2024 00:00:10"],
        ["1/2/2024 11:59:50 PM", "1/3/2024 12:00:00 AM", "1/3/2024 12:00:10 AM"],
        ["01/02/24 23:59:50", "02/02/24 00:00:00", "02/02/24 00:00:10"],
        ["28 Feb 2023 23:59:55.5", "1 Mar 2023 00:00:05.5", "1 Mar 2023 00:00:15,5"],
        ["23:59:50", "00:00:00", "00:00:10"],
        ["00:55.0", "01:05.0", "01:15.0"],
        [45000 + k / 8640 for k in range(3)],
    ],
)
@pytest.mark.parametrize("separator", [";", "\t"])
def test_timestamps(read_text, stamps, separator):
    header = separator.join(["Time", "u", "y"])
    record = read_text(table(header, stamps, U[1:4], Y[1:4], separator=separator))
    assert_allclose(record.t, [0, 10, 20], atol=1e-5)


@pytest.mark.parametrize("header", ["Date Time u y", "Timestamp u y"])
def test_a_date_and_a_time_in_two_columns(read_text, header):
    days, clocks = ["2024-01-01", "2024-01-03"], ["23:00:00", "01:00:00"]
    record = read_text(table(header, days, clocks, [0, 1], [2, 3], separator=" "))
    assert (record.t[1], record.ports.input_names) == (26 * 3600, ("u",))


def test_gaps_copies_and_order_are_reported(read_text):
    times = [t + 0.01 * (k % 2) for k, t in enumerate(T * 1)] + [2, 2.25, 2.5, 2.75, 2.75]
    record = read_text(table("t,u,y", times[::-1], [1] * 5 + U, [2] * 5 + [*Y[:3], "#N/A", *Y[4:]]))
    assert len(record) == 11
    for words in ("reversed", "1 row that only repeated", "first on line 10", "1 gap;", "jitters"):
        assert words in said(record)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (table("t,a,b,c", T, Y, Y, Y), {}, r"2 'a', 3 'b' and 4 'c'.*inputs= \(--inputs\)"),
        (table("t,y", T, Y), {}, "needs an input"),
        (table("t,u,y,z", T, U, [""] * 8, Y), {}, "'y' is empty"),
        (table("t,u,y", T, U, Y), {"inputs": 0}, "none of the columns: 1 't'"),
        (table("t,u,y", T, U, Y), {"inputs": "u", "outputs": 2}, "both an input and an output"),
        (table("t,u,u,y", T, U, U, Y), {"inputs": "u"}, "several of the columns"),
        (table("t,u,y", T, U, Y), {"band": (1, 2)}, "this is a time record"),
        (table("t,u,y", T, U, Y), {"dt": 1, "phase_unit": "deg"}, "Leave one out"),
        (table("Time (ticks),u,y", T, U, Y), {}, r"time_unit= \(--time-unit\)"),
        (table("t,u,y", [0, 1, 1, 2], U[:4], U[1:5]), {"time": 1}, "line 4: the time repeats"),
        (table("time,u,y", [0, 5, 2, 3], U[:4], Y[:4]), {}, "line 4: the time steps back by 3 s"),
        (table("t,u,y", T, U, ["about 3", *Y[1:]]), {}, "line 2: 'about 3' in 'y'"),
        (table("t,u,y", ["1:05", "1:10"], [0, 1], [1, 2]), {}, "hours and minutes"),
        (table("t,u,y", ["1/1/24", "2/1/24"], [0, 1], [1, 2]), {}, r"\(--date-order\)"),
        (table("t,u,y", ["2024-02-29", "2024-02-30"], [0, 1], [1, 2]), {}, "line 3: .* not a date"),
    ],
)
def test_what_is_unclear_is_refused(read_text, content, options, message):
    with pytest.raises(FormatError, match=message):
        read_text(content, **options)


@pytest.mark.parametrize(
    "options",
    [{"dt": 0}, {"dt": "1"}, {"inputs": []}, {"time": 1.5}, {"band": (2, 1)}, {"time_unit": "Hz"}],
)
def test_bad_options_name_the_flag(read_text, options):
    with pytest.raises(InputError, match=f"--{next(iter(options)).replace('_', '-')}"):
        read_text(table("t,u,y", T, U, Y), **options)
