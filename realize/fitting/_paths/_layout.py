"""Which delays and poles a path model has, and which of them each entry uses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from realize._core.arrays import Array
from realize._estimation.gauss_newton import Box
from realize.fitting._policy import DESCENT, PATHS

ENTRY, DELAY, SECTION = range(3)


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

    def state_count(self, channels: Array) -> int:
        """States needed if the terms on one of `channels` share the states of a section."""
        used = np.unique(channels * len(self.orders) + self.terms[:, SECTION])
        return int(self.orders[used % len(self.orders)].sum())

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
        return Layout(
            self.orders[sections],
            self.widths[sections],
            self.centres[sections],
            self.delays[delays],
            self.bounds[delays],
            terms,
            self.kept_delays,
        )

    def box(self, delay_step: float, least_widths: Array | float = 0.0) -> Box:
        """The nonlinear parameters: log widths, log centres, delays. Unused ones are fixed."""
        poles = np.log(np.abs([self.widths, self.centres]))
        moves = np.array([self.orders > 0, self.orders == 2])
        least, most = np.full(poles.shape, PATHS.pole_range[0]), PATHS.pole_range[1]
        least[0] = np.maximum(least[0], least_widths * (self.orders == 2))
        lower = np.where(moves, np.minimum(np.log(least), poles), poles)
        upper = np.where(moves, np.maximum(np.log(most), poles), poles)
        centre_step = np.minimum(DESCENT.centre_step * np.abs(self.widths) / self.centres, 1)
        return Box(
            np.concatenate([poles.ravel(), self.delays]),
            np.concatenate([lower.ravel(), self.bounds[:, 0]]),
            np.concatenate([upper.ravel(), self.bounds[:, 1]]),
            np.concatenate(
                [np.ones(len(self.orders)), centre_step, np.full(len(self.delays), delay_step)]
            ),
        )

    def at(self, x: Array) -> "Layout":
        """With the parameters `x`, ordered as in `box`."""
        widths, centres, delays = np.split(x, [len(self.orders), 2 * len(self.orders)])
        widths = np.sign(self.widths) * np.exp(widths)
        return replace(self, widths=widths, centres=np.exp(centres), delays=delays)
