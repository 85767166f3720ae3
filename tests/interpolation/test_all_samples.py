import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from realize import FrequencyResponse, structures
from realize.errors import InputError, RealizeWarning, SingularError
from realize.formats import load, save
from realize.interpolation import Samples, interpolate
from tests.interpolation.systems import (
    SHAPES,
    STRUCTURES,
    echo,
    miss,
    noise,
    random_model,
    sampled,
)

each_structure = pytest.mark.parametrize("structure", STRUCTURES, ids=repr)
ELSEWHERE = np.array([0.3 + 0.2j, 1.1j, 2.0])


@each_structure
@pytest.mark.parametrize("shape", SHAPES)
def test_any_number_of_values_is_met_by_real_matrices(structure, shape):
    for count in (1, 2, 5):
        s, values = 1j * np.linspace(0.4, 2.9, count), noise(count, *shape)
        model = interpolate(Samples(s, values), structure)
        assert model.A.dtype == float
        assert miss(model(s), values) < 1e-9


@each_structure
@pytest.mark.parametrize("shape", [(1, 1), (2, 2)])
def test_derivatives_are_met(structure, shape):
    s, (values, slopes) = np.array([0.5j, 1.4j, 2.5j]), noise(2, 3, *shape)
    model = interpolate(Samples(s, values, derivatives=slopes), structure)
    assert miss(model(s), values) < 1e-9
    assert miss((model(s + 1e-6) - model(s - 1e-6)) / 2e-6, slopes) < 1e-4
    assert miss(model.derivative(s), slopes) < 1e-9


@pytest.mark.parametrize("structure", [s for s in STRUCTURES if s.name != "integral"], ids=repr)
@pytest.mark.parametrize("shape", [(1, 1), (3, 1)])
def test_zero_hertz_and_real_points(structure, shape):
    for s in (np.array([0, 1j]), np.array([0, 0.7j, 1.5j, 2.4j]), np.array([0, 0.8, 1j])):
        values = noise(len(s), *shape)
        values = np.where(s.imag[:, None, None] == 0, values.real, values)
        model = interpolate(Samples(s, values), structure)
        assert model.A.dtype == float
        assert miss(model(s), values) < 1e-9


@pytest.mark.parametrize("structure", [s for s in STRUCTURES if len(s) == 2], ids=repr)
@pytest.mark.parametrize("shape", SHAPES)
def test_two_functions_recover_the_minimal_system(structure, shape):
    true, s = random_model(structure, 3, shape), 1j * np.linspace(0.1, 3, 20)
    model = interpolate(Samples(s, true(s)), structure)
    assert model.size == 3
    assert model.singular_values[2] > 1e-6 > 1e-12 > model.singular_values[3]
    assert miss(model(ELSEWHERE), true(ELSEWHERE)) < 1e-8


def test_classical_loewner_matches_its_definition():
    mu, sigma, (f, g) = noise(4, seed=1), noise(4, seed=2), noise(2, 4)
    loewner = (f[:, None] - g) / (mu[:, None] - sigma)
    shifted = ((mu * f)[:, None] - sigma * g) / (mu[:, None] - sigma)
    expected = [g @ np.linalg.solve(shifted - s * loewner, f) for s in ELSEWHERE]
    model = interpolate((Samples(mu, f), Samples(sigma, g)), real=False)
    assert miss(model(ELSEWHERE), expected) < 1e-10


def test_three_functions_match_the_haar_systems_of_the_thesis():
    s, values, structure = noise(3, 2, seed=3), noise(3, 2), structures.state_delay(1.0)
    A = np.empty((3, 2, 2), dtype=complex)
    for i, j in np.ndindex(2, 2):
        picked = ([0, 1, 2], [i, j, j])
        A[:, i, j] = np.linalg.solve(structure(s[picked]), 1 / values[picked])
    expected = np.linalg.inv(np.tensordot(structure(ELSEWHERE), A, 1)).sum(axis=(1, 2))
    sides = Samples(s[0], values[0]), Samples(s[1:].T.ravel(), values[1:].T.ravel())
    assert miss(interpolate(sides, structure, real=False)(ELSEWHERE), expected) < 1e-9


@pytest.mark.parametrize("s", [np.array([0.5, 1.0, 2.0]), 1j * np.geomspace(0.1, 10, 12)])
def test_examples_7_14_and_7_21_recover_the_coefficients(s):
    model = interpolate(Samples(s, 3 * echo(s)), structures.state_delay(2.0))
    assert model.A.ravel() / (model.C @ model.B).item() == pytest.approx([1 / 3, -1 / 3, -1 / 6])


def test_example_7_29_truncates_to_two_states():
    def H(s):
        return (1 - np.exp(-s)) / (1 + np.exp(-2 * s))

    model = interpolate(sampled(H, np.geomspace(1, 10, 30)), structures.difference(1.0, 2.0))
    assert model.size == 2
    assert miss(model(ELSEWHERE), H(ELSEWHERE)) < 1e-9


@pytest.mark.parametrize("structure", STRUCTURES[:5], ids=repr)
@pytest.mark.parametrize("real", [True, False])
def test_tangential_data(structure, real):
    mu, sigma = 1j * np.linspace(0.3, 2.8, 4), 1j * np.linspace(0.6, 3.1, 4)
    (ell, g), (r, f) = noise(2, 4, 2), noise(2, 4, 3, seed=1)
    sides = Samples(mu, f, left=ell), Samples(sigma, g, right=r)
    model = interpolate(sides, structure, real=real)
    assert miss(np.einsum("io,ioj->ij", ell, model(mu)), f) < 1e-9
    assert miss(np.einsum("ioj,ij->io", model(sigma), r), g) < 1e-9


def test_coincident_points_meet_the_bitangential_derivative():
    structure, s = structures.dead_time(0.3), np.array([0.5j, 2j])
    true, (ell, r) = random_model(structure, 8, (2, 2)), noise(2, 2, 2)
    H, slope = true(s), true.derivative(s)
    left = Samples(s, (ell[:, None] @ H)[:, 0], derivatives=(ell[:, None] @ slope)[:, 0], left=ell)
    model = interpolate((left, Samples(s, (H @ r[..., None])[..., 0], right=r)), structure)
    ours, theirs = (np.einsum("io,ioj,ij->i", ell, d, r) for d in (model.derivative(s), slope))
    assert model.size == 4
    assert miss(ours, theirs) < 1e-9


def test_feedthrough_saves_a_state():
    data = sampled(lambda s: 2 + 1 / (s + 1), np.linspace(0, 5, 9))
    given, hidden = interpolate(data, feedthrough=2), interpolate(data)
    assert (given.size, given.D.item(), hidden.size, hidden.order) == (1, 2, 2, 1)
    assert miss(hidden(1e6j), 2 + 1 / (1e6j + 1)) < 1e-9


@given(st.integers(-12, 6), st.integers(-15, 15), st.integers(2, 7))
def test_units_do_not_matter(time_exponent, gain_exponent, count):
    unit, gain = 10.0**time_exponent, 10.0**gain_exponent
    omega, values = np.linspace(0.4, 3, count), noise(count)
    plain = interpolate(FrequencyResponse(values, omega=omega), structures.state_delay(1.0))
    data = FrequencyResponse(gain * values, omega=omega / unit)
    scaled = interpolate(data, structures.state_delay(unit))
    assert miss(scaled(ELSEWHERE / unit) / gain, plain(ELSEWHERE)) < 1e-6


@each_structure
def test_an_interpolant_saves_loads_and_converts(structure, tmp_path):
    data = FrequencyResponse(noise(3, 2, 2), omega=[0.5, 1, 2], kind="S", reference_impedance=50)
    model = interpolate(data, structure, feedthrough=np.eye(2))
    save(model, tmp_path / "model.json")
    loaded = load(tmp_path / "model.json")
    assert np.array_equal(loaded(ELSEWHERE), model(ELSEWHERE))
    assert loaded.ports == data.ports
    if structure.name != "fractional":
        assert miss(model.to_ddae()(1j * data.omega), data.values) < 1e-8


def test_a_long_redundant_sweep_is_no_problem():
    model = interpolate(sampled(echo, np.linspace(0, 50, 20_000)), structures.state_delay(2.0))
    assert (model.size, len(model.points)) == (1, 20_000)


def test_a_singular_haar_system_names_the_points():
    dependent = structures.custom([lambda s: s, lambda s: 1, lambda s: s + 1])
    with pytest.raises(SingularError, match=r"Haar system is singular.*s = 0\+1j"):
        interpolate(Samples([1j, 2j, 3j], noise(3)), dependent)


def test_a_singular_pencil_names_the_points():
    # A difference equation is periodic, so it cannot take two values a period apart.
    with pytest.raises(SingularError, match=r"pencil is singular.*7\.28319j"):
        interpolate(Samples([1j, (1 + 2 * np.pi) * 1j], [1, 2]), structures.difference(1.0))


def test_what_cannot_be_met_is_announced():
    with pytest.warns(RealizeWarning, match="only its real part"):
        assert interpolate(Samples([0, 1j], [1 + 1j, 2]))(0).item() == pytest.approx(1)
    with pytest.warns(RealizeWarning, match="not finite at s = 0"):
        interpolate(Samples([0, 1j], [1, 2]), structures.integral())


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (Samples([1j, 1j], [1, 2]), {}, "two different values"),
        (Samples([1j, -1j], [1j, 1j]), {}, "real=False"),
        (Samples([1j], [[1]], left=[[1]]), {}, "both sides"),
        (Samples([1j], [1]), {"order": 0}, "whole number, 1 or more"),
        (Samples([1j], [1]), {"tol": 2}, "between 0 and 1"),
        (Samples([1j], [1]), {"feedthrough": np.eye(2)}, "outputs by inputs"),
        (Samples([1j], [1]), {"structure": "rational"}, "realize.structures"),
        (Samples([1j], [1]), {"structure": structures.state_delay()}, "no value for delay"),
        ((Samples([1j], [1]), Samples([2j], [1])), {"order": 2}, "fixes them"),
        (np.ones(3), {}, "not a frequency response"),
    ],
)
def test_bad_input_is_explained(data, options, message):
    with pytest.raises(InputError, match=message):
        interpolate(data, **options)
