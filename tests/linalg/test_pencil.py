import numpy as np
import pytest
from scipy.linalg import block_diag

from realize.errors import SingularError
from realize.linalg.pencil import quasi_weierstrass
from realize.linalg.ranks import is_nilpotent
from tests.analysis.examples import well_conditioned


@pytest.mark.parametrize("chains", [(1,), (1, 1), (2,), (3, 1), (4, 2, 2), (5,)])
@pytest.mark.parametrize("order", [0, 3])
def test_index_and_poles_survive_any_basis_and_units(chains, order):
    for seed in range(12):
        rng, n = np.random.default_rng(seed), order + sum(chains)
        poles, unit = -rng.uniform(0.5, 2, order), 10.0 ** rng.integers(-12, 6)
        S, T = (well_conditioned(rng, n) if seed % 3 else np.eye(n) for _ in range(2))
        S, T = 10 ** rng.uniform(-5, 5, (n, 1)) * S, T * 10 ** rng.uniform(-5, 5, n)
        E = unit * S @ block_diag(np.eye(order), *(np.eye(k, k=1) for k in chains)) @ T
        A = S @ block_diag(np.diag(poles), np.eye(n - order)) @ T
        form = quasi_weierstrass(E, A)
        assert (form.index, form.order) == (max(chains, default=0), order)
        np.testing.assert_allclose(np.sort(np.linalg.eigvals(form.J)) * unit, np.sort(poles), 1e-9)
        s = (0.3 + 1j) / unit
        split = block_diag(s * np.eye(order) - form.J, s * form.N - np.eye(n - order))
        resolvent = form.T @ np.linalg.solve(split, form.S)
        expected = np.linalg.inv(np.linalg.solve(S, s * E - A) @ np.linalg.inv(T))
        np.testing.assert_allclose(T @ resolvent @ S, expected, atol=1e-8)


def test_a_stiff_equation_is_not_algebraic():
    A = np.array([[-1.0, 1, 0], [1, -2, 1], [1, 0, -1]])
    form = quasi_weierstrass(np.diag([1, 1e-13, 0]), A)
    assert (form.index, form.order) == (1, 2)


def test_rounding_in_place_of_zeros_does_not_change_the_index():
    assert quasi_weierstrass(np.eye(2, k=1), np.array([[1, 1e-17], [1e-17, 1]])).index == 2


def test_a_singular_pencil_is_refused():
    with pytest.raises(SingularError, match="zero for every s"):
        quasi_weierstrass(np.eye(3, k=1), np.diag([0.0, 1, 1]))


def test_nilpotency_is_seen_where_eigenvalues_miss_it():
    T = well_conditioned(np.random.default_rng(0), 6)
    shift = T @ np.eye(6, k=1) @ np.linalg.inv(T)
    assert np.abs(np.linalg.eigvals(shift)).max() > 1e-4
    assert is_nilpotent(shift, 1e-11)
    assert not is_nilpotent(shift + 1e-8 * well_conditioned(np.random.default_rng(1), 6), 1e-11)


def test_the_polynomial_part_is_what_the_resolvent_keeps_at_infinity():
    S, T = (well_conditioned(np.random.default_rng(seed), 4) for seed in (0, 1))
    E, A = 1e-3 * S @ block_diag(1.0, np.eye(3, k=1)) @ T, S @ np.diag([-1.0, 1, 1, 1]) @ T
    form, s = quasi_weierstrass(E, A), 700j
    proper = form.T[:, :1] @ form.S[:1] / (s - form.J)
    polynomial = sum(s**k * G for k, G in enumerate(form.polynomial_part(1e-13)))
    np.testing.assert_allclose(proper + polynomial, np.linalg.inv(s * E - A), atol=1e-10)
