"""The response of a model without delayed feedback, as a sum of delayed first-order terms."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from realize._core.arrays import Array, chunks
from realize.analysis._frequency._transfer import (
    DirectEvaluator,
    Evaluator,
    dominant_directions,
    summing_matrix,
)
from realize.analysis._structure._equations import Equations
from realize.models import DDAE

# Eigenvectors that are worse conditioned than this would cost too many digits.
_MAX_CONDITION = 1e3

# So would slow poles that are found together with ones this much faster.
_MAX_STIFFNESS = 1e6

_MAX_RESIDUES = 2_000_000


@dataclass(frozen=True)
class ModalEvaluator(Evaluator):
    """Path g adds z[first[g]] z[second[g]] Σⱼ residues[g, j] / (s − poles[j]) to its entry.

    z holds the factors e^(−s·delays) and a final 1. The last column of `residues` is the
    feedthrough. Entries are numbered row by row. Finding the modes has multiplied the rounding
    error of each pole's term by up to its `amplifications`.
    """

    delays: Array
    shape: tuple[int, int]
    poles: Array
    residues: sparse.csr_array
    first: Array
    second: Array
    entries: Array
    amplifications: Array

    @classmethod
    def of(cls, model: DDAE, equations: Equations) -> "ModalEvaluator | None":
        """None if the states feed back with a delay, or have no well-conditioned modes."""
        if equations.is_delayed.any() or (modes := _modes(equations)) is None:
            return None
        values, amplifications, right, left = modes
        B, C, D, n = model.B, model.C, model.D, model.size
        count, p, m = D.shape
        wide_B = sparse.csr_array((B.values, (B.rows, B.terms * m + B.columns)), (n, count * m))
        wide_C = sparse.csr_array((C.values, (C.columns, C.terms * p + C.rows)), (n, count * p))
        driven, read = sparse.csr_array(left @ wide_B), sparse.csr_array(right.T @ wide_C)
        widths = np.diff(driven.indptr).astype(int)
        sizes = widths * np.diff(read.indptr)
        if sizes.sum() > _MAX_RESIDUES:
            return None
        mode = np.repeat(np.arange(n), sizes)
        at_C, at_B = np.divmod(np.arange(len(mode)) - np.searchsorted(mode, mode), widths[mode])
        at_B, at_C = at_B + driven.indptr[mode], at_C + read.indptr[mode]
        first, column = np.divmod(driven.indices[at_B], m)
        second, row = np.divmod(read.indices[at_C], p)
        poles, pole_of = np.unique(values, return_inverse=True)
        keys = (
            np.append(row * m + column, D.rows * m + D.columns),
            np.append(first, D.terms),
            np.append(second, np.full(len(D.terms), count)),
        )
        ranges = (p * m, count, count + 1)
        paths, path_of = np.unique(np.ravel_multi_index(keys, ranges), return_inverse=True)
        places = (path_of, np.append(pole_of[mode], np.full(len(D.terms), len(poles))))
        gains = np.append(driven.data[at_B] * read.data[at_C], D.values)
        residues = sparse.csr_array((gains, places), shape=(len(paths), len(poles) + 1))
        entries, first, second = np.unravel_index(paths, ranges)
        largest = np.zeros(len(poles))
        np.maximum.at(largest, pole_of, amplifications)
        return cls(model.delays, (p, m), poles, residues, first, second, entries, largest)

    @property
    def cost(self) -> float:
        paths, poles = self.residues.shape
        return self.overhead + 0.002 * self.residues.nnz + 0.01 * (paths + poles)

    @cached_property
    def _to_entries(self) -> sparse.csr_array:
        return summing_matrix(self.entries, self.shape[0] * self.shape[1])

    @cached_property
    def _to_delays(self) -> sparse.csr_array:
        count = len(self.delays) + 1
        return (summing_matrix(self.first, count) + summing_matrix(self.second, count))[:-1]

    def _paths(self, s: Array, z: Array) -> Array:
        ones = np.ones((1, len(s)))
        factors = np.vstack([z.T, ones])
        terms = self.residues @ np.vstack([1 / (s - self.poles[:, None]), ones])
        return terms * factors[self.first] * factors[self.second]

    def _summed(self, paths: Array) -> Array:
        return (self._to_entries @ paths).T.reshape(-1, *self.shape)

    def values(self, s: Array, z: Array) -> Array:
        parts = chunks(len(s), 8 * sum(self.residues.shape))
        return np.concatenate([self._summed(self._paths(s[part], z[part])) for part in parts])

    def gain_sensitivities(self, s: Array, z: Array) -> tuple[Array, Array]:
        paths = self._paths(s, z)
        gains, left, right = dominant_directions(self._summed(paths))
        return gains, self._path_sensitivities(paths, left, right)

    def sensitivities(self, s: Array, z: Array, left: Array, right: Array) -> Array:
        return self._path_sensitivities(self._paths(s, z), left, right)

    def _path_sensitivities(self, paths: Array, left: Array, right: Array) -> Array:
        rows, columns = np.divmod(self.entries, self.shape[1])
        return (self._to_delays @ (paths * left.T[rows] * right.T[columns])).T

    @cached_property
    def _moduli(self) -> sparse.csr_array:
        return self._to_entries @ abs(self.residues)

    def values_and_sizes(self, s: Array, z: Array) -> tuple[Array, Array]:
        """The sizes are those on the imaginary axis, where |z| = 1."""
        # Users of the sizes allow for some hundred roundings, and so for a moderate loss too.
        sizes, weights = [], np.maximum(self.amplifications[:, None] / 50, 1)
        for part in chunks(len(s), len(self.poles)):
            distances = np.abs(s[part] - self.poles[:, None])
            terms = weights * (1 + np.abs(self.poles[:, None]) / distances)
            sizes.append(self._moduli @ np.vstack([terms / distances, np.ones(len(s[part]))]))
        return self.values(s, z), np.hstack(sizes).T.reshape(-1, *self.shape)

    def energy(self) -> tuple[float, float]:
        """∫ ‖h(t)‖² dt without the feedthrough, and the sum of the energies of its terms."""
        lags, total, uncancelled = np.append(self.delays, 0.0), 0.0, 0.0
        for entry in np.unique(self.entries):
            paths = np.flatnonzero(self.entries == entry)
            times = lags[self.first[paths]] + lags[self.second[paths]]
            residues = self.residues[paths[np.argsort(times)]][:, :-1]
            used = np.unique(residues.indices)
            residues, poles = residues[:, used], self.poles[used]
            uncancelled += float((abs(residues) ** 2 @ (-0.5 / poles.real)).sum())
            total += _impulse_energy(np.sort(times), poles, residues)
        return total, uncancelled


def fastest_evaluator(model: DDAE, equations: Equations) -> Evaluator:
    """The modal evaluator where there is one, and else the direct one."""
    return ModalEvaluator.of(model, equations) or DirectEvaluator.of(model, equations)


def _impulse_energy(times: Array, poles: Array, residues: sparse.csr_array) -> float:
    """∫ |h|² dt for h = Σ residues[k, j] e^(poles[j] (t − times[k])). The `times` must rise."""
    total = 0.0
    for part in chunks(len(poles), len(poles) + len(times)):
        own, fresh = poles[part], residues[:, part].toarray()
        overlaps = residues.conj() @ (-1 / (poles.conj()[:, None] + own))
        state = np.zeros(len(own), dtype=complex)
        for gap, residue, overlap in zip(np.diff(times, prepend=0), fresh, overlaps, strict=True):
            state *= np.exp(own * gap)
            total += float(((2 * state + residue) @ overlap).real)
            state += residue
    return total


def _modes(equations: Equations) -> tuple[Array, Array, sparse.csr_array, sparse.csr_array] | None:
    """Poles, their amplifications, and V and W with (s E − A)⁻¹ = V diag(1 / (s − poles)) W."""
    n = equations.size
    poles, amplifications = np.zeros(n, dtype=complex), np.zeros(n)
    V = W = sparse.csr_array((n, n), dtype=complex)
    if not n:
        return poles, amplifications, V, W
    parts = equations.independent_parts()
    if any(parts.block(k).regular_form.index for k in np.flatnonzero(~parts.explicit()).tolist()):
        return None
    starts = np.cumsum(parts.sizes) - parts.sizes
    row_at, column_at = (
        np.argsort(at, kind="stable") for at in (parts.row_labels, parts.column_labels)
    )
    for labels, E, A in parts.state_matrices(np.ones(parts.count, dtype=bool)):
        values, vectors = np.linalg.eig(np.linalg.solve(E, A))
        conditions, moduli = np.linalg.cond(vectors), np.abs(values)
        stiffness = moduli.max(axis=1, keepdims=True) / np.maximum(moduli, 1e-300)
        if not ((conditions < _MAX_CONDITION).all() and (stiffness < _MAX_STIFFNESS).all()):
            return None
        own = starts[labels, None] + np.arange(E.shape[1])
        poles[own], amplifications[own] = values, conditions[:, None] * np.maximum(stiffness, 1)
        V = V + _scatter_blocks(vectors, column_at[own], own, n)
        W = W + _scatter_blocks(np.linalg.inv(E @ vectors), own, row_at[own], n)
    return poles, amplifications, V, W


def _scatter_blocks(values: Array, rows: Array, columns: Array, size: int) -> sparse.csr_array:
    rows, columns = np.broadcast_arrays(rows[:, :, None], columns[:, None])
    return sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), shape=(size, size))
