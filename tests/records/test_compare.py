import json

import numpy as np
import pytest
from scipy.special import erfcx

from realize import DDAE, StructuredModel, TimeRecord, structures
from realize.errors import InputError, SimulationError
from realize.records import compare, fit_record
from tests.spectra.plants import Plant, lags, noisy, prbs

PLANT = lags(2.0, 8.0, delay=3.4)


def lag(gain=2.0, time_constant=8.0, delay=3.4):
    return DDAE(A=-1 / time_constant, B=[None, gain / time_constant], C=1.0, delays=[0, delay])


def logged(count=600, noise=0.0, seed=0, pole=0.0):
    u = prbs(count, 3, seed)
    return TimeRecord(dt=1.0, u=u, y=noisy(PLANT.held(u), noise, seed, pole))


def test_figures_are_those_of_their_definitions():
    record = logged(noise=0.1)
    found = compare(lag(gain=1.5), record, start="rest", offset=False)
    y = record.y[:, 0]
    e = y - 0.75 * PLANT.held(record.u[:, 0])
    size = np.sqrt(np.trapezoid(record.u[:, 0] ** 2))
    assert found.residual[:, 0] == pytest.approx(e, abs=1e-7)
    assert found.simulated + found.residual == pytest.approx(record.y)
    assert found.fit_percent == pytest.approx(100 * (1 - np.sqrt(np.mean(e**2)) / y.std()))
    assert found.linf_error == pytest.approx(np.abs(e).max() / size)
    assert found.l2_error == pytest.approx(np.sqrt(np.trapezoid(e**2)) / size)
    e, u = e - e.mean(), record.u[:, 0] - record.u.mean()
    by_hand = e[7:] @ u[:-7] / np.sqrt((e @ e) * (u @ u))
    assert found.cross_correlation[found.lags == 7].item() == pytest.approx(by_hand)
    assert found.autocorrelation[found.lags == 2].item() == pytest.approx(e[2:] @ e[:-2] / (e @ e))


def test_the_start_and_the_offset_are_found():
    record = logged()
    u = record.u[:, 0]
    steady = TimeRecord(dt=1.0, u=u + 50, y=PLANT.held(u - u[0]) + 2 * (u[0] + 50) + 7)
    for each, start, offset in (
        (record, "rest", 0),
        (steady, "steady", 7),
        (record[200:], "running", 0),
    ):
        found = compare(lag(), each)
        assert (found.start, found.error < 1e-6) == (start, True)
        assert found.offset == pytest.approx(offset, abs=1e-5)
        assert found.white.all() and found.independent.all()  # noqa: PT018
    assert len(found.record) == 396
    assert found.notes[-1].code == "unknown_past"
    assert "unknown earlier inputs: 4 samples" in found.notes[-1]


def test_a_gap_is_not_simulated_through():
    record = logged()
    found = compare(lag(), record[(record.t < 200) | (record.t > 300)])
    assert found.error < 1e-6
    assert len(found.record) == 495


def test_a_band_limited_input_has_no_hold():
    t, omega, phases = np.arange(400.0), np.array([0.1, 0.37, 0.9]), np.array([1.0, 2.0, 0.3])
    u = np.cos(np.outer(t, omega) + phases).sum(axis=1)
    record = TimeRecord(t=t, u=u, y=PLANT.sines(t, omega, phases))
    assert compare(lag(), record).error < 1e-3
    assert compare(lag(), record, intersample="held").error > 0.05


def test_an_input_of_straight_lines():
    u = prbs(60)
    record = TimeRecord(dt=1.0, u=u, y=PLANT.linear(u))
    assert compare(lag(), record, intersample="linear", start="steady").error < 1e-7
    assert compare(lag(), record, intersample="held", start="steady").error > 0.05


def test_a_whole_delay_passes_a_jump_on():
    u = prbs(100)
    record = TimeRecord(dt=0.1, u=u, y=np.append(np.zeros(3), u[:-3]))
    assert compare(DDAE(D=[0.0, 1.0], delays=[0, 0.3]), record).error < 1e-9


def test_integrators_unstable_and_fractional_models():
    t, u = np.arange(300.0), prbs(300, 5)
    for pole in 0.0, 0.02:
        record = TimeRecord(t=t, u=u, y=5 + Plant((1.0,), (1.0, -pole)).held(u))
        assert compare(DDAE(A=pole, B=1.0, C=1.0), record[100:]).error < 1e-5
    half = StructuredModel(structures.fractional(0.5), A=[1.0, -1.0], B=1.0, C=1.0)
    assert half(4.0).item() == pytest.approx(1 / 3)
    step = TimeRecord(t=t / 10, u=t >= 10, y=1 - erfcx(np.sqrt(np.maximum(t / 10 - 1, 0))))
    assert np.median(np.abs(compare(half, step).residual)) < 1e-3


@pytest.mark.parametrize("pole", [0.0, 0.9])
def test_residual_tests_pass_the_true_model_and_not_a_late_one(pole):
    records = [logged(noise=0.1, seed=seed, pole=pole) for seed in range(12)]
    true = [compare(lag(), record, start="rest") for record in records]
    assert sum(each.independent[0] for each in true) >= 11
    assert sum(each.white[0] for each in true) in ((0,) if pole else (11, 12))
    late = compare(lag(delay=3.9), records[0])
    assert not late.independent[0]
    assert "misses some dynamics" in str(late)


def test_a_result_brings_its_offsets():
    base = logged(noise=0.05)
    record = TimeRecord(t=base.t, u=base.u + 40, y=base.y + 300)
    result = fit_record(record[100:350])
    assert compare(result, record[100:350]).error == pytest.approx(result.error, rel=0.05)
    found = compare(result, record[350:], offset=False)
    assert found.fit_percent[0] > 94
    assert json.loads(json.dumps(found.as_json()))["samples"] == len(found.record)


def test_each_output_has_its_own_figures():
    u = np.column_stack([prbs(300, 2, 1), prbs(300, 2, 2)])
    y = np.column_stack([lags(1, 5).held(u[:, 0]), lags(1, 5).held(u.sum(axis=1))])
    model = DDAE(A=-np.eye(2) / 5, B=np.eye(2) / 5, C=np.eye(2))
    found = compare(model, TimeRecord(dt=1.0, u=u, y=y, input_names=["fuel", "air"]), start="rest")
    assert found.independent.tolist() == [True, False]
    assert "with fuel" in str(found)


@pytest.mark.parametrize(
    ("model", "record", "options", "text"),
    [
        ("lag", logged(), {}, "not a model"),
        (lag(), np.ones(9), {}, "not a time record"),
        (lag(), [logged()], {}, "one record"),
        (lag(), logged()[:8], {}, "too short"),
        (lag(), logged(), {"start": "cold"}, "'steady'"),
        (DDAE(D=np.ones((2, 1))), logged(), {}, "differ in outputs"),
    ],
)
def test_bad_input_is_named(model, record, options, text):
    with pytest.raises(InputError, match=text):
        compare(model, record, **options)


def test_an_overflow_is_an_error():
    with pytest.raises(SimulationError, match="overflow"):
        compare(DDAE(A=0.5, B=1.0, C=1.0), logged())
