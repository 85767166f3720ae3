"""Rank decisions, and the scaling that makes them independent of units."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from realize._core.arrays import Array
from realize.linalg.equilibrate import largest_entries, nearest_power_of_two, ruiz_factors

EPSILON = float(np.finfo(float).eps)

# After balancing, a singular value below this share of the largest entry counts as zero.
RANK_TOLERANCE = 1e-11

# The weights of E, A and the delayed terms in `balance`: the order in which ranks are decided.
_PRIORITIES = np.array([16.0, 1.0, 1e-3])
# In powers of two: how far an entry may lie below 1 before it counts as an outlier.
_HUBER = 5.0
# Of Ruiz's iteration, after the logarithmic fit has removed the units.
_SWEEPS = 4


@dataclass(frozen=True)
class Scaling:
    """Powers of two for the equations, the variables and time.

    `of_E` and `of_A` give matrices whose largest entries are near 1, in time units of 1 / `rate`.
    """

    rows: Array
    columns: Array
    rate: float

    def of_E(self, E: Array) -> Array:
        return self.rows[:, None] * E * self.columns

    def of_A(self, A: Array) -> Array:
        return self.of_E(A) / self.rate


def balance(E: Array, A: Array, delayed: Array | None = None) -> Scaling:
    """Scale the pencil s E − A, so that its ranks do not depend on the units it was written in.

    E is equilibrated on its own, so that a stiff equation is never taken for an algebraic one.
    `delayed`, the sum of the moduli of the delayed terms, settles only the scales that the pencil
    leaves open, so that a large loop gain never makes the pencil look singular.
    """
    E, A = np.abs(E), np.abs(A)
    rows, columns, rate = _logarithmic_fit(np.array([E, A, 0 * A if delayed is None else delayed]))
    rows, columns = ruiz_factors(E, _SWEEPS, (rows[:, None], columns[None]))
    rows = rows / largest_entries(rows * E * columns, 1)
    # Rows and columns that are empty in E are still free, and A settles them.
    free_rows, free_columns = ~E.any(axis=1, keepdims=True), ~E.any(axis=0, keepdims=True)
    rate = max(rate, (rows * A * columns).max(where=~free_rows & ~free_columns, initial=0.0))
    for _ in range(_SWEEPS):
        scaled = rows * A * columns / rate
        rows = np.where(free_rows, rows / np.sqrt(largest_entries(scaled, 1)), rows)
        columns = np.where(free_columns, columns / np.sqrt(largest_entries(scaled, 0)), columns)
    rows, columns = nearest_power_of_two(rows[:, 0]), nearest_power_of_two(columns[0])
    return Scaling(rows, columns, float(nearest_power_of_two(rate)))


def _logarithmic_fit(magnitudes: Array) -> tuple[Array, Array, float]:
    """Ward's least-squares fit of log|entry| in E, A and the delayed terms, with a time scale.

    Returns the factors of the rows and columns, and the rate. An entry that stays far below 1 is
    weighted down by Huber's loss, and ignored if it also looks like rounding in the given units.
    """
    logs = np.log2(np.where(magnitudes > 0, magnitudes, 1))
    priors = _PRIORITIES[:, None, None] * (magnitudes > 0)
    rounding = np.array([~_significant(matrix) for matrix in magnitudes])
    weights, last = priors, np.inf
    for _ in range(30):
        rows, columns, rate = _weighted_fit(logs, weights)
        deficits = rows[:, None] + columns + np.array([0, rate, rate])[:, None, None] - logs
        deficits[magnitudes == 0] = 0
        if min(deficits.max(initial=0), np.abs(deficits - last).max(initial=0) * _HUBER) <= _HUBER:
            break
        priors = priors * ~(rounding & (deficits > 2 * _HUBER))
        weights, last = priors * _HUBER / np.maximum(deficits, _HUBER), deficits
    return np.exp2(-rows), np.exp2(-columns), float(np.exp2(rate))


def _weighted_fit(logs: Array, weights: Array) -> tuple[Array, Array, float]:
    """Minimize Σ weights · (logs[k, i, j] − rows[i] − columns[j] − rate · (k > 0))²."""
    n, total, timed = logs.shape[1], weights.sum(0), weights[1:].sum(0)
    normal = np.diag(np.concatenate([total.sum(1), total.sum(0), [timed.sum()]]) + 1e-9)
    normal[:n, n:-1], normal[n:-1, :n] = total, total.T
    normal[-1, :-1] = normal[:-1, -1] = np.concatenate([timed.sum(1), timed.sum(0)])
    weighted = weights * logs
    sums = np.concatenate([weighted.sum((0, 2)), weighted.sum((0, 1)), [weighted[1:].sum()]])
    solution = np.linalg.solve(normal, sums)
    return solution[:n], solution[n:-1], solution[-1]


def _significant(magnitudes: Array) -> Array:
    """A mask of the entries that are not rounding beside both their row and their column."""
    neighbours = np.minimum(largest_entries(magnitudes, 1), largest_entries(magnitudes, 0))
    return magnitudes > 16 * EPSILON * neighbours


def split_rows(matrix: Array, threshold: float) -> tuple[Array, Array]:
    """Orthonormal row combinations: those that span the rows of `matrix`, and those that vanish."""
    left, values, _ = np.linalg.svd(matrix)
    rank = int(np.count_nonzero(values > threshold))
    return left[:, :rank].conj().T, left[:, rank:].conj().T


def echelon(rows: Array) -> Array:
    """The basis of a row space that holds an identity matrix, so that it mixes few variables."""
    if not rows.size:
        return rows
    pivots = np.sort(qr(rows, mode="r", pivoting=True)[1][: len(rows)])
    basis = np.linalg.solve(rows[:, pivots], rows)
    basis[:, pivots] = np.eye(len(rows))
    return np.where(np.abs(basis) > 8 * EPSILON, basis, 0.0)


def is_nilpotent(matrix: Array, threshold: float) -> bool:
    """Whether a power of `matrix` is zero, by ranks: rounding would move its eigenvalues far."""
    while len(matrix):
        image, vanishing = split_rows(matrix, threshold)
        if not len(vanishing):
            return False
        matrix = image @ matrix @ image.conj().T
    return True
