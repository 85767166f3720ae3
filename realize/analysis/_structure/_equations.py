"""The homogeneous equations of a model, and their independent parts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching

from realize._core.arrays import Array
from realize.analysis._structure._phases import generic_phases
from realize.errors import AnalysisError, SingularError
from realize.linalg.componentwise import log_determinants
from realize.linalg.pencil import QuasiWeierstrass, quasi_weierstrass
from realize.linalg.ranks import EPSILON, RANK_TOLERANCE, Scaling, balance
from realize.models import DDAE, MatrixStack

# Up to this size, dense matrices are quicker than SciPy's sparse ones.
_MAX_DENSE_SIZE = 60


class RankDecisionError(AnalysisError):
    """The model is delay-regular, but rank decisions contradict that or each other."""

    def __init__(self, *_: object) -> None:  # Unpickling passes the message back in.
        super().__init__(
            "The equations are within rounding of singular ones, so their structure cannot be "
            "decided. Look for equations that nearly repeat each other, and for tiny terms."
        )


@dataclass(frozen=True)
class Equations:
    """E x'(t) = Σ A[k] x(t − delays[k]), stored by entries. E is the last matrix of `stack`."""

    stack: MatrixStack
    delays: Array

    @classmethod
    def of(cls, model: DDAE) -> "Equations":
        A, E, count = model.A, model.sparse_E.tocoo(), len(model.delays)
        of_A = A.terms, A.rows, A.columns, A.values
        of_E = np.full(E.nnz, count), E.row, E.col, E.data
        stack = MatrixStack((count + 1, model.size, model.size), *map(np.append, of_A, of_E))
        return cls(stack, model.delays)

    @property
    def size(self) -> int:
        return self.stack.shape[1]

    @cached_property
    def is_delayed(self) -> Array:
        """For each entry, whether it multiplies a past value."""
        return np.append(self.delays > 0, False)[self.stack.terms]

    @cached_property
    def is_in_E(self) -> Array:
        return self.stack.terms == len(self.delays)

    @cached_property
    def delayed_terms(self) -> Array:
        """The k for which delays[k] is positive and A[k] is not zero."""
        return np.unique(self.stack.terms[self.is_delayed])

    @property
    def pencil(self) -> MatrixStack:
        """The terms of Δ(s) = s E − Σ A[k] e^(−s·delays[k]): each −A[k], and then E."""
        return replace(self.stack, values=np.where(self.is_in_E, 1, -1) * self.stack.values)

    @cached_property
    def E(self) -> Array:
        return self._dense(self.stack.values * self.is_in_E)

    @cached_property
    def undelayed(self) -> Array:
        return self._dense(self.stack.values * ~(self.is_in_E | self.is_delayed))

    def without_delays(self) -> "Equations":
        """The equations of the undelayed pencil."""
        stack, kept = self.stack, ~self.is_delayed
        fields = (stack.terms, stack.rows, stack.columns, stack.values)
        return Equations(MatrixStack(stack.shape, *(field[kept] for field in fields)), self.delays)

    def term(self, k: int) -> Array | sparse.csr_array:
        """A[k], sparse if it is large."""
        return self.stack.sparse(k) if self.size > _MAX_DENSE_SIZE else self.dense_term(k)

    def dense_term(self, k: int) -> Array:
        return self._dense(self.stack.values * (self.stack.terms == k))

    def combined(self, factors: Array) -> Array:
        """Σ factors[k] A[k], for complex factors."""
        values = self.stack.values * np.append(factors, 0)[self.stack.terms]
        return self._dense(values.real) + 1j * self._dense(values.imag)

    def _dense(self, values: Array) -> Array:
        """The matrix that sums `values`, one for each entry of the stack, over all terms."""
        n = self.size
        sums = np.bincount(self.stack.rows * n + self.stack.columns, values, n * n)
        return sums.astype(float, copy=False).reshape(n, n)

    @cached_property
    def scaling(self) -> Scaling:
        """For rank decisions on the undelayed part."""
        return balance(self.E, self.undelayed, self._moduli(self.is_delayed))

    @cached_property
    def joint_scaling(self) -> Scaling:
        """For rank decisions on a sum of all terms, delayed or not."""
        return balance(self.E, self._moduli(~self.is_in_E))

    def _moduli(self, picked: Array) -> Array:
        return self._dense(np.abs(self.stack.values) * picked)

    @cached_property
    def form(self) -> QuasiWeierstrass | None:
        """The quasi-Weierstraß form of the undelayed part, or None if that is singular."""
        try:
            return quasi_weierstrass(self.E, self.undelayed, scaling=self.scaling)
        except SingularError:
            return None

    @property
    def regular_form(self) -> QuasiWeierstrass:
        """`form`, where the undelayed part is known to be regular."""
        if self.form is None:
            raise RankDecisionError
        return self.form

    @cached_property
    def is_explicit(self) -> bool:
        """Whether every equation holds the derivative of just one variable, and of its own."""
        rows, columns = self.stack.rows[self.is_in_E], self.stack.columns[self.is_in_E]
        return len(rows) == self.size and len(set(rows)) == len(set(columns)) == self.size

    def is_delay_regular(self) -> bool:
        """Whether the characteristic determinant is not zero everywhere (Unger, Theorem 3.20)."""
        if self.is_explicit or self.form is not None:
            return True
        s = (0.61 + 0.83j) * self.joint_scaling.rate * 1e-3 ** np.arange(-1, 4)[:, None, None]
        magnitudes = np.abs(s * self.E) + self._moduli(~self.is_in_E)
        for phases in generic_phases(self.delays):
            errors = log_determinants(s * self.E - self.combined(phases), magnitudes)[1]
            if (errors < EPSILON / RANK_TOLERANCE).any():
                return True
        return False

    def independent_parts(self) -> "Partition":
        """Groups of equations and variables that share nothing with any other group."""
        n, stack = self.size, self.stack
        links = _pattern(2 * n, stack.rows, stack.columns + n)
        labels = connected_components(links, directed=False)[1]
        return Partition(self, labels[:n], labels[n:])

    def irreducible_parts(self) -> "Partition":
        """The diagonal blocks of the finest block triangular form. Their determinants multiply."""
        n, rows, columns = self.size, self.stack.rows, self.stack.columns
        row_of = np.arange(n)
        if len(np.unique(rows[rows == columns])) < n:
            row_of = maximum_bipartite_matching(_pattern(n, rows, columns), perm_type="row")
            if (row_of < 0).any():
                return Partition(self, np.zeros(n, dtype=int), np.zeros(n, dtype=int))
        links = _pattern(n, rows, row_of[columns])
        labels = connected_components(links, connection="strong")[1]
        return Partition(self, labels, labels[row_of])


def _pattern(size: int, rows: Array, columns: Array) -> sparse.csr_array:
    places = np.unique(rows * size + columns)
    starts = np.searchsorted(places, np.arange(size + 1) * size).astype(np.int32)
    indices = (places % max(size, 1)).astype(np.int32)
    return sparse.csr_array((np.ones(len(places)), indices, starts), shape=(size, size))


class Partition:
    """Equations and variables sorted into numbered blocks. Entries between blocks are left out.

    `owners` holds the block of each entry of the stack, or −1. `row_places` and `column_places`
    hold the position of each equation and variable within its block.
    """

    def __init__(self, equations: Equations, row_labels: Array, column_labels: Array) -> None:
        self.equations, self.row_labels, self.column_labels = equations, row_labels, column_labels
        self.count = int(max(row_labels.max(initial=-1), column_labels.max(initial=-1))) + 1
        self.sizes = np.bincount(row_labels, minlength=self.count)
        self.is_square = np.array_equal(self.sizes, np.bincount(column_labels))
        self.row_places = _ranks_within_labels(row_labels)
        self.column_places = _ranks_within_labels(column_labels)
        stack = equations.stack
        owners = row_labels[stack.rows]
        self.owners = np.where(owners == column_labels[stack.columns], owners, -1)

    def count_entries(self, picked: Array) -> Array:
        """For each block, how many of the picked entries it holds."""
        return np.bincount(self.owners[picked & (self.owners >= 0)], minlength=self.count)

    def explicit(self) -> Array:
        """For each block, whether its E has just one entry in every row and in every column."""
        stack, n = self.equations.stack, self.equations.size
        inside = self.equations.is_in_E & (self.owners >= 0)
        odd_rows = np.bincount(stack.rows[inside], minlength=n) != 1
        odd_columns = np.bincount(stack.columns[inside], minlength=n) != 1
        odd = np.concatenate([self.row_labels[odd_rows], self.column_labels[odd_columns]])
        return np.bincount(odd, minlength=self.count) == 0

    def ordinary(self) -> Array:
        """For each block, whether it is explicit and undelayed: its roots are eigenvalues."""
        return self.explicit() & (self.count_entries(self.equations.is_delayed) == 0)

    def blocks(self, picked: Array) -> Iterator[Equations]:
        return map(self.block, np.flatnonzero(picked).tolist())

    def block(self, label: int) -> Equations:
        if self.count == 1:
            return self.equations
        stack, own, size = self.equations.stack, self.owners == label, int(self.sizes[label])
        places = self.row_places[stack.rows[own]], self.column_places[stack.columns[own]]
        part = MatrixStack((len(stack), size, size), stack.terms[own], *places, stack.values[own])
        return Equations(part, self.equations.delays)

    def state_matrices(self, picked: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Labels, E and A of the picked undelayed blocks, stacked by size."""
        stack, in_E = self.equations.stack, self.equations.is_in_E
        for size in np.unique(self.sizes[picked]):
            labels = np.flatnonzero(picked & (self.sizes == size))
            slots = np.full(self.count + 1, -1)
            slots[labels] = np.arange(len(labels))
            slot = slots[self.owners]
            inside = slot >= 0
            pencils = np.zeros((2, len(labels), size, size))
            rows, columns = self.row_places[stack.rows], self.column_places[stack.columns]
            places = tuple(index[inside] for index in (in_E.astype(int), slot, rows, columns))
            np.add.at(pencils, places, stack.values[inside])
            yield labels, pencils[1], pencils[0]


def _ranks_within_labels(labels: Array) -> Array:
    """The position of each item among those with its label."""
    order = np.argsort(labels, kind="stable")
    places = np.empty(len(labels), dtype=int)
    places[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return places
