from types import SimpleNamespace

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import realize
from realize import DDAE, Ports, StructuredModel, structures
from realize.connection import feedback, parallel, series
from realize.errors import InputError, RealizeWarning, SingularError

S = np.array([0.3j, 1 + 2j, 0.2 + 7j])
PLANT = DDAE(A=-1.0, B=[None, 2.0], C=1.0, delays=[0, 0.5])


def random_model(rng, outputs, inputs):
    """Any mix of delayed and undelayed matrices, with or without states."""
    n = rng.integers(0, 4)

    def stack(*shape):
        return rng.normal(size=(3, *shape)) * (rng.random((3, 1, 1)) < 0.6) / 2

    delays = [0, *rng.uniform(0.1, 2, 2)]
    if not n:
        return DDAE(D=stack(outputs, inputs), delays=delays)
    A = stack(n, n)
    A[0] -= 2 * np.eye(n)
    matrices = {"B": stack(n, inputs), "C": stack(outputs, n), "D": stack(outputs, inputs)}
    return DDAE(E=np.diag(rng.random(n) < 0.8), A=A, delays=delays, **matrices)


@pytest.mark.parametrize("seed", range(25))
def test_connections_obey_the_algebra_of_transfer_functions(seed):
    rng = np.random.default_rng(seed)
    p, m, q = rng.integers(1, 4, 3)
    G, H, K, L = (random_model(rng, *shape) for shape in [(p, m), (p, m), (m, p), (q, m)])
    assert_allclose(series(G, K, L)(S), L(S) @ K(S) @ G(S), atol=1e-12)
    assert_allclose(parallel(G, H, G)(S), 2 * G(S) + H(S), atol=1e-12)
    for sign in (-1, 1):
        closed = feedback(G, K, sign=sign)
        assert_allclose(
            closed(S), np.linalg.solve(np.eye(p) - sign * G(S) @ K(S), G(S)), atol=1e-10
        )
        assert closed.order == G.order + K.order
        assert set(closed.delays) == {*G.delays, *K.delays}


def test_a_pi_loop_needs_no_algebraic_variable():
    loop = feedback(series(control.tf([0.4, 0.3], [1, 0]), PLANT))
    gain = (0.4 + 0.3 / S) * 2 * np.exp(-0.5 * S) / (S + 1)
    assert_allclose(loop(S)[:, 0, 0], gain / (1 + gain))
    assert_allclose(loop.E, np.eye(2))


@pytest.mark.parametrize(
    "system",
    [
        control.tf([1, 2], [3, 4, 5]),
        control.tf([0.1, 1, 2], [1, 0]),
        control.tf([1, 0, 0], [2]),
        control.tf([1], [1, 0, 0]),
        control.tf([3], [2]),
        control.tf([[[1], [2, 1]], [[0], [1, 0, 1]]], [[[1, 1], [1, 3]], [[1], [1, 2]]]),
        control.ss([[-1, 2], [0, -3]], [[1], [2]], [[1, 0], [1, 1]], [[0], [4]]),
        control.ss([], [], [], [[1.0, 2.0]]),
    ],
)
def test_python_control_systems_keep_their_response(system):
    assert_allclose(series(system)(S), np.moveaxis(system(S, squeeze=False), -1, 0), atol=1e-13)


@pytest.mark.parametrize("unit", [1e-9, 1e6])
def test_transfer_functions_convert_in_any_time_unit(unit):
    system = control.tf([unit**2, 3 * unit, 1], [unit**3, 2 * unit**2, 2 * unit, 1])
    assert_allclose(series(system)(S / unit)[:, 0, 0], system(S / unit), rtol=1e-12)


def test_numbers_take_the_size_of_their_neighbours():
    G = random_model(np.random.default_rng(1), 3, 2)
    assert_allclose(series(2, G, np.float64(-0.5))(S), -G(S))
    assert_allclose(series([[1.0], [2.0]], G, sparse.eye_array(3))(S), G(S) @ [[1.0], [2.0]])
    assert_allclose(feedback(3.0, 2.0).D[0], [[3 / 7]])


def test_results_and_structured_models_are_operands():
    spring = StructuredModel(structures.second_order(), A=[1.0, 0.1, 4.0], B=1.0, C=1.0)
    assert_allclose(series(SimpleNamespace(model=PLANT), spring)(S), PLANT(S) * spring(S))


def test_a_loop_around_many_paths_stays_sparse():
    rng = np.random.default_rng(0)
    n, count = 1000, 100
    paths = [sparse.coo_array(np.arange(n)[:, None] % count == k) for k in range(count)]
    cable = DDAE(
        A=sparse.diags_array(-rng.uniform(1, 9, n)),
        B=paths,
        C=rng.normal(size=(1, n)) / n,
        delays=rng.uniform(1, 5, count),
    )
    loop = feedback(series(cable, cable))
    assert len(loop.A.values) < 8 * n
    assert_allclose(loop(S), cable(S) ** 2 / (1 + cable(S) ** 2), atol=1e-15)


def test_names_carry_over_and_the_network_kind_does_not():
    first = DDAE(D=2.0, ports=Ports(input_names=["valve"], output_names=["flow"], kind="S"))
    second = DDAE(D=3.0, ports=Ports(output_names=["level"], output_units=["m"]))
    expected = Ports(input_names=["valve"], output_names=["level"], output_units=["m"])
    assert series(first, second).ports == expected


@pytest.mark.parametrize("gain", [1.0, control.tf([1, 2], [1, 3])])
def test_a_loop_gain_of_one_is_refused(gain):
    with pytest.raises(SingularError, match="does not determine"):
        feedback(gain, 1 / gain, sign=1)


def test_a_loop_gain_of_one_at_high_frequency_only_is_accepted():
    assert_allclose(feedback(control.tf([1, 0], [1, 1]), sign=1)(S)[:, 0, 0], S)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (series, "nothing to connect"),
        (lambda: series(PLANT, np.eye(2)), "System 2 has 2 input"),
        (lambda: parallel(np.eye(2), 1.0), "need one shape"),
        (lambda: feedback(np.ones((1, 2))), "must be 2×1"),
        (lambda: feedback(PLANT, sign=2), "Use -1 or 1"),
        (lambda: series(PLANT, [1.0, 2.0]), "matrix of shape"),
        (lambda: series(PLANT, 1j), "must be real"),
        (lambda: series(PLANT, "gain"), "not a model"),
        (lambda: series(PLANT, control.tf(1, [1, 0.5], 0.1)), "discrete"),
        (lambda: series(PLANT, control.frd([1, 2], [1, 2])), "realize.fit"),
    ],
)
def test_bad_operands_are_explained(call, message):
    with pytest.raises(InputError, match=message):
        call()


def smith_loop(**options):
    """A plant e^(−s) / (s + 1) under a gain of 4, with a predictor that knows it exactly."""
    lag, delay = DDAE(A=-1.0, B=1.0, C=1.0), DDAE(D=[None, 1.0], delays=[0, 1.0])
    plant = series(delay, lag)
    controller = feedback(4.0, parallel(lag, series(-1.0, plant)))
    return feedback(series(controller, plant, **options), **options)


def test_a_predictors_delay_can_be_kept_apart_from_the_plants():
    merged, apart = smith_loop(), smith_loop(merge_delays=False)
    with pytest.warns(RealizeWarning, match="merge_delays=False"):
        assert realize.analysis.delay_margin(merged, 1) == np.inf
    assert apart.delays.tolist() == [0, 1, 1]
    s = 1j * np.linspace(0.01, 20, 200_000)
    np.testing.assert_allclose(apart(s[::9999]), merged(s[::9999]))
    # A root reaches the axis where the rest of the loop has gain 1 and the delay adds its phase.
    rest = 4 / (s + 5 - 4 * np.exp(-s))
    at = np.flatnonzero(np.diff(np.abs(rest) > 1))
    periods = 2 * np.pi / s[at].imag
    margin = 1 + ((np.angle(-rest[at]) / s[at].imag - 1) % periods).min()
    assert realize.analysis.delay_margin(apart, 2) == pytest.approx(margin, rel=1e-3)


def test_a_delay_that_cancels_is_named_in_a_saved_model_too(tmp_path):
    realize.save(smith_loop(), tmp_path / "loop.json")
    with pytest.warns(RealizeWarning, match="cancels in the loop"):
        realize.stable_delays(realize.load(tmp_path / "loop.json"), 1, 5.0)


def test_networks_in_series_are_pointed_to_the_cascade():
    ports = realize.Ports(kind="S", reference_impedance=[50, 50])
    line = DDAE(D=[None, [[0, 0.9], [0.9, 0]]], delays=[0, 1e-9], ports=ports)
    with pytest.warns(RealizeWarning, match="not the cascade.*to_network"):
        series(line, line)
    with pytest.warns(RealizeWarning, match="adds the S matrices"):
        parallel(line, line)
    half = realize.export.to_network(line, hz=[1e8])
    assert (half**half).s[0, 1, 0] == pytest.approx(0.81 * np.exp(-0.4j * np.pi))
