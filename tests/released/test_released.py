"""Programs and files made with a release keep working. Adding is allowed, and nothing else."""

import json
from pathlib import Path

import pytest

import realize
from tests.released import facts
from tests.released.models import described, diffusion

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/models.json"))
SAVED = [path for release in RELEASES for path in sorted((release / "models").iterdir())]


@pytest.mark.parametrize("source", [facts.names, facts.flags, facts.outputs])
def test_nothing_released_is_removed_or_changed(source, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    present = set(source())
    assert RELEASES
    for release in RELEASES:
        released = (release / f"{source.__name__}.txt").read_text("utf-8").splitlines()
        assert [fact for fact in released if fact not in present] == []


@pytest.mark.parametrize("path", SAVED, ids=lambda path: f"{path.parts[-3]}-{path.stem}")
def test_saved_models_open_whole_and_survive_another_saving(path, tmp_path):
    expected = json.loads((path.parent.parent / "models.json").read_text())[path.stem]
    expected["response"] = pytest.approx(expected["response"], rel=1e-11, abs=1e-13)
    structure = diffusion() if path.stem == "custom" else None
    model = realize.load(path, structure=structure)
    assert described(model) == expected
    realize.save(model, tmp_path / "again.json")
    assert described(realize.load(tmp_path / "again.json", structure=structure)) == expected
