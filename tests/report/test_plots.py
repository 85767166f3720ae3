import subprocess
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.special import lambertw

import realize
from realize import DDAE, FrequencyResponse, Ports, report, structures
from realize.errors import InputError
from realize.interpolation import estimate_parameters

S = 1j * np.linspace(0.1, 20, 150)
LAG = DDAE(A=-1.0, B=[None, 2.0], C=1.0, delays=[0, 0.7])


def curve(ax, label):
    (line,) = (line for line in ax.lines if line.get_label() == label)
    x, y = line.get_xydata().T
    return x[~np.isnan(x)], y[~np.isnan(x)]


def marks(ax):
    return [line.get_xdata()[0] for line in ax.lines if line.get_linestyle() == "--"]


def test_bode_shows_data_model_and_error(lag_fit):
    axes = Figure().subplots(2)
    top, bottom = report.plot_bode(lag_fit, axes)
    assert (top, bottom) == tuple(axes)
    hz, level = curve(top, "model")
    assert_allclose(level, 20 * np.log10(2 / np.hypot(1, 2 * np.pi * hz)), atol=0.01)
    assert_allclose(10 ** (curve(top, "data")[1] / 20), np.abs(lag_fit.data.values.ravel()))
    error = np.linalg.norm(10 ** (curve(top, "|model − data|")[1] / 20))
    assert error / np.linalg.norm(lag_fit.data.values) == pytest.approx(lag_fit.error)
    # Without its 0.7 s, the phase is that of the lag.
    hz, phase = curve(bottom, "model")
    assert_allclose(phase, -np.degrees(np.arctan(2 * np.pi * hz)), atol=0.5)
    assert bottom.get_ylabel().startswith("Phase (°)\nless")


@pytest.mark.parametrize("name", ["lag_fit", "record_fit"])
def test_bode_shades_two_standard_errors(name, request, ax):
    result = request.getfixturevalue(name)
    report.plot_bode(result, ax)
    hz, level = ax.collections[0].get_paths()[0].vertices.T
    # The shade is cut off at the edges of the view.
    inside = ~np.isclose(level[:, None], ax.get_ylim()).any(axis=1)
    assert inside.mean() > 0.9
    s = 2j * np.pi * hz[inside]
    distance = np.abs(10 ** (level[inside] / 20) - np.abs(result.model(s).ravel()))
    assert_allclose(distance, 2 * result.response_std(s).ravel(), rtol=1e-6)


def test_entries_go_by_name_or_index_and_the_strongest_by_default():
    gains = np.arange(1.0, 10).reshape(3, 3) / 100
    data = FrequencyResponse(np.ones((5, 1, 1)) * gains, hz=np.arange(5), kind="S")
    for entries, names in [
        (None, ["S31", "S32", "S23", "S33"]),
        (["S12", (2, 0)], ["S12", "S31"]),
    ]:
        (ax,) = report.plot_bode(data, Figure().subplots(), entries=entries)
        assert [line.get_label() for line in ax.lines] == names
    assert_allclose(curve(ax, "S12")[1], 20 * np.log10(0.02))


def test_nyquist_curve_of_a_lag_is_a_half_circle(ax):
    x, y = curve(report.plot_nyquist(DDAE(A=-1.0, B=1.0), ax), "model")
    assert_allclose(np.hypot(x - 0.5, y), 0.5)
    assert y.max() < 0


@pytest.mark.parametrize(("kind", "value"), [("S", 0.2), ("Z", 112.5), ("Y", 1 / 112.5)])
def test_smith_chart_shows_the_reflection(ax, kind, value):
    data = FrequencyResponse([value] * 3, hz=[1, 2, 3], kind=kind, reference_impedance=75)
    assert_allclose(curve(report.plot_smith(data, ax), "data"), [[0.2] * 3, [0] * 3], atol=1e-15)


@pytest.mark.parametrize("hz", [np.linspace(0, 40, 900), np.geomspace(1e-3, 1e3, 3000)])
def test_impulse_response_of_a_lag_on_any_grid(ax, hz):
    t, h = curve(report.plot_impulse(LAG, ax, hz=hz, until=3), "model")
    away = np.abs(t - 0.7) > 0.15
    assert_allclose(h[away], (2 * np.exp(0.7 - t) * (t > 0.7))[away], atol=0.02)
    assert marks(ax) == [0.7]


def test_an_echo_peaks_at_its_gain(ax):
    echoes = DDAE(D=[0.5, 0.01], delays=[2e-9, 9e-9], ports=Ports(kind="S"))
    t, level = curve(report.plot_impulse(echoes, ax, hz=np.linspace(5e9, 10e9, 300)), "model")
    assert t[level.argmax()] == pytest.approx(2e-9, abs=3e-11)
    assert_allclose([level.max(), level[t > 7e-9].max()], [-6.02, -40], atol=0.05)


def test_step_response(ax):
    t, y = curve(report.plot_step(LAG, ax), "model")
    assert_allclose(y, -2 * np.expm1(-np.maximum(t - 0.7, 0)), atol=1e-6)
    assert y[-1] > 1.98


def closed_loop(s, dead_time=0.8, loop=0.8):
    return np.exp(-dead_time * s) / (s + 1 + 0.6 * np.exp(-loop * s))


@pytest.mark.parametrize(
    ("structure", "index", "response"),
    [
        ("dead_time", 0, lambda s, time=0.8: np.exp(-time * s) / (s + 1)),
        ("loop", 0, lambda s, time=0.8: closed_loop(s, 0, time)),
        ("dead_time_loop", 0, lambda s, time=0.8: closed_loop(s, time, 1.9)),
        ("dead_time_loop", 1, lambda s, time=1.9: closed_loop(s, 0.8, time)),
    ],
)
def test_cost_is_the_error_with_another_delay(ax, structure, index, response):
    data, delays = (
        FrequencyResponse(response(S), omega=S.imag),
        [0.8, 1.9][: 1 + len(structure) // 10],
    )
    result = realize.fit(data, structure, order=1, delays=delays)
    times, costs = curve(report.plot_delay_cost(result, ax, index=index), "delay moved")
    truth = [np.linalg.norm(response(S, time) - response(S)) for time in times]
    assert_allclose(costs, 100 * np.array(truth) / np.linalg.norm(response(S)), atol=1e-4)


def test_cost_of_a_record_is_least_at_its_dead_time(record_fit, ax):
    times, costs = curve(report.plot_delay_cost(record_fit, ax, span=(2, 8)), "delay moved")
    assert (times[0], times[-1]) == (2, 8)
    assert times[costs.argmin()] == pytest.approx(4.4, abs=0.1)
    assert costs.min() == pytest.approx(100 * record_fit.error, rel=0.02)


def test_cost_of_a_parameter_scan(ax):
    both, test = (
        FrequencyResponse(closed_loop(S[:45:5], 0, 2), omega=S[:45:5].imag),
        np.arange(9) % 3 > 0,
    )
    estimate = estimate_parameters(both[~test], both[test], structures.state_delay((1, 3)))
    times, costs = curve(report.plot_delay_cost(estimate, ax), "delay moved")
    assert times[costs.argmin()] == pytest.approx(2, abs=0.02)


def test_singular_values(ax):
    model = DDAE(D=np.array([[0.0, 3], [4, 0]]) / 5, ports=Ports(kind="S"))
    report.plot_singular_values(model, ax, hz=[1, 2])
    assert_allclose([line.get_ydata() for line in ax.lines], [[0.8, 0.8], [0.6, 0.6], [1, 1]])


def test_matrix_of_errors(ax):
    data = FrequencyResponse(np.ones((4, 1, 1)) * [[1.1, 1], [1.01, 2]], hz=[1, 2, 3, 4])
    levels = report.plot_matrix(DDAE(D=np.ones((2, 2))), ax, data=data).collections[0].get_array()
    assert_allclose(levels.filled(-999), [[-20, -999], [-40, 0]], atol=1e-9)


def test_roots_are_those_of_the_lambert_function(ax):
    report.plot_roots(DDAE(A=[0.0, -2.0], delays=[0, 1.0]), ax, right_of=-1.5)
    stable, unstable = (line.get_xydata() @ [1, 1j] for line in ax.lines[:2])
    for found, branches in ((unstable, [-1, 0]), (stable, [-2, 1])):
        assert_allclose(sorted(found, key=np.imag), lambertw(-2, branches))


def test_record_beside_its_simulation(record_fit):
    top, inputs, errors = report.plot_record(record_fit, Figure().subplots(3), output="level")
    t, y = curve(top, "model")
    assert_allclose(y, 20 - 3 * np.expm1(-np.maximum(t - 14.4, 0) / 12), atol=0.02)
    assert_allclose(errors.lines[0].get_ydata(), curve(top, "data")[1] - y, atol=1e-12)
    assert (top.get_ylabel(), inputs.lines[0].get_drawstyle()) == ("level (m)", "steps-post")


def test_a_long_record_keeps_its_spikes_and_gaps(ax):
    t, y = np.arange(100_001.0), np.zeros(100_001)
    t[50_000:] += 900
    y[[777, 88_888]] = 5, -3
    report.plot_record(realize.TimeRecord(t=t, u=t, y=y), ax)
    shown = ax.lines[0].get_ydata()
    assert (np.nanmin(shown), np.nanmax(shown), np.isnan(shown).sum()) == (-3, 5, 1)
    assert len(shown) < 5000


@pytest.mark.parametrize(
    ("plot", "source", "options", "message"),
    [
        (report.plot_bode, "cable.s2p", {}, "not a frequency response"),
        (report.plot_bode, LAG, {"entries": "S21"}, "such as 'u1→y1'"),
        (report.plot_bode, LAG, {"entries": []}, "no entry"),
        (report.plot_bode, LAG, {"hz": [-1, 1]}, "none negative"),
        (report.plot_bode, DDAE(A=-1.0), {}, "no response"),
        (report.plot_nyquist, LAG, {"data": FrequencyResponse(np.ones((1, 2, 2)), hz=1)}, "size"),
        (report.plot_impulse, LAG, {"until": 0}, "positive time"),
        (report.plot_impulse, LAG, {"hz": [1, 2]}, "8 frequencies"),
        (report.plot_delay_cost, LAG, {}, "result of realize.fit"),
        (report.plot_matrix, LAG, {}, "error=False"),
        (report.plot_record, LAG, {}, "data="),
    ],
)
def test_misuse_is_named(ax, plot, source, options, message):
    with pytest.raises(InputError, match=message):
        plot(source, ax, **options)


def test_matplotlib_is_loaded_only_for_plots_and_makes_figures_when_asked():
    script = """
import sys, realize, realize.cli, realize.batch
assert not {"matplotlib", "jinja2", "loky", "distributed"} & set(sys.modules)
import matplotlib
matplotlib.use("agg")
before = dict(matplotlib.rcParams)
assert len(realize.report.plot_bode(realize.DDAE(A=-1.0, B=1.0))) == 2
assert before == dict(matplotlib.rcParams)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
