"""The forms that inputs and histories may take."""

import math

import numpy as np
import pytest
from scipy import signal
from scipy.interpolate import interp1d

from realize.errors import InputError
from realize.models import DDAE
from realize.simulation import simulate, step_response
from realize.simulation._tolerances import APPROXIMATION
from tests.simulation.oracles import case_study, relative_error

LAG = DDAE(A=-1.0, B=1.0)
WIRE = DDAE(D=[None, 1.0], delays=[0, 0.5])


@pytest.mark.parametrize("hold", [False, True])
@pytest.mark.parametrize("count", [20, 2000])
def test_samples_agree_with_scipy(hold, count):
    rng = np.random.default_rng(count)
    A, B, C, D = (rng.standard_normal(shape) for shape in ((4, 4), (4, 2), (3, 4), (3, 2)))
    A -= 3 * np.eye(4)
    t, u, x0 = np.linspace(0, 8, count), rng.standard_normal((count, 2)), rng.standard_normal(4)
    _, y, x = signal.lsim((A, B, C, D), u, t, x0, interp=not hold)
    result = simulate(DDAE(A=A, B=B, C=C, D=D), t, u, x0=x0, hold=hold)
    assert relative_error(result.y, y) < 1e-10
    assert relative_error(result.x, x) < 1e-10


@pytest.mark.parametrize("intersample", ["linear", "held"])
@pytest.mark.parametrize("delay", [0.3, 0.0123, np.sqrt(2)])
def test_the_fast_path_agrees_with_stepping(intersample, delay):
    A = [[[-1, 1], [0.5, -1]], [[-0.5, 0], [0.2, 0.4]]]
    model = DDAE(E=np.diag([1, 0]), A=A, B=[None, [[1], [1]]], delays=[0, delay])
    t, u = np.arange(200) / 20, np.random.default_rng(1).standard_normal(200)
    given = {"history": np.cos([1, 2]), "input_history": np.sin, "intersample": intersample}
    fast = simulate(model, t, u, **given)
    stepped = simulate(model, np.delete(t, 1), (t, u), **given)
    assert relative_error(np.delete(fast.y, 1, axis=0), stepped.y) < 1e-8
    assert fast.steps < stepped.steps


def test_the_fast_path_takes_far_fewer_steps_than_samples():
    t = np.arange(400_001) * 0.005
    result = simulate(case_study(), t, np.sin(t), states=False)
    # Straight lines between samples scale the sine by sinc², and add images.
    s = 1j * (1 + 2 * np.pi / 0.005 * np.arange(-3000, 3001))
    gain = case_study()(s)[:, 0, 0] @ np.sinc(s.imag * 0.005 / (2 * np.pi)) ** 2
    assert relative_error(result.y[-1000:], (gain * np.exp(1j * t[-1000:])).imag) < 1e-8
    assert result.steps < 20_000


def test_the_fast_path_keeps_zeros_before_the_delay():
    t = np.linspace(0, 10, 1001)
    u = np.random.default_rng(2).standard_normal(1001) * (t > 2)
    y = simulate(DDAE(A=-1.0, B=[None, 1.0], delays=[0, 1.234]), t, u).y[:, 0]
    assert np.flatnonzero(y)[0] == 324


def test_samples_into_an_unstable_model_are_accurate_from_the_start():
    t = np.linspace(0, 60, 601)
    y = simulate(DDAE(A=1.0, B=1.0), t, t).y[:, 0]
    np.testing.assert_allclose(y[1:], np.expm1(t[1:]) - t[1:], rtol=1e-8)


def test_held_samples_pass_a_delay_of_whole_samples_unchanged():
    t, u = np.arange(21) / 10, np.arange(1.0, 22)
    np.testing.assert_allclose(
        simulate(WIRE, t, u, intersample="held").y[:, 0], np.pad(u, (5, 0))[:21]
    )


# Above 4 samples a period a spline joins them, which is worst at the ends. Below, a sinc does.
@pytest.mark.parametrize(
    ("per_period", "inside", "anywhere"),
    [
        (40.3, 1e-9, 1e-8),
        (8.3, 2e-5, 2e-3),
        (4.3, 1e-3, 0.04),
        (3.7, 2e-6, 2e-5),
        (2.3, 2e-6, 2e-4),
    ],
)
def test_band_limited_samples_of_a_sine_give_the_response_to_the_sine(per_period, inside, anywhere):
    t = 2 * np.pi / per_period * np.arange(200)
    late = np.maximum(t - 0.7, 0)
    exact = (np.sin(late) - np.cos(late) + np.exp(-late)) / 2
    model = DDAE(A=-1.0, B=[None, 1.0], delays=[0, 0.7])
    smooth, lines = (
        simulate(model, t, np.sin(t), intersample=how).y for how in ("band_limited", "linear")
    )
    assert relative_error(smooth[25:-25], exact[25:-25]) < inside
    assert relative_error(smooth, exact) < anywhere < relative_error(lines, exact)


@pytest.mark.parametrize("count", [2, 3, 4, 5, 30])
def test_band_limited_samples_on_their_own_grid_follow_a_polynomial(count):
    times, t = 7 * np.linspace(0, 1, count) ** 1.3 - 1, np.linspace(0, 5, 23)
    power = min(count - 1, 5)
    u = times, times**power
    y = simulate(WIRE, t, u, input_history=u, intersample="band_limited").y
    assert relative_error(y, (t - 0.5) ** power) < 1e-11


def test_samples_on_their_own_uneven_grid():
    times = np.append(-1, np.sort(np.random.default_rng(3).uniform(0, 6, 40)))
    t = np.linspace(0, 5, 77)
    y = simulate(WIRE, t, (times, np.sin(times))).y
    assert relative_error(y, (t >= 0.5) * np.interp(t - 0.5, times, np.sin(times))) < 1e-12


@pytest.mark.parametrize(
    "u",
    [
        lambda t: [math.sin(t), 1.0],
        lambda t: [np.sin(t), 1.0],
        lambda t: np.array([np.sin(t), np.ones_like(t)]),
        lambda t: np.stack([np.sin(t), np.ones_like(t)], axis=-1),
        lambda t: np.array([[np.sin(t)], [1 if t >= 0 else 0]]),
        # On an array of times, this runs without an error and returns something else.
        lambda t: np.array([np.sin(t), np.max(t) - t + 1]),
    ],
)
def test_functions_need_not_take_arrays(u):
    t = np.linspace(0, 3, 7)
    y = simulate(DDAE(D=np.eye(2)), t, u).y
    assert relative_error(y, np.column_stack([np.sin(t), np.ones(7)])) < 1e-9


def test_functions_are_called_only_where_they_are_needed():
    t = np.linspace(0.1, 2.3, 12)
    before = np.array([0.1 - 0.5, 0.1])
    y = simulate(WIRE, t, interp1d(t, t), input_history=interp1d(before, before)).y
    assert relative_error(y, t - 0.5) < 1e-12


@pytest.mark.parametrize("start", [1.0, 1 / 3, np.e])
def test_a_jump_in_a_function_is_found(start):
    t = np.linspace(0, 5, 11)
    result = simulate(LAG, t, lambda t: 1.0 if t >= start else 0.0)
    assert relative_error(result.y, -np.expm1(-np.maximum(t - start, 0))) < 1e-10
    assert not result.y[t < start].any()
    assert result.steps < 10


def test_a_square_wave():
    t = np.linspace(0, 60, 61)
    y = simulate(LAG, t, lambda t: np.sign(np.sin(5 * t))).y
    lags = np.maximum(t[:, None] - np.pi / 5 * np.arange(100), 0)
    assert relative_error(y, -np.expm1(-lags) @ np.append(1, 2 * (-1) ** np.arange(1, 100))) < 1e-9


@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        (lambda t: 1.0 * (np.abs(t) < 1e-3), 2e-3),
        (lambda t: np.exp(-((t / 1e-3) ** 2)), 1e-3 * np.sqrt(np.pi)),
        (lambda t: np.maximum(1 - (t / 1e-3) ** 2, 0), 4e-3 / 3),
    ],
)
def test_a_pulse_at_one_output_time_is_not_missed(pulse, area):
    model = DDAE(A=0.0, B=[None, 1.0], delays=[0, 0.37])
    y = simulate(model, np.arange(1001.0), lambda t: pulse(t - 777.0004)).y
    assert y[-1, 0] == pytest.approx(area, rel=1e-7)


def test_an_input_that_grows_is_accurate_early_on():
    t = np.linspace(0, 30, 31)
    np.testing.assert_allclose(simulate(LAG, t, np.exp).y[1:, 0], np.sinh(t[1:]), rtol=1e-8)


def test_a_kink_or_a_root_in_a_function():
    t, integrator = np.linspace(0, 2, 9), DDAE(A=0.0, B=1.0)
    y = simulate(integrator, t, lambda t: np.sqrt(np.abs(t - 0.7))).y
    assert relative_error(y, (np.sign(t - 0.7) * np.abs(t - 0.7) ** 1.5 + 0.7**1.5) / 1.5) < 1e-9


def test_a_jump_at_the_last_time_shows():
    assert simulate(DDAE(D=1.0), [0, 1], lambda t: t >= 1).y[:, 0].tolist() == [0, 1]
    assert step_response(WIRE, [0, 0.5]).y[:, 0].tolist() == [0, 1]


@pytest.mark.parametrize("history", [lambda t: t - 5, [-2, -1, 0], ([0, 3, 9], [-5, -2, 4])])
def test_histories_end_at_the_first_time(history):
    model = DDAE(A=[0.0, 1.0], delays=[0, 2.0])
    if isinstance(history, tuple):
        history = tuple(np.array(part) for part in history)
    assert relative_error(simulate(model, [5, 6, 7], history=history).x, [0, -1.5, -2]) < 1e-13


def test_the_arguments_are_left_alone_and_the_result_is_frozen():
    t, u = np.linspace(0, 1, 5), np.ones(5)
    result = simulate(LAG, t, u)
    assert t.flags.writeable
    assert u.flags.writeable
    assert not any(array.flags.writeable for array in (result.t, result.x, result.y))
    assert repr(result) == "<Simulation: 1 output at 5 times from 0 to 1>"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"t": 10.0}, "vector of two or more times"),
        ({"t": [0, 2, 1]}, "1 follows 2 at index 2"),
        ({"t": [0, np.nan]}, "NaN"),
        ({"u": [1, 2]}, "2 samples for 3 times"),
        ({"u": np.ones((1, 3))}, r"shape \(1, 3\)"),
        ({"u": "step"}, "must hold numbers"),
        ({"u": (np.array([0, 1]), np.ones(2))}, "needed from 0 to 2"),
        ({"u": lambda t: [1, 2]}, r"returns 2 values, but the model needs 1"),
        ({"u": lambda t: None}, "must hold numbers"),
        ({"u": lambda t: np.exp(1j * t)}, "must be real"),
        ({"u": lambda t: np.where(t > 1.5, np.nan, 0)}, r"NaN or infinite at t = 1\.5"),
        ({"history": [[1, 2]]}, "history has shape"),
        ({"x0": [1, 2]}, "x0 has shape"),
        ({"intersample": "cubic"}, "Use one of 'held', 'linear', 'band_limited'"),
        ({"intersample": "held", "hold": True}, "give only intersample"),
        ({"intersample": "linear", "hold": True}, "hold=True and intersample='linear'"),
        ({"rtol": 0}, "rtol is 0"),
        ({"max_step": -1}, "max_step is -1"),
        ({"model": "cable.json"}, "not a model"),
        ({"model": DDAE(A=-1.0), "u": 1.0}, "the model has none"),
    ],
)
def test_bad_arguments_are_explained(arguments, message):
    with pytest.raises(InputError, match=message):
        simulate(**{"model": LAG, "t": [0, 1, 2]} | arguments)


def test_a_random_function_is_refused(monkeypatch):
    fewer = APPROXIMATION._replace(max_pieces=1000)
    monkeypatch.setattr("realize.simulation._signals._approximation.APPROXIMATION", fewer)
    rng = np.random.default_rng(0)
    with pytest.raises(InputError, match=r"too rough.*pass its samples"):
        simulate(LAG, [0, 1], lambda t: rng.standard_normal())


@pytest.mark.parametrize("index", [None, 2, -1, 0.5])
def test_a_step_needs_to_know_its_input(index):
    with pytest.raises(InputError, match="input=0 up to input=1"):
        step_response(DDAE(D=np.eye(2)), [0, 1], input=index)
