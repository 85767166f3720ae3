import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.special import lambertw

from realize.analysis import stability
from realize.connection import feedback
from realize.errors import AnalysisError, InputError
from realize.models import DDAE, StructuredModel, structures
from tests.analysis.examples import disguised, disguises, neutral, one_delay


def distance(ours, theirs):
    assert len(ours) == len(theirs)
    distances = np.abs(ours[:, None] - theirs)
    return distances[linear_sum_assignment(distances)].max(initial=0.0)


def lambert_roots(a, b, delay, line):
    """Of s = a + b e^(−s·delay), for each pair of a and b."""
    a, b, branches = np.atleast_1d(a), np.atleast_1d(b), np.arange(-200, 201)[:, None]
    roots = a + lambertw(b * delay * np.exp(-a * delay), branches, tol=1e-15) / delay
    return roots[roots.real > line]


@pytest.mark.parametrize("seed", range(20))
def test_every_root_right_of_a_line_is_a_branch_of_lambert_w(seed):
    rng = np.random.default_rng(seed)
    n, delay, unit = rng.integers(1, 5), 10 ** rng.uniform(-1, 1), 10.0 ** rng.integers(-10, 4)
    a, b = rng.normal(-1, 1, n), rng.normal(0, 1.5, n)
    A = [np.diag(diagonal) + np.triu(rng.normal(0, 0.5, (n, n)), 1) for diagonal in (a, b)]
    model = disguised(DDAE(A=A, delays=[0, delay]), seed, unit)
    abscissa = lambert_roots(a, b, delay, -np.inf).real.max()
    line = abscissa - 2.5 / delay
    roots = unit * stability(model, right_of=line / unit).roots
    assert distance(roots, lambert_roots(a, b, delay, line)) < 1e-9
    verdict = stability(model)
    assert (verdict.stable, verdict.decided) == (abscissa < 0, True)
    assert verdict.bounds[0] <= (abscissa + 1e-13) / unit
    assert verdict.bounds[1] >= (abscissa - 1e-13) / unit
    assert distance(unit * verdict.roots, lambert_roots(a, b, delay, unit * verdict.line)) < 1e-9


@pytest.mark.parametrize("seed", range(10))
def test_a_neutral_product_has_the_roots_of_its_factors(seed):
    # (s − a − b z₁)(1 − d z₂), coupled one way, with unrelated delays.
    rng = np.random.default_rng(seed)
    a, b, d, delays = -rng.uniform(0, 2), rng.normal(), rng.uniform(-1.3, 1.3), rng.uniform(1, 3, 2)
    A = [[[a, 1], [0, -1]], [[b, 0.3], [0, 0]], [[0, -2], [0, d]]]
    verdict = stability(disguised(DDAE(E=np.diag([1, 0]), A=A, delays=[0, *delays]), seed))
    chain = np.log(abs(d)) / delays[1]
    abscissa = max(chain, lambert_roots(a, b, delays[0], -np.inf).real.max())
    assert (verdict.stable, verdict.decided) == (abscissa < 0, True)
    assert verdict.abscissa == pytest.approx(abscissa, abs=1e-8)
    assert verdict.strong_abscissa == pytest.approx(abscissa, abs=1e-8)
    assert verdict.difference_radius == pytest.approx(abs(d))


@pytest.mark.parametrize("excess", [-1e-10, 1e-10])
def test_a_verdict_close_to_the_boundary(excess):
    for _, model in disguises(one_delay(1, 0, -np.pi / 2 * (1 + excess))):
        verdict = stability(model)
        assert (verdict.stable, verdict.decided) == (excess < 0, True)


@pytest.mark.parametrize(
    "model",
    [
        one_delay(1, 0, -np.pi / 2),
        one_delay(1, -1, 1),
        DDAE(A=[[0, 1], [-4, 0]]),
        neutral(-1, 0, 1),
        neutral(-1, 0.5, -1),
    ],
    ids=["boundary", "integrator", "oscillator", "chain", "chain from the left"],
)
def test_the_boundary_itself_is_too_close_to_call(model):
    for _, other in disguises(model):
        verdict = stability(other)
        assert (verdict.stable, verdict.decided) == (False, False)
        assert verdict.reason.startswith("Too close to call")


def test_a_double_root_is_listed_twice():
    for unit, model in disguises(one_delay(1, 0, -np.exp(-1))):
        np.testing.assert_allclose(
            unit * stability(model, right_of=-2 / unit).roots, [-1, -1], 1e-6
        )


def test_an_unstable_root_far_up_the_axis_is_found():
    # A resonance at 5000 rad/s whose damping the delayed term just outweighs.
    A0, A1 = [[-0.1, 5000], [-5000, -0.1]], 0.2 * np.eye(2)
    delay = 2 * np.pi * 800 / 5000
    root = stability(one_delay(np.eye(2), A0, A1, delay)).roots[0]
    assert root.real == pytest.approx(lambert_roots(-0.1, 0.2, delay, 0).real.max(), abs=1e-9)
    assert abs(root.imag) == pytest.approx(5000)


@pytest.mark.parametrize("stiffness", [1e3, 1e7])
def test_a_stiff_loop_is_decided(stiffness):
    assert stability(one_delay(1, -stiffness, 0.99 * stiffness)).stable
    verdict = stability(one_delay(1, -stiffness, -1.01 * stiffness))
    assert (verdict.stable, verdict.decided) == (False, True)


@pytest.mark.parametrize("echo", [0.3266, 0.5, 0.7, -0.4, 1.3])
def test_roots_on_one_vertical_line_start_with_the_slowest(echo):
    for unit, model in disguises(one_delay(0, -1, echo, 5.63)):
        upper = (roots := unit * stability(model).roots)[roots.imag >= 0]
        # The chain is endless, so the list is a selection from it.
        turns = (5.63 * upper - np.log(complex(echo))) / (2j * np.pi)
        np.testing.assert_allclose(turns, np.unique(turns.real.round()), atol=1e-12)
        assert abs(turns[0]) < 1e-12


def test_delayed_paths_have_only_their_poles():
    rng = np.random.default_rng(0)
    poles, B = -rng.uniform(1e8, 1e11, 300), rng.normal(size=(30, 300, 2))
    verdict = stability(DDAE(A=np.diag(poles), B=B, delays=np.linspace(0, 3e-8, 30)))
    assert verdict.strongly_stable
    np.testing.assert_allclose(verdict.roots, np.sort(poles)[::-1], rtol=1e-14)


@pytest.mark.parametrize("gain", [0.5, 4.0])
def test_a_loop_around_many_paths_agrees_with_nyquist(gain):
    rng, n = np.random.default_rng(1), 48
    poles = -rng.uniform(0.5, 20, n)
    B = (np.arange(n) % 12 == np.arange(12)[:, None])[:, :, None] * rng.normal(size=(n, 2))
    C = -poles * rng.normal(size=(2, n)) / 12
    paths = DDAE(A=np.diag(poles), B=B, C=C, delays=rng.uniform(0.2, 2, 12))

    def return_difference(s):
        return np.linalg.det(np.eye(2) + gain * paths(s))

    verdict = stability(feedback(paths, gain))
    turn = np.unwrap(np.angle(return_difference(1j * np.linspace(0, 400, 8001))))
    assert (verdict.stable, verdict.decided) == (gain < 1, True)
    assert verdict.stable == (abs(turn[-1] - turn[0]) < 1)
    assert abs(return_difference(verdict.roots[0])[0]) < 1e-9


def test_a_model_without_states_is_stable():
    verdict = stability(DDAE(D=[1.0, 5.0], delays=[0, 1]))
    assert (verdict.stable, verdict.abscissa, len(verdict.roots)) == (True, -np.inf, 0)


def test_structures_go_through_their_ddae_form():
    spring = StructuredModel(structures.second_order(), A=[1.0, 0.2, 4.01], B=1.0, C=1.0)
    assert distance(stability(spring).roots, np.array([-0.1 + 2j, -0.1 - 2j])) < 1e-12
    with pytest.raises(InputError, match="no DDAE form"):
        stability(StructuredModel(structures.fractional(0.5), A=[1.0, 1.0], B=1.0, C=1.0))


@pytest.mark.parametrize(
    ("model", "line", "error", "message"),
    [
        (neutral(-1, 0, 0.5), -1, AnalysisError, "Infinitely many roots"),
        (one_delay(1, 0, -1), -40, AnalysisError, "Too many roots"),
        (one_delay(1, 0, -1), [0, 1], InputError, "one number"),
        (one_delay(1, 0, -1), np.nan, InputError, "right_of"),
    ],
)
def test_a_line_that_cannot_be_used_is_explained(model, line, error, message):
    with pytest.raises(error, match=message):
        stability(model, right_of=line)


def test_a_faint_neutral_loop_beside_a_long_coupling_has_its_strong_abscissa():
    # At the chain, the factor of the long delay is e^2763, but its coupling lies on no cycle.
    faint, coupling = np.diag([1e-12, 1e-13]), np.array([[0, 1.0], [0, 0]])
    A = np.zeros((3, 3, 3))
    A[0] = [[-1, 0.5, 0], [0, -1, 0], [1, 0, -1]]
    A[1, 1:, 1:], A[2, 1:, 1:] = faint, coupling
    model = DDAE(E=np.diag([1.0, 0, 0]), A=A, delays=[0, 0.01, 1])
    assert stability(model).strong_abscissa == pytest.approx(lambertw(np.e / 2).real - 1)
