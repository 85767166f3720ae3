"""Which delays and poles each entry of a path model uses, and its regressors on a frequency grid.

A search evaluates thousands of small layouts, so indices are worked out once for each set of terms.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from realize._core.arrays import Array
from realize._estimation.gauss_newton import Box
from realize.fitting._policy import DESCENT, PATHS
from realize.fitting._problem import ResponseProblem

ENTRY, DELAY, SECTION = range(3)
# Up to this many multiplications, a dense product is quicker than setting up a sparse one.
_DENSE_PRODUCT = 3_000_000


def section_basis(omega: Array, orders: Array, widths: Array, centres: Array) -> Array:
    """Two functions for each section, with shape (sections, 2, len(omega)) and peaks near 1.

    With width a and centre w, order 0 has 1, order 1 has a / (s + a), and order 2 has a·s / q
    and a·w / q for q = s² + a·s + w². A quadratic passes smoothly through a double pole, where
    partial fractions would need infinite residues.
    """
    basis = np.empty((len(orders), 2, len(omega)), dtype=complex)
    first, second, w = basis[:, 0], basis[:, 1], centres[:, None]
    # Real arithmetic on q / a = x + iω is several times quicker than complex division.
    x = (w**2 - omega**2) * (1 / widths[:, None])
    scale = 1 / (x * x + omega**2)
    x *= scale
    scale *= omega
    np.multiply(omega, scale, out=first.real)
    np.multiply(omega, x, out=first.imag)
    np.multiply(w, x, out=second.real)
    np.multiply(-w, scale, out=second.imag)
    basis[orders < 2] = [[1], [0]]
    a = widths[orders == 1, None]
    first[orders == 1] = a / (1j * omega + a)
    return basis


@dataclass(frozen=True, eq=False)
class Layout:
    """Each row of `terms` adds one delayed section to one entry: (entry, delay, section).

    Section 0 is the constant and delay 0 is no delay. A negative width is an unstable section.
    The first `kept_delays` delays stay even when no term uses them.
    """

    orders: Array
    widths: Array
    centres: Array
    delays: Array
    bounds: Array
    terms: Array
    kept_delays: int = 1

    @classmethod
    def empty(cls, fixed_delays: Sequence[float] = ()) -> "Layout":
        """A layout with no terms, and with these delays in place."""
        one, delays, terms = np.ones(1), np.array([0.0, *fixed_delays]), np.zeros((0, 3), int)
        bounds = np.column_stack([delays, delays])
        return cls(np.zeros(1, int), one, one, delays, bounds, terms, len(delays))

    @cached_property
    def free_delays(self) -> Array:
        used = np.bincount(self.terms[:, DELAY], minlength=len(self.delays)) > 0
        return np.flatnonzero(used & (self.bounds[:, 0] < self.bounds[:, 1]))

    @cached_property
    def term_sizes(self) -> Array:
        """Number of coefficients of each term."""
        return np.maximum(self.orders[self.terms[:, SECTION]], 1)

    @property
    def parameter_count(self) -> int:
        return int(self.term_sizes.sum() + self.orders.sum() + len(self.free_delays))

    def extended(
        self,
        orders: ArrayLike,
        widths: ArrayLike,
        centres: ArrayLike,
        delays: ArrayLike = (),
        bounds: ArrayLike = (),
    ) -> "Layout":
        """With more sections and delays that no term uses yet."""
        return replace(
            self,
            orders=np.concatenate([self.orders, orders]).astype(int),
            widths=np.concatenate([self.widths, widths]),
            centres=np.concatenate([self.centres, centres]),
            delays=np.concatenate([self.delays, delays]),
            bounds=np.concatenate([self.bounds, np.reshape(bounds, (-1, 2))]),
        )

    def codes(self, terms: Array) -> Array:
        """One number for each term, which sorts as its row does and far more quickly."""
        entries, delays, sections = terms.T
        return (entries * len(self.delays) + delays) * len(self.orders) + sections

    def sorted_terms(self, terms: Array) -> Array:
        """Each of `terms` once, in order."""
        return terms[np.unique(self.codes(terms), return_index=True)[1]]

    def with_terms(self, terms: Array) -> "Layout":
        """With these terms, sorted, and without the sections and delays that they do not use."""
        terms = self.sorted_terms(terms)
        delays = np.union1d(np.arange(self.kept_delays), terms[:, DELAY])
        sections = np.union1d([0], terms[:, SECTION])
        terms[:, DELAY] = np.searchsorted(delays, terms[:, DELAY])
        terms[:, SECTION] = np.searchsorted(sections, terms[:, SECTION])
        poles = self.orders[sections], self.widths[sections], self.centres[sections]
        return Layout(*poles, self.delays[delays], self.bounds[delays], terms, self.kept_delays)

    def box(self, delay_step: float, least_widths: Array | float = 0.0) -> Box:
        """The nonlinear parameters: log widths, log centres, delays. Unused ones are fixed."""
        poles = np.log(np.abs([self.widths, self.centres]))
        moves = np.array([self.orders > 0, self.orders == 2])
        least, most = np.full(poles.shape, PATHS.pole_range[0]), PATHS.pole_range[1]
        least[0] = np.maximum(least[0], least_widths * (self.orders == 2))
        lower = np.where(moves, np.minimum(np.log(least), poles), poles)
        upper = np.where(moves, np.maximum(np.log(most), poles), poles)
        centre_step = np.minimum(DESCENT.centre_step * np.abs(self.widths) / self.centres, 1)
        steps = [np.ones(len(self.orders)), centre_step, np.full(len(self.delays), delay_step)]
        lower, upper = np.append(lower, self.bounds[:, 0]), np.append(upper, self.bounds[:, 1])
        return Box(np.append(poles, self.delays), lower, upper, np.concatenate(steps))

    def at(self, x: Array) -> "Layout":
        """With the parameters `x`, ordered as in `box`."""
        widths, centres, delays = np.split(x, [len(self.orders), 2 * len(self.orders)])
        widths = np.sign(self.widths) * np.exp(widths)
        return replace(self, widths=widths, centres=np.exp(centres), delays=delays)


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
