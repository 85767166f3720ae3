"""Scaled matrices of a realization: quick evaluation, and truncation of redundant data."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import qz

from realize._core.arrays import Array, chunks

# Relative singular values to cut at, from bold to cautious. The caller checks each result.
_THRESHOLDS = (1e-9, 1e-11, 1e-12, 1e-13, 1e-14, 1e-15)


@dataclass(frozen=True)
class Pencil:
    """C (Σ h[k] A[k])⁻¹ B. Before truncation the A[k] need not be square."""

    A: Array
    B: Array
    C: Array

    @property
    def size(self) -> int:
        return int(min(self.A.shape[1:]))

    def __call__(self, h: Array) -> Array:
        """The response for each row of `h`; NaN where the pencil is singular."""
        result = np.empty((len(h), len(self.C), self.B.shape[1]), dtype=complex)
        triangular = len(self.A) == 2 and 0 < 2 * self.size < len(h)
        width = self.B.shape[1] if triangular else max(self.B.shape)
        with np.errstate(all="ignore"):
            for part in chunks(len(h), self.size * width):
                if triangular:
                    result[part] = self._by_substitution(h[part])
                else:
                    result[part] = self.C @ self._solve(h[part], self.B[None])
        return result

    def derivative(self, h: Array, dh: Array) -> Array:
        """dH/ds for each row of `h` and of its derivative `dh`."""
        result = np.empty((len(h), len(self.C), self.B.shape[1]), dtype=complex)
        with np.errstate(all="ignore"):
            for part in chunks(len(h), self.size * max(self.B.shape)):
                driven = np.tensordot(dh[part], self.A, 1) @ self._solve(h[part], self.B[None])
                result[part] = -self.C @ self._solve(h[part], driven)
        return result

    def _solve(self, h: Array, right_sides: Array) -> Array:
        matrices = np.tensordot(h, self.A, 1)
        try:
            return np.linalg.solve(matrices, right_sides)
        except np.linalg.LinAlgError:
            singular = np.linalg.slogdet(matrices)[0] == 0
            matrices[singular] = np.eye(self.size)
            solution = np.linalg.solve(matrices, right_sides)
            solution[singular] = np.nan
            return solution

    @cached_property
    def _triangular(self) -> "Pencil":
        first, second, Q, Z = qz(*self.A, output="complex")
        return Pencil(np.array([first, second]), Q.conj().T @ self.B, self.C @ Z)

    def _by_substitution(self, h: Array) -> Array:
        """Two matrices are made triangular together, and then each point costs n², not n³."""
        form, inputs = self._triangular, self.B.shape[1]
        first, second = np.tile(h.T, inputs)
        states = np.repeat(form.B, len(h), axis=1)
        for row in reversed(range(self.size)):
            known = form.A[:, row, row + 1 :] @ states[row + 1 :]
            states[row] -= first * known[0] + second * known[1]
            states[row] /= first * form.A[0, row, row] + second * form.A[1, row, row]
        return np.moveaxis((form.C @ states).reshape(-1, inputs, len(h)), 2, 0)

    @cached_property
    def _subspaces(self) -> tuple[Array, Array, Array]:
        rows, by_rows, _ = np.linalg.svd(np.hstack(list(self.A)), full_matrices=False)
        _, by_columns, columns = np.linalg.svd(np.vstack(list(self.A)), full_matrices=False)
        sizes = np.minimum(by_rows[: self.size], by_columns[: self.size])
        return rows.conj().T, sizes, columns.conj().T

    @property
    def singular_values(self) -> Array:
        """Of the A[k] side by side or stacked, whichever is smaller: (7.30). The first is 1."""
        sizes = self._subspaces[1]
        return sizes / sizes[0] if sizes.any() else sizes

    def _projected(self, rows: Array, columns: Array) -> "Pencil":
        return Pencil(rows @ self.A @ columns, rows @ self.B, self.C @ columns)

    def truncated(self, threshold: float) -> "Pencil":
        """Theorem 7.19, keeping the singular values above `threshold`."""
        rank = np.count_nonzero(self.singular_values > threshold)
        if self.A.shape[1:] == (rank, rank):
            return self
        rows, _, columns = self._subspaces
        return self._projected(rows[:rank], columns[:, :rank])

    def _deflated(self, threshold: float) -> "Pencil | None":
        """With exact zeros where A[0] has only rounding errors, which would be huge poles."""
        if not self.size:
            return None
        rows, sizes, columns = np.linalg.svd(self.A[0])
        kept = sizes > threshold * np.abs(self.A).max()
        if kept.all():
            return None
        rotated = self._projected(rows.conj().T, columns.conj().T)
        rotated.A[0] = np.diag(sizes * kept)
        return rotated

    def truncations(self) -> Iterator["Pencil"]:
        """Square pencils of growing size; the last has lost nothing that it could keep."""
        seen = set()
        for threshold in (*_THRESHOLDS, -1.0):
            pencil = self.truncated(threshold)
            if pencil.size not in seen:
                seen.add(pencil.size)
                if (deflated := pencil._deflated(max(threshold, _THRESHOLDS[1]))) is not None:
                    yield deflated
                yield pencil
