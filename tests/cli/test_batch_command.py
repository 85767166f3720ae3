"""`realize fit` with reports, and with several files."""

import html
import inspect
import json
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
import time

import pytest
from typer.testing import CliRunner

import realize
from realize.cli import _batch
from realize.cli._app import app
from realize.errors import FormatError, InputError
from realize.report import _page
from tests.batch.lots import write_lot

QUICK = ["--structure", "dead_time", "--order", "1"]


@pytest.fixture
def fit(tmp_path, monkeypatch):
    """Runs the command beside three files. Reports have no plots, which have their own tests."""
    write_lot(tmp_path, {"a b.s1p": 0.4, "c.s1p": 0.9})
    (tmp_path / "bad.s1p").write_text("")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_page, "sections", lambda result: [])
    return lambda *words: CliRunner().invoke(app, ["fit", *words], catch_exceptions=False)


def repeat_command(page):
    return shlex.split(html.unescape(re.search("<pre>(.*)</pre>", page.read_text("utf-8"))[1]))


@pytest.mark.parametrize("others", [[], ["c.s1p", "--jobs", "1"]])
def test_the_command_in_a_report_gives_the_same_model(fit, tmp_path, others):
    flags = [*QUICK, "--band", ":2Hz", "--delay", "0.1:1", "--no-stable"]
    assert fit("a b.s1p", *others, *flags, "-o", "out/", "--report", "out/").exit_code == 0
    words = repeat_command(tmp_path / "out/a b.html")
    assert (words[:3], sorted(words[3:])) == (["realize", "fit", "a b.s1p"], sorted(flags))
    assert "again.html" in fit(*words[2:], "-o", "again.json", "--report", "again.html").stdout
    assert (tmp_path / "again.json").read_bytes() == (tmp_path / "out/a b.json").read_bytes()


def test_each_argument_of_fit_has_its_flag(fit):
    names = set(inspect.signature(realize.fit).parameters) - {"data", "progress", "delays"}
    assert {f"--{name}" for name in names} <= set(fit("--help").stdout.split())
    fit("c.s1p", *QUICK, "--dc", "0.91", "--robust", "-o", "model.json")
    assert realize.load("model.json")(0).item() == pytest.approx(0.91, abs=1e-6)
    with pytest.raises(InputError, match="--dc is 'one'"):
        fit("c.s1p", "--dc", "one")


def test_a_batch_prints_a_table_and_how_the_files_were_read(fit, tmp_path):
    run = fit("a b.s1p", "bad.s1p", "c.s1p", *QUICK, "--jobs", "1", "--csv", "lot.csv")
    assert run.exit_code == 2
    assert re.search(r"^a b.s1p +0.\d+% +1 +3 +1 +(400|399).* yes +yes$", run.stdout, re.M)
    assert "a b.s1p and 1 more: Touchstone 1: 1-port S" in run.stdout
    assert "2 fitted, 1 failed" in run.stdout
    assert run.stderr.startswith("Error: bad.s1p is empty")
    assert len((tmp_path / "lot.csv").read_text("utf-8").splitlines()) == 4
    again = fit("c.s1p", "lot.csv", *QUICK, "--csv", "lot.csv", "--json", "--tol", "1e-9")
    (item,) = json.loads(again.stdout)["files"]
    assert (again.exit_code, item["status"], item["order"]) == (1, "missed", 1)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--report", "a b.s1p", "c.s1p"], "End it in .html"),
        (["--report", "a b.s1p", "c.s1p", "bad.s1p"], "Name a folder"),
        (["--csv", "a b.s1p", "c.s1p"], "no summary"),
        (["-o", "a b.s1p", "c.s1p"], "extension of a measurement"),
        (["-o", "model.json", "a b.s1p", "c.s1p"], "Write -o model/"),
    ],
)
def test_a_slip_costs_no_measurement(fit, tmp_path, words, message):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(FormatError, match=message):
        fit(*words)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_scheduler_that_does_not_answer(fit, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(_batch, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="No Dask scheduler answers"):
            fit("c.s1p", "--scheduler", f"tcp://127.0.0.1:{silent.getsockname()[1]}")


@pytest.mark.skipif(os.name != "posix", reason="It sends a signal to a process group")
def test_ctrl_c_loses_no_finished_model(tmp_path):
    files = write_lot(tmp_path, {f"{k:02}.s1p": 0.3 + k / 100 for k in range(60)})
    process = subprocess.Popen(
        [sys.executable, "-m", "realize", "fit", *files, "--jobs=2", "-o", "out", "--csv=lot.csv"],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while process.poll() is None and not list(tmp_path.glob("out/*.json")):
        time.sleep(0.05)
    os.killpg(process.pid, signal.SIGINT)
    output, errors = process.communicate(timeout=120)
    assert (process.returncode, errors) == (
        130,
        "Interrupted. What had finished is listed above.\n",
    )
    models = [realize.load(path) for path in (tmp_path / "out").iterdir()]
    assert f"{len(models)} fitted, {60 - len(models)} unfinished" in output
    assert (tmp_path / "lot.csv").read_text("utf-8").count(",fitted,") == len(models)
