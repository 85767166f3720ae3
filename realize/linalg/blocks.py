"""Independent diagonal blocks of sparse matrices, and ranks taken block by block."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from realize._core.arrays import Array
from realize.linalg.equilibrate import largest_entries


def block_numbers(size: int, rows: Array, columns: Array) -> Array:
    """The block of each index of a square matrix. No nonzero at (rows, columns) links two."""
    pattern = sparse.coo_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))
    return connected_components(pattern, directed=False)[1].astype(int)


def diagonal_blocks(size: int, rows: Array, columns: Array) -> list[Array]:
    """The indices of each block, in the order of `block_numbers`."""
    numbers = block_numbers(size, rows, columns)
    return np.split(np.argsort(numbers, kind="stable"), np.cumsum(np.bincount(numbers)))[:-1]


def sparse_rank(matrix: sparse.sparray) -> int:
    """The rank of a square sparse matrix, whatever the units of its rows and columns."""
    entries = sparse.coo_array(matrix)
    by_row = sparse.csr_array(matrix)
    diagonal = by_row.diagonal()
    return sum(
        int(diagonal[block[0]] != 0)
        if len(block) == 1
        else _equilibrated_rank(by_row[block][:, block].toarray())
        for block in diagonal_blocks(matrix.shape[0], entries.row, entries.col)
    )


def _equilibrated_rank(matrix: Array) -> int:
    for axis in (1, 0):
        matrix = matrix / largest_entries(np.abs(matrix), axis)
    return int(np.linalg.matrix_rank(matrix))
