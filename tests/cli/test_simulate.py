import io
import json
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import realize
from realize import DDAE, Ports
from realize.cli._app import app
from realize.errors import RealizeError

LAG = DDAE(A=-1.0, B=[None, 1.0], C=2.0, delays=[0, 1.5])
MIXER = DDAE(
    D=[None, [[1.0, 10.0]]],
    delays=[0, 1.0],
    ports=Ports(input_names=["hot", "cold"], output_names=["flow"], output_units=["l/s"]),
)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(model, flags="", table=None):
    realize.save(model, "model.json")
    if table is not None:
        Path("in.csv").write_text(table)
        flags += " --input in.csv"
    arguments = ["simulate", "model.json", *flags.split()]
    return CliRunner().invoke(app, arguments, catch_exceptions=False).stdout


def columns(text):
    return np.loadtxt(io.StringIO(text), delimiter=",", skiprows=1).T


def test_a_step_is_followed_until_it_has_settled():
    t, y = columns(run(LAG))
    assert (t[-1], len(t)) == (10, 1001)
    np.testing.assert_allclose(y, 2 * (1 - np.exp(-np.maximum(t - 1.5, 0))), atol=1e-9)


def test_an_impulse_on_chosen_times():
    t, y = columns(run(LAG, "--impulse --until 4000ms --samples 5"))
    np.testing.assert_allclose([t, y], [range(5), 2 * (t > 1.5) * np.exp(1.5 - t)], atol=1e-9)


def test_each_input_is_stepped_in_turn():
    assert run(MIXER, "--until 2 --samples 2") == "time (s),hot→flow,cold→flow\n0,0,0\n2,1,10\n"
    for channel in ("cold", "2"):
        assert run(MIXER, f"--until 2 --samples 2 --channel {channel}").endswith("0,0\n2,10\n")


@pytest.mark.parametrize(
    ("table", "flags", "expected"),
    [
        ("t,cold,hot\n0,1,2\n1,3,4\n2,5,6\n", "", [0, 12, 34]),
        ("t,a,b\n0,1,2\n1,3,4\n2,5,6\n", "", [0, 21, 43]),
        ("t,a,b,c\n0,1,2,9\n1,3,4,9\n2,5,6,9\n", "--inputs b,a", [0, 12, 34]),
        ("t,a\n0,1\n1,3\n2,5\n", "--channel cold", [0, 10, 30]),
        ("t,u,y\n0,1,7\n1,3,7\n2,5,8\n", "--channel 1 --relative", [0, 0, 2]),
        ("t,a\n0,1\n1,3\n2,5\n", "--channel 1 --samples 5", [0, 0, 1, 2, 3]),
        ("t,a\n0,1\n1,3\n2,5\n", "--channel 1 --samples 5 --hold", [0, 0, 1, 1, 3]),
        ("t,a\n0,1\n1,3\n2,5\n", "--channel 1 --samples 5 --intersample held", [0, 0, 1, 1, 3]),
        ("t,a\n0,1\n1,3\n2,5\n", "--channel 1 --samples 5 --intersample linear", [0, 0, 1, 2, 3]),
        ("t,a\n0,1\n1,3\n2,5\n", "--channel 1 --until 1.5", [0, 1]),
        ("t,a,remarks\n0,1,ok\n1,3,ok\n2,5,ok\n", "--channel 1", [0, 1, 3]),
        ("Time (ms);a\n0;1,5\n1000;3\n2000;5\n", "--channel 1", [0, 1.5, 3]),
        ("1,0\n3,1\n2,0\n", "--dt 1s", [0, 1, 13]),
    ],
)
def test_an_input_file_drives_the_model(table, flags, expected):
    text = run(MIXER, flags, table)
    assert text.startswith("time (s),flow (l/s)\n")
    np.testing.assert_allclose(columns(text)[1], expected, atol=1e-10)


def test_the_file_and_the_json_agree():
    found = json.loads(run(LAG, "-o out.csv --json"))
    assert (found["columns"], found["saved"]) == (["y1"], "out.csv")
    expected = [found["t"], np.ravel(found["y"])]
    np.testing.assert_allclose(columns(Path("out.csv").read_text()), expected, rtol=1e-11)


def test_names_stay_text_in_a_spreadsheet():
    model = DDAE(D=[[1.0], [2.0]], ports=Ports(output_names=[" =1+1", 'a,"b"\nc']))
    assert run(model).splitlines()[0] == 'time (s),\'=1+1,"a,""b"" c"'


@pytest.mark.parametrize(
    ("model", "flags", "table", "message"),
    [
        (LAG, "--step --impulse", None, "only one"),
        (LAG, "--dt 1", None, "--dt is for an input file"),
        (LAG, "--intersample held", None, "--intersample is for an input file"),
        (LAG, "--intersample held --hold", "t,u\n0,0\n1,1\n", "only one of the two"),
        (LAG, "--intersample cubic", "t,u\n0,0\n1,1\n", "--intersample is 'cubic'"),
        (LAG, "--until 0", None, "later time"),
        (LAG, "--until soon", None, "Write it like"),
        (LAG, "--channel 0", None, "number from 1 to 1"),
        (LAG, "-o model.json", None, "another name"),
        (LAG, "-o cable.s2p", None, "End the name in .csv"),
        (LAG, "-o in.csv", "t,u\n0,0\n1,1\n", "another name"),
        (LAG, "--until 5", "t,u\n0,0\n1,1\n", "outside the input's times"),
        (LAG, "", "u,y\n0,0\n1,1\n0,0\n", "times are missing"),
        (LAG, "", "time,u\n0,0\n1,1\n2,0\n1.5,1\n3,0\n", "steps back"),
        (LAG, "", "t,u\n0,0\n1,1\n2,oops\n3,0\n4,0\n", "not a number"),
        (LAG, "", "Frequency (Hz),Gain (dB)\n1,0\n2,-1\n3,-3\n", "frequency response"),
        (LAG, "", "t,valve,a\n0,shut,1\n1,open,2\n2,open,1\n", "--inputs"),
        (MIXER, "", "t,u,y\n0,0,0\n1,1,0\n2,1,1\n", "but 2 must drive"),
        (DDAE(A=-1.0), "", None, "no input"),
    ],
)
def test_bad_input_is_explained_and_nothing_is_lost(model, flags, table, message):
    with pytest.raises(RealizeError, match=message):
        run(model, flags, table)
    assert realize.load("model.json").size == model.size
    assert table is None or Path("in.csv").read_text() == table
