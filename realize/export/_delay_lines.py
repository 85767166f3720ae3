"""A model as an undelayed part with scalar delay lines around it."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from realize._core.arrays import Array
from realize.models import DDAE


@dataclass(frozen=True, eq=False)
class DelayLines:
    """[E x'; y] = `direct` [x; u] + `outlets` w, where w[c](t) = (`inlets` [x; u])[c](t − lags[c]).

    All three matrices are sparse, so the block structure of the model is kept.
    """

    direct: sparse.csr_array
    inlets: sparse.csr_array
    outlets: sparse.csr_array
    lags: Array

    @classmethod
    def of(cls, model: DDAE) -> "DelayLines":
        """Each group of linked entries delays its columns or its row sums, whichever are fewer."""
        n, (times, slots) = model.size, np.unique(model.delays, return_inverse=True)
        height, width = n + model.outputs, n + model.inputs
        corners = [(model.A, 0, 0), (model.B, 0, n), (model.C, n, 0), (model.D, n, n)]
        parts = [(slots[M.terms], M.rows + i, M.columns + j, M.values) for M, i, j in corners]
        terms, rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        now = times[terms] == 0
        direct = sparse.csr_array((values[now], (rows[now], columns[now])), shape=(height, width))
        terms, rows, columns, values = (each[~now] for each in (terms, rows, columns, values))

        by_row = _sums_are_fewer(terms * height + rows, terms * width + columns)
        keys = np.column_stack([terms, by_row, np.where(by_row, rows, columns)])
        lines, line = np.unique(keys, axis=0, return_inverse=True)
        line, count, sums = line.ravel(), len(lines), lines[:, 1] == 1
        # A line that carries a row sum has its weights in the inlet, and any other in the outlet.
        # At its other end stands a 1.
        ends = []
        for is_own, places, has_one, size in (
            (by_row, columns, ~sums, width),
            (~by_row, rows, sums, height),
        ):
            weights = np.append(values[is_own], np.ones(has_one.sum()))
            i = np.append(line[is_own], np.flatnonzero(has_one))
            j = np.append(places[is_own], lines[has_one, 2])
            ends.append(sparse.csr_array((weights, (i, j)), shape=(count, size)))
        return cls(direct, ends[0], sparse.csr_array(ends[1].T), times[lines[:, 0]])


def _sums_are_fewer(rows: Array, columns: Array) -> Array:
    """For each entry, whether those linked to it lie in fewer rows than columns."""
    if not len(rows):
        return np.zeros(0, dtype=bool)
    (_, row), (_, column) = (np.unique(each, return_inverse=True) for each in (rows, columns))
    height = row.max() + 1
    size = height + column.max() + 1
    links = sparse.coo_array((np.ones(len(row)), (row, height + column)), shape=(size, size))
    labels = connected_components(links, directed=False)[1]
    return (np.bincount(labels[:height]) < np.bincount(labels[height:]))[labels[row]]
