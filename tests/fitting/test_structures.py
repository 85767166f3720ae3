"""Each kind of model is found with no hints, and its delays are right."""

import numpy as np
import pytest

import realize
from realize import FrequencyResponse, structures
from tests.fitting.systems import System, case_study, random_grid, random_system


def values_of(result):
    return sorted(delay.value for delay in result.delays)


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_dead_time_and_loop_delay_are_exact_in_any_unit(unit):
    s = 1j * np.linspace(0.01, 10, 300)
    values = np.exp(-0.7 * s) / (s + 1 + 0.5 * np.exp(-5 * s))
    result = realize.fit(FrequencyResponse(values, omega=s.imag / unit))
    assert (result.structure, result.model.order) == ("dead_time_loop", 1)
    assert [delay.kind for delay in result.delays] == ["path", "loop"]
    np.testing.assert_allclose(values_of(result), [0.7 * unit, 5 * unit], rtol=1e-8)
    np.testing.assert_allclose(result.model(s / unit)[:, 0, 0], values, atol=1e-8)
    assert (result.stable, result.classification.kind) == (True, "retarded")


@pytest.mark.parametrize("seed", range(3))
def test_noisy_rational_data_gets_no_delay(seed):
    system, omega = random_system("rational", seed), random_grid(seed)
    result = realize.fit(system.sampled(omega, 0.02, seed))
    assert (result.structure, result.delays) == ("rational", ())
    assert system.error_of(result.model, omega) < 0.007
    assert result.noise == pytest.approx(0.02, rel=0.15)


@pytest.mark.parametrize(
    ("kind", "seed"),
    [
        ("dead_time", 1),
        ("paths", 0),
        ("loop", 2),
        ("echo", 0),
        ("closed_loop", 1),
        ("two_loops", 0),
        ("dead_time_2x2", 0),
    ],
)
def test_true_delays_lie_within_their_errors(kind, seed):
    system, omega = random_system(kind, seed), random_grid(seed)
    result = realize.fit(system.sampled(omega, 0.01, seed))
    for truth in system.delays:
        assert any(abs(delay.value - truth) < 4 * delay.std < 0.05 for delay in result.delays)
    assert system.error_of(result.model, omega) < 0.004
    assert result.stability.strongly_stable


def test_a_state_space_system_keeps_its_minimal_order():
    system = random_system("rational_2x2", 0)
    result = realize.fit(system.sampled(random_grid(0), 0.003))
    assert (result.structure, result.model.order) == ("rational", 3)


def test_the_case_study_of_the_thesis_under_noise():
    system, omega = case_study(), np.linspace(0.05, 30, 600)
    result = realize.fit(system.sampled(omega, 0.01, 16))
    assert result.model.order <= 6
    assert system.error_of(result.model, omega) < 0.006
    assert system.error_of(result.model, np.linspace(30, 100, 1400)) < 0.02
    assert values_of(result) == [pytest.approx(1, abs=2e-4)]


def test_a_band_far_from_zero():
    centre = 2e3
    system = System(lambda s: 8 * s * np.exp(-3 * s) / (s * s + 8 * s + centre**2), [3])
    omega = np.linspace(centre - 20, centre + 20, 200)
    result = realize.fit(system.sampled(omega, 0.005), "dead_time")
    assert values_of(result) == [pytest.approx(3, abs=3e-3)]
    assert system.error_of(result.model, omega + 0.1) < 0.003


@pytest.mark.parametrize(
    ("structure", "response", "parameters"),
    [
        ("neutral", lambda s: 1 / (s + 1 + 0.4 * s * np.exp(-2 * s)), [2]),
        ("difference", lambda s: 1 / (1 - 0.5 * np.exp(-1.3 * s)), [1.3]),
        ("second_order", lambda s: 1 / (s * s + 0.3 * s + 4), []),
        ("integral", lambda s: 1 / (s + 1 + 3 / s), []),
        ("fractional", lambda s: 1 / (s**0.6 + 2), [0.6]),
        (structures.state_delay((1.0, 3.0)), lambda s: 1 / (s + 2 + np.exp(-2 * s)), [2]),
    ],
)
def test_a_given_structure_is_kept(structure, response, parameters):
    system, omega = System(response, []), np.linspace(0.1, 10, 120)
    result = realize.fit(system.sampled(omega), structure)
    assert system.error_of(result.model, 3 * omega) < 1e-7
    found = values_of(result) + [value for value, _ in result.parameters.values()]
    np.testing.assert_allclose(found, parameters, rtol=1e-7)


def test_the_same_call_gives_the_same_model():
    data = random_system("paths", 0).sampled(random_grid(0), 0.01)
    first, second = (realize.fit(data, "paths").model(1j) for _ in range(2))
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize("count", [3, 4, 8, 15])
def test_few_samples_give_a_model_that_fits_them(count):
    omega = np.linspace(0.2, 3, count)
    result = realize.fit(FrequencyResponse(2 / (1j * omega + 1), omega=omega))
    assert result.model(0.5)[0, 0, 0] == pytest.approx(2 / 1.5, rel=1e-6)


def test_a_constant_and_a_pure_delay_need_no_states():
    omega = np.linspace(0, 5, 50)
    for delay in (0, 2.5):
        result = realize.fit(FrequencyResponse(-3 * np.exp(-1j * delay * omega), omega=omega))
        assert (result.model.order, result.parameter_count) == (0, 1 + bool(delay))
        assert result.error < 1e-9
