"""The undelayed equations, solved one small block at a time."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, schur
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching

from realize._core.arrays import Array
from realize.analysis.internal import Equations, Partition
from realize.errors import SingularError
from realize.linalg.pencil import quasi_weierstrass
from realize.linalg.ranks import EPSILON, RANK_TOLERANCE


@dataclass(frozen=True)
class Block:
    """E x' = A x + f as v' = P v + L f, x = T v + Σ G[j] f⁽ʲ⁾.

    P is `coupling`, which lies above the diagonal, plus the `poles`. A complex pole takes two
    places, for the real and the imaginary part of its mode; `partners` is +1 and −1 there.
    """

    poles: Array
    partners: Array
    coupling: Array
    L: Array
    T: Array
    G: list[Array]


def triangular_blocks(equations: Equations) -> Partition:
    """The finest blocks that can be solved in turn and hold all of E.

    Raises SingularError if the pattern alone shows the undelayed pencil to be singular.
    """
    n, stack, now = equations.size, equations.stack, ~equations.is_delayed
    rows, columns, in_E = stack.rows[now], stack.columns[now], equations.is_in_E[now]
    row_of = maximum_bipartite_matching(_graph(n, rows, columns), perm_type="row")
    if (row_of < 0).any():
        raise SingularError("The undelayed equations do not determine every variable.")
    heads = row_of[columns]
    links = _graph(n, np.append(rows, heads[in_E]), np.append(heads, rows[in_E]))
    labels = connected_components(links, connection="strong")[1]
    return Partition(equations, labels, labels[row_of])


def _graph(size: int, tails: Array, heads: Array) -> sparse.csr_matrix:
    return sparse.csr_matrix((np.ones(len(tails)), (tails, heads)), shape=(size, size))


def explicit_block(E: Array, A: Array) -> Block:
    """For an E with one entry in each row and column."""
    inverse = np.divide(1, E.T, out=np.zeros_like(E), where=E.T != 0)
    return _in_modes(inverse @ A, inverse, np.eye(len(E)), [])


def algebraic_block(A: Array) -> Block:
    """For one equation 0 = A x + f."""
    if not A.any():
        raise SingularError("An undelayed equation cancels to nothing.")
    return _in_modes(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), [-1 / A])


def implicit_block(part: Equations) -> Block:
    """For any regular pencil. Raises SingularError for any other."""
    form = quasi_weierstrass(part.E, part.undelayed, scaling=part.scaling)
    d, units = form.order, np.outer(form.scaling.columns, form.scaling.rows)
    G = list(form.polynomial_part()[: form.index])
    for order, term in enumerate(G):
        # Rounding must not pass for a derivative that the solution needs.
        share = RANK_TOLERANCE if order else 8 * EPSILON
        term *= np.abs(term) > share * np.abs(term / units).max() * units
    return _in_modes(form.J, form.S[:d], form.T[:, :d], G)


def _in_modes(J: Array, L: Array, T: Array, G: list[Array]) -> Block:
    """Bring J to real Schur form, and scale its 2×2 blocks to multiplications by a pole."""
    n = len(J)
    if n < 2:
        return Block(J.ravel().astype(complex), np.zeros(n, dtype=int), 0 * J, L, T, G)
    # With the fast rows first, the slow poles of a stiff system keep their relative accuracy.
    balanced, _, _, scales, _ = lapack.dgebal(J, scale=1, permute=0)
    order = np.argsort(-np.abs(balanced).sum(axis=1), kind="stable")
    P, Q = schur(balanced[order][:, order], check_finite=False)
    real = np.flatnonzero(np.diagonal(P, -1))
    above, below = P[real, real + 1], P[real + 1, real]
    stretch, partners = np.ones(n), np.zeros(n, dtype=int)
    stretch[real + 1] = np.sqrt(-below / above)
    partners[real], partners[real + 1] = 1, -1
    poles = np.diagonal(P).astype(complex)
    poles[real] = poles[real + 1] = poles[real] + 1j * below / stretch[real + 1]
    coupling = np.triu(P, 1)
    coupling[real, real + 1] = 0
    coupling[np.abs(coupling) < 16 * EPSILON * np.minimum.outer(abs(poles), abs(poles))] = 0
    return Block(
        poles,
        partners,
        coupling * stretch / stretch[:, None],
        (Q / stretch).T @ (L / scales[:, None])[order],
        (T * scales)[:, order] @ (Q * stretch),
        G,
    )
