"""passive=True on synthetic networks, judged on dense grids of the model's own values."""

import numpy as np
import pytest

import realize
from realize import DDAE, FrequencyResponse, Ports, StructuredModel, structures
from realize._core.notes import find_note
from realize.errors import InputError, RealizeWarning
from realize.fitting import fit
from realize.fitting._passive import with_passivity
from realize.fitting._problem import scaled_problem
from realize.fitting._ranking import Goal

OMEGA = np.linspace(0.05, 10, 200)
DENSE = np.append(np.linspace(0, 100, 20_000), np.geomspace(1e-4, 1e7, 5000))


def excess(model, unit=1.0):
    H = model(1j * DENSE * unit)
    if model.ports.kind == "S":
        return np.linalg.svd(H, compute_uv=False).max() - 1
    return -np.linalg.eigvalsh(H + H.conj().mT).min()


def measured(values, kind, noise=0.0, seed=0, unit=1.0):
    rng = np.random.default_rng(seed)
    size = noise * np.sqrt(np.mean(np.abs(values) ** 2) / 2)
    values = values + size * (rng.normal(size=(*values.shape, 2)) @ [1, 1j])
    return FrequencyResponse(values, omega=OMEGA * unit, kind=kind)


def mended(model, data):
    """Enforcement alone, on a model that no fit would give."""
    problem = scaled_problem(data, None)
    outcome = with_passivity(model, 0, data, problem, Goal(), required=True)
    return outcome, *(problem.error_of(each(1j * data.omega)) for each in (model, outcome.model))


def line(s, rho, loss):
    z = np.exp(-1.3 * s) * loss
    reflected, passed = rho * (1 - z * z), (1 - rho * rho) * z
    return np.moveaxis([[reflected, passed], [passed, reflected]] / (1 - (rho * z) ** 2), -1, 0)


def test_the_nearest_passive_constant_has_its_singular_values_clipped():
    D = np.array([[0.3, 1.1], [0.7, -0.2]])
    left, values, right = np.linalg.svd(D)
    model = DDAE(D=D, ports=Ports(kind="S"))
    outcome, _, after = mended(model, measured(model(1j * OMEGA), "S"))
    assert after == pytest.approx((values[0] - 1) / np.linalg.norm(D), rel=0.05)
    np.testing.assert_allclose(outcome.model.D[0], left * np.minimum(values, 1) @ right, atol=0.01)
    assert [note.code for note in outcome.notes] == ["passivity_enforced", "data_not_passive"]
    assert "The data is not passive itself" in outcome.notes[1]


@pytest.mark.parametrize("unit", [1.0, 1e9])
@pytest.mark.parametrize("side", ["B", "C"])
def test_a_resonance_beyond_the_band_is_traded_for_a_few_poles(unit, side):
    A = unit * np.array([[-0.3, -12, 0], [12, 0, 0], [0, 0, -8]])
    drive, read = unit * np.array([[0.3], [0], [8]]), np.array([[2.5, 0.4, 0.8]])
    matrices = {"A": A, "B": drive, "C": [None, read]}
    if side == "B":
        matrices = {"A": A.T, "B": [None, read.T], "C": drive.T}
    model = DDAE(**matrices, delays=[0, 2 / unit], ports=Ports(kind="S"))
    data = measured(model(1j * OMEGA * unit), "S", 0.005, unit=unit)
    outcome, before, after = mended(model, data)
    assert excess(model, unit) > 1
    assert excess(outcome.model, unit) <= 0
    assert after <= 1.15 * before
    # Each new state brings its pole and, on this one path, one residue.
    assert 0 < outcome.parameter_count == 2 * (outcome.model.order - 3) <= 24
    assert outcome.model.ports == model.ports


def test_feedthroughs_that_cancel_in_the_band_must_not_line_up_beyond():
    model = DDAE(D=[0.9, 0.6, -0.6], delays=[0, 1.0, 1.0 + 2**0.5 / 200], ports=Ports(kind="S"))
    outcome, before, after = mended(model, measured(model(1j * OMEGA), "S", 0.01))
    assert np.abs(outcome.model.D).sum() <= 1
    assert excess(outcome.model) <= 0
    assert after <= 1.5 * before


@pytest.mark.parametrize("structure", ["loop", "paths", "rational"])
def test_a_noisy_lossless_line_comes_out_passive(structure):
    data = measured(line(1j * OMEGA, 0.3, 1.0), "S", 0.01)
    free = fit(data, structure, tol=0.02)
    outcome, before, after = mended(free.model, data)
    assert free.passive is False
    assert realize.stability(outcome.model).strongly_stable
    assert excess(outcome.model) <= 0
    assert after <= 1.5 * before


def test_nearly_related_delays_are_made_exactly_so():
    model = DDAE(D=[0.44, 0.44, -0.44], delays=[0, 1, 2.0001], ports=Ports(kind="S"))
    related, before, after = mended(model, measured(model(1j * OMEGA), "S", 0.01))
    assert related.model.delays[2] == 2 * related.model.delays[1]
    assert after <= 1.01 * before
    assert "delays differ from those listed" in find_note(related.notes, "passivity_moved_delays")


@pytest.mark.filterwarnings("ignore:Enforcing passivity")
def test_delays_that_the_user_fixed_are_kept():
    s = 1j * OMEGA
    data = measured(0.44 * (1 + np.exp(-s) - np.exp(-2.0001 * s)), "S", 0.01)
    result = realize.fit(data, "paths", delays=[0.0, 1.0, 2.0001], order=0, passive=True)
    assert (result.passive, result.model.order) == (True, 0)
    assert result.model.delays == pytest.approx([0, 1, 2.0001], rel=1e-14)
    assert np.abs(result.model.D).sum() <= 1


@pytest.mark.filterwarnings("ignore:Enforcing passivity", "ignore:The passive model's error")
def test_poles_are_added_only_as_order_and_tol_allow():
    s = 1j * OMEGA
    values = np.exp(-2 * s) * ((0.75 * s + 1.44) / (s * s + 0.3 * s + 144) + 6.4 / (s + 8))
    data = measured(values, "S", 0.008)
    kept, loose, free = (
        realize.fit(data, "dead_time", passive=True, **options)
        for options in ({"order": 3}, {"tol": 0.0095}, {})
    )
    assert [excess(each.model) <= 0 for each in (kept, loose, free)] == [True] * 3
    assert kept.model.order == 3 < free.model.order
    assert (loose.converged, loose.error <= 0.0095) == (True, True)


@pytest.mark.filterwarnings("ignore:Enforcing passivity")
def test_a_negative_resistance_behind_a_capacitor_is_found_and_removed():
    s = 2j * np.pi * np.geomspace(1e3, 1e8, 100)
    data = FrequencyResponse(1 / (50e-9 * s) - 0.5, omega=s.imag, kind="Z")
    free = realize.fit(data, "rational", weight="relative")
    assert (free.passive, free.passivity.value) == (False, pytest.approx(-0.5, rel=1e-3))
    result = realize.fit(data, "rational", weight="relative", passive=True)
    assert result.passive
    assert result.model(1j * np.geomspace(1, 1e15, 500)).real.min() >= 0


@pytest.mark.filterwarnings("ignore:Enforcing passivity")
@pytest.mark.parametrize(("kind", "size", "weight"), [("Z", 50.0, None), ("Y", 0.02, "relative")])
def test_a_line_whose_resistance_dips_below_zero(kind, size, weight):
    # The real part of (1 + ρ z) / (1 − ρ z) goes down to (1 − ρ) / (1 + ρ) = 0.111.
    reflection = 0.8 * np.exp(-2j * OMEGA)
    lossless = size * ((1 + reflection) / (1 - reflection) - 1 / 9)
    data = measured(lossless - 0.002 * size, kind, 1e-4)
    result = fit(data, "loop", weight=weight, passive=True)
    assert "Enforcing passivity took the error from" in str(result)
    assert (result.passivity.kind, result.as_json()["passive"]) == (kind, True)
    assert excess(result.model) <= 0
    # The line without its negative resistance is passive, so the best model is no worse than that.
    rival = scaled_problem(data, weight).error_of(lossless.reshape(-1, 1, 1))
    assert result.error <= 1.15 * rival


@pytest.mark.parametrize("kind", ["S", "Y"])
@pytest.mark.parametrize("seed", range(2))
def test_random_dense_models_with_loops(seed, kind):
    rng = np.random.default_rng(seed)
    skew = 3 * rng.normal(size=(4, 4))
    model = DDAE(
        A=[skew - skew.T - np.eye(4), 0.15 * rng.normal(size=(4, 4)), None],
        B=rng.normal(size=(4, 2)),
        C=0.4 * rng.normal(size=(3, 2, 4)),
        delays=np.append(0, rng.uniform(0.3, 2, 2)),
        ports=Ports(kind=kind),
    )
    outcome, _, after = mended(model, measured(model(1j * OMEGA), kind, 0.01))
    assert excess(model) > 0 >= excess(outcome.model)
    assert outcome.verdict.passive
    assert after < 1


def test_a_structured_model_keeps_its_structure():
    A, ports = [[[1.0]], [[0.5]], [[4.0]]], Ports(kind="S")
    model = StructuredModel(structures.second_order(), A=A, B=[[1.0]], C=[[1.01]], ports=ports)
    outcome, _, after = mended(model, measured(model(1j * OMEGA), "S"))
    assert outcome.model.structure.name == "second_order"
    assert excess(outcome.model) <= 0
    assert after < 0.03


def test_a_failure_leaves_the_model_and_says_so():
    data = measured(0.5 / (1j * OMEGA - 1), "S")
    with pytest.warns(RealizeWarning, match="left as fitted.*stable=True"):
        result = fit(data, "rational", stable=False, passive=True)
    assert result.passive is False
    assert find_note(result.notes, "passivity_failed")
    assert result.error < 1e-9


def test_a_passive_fit_is_left_alone_and_other_data_has_no_verdict():
    values = 0.9 * np.exp(-1j * OMEGA) / (1j * OMEGA + 1)
    result = fit(measured(values, "S"), "dead_time", passive=True)
    assert (result.passive, result.notes) == (True, ())
    assert result.passivity.value == pytest.approx(0.9)
    assert fit(measured(values, None), "dead_time").passive is None
    with pytest.raises(InputError, match="kind='S'"):
        fit(measured(values, None), passive=True)


def test_an_amplifier_is_made_passive_with_a_warning(caplog):
    caplog.set_level("DEBUG", "realize.fitting")
    data = measured(2 * np.exp(-1j * OMEGA) / (1j * OMEGA + 1), "S")
    with pytest.warns(RealizeWarning) as caught:
        result = fit(data, "dead_time", tol=0.01, passive=True)
    assert (result.passive, result.converged) == (True, False)
    assert any("The data is not passive itself" in str(each.message) for each in caught)
    assert all(text in caplog.text for text in ("Enforcing passivity", "Round 2:", "Passive after"))


def test_a_measured_microstrip(measurements):
    data = realize.read(measurements / "touchstone" / "microstrip_200mm.s2p")[::25]
    free = fit(data)
    outcome, before, after = mended(free.model, data)
    assert excess(outcome.model, data.omega[-1] / 10) <= 0
    assert after <= 1.5 * before
