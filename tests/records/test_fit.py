"""`fit(record)` against closed-form responses."""

import json
import logging
import pickle
import re

import numpy as np
import pytest

import realize
from realize import TimeRecord
from realize.errors import InputError, RealizeWarning, SingularError
from realize.records import compare
from tests.spectra.plants import Plant, lags, noisy, prbs

T = np.arange(300.0)
LAG = lags(2.0, 30.0, delay=7.3)
BINARY = prbs(len(T), 6)


def step_test(plant=LAG, noise=0.01, at=20):
    """From 40 to 50, about an output of 300."""
    return TimeRecord(t=T, u=40 + 10.0 * (at <= T), y=300 + noisy(10 * plant.step(T - at), noise))


def figures(result):
    (process,) = result.processes
    return [process.gain, *process.time_constants, process.dead_time]


def said(result, text):
    return any(text in note for note in result.notes)


def outcomes(result, group):
    """The rows of the one group of candidates whose name holds this text."""
    rows = [row for row in result.candidates if group in row.group]
    assert [row.chosen for row in rows] == [True] + [False] * (len(rows) - 1)
    return rows


def cramer_rao(simulate, respond, truth, sigma):
    """The least standard error of `respond`, for white noise on `simulate` and an offset."""
    steps = 1e-6 * np.eye(len(truth))
    J, G = (
        np.array([(f(*(truth + step)) - f(*(truth - step))) / 2e-6 for step in steps])
        for f in (simulate, respond)
    )
    return sigma * np.sqrt(np.sum(G.conj() * np.linalg.solve(np.cov(J) * J.shape[1], G), 0).real)


@pytest.fixture(scope="module")
def stepped():
    return realize.fit(step_test())


@pytest.mark.parametrize("truth", [(2, 30, 7.3), (-0.5, 12, 0.6), (3, 40, 9, 21.85)])
def test_a_step_without_noise_is_recovered_exactly(truth):
    result = realize.fit(step_test(lags(*truth[:-1], delay=truth[-1]), noise=0))
    assert figures(result) == pytest.approx(truth, rel=1e-5)
    assert (*result.input_offset, *result.output_offset) == pytest.approx((40, 300))
    assert result.parameter_count == len(truth)


def test_the_model_maps_deviations(stepped):
    s = 1j * np.linspace(0, 0.2, 20)
    assert stepped.model(s).ravel() == pytest.approx(LAG(s), abs=0.01)
    y = realize.simulate(stepped, T, stepped.data.u - stepped.input_offset, intersample="held").y
    error = stepped.data.y - y - stepped.output_offset
    assert np.sqrt(np.mean(error**2)) == pytest.approx(stepped.rms[0], rel=1e-4)
    assert stepped.error == pytest.approx(0.01, rel=0.15)
    assert stepped.stable
    assert stepped.converged


def test_the_result_is_told_in_the_terms_of_process_control(stepped):
    told = re.search(r"gain (\S+), time constant (\S+) s, dead time (\S+) s ±", str(stepped))
    assert list(map(float, told.groups())) == pytest.approx([2, 30, 7.3], rel=0.01)
    written = json.loads(json.dumps(stepped.as_json(), allow_nan=False))
    assert written["processes"][0]["dead_time"] == written["delays"][0]["value"]
    assert written["start"] == ["steady"]


def test_the_candidates_say_why_they_lost(stepped):
    winner, *losers = outcomes(stepped, "Process models of y1")
    assert (winner.structure, winner.order, winner.parameter_count) == ("dead_time", 1, 3)
    assert winner.delays == pytest.approx([7.3], abs=0.1)
    assert all(row.score > 0 for row in losers)
    # A needless zero fits no better, and costs log N.
    zero = next(row for row in losers if (row.order, row.parameter_count) == (1, 4))
    assert zero.score == pytest.approx(np.log(len(T)), abs=0.5)
    assert "It pays 5.7 more in penalties, above all for basic parameters" in zero.reason
    (alone,) = outcomes(stepped, "against state-space")
    assert "No state-space model" in alone.reason


def test_the_standard_error_of_the_response_is_the_cramer_rao_bound(stepped):
    s = 1j * np.array([0, 0.01, 0.05, 0.3])
    bound = cramer_rao(
        lambda gain, lag, delay: 10 * lags(gain, lag, delay=delay).step(T - 20),
        lambda gain, lag, delay: lags(gain, lag, delay=delay)(s),
        np.array([2, 30, 7.3]),
        stepped.rms[0],
    )
    restored = pickle.loads(pickle.dumps(stepped))
    assert restored.response_std(s)[:, 0, 0] == pytest.approx(bound, rel=0.25)


@pytest.mark.parametrize("unit", [1e-9, 3600.0])
def test_units_do_not_matter(stepped, unit):
    record = stepped.data
    result = realize.fit(TimeRecord(t=unit * (T + 500), u=1e-6 * record.u, y=1e4 * record.y))
    assert figures(result) == pytest.approx(figures(stepped) * np.array([1e10, unit, unit]), 1e-3)
    assert (" h)" in str(result)) == (unit > 1)


@pytest.mark.parametrize("pole", [0.0, 0.8])
def test_the_standard_error_matches_the_scatter(pole):
    records = (
        TimeRecord(t=T, u=BINARY, y=noisy(LAG.held(BINARY), 0.05, seed, pole)) for seed in range(6)
    )
    delays = [realize.fit(record, "dead_time", order=1).delays[0] for record in records]
    assert 0.4 < np.sqrt(np.mean([((d.value - 7.3) / d.std) ** 2 for d in delays])) < 1.8


def test_an_oscillator():
    plant = Plant((0.04,), (1, 0.08, 0.04), 4.6)
    (process,) = realize.fit(step_test(plant)).processes
    found = process.gain, process.natural_frequency, process.damping, process.dead_time
    assert found == pytest.approx((1, 0.2, 0.2, 4.6), rel=0.02)


def test_an_inverse_response():
    (process,) = realize.fit(step_test(Plant((-30, 2), (400, 50, 1), 7.3), 0.003)).processes
    found = (*process.leads, *process.time_constants, process.dead_time)
    assert found == pytest.approx((-15, 40, 10, 7.3), rel=0.03)


@pytest.mark.parametrize("stable", [True, False])
def test_an_integrator_reveals_its_point_of_balance(stable):
    u = 50 + 5.0 * ((T >= 50) & (T < 150))
    y = Plant((0.05,), (1, 0), 6.4).held(u - 50) + 0.05 * T
    result = realize.fit(TimeRecord(t=T, u=u, y=noisy(y, 0.003)), stable=stable)
    assert result.processes[0].integrating
    assert [*figures(result), *result.input_offset] == pytest.approx([0.05, 6.4, 49], rel=0.02)
    assert result.stable == said(result, "leaks") == stable
    if not stable:
        with pytest.raises(SingularError):
            result.response_std(0.0)


def test_an_unstable_plant():
    record = step_test(Plant((1,), (80, -1), 5.5), 0.001)
    assert figures(realize.fit(record, stable=False)) == pytest.approx([-1, -80, 5.5], rel=0.03)
    assert realize.fit(record).stable


def test_a_drift_is_not_taken_for_dynamics():
    record = step_test(at=80)
    result = realize.fit(TimeRecord(t=T, u=record.u, y=record.y[:, 0] + 0.02 * T))
    assert [*figures(result), *result.drift] == pytest.approx([2, 30, 7.3, 0.02], rel=0.03)


@pytest.mark.parametrize("at", [1, 3])
def test_little_data_before_the_step(at):
    assert figures(realize.fit(step_test(at=at))) == pytest.approx([2, 30, 7.3], rel=0.02)


def test_a_constant_input_is_a_step_from_zero():
    result = realize.fit(TimeRecord(t=T, u=np.full(len(T), 3.0), y=5 + 3 * LAG.step(T)))
    assert figures(result) == pytest.approx([2, 30, 7.3], rel=1e-5)
    assert said(result, "stepped from 0")


def test_an_initial_state():
    y = LAG.step(T - 60) + 1.5 * np.exp(-T / 30)
    result = realize.fit(TimeRecord(t=T, u=T >= 60, y=noisy(y, 0.005)))
    assert figures(result) == pytest.approx([2, 30, 7.3], rel=0.02)
    assert result.start == ("free",)


def test_a_record_that_begins_in_mid_run():
    u = prbs(600, 6)
    result = realize.fit(TimeRecord(t=T, u=u[300:] + 5, y=LAG.held(u)[300:] + 9))
    assert figures(result) == pytest.approx([2, 30, 7.3], rel=1e-4)
    assert result.output_offset - 2 * (result.input_offset - 5) == pytest.approx([9], rel=1e-4)


@pytest.mark.parametrize("quantum", [0.2, 0.7, 1.0])
def test_quantisation_without_noise_adds_no_features(quantum):
    record = step_test(noise=0)
    rounded = quantum * np.round((record.y + 0.3) / quantum)
    result = realize.fit(TimeRecord(t=T, u=record.u, y=rounded))
    assert figures(result) == pytest.approx([2, 30, 7.3], rel=0.1)


def test_jitter():
    t = np.cumsum(np.random.default_rng(0).uniform(0.6, 1.4, len(T)))
    y = sum(jump * LAG.step(t - at) for jump, at in zip(np.diff(BINARY), t[1:], strict=True))
    assert figures(realize.fit(TimeRecord(t=t, u=BINARY, y=y))) == pytest.approx([2, 30, 7.3], 2e-3)


def test_a_gap_in_which_the_input_moved():
    u = prbs(600, 6)
    record = TimeRecord(dt=1, u=u, y=noisy(LAG.held(u), 0.01))
    result = realize.fit(record[(record.t < 250) | (record.t > 330)])
    assert figures(result) == pytest.approx([2, 30, 7.3], rel=0.01)
    assert said(result, "It is cut at 1")


def test_an_oversampled_log():
    t = 0.005 * np.arange(60_000)
    result = realize.fit(TimeRecord(t=t, u=t >= 20, y=noisy(LAG.step(t - 20), 0.05)))
    assert figures(result) == pytest.approx([2, 30, 7.3], rel=0.005)
    assert said(result, "oversampled")


def test_records_with_their_own_rates_and_offsets():
    fast = TimeRecord(dt=0.25, u=BINARY, y=noisy(LAG.held(BINARY - BINARY[0], 0.25), 0.01) - 4)
    result = realize.fit([step_test(), fast])
    assert figures(result) == pytest.approx([2, 30, 7.3], rel=0.01)
    assert result.output_offset.ravel() == pytest.approx([300, -4], abs=0.05)


def test_glitches_are_named_and_mended_on_request(stepped):
    y = stepped.data.y.copy()
    y[[45, 200, 201], 0] = 0, -9999, 340
    record = TimeRecord(t=T, u=stepped.data.u, y=y)
    assert said(realize.fit(record, "dead_time"), "--robust")
    result = realize.fit(record, "dead_time", robust=True)
    assert figures(result) == pytest.approx(figures(stepped), rel=0.005)
    assert said(result, "The model's values replace 3 glitches, at 45 s, 200 s and 201 s.")
    assert realize.fit(stepped.data, robust=True).notes == stepped.notes


@pytest.mark.parametrize("delay", [0.0, 4.2])
@pytest.mark.parametrize("intersample", ["held", "band_limited"])
def test_half_a_sample_does_not_pass_for_a_delay(intersample, delay):
    plant, omega = lags(2.0, 5.0, delay=delay), np.array([0.03, 0.11, 0.29, 0.53, 0.83])
    u = np.sin(np.outer(T, omega)).sum(axis=1)
    y = plant.held(u) if intersample == "held" else plant.sines(T, omega, np.full(5, -np.pi / 2))
    record = TimeRecord(t=T, u=u, y=noisy(y, 0.003))
    for choice in (intersample, "auto"):
        result = realize.fit(record, intersample=choice)
        assert figures(result) == pytest.approx([2, 5, delay], abs=0.02)
        assert result.intersample == (intersample,)


def test_an_input_of_straight_lines():
    u = prbs(120)
    result = realize.fit(TimeRecord(dt=1, u=u, y=LAG.linear(u)), "dead_time", intersample="linear")
    assert figures(result) == pytest.approx([2, 30, 7.3], rel=1e-5)
    assert result.intersample == ("linear",)


@pytest.mark.parametrize("seed", range(3))
def test_no_delay_is_invented(seed):
    u = prbs(len(T), 4, seed)
    result = realize.fit(TimeRecord(t=T, u=u, y=noisy(lags(1, 20, 4).held(u), 0.05, seed, 0.7)))
    assert result.delays == ()
    assert result.model(0.1j).item() == pytest.approx(lags(1, 20, 4)(0.1j), abs=0.02)


def test_four_dead_times_of_a_two_by_two_plant():
    rows = [
        [lags(1.0, 8, delay=1.4), lags(-0.7, 15, delay=12.7)],
        [lags(0.8, 11, delay=7.25), lags(1.5, 6, delay=4.55)],
    ]
    u = [prbs(500, 4, seed) for seed in (1, 2)]
    y = [noisy(a.held(u[0]) + b.held(u[1]), 0.05, seed) for seed, (a, b) in enumerate(rows)]
    result = realize.fit(TimeRecord(dt=1, u=np.transpose(u), y=np.transpose(y)))
    found = [process.dead_time for process in result.processes]
    assert found == pytest.approx([1.4, 12.7, 7.25, 4.55], abs=0.1)
    truth = np.array([[plant(0.1j) for plant in row] for row in rows])
    assert result.model(0.1j)[0] == pytest.approx(truth, abs=0.02)
    assert (np.abs(result.model(0.1j) - truth) < 3 * result.response_std(0.1j)).all()
    assert sorted(outcomes(result, "models of y2")[0].delays) == pytest.approx(
        [4.55, 7.25], abs=0.1
    )


def test_an_input_that_never_moves_is_named():
    record = step_test()
    result = realize.fit(TimeRecord(t=T, u=np.column_stack([0 * T + 1, record.u]), y=record.y))
    assert result.model(0.0).ravel() == pytest.approx([0, 2], abs=0.01)
    assert said(result, "The effect of u1 is unknown")
    assert np.isfinite(result.response_std(0.0)).ravel().tolist() == [False, True]


def test_a_delay_in_a_loop(caplog):
    # 1 / (5 s + 1 − 0.6 e^(−31.4 s)) by its Fourier series, for a periodic input.
    lines = 2 * np.pi * np.arange(1, 90) / 400
    phasors = np.exp(
        1j * (np.outer(np.arange(400), lines) + np.random.default_rng(0).uniform(0, 7, 89))
    )

    def response(gain, lag, feedback, delay):
        return gain / (1j * lag * lines + 1 - feedback * np.exp(-1j * delay * lines))

    truth = np.array([1, 5, 0.6, 31.4])
    gains = response(*truth)
    record = TimeRecord(dt=1, u=phasors.real.sum(axis=1), y=noisy((phasors @ gains).real, 0.02))
    with caplog.at_level(logging.INFO, "realize.records"):
        result = realize.fit(record)
    assert [(d.kind, d.value) for d in result.delays] == [("loop", pytest.approx(31.4, abs=0.1))]
    assert result.model(1j * lines).ravel() == pytest.approx(gains, abs=0.05)
    assert result.stable
    assert "Chosen: State-space model, loop, 1 state" in caplog.text
    loop, process, *_ = outcomes(result, "against state-space")
    assert (loop.structure, loop.error) == ("loop", result.error)
    assert process.reason.startswith("Process model. It fits worse")
    # The fit also estimates the past, which the bound takes as known.
    bound = cramer_rao(lambda *p: (phasors @ response(*p)).real, response, truth, result.rms[0])
    assert result.response_std(1j * lines).ravel() / bound == pytest.approx(1.1, abs=0.35)


def test_fixed_and_bounded_delays():
    fixed = realize.fit(step_test(), delays=[7.0])
    assert [(delay.value, delay.std) for delay in fixed.delays] == [(7, 0)]
    assert realize.fit(step_test(), delays=[(5, 9)]).delays[0].value == pytest.approx(7.3, abs=0.1)
    bounded = realize.fit(step_test(), "dead_time", delays=[(3, 6)], order=1)
    assert said(bounded, "at one of its bounds")


def test_order_structure_and_progress():
    record, calls = step_test(lags(2.0, 30, 10, delay=7.3)), []
    reduced = realize.fit(record, order=1, progress=lambda *call: calls.append(call))
    # Skogestad's half rule gives 12.3, and the whole lag 17.3.
    assert 12.3 < reduced.delays[0].value < 17.3
    assert reduced.model.order == 1
    assert calls
    overruled = outcomes(reduced, "Process models of y1")[1]
    assert (overruled.order, overruled.score < 0, "order=1" in overruled.reason) == (2, True, True)
    assert not said(reduced, "far off")
    assert not realize.fit(record, "rational").delays


def test_tol_buys_the_smallest_model():
    record = step_test(lags(2.0, 30, 10, delay=7.3), 0.002)
    assert [realize.fit(record, tol=tol).parameter_count for tol in (0.05, 0.003)] == [3, 4]
    with pytest.warns(RealizeWarning, match="misses tol"):
        assert not realize.fit(record, tol=1e-3).converged


def test_an_output_that_ignores_the_input_is_no_success():
    result = realize.fit(TimeRecord(t=T, u=BINARY, y=np.random.default_rng(0).normal(size=len(T))))
    assert (result.converged, result.delays) == (False, ())
    assert said(result, "Check which columns")


def test_one_steady_sine_is_called_too_little():
    record = TimeRecord(t=T, u=np.sin(0.4 * T), y=noisy(np.sin(0.4 * T - 2), 0.02))
    assert said(realize.fit(record), "only 1 sine and")


def test_a_comparison_with_the_fitted_record_repeats_the_fit(stepped):
    assert compare(stepped, stepped.data).error == pytest.approx(stepped.error, rel=1e-4)


@pytest.mark.parametrize(
    ("data", "options", "text"),
    [
        (step_test()[15:23], {}, "too short"),
        (TimeRecord(t=T, u=BINARY, y=0 * T), {}, "y1 never changes"),
        (TimeRecord(t=T, u=0 * T, y=T), {}, "zero throughout"),
        (TimeRecord(t=T, u=np.outer(BINARY, [1, 2]), y=T), {}, "told apart"),
        ([step_test(), TimeRecord(t=T, u=BINARY, y=np.outer(T, [1, 2]))], {}, "outputs"),
        (step_test(), {"intersample": "cubic"}, "band_limited"),
        (step_test(), {"intersample": ["held"] * 2}, "2 entries"),
        (step_test(), {"weight": "relative"}, "'absolute'"),
        (step_test(), {"structure": "foptd"}, "dead_time"),
        (step_test(), {"tol": -1}, "tol"),
        (step_test(), {"order": 1.5}, "order"),
        (step_test(), {"delays": [-1]}, "delay"),
        (step_test(), {"robust": "yes"}, "robust"),
        (step_test(), {"passive": True}, "time record"),
        (step_test(), {"progress": 3}, "progress"),
    ],
)
def test_bad_input_is_refused(data, options, text):
    with pytest.raises(InputError, match=text):
        realize.fit(data, **options)


def test_a_measured_step_test(measurements):
    result = realize.fit(measurements / "time" / "tclab_step.csv")
    assert result.rms[0] < 0.35
    assert result.stable
