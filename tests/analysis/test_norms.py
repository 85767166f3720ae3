import numpy as np
import pytest
from scipy.integrate import simpson
from scipy.linalg import solve_continuous_lyapunov
from scipy.optimize import minimize_scalar

from realize.analysis import h2_norm, hinf_norm
from realize.errors import AnalysisError, InputError
from realize.models import DDAE
from realize.simulation import impulse_response
from tests.analysis.examples import disguised, disguises, one_delay


def gains(model, omega):
    return np.linalg.norm(model(1j * np.asarray(omega)), 2, axis=(1, 2))


def random_loop(seed):
    """Stable for any delays, and neutral for odd seeds."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(3, 3, 3))
    A *= 0.3 / np.linalg.norm(A, 2, axis=(1, 2), keepdims=True)
    A[0] += [[-1, 4, 0], [-4, -1, 0], [0, 0, -1]]
    B, C = rng.normal(size=(3, 3, 2)), rng.normal(size=(3, 2, 3))
    B[:, 2] = 0
    return DDAE(E=np.diag([1, 1, 1 - seed % 2]), A=A, B=B, C=C, delays=[0, *rng.uniform(0.3, 2, 2)])


@pytest.mark.parametrize("seed", range(8))
def test_the_hinf_norm_is_the_peak_of_a_dense_sweep(seed):
    model, omega = random_loop(seed), np.linspace(0, 40, 4001)
    best = omega[gains(model, omega).argmax()]
    bounds = max(best - 0.01, 0), best + 0.01
    peak = -minimize_scalar(
        lambda w: -gains(model, w)[0], bounds=bounds, options={"xatol": 1e-9}
    ).fun
    unit = 10.0 ** (3 - 2 * seed)
    norm = hinf_norm(disguised(model, seed, unit))
    assert norm.value == pytest.approx(peak, rel=1e-9)
    assert gains(model, unit * norm.omega) == pytest.approx(peak, rel=1e-9)


def test_a_narrow_resonance_far_up_the_axis_is_not_missed():
    A = [[-1, 0, 0], [0, -1e-5, 1e4], [0, -1e4, -1e-5]]
    model = DDAE(A=[A, np.diag([-0.5, 0, 0])], B=[1, 1e-3, 0], C=[1, 1, 0], delays=[0, 1])
    for unit, other in disguises(model):
        norm = hinf_norm(other)
        assert (norm.value, unit * norm.omega) == pytest.approx((50, 1e4), rel=1e-5)


def test_the_strong_norm_takes_the_worst_phases():
    # |1 − z/4 + z²/2| has its least square where cos(angle) = 3/16.
    model = DDAE(E=0.0, A=[-1.0, 0.25, -0.5], B=1.0, delays=[0, 1, 2])
    z = np.exp(1j * np.arccos(3 / 16))
    for _, other in disguises(model):
        norm = hinf_norm(other)
        assert norm.value == pytest.approx(1 / abs(1 - z / 4 + z**2 / 2), rel=1e-9)
        assert norm.strong_value == pytest.approx(4, rel=1e-8)
        assert "Tiny changes of the delays can raise it to 4" in str(norm)


def test_unrelated_echoes_add_up():
    assert hinf_norm(DDAE(D=[1.0, 0.5, -0.25], delays=[0, 1, 2**0.5])).value == pytest.approx(1.75)


def test_a_gain_that_is_only_approached():
    norm = hinf_norm(DDAE(A=-1.0, B=1.0, C=-1.0, D=1.0))
    assert (norm.value, norm.omega) == (pytest.approx(1), np.inf)


@pytest.mark.parametrize(
    "model",
    [
        one_delay(1, 0, -2),
        DDAE(A=0.0, B=1.0),
        DDAE(E=np.eye(2, k=1), A=np.eye(2), B=[0, 1], C=[1, 0]),
    ],
    ids=["unstable", "integrator", "differentiator"],
)
def test_infinite_norms(model):
    for _, other in disguises(model):
        assert hinf_norm(other).value == h2_norm(other) == np.inf


def test_a_feedthrough_has_infinite_energy():
    assert h2_norm(DDAE(A=-1.0, B=1.0, D=[None, 1e-3], delays=[0, 1])) == np.inf


@pytest.mark.parametrize("gain", [0.1, 1.0, 1.55])
def test_the_h2_norm_of_a_delayed_integrator_loop(gain):
    energy = np.cos(gain) / (1 - np.sin(gain)) / (2 * gain)
    for unit, model in disguises(one_delay(1, 0, -gain)):
        assert unit * h2_norm(model) ** 2 == pytest.approx(energy, rel=1e-8)


def test_the_h2_norm_behind_a_dead_time_solves_a_lyapunov_equation():
    rng = np.random.default_rng(0)
    A, B, C = rng.normal(size=(5, 5)) - 3 * np.eye(5), *rng.normal(size=(2, 5, 2))
    energy = np.trace(C.T @ solve_continuous_lyapunov(A, -B @ B.T) @ C)
    for unit, model in disguises(DDAE(A=A, B=[None, B], C=C.T, delays=[0, 7.0])):
        assert unit * h2_norm(model) ** 2 == pytest.approx(energy, rel=1e-10)


def test_the_h2_norm_of_overlapping_paths():
    model = DDAE(A=-1.0, B=[[[1.0]], [[-0.5]]], delays=[0, 0.3])
    assert h2_norm(model) ** 2 == pytest.approx((1.25 - np.exp(-0.3)) / 2, rel=1e-12)


@pytest.mark.parametrize("seed", [0, 2])
def test_the_h2_norm_is_the_energy_of_the_impulse_responses(seed):
    loop, t = random_loop(seed), np.linspace(0, 40, 40001)
    model = DDAE(A=loop.A, B=loop.B[0], C=loop.C[0], delays=loop.delays)
    power = sum((impulse_response(model, t, input=k).y ** 2).sum(axis=1) for k in range(2))
    assert h2_norm(model) ** 2 == pytest.approx(simpson(power, x=t), rel=1e-6)


@pytest.mark.parametrize("norm", [hinf_norm, h2_norm])
def test_norms_that_cannot_be_given_are_explained(norm):
    with pytest.raises(InputError, match="Give it B"):
        norm(DDAE(A=-1.0))
    with pytest.raises(AnalysisError, match="de-smoothing"):
        norm(one_delay(np.eye(2, k=1), np.eye(2), [[0.5, 1], [0, 0.5]]))


@pytest.mark.parametrize("damping", [0.1, 0.7, 0.707])
def test_the_peak_of_a_resonance_in_hertz_and_as_a_float(damping):
    omega = 2 * np.pi * 50
    A = omega * np.array([[0, 1], [-1, -2 * damping]])
    norm = hinf_norm(DDAE(A=A, B=[0, omega], C=[1, 0]))
    assert float(norm) == pytest.approx(0.5 / damping / np.sqrt(1 - damping**2), rel=1e-12)
    assert norm.hz == pytest.approx(50 * np.sqrt(1 - 2 * damping**2), rel=1e-3)
