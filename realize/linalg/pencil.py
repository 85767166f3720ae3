"""The quasi-Weierstraß form and the index of a pencil s E − A, by rank decisions.

Eigenvalues cannot do this job: rounding moves an infinite eigenvalue of index k to about
ε^(−1/k), where it looks finite. See Theorem 2.9 and Definition 2.12 of Unger's thesis.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from realize._core.arrays import Array
from realize.errors import SingularError
from realize.linalg.ranks import EPSILON, RANK_TOLERANCE, Scaling, balance, echelon, split_rows


@dataclass(frozen=True)
class Staircase:
    """The equations of a balanced pencil that are, or become by differentiation, algebraic.

    With w = `variables` x, the combinations `solved` of the equations read N w' = w, with N
    nilpotent. The combinations `surplus` hold only w' and no w. A square pencil is regular if and
    only if there are none of those, and then `steps` is its index.
    """

    solved: Array
    surplus: Array
    variables: Array
    steps: int


def staircase(E: Array, A: Array, tolerance: float = RANK_TOLERANCE) -> Staircase:
    """Van Dooren's staircase reduction of a balanced square pencil, from the left."""
    n = len(E)
    rows, columns = np.eye(n), np.eye(n)
    solved: Array
    solved, surplus, variables = (np.zeros((0, n)) for _ in range(3))
    steps = 0
    while len(rows):
        differential, algebraic = split_rows(rows @ E @ columns.T, tolerance)
        if not len(algebraic):
            break
        algebraic, rows = algebraic @ rows, differential @ rows
        left, values, right = np.linalg.svd(algebraic @ A @ columns.T)
        rank = int(np.count_nonzero(values > tolerance))
        solved = np.vstack([solved, left[:, :rank].T @ algebraic])
        surplus = np.vstack([surplus, left[:, rank:].T @ algebraic])
        variables = np.vstack([variables, right[:rank] @ columns])
        columns = right[rank:] @ columns
        steps += 1
    solved = np.linalg.solve(solved @ A @ variables.T, solved)
    return Staircase(solved, surplus - surplus @ A @ variables.T @ solved, variables, steps)


@dataclass(frozen=True)
class QuasiWeierstrass:
    """S E T = diag(I, N) and S A T = diag(J, I), with N nilpotent.

    With x = T [v; w] and S f = [g; h], the equation E x' = A x + f falls apart into
    v' = J v + g and N w' = w + h, so that w = −Σ Nᵏ h⁽ᵏ⁾ over k < `index`.

    Attributes
    ----------
    S, T, J, N : ndarray
        In the units of the given pencil.
    index : int
        The least k with Nᵏ = 0; it is 0 if E is invertible.
    scaling : Scaling
        The balancing under which the ranks were decided.
    doubtful : bool
        E has a singular value that was counted as zero although it is well above rounding.
    """

    S: Array
    T: Array
    J: Array
    N: Array
    index: int
    scaling: Scaling
    tolerance: float
    doubtful: bool

    @property
    def order(self) -> int:
        """Length of v: the number of finite eigenvalues."""
        return len(self.J)

    def nilpotent_powers(self, M: Array) -> list[Array]:
        """M, N M, N² M, …: one term for each derivative below `index`, and M in any case."""
        terms = [M]
        for _ in range(1, self.index):
            terms.append(self.N @ terms[-1])
        return terms

    def polynomial_part(self, cutoff: float = 0.0) -> Array:
        """G of shape (max(index, 1), n, n), with (s E − A)⁻¹ = Σ sᵏ G[k] + a strictly proper part.

        So f enters x as Σ G[k] f⁽ᵏ⁾. An entry of G[k] is set to zero if, in balanced units, it is
        at most `cutoff` times the largest entry of the algebraic rows of S, N S, …, Nᵏ S.
        """
        rows, columns, rate = self.scaling.rows, self.scaling.columns[:, None], self.scaling.rate
        terms, largest = [], 0.0
        for k, S in enumerate(self.nilpotent_powers(self.S[self.order :])):
            term, to_balanced = -self.T[:, self.order :] @ S, rate ** (k + 1) / rows
            largest = max(largest, np.abs(S * to_balanced).max(initial=0.0))
            term[np.abs(term * to_balanced / columns) <= cutoff * largest] = 0
            terms.append(term)
        return np.array(terms)

    def algebraic_rows(self, M: Array | sparse.sparray, *, derivative: int = 0) -> Array:
        """N^derivative (S M T)[order:] for a dense or sparse M, with rounding set to exact zero.

        For a delayed term M x(t − τ), this is how its derivative of that order enters w.
        """
        rows, columns, rate = self.scaling.rows, self.scaling.columns, self.scaling.rate
        S, N = self.S[self.order :], self.N
        row_sizes = np.abs(S / rows).max(axis=1, initial=0.0)
        for _ in range(derivative):
            S, row_sizes = N @ S, np.maximum(row_sizes / rate, np.abs(N) @ row_sizes)
        # An entry is judged beside the entries of M that it is made of, not beside all of M.
        left = _envelope(S / rows, row_sizes[:, None], self.tolerance) * rows
        T = self.T / columns[:, None]
        right = _envelope(T, np.abs(T).max(axis=0, initial=0.0), self.tolerance) * columns[:, None]
        product = ((S * (left > 0)) @ M) @ (self.T * (right > 0))
        return np.where(np.abs(product) > self.tolerance * (left @ abs(M)) @ right, product, 0)


def _envelope(matrix: Array, sizes: Array, tolerance: float) -> Array:
    """`sizes` where an entry is more than rounding beside them, and zero elsewhere."""
    return np.where(np.abs(matrix) > tolerance * sizes, sizes, 0.0)


def quasi_weierstrass(
    E: Array, A: Array, *, scaling: Scaling | None = None, tolerance: float = RANK_TOLERANCE
) -> QuasiWeierstrass:
    """Split a regular pencil into its differential and its algebraic part.

    Parameters
    ----------
    E, A : ndarray, shape (n, n)
    scaling : Scaling, optional
        ``balance(E, A)`` by default. With delays, give `balance` the delayed terms too.
    tolerance : float
        Singular values of the balanced matrices below it count as zero.

    Raises
    ------
    SingularError
        If det(s E − A) vanishes for every s.

    Examples
    --------
    >>> form = quasi_weierstrass(np.diag([1.0, 0.0]), np.array([[0.0, 1.0], [1.0, 0.0]]))
    >>> form.index, form.order
    (2, 0)
    """
    scaling = scaling or balance(E, A)
    E, A = scaling.of_E(E), scaling.of_A(A)
    left, right = staircase(E, A, tolerance), staircase(E.T, A.T, tolerance)
    singular = SingularError(
        "det(s E − A) is zero for every s, so the equations do not determine the variables. "
        "Look for a missing or repeated equation."
    )
    if len(left.surplus) or len(right.surplus) or len(left.solved) != len(right.solved):
        raise singular
    V = echelon(split_rows(left.variables.T, 0.5)[1]).T
    W = echelon(np.linalg.qr(right.solved.T)[0].T).T
    try:
        S, d, rate = np.linalg.inv(np.hstack([E @ V, A @ W])), V.shape[1], scaling.rate
    except np.linalg.LinAlgError:
        raise singular from None
    N = S[d:] @ E @ W if left.steps > 1 else np.zeros((len(E) - d,) * 2)
    N[np.abs(N) <= 64 * EPSILON * np.abs(N).max(initial=0.0)] = 0
    values = np.linalg.svd(E, compute_uv=False)
    return QuasiWeierstrass(
        S=np.vstack([S[:d], S[d:] / rate]) * scaling.rows,
        T=scaling.columns[:, None] * np.hstack([V, W]),
        J=rate * (S[:d] @ A @ V),
        N=N / rate,
        index=left.steps,
        scaling=scaling,
        tolerance=tolerance,
        doubtful=bool(((values <= tolerance) & (values > 100 * len(E) * EPSILON)).any()),
    )
