"""Against closed forms, matrix exponentials and transfer functions."""

import math

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.special import gammainc

from realize.models import DDAE
from realize.simulation import impulse_response, simulate, step_response
from tests.analysis.examples import disguised, neutral
from tests.simulation.oracles import (
    case_study,
    exponential_solution,
    in_disguise,
    method_of_steps,
    relative_error,
)


def measured_order(errors, steps):
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


def test_the_error_is_of_order_12_at_every_time():
    A, t = np.array([[[-1, 40], [-40, -1]], [[3, 1], [-2, 2]]]), np.linspace(0, 2.9, 601)
    model, steps = DDAE(A=A, delays=[0, 1]), 1 / np.array([8, 11, 15, 20])
    expected = method_of_steps(A, np.zeros(2), [1, 0], t)
    runs = [simulate(model, t, x0=[1, 0], rtol=0.1, max_step=h) for h in steps]
    errors = [relative_error(run.x, expected) for run in runs]
    assert measured_order(errors, steps) == pytest.approx(12, abs=0.3)


def test_the_error_is_of_order_21_at_the_ends_of_steps():
    oscillator, counts = DDAE(A=[[0, 1], [-1, 0]]), np.array([160, 170, 180, 190])
    runs = [simulate(oscillator, [0, 800], x0=[1, 0], rtol=0.1, max_step=800 / k) for k in counts]
    errors = [np.hypot(*(run.x[1] - [np.cos(800), -np.sin(800)])) for run in runs]
    assert measured_order(errors, 1 / counts) == pytest.approx(21, abs=0.6)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("rtol", [1e-3, 1e-7, 1e-11])
def test_random_retarded_systems_meet_the_tolerance(seed, rtol):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 6)
    A = rng.standard_normal((3, n, n)) * (rng.random((3, n, n)) < 0.7)
    A[0] = 5 * A[0] - np.diag(10 ** rng.uniform(0.5, 3, n))
    b, x0, t = *rng.standard_normal((2, n)), np.append(0, np.sort(rng.uniform(0, 5, 12)))
    result = simulate(DDAE(A=A, B=b[:, None], delays=[0, 1, 2]), t, 1.0, x0=x0, rtol=rtol)
    assert relative_error(result.x, method_of_steps(A, b, x0, t)) < rtol


def random_ddae(rng):
    """Stable, neutral, with incommensurate delays of very different lengths on every matrix."""
    d, a, m, p = rng.integers([0, 1, 1, 1], [4, 3, 3, 3])
    n, delays = d + a, np.append(0, 10 ** rng.uniform(-3, 0.3, 3))
    A = rng.standard_normal((4, n, n))
    A *= 0.22 / np.linalg.norm(A, 2, axis=(1, 2), keepdims=True)
    A[0] -= np.eye(n)
    B, C, D = (rng.standard_normal((4, *shape)) for shape in ((n, m), (p, n), (p, m)))
    E = np.diag(np.append(10 ** rng.uniform(-5, 1, d), np.zeros(a)))
    return DDAE(E=E, A=A, B=B, C=C, D=D, delays=delays)


@pytest.mark.parametrize("seed", range(12))
def test_random_neutral_systems_follow_their_transfer_function(seed):
    rng = np.random.default_rng(seed)
    unit = 10.0 ** rng.integers(-12, 5)
    model = disguised(random_ddae(rng), seed, unit)
    s = complex(rng.uniform(-0.02, 0.1), rng.uniform(0.2, 5)) / unit
    given, y = exponential_solution(model, s, rng.standard_normal(model.inputs))
    t = np.linspace(0, 20 * unit, 101)
    assert relative_error(simulate(model, t, **given).y, y(t)) < 1e-8


def test_jumps_echo_at_every_sum_of_incommensurate_delays():
    a, b, delay = 0.5, -0.4, np.sqrt(2)
    model, t = DDAE(E=0, A=[-1.0, a, b], B=1.0, delays=[0, 1, delay]), np.linspace(0, 15, 601)
    expected = sum(
        math.comb(i + j, i) * a**i * b**j * (t >= i + j * delay) for i, j in np.ndindex(16, 11)
    )
    assert relative_error(step_response(model, t).y, expected) < 1e-8


def test_a_lossless_line_keeps_a_pulse_for_a_thousand_round_trips():
    def pulse(t):
        return np.exp(-(((t % 1 - 0.5) / 0.05) ** 2))

    t = np.append(0, np.linspace(1000, 1001, 201))
    result = simulate(DDAE(E=0, A=[-1.0, 1.0], delays=[0, 1]), t, history=pulse)
    assert relative_error(result.x, pulse(t)) < 1e-7
    assert result.steps < 60_000


@pytest.mark.parametrize("D", [0.0, 0.6, -0.9])
def test_steps_outgrow_a_short_delay(D):
    # Soon only the slowest root is left, and it has a known residue.
    delay, root = 1e-6, -1.0
    for _ in range(5):
        root = -np.exp(-root * delay) / (1 - D * np.exp(-root * delay))
    lag = np.exp(-root * delay)
    residue = 1 / (1 - D * lag + delay * lag * (D * root - 1))
    t = np.linspace(0, 10, 21)
    result = simulate(neutral(0, -1, D, delay), t, x0=[1, 0])
    assert relative_error(result.x[1:, 0], residue * np.exp(root * t[1:])) < 1e-8
    assert result.steps < 1000


@pytest.mark.parametrize("fast", [1e6, 1e10, 1e14])
@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_stiffness_costs_neither_steps_nor_accuracy(fast, order):
    A = np.array([[-2.0, 1], [1, -1]])[order][:, order]
    model = DDAE(E=np.diag(np.array([1, 1 / fast])[order]), A=A)
    t = np.linspace(0, 5, 11)
    result = simulate(model, t, x0=[1, 1])
    rate = 2 * fast / (fast + 2 + np.sqrt(fast**2 + 4))
    share = (1 + 1 / (fast - rate)) / (1 + fast / (fast - rate) ** 2)
    assert relative_error(result.x[1:, order[0]], share * np.exp(-rate * t[1:])) < 1e-9
    assert result.steps < 100


@pytest.mark.parametrize("n", [2, 12, 30])
def test_repeated_poles(n):
    model, t = DDAE(A=np.eye(n, k=-1) - np.eye(n), B=np.eye(n, 1)), np.linspace(0, 3 * n, 31)
    expected = gammainc(np.arange(1, n + 1), t[:, None])
    for run in in_disguise(model):
        assert relative_error(run(t, 1.0), expected) < 1e-9


@pytest.mark.parametrize("gap", [-1e-8, -1e-20, 1e-20])
def test_nearly_critical_damping(gap):
    A, t = np.array([[-1, 1], [gap, -1]]), np.linspace(0, 10, 21)
    expected = [expm(time * A) @ [1, 2] for time in t]
    assert relative_error(simulate(DDAE(A=A), t, x0=[1, 2]).x, expected) < 1e-10


def test_a_model_without_states():
    model, t = DDAE(D=[None, 2.0, -1.0], delays=[0, 0.3, 1.7]), np.linspace(0, 5, 101)
    result = simulate(model, t, np.sin)
    expected = 2 * np.sin(np.maximum(t - 0.3, 0)) - np.sin(np.maximum(t - 1.7, 0))
    assert result.x.shape == (101, 0)
    assert relative_error(result.y, expected) < 1e-9


def test_the_case_study_settles_to_its_transfer_function():
    model, omega, t = case_study(), np.logspace(-3, 0, 8), np.linspace(0, 3000, 30001)
    result = simulate(model, t, lambda t: np.sin(np.multiply.outer(t, omega)).sum(-1), states=False)
    late = t > 2000
    expected = (np.exp(1j * np.outer(t[late], omega)) @ model(1j * omega)[:, 0, 0]).imag
    assert result.x is None
    assert relative_error(result.y[late], expected) < 1e-9
    assert result.steps < 10_000


def test_a_looser_tolerance_takes_fewer_steps():
    t = np.linspace(0, 500, 11)
    steps = [simulate(case_study(), t, np.sin, rtol=rtol).steps for rtol in (1e-3, 1e-6, 1e-10)]
    assert steps == sorted(steps)


def test_the_impulse_response_of_a_delayed_loop():
    model, t = DDAE(A=[0.0, -1.0], B=[None, 1.0], delays=[0, 1]), np.linspace(0, 8, 33)
    terms = [(t >= k + 1) * (k + 1 - t) ** k / math.factorial(k) for k in range(8)]
    assert relative_error(impulse_response(model, t).y, sum(terms)) < 1e-10


def test_the_start_time_does_not_matter():
    model, t = DDAE(A=[-1.0, -2.0], B=1.0, D=[None, 1.0], delays=[0, 0.3]), np.arange(50) / 10
    u = np.random.default_rng(0).standard_normal(50)
    early, late = (simulate(model, start + t, u, 1.0, intersample="held").y for start in (0, -1e3))
    assert relative_error(late, early) < 1e-9
