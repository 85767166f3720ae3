"""Truncation of redundant data (section 7.4), with a check of each result against the samples.

The rank in (7.30) is never sharp in floating point, so several are tried, the smallest first.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import qz

from realize._core.arrays import Array, chunks
from realize.errors import SingularError
from realize.interpolation._data import RIGHT, DataSet, points_text
from realize.interpolation._policy import POLICY


@dataclass(frozen=True)
class AffinePencil:
    """The realization C (Σ h[k] A[k])⁻¹ B. Before truncation the A[k] need not be square."""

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
    def _triangular(self) -> "AffinePencil":
        first, second, Q, Z = qz(*self.A, output="complex")
        return AffinePencil(np.array([first, second]), Q.conj().T @ self.B, self.C @ Z)

    def _by_substitution(self, h: Array) -> Array:
        """The response for K = 2, by back substitution in the QZ form: n² a point, not n³."""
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

    def _projected(self, rows: Array, columns: Array) -> "AffinePencil":
        return AffinePencil(rows @ self.A @ columns, rows @ self.B, self.C @ columns)

    def truncated(self, threshold: float) -> "AffinePencil":
        """The projection of Theorem 7.19, which keeps the singular values above `threshold`."""
        rank = np.count_nonzero(self.singular_values > threshold)
        if self.A.shape[1:] == (rank, rank):
            return self
        rows, _, columns = self._subspaces
        return self._projected(rows[:rank], columns[:, :rank])

    def _deflate(self, threshold: float) -> "AffinePencil | None":
        """The pencil without the rounding in A[0], which gives huge poles; None if it has none."""
        if not self.size:
            return None
        rows, sizes, columns = np.linalg.svd(self.A[0])
        kept = sizes > threshold * np.abs(self.A).max()
        if kept.all():
            return None
        rotated = self._projected(rows.conj().T, columns.conj().T)
        rotated.A[0] = np.diag(sizes * kept)
        return rotated

    def checked_truncations(self, datasets: Sequence[DataSet]) -> Iterator["CheckedPencil"]:
        """Square pencils of growing size, up to the full one. Each follows its deflated form."""
        seen = set()
        for threshold in (*POLICY.truncations, -1.0):
            pencil = self.truncated(threshold)
            if pencil.size not in seen:
                seen.add(pencil.size)
                if (deflated := pencil._deflate(max(threshold, POLICY.deflation))) is not None:
                    yield checked_pencil(deflated, self.singular_values, datasets)
                yield checked_pencil(pencil, self.singular_values, datasets)


@dataclass(frozen=True)
class CheckedPencil:
    """A truncated pencil, and its `errors` at the points `s`, relative to the largest sample.

    `worst_relative` is the largest error relative to its own sample.
    """

    pencil: AffinePencil
    singular_values: Array
    s: Array
    errors: Array
    worst_relative: float

    @property
    def is_acceptable(self) -> bool:
        return bool(self.errors.max(initial=0) <= POLICY.accuracy)

    def failure(self, remedy: str) -> SingularError:
        """The error that names the points which were missed, the worst first."""
        worst = np.argsort(-self.errors, kind="stable")[: np.sum(self.errors > POLICY.accuracy)]
        return SingularError(
            f"The pencil is singular or too ill-conditioned to interpolate at "
            f"{points_text(self.s[worst])}: it misses by up to {self.errors.max():.1e} of the "
            f"largest sample. {remedy}"
        )


def _residuals(dataset: DataSet, response: Array, target: Array) -> Array:
    """``response − target`` along the directions of the data set."""
    seen = response.mT if dataset.side == RIGHT else response
    with np.errstate(all="ignore"):
        return (seen if dataset.directions is None else dataset.directions @ seen) - target


def frobenius_norms(matrices: Array) -> Array:
    """The Frobenius norm of each matrix, with infinity for NaN."""
    with np.errstate(all="ignore"):
        norms = np.linalg.norm(matrices, axis=(1, 2))
    return np.where(np.isnan(norms), np.inf, norms)


def relative_error(pencil: AffinePencil, datasets: Sequence[DataSet], norm: float) -> float:
    """‖model − data‖ / `norm` over all samples."""
    errors = [
        frobenius_norms(_residuals(dataset, pencil(dataset.h), dataset.values))
        for dataset in datasets
    ]
    return float(np.hypot.reduce(np.concatenate(errors)) / (norm or 1.0))


def _sample_errors(pencil: AffinePencil, dataset: DataSet, count: int) -> tuple[Array, ...]:
    """Up to `count` points, and the errors there, relative to the largest sample and to each."""
    part = dataset.take(even_indices(len(dataset), count))
    errors = frobenius_norms(_residuals(part, pencil(part.h), part.values))
    relative = errors / np.maximum(frobenius_norms(part.values), POLICY.smallest_sample)
    if dataset.dvalues is None or part.dvalues is None or part.dh is None:
        return part.s, errors, relative
    residual = _residuals(part, pencil.derivative(part.h, part.dh), part.dvalues)
    residual = residual if part.projectors is None else residual @ part.projectors
    scale = max(np.abs(dataset.dvalues).max(), 1 / (np.abs(dataset.s).max() or 1.0))
    of_derivatives = frobenius_norms(residual / scale)
    return part.s, np.maximum(errors, of_derivatives), np.maximum(relative, of_derivatives)


def checked_pencil(
    pencil: AffinePencil, singular_values: Array, datasets: Sequence[DataSet]
) -> CheckedPencil:
    """The pencil with its errors at all samples, or at a few if those already reject it."""
    for count in (POLICY.screened_samples, max(map(len, datasets))):
        results = [_sample_errors(pencil, dataset, count) for dataset in datasets]
        s, errors, relative = map(np.concatenate, zip(*results, strict=True))
        if errors.max(initial=0) > POLICY.accuracy or len(errors) == sum(map(len, datasets)):
            break
    return CheckedPencil(pencil, singular_values, s, errors, float(relative.max(initial=0)))


def even_indices(total: int, count: int) -> Array:
    """Up to `count` evenly spaced indices below `total`, with the first and the last."""
    return np.linspace(0, total - 1, min(count, total)).round().astype(int)
