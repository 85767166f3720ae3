"""A layout evaluated on a frequency grid: each entry's regressors and their derivatives.

A search evaluates thousands of small layouts, so indices are worked out once for each set of terms.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from realize._core.arrays import Array
from realize.fitting._paths._layout import ENTRY, Layout, section_basis
from realize.fitting._problem import ResponseProblem

# Up to this many multiplications, a dense product is quicker than setting up a sparse one.
_DENSE_PRODUCT = 3_000_000


class Tables:
    """The sections and delays of a layout, with one row for each function of frequency."""

    def __init__(self, layout: Layout, problem: ResponseProblem) -> None:
        self.layout, self.s = layout, problem.s
        self.sections = section_basis(problem.omega, layout.orders, layout.widths, layout.centres)
        self.shifts = problem.shifts(layout.delays)[1:]

    @cached_property
    def by_width(self) -> Array:
        """The factor by which a section's functions change with the logarithm of its width."""
        return 1 - self.sections[:, 0]

    @cached_property
    def by_centre(self) -> Array:
        """The same for the logarithm of its centre, as far as the denominator goes."""
        return (-2 * self.layout.centres / self.layout.widths)[:, None] * self.sections[:, 1]


class Columns:
    """One entry's coefficients, each with its delay, its section and one function of that."""

    def __init__(self, layout: Layout, terms: slice) -> None:
        self._layout, self.sizes = layout, layout.term_sizes[terms]
        _, self.delays, self.sections = layout.terms[terms].repeat(self.sizes, axis=0).T
        self._second = np.ones(len(self.delays), dtype=int)
        self._second[self.sizes.cumsum() - self.sizes] = 0
        self._paths = _distinct(self.delays)
        ends = [*self.delays.searchsorted(self._paths).tolist(), len(self.delays)]
        self._runs = list(zip(self._paths.tolist(), map(slice, ends, ends[1:]), strict=True))

    @classmethod
    def of_entries(cls, layout: Layout, entries: int) -> list["Columns"]:
        ends = np.searchsorted(layout.terms[:, ENTRY], np.arange(entries + 1))
        return [cls(layout, slice(*ends[entry : entry + 2])) for entry in range(entries)]

    def __len__(self) -> int:
        return len(self.delays)

    def regressors(self, tables: Tables, weights: Array) -> Array:
        """One real row for each coefficient, with real and imaginary parts interleaved."""
        rows = tables.sections[self.sections, self._second]
        # Terms are sorted by delay, so each delay scales one run of rows.
        for delay, run in self._runs:
            rows[run] *= tables.shifts[delay] * weights
        return rows.view(float)

    @cached_property
    def _moving(self) -> tuple[Array, Array, Array]:
        """The sections with a width, those of them with a centre, and the free delays."""
        layout, sections = self._layout, _distinct(self.sections)
        orders, bounds = layout.orders[sections], layout.bounds[self._paths]
        paired = sections[orders == 2]
        widths = np.concatenate([paired, sections[orders == 1]])
        return widths, paired, self._paths[bounds[:, 0] < bounds[:, 1]]

    @cached_property
    def parameters(self) -> Array:
        """The positions in `Layout.box` of the nonlinear parameters that the entry depends on."""
        (widths, centres, delays), count = self._moving, len(self._layout.orders)
        return np.concatenate([widths, count + centres, 2 * count + delays])

    @cached_property
    def _membership(self) -> Array:
        """For each of `parameters`, which coefficients add up to the part that it scales."""
        widths, centres, delays = (indices[:, None] for indices in self._moving)
        own_centre = (self.sections == centres) & (self._second == 1)
        return np.concatenate([self.sections == widths, own_centre, self.delays == delays])

    @cached_property
    def _sparse_membership(self) -> sparse.csr_array:
        return sparse.csr_array(self._membership, dtype=float)

    def jacobian(self, tables: Tables, regressors: Array, coefficients: Array) -> Array:
        """The entry's derivative by each of `parameters`, at fixed coefficients."""
        if len(self.parameters) * regressors.size < _DENSE_PRODUCT:
            rows = (self._membership * coefficients) @ regressors
        else:
            rows = self._sparse_membership @ (coefficients[:, None] * regressors)
        (widths, centres, _), parts = self._moving, rows.view(complex)
        first_delay = len(widths) + len(centres)
        parts[len(widths) : first_delay] += tables.by_centre[centres] * parts[: len(centres)]
        parts[: len(widths)] *= tables.by_width[widths]
        parts[first_delay:] *= -tables.s
        return rows


def _distinct(indices: Array) -> Array:
    """`np.unique`, several times quicker on a few small integers."""
    return np.bincount(indices).nonzero()[0]
