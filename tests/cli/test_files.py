"""No command loses a file, and none mistakes a failure to write for a result."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import realize
from realize.errors import FormatError
from realize.spectra import multisine
from tests.batch.lots import response, write_lot
from tests.released.facts import run

LOG = "time (s),y1\n0,0\n0.5,0.2213\n1,0.3935\n"
FIT = "fit a.s1p --structure dead_time --order 1"
# For each writer, its file, and two commands that give that file different contents.
WRITERS = {
    "model": ("x.data", f"{FIT} -o x.data", f"{FIT} --delay 1 -o x.data"),
    "report": ("x.html", f"{FIT} --report x.html", f"{FIT} --delay 1 --report x.html"),
    "lot": ("lot/a.json", f"{FIT} --jobs 1 -o lot", f"{FIT} --delay 1 --jobs 1 -o lot"),
    "pages": (
        "lot/a.html",
        f"{FIT} --jobs 1 --report lot",
        f"{FIT} --delay 1 --jobs 1 --report lot",
    ),
    "summary": ("x.csv", f"{FIT} --csv x.csv", f"{FIT} --delay 1 --csv x.csv"),
    "response": ("x.csv", "simulate m.json -o x.csv", "simulate m.json --impulse -o x.csv"),
    "signal": ("x.csv", *(f"multisine --band 1:{top} --dt 10ms -o x.csv" for top in (5, 9))),
    "export": ("x.cir", "export m.json -o x.cir", "export m.json --name other -o x.cir"),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("realize.report._page.sections", lambda result: [])
    write_lot(tmp_path, {"a.s1p": 0.5})
    realize.save(realize.DDAE(A=-1.0, B=1.0, C=1.0), "m.json")
    (tmp_path / "lot").mkdir()


def status(command):
    return run(*command.split())[0]


@pytest.mark.parametrize("flag", ["--overwrite", "--force"])
@pytest.mark.parametrize("writer", WRITERS)
def test_only_our_own_output_is_replaced_unasked(writer, flag):
    name, first, second = WRITERS[writer]
    (path := Path(name)).write_text(LOG)
    assert (status(first), path.read_text()) == (2, LOG)
    assert status(f"{first} {flag}") == 0
    ours = path.read_bytes()
    assert status(second) == 0
    assert path.read_bytes() not in (ours, LOG.encode())


def test_the_functions_follow_the_same_rule():
    result = realize.fit(response(0.5), "dead_time", order=1)
    batch = realize.fit_batch({"a": response(0.5)}, jobs=1, structure="dead_time", order=1)
    writers = {
        "x.json": lambda path, **flag: realize.save(result, path, **flag),
        "x.html": lambda path, **flag: realize.write_report(result, path, **flag),
        "x.mat": lambda path, **flag: realize.export.write(result, path, **flag),
        "x.csv": batch.write_csv,
        "y.csv": multisine(hz=[1, 3], period=1, dt=0.05).save,
    }
    for name, write in writers.items():
        (path := Path(name)).write_text('{"mine": 1}')
        with pytest.raises(FormatError, match="overwrite=True"):
            write(path)
        assert json.loads(path.read_text()) == {"mine": 1}
        write(path, overwrite=True)
        ours = path.read_bytes()
        path.write_text("")
        write(path)
        assert path.read_bytes() == ours


@pytest.mark.parametrize("form", ["%g", "%.6f", "%.9g", "%.12f", "%.15g", "%.18e", "%s"])
def test_a_log_with_our_own_headings_is_no_earlier_simulation(form):
    t = 0.1 * np.arange(50)
    np.savetxt("x.csv", np.c_[t, np.sin(t)], form, ",", header="time (s),y1", comments="")
    assert status("simulate m.json -o x.csv") == 2


@pytest.mark.parametrize(
    "command",
    [
        f"{FIT} -o x.html --report x.html",
        f"{FIT} -o link.json",
        f"{FIT} --csv a.s1p",
        f"{FIT} --report . --csv a.html",
        "simulate m.json --input x.csv -o x.csv",
        "export s.json --like a.s1p -o a.s1p",
    ],
)
def test_no_flag_lets_a_result_replace_an_input_or_another_result(command):
    Path("x.csv").write_text("time (s),u\n0,0\n1,1\n2,1\n")
    os.link("a.s1p", "link.json")
    ports = realize.Ports(kind="S", reference_impedance=50)
    realize.save(realize.DDAE(D=0.5, ports=ports), "s.json")
    before = {path: path.read_bytes() for path in Path().glob("*.*")}
    assert status(f"{command} --overwrite") == 2
    assert {path: path.read_bytes() for path in Path().glob("*.*")} == before


@pytest.mark.parametrize("writer", WRITERS)
def test_a_full_disk_leaves_no_file_and_no_claim_of_one(writer, monkeypatch):
    def fail(_):
        raise OSError(28, "No space left on device")

    before = set(Path().rglob("*"))
    monkeypatch.setattr(os, "fsync", fail)
    code, text = run(*WRITERS[writer][1].split())
    assert (code, set(Path().rglob("*"))) == (2, before)
    claims = ("Saved", "Report", "Summary", "Written")
    assert [
        row for row in text.splitlines() if row.startswith(claims) and "nothing" not in row
    ] == []


def program(*words, **settings):
    command = [sys.executable, "-m", "realize", *words]
    return subprocess.run(
        command, **{"stderr": subprocess.PIPE, "stdout": subprocess.PIPE, **settings}
    )


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="There is no /dev/full")
@pytest.mark.parametrize("words", ["check m.json", "check m.json --json", "--help"])
def test_output_that_cannot_be_written_is_no_verdict(words):
    with open("/dev/full", "w") as full:
        done = program(*words.split(), stdout=full)
    assert done.returncode == 2
    assert len(done.stderr.splitlines()) == 1
    assert b"No space left" in done.stderr


def test_a_reader_that_has_gone_is_no_verdict():
    reader, writer = os.pipe()
    os.close(reader)
    done = program("check", "m.json", stdout=writer)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


@pytest.mark.skipif(os.name != "posix", reason="Only POSIX can close a stream of a new process")
def test_a_closed_output_is_no_success():
    done = program("check", "m.json", preexec_fn=lambda: os.close(1))
    assert (done.returncode, done.stderr.count(b"cannot be written")) == (2, 1)


def test_a_fault_of_ours_is_no_verdict(monkeypatch):
    monkeypatch.setattr(realize.analysis, "stability", None)
    assert status("check m.json") == 2


def test_a_legacy_console_gets_every_symbol_in_plain_letters():
    realize.read("a.s1p").notes[0].encode("cp1252")
    realize.save(realize.DDAE(E=0.0, A=0.0), "µΩ−τ.json")
    done = program("check", "µΩ−τ.json", env={**os.environ, "PYTHONIOENCODING": "cp1252"})
    assert "µohm-tau.json: 1×0" in done.stdout.decode("cp1252")
