"""`fit(response, method="loewner")`, against closed forms."""

import json
import pickle

import numpy as np
import pytest

import realize
from realize import FrequencyResponse
from realize.errors import InputError, RealizeWarning
from realize.fitting._lft._solution import LftFit
from realize.fitting._loewner import loewner_starts
from realize.fitting._problem import scaled_problem
from realize.fitting._ranking import Goal
from tests.fitting.systems import System

OMEGA = np.linspace(0, 12, 200)
BETWEEN = (OMEGA[1:] + OMEGA[:-1]) / 2


def two_states(s):
    """Its matrices do not commute, so it is no sum of scalar loops."""
    A0, A1 = np.array([[-0.8, 3], [-3, -0.8]]), np.array([[0.3, -0.4], [0.1, -0.5]])
    s = s[:, None, None]
    return np.linalg.inv(s * np.eye(2) - A0 - np.exp(-2.7 * s) * A1)


LOOP = System(lambda s: 1 / (s + 1 + 0.6 * np.exp(-2 * s)), [2.0])
DENSE = System(lambda s: two_states(s) @ [1, 0.5] @ [0.3, 1], [2.7])
BEHIND = System(lambda s: np.exp(-0.9 * s) * LOOP.response(s), [0.9, 2.0])


def fit(system, structure="loop", noise=0.005, **options):
    return realize.fit(system.sampled(OMEGA, noise), structure, method="loewner", **options)


def stage(result, name):
    return next(each for each in result.stages if each.name == name)


@pytest.fixture(scope="module")
def dense():
    return fit(DENSE, noise=0.01)


def test_a_noisy_loop_is_found_with_no_hint(dense):
    (delay,) = dense.delays
    assert (dense.structure, dense.order, dense.stable) == ("loop", 2, True)
    assert delay.established
    assert abs(delay.value - 2.7) < 3 * delay.std < 0.05
    assert DENSE.error_of(dense.model, BETWEEN) < 0.004


def test_the_stages_tell_the_route(dense):
    names = ["smoothing", "realization", "delay", "polish", "stability", "simulation"]
    assert [each.name for each in dense.stages] == names
    assert all(each.text in str(dense) for each in dense.stages)
    assert stage(dense, "smoothing").error == pytest.approx(0.01, rel=0.3)
    assert stage(dense, "realization").error > stage(dense, "polish").error
    assert stage(dense, "polish").error == pytest.approx(dense.error)
    assert stage(dense, "simulation").error < 0.03


def test_the_cost_over_the_delay_dips_at_the_true_one(dense):
    scan = stage(dense, "delay")
    assert scan.delays[scan.costs.argmin()] == pytest.approx(2.7, rel=0.04)
    assert scan.costs.min() < np.median(scan.costs) / 10


def test_the_stages_survive_pickle_and_json(dense):
    copy = json.loads(json.dumps(pickle.loads(pickle.dumps(dense)).as_json(), allow_nan=False))
    assert copy["stages"][2]["costs"] == stage(dense, "delay").costs.tolist()


def test_other_units_give_the_same_answer():
    plain = fit(LOOP, tol=0.007)
    data = FrequencyResponse(1e-6 * plain.data.values, omega=1e9 * OMEGA)
    scaled = realize.fit(data, "loop", tol=0.007, method="loewner")
    assert 1e9 * scaled.delays[0].value == pytest.approx(plain.delays[0].value, rel=1e-6)


@pytest.mark.parametrize("omega", [OMEGA, np.array([0.3, 1, 2, 3, 5])], ids=["sweep", "five"])
def test_exact_samples_give_the_exact_model(omega):
    result = realize.fit(LOOP.sampled(omega), "loop", method="loewner")
    assert result.order == 1
    assert LOOP.error_of(result.model, BETWEEN) < 1e-8


@pytest.mark.parametrize(
    ("system", "structure", "name"),
    [
        (System(lambda s: LOOP.response(s)[:, None, None] * [[1, 2], [3, 6]], [2]), "loop", "loop"),
        (System(lambda s: np.exp(-1.3 * s) / (s + 1), [1.3]), "auto", "dead_time"),
        (System(lambda s: 1 / (s * s + 0.3 * s + 4), []), "rational", "rational"),
        (System(lambda s: 1 / (s + 1 + 0.4 * s * np.exp(-2 * s)), [2.0]), "neutral", "neutral"),
        (BEHIND, "dead_time_loop", "dead_time_loop"),
    ],
)
def test_other_structures_are_realized(system, structure, name):
    bounds = [(0, 4)] * len(system.delays) if structure != "auto" else None
    result = fit(system, structure, tol=0.007, delays=bounds)
    assert result.structure == name
    assert [delay.value for delay in result.delays] == pytest.approx(system.delays, rel=0.003)
    assert system.error_of(result.model, BETWEEN) < 0.002


def test_a_delay_that_the_data_lacks_is_not_established():
    result = fit(System(lambda s: 1 / (s * s + 0.3 * s + 4), []), order=2)
    assert not result.delays[0].established


def test_the_wrong_structure_points_to_the_default_method():
    result = fit(BEHIND, delays=[2.0], order=1)
    assert "method='auto'" in stage(result, "polish").text


@pytest.mark.parametrize("asked", [2.0, (1.999, 2.1)], ids=["fixed", "bounded"])
def test_a_delay_is_established_however_narrow_its_bounds(asked):
    (delay,) = fit(LOOP, delays=[asked], order=1).delays
    assert delay.established
    assert delay.value == pytest.approx(2, abs=0.003)


def test_glitches_and_dc_are_honoured():
    values = LOOP.sampled(OMEGA, 0.005).values.copy()
    values[50] += 0.5
    data = FrequencyResponse(values, omega=OMEGA)
    result = realize.fit(data, "loop", method="loewner", order=1, robust=True, dc=1 / 1.6)
    assert result.model(0.0).item() == pytest.approx(1 / 1.6)
    assert LOOP.error_of(result.model, BETWEEN) < 0.002


def test_a_missed_tol_warns():
    with pytest.warns(RealizeWarning, match="misses tol"):
        assert not fit(LOOP, tol=1e-4, order=1, delays=[2.0]).converged


def test_an_unstable_model_is_not_simulated():
    result = fit(
        System(lambda s: 1 / (s - 0.3 + 0.1 * np.exp(-2 * s)), [2]),
        delays=[2.0],
        order=1,
        stable=False,
    )
    assert result.stable is False
    assert stage(result, "simulation").error is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"structure": "paths"}, "no separate paths"),
        ({"structure": "dead_time", "delays": [None, None]}, "one dead time"),
        ({"structure": "loop", "order": 11}, "1 to 10 states"),
        ({"method": "lowner"}, "loewner"),
    ],
)
def test_what_the_route_cannot_do_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        realize.fit(LOOP.sampled(OMEGA), **{"method": "loewner"} | options)


def test_a_response_with_many_entries_is_refused():
    data = FrequencyResponse(LOOP.sampled(OMEGA).values * np.ones((5, 5)), omega=OMEGA)
    with pytest.raises(InputError, match="up to 16 entries"):
        realize.fit(data, method="loewner")


def test_the_default_method_has_no_stages():
    assert realize.fit(LOOP.sampled(OMEGA), "rational", order=1).stages == ()


@pytest.mark.parametrize(("system", "structure"), [(DENSE, "auto"), (BEHIND, "dead_time_loop")])
def test_the_starts_of_the_default_method_lie_near_the_system(system, structure):
    problem = scaled_problem(system.sampled(OMEGA, 0.005), "absolute")
    fits = [LftFit(problem, start) for start in loewner_starts(problem, Goal(structure))]
    best = min(fits, key=lambda each: each.cost)
    assert system.error_of(best.model(), BETWEEN) < 0.003
    assert np.sort(best.delay_values) / OMEGA[-1] == pytest.approx(system.delays, rel=0.01)


def test_a_realization_that_misses_the_data_is_no_start():
    assert loewner_starts(scaled_problem(BEHIND.sampled(OMEGA), "absolute"), Goal()) == []
