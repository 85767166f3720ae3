import json
import subprocess
import sys

import numpy as np
import pytest

import realize
from realize.cli import main

HZ = np.linspace(1e7, 4e9, 120)


def response(s):
    return 0.5 * np.exp(-2e-9 * s) / (2e-10 * s + 1)


@pytest.fixture
def line(tmp_path):
    noise = np.random.default_rng(0).normal(size=(len(HZ), 2)) @ [1e-3, 1e-3j]
    values = response(2j * np.pi * HZ) + noise
    rows = np.column_stack([HZ, values.real, values.imag])
    np.savetxt(tmp_path / "line.s1p", rows, header="Hz S RI R 50")
    return tmp_path / "line.s1p"


@pytest.fixture
def run(monkeypatch, capsys):
    def command(*words):
        monkeypatch.setattr(sys, "argv", ["realize", *map(str, words)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return command


def test_fit_prints_json_and_saves_the_model(run, line, tmp_path):
    status, out, err = run("fit", line, "-o", tmp_path / "model.json", "--json")
    figures = json.loads(out)
    assert (status, err) == (0, "")
    assert (figures["order"], figures["parameter_count"], figures["stable"]) == (1, 3, True)
    (delay,) = figures["delays"]
    # The error allows for the rival with one more zero.
    assert abs(delay["value"] - 2e-9) < delay["std"] < 1e-12
    s = 2j * np.pi * HZ
    saved = realize.load(tmp_path / "model.json")
    np.testing.assert_allclose(saved(s).ravel(), response(s), atol=1e-3)


def test_the_summary_is_in_engineering_units(run, line):
    status, out, _ = run("fit", line, "--structure", "dead_time", "--delay", "1ns:3ns")
    assert status == 0
    assert "from 10 MHz to 4 GHz" in out
    assert " ns ± " in out


def test_verbose_logs_the_search_and_lists_the_candidates(run, line):
    words = ["fit", line, "--structure", "dead_time", "--order", "1"]
    _, out, err = run(*words, "--verbose")
    assert "* dead_time" in out.partition("Saved")[2]
    assert "dead_time" in err
    figures = json.loads(run(*words, "--verbose", "--json")[1])
    (chosen,) = (row for row in figures["candidates"] if row["chosen"])
    assert chosen["delays"] == pytest.approx([2e-9], rel=1e-3)
    batch = json.loads(run(*words, "--verbose", "--json", "--jobs", "1")[1])
    assert batch["files"][0]["candidates"] == figures["candidates"]
    _, out, err = run(*words, "--json")
    assert ("candidates" in json.loads(out), err) == (False, "")


def test_a_missed_tolerance_has_status_1_and_keeps_the_model(run, line, tmp_path):
    model = tmp_path / "model.json"
    status, out, err = run("fit", line, "--structure", "dead_time", "--tol", "0.01%", "-o", model)
    assert (status, err) == (1, "")
    assert "misses tol" in out
    assert realize.load(model).order == 1


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("# Hz S RI R 50\n1 0.5 0\n", "one sample"),
        ("# Hz S RI R 50\n1 0.5 0\n2 nan 0\n3 0.4 0\n", "nan"),
        ("# Hz S RI R 50\n1 0.5 0\n2 0.5\n3 0.4 0\n", "line"),
    ],
)
def test_a_bad_file_gets_one_message_and_status_2(run, tmp_path, text, cause):
    (tmp_path / "bad.s1p").write_text(text)
    status, out, err = run("fit", tmp_path / "bad.s1p")
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err.lower().replace(str(tmp_path).lower(), "")


def test_the_measurement_is_never_overwritten(run, line):
    before = line.read_bytes()
    assert run("fit", line, "-o", line)[0] == 2
    assert line.read_bytes() == before


def test_demo_finds_the_cable(run):
    status, out, _ = run("demo", "--json")
    assert status == 0
    assert json.loads(out)["delays"][0]["value"] == pytest.approx(5e-9, rel=5e-3)


def test_import_and_help_load_no_heavy_library():
    code = "import sys, realize, realize.cli; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"numba", "matplotlib", "skrf", "control", "casadi"} & set(loaded.stdout.split())


def test_the_loewner_method_prints_its_stages(run, line):
    words = ["fit", line, "--structure", "dead_time", "--method", "loewner"]
    figures = json.loads(run(*words, "--json")[1])
    assert figures["delays"][0]["value"] == pytest.approx(2e-9, rel=1e-3)
    assert [stage["name"] for stage in figures["stages"] if stage["costs"]] == ["delay"]
    assert "Realization" in run(*words)[1]


def test_an_unknown_method_is_refused(run, line):
    status, _, err = run("fit", line, "--method", "pade")
    assert status == 2
    assert "loewner" in err
