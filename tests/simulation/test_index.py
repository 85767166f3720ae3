"""Models that differentiate, and solutions that end."""

import warnings

import control
import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.linalg import block_diag

from realize.connection import feedback, series
from realize.errors import RealizeWarning, SimulationError
from realize.models import DDAE
from realize.simulation import impulse_response, simulate, step_response
from tests.analysis.examples import THESIS, disguised
from tests.simulation.oracles import exponential_solution, in_disguise, relative_error

T = np.linspace(0, 3, 13)


def chain(index):
    """x[k] is derivative k of the input."""
    return DDAE(E=np.eye(index, k=-1), A=np.eye(index), B=-np.eye(index, 1))


@pytest.mark.parametrize("index", [2, 3, 4])
def test_derivatives_of_a_function(index):
    expected = np.sin(T[:, None] + np.pi / 2 * np.arange(index))
    for run in in_disguise(chain(index)):
        assert relative_error(run(T, np.sin, x0=expected[0], rtol=1e-7), expected) < 1e-7


def test_derivatives_of_a_spline_are_exact():
    spline = CubicSpline(np.linspace(0, 3, 9), np.cos(np.arange(9)))
    t = np.linspace(0, 2.9, 11)
    expected = np.column_stack([spline(t, order) for order in range(4)])
    assert relative_error(simulate(chain(4), t, spline, x0=expected[0]).x, expected) < 1e-10


def test_the_slope_of_a_ramp_that_starts_between_output_times():
    x = simulate(chain(2), T, lambda t: np.maximum(t - 1.1, 0)).x
    assert relative_error(x[:, 1], T > 1.1) < 1e-10


def test_the_slope_of_samples():
    x = simulate(chain(2), T, T**2).x
    np.testing.assert_allclose(x[:-1, 1], T[:-1] + T[1:])


@pytest.mark.parametrize(
    ("index", "given", "where"),
    [
        (2, {"u": 1.0}, r"y\[1\] at t = 0,"),
        (2, {"x0": [1, 0]}, r"y\[1\] at t = 0,"),
        (2, {"u": lambda t: t > 1.1}, r"y\[1\] at t = 1\.1,"),
        (2, {"u": T, "intersample": "held"}, r"y\[1\] at t = 0\.25,"),
        (3, {"u": np.maximum(T - 2, 0)}, r"y\[2\] at t = 2,"),
    ],
)
def test_an_impulse_is_reported_with_its_place_and_time(index, given, where):
    with pytest.raises(SimulationError, match=f"Dirac impulse in {where}"):
        simulate(chain(index), T, **given)


def test_derivatives_that_the_values_do_not_give_are_flagged():
    def start(index):
        return np.sin(np.pi / 2 * np.arange(index))

    with pytest.warns(RealizeWarning, match="needs derivative 5 of the input"):
        simulate(chain(6), T, np.sin, x0=start(6))
    with pytest.raises(SimulationError, match=r"From t = 0 on, .* derivative 9 of the input"):
        simulate(chain(10), T, np.sin, x0=start(10))


def test_an_advanced_model_runs_out_of_derivatives():
    def history(t):
        return [0 * t, np.sin(np.pi * t)]

    # Example 4.24 differentiates only once, however long it runs.
    x = simulate(THESIS["4.24"], [0, 40], history=history).x
    assert x[1, 0] == pytest.approx(41 * np.pi)
    root = 0.5671432904097838  # x' = y and x = −y(t − 1) have the solution x = e^(−root · t).
    model = DDAE(E=[[1, 0], [0, 0]], A=[[[0, 1], [1, 0]], [[0, 0], [0, 1]]], delays=[0, 1])
    with pytest.raises(SimulationError, match=r"From t = \d+ on, .* derivative \d+ of the history"):
        simulate(model, [0, 30], history=lambda t: np.multiply.outer(np.exp(-root * t), [1, -root]))


@pytest.mark.parametrize("seed", range(6))
def test_random_systems_of_higher_index_follow_their_transfer_function(seed):
    rng, index = np.random.default_rng(seed), 2 + seed % 2
    E = block_diag(np.eye(2), np.eye(index, k=1))
    now = block_diag(rng.standard_normal((2, 2)) - 3 * np.eye(2), np.eye(index))
    past = 0.3 * rng.standard_normal(E.shape)
    past[3:] = 0
    model = DDAE(E=E, A=[now, past], B=rng.standard_normal((2, len(E), 1)), delays=[0, 0.7])
    model = disguised(model, seed, 1e-3)
    given, y = exponential_solution(model, 1500j, np.ones(1))
    t = np.linspace(0, 0.03, 50)
    assert relative_error(simulate(model, t, **given).y, y(t)) < 1e-8


@pytest.mark.parametrize("side", ["B", "C"])
def test_an_ideal_pid_loop_has_a_step_response(side):
    """The controller's impulses become jumps in the plant, so y has none."""
    plant = DDAE(A=-1.0, delays=[0, 1.0], **{"B": 1.0, "C": 1.0, side: [None, 1.0]})
    ideal = feedback(series(control.tf([0.3, 0.9, 0.5], [1, 0]), plant))
    # The same loop gain, without an improper part.
    dead_time = DDAE(D=[None, 1.0], delays=[0, 1.0])
    proper = feedback(series(control.tf([0.3, 0.9, 0.5], [1, 1, 0]), dead_time))
    t = np.arange(0, 30, 0.25)
    y = step_response(ideal, t).y
    assert y[4, 0] == pytest.approx(0.3)
    assert relative_error(y, step_response(proper, t).y) < 1e-8
    with pytest.raises(SimulationError, match=r"in x\[\d\] at t = 0.*states=False"):
        step_response(ideal, t, states=True)


def test_an_impulse_response_leaves_impulses_out_and_says_so():
    # (s + 3) / (s + 1) behind a delay, with an echo.
    lead = DDAE(A=-1.0, B=1.0, C=2.0, D=1.0)
    echo = DDAE(E=0, A=[-1.0, 0.5], B=[None, 1.0], delays=[0, 1.0])
    with pytest.warns(RealizeWarning, match=r"impulse in y\[0\] at t = 1\.") as caught:
        y = impulse_response(series(echo, lead), T).y
    assert caught[0].filename == __file__
    assert relative_error(y, sum(4 * 0.5**k * (k <= T) * np.exp(k - T) for k in (1, 2, 3))) < 1e-9


def test_an_impulse_that_the_output_cannot_see_is_no_cause_for_a_warning():
    model = DDAE(E=np.diag([1, 0]), A=[[-1, 1], [0, -1]], B=[[0], [1]], C=[[1, 0]])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert relative_error(impulse_response(disguised(model, 0), T).y, np.exp(-T)) < 1e-9


def test_overflow_is_reported_with_its_time():
    with pytest.raises(SimulationError, match=r"outgrows floating-point numbers at t = 6\d\d"):
        simulate(DDAE(A=1.0), [0, 1000], x0=1.0)


def test_a_warning_after_shifting_points_at_the_caller():
    model = DDAE(E=0.0, A=[0.0, -1.0], B=[None, 1.0], C=1.0, delays=[0, 1.0])
    with pytest.warns(RealizeWarning, match="Dirac impulse") as caught:
        impulse_response(model, T)
    assert caught[0].filename == __file__
