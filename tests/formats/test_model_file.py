import json
import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from realize import DDAE, Ports, StructuredModel, structures
from realize.errors import FormatError, InputError
from realize.formats import load, save

# Synthetic models that version 1 wrote. Never write them again: every release must open them.
SAMPLES = Path(__file__).parent / "version_1"
S = np.array([0.3j, 2 + 5j])
LAG = DDAE(A=-1.0, B=1.0)


def diffusion(first=lambda s, a: s + a * s**0.5):
    return structures.custom([first, lambda s, a: -1], parameters={"a": None})


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.json"


def test_version_1_ddae():
    model, delay = load(SAMPLES / "ddae.json"), np.exp(-0.1 * S)
    assert_allclose(model(S).ravel(), 3 * delay / (2 * S + 1 + 0.5 * delay) + 0.25)
    assert model.ports == Ports(
        kind="S",
        reference_impedance=50 + 1j,
        input_names="µ",
        output_names="out",
        input_units="V",
        output_units="A",
    )


def test_version_1_structured():
    model = load(SAMPLES / "structured.json")
    assert_allclose(model(S).ravel(), 3 / (S + 1 - 2j - 0.5 * np.exp(-0.7 * S)))
    assert model.structure.parameters[0].bounds == (0, 2)


def test_version_1_custom():
    model = load(SAMPLES / "custom.json", structure=diffusion())
    assert_allclose(model(S).ravel(), 1 / (S + 0.3 * np.sqrt(S) + 2))


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=4, max_size=4))
def test_every_float_is_exact(tmp_path_factory, numbers):
    path = tmp_path_factory.getbasetemp() / "floats.json"
    save(DDAE(A=[None, np.reshape(numbers, (2, 2))], delays=[0, abs(numbers[0])]), path)
    model = load(path)
    assert (model.A[1].ravel().tolist(), model.delays[1]) == (numbers, abs(numbers[0]))


@pytest.mark.parametrize(
    "structure",
    [
        structures.rational(),
        structures.dead_time(1e-9),
        structures.state_delay(1.0, None).with_values([1.0, 2.5]),
        structures.neutral(structures.Parameter("lag", 1.0, (0.5, 2))),
        structures.difference(1.0, 2.0),
        structures.second_order(),
        structures.integral(),
        structures.fractional(0.5),
        structures.viscoelastic(0.1),
    ],
    ids=repr,
)
def test_built_in_structures(path, structure):
    rng = np.random.default_rng(0)
    A, B, C = (rng.normal(size=shape) for shape in [(len(structure), 3, 3), (3, 2), (1, 3)])
    model = StructuredModel(structure, A=A, B=B, C=C)
    save(SimpleNamespace(model=model), path)
    assert load(path).structure == structure
    assert_array_equal(load(path)(S), model(S))


def test_sparse_stays_sparse_and_states_are_optional(path):
    save(DDAE(A=[-sparse.eye_array(2000)] + [None] * 59, delays=np.arange(60)), path)
    assert path.stat().st_size < 200_000
    assert load(path).A.shape == (60, 2000, 2000)
    save(DDAE(D=[1.0, 0.5], delays=[1.0, 2.0]), path)
    assert_allclose(load(path)(S).ravel(), np.exp(-S) + 0.5 * np.exp(-2 * S))


def test_custom_functions_are_verified(path):
    for structure, message in [
        (None, "pass the same ones"),
        (structures.rational(), "pass the same ones"),
        (diffusion(lambda s, a: s + a * s**0.5001), "function 1 of the given structure"),
    ]:
        with pytest.raises(FormatError, match=message):
            load(SAMPLES / "custom.json", structure=structure)
    for name in ("ddae.json", "structured.json"):
        with pytest.raises(FormatError, match="Leave out structure="):
            load(SAMPLES / name, structure=diffusion())


def test_equal_functions_may_round_differently(path):
    first = structures.custom([lambda s: s, lambda s: np.exp(-0.3 * s)])
    second = structures.custom([lambda s: s, lambda s: np.exp(-0.1 * s) ** 3])
    save(model := StructuredModel(first, A=[1.0, 2.0], B=1.0, C=1.0), path)
    assert_allclose(load(path, structure=second)(S), model(S))


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("ddae", '"version": 1', '"version": 2', "version 2.* Upgrade realize"),
        ("ddae", '"version": 1', '"version": true', "positive integer"),
        ("ddae", "realize-model", "other", "not a saved model"),
        ("ddae", '"ddae"', '"ode"', "type must be"),
        ("ddae", '"delays"', '"lags"', "delays is missing"),
        ("ddae", '"type"', '"extra": 1, "type"', "extra is not part"),
        ("ddae", '"type"', '"E": 1, "type"', "same name twice"),
        ("ddae", "0.25", "NaN", "D.values must be a list of finite"),
        ("ddae", "0.25", '"0.25"', "D.values must be a list of finite"),
        ("ddae", '"terms": [0, 1]', '"terms": [0, 2]', "A.terms must be .* 0 to 1"),
        ("ddae", '"terms": [0, 1]', '"terms": [0, 0]', "each entry once"),
        ("ddae", "[0.0, 0.1]", "[0.0, -0.1]", "delay >= 0"),
        ("ddae", "[0.0, 0.1]", "[0.0]", "2 matrices"),
        ("ddae", "\n}", "", "line .* cut off"),
        ("structured", "state_delay", "custom", "built-in structure"),
        ("structured", '"value": 0.7', '"value": 7', "outside its bounds"),
        ("structured", "[3, 1, 1]", "[3, 2, 2]", "12 values"),
    ],
)
def test_damage_is_named(path, name, old, new, message):
    text = (SAMPLES / f"{name}.json").read_text()
    assert old in text
    path.write_text(text.replace(old, new))
    with pytest.raises(FormatError, match=message):
        load(path)


def mutations(value):
    """Copies of a JSON value in which one part has a type that the format never allows."""
    yield from ({"wrong": 1}, [[]])
    if isinstance(value, dict):
        for key, member in value.items():
            yield from (value | {key: other} for other in mutations(member))
    elif isinstance(value, list) and value:
        yield from ([other, *value[1:]] for other in mutations(value[0]))


@pytest.mark.parametrize("name", ["ddae", "structured", "custom"])
def test_every_field_is_validated(path, name):
    for content in mutations(json.loads((SAMPLES / f"{name}.json").read_text())):
        path.write_text(json.dumps(content))
        with pytest.raises(FormatError):
            load(path, structure=diffusion() if name == "custom" else None)


@pytest.mark.parametrize("name", ["cable.s2p", "CABLE.S12P", "cable.ts", "sweep.csv"])
def test_measurements_are_not_overwritten(tmp_path, name):
    (tmp_path / name).write_text("measured")
    with pytest.raises(FormatError, match="extension of a measurement"):
        save(LAG, tmp_path / name)
    assert (tmp_path / name).read_text() == "measured"


def test_failed_write_keeps_the_old_file(path, monkeypatch):
    def disk_full(_):
        raise OSError(28, "No space left on device")

    save(DDAE(A=-2.0), path)
    old = path.read_text()
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(FormatError, match="No space left"):
        save(LAG, path)
    assert (path.read_text(), list(path.parent.iterdir())) == (old, [path])


def test_bad_arguments(path):
    with pytest.raises(InputError, match=r"save\(model, path\)"):
        save(path, LAG)
    with pytest.raises(FormatError, match="Create it first"):
        save(LAG, path / "model.json")
    with pytest.raises(FormatError, match="is a folder"):
        save(LAG, path.parent)
