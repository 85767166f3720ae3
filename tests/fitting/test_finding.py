"""Whether `fit` finds the system behind a response, and claims only what the data establishes."""

import pickle
import re

import numpy as np
import pytest

import realize
from realize import FrequencyResponse
from tests.fitting.systems import System
from validation.find_systems import trial
from validation.measured_echoes import cable, held_out_error, silicon, tube

OMEGA = np.linspace(0.05, 12, 200)


def noise(shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*np.atleast_1d(shape), 2)) @ [1, 1j] / 2**0.5


def codes(result):
    return [note.code for note in result.notes]


def claimed(result):
    return [delay.value for delay in result.delays if delay.established]


@pytest.mark.parametrize(
    "family", ["loop", "loop_mimo", "dead_time_loop", "neutral", "duct", "no_delay"]
)
def test_a_slice_of_the_scorecard(family):
    outcome = trial(family, 3)
    assert outcome.found, outcome.text
    assert (outcome.claimed, outcome.false) == (outcome.true, 0)


def test_a_path_model_that_loses_all_its_terms_does_not_end_the_search():
    assert trial("dead_time_loop", 3006).found


def test_a_loop_that_nearly_oscillates_is_found_exactly():
    system = System(lambda s: np.exp(-0.3 * s) / (s + 1 + 2 * np.exp(-s)), [0.3, 1])
    result = realize.fit(system.sampled(OMEGA))
    assert (result.structure, result.order, result.parameter_count) == ("dead_time_loop", 1, 5)
    assert claimed(result) == pytest.approx(system.delays, rel=1e-9)


def test_a_dead_time_before_an_echo_arrives_when_it_starts():
    system = System(lambda s: np.exp(-s) / (1 - 0.4 * np.exp(-3 * s)), [1, 3])
    result = realize.fit(system.sampled(OMEGA, 0.003), "dead_time_loop", order=0)
    assert result.delays[0].arrival == pytest.approx(1, abs=1e-3)


def test_an_echo_with_no_feedback_is_a_path():
    def response(s):
        return (1 + 0.6 * np.exp(-3 * s)) * (s + 3) / (s * s + 0.3 * s + 2) / (s * s + 0.6 * s + 16)

    (delay,) = realize.fit(System(response, [3]).sampled(OMEGA[:120], 0.002)).delays
    assert (delay.kind, delay.value) == ("path", pytest.approx(3, rel=1e-3))


@pytest.mark.parametrize(
    ("omega", "options"),
    [
        (np.repeat(OMEGA[::4], 2), {}),
        (np.linspace(0.05, 3, 8), {"structure": "dead_time_loop", "delays": [0.7, 2]}),
        (OMEGA[:120:2], {"structure": "dead_time_loop", "order": 3}),
    ],
)
def test_repeated_samples_few_samples_and_too_high_an_order_keep_the_delays(omega, options):
    system = System(lambda s: np.exp(-0.7 * s) / (s + 1 + 0.6 * np.exp(-2 * s)), [0.7, 2])
    result = realize.fit(system.sampled(omega, 0.005), **options)
    assert sorted(map(float, result.delays)) == pytest.approx(system.delays, rel=0.02)
    assert result.error < 0.006


# The noise.


def test_entries_that_are_zero_do_not_change_the_weight():
    line = System(lambda s: np.exp(-2 * s) / (1 + 0.05 * s), [2]).sampled(OMEGA[::3], 0.003)
    data = FrequencyResponse(line.values * [[0, 1], [1, 0]], omega=line.omega)
    assert realize.fit(data, "dead_time").weight == "absolute"


@pytest.mark.parametrize("spacing", [np.linspace, np.geomspace])
def test_proportional_noise_is_recognized(spacing):
    s = 1j * spacing(0.05, 20, 150)
    values = 4 * np.exp(-0.7 * s) / (s * s + 0.8 * s + 4) * (1 + 0.01 * noise(150, 2))
    result = realize.fit(FrequencyResponse(values, omega=s.imag))
    assert (result.order, result.weight) == (2, "estimated")
    assert claimed(result) == [pytest.approx(0.7, abs=2e-3)]
    assert result.error == pytest.approx(0.01, rel=0.15)
    assert "estimated: the noise is proportional to the signal" in str(result)


def test_correlated_noise_is_not_fitted_and_widens_the_error():
    omega, length = np.linspace(0.05, 12, 600), 6
    smooth = np.convolve(noise(599 + length), np.ones(length) / np.sqrt(length), "valid")
    result = realize.fit(FrequencyResponse(np.exp(-2j * omega) + 0.02 * smooth, omega=omega))
    assert (result.order, len(result.delays)) == (0, 1)
    assert "correlated over about" in str(result)
    white = 0.02 / np.sqrt(2 * omega @ omega)
    assert result.delays[0].std == pytest.approx(np.sqrt(length) * white, rel=0.35)


def test_outputs_in_different_units_count_alike():
    s = 1j * OMEGA
    exact = np.stack([1e6 / (s + 1), 2 / (s * s + s + 4)], axis=1)[:, :, None]
    values = exact + 0.003 * np.sqrt(np.mean(np.abs(exact) ** 2, axis=0)) * noise(exact.shape)
    result = realize.fit(FrequencyResponse(values, omega=OMEGA))
    errors = np.linalg.norm(result.model(s) - exact, axis=0) / np.linalg.norm(exact, axis=0)
    assert (result.weight, result.order) == ("scaled", 3)
    assert errors.max() < 1e-3
    assert result.error <= result.as_json()["worst_entry"]["error"] < 0.004


def test_narrow_peaks_are_not_taken_for_noise():
    s = 2j * np.pi * np.linspace(1e6, 1e9, 500)
    impedance = 50 * np.tanh(s * 10e-9 + 0.02 * np.sqrt(s / 6e8))
    result = realize.fit(FrequencyResponse(impedance * (1 + 0.002 * noise(500, 4)), omega=s.imag))
    assert result.error < 0.003
    assert claimed(result) == [pytest.approx(20e-9, rel=1e-3)]


def test_few_samples_get_a_small_model():
    system = System(lambda s: 2 * np.exp(-1.2 * s) / ((3 * s + 1) * (s + 1)), [1.2])
    result = realize.fit(system.sampled(np.linspace(0.1, 5, 41), 0.02))
    assert result.parameter_count <= 6
    assert claimed(result) == [pytest.approx(1.2, abs=0.1)]


# What is claimed, and what is noted.


def test_diffusion_has_no_established_delay():
    s = 1j * np.geomspace(0.05, 6000, 60)
    values = 0.05 + 0.02 / (1 + 0.02 * s) + 0.01 / np.sqrt(s)
    result = realize.fit(FrequencyResponse(values * (1 + 0.001 * noise(60)), omega=s.imag))
    assert result.error < 0.002
    assert not claimed(result)


def test_a_delay_that_was_asked_for_but_is_not_there_is_not_established():
    data = System(lambda s: np.exp(-s) / (s + 1), [1]).sampled(OMEGA, 0.01)
    result = realize.fit(data, "dead_time_loop", delays=[None, (3, 4)], order=1)
    assert [delay.established for delay in result.delays] == [True, False]
    assert "only shapes the response" in str(result)


def test_the_opposite_sign_of_phase_is_named():
    omega = np.linspace(0, 10, 120)
    conjugate = np.exp(1.5j * omega) / (1 - 1j * omega)
    result = realize.fit(FrequencyResponse(conjugate, omega=omega), "dead_time")
    assert "phase_sign" in codes(result)
    assert not claimed(result)


def test_a_pole_for_one_bad_sample_is_named_and_the_remedy_works():
    s = 1j * np.linspace(0, 10, 100)
    values = 1 / ((s + 1) * (s / 3 + 1)) + 5e-4 * noise(100) + 0.03 * (s == 0)
    data = FrequencyResponse(values, omega=s.imag)
    pinned = realize.fit(data, "rational", dc=True)
    assert pinned.model(0.0).item() == pytest.approx(values[0].real)
    assert "lone_sample" in codes(realize.fit(data, "rational"))
    assert realize.fit(data, "rational", robust=True).order == 2


def test_an_order_that_is_far_too_low_has_not_converged():
    system = System(lambda s: sum(1 / (s * s + 0.2 * s + w * w) for w in (2, 5, 8)), [])
    data = system.sampled(OMEGA, 0.001)
    low, right = (realize.fit(data, "rational", order=order) for order in (2, 6))
    assert (low.converged, codes(low)[0]) == (False, "order_too_low")
    assert (right.converged, codes(right)) == (True, [])


# Measured echoes.


def test_a_tube_offers_its_loop_and_the_options_that_select_it(measurements):
    data = tube(measurements)
    result = pickle.loads(pickle.dumps(realize.fit(data[::2])))
    offer = re.search(r"A loop model with (\d+) parameters.*?tol=([\d.]+\d)", str(result))
    (named,) = (each for each in result.alternatives if each.parameter_count == int(offer[1]))
    for loop in (named, realize.fit(data[::2], "loop", tol=float(offer[2]))):
        assert loop.parameter_count <= 20
        assert held_out_error(loop, data) < 0.026
        assert claimed(loop) == [pytest.approx(2.546e-3, rel=0.015)]


def test_a_wafer_offers_its_dead_time_and_round_trip(measurements):
    data = silicon(measurements)
    result = realize.fit(data[::2])
    sizes = [
        result.parameter_count,
        *map(int, re.findall(r"with (\d+) parameters has", str(result))),
    ]
    named = (each for each in (result, *result.alternatives) if each.parameter_count in sizes)
    best = max((each for each in named if each.parameter_count <= 10), key=lambda each: -each.error)
    assert held_out_error(best, data) < 0.03
    assert claimed(best) == pytest.approx([3.775e-12, 10.67e-12], rel=0.025)


def test_a_wafer_without_states_has_its_dead_time_outside_the_loop(measurements):
    result = realize.fit(silicon(measurements), "dead_time_loop", order=0)
    assert claimed(result) == pytest.approx([3.775e-12, 10.67e-12], rel=0.01)
    assert result.delays[0].arrival in (None, pytest.approx(3.775e-12, rel=0.01))


def test_echoes_beyond_the_grid_do_not_flatter_the_error(measurements):
    data = cable(measurements)
    result = realize.fit(data[::2])
    assert result.error / 1.5 < held_out_error(result, data) < min(0.06, 1.5 * result.error)
    assert claimed(result) == [pytest.approx(96.1e-9, rel=0.01)]
