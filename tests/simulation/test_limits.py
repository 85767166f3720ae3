"""Spans and settings at the edge of what can be computed, and a cache that fails."""

import os
import subprocess
import sys

import numpy as np
import pytest

from realize import DDAE, simulate
from realize.errors import InputError, SimulationError

LOOP = DDAE(A=[0.0, -1.0], B=1.0, C=1.0, delays=[0, 1])


@pytest.mark.parametrize(("end", "rtol"), [(1e9, 1e-8), (1e11, 1e-8), (1e13, 1e-5), (1e7, 1e-11)])
def test_rounding_in_long_steps_stays_within_rtol(end, rtol):
    y = simulate(LOOP, np.linspace(0, end, 101), 1.0, rtol=rtol).y
    assert np.abs(y[1:] - 1).max() < rtol


def test_a_span_that_rounding_would_spoil_is_refused():
    with pytest.raises(SimulationError, match="shorter span, or raise rtol"):
        simulate(LOOP, [0, 1e13], 1.0)


def test_a_damped_loop_may_run_for_any_span():
    damped = DDAE(A=[-1.0, -0.5], B=1.0, C=1.0, delays=[0, 1])
    assert simulate(damped, [0, 1e13], 1.0).y[-1] == pytest.approx(2 / 3, rel=1e-8)


def test_a_max_step_that_would_never_end_is_refused():
    with pytest.raises(InputError, match=r"takes 5e\+12 steps"):
        simulate(LOOP, [0, 5.0], 1.0, max_step=1e-12)


def test_an_infinite_max_step_is_no_bound():
    steps = [simulate(LOOP, [0, 5.0], 1.0, max_step=bound).steps for bound in (None, float("inf"))]
    assert steps[0] == steps[1]


PROGRAM = """
import os, sys
from realize._core.jit import entry

def fail(*arguments):
    raise OSError(28, "No space left on device")

if "full" in sys.argv:
    os.replace = fail
twice = entry(lambda x: 2 * x)
print(twice(21), len(twice.stats.cache_hits))
"""


def test_a_cache_that_is_cut_short_or_on_a_full_disk_costs_only_a_compilation(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)

    def run(*words):
        command = [sys.executable, tmp_path / "program.py", *words]
        environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        return done.stdout.strip() + done.stderr

    assert [run("full"), run()] == ["42 0", "42 0"]
    for pattern in ("*.nbi", "*.nbc"):
        (path,) = tmp_path.rglob(pattern)
        path.write_bytes(path.read_bytes()[:40])
        assert run() == "42 0"
    assert run() == "42 1"
