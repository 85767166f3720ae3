"""One matrix for each delay, stored by its nonzero entries."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, SupportsIndex, TypeAlias, overload

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from scipy import sparse

from realize._core.arrays import Array, frozen, real
from realize.errors import InputError

MatrixLike: TypeAlias = ArrayLike | sparse.sparray | sparse.spmatrix


@dataclass(frozen=True, eq=False, repr=False)
class MatrixStack:
    """Real matrices of one shape. ``stack[k]`` is dense; `sparse` and the fields are not.

    Entry i has the value ``values[i]`` at ``(rows[i], columns[i])`` of matrix ``terms[i]``.
    Entries are sorted, unique and nonzero: build a stack with `from_entries` or `from_matrices`.
    """

    shape: tuple[int, int, int]
    terms: Array
    rows: Array
    columns: Array
    values: Array

    @classmethod
    def from_entries(
        cls,
        shape: tuple[int, int, int],
        terms: ArrayLike,
        rows: ArrayLike,
        columns: ArrayLike,
        values: ArrayLike,
    ) -> "MatrixStack":
        """Assemble from coordinates; entries at the same place add up."""
        count, height, width = (int(size) for size in shape)
        term, row, column = (np.asarray(index, dtype=np.int64) for index in (terms, rows, columns))
        places, inverse = np.unique((term * height + row) * width + column, return_inverse=True)
        sums = np.bincount(inverse, np.asarray(values, dtype=float), len(places)).astype(float)
        places, sums = places[sums != 0], sums[sums != 0]
        rest, column = np.divmod(places, max(width, 1))
        term, row = np.divmod(rest, max(height, 1))
        return cls((count, height, width), *map(frozen, (term, row, column, sums)))

    @classmethod
    def from_matrices(
        cls, matrices: Sequence[MatrixLike | None], name: str = "matrix"
    ) -> "MatrixStack":
        """Assemble from dense or sparse matrices; None stands for a zero matrix."""
        parts = {
            term: _coordinates(matrix, f"{name}[{term}]" if len(matrices) > 1 else name)
            for term, matrix in enumerate(matrices)
            if matrix is not None
        }
        shapes = sorted({part.shape for part in parts.values()})
        if len(shapes) != 1:
            raise InputError(f"The matrices of {name} need one shape, but have {shapes or 'none'}.")
        return cls.from_entries(
            (len(matrices), shapes[0][0], shapes[0][1]),
            np.concatenate([np.full(part.nnz, term) for term, part in parts.items()]),
            np.concatenate([part.row for part in parts.values()]),
            np.concatenate([part.col for part in parts.values()]),
            np.concatenate([part.data for part in parts.values()]),
        )

    @classmethod
    def zeros(cls, shape: tuple[int, int, int]) -> "MatrixStack":
        """A stack with no entries."""
        return cls.from_entries(shape, [], [], [], [])

    def moved(self, terms: ArrayLike, count: int) -> "MatrixStack":
        """A stack of `count` matrices in which matrix k has been added to number ``terms[k]``."""
        shape, terms = (count, *self.shape[1:]), np.asarray(terms, dtype=int)[self.terms]
        return self.from_entries(shape, terms, self.rows, self.columns, self.values)

    def submatrices(self, rows: Array, columns: Array) -> "MatrixStack":
        """These rows and columns of every matrix."""
        count, height, width = self.shape
        places = (self.terms * height + self.rows, self.columns)
        stacked = sparse.csr_array((self.values, places), shape=(count * height, width))
        picked = stacked[(height * np.arange(count)[:, None] + rows).ravel()][:, columns].tocoo()
        terms, own_rows = np.divmod(picked.row, max(len(rows), 1))
        shape = (count, len(rows), len(columns))
        return self.from_entries(shape, terms, own_rows, picked.col, picked.data)

    def sparse(self, term: int) -> "sparse.csr_array":
        """Matrix number `term` as a SciPy sparse array."""
        return self._entries(term).tocsr()

    def _entries(self, term: SupportsIndex) -> Any:
        term = range(len(self))[term]
        span = slice(*np.searchsorted(self.terms, [term, term + 1]))
        coordinates = (self.rows[span], self.columns[span])
        return sparse.coo_array((self.values[span], coordinates), shape=self.shape[1:])

    def __len__(self) -> int:
        return self.shape[0]

    @overload
    def __getitem__(self, term: SupportsIndex) -> Array: ...
    @overload
    def __getitem__(self, term: slice) -> list[Array]: ...
    def __getitem__(self, term: SupportsIndex | slice) -> Array | list[Array]:
        if isinstance(term, slice):
            return [self[k] for k in range(len(self))[term]]
        return frozen(self._entries(term).toarray())

    def __iter__(self) -> Iterator[Array]:
        return (self[term] for term in range(len(self)))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        dense = np.zeros(self.shape, dtype=dtype or float)
        dense[self.terms, self.rows, self.columns] = self.values
        return dense

    def __repr__(self) -> str:
        count, height, width = self.shape
        return f"<MatrixStack: {count} of {height}×{width}, {len(self.values)} nonzero entries>"


def _coordinates(matrix: MatrixLike, name: str) -> sparse.coo_array:
    if sparse.issparse(matrix):
        entries = sparse.coo_array(matrix)
        return sparse.coo_array((real(entries.data, name), entries.coords), shape=entries.shape)
    dense = real(matrix, name)
    if dense.size == 1 and dense.ndim < 2:
        dense = dense.reshape(1, 1)
    if dense.ndim != 2:
        raise InputError(f"{name} must be a matrix, not shape {dense.shape}. Reshape it.")
    return sparse.coo_array(dense)
