import json

import control
import numpy as np
import pytest
from scipy.optimize import curve_fit

import realize
from realize import DDAE, FrequencyResponse, TimeRecord
from realize._core.notes import find_note
from realize.errors import AnalysisError, InputError, RealizeWarning
from realize.greybox import (
    Disturbance,
    Free,
    Model,
    estimate,
    kalman_filter,
    log_likelihood,
    simulate,
    starting_values,
)
from realize.records import compare
from tests.greybox.examples import bodies, mass
from validation.greybox_models import TABLE_1, TCLAB_START, drive, drive_run, tclab

T = np.arange(300) * 0.1
STEPS = np.repeat(np.random.default_rng(0).normal(size=30), 10)


def lag(rate=1.0, **options):
    return Model(
        lambda x, dx, u, p: dx.a == p.gain * u.b - p.rate * x.a,
        variables="a",
        inputs="b",
        parameters={"gain": Free(rate), "rate": Free(rate, lower=0)},
        **options,
    )


def pipe(**values):
    def equations(x, dx, u, p):
        return [
            p.lag * dx.a == u.delayed(p.tau).b - x.a - x.back,
            x.back == 0.4 * x.delayed(p.loop).a,
        ]

    parameters = {name: Free(value, lower=0) for name, value in values.items()}
    return Model(equations, variables="a back", inputs="b", outputs="a", parameters=parameters)


def assert_recovers(result, **truth):
    assert result.converged
    for name, expected in truth.items():
        value, std = result.parameters[name]
        assert abs(value - expected) < 3.5 * std < abs(expected) / 2, name


def test_output_error_is_nonlinear_least_squares():
    def response(t, gain, rate, first):
        return gain / rate + (first - gain / rate) * np.exp(-rate * t)

    y = response(T, 3, 0.5, -2) + 0.05 * np.random.default_rng(1).normal(size=len(T))
    values, covariance = curve_fit(response, T, y, [3, 0.5, -2])
    result = estimate(lag(), TimeRecord(t=T, u=1 + 0 * T, y=y), criterion="output_error")
    found, stds = np.transpose([result.parameters["gain"], result.parameters["rate"]])
    assert np.allclose([*found, result.initial[0]["a"]], values, rtol=1e-4)
    assert np.allclose(stds, np.sqrt(np.diag(covariance)[:2]), rtol=0.01)
    assert result.correlation[0, 1] == pytest.approx(covariance[0, 1] / stds.prod(), rel=0.02)
    assert np.allclose(result.simulated[0][:, 0], response(T, *values), atol=1e-4)
    s = np.array([0, 0.5j, 3j])
    slopes = np.array([1 / (s + values[1]), -values[0] / (s + values[1]) ** 2])
    variances = np.einsum("ik,ij,jk->k", slopes, covariance[:2, :2], slopes.conj()).real
    assert result.response_std(s)[:, 0, 0] == pytest.approx(np.sqrt(variances), rel=0.01)


def test_the_response_of_two_gains_has_the_standard_error_of_a_regression():
    model = Model(
        lambda x, u, p: x.a == p.g * p.h * u.b + p.idle * u.c,
        variables="a",
        inputs="b c",
        parameters={"g": Free(1.0), "h": Free(1.0), "idle": Free(1.0)},
        noise=0.1,
    )
    record = simulate(model.with_values(g=2), T, np.column_stack([STEPS, 0 * T])).record
    with pytest.warns(RealizeWarning, match="cannot determine"):
        result = estimate(model, record)
    # Neither g nor h is determined, but their product is. The input c never moves.
    expected = [0.1 / np.linalg.norm(STEPS), np.inf]
    assert result.response_std(2j)[0, 0] == pytest.approx(expected, rel=1e-6)
    assert [note.code for note in result.notes] == ["undetermined"] * 2


def test_the_search_is_logged_and_listed(caplog):
    record, seen = simulate(lag(noise=0.01).with_values(gain=3), T, STEPS).record, []
    with caplog.at_level("DEBUG", logger="realize.greybox"):
        result = estimate(lag(), record, progress=lambda k, value: seen.append(value))
    assert caplog.text.count("Iteration") == len(seen) > 1
    assert seen[-1] == result.log_likelihood
    (row,) = result.candidates
    assert (row.chosen, row.score, row.error) == (True, 0, result.error)
    assert f"converged in {len(seen)} iterations" in row.reason
    assert result.as_json().keys() > realize.FitResult.as_json(result).keys()


@pytest.mark.parametrize(
    ("truth", "asked", "u"),
    [("linear", "linear", STEPS), ("held", "auto", STEPS), ("band_limited", "auto", np.sin(T))],
)
def test_the_inputs_between_samples_are_used_and_reported(truth, asked, u):
    record = simulate(lag().with_values(gain=3), T, u, intersample=truth).record
    result = estimate(lag(noise=1e-3), record, intersample=asked)
    assert result.intersample == (truth,)
    assert result.physical.values == pytest.approx({"gain": 3, "rate": 1}, rel=1e-4)
    assert compare(result, record).error < 1e-4


def test_auto_refuses_inputs_that_differ():
    model = Model(lambda x, u: x.a == u.b + u.c, variables="a", inputs="b c")
    with pytest.raises(InputError, match="b looks 'held' and c looks 'band_limited'"):
        simulate(model, T, np.column_stack([STEPS, np.sin(T)]), intersample="auto")


def test_a_band_limited_input_passes_through_a_delay():
    model = Model(lambda x, dx, u: dx.a == u.delayed(0.25).b, variables="a", inputs="b")
    run = simulate(model, T[:50], np.sin(T[:50]), intersample="band_limited")
    assert run["a"] == pytest.approx(1 - np.cos(np.maximum(T[:50] - 0.25, 0)), abs=1e-6)


def test_a_constant_into_an_integrator_is_reported_as_drift():
    model = lag(noise=0.01).replace(equations=lambda dx, u, p: dx.a == p.gain * u.b - 0.3)
    record = simulate(model, T, STEPS).record
    result = estimate(model, [record, record], fixed="rate", initial={"a": 0})
    assert result.drift == pytest.approx(np.full((2, 1), -0.3))
    assert result.start == ("given",)


def test_a_constant_error_fails_the_residual_tests():
    record = simulate(lag(noise=0.01), T, STEPS).record
    shifted = TimeRecord(t=T, u=STEPS, y=record.y + 0.01)
    result = estimate(lag(), shifted, fixed="gain rate", initial="rest")
    assert [note.code for note in result.notes] == ["residual_misfit"]


def test_the_likelihood_finds_an_intensity_and_a_corner():
    source = Disturbance("q", denominator=[1, "corner"])
    parameters = {"q": Free(0.2, lower=0), "corner": Free(0.5, lower=0)}
    model = bodies(source, "v1 f", parameters=parameters, noise=None)
    t = np.cumsum(np.random.default_rng(0).uniform(0.05, 0.3, 1500))
    record = simulate(model.replace(noise=0.1).with_values(q=3, corner=2), t, np.sin(t)).record
    missing = np.random.default_rng(1).random(record.y.shape) < 0.1
    result = estimate(model, record, missing=missing)
    assert_recovers(result, **{"q": 3, "corner": 2, "noise of v1": 0.1})
    assert list(result.initial[0]) in (["v1"], ["v2"])
    assert result.log_likelihood == pytest.approx(log_likelihood(result, record, missing=missing))
    assert np.nanstd(result.innovations[0]) == pytest.approx(1, abs=0.01)


def test_fitting_the_first_sample_does_not_drive_the_noise_to_zero():
    model = Model(lambda dx, w: dx.a == w.v, variables="a", disturbances="v")
    record = simulate(model.replace(noise=0.15), T).record
    assert 0.1 < estimate(model, record).parameters["noise of a"][0] < 0.2


def test_exact_data_gives_exact_values_in_nanoseconds():
    rate = 1e9
    truth = lag().with_values(gain=-30 * rate, rate=0.4 * rate)
    records = [simulate(truth, T / rate, STEPS * k, initial={"a": k}).record for k in (1, 2)]
    result = estimate(lag(rate), records)
    assert result.converged
    assert result.physical.values == pytest.approx(truth.values, rel=1e-7)
    assert [first["a"] for first in result.initial] == pytest.approx([1, 2])


def test_the_drive_has_an_undetermined_scaling():
    with pytest.warns(RealizeWarning, match="multiplying d, c, J1 and J2 by λ, and R by 1/λ"):
        result = estimate(drive(0), drive_run(0, 300).record)
    assert [name for name in TABLE_1 if np.isfinite(result.parameters[name][1])] == ["k"]
    value, std = result.combinations["J2·R"]
    assert abs(value - 4.17e-4 * 4.6) < 3 * std < value / 2
    assert "not determined" in str(result)
    assert (
        json.loads(json.dumps(result.as_json(), allow_nan=False))["parameters"]["R"]["std"] is None
    )


@pytest.mark.parametrize(
    ("rate", "formula", "value"),
    [
        (lambda p: p.a + p.b, "a + b", 3.0),
        (lambda p: p.a - 2.5 * p.b, "a − 2.5 b", 3.0),
        (lambda p: p.a / p.b**2, "a/b^2", 3.0),
        (lambda p: p.a + np.exp(p.b), None, None),
    ],
)
def test_what_is_determined_is_named(rate, formula, value):
    model = Model(
        lambda x, dx, u, p: dx.y == u.b - rate(p) * x.y,
        variables="y",
        inputs="b",
        parameters={"a": Free(4.0, lower=0), "b": Free(1.0, lower=0)},
    )
    record = simulate(lag(noise=0.01).with_values(rate=3), T, STEPS).record
    with pytest.warns(RealizeWarning, match="cannot determine a and b"):
        result = estimate(model, record)
    assert [set(direction) for direction in result.undetermined] == [{"a", "b"}]
    assert list(result.combinations) == ([formula] if formula else [])
    if formula:
        plain = estimate(lag(), record, fixed="gain").parameters["rate"]
        assert result.combinations[formula] == pytest.approx(plain, rel=1e-3)


def test_a_guess_next_to_zero_does_not_freeze_a_parameter():
    record = simulate(lag(noise=0.01).with_values(gain=3), T, STEPS).record
    assert_recovers(estimate(lag().with_values(gain=1e-30), record), gain=3, rate=1)


def test_a_bound_is_kept_and_named():
    record = simulate(mass(2, 3, noise=0.01), T, STEPS).record
    result = estimate(mass().with_values(k=Free(1, lower=0.5, upper=2.5)), record)
    assert result.physical.values["k"] == pytest.approx(2.5)
    assert any(note.code == "at_bound" and "k is at a bound" in note for note in result.notes)


def test_coloured_residuals_widen_the_intervals():
    model = Model(
        lambda x, u, w, p: x.a == p.gain * u.b + w.v,
        variables="a",
        inputs="b",
        parameters={"gain": Free(1.0), "q": Free(1.0, lower=0)},
        disturbances={"v": Disturbance("q", denominator=[1, 1])},
    )
    t = np.arange(5000) * 0.1
    u = np.sin(0.3 * t)
    result = estimate(model, simulate(model, t, u).record, criterion="output_error")
    # The noise spectrum at the input's frequency, over the input's energy.
    expected = np.sqrt(1 / (1 + 0.3**2) / (0.1 * u @ u))
    assert result.parameters["gain"][1] == pytest.approx(expected, rel=0.35)
    assert "not estimated: q" in find_note(result.notes, "not_estimated")


def test_delays_by_output_error():
    truth = {"lag": 0.8, "tau": 0.73, "loop": 1.27}
    record = simulate(pipe(**truth).replace(noise=0.01), T[:100], STEPS[:100]).record
    result = estimate(pipe(lag=1, tau=0.6, loop=1.1), record)
    assert result.criterion == "output_error"
    assert_recovers(result, **truth)
    assert [delay.kind for delay in result.delays] == ["path", "loop"]
    assert result.delays[0].std == pytest.approx(result.parameters["tau"][1], rel=1e-4)
    assert realize.stability(result).stable


def test_delays_by_frequency_from_a_black_box_start():
    truth, omega = {"lag": 0.8, "tau": 7.3, "loop": 1.27}, np.linspace(0.02, 10, 300)
    noise = np.random.default_rng(0).normal(size=(300, 2)) @ [0.003, 0.003j]
    data = FrequencyResponse(pipe(**truth).to_ddae()(1j * omega)[:, 0, 0] + noise, omega=omega)
    start = starting_values(pipe(lag=5, tau=0.5, loop=1), realize.fit(data, "dead_time", order=2))
    assert_recovers(estimate(start, data), **truth)


def test_the_frequency_criterion_takes_improper_models():
    model = Model(
        lambda x, dx, u, p: [x.v == u.source, x.i == p.C * dx.v + x.v / p.R],
        variables="v i",
        inputs="source",
        outputs="i",
        parameters={"C": Free(1e-10, lower=0), "R": Free(100, lower=0)},
    )
    omega = np.geomspace(1e3, 1e9, 40)
    result = estimate(model, control.frd(2e-9j * omega + 1 / 470, omega), weight="relative")
    assert result.physical.values == pytest.approx({"C": 2e-9, "R": 470}, rel=1e-7)


def test_the_frequency_criterion_allows_for_the_aliases_of_a_held_input():
    u = np.random.default_rng(0).normal(size=2000)
    truth = lag().with_values(gain=30, rate=20)
    result = estimate(
        lag(10), simulate(truth, np.arange(2000) * 0.1, u).record, criterion="frequency"
    )
    assert result.physical.values == pytest.approx(truth.values, rel=1e-6)


def test_a_discrete_model_is_estimated():
    model = Model(
        lambda x, x_next, u, w, p: x_next.a == p.pole * x.a + u.b + w.e,
        variables="a",
        inputs="b",
        parameters={"pole": Free(0.1)},
        disturbances={"e": Disturbance(0.01)},
        dt=0.1,
    )
    result = estimate(
        model, simulate(model.replace(noise=0.2).with_values(pole=0.8), T, STEPS).record
    )
    assert_recovers(result, pole=0.8)
    pole = result.physical.values["pole"]
    assert result.model(2j)[0, 0, 0] == pytest.approx(1 / (np.exp(0.2j) - pole))
    assert result.stable


def test_example_12_1_by_coefficients():
    match = starting_values(mass(), control.tf(1, [2, 3, 0.01]), method="coefficients")
    assert match.physical.values == pytest.approx({"m": 2, "k": 3}, rel=1e-8)
    assert match.cost == pytest.approx(1e-4, rel=1e-8)


@pytest.mark.parametrize(("entry", "m", "k"), [(-0.005, 1.99994, 2.99529), (0, 2, 3)])
def test_example_12_1_by_the_transformation(entry, m, k):
    box = DDAE(A=[[0, 1], [entry, -1.5]], B=[0, 1], C=[0.5, 0])
    match = starting_values(mass(), box, method="transformation")
    assert match.physical.values == pytest.approx({"m": m, "k": k}, abs=5e-6)


@pytest.mark.parametrize("method", ["response", "coefficients", "transformation"])
def test_starting_values_for_a_singular_model(method):
    def equations(x, dx, u, p):
        return [p.m * dx.v == u.b - x.drag, x.drag == p.k * x.v]

    model = mass().replace(equations=equations, variables="v drag", inputs="b", outputs="v")
    match = starting_values(model, control.tf(1, [40, 0.3]), method=method)
    assert match.physical.values == pytest.approx({"m": 40, "k": 0.3}, rel=1e-4)


def test_tclab_fits_and_filters(measurements):
    record = realize.read(measurements / "time" / "tclab_two_heaters.txt")
    result = estimate(tclab(), record, initial=TCLAB_START)
    assert result.converged
    assert not result.undetermined
    errors = kalman_filter(result, record, initial=TCLAB_START).y - record.y
    assert np.sqrt(np.mean(errors**2)) < 0.1


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (lag(noise=1), {"fixed": "gain rate"}, "nothing to estimate"),
        (lag(), {"fixed": "gian"}, "Did you mean 'gain'"),
        (lag(), {"criterion": "ml"}, "'likelihood'"),
        (lag(), {"weight": "relative"}, "for the frequency criterion"),
        (lag(), {"missing": T > 0.15}, "2 measured values cannot give 3"),
        (pipe(lag=1, tau=1, loop=1), {"criterion": "likelihood"}, "output_error"),
        ("model.py", {}, "not a grey-box model"),
    ],
)
def test_faulty_requests_are_explained(model, options, message):
    with pytest.raises(InputError, match=message):
        estimate(model, TimeRecord(t=T, u=STEPS, y=np.sin(T)), **options)


def test_an_unstable_plant_in_a_loop_needs_the_likelihood():
    rng, state, samples = np.random.default_rng(0), 0.0, []
    for _ in range(500):
        y = state + 0.05 * rng.normal()
        samples.append((rng.normal() - 4 * y, y))
        state = np.exp(0.2) * state + np.expm1(0.2) / 2 * samples[-1][0] + 0.1 * rng.normal()
    u, y = np.transpose(samples)
    record = TimeRecord(t=1.7e9 + 0.1 * np.arange(500), u=u, y=y)
    model = Model.from_matrices(
        lambda p: {"A": p.a, "B": p.b, "G": p.g},
        parameters={"a": Free(1), "b": Free(0.5), "g": Free(1, lower=0)},
    )
    result = estimate(model, record)
    assert_recovers(result, a=2, b=1)
    assert "simulation diverges" in str(result)
    with pytest.raises(AnalysisError, match="unstable"):
        estimate(model, record, criterion="output_error")


def test_the_rest_of_the_toolbox_takes_the_result(tmp_path):
    model = lag().replace(
        equations=lambda x, dx, u, p: dx.a == p.gain * u.b - p.rate * (x.a - 20), noise=0.01
    )
    record = simulate(model.with_values(gain=9), T, np.sin(5 * T), initial={"a": 20}).record
    result = estimate(model, record)
    assert result.output_offset == pytest.approx([20])
    assert compare(result, record).error == pytest.approx(result.error, rel=0.05)
    realize.write_report(result, tmp_path / "page.html")
    assert dict(result._rows())["gain"] in (tmp_path / "page.html").read_text("utf-8")
