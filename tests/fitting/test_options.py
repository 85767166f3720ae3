"""What the arguments of `fit` do, and what it says to bad ones."""

import control
import numpy as np
import pytest
import skrf

import realize
from realize import FrequencyResponse, TimeRecord
from realize.errors import FitError, InputError, RealizeWarning
from tests.fitting.systems import System

OMEGA = np.linspace(0.05, 12, 200)
LAG = System(lambda s: 2 * np.exp(-1.5 * s) / (s + 1), [1.5])
NOISY = LAG.sampled(OMEGA, 0.01)
DIFFUSIVE = System(lambda s: np.exp(-2 * s - np.sqrt(s)), [2])


def test_a_tighter_tolerance_is_met_by_a_larger_model():
    data = DIFFUSIVE.sampled(OMEGA)
    loose, tight = (realize.fit(data, "dead_time", tol=tol) for tol in (0.05, 1e-4))
    assert tight.error <= 1e-4 < loose.error <= 0.05
    assert loose.converged
    assert loose.parameter_count < tight.parameter_count


def test_a_tolerance_below_the_noise_is_reported_as_missed():
    with pytest.warns(RealizeWarning, match="misses tol.*noise"):
        result = realize.fit(NOISY, "dead_time", tol=1e-3)
    assert not result.converged
    assert result.model.order == 1


@pytest.mark.parametrize("order", [0, 2, 5])
def test_the_order_is_kept(order):
    assert realize.fit(DIFFUSIVE.sampled(OMEGA), "dead_time", order=order).model.order == order


def test_a_fixed_delay_is_kept_and_not_counted():
    result = realize.fit(NOISY, "dead_time", delays=[1.5])
    assert (result.delays[0].value, result.delays[0].std) == (pytest.approx(1.5, rel=1e-14), 0)
    assert result.parameter_count == 2


def test_a_delay_held_by_its_bound_is_reported():
    result = realize.fit(NOISY, "dead_time", delays=[(1.0, 1.45)], order=1)
    assert result.delays[0].value == pytest.approx(1.45)
    assert any("at one of its bounds" in note for note in result.notes)


def test_bounds_pick_among_aliases_and_wide_ones_are_reported():
    omega = np.arange(40) * 0.25
    period = 2 * np.pi / 0.25
    data = System(lambda s: np.exp(-(period + 2) * s) / (s + 1), []).sampled(omega)
    assert realize.fit(data, "dead_time").delays[0].alias_period == pytest.approx(period)
    narrow = realize.fit(data, "dead_time", delays=[(20, 35)])
    assert narrow.delays[0].value == pytest.approx(period + 2)
    assert not narrow.notes
    assert "Aliasing" in realize.fit(data, "dead_time", delays=[(0, 60)]).notes[0]


def test_relative_weights_fit_the_small_values():
    system = System(lambda s: 1 / (s + 0.1) ** 2 + 0.01 / (s + 30), [])
    data = system.sampled(np.geomspace(0.01, 300, 150))
    errors = {}
    for weight in ("absolute", "relative"):
        model = realize.fit(data, "rational", tol=1e-2, weight=weight).model
        errors[weight] = np.abs(model(1j * data.omega) / data.values - 1).max()
    assert errors["relative"] < 0.05 < errors["absolute"]


def test_uncertain_and_unweighted_samples_are_ignored():
    values = np.array(LAG.sampled(OMEGA, 0.001).values)
    bad = (OMEGA > 3) & (OMEGA < 5)
    values[bad] += 0.5
    stated = FrequencyResponse(values, omega=OMEGA, uncertainty=np.where(bad, 1e3, 1e-3))
    masked = realize.fit(FrequencyResponse(values, omega=OMEGA), "dead_time", weight=1.0 * ~bad)
    for result in (realize.fit(stated, "dead_time"), masked):
        assert LAG.error_of(result.model, OMEGA) < 5e-4


def test_error_is_the_weighted_relative_norm():
    weight = 1 + OMEGA
    result = realize.fit(NOISY, "dead_time", weight=weight)
    misfit, values = (result.model(1j * OMEGA) - NOISY.values).ravel(), NOISY.values.ravel()
    expected = np.linalg.norm(weight * misfit) / np.linalg.norm(weight * values)
    assert result.error == pytest.approx(expected)


def test_a_robust_fit_leaves_out_exactly_the_glitches():
    values = np.array(NOISY.values)
    values[[1, 40, 41, 150], 0, 0] += [1, 0.3j, -0.5, 0.2]
    result = realize.fit(FrequencyResponse(values, omega=OMEGA), "dead_time", robust=True)
    assert result.model.order == 1
    assert LAG.error_of(result.model, OMEGA) < 2e-3
    assert "4 of 200 values" in result.notes[0]


def test_a_robust_fit_keeps_a_sharp_resonance():
    system = System(lambda s: 1 / (s + 1) + 0.2 / (s * s + 0.05 * s + 36), [])
    result = realize.fit(system.sampled(OMEGA, 0.002), "rational", robust=True)
    assert system.error_of(result.model, OMEGA) < 1e-3
    assert not result.notes


@pytest.mark.parametrize(("system", "structure"), [(LAG, "dead_time"), (DIFFUSIVE, "paths")])
def test_the_value_at_zero_hertz_is_exact(system, structure):
    data, truth = system.sampled(OMEGA + 0.5, 0.01), system.response(np.zeros(1))[0]
    result = realize.fit(data, structure, dc=truth)
    assert result.model(0)[0, 0, 0] == pytest.approx(truth, rel=1e-9)
    assert result.error < 0.012


def test_dc_true_takes_the_sample():
    data = LAG.sampled(OMEGA - OMEGA[0], 0.01)
    model = realize.fit(data, "dead_time", dc=True).model
    assert model(0)[0, 0, 0] == pytest.approx(data.values[0, 0, 0].real, rel=1e-9)


def test_a_wrong_value_at_zero_hertz_is_reported():
    assert "Pinning" in realize.fit(NOISY, "dead_time", order=1, dc=3).notes[0]


def test_a_value_at_zero_hertz_that_the_structure_cannot_have():
    data = System(lambda s: s / (s * s + s + 3), []).sampled(OMEGA)
    with pytest.raises((FitError, InputError), match="0 Hz"):
        realize.fit(data, "integral", dc=1)


def test_other_libraries_data_and_paths(tmp_path):
    network = skrf.Network(f=NOISY.hz, f_unit="hz", s=np.array(NOISY.values) / 4)
    network.write_touchstone(tmp_path / "lag")
    for data in (network, control.frd(NOISY.values.ravel(), OMEGA), tmp_path / "lag.s1p"):
        assert realize.fit(data, "dead_time").delays[0].value == pytest.approx(1.5, abs=2e-3)


def test_progress_reports_each_model():
    seen = []
    result = realize.fit(NOISY, "dead_time", progress=lambda *row: seen.append(row))
    assert ("dead_time", 3, pytest.approx(result.error, rel=1e-3)) in seen


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"structure": "cable"}, "Use one of auto"),
        ({"tol": 5}, "between 0 and 1"),
        ({"order": 2.5}, "whole number"),
        ({"delays": (1, 2)}, "two delays or the bounds"),
        ({"delays": [1, 1]}, "repeat"),
        ({"delays": [-1]}, "delay 1"),
        ({"structure": "rational", "delays": [1]}, "takes no delays"),
        ({"weight": "inverse"}, "'absolute', 'relative'"),
        ({"weight": "uncertainty"}, "no uncertainty"),
        ({"weight": np.ones(3)}, "weight"),
        ({"weight": -OMEGA}, "0 or more"),
        ({"stable": "yes"}, "True or False"),
        ({"dc": True}, "has none"),
        ({"dc": [1, 2]}, "one value for each entry"),
        ({"intersample": "held"}, "for time records"),
    ],
)
def test_bad_options_name_the_cause(options, message):
    with pytest.raises(InputError, match=message):
        realize.fit(NOISY, **options)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (FrequencyResponse([1.0], hz=[1.0]), {}, "one sample"),
        (FrequencyResponse(np.zeros(9), hz=range(9)), {}, "zero at every frequency"),
        (np.ones(9), {}, "not a frequency response"),
        (TimeRecord(t=range(50), u=range(50), y=range(50)), {"passive": True}, "time record"),
    ],
)
def test_bad_data_names_the_cause(data, options, message):
    with pytest.raises(InputError, match=message):
        realize.fit(data, **options)
