"""Workers end with their batch, and a batch survives its workers."""

import os
import signal
import subprocess
import sys
from concurrent.futures import Executor, Future

import psutil
import pytest

from realize import fit_batch
from tests.batch.lots import response, write_lot

pytestmark = pytest.mark.skipif(os.name != "posix", reason="These tests send POSIX signals")

WITHOUT_PSUTIL = "import sys; sys.modules['psutil'] = None; from realize.cli import main; main()"


def test_a_batch_needs_neither_psutil_nor_pgrep(tmp_path):
    files = write_lot(tmp_path, {"a.s1p": 0.3, "b.s1p": 0.5})
    command = [sys.executable, "-c", WITHOUT_PSUTIL, "fit", *files, "--jobs", "2", "--order", "1"]
    environment = {**os.environ, "PATH": str(tmp_path)}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, "")
    assert "2 fitted" in done.stdout


WAITING = """
import time
from realize import fit_batch
from tests.batch.lots import response

def wait(batch):
    print("fitted", flush=True)
    time.sleep(600)

fit_batch([response(0.3), response(0.5)], jobs=2, progress=wait, structure="dead_time", order=1)
"""


def test_workers_end_when_the_batch_is_killed():
    with subprocess.Popen([sys.executable, "-c", WAITING], stdout=subprocess.PIPE) as batch:
        batch.stdout.readline()
        children = psutil.Process(batch.pid).children(recursive=True)
        batch.send_signal(signal.SIGKILL)
        try:
            # They all hold the other end of this pipe, which closes when the last has gone.
            assert batch.communicate(timeout=60)[0] == b""
        except subprocess.TimeoutExpired:
            for child in children:
                child.kill()
            raise
    assert len(children) >= 2


class LostCluster(Executor):
    """As a Dask client whose scheduler is gone: it cancels what it has, and takes no more."""

    submitted = 0

    def submit(self, *task):
        self.submitted += 1
        if self.submitted > 2:
            raise RuntimeError("Tried sending message after closing")
        (future := Future()).cancel()
        return future


def test_a_lost_scheduler_is_named_once():
    batch = fit_batch({name: response(0.3) for name in "abcd"}, executor=LostCluster())
    assert [item.status for item in batch] == ["failed"] * 4
    assert str(batch).count("workers were lost") == 1
    assert "a and 3 more: " in str(batch)
    assert "alone" not in str(batch)
