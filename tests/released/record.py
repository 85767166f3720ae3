"""Record a release, so that the tests hold all later code to it.

    python -m tests.released.record COMMIT

Run it once, with that commit's `realize` importable. What it has written is never written again.
"""

import contextlib
import json
import sys
import tempfile
from pathlib import Path

import realize
from tests.released import facts, models


def record(commit):
    folder = Path(__file__).resolve().parent / commit
    folder.mkdir()
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for source in (facts.names, facts.flags, facts.outputs):
            lines = dict.fromkeys(source())
            (folder / f"{source.__name__}.txt").write_text("\n".join([*lines, ""]), "utf-8")
    (folder / "models").mkdir()
    lines = []
    for name, model in models.every_kind():
        realize.save(model, folder / "models" / f"{name}.json")
        lines.append(f" {json.dumps(name)}: {json.dumps(models.described(model))}")
    (folder / "models.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    record(*sys.argv[1:])
