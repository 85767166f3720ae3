"""Piecewise polynomials: the one form in which given signals reach the integrator."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import factorial, perm

import numpy as np
from numpy.polynomial import legendre

from realize._core.arrays import Array, chunks
from realize._estimation.intersample import Intersample, interpolant
from realize.simulation._basis import ABSCISSAE, FROM_VALUES, TERMS
from realize.simulation._tolerances import APPROXIMATION

# Takes Legendre coefficients to those of the derivative by the fraction of the piece.
_DIFFERENTIATE = np.pad(legendre.legder(np.eye(TERMS), scl=2), ((0, 1), (0, 0))).T
# Row n holds the Legendre coefficients of θⁿ / n!.
_FROM_DERIVATIVES = np.array(
    [[(2 * k + 1) * perm(n, k) / factorial(n + k + 1) for k in range(TERMS)] for n in range(TERMS)]
)


@dataclass(frozen=True)
class Piecewise:
    """Signals that are polynomials between common knots, and zero outside them."""

    knots: Array  # (pieces + 1,)
    coefficients: Array  # (pieces, signals, TERMS), in the Legendre basis.
    errors: Array | None = None  # (pieces, signals), if the polynomials are approximations.

    @classmethod
    def constant(cls, values: Array, start: float, end: float) -> "Piecewise":
        coefficients = np.zeros((1, len(values), TERMS))
        coefficients[0, :, 0] = values
        return cls(np.array([start, end]), coefficients)

    @classmethod
    def from_samples(cls, times: Array, samples: Array, intersample: Intersample) -> "Piecewise":
        """The interpolant of samples of shape (times, signals). A constant stretch is one piece."""
        pieces = interpolant(times, samples, intersample)
        knots, derivatives, terms = pieces.knots, pieces.derivatives[:-1], pieces.degree + 1
        is_constant = np.logical_not(derivatives[:, 1:].any(axis=(1, 2)))
        repeats = is_constant[1:] & (derivatives[1:] == derivatives[:-1]).all(axis=(1, 2))
        starts = np.flatnonzero(np.append(True, ~repeats))
        scaled = derivatives[starts].mT * np.diff(knots)[starts, None, None] ** np.arange(terms)
        return cls(np.append(knots[starts], knots[-1]), scaled @ _FROM_DERIVATIVES[:terms])

    @property
    def width(self) -> int:
        return self.coefficients.shape[1]

    @property
    def is_zero(self) -> Array:
        """For each signal, whether it is zero throughout."""
        return np.logical_not(self.coefficients.any(axis=(0, 2)))

    def _coefficients_on(self, pieces: Array, offsets: Array) -> Array:
        """Re-expand `pieces` on the spans whose abscissae lie `offsets` past their starts."""
        fractions = offsets / (self.knots[pieces + 1] - self.knots[pieces])[:, None]
        basis = legendre.legvander(2 * fractions - 1, TERMS - 1)
        old = self.coefficients[pieces]
        # Rounding must not raise the degree.
        within_degree = np.logical_or.accumulate(old[..., ::-1] != 0, axis=2)[..., ::-1]
        return within_degree * (old @ (FROM_VALUES @ basis).transpose(0, 2, 1))

    def delayed_by(self, time: float) -> "Piecewise":
        return Piecewise(self.knots + time, self.coefficients, self.errors)

    def followed_by(self, values: Array, end: float) -> "Piecewise":
        """The signals with one more piece, which holds `values` until `end`."""
        tail = Piecewise.constant(values, self.knots[-1], end).coefficients
        errors = None if self.errors is None else np.vstack([self.errors, 0 * values])
        return Piecewise(np.append(self.knots, end), np.vstack([self.coefficients, tail]), errors)

    def extrapolated_by(self, time: float) -> "Piecewise":
        """The signals with their last piece lengthened by a short `time`."""
        knots, last = self.knots.copy(), np.array([len(self.coefficients) - 1])
        knots[-1] += time
        piece = self._coefficients_on(last, (knots[-1] - knots[-2]) * ABSCISSAE[None])
        return Piecewise(knots, np.vstack([self.coefficients[:-1], piece]), self.errors)

    def derivatives(self, columns: Array, orders: Array) -> "Piecewise":
        """Signal i becomes derivative orders[i] of signal columns[i], between the knots."""
        picked, widths = self.coefficients[:, columns], np.diff(self.knots)[:, None, None]
        for order in range(orders.max(initial=0)):
            picked[:, orders > order] = picked[:, orders > order] @ _DIFFERENTIATE / widths
        return Piecewise(self.knots, picked)

    def derivative_error(self, columns: Array, orders: Array) -> float:
        """An estimate of the largest relative error of `derivatives`."""
        if self.errors is None or not orders.any():
            return 0.0
        used = self.coefficients[:, columns] != 0
        degrees = TERMS - 1 - np.argmax(used[..., ::-1], axis=2)
        tails = (np.arange(TERMS) == degrees[..., None]) * used * self.errors[:, columns, None]
        of_errors = Piecewise(self.knots, tails).derivatives(np.arange(len(columns)), orders)
        widths = np.diff(self.knots)
        wide = widths > APPROXIMATION.sliver * widths.max()
        error, size = (
            np.abs(signal.coefficients[wide]).sum(axis=2).max(axis=0)
            for signal in (of_errors, self.derivatives(columns, orders))
        )
        return float(np.max(error / np.where(size > 0, size, 1.0), where=orders > 0, initial=0.0))

    def refined(self, knots: Array) -> "Piecewise":
        """The same signals between other knots, which include every own knot in their range."""
        if np.array_equal(knots, self.knots):
            return self
        coefficients = np.zeros((len(knots) - 1, self.width, TERMS))
        inside = np.flatnonzero((knots[:-1] >= self.knots[0]) & (knots[:-1] < self.knots[-1]))
        for part in chunks(len(inside), TERMS * max(TERMS, self.width)):
            new = inside[part]
            old = np.searchsorted(self.knots, knots[new], side="right") - 1
            offsets = np.outer(knots[new + 1] - knots[new], ABSCISSAE)
            coefficients[new] = self._coefficients_on(
                old, offsets + (knots[new] - self.knots[old])[:, None]
            )
        return Piecewise(knots, coefficients)

    def within(self, start: float, end: float) -> "Piecewise":
        """The signals cut to the span from `start` to `end`, which lies within the knots."""
        later, earlier = self.knots > start, self.knots < end
        cut = self.refined(np.concatenate([[start], self.knots[later & earlier], [end]]))
        errors = None if self.errors is None else self.errors[later[1:] & earlier[:-1]]
        return Piecewise(cut.knots, cut.coefficients, errors)


def side_by_side(parts: Sequence[Piecewise]) -> Piecewise:
    """The signals of all parts, on common knots."""
    knots = np.unique(np.concatenate([part.knots for part in parts]))
    return Piecewise(knots, np.hstack([part.refined(knots).coefficients for part in parts]))
