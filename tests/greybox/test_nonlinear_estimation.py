from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client
from scipy import stats
from scipy.optimize import curve_fit

import realize
from realize import TimeRecord
from realize.errors import AnalysisError, InputError, RealizeWarning
from realize.greybox import (
    Disturbance,
    Free,
    Model,
    estimate,
    kalman_filter,
    linearize,
    log_likelihood,
    mean_response,
    particle_filter,
    simulate,
)
from validation.nonlinear_models import gerdin_pendulum, gusty_lag, gusty_record, reactor_pair


def within(result, name, truth, sigmas=3.5):
    value, std = result.parameters[name]
    return abs(value - truth) < sigmas * std


@pytest.mark.parametrize("order", [1, 2])
def test_the_reactors_delay_is_recovered(order):
    model, t = reactor_pair().with_values(order=order), np.arange(0, 60, 0.25)
    record = simulate(model.replace(noise=0.002), t, 1 + 0.5 * np.sign(np.sin(0.3 * t))).record
    result = estimate(model.with_values(tau=1.0, k0=2e5), record, initial="rest")
    assert within(result, "tau", 2.3)
    assert within(result, "k0", 5e5)
    assert result.parameters["tau"][1] < 0.05


def test_output_error_matches_least_squares_on_the_closed_form(tmp_path):
    def logistic(t, r, K, start):
        return K / (1 + (K / start - 1) * np.exp(-r * t))

    t = np.linspace(0, 10, 200)
    y = logistic(t, 0.9, 5, 0.2) + np.random.default_rng(0).normal(0, 0.05, len(t))
    model = Model(
        lambda x, dx, p: dx.n == p.r * x.n * (1 - x.n / p.K),
        variables="n",
        parameters={"r": Free(0.4, lower=0), "K": Free(2.0, lower=0)},
    )
    result = estimate(model, TimeRecord(t=t, u=0 * t, y=y))
    values, covariance = curve_fit(logistic, t, y, [1, 5, 0.2])
    found = np.array([result.parameters["r"], result.parameters["K"]])
    assert found[:, 0] == pytest.approx(values[:2], 1e-4)
    assert found[:, 1] == pytest.approx(np.sqrt(np.diag(covariance))[:2], 0.03)
    with pytest.raises(InputError, match=r"needs a linear model.*linearize"):
        realize.write_report(result, tmp_path / "page.html")


def test_the_mean_removes_the_bias_of_output_error():
    record, options = gusty_record(seed=0, samples=2500), {"initial": "rest", "fixed": "power"}
    plain = estimate(gusty_lag(), record, criterion="output_error", **options)
    mean = estimate(plain, record, realizations=32, noise_step=0.1, **options)
    assert plain.parameters["gain"][0] == pytest.approx(2.0 * 1.25, rel=0.03)
    assert within(mean, "gain", 2.0)
    assert mean.parameters["gain"][1] < 0.04
    assert not within(mean, "gain", 2.0 * 1.25, sigmas=8)


@pytest.fixture(scope="module")
def cubic():
    model = Model(
        lambda x, dx, u, p: dx.a == u.b - p.k * x.a**3,
        variables="a",
        inputs="b",
        parameters={"k": Free(2.0, lower=0)},
        noise=0.02,
    )
    t = np.arange(0, 10, 0.25)
    return estimate(model, simulate(model, t, 1 + 0.3 * np.sign(np.sin(t))).record)


def test_response_std_is_that_of_the_linearization_at_the_mean_input(cubic):
    (k, std), s = cubic.parameters["k"], np.array([0, 1j, 5j])
    # Around its equilibrium, the response is 1 / (s + rate).
    rate = 3 * k ** (1 / 3) * cubic.data[0].u.mean() ** (2 / 3)
    expected = std * rate / (3 * k) / np.abs(s + rate) ** 2
    assert cubic.response_std(s).ravel() == pytest.approx(expected, 1e-5)
    assert cubic.model.values == {"k": k}
    assert [row.chosen for row in cubic.candidates] == [True]


def test_what_needs_a_linear_model_names_a_remedy_that_works(cubic, tmp_path):
    for use in (
        realize.stability,
        lambda model: realize.simulate(model, [0, 1], [1, 1]),
        lambda model: realize.save(model, tmp_path / "model.json"),
        lambda model: realize.records.compare(model, cubic.data[0]),
    ):
        for nonlinear in (cubic, cubic.model):
            with pytest.raises(InputError, match=r"needs a linear model.*linearize"):
                use(nonlinear)
        use(linearize(cubic, 1.0))


def test_an_estimate_without_an_equilibrium_says_why_it_has_no_response():
    model = Model(
        lambda x, dx, u, p: dx.a == p.k * np.arctan2(1, u.b),
        variables="a",
        inputs="b",
        parameters={"k": Free(1.0)},
        noise=0.02,
    )
    result = estimate(model, simulate(model, np.arange(10.0), 1.0).record)
    with pytest.raises(AnalysisError, match=r"mean input.*No equilibrium"):
        result.response_std(1j)
    with pytest.raises(InputError, match="needs a linear model"):
        realize.stability(result)


def test_the_power_of_a_disturbance_is_estimated_with_the_rest():
    record = gusty_record(seed=1, samples=1000, swing=0.8)
    model = gusty_lag().with_values(gain=1.0, power=0.3)
    result = estimate(model, record, initial="rest", realizations=32, noise_step=0.1)
    assert within(result, "gain", 2.0)
    assert within(result, "power", 1.0)
    assert result.parameters["power"][1] < 0.3


@pytest.mark.parametrize("criterion", ["mean", "output_error"])
@pytest.mark.parametrize("guess", [1.3, 3.1])
def test_the_period_is_found_from_the_wrong_valley(guess, criterion):
    tone = Model(
        lambda x, ddx, w, p: ddx.angle == w.gust**2 - p.rate**2 * np.sin(x.angle),
        variables="angle",
        parameters={"rate": Free(2.0, lower=0)},
        disturbances={"gust": Disturbance(0.02, denominator=[1, 1])},
        noise=0.02,
    )
    start = {"angle": 0.5, "angle'": 0.0}
    record = simulate(tone, np.arange(0, 20, 0.25), initial=start, seed=3).record
    result = estimate(tone.with_values(rate=guess), record, criterion=criterion, initial=start)
    assert result.parameters["rate"][0] == pytest.approx(2.0, rel=0.01)
    winner, *losers = result.candidates
    assert (winner.chosen, winner.score, winner.error) == (True, 0, result.error)
    assert "from the first guesses" in [row.structure for row in losers]
    assert all(row.score > 0 and row.error > winner.error for row in losers)


def test_the_mean_is_smooth_in_the_parameters():
    t = np.arange(40.0)
    means = [
        mean_response(gusty_lag().with_values(power=power), t, 1.0, realizations=8).y[-1, 0]
        for power in (0.99, 1.0, 1.01)
    ]
    assert abs(np.diff(means, 2)[0]) < 0.01 * abs(np.diff(means)[0])


def test_any_workers_give_the_same_mean():
    def mean(**options):
        return mean_response(gusty_lag(), np.arange(20.0), 1.0, realizations=70, **options).y

    done = []
    serial = mean(jobs=1, progress=done.append)
    assert done == [24, 47, 70]
    with ThreadPoolExecutor(3) as pool:
        assert np.array_equal(mean(executor=pool), serial)
    with Client(n_workers=2, processes=False, dashboard_address=None) as client:
        assert np.array_equal(mean(executor=client), serial)


def spring():
    return Model(
        lambda x, dx, u, w: [dx.z == x.v, dx.v == u.f + x.pull + w.g, x.pull == -x.z - 0.5 * x.v],
        variables="z v pull",
        inputs="f",
        outputs="z",
        disturbances={"g": Disturbance(0.2)},
        noise=0.2,
    )


def test_the_particle_filter_matches_the_kalman_filter():
    model, t, prior = spring(), 0.2 * np.arange(60), {"z": (0, 0.5), "v": (0, 0.5)}
    record = simulate(model, t, np.sin(t), initial=prior).record
    exact = kalman_filter(model, record, initial=prior)
    found = particle_filter(model, record, initial=prior, particles=12_000)
    for name in model.variables:
        assert np.sqrt(np.mean(((found[name] - exact[name]) / exact.std(name)) ** 2)) < 0.05
        assert found.std(name) == pytest.approx(exact.std(name), rel=0.12)
    expected = log_likelihood(model, record, initial=prior)
    assert found.log_likelihood == pytest.approx(expected, abs=0.5)


def test_the_particle_filter_tracks_gerdins_pendulum():
    run = simulate(gerdin_pendulum(), 0.05 * np.arange(100), initial={"z1": 0.5, "z3": -0.1})
    prior = {"z1": stats.uniform(0.1, 0.5), "z3": stats.uniform(-0.2, 0.4)}
    found = particle_filter(gerdin_pendulum(0.1, 0.2), run.record, initial=prior)
    assert np.sqrt(np.mean((found["z1"] - run["z1"])[20:] ** 2)) < 0.04
    assert np.sqrt(np.mean((found["z5"] - run["z5"])[20:] ** 2)) < np.sqrt(0.1)


def test_an_outlier_makes_the_particles_degenerate():
    t = 0.2 * np.arange(20)
    record = TimeRecord(t=t, u=0 * t, y=30.0 * (np.arange(20) == 10))
    with pytest.warns(RealizeWarning, match="degenerate.*t = 2"):
        found = particle_filter(spring(), record, initial="rest", particles=200)
    assert "degenerate_particles" in [note.code for note in found.notes]


def test_particles_need_a_prior_and_sensor_noise():
    record = simulate(spring(), np.arange(5.0)).record
    with pytest.raises(InputError, match="start for every state"):
        particle_filter(spring(), record, initial={"z": 0})
    with pytest.raises(AnalysisError, match="noise"):
        particle_filter(spring().replace(noise=0), record, initial="rest")
