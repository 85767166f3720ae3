"""Independent diagonal blocks of sparse matrices, and ranks taken block by block."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from realize._core.arrays import Array
from realize.linalg.equilibrate import largest_entries


def diagonal_blocks(size: int, rows: Array, columns: Array) -> list[Array]:
    """Index sets that no nonzero at (rows, columns) of a square matrix links to each other."""
    if size == 0:
        return []
    pattern = sparse.coo_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))
    _, labels = connected_components(pattern, directed=False)
    members = np.argsort(labels, kind="stable")
    return np.split(members, np.flatnonzero(np.diff(labels[members])) + 1)


def equilibrated_rank(matrix: Array) -> int:
    """Rank to working precision, whatever the units of the rows and columns."""
    scaled = np.array(matrix)
    if not scaled.size:
        return 0
    for axis in (1, 0):
        scaled = scaled / largest_entries(np.abs(scaled), axis)
    return int(np.linalg.matrix_rank(scaled))


def sparse_rank(matrix: sparse.sparray) -> int:
    """`equilibrated_rank` of a square sparse matrix, without forming it whole."""
    entries = sparse.coo_array(matrix)
    by_row = sparse.csr_array(matrix)
    diagonal = by_row.diagonal()
    return sum(
        int(diagonal[block[0]] != 0)
        if len(block) == 1
        else equilibrated_rank(by_row[block][:, block].toarray())
        for block in diagonal_blocks(matrix.shape[0], entries.row, entries.col)
    )
