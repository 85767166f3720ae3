"""Stability, standard errors and warnings."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest

import realize
from realize import FrequencyResponse
from realize.errors import InputError
from realize.fitting._policy import DESCENT, Descent
from tests.fitting.systems import System, random_grid, random_system

OMEGA = np.linspace(0.05, 12, 200)


@pytest.mark.parametrize(
    ("structure", "response", "abscissa"),
    [
        ("dead_time", lambda s: np.exp(-s) / (s - 0.5), 0.5),
        ("loop", lambda s: 1 / (s + 2 * np.exp(-s)), 0.17281600),
    ],
)
def test_unstable_data_gives_a_stable_model_unless_allowed(structure, response, abscissa):
    data = System(response, []).sampled(OMEGA)
    free = realize.fit(data, structure, stable=False)
    assert free.stable is False
    assert free.stability.abscissa == pytest.approx(abscissa, rel=1e-6)
    forced = realize.fit(data, structure, order=1)
    assert realize.stability(forced.model).strongly_stable
    assert any("stable=False" in note for note in forced.notes)


def test_an_integrator_is_moved_just_inside():
    data = System(lambda s: np.exp(-s) / s, []).sampled(OMEGA)
    result = realize.fit(data, "dead_time")
    assert result.stable
    assert result.error < 1e-3


def test_errors_of_a_pure_delay_match_the_closed_form():
    noise = 0.02
    result = realize.fit(System(lambda s: np.exp(-2 * s), []).sampled(OMEGA, noise), "dead_time")
    variance = noise**2 / 2
    delay_std = np.sqrt(variance / np.sum(OMEGA**2))
    assert result.delays[0].std == pytest.approx(delay_std, rel=0.12)
    omega = np.array([0, 5.0, 40])
    expected = np.sqrt(variance / len(OMEGA) + (omega * delay_std) ** 2)
    np.testing.assert_allclose(result.response_std(1j * omega).ravel(), expected, rtol=0.12)


def test_errors_of_path_delays_allow_for_uneven_noise():
    s, delays, gains = 1j * OMEGA, np.array([2.0, 7.0]), np.array([1.0, 0.6])
    echoes, sizes = np.exp(-np.outer(s, delays)), 0.03 * (OMEGA / OMEGA[-1]) ** 3
    noise = sizes * (np.random.default_rng(0).normal(size=(len(s), 2)) @ [1, 1j])
    data = FrequencyResponse(echoes @ gains + noise, omega=OMEGA)
    result = realize.fit(data, "paths", order=0, delays=[(1, 3), (6, 8)])
    slopes = np.hstack([-s[:, None] * gains * echoes, echoes])
    influence = np.linalg.pinv(np.vstack([slopes.real, slopes.imag]))[:2]
    expected = np.sqrt(influence**2 @ np.tile(sizes**2, 2))
    # The classical estimate is 30% lower.
    assert [delay.std for delay in result.delays] == pytest.approx(expected, rel=0.15)


def test_a_refinement_that_is_cut_short_is_reported(monkeypatch):
    hasty = replace(DESCENT, polish=Descent(0, 0.0), polish_paths=Descent(0, 0.0))
    for module in ("_dense", "_paths._solution"):
        monkeypatch.setattr(f"realize.fitting.{module}.DESCENT", hasty)
    data = System(lambda s: np.exp(-2 * s), []).sampled(OMEGA, 0.02)
    result = realize.fit(data, "dead_time", order=0)
    assert [note.code for note in result.notes] == ["iteration_limit"]


@pytest.mark.parametrize(
    ("kind", "structure"),
    [
        ("paths", "paths"),
        ("loop", "loop"),
        ("rational_2x2", "rational"),
        ("dead_time_2x2", "dead_time"),
    ],
)
def test_the_band_adds_up_to_the_noise_of_all_parameters(kind, structure):
    """In any least-squares fit, the variances of the fitted values sum to k σ²."""
    system, omega = random_system(kind, 0), random_grid(0)
    data = system.sampled(omega, 0.01)
    result = realize.fit(data, structure)
    variance = 0.01**2 * np.mean(np.abs(data.values) ** 2) / 2
    std = result.response_std(1j * omega)
    assert np.sum(std**2) == pytest.approx(result.parameter_count * variance, rel=0.15)
    truth = system.response(1j * omega).reshape(std.shape)
    assert np.mean(np.abs(result.model(1j * omega) - truth) < 2.5 * std) > 0.9
    assert len(pickle.dumps(result)) < len(pickle.dumps(data)) + 12_000


def test_the_band_is_for_the_imaginary_axis():
    result = realize.fit(FrequencyResponse(1 / (1j * OMEGA + 1), omega=OMEGA), "rational")
    with pytest.raises(InputError, match=r"1j \* omega"):
        result.response_std(OMEGA)


def test_a_residual_that_is_not_noise_is_reported():
    data = System(lambda s: np.exp(-2 * s - np.sqrt(s)), []).sampled(OMEGA, 1e-3)
    assert any("not noise" in note for note in realize.fit(data, "dead_time", order=1).notes)


def test_a_delay_too_short_for_the_band_trades_off_against_poles():
    data = System(lambda s: np.exp(-0.004 * s) / (s + 1), []).sampled(OMEGA, 0.05)
    result = realize.fit(data, "dead_time", delays=[None], order=2)
    assert any("trade" in note or "bounds" in note or "only 0" in note for note in result.notes)


def test_a_result_prints_serializes_and_crosses_processes():
    data = System(lambda s: np.exp(-2e-9 * s) / (1e-9 * s + 1), []).sampled(OMEGA * 1e9, 0.01)
    named = FrequencyResponse(data.values, omega=data.omega, output_names=["<b>"])
    result = realize.fit(named, "dead_time")
    assert "1 state, 1 delay, 3 parameters" in str(result)
    assert " ns ± " in str(result)
    assert "<b>" not in result._repr_html_()
    figures = json.loads(json.dumps(result.as_json(), allow_nan=False))
    assert (figures["order"], figures["stable"]) == (1, True)
    copy = pickle.loads(pickle.dumps(result))
    np.testing.assert_array_equal(copy.response_std(1e9j), result.response_std(1e9j))


@pytest.mark.parametrize(
    ("name", "tol", "most_parameters"),
    [("coax_40ghz.s2p", 0.022, 55), ("rg58_4m08_open.s1p", 0.02, 170)],
)
def test_measured_cables_hold_on_samples_not_seen(measurements, name, tol, most_parameters):
    data = realize.read(measurements / "touchstone" / name)
    result, unseen = realize.fit(data[::2], "paths", tol=tol), data[1::2]
    misfit = result.model(1j * unseen.omega) - unseen.values
    assert np.linalg.norm(misfit) <= tol * np.linalg.norm(unseen.values)
    assert result.parameter_count <= most_parameters


@pytest.mark.parametrize("first", [0, 1])
def test_a_crowded_model_meets_tol_between_the_samples(measurements, first):
    data = realize.read(measurements / "touchstone" / "e5071b_4port_75ohm.s4p")
    result, held_out = realize.fit(data[first::2], tol=0.0035), data[first + 1 : -1 : 2]
    misfit = result.model(1j * held_out.omega) - held_out.values
    assert np.linalg.norm(misfit) < 0.0035 * np.linalg.norm(held_out.values)


def test_paths_that_alias_on_a_coarse_segment_are_flagged(measurements):
    data = realize.read(measurements / "touchstone" / "e5071b_4port_75ohm.s4p")
    result, held_out = realize.fit(data[::2], "paths", tol=0.005), data[1::2]
    misfit = np.linalg.norm(result.model(1j * held_out.omega) - held_out.values)
    error = misfit / np.linalg.norm(held_out.values)
    (note,) = (note for note in result.notes if note.code == "between_samples")
    foreseen = float(note.partition("may reach ")[2].partition("%")[0]) / 100
    assert 2 * result.error < error
    assert error / 3 < foreseen < 3 * error
