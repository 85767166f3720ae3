import inspect
import json

import numpy as np
import pytest
from typer.testing import CliRunner

import realize
from realize.cli._app import app
from realize.cli._flags import reading_options
from realize.errors import FormatError, InputError


def test_each_argument_of_read_has_its_flag():
    arguments = set(inspect.signature(realize.read).parameters) - {"path"}
    assert set(inspect.signature(reading_options).parameters) == arguments
    words = CliRunner().invoke(app, ["fit", "--help"]).output.split()
    assert {f"--{name.replace('_', '-')}" for name in arguments} <= set(words)


@pytest.mark.parametrize(
    ("flags", "arguments"),
    [
        ({}, {}),
        ({"dt": "80ms", "sheet": "log"}, {"dt": 0.08, "sheet": "log"}),
        ({"band": "10MHz:2 ghz"}, {"band": (1e7, 2e9)}),
        ({"band": "20:500Hz"}, {"band": (20, 500)}),
        ({"band": ":500"}, {"band": (None, 500)}),
        ({"inputs": ["2, 3", "valve"]}, {"inputs": ["2", "3", "valve"]}),
        ({"outputs": ['V(a,b),"Flow, total"']}, {"outputs": ["V(a,b)", "Flow, total"]}),
        ({"ports": ["D1,2,D3,4"]}, {"ports": ["D1,2", "D3,4"]}),
    ],
)
def test_flags_become_arguments(flags, arguments):
    assert reading_options(**flags) == arguments


@pytest.mark.parametrize("band", ["1:2GHz", "2GHz", "1m:2m"])
def test_an_unclear_band_is_refused(band):
    with pytest.raises(InputError, match="--band"):
        reading_options(band=band)


@pytest.mark.parametrize(("unit", "seconds"), [("fs", 1e-15), ("µs", 1e-6), ("d", 86400)])
def test_files_and_flags_know_the_same_units_of_time(tmp_path, unit, seconds):
    (path := tmp_path / "log.csv").write_text(f"t ({unit}),u,y\n0,0,0\n1,1,0\n2,1,1\n", "utf-8")
    assert realize.read(path).t[1] == reading_options(dt=f"1{unit}")["dt"] == seconds


def test_the_flags_that_an_error_asks_for_settle_it(tmp_path):
    khz, path = np.geomspace(0.01, 10, 40), tmp_path / "sweep.txt"
    H = 1 / (1 + 1j * khz)
    np.savetxt(path, np.column_stack([khz, H.real, H.imag]))
    command = ["fit", str(path), "--json", "--structure", "rational", "--order", "1"]
    error = CliRunner().invoke(app, command).exception
    assert isinstance(error, FormatError)
    assert "--frequency-unit" in str(error)
    flags = ["--frequency-unit", "kHz", "--value-format", "ri", "--band", ":1kHz"]
    summary = json.loads(CliRunner().invoke(app, command + flags).stdout)
    assert summary["error"] < 1e-6
    assert "Kept 27 of 40 samples" in summary["reading"][-1]
