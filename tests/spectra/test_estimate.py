from functools import cache

import numpy as np
import pytest
from scipy import signal

from realize import fit
from realize.errors import InputError
from realize.measurements import TimeRecord
from realize.spectra import estimate_response, multisine
from tests.spectra.plants import Plant, lags, noisy, prbs

PLANT = lags(2.0, 8.0, 3.0, delay=4.3)
RESONANT = Plant((0.25,), (1, 0.01, 0.25), 1.5)


def errors(response, plant=PLANT, entry=(0, 0)):
    return np.abs(response.values[:, *entry] - plant(1j * response.omega))


def scores(response, plant=PLANT, entry=(0, 0)):
    """The root mean square of the errors over the stated uncertainties."""
    return np.sqrt(np.mean((errors(response, plant, entry) / response.uncertainty[:, *entry]) ** 2))


def sines_record(omega, t, plant=PLANT, noise=0.0, seed=0):
    phases = np.random.default_rng(seed).uniform(0, 2 * np.pi, len(omega))
    u = np.cos(np.outer(t, omega) + phases).sum(axis=1)
    return TimeRecord(t=t, u=u + 3, y=noisy(plant.sines(t, omega, phases), noise, seed) + 20)


LINES = 2 * np.pi / 2000 * np.array([1, 3, 10, 27, 74, 206, 500])


@pytest.mark.parametrize("count", [4000, 4001])
def test_lstfe_is_exact_once_the_transient_has_died(count):
    response = estimate_response(sines_record(LINES, 0.5 * np.arange(count)))
    np.testing.assert_allclose(response.omega, LINES, rtol=1e-12)
    assert errors(response).max() < 1e-11
    assert "lsTFE at 7 line" in response.notes[-1]


def test_lstfe_solves_the_ridge_problem_of_the_thesis():
    t, omega = np.arange(400.0), 2 * np.pi / 400 * np.array([4, 20, 48])
    record = sines_record(omega, t, noise=0.1)
    response = estimate_response(record, method="lstfe", transient=0.2499, regularization=0.1)
    spectrum = np.fft.fft(record.u[:, 0])[[4, 20, 48]]
    F = spectrum * np.exp(1j * np.outer(t[100:], omega)) / 400
    beta = 0.1 * np.linalg.norm(F[:, 0]) ** 2
    direct = np.linalg.solve(F.conj().T @ F + beta * np.eye(3), F.conj().T @ record.y[100:, 0])
    np.testing.assert_allclose(response.values[:, 0, 0], direct, rtol=1e-9)


def test_lines_off_the_grid_are_found():
    omega = np.array([0.0517, 0.2345, 0.71, 1.9])
    response = estimate_response(sines_record(omega, 0.5 * np.arange(3777)))
    np.testing.assert_allclose(response.omega, omega, rtol=1e-7)
    assert errors(response).max() < 1e-6


def test_lstfe_uses_the_true_times_of_an_uneven_record():
    t = np.delete(0.5 * np.arange(4000), np.s_[2000:2300])
    t[1:] += np.random.default_rng(0).uniform(-0.1, 0.1, len(t) - 1)
    response = estimate_response(sines_record(LINES, t), method="lstfe", omega=LINES)
    assert errors(response).max() < 1e-11


def test_lstfe_states_its_error():
    omega = 2 * np.pi / 2000 * np.arange(3, 600, 5)
    assert 0.8 < scores(estimate_response(sines_record(omega, np.arange(2000.0), noise=0.1))) < 1.2


def test_experiments_at_different_rates_merge():
    slow = sines_record(LINES[:5], 2.0 * np.arange(1000))
    fast = sines_record(np.append(LINES[4], [1.7, 3.1]), 0.1 * np.arange(20000))
    response = estimate_response([slow, fast])
    assert len(response) == 7
    assert errors(response).max() < 1e-6


def test_half_a_sample_does_not_pass_for_a_delay():
    u = multisine(omega=LINES[:6], period=2000, dt=0.5).u[:, 0]
    record = TimeRecord(dt=0.5, u=u, y=PLANT.held(u, 0.5))
    for intersample, added in [("held", 0), ("band_limited", 0.25)]:
        response = estimate_response(record, intersample=intersample)
        lag = -np.angle(response.values[:, 0, 0] / PLANT(1j * response.omega)) / response.omega
        np.testing.assert_allclose(lag, added, atol=1e-3)
    assert "250 ms shorter" in estimate_response(record).notes[0]


def test_an_input_of_straight_lines():
    u = np.random.default_rng(0).normal(size=2000)
    record = TimeRecord(dt=1, u=u, y=PLANT.linear(u))
    linear, smooth = (
        estimate_response(record, intersample=how, omega=[0.2, 0.5, 1.0])
        for how in ("linear", "band_limited")
    )
    assert errors(linear).max() < 1e-4 < 3e-3 < errors(smooth).max()
    assert scores(linear) < 2
    assert [note.code for note in linear.notes] == ["intersample", "method"]


@pytest.mark.parametrize("plant", [PLANT, RESONANT])
def test_local_method_removes_the_transient(plant):
    u = prbs(5000)
    record = TimeRecord(dt=0.25, u=u, y=plant.held(u, 0.25))[1000:]
    local, plain = (estimate_response(record, method=name) for name in ("auto", "etfe"))
    assert errors(local, plant).max() < 0.02 * errors(plain, plant).max()
    assert scores(local, plant) < 2


@pytest.mark.parametrize("pole", [0.0, 0.9])
def test_local_method_states_its_error(pole):
    u = prbs(8000, 2)
    response = estimate_response(TimeRecord(dt=1, u=u, y=noisy(PLANT.held(u), 0.1, pole=pole)))
    assert 0.75 < scores(response) < 1.35


def test_what_a_chirp_does_not_reach_is_left_out():
    t = np.arange(4000.0)
    u = signal.chirp(t, 0.002, t[-1], 0.05, phi=90)
    record = TimeRecord(t=t, u=u, y=noisy(PLANT.held(u), 0.01))
    response = estimate_response(record, intersample="held")
    assert 0.045 < response.hz[-1] < 0.06
    assert np.median(errors(response)) < 0.005
    assert "left out" in response.notes[-1]


def test_step_test():
    t = 0.25 * np.arange(600)
    record = TimeRecord(t=t, u=t >= 10, y=noisy(PLANT.step(t - 10), 0.01))
    response = estimate_response(record)
    assert errors(response)[:8].max() < 0.02
    assert 0.7 < scores(response) < 1.4
    assert any("not settled" in note for note in estimate_response(record[:120]).notes)


PLANTS = [[PLANT, lags(-1, 5.0, delay=2.0)], [lags(0.5, 4.0, 9.0), lags(3, 12.0, delay=7.7)]]


def two_by_two(u, noise=0.01):
    rows = [sum(plant.held(u[:, j]) for j, plant in enumerate(row)) for row in PLANTS]
    y = np.transpose([noisy(row, noise, seed) for seed, row in enumerate(rows)])
    return TimeRecord(dt=1, u=u, y=y)


@cache
def experiments(design):
    lines = {"omega": np.arange(1, 50) * np.pi / 300, "period": 600, "dt": 1, "periods": 6}
    first, second, wave = prbs(4000), prbs(4000, seed=1), multisine(**lines).u
    inputs = {
        "together": [np.transpose([first, second])],
        "in turn": [np.transpose([first, 0 * first]), np.transpose([0 * first, second])[:3000]],
        "interleaved": [multisine(**lines, inputs=2).u],
        "orthogonal": [wave * [1, 1], wave * [1, -1]],
    }
    return [two_by_two(u) for u in inputs[design]]


@pytest.mark.parametrize("design", ["together", "in turn", "interleaved", "orthogonal"])
def test_several_inputs(design):
    response = estimate_response(experiments(design), intersample="held")
    response = response[response.omega < 0.5]
    for i, j in np.ndindex(2, 2):
        assert np.median(errors(response, PLANTS[i][j], (i, j))) < 0.02
        assert scores(response, PLANTS[i][j], (i, j)) < 1.6


def test_inputs_that_share_their_lines_are_refused():
    with pytest.raises(InputError, match="shares its lines"):
        estimate_response(experiments("orthogonal")[0])


def test_a_record_is_cut_at_a_gap():
    u = prbs(3000)
    record = TimeRecord(dt=1, u=u, y=PLANT.held(u))
    response = estimate_response(record[(record.t < 1400) | (record.t > 1600)])
    assert errors(response)[response.omega < 1].max() < 5e-3
    assert "cut at 1" in response.notes[1]


def test_jitter_is_resampled_openly():
    t = np.arange(1500.0) + np.random.default_rng(0).uniform(-0.2, 0.2, 1500)
    u = prbs(1500, 3)
    y = PLANT.step(t[:, None] - t) @ np.diff(u, prepend=0)
    response = estimate_response(TimeRecord(t=t, u=u, y=y))
    assert errors(response)[response.omega < 1].max() < 0.02
    assert any("resampled" in note for note in response.notes)


def test_units_do_not_matter():
    u = prbs(1000)
    y = noisy(PLANT.held(u), 0.05)
    one = estimate_response(TimeRecord(dt=1, u=u, y=y))
    other = estimate_response(TimeRecord(dt=1e-9, u=1e6 * u, y=1e-6 * y))
    np.testing.assert_allclose(other.values * 1e12, one.values, rtol=1e-7)
    np.testing.assert_allclose(other.omega * 1e-9, one.omega)


@pytest.mark.parametrize(
    ("u", "options", "message"),
    [
        (np.ones(100), {}, "never changes"),
        (prbs(30), {}, "too few"),
        (prbs(100), {"method": "welch"}, "Use one of"),
        (prbs(100), {"method": "lstfe"}, "not a sum of separate sines"),
        (prbs(100), {"intersample": "zoh"}, "'held'"),
        (prbs(100), {"transient": 1}, "fraction"),
        (prbs(100), {"method": "lstfe", "hz": [2]}, "half the sample rate"),
        (np.outer(prbs(100), [1, 2]), {}, "move together"),
        (np.outer(prbs(100), [1, 0]), {}, "u2 excites no frequency"),
    ],
)
def test_bad_input_names_the_cause(u, options, message):
    with pytest.raises(InputError, match=message):
        estimate_response(TimeRecord(dt=1, u=u, y=prbs(len(u), seed=5)), **options)


def test_a_fit_does_not_count_overlapping_windows_twice():
    plant, u = lags(2.0, 30, 8, delay=12.3), prbs(4000, 3, 1)
    record = TimeRecord(dt=1, u=u, y=noisy(plant.held(u), 0.05, 1))
    result = fit(estimate_response(record[(record.t < 1500) | (record.t > 1800)]))
    (delay,) = result.delays
    assert result.model.order == 2
    assert abs(delay.value - 12.3) < 3 * delay.std


def test_a_sharp_resonance_keeps_its_peak():
    plant, u = Plant((0.25,), (1, 0.004, 0.25)), prbs(2000)
    response = estimate_response(TimeRecord(dt=1, u=u, y=noisy(plant.held(u), 1e-3)))
    assert np.abs(response.values).max() == pytest.approx(125, rel=0.1)
