"""Given signals as piecewise polynomials."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import factorial, perm
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.polynomial.legendre import legvander

from realize._core.arrays import Array, chunks
from realize._estimation.intersample import Intersample, interpolant
from realize.errors import InputError
from realize.simulation._radau._basis import (
    EPSILON,
    FROM_VALUES,
    NODES,
    TERMS,
    interpolation_matrix,
)

# Takes Legendre coefficients to those of the derivative by the fraction of the piece.
_DIFFERENTIATE = np.pad(legendre.legder(np.eye(TERMS), scl=2), ((0, 1), (0, 0))).T
# Row n holds the Legendre coefficients of θⁿ / n!.
_FROM_DERIVATIVES = np.array(
    [[(2 * k + 1) * perm(n, k) / factorial(n + k + 1) for k in range(TERMS)] for n in range(TERMS)]
)
# Pieces this much narrower than the widest only close in on a kink.
_SLIVER = 1e-4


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
        is_constant = ~derivatives[:, 1:].any(axis=(1, 2))
        repeats = is_constant[1:] & (derivatives[1:] == derivatives[:-1]).all(axis=(1, 2))
        starts = np.flatnonzero(np.append(True, ~repeats))
        scaled = derivatives[starts].mT * np.diff(knots)[starts, None, None] ** np.arange(terms)
        return cls(np.append(knots[starts], knots[-1]), scaled @ _FROM_DERIVATIVES[:terms])

    @property
    def width(self) -> int:
        return self.coefficients.shape[1]

    @property
    def is_silent(self) -> Array:
        """For each signal, whether it is zero throughout."""
        return np.logical_not(self.coefficients.any(axis=(0, 2)))

    @property
    def last(self) -> Array:
        """The limits from the left at the last knot."""
        return self.coefficients[-1].sum(axis=1)

    def _coefficients_on(self, pieces: Array, offsets: Array) -> Array:
        """The coefficients of pieces on spans whose NODES lie `offsets` past their starts."""
        fractions = offsets / (self.knots[pieces + 1] - self.knots[pieces])[:, None]
        basis = legendre.legvander(2 * fractions - 1, TERMS - 1)
        old = self.coefficients[pieces]
        # Rounding must not raise the degree.
        within_degree = np.logical_or.accumulate(old[..., ::-1] != 0, axis=2)[..., ::-1]
        return within_degree * (old @ (FROM_VALUES @ basis).transpose(0, 2, 1))

    def delayed_by(self, time: float) -> "Piecewise":
        return Piecewise(self.knots + time, self.coefficients, self.errors)

    def followed_by(self, values: Array, end: float) -> "Piecewise":
        """Followed by constant values until `end`."""
        tail = Piecewise.constant(values, self.knots[-1], end).coefficients
        errors = None if self.errors is None else np.vstack([self.errors, 0 * values])
        return Piecewise(np.append(self.knots, end), np.vstack([self.coefficients, tail]), errors)

    def extrapolated_by(self, time: float) -> "Piecewise":
        """With the last polynomial carried on for a short `time`."""
        knots, last = self.knots.copy(), np.array([len(self.coefficients) - 1])
        knots[-1] += time
        piece = self._coefficients_on(last, (knots[-1] - knots[-2]) * NODES[None])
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
        misses = (np.arange(TERMS) == degrees[..., None]) * used * self.errors[:, columns, None]
        spoiled = Piecewise(self.knots, misses).derivatives(np.arange(len(columns)), orders)
        widths = np.diff(self.knots)
        wide = widths > _SLIVER * widths.max()
        error, size = (
            np.abs(signal.coefficients[wide]).sum(axis=2).max(axis=0)
            for signal in (spoiled, self.derivatives(columns, orders))
        )
        return float(np.max(error / np.where(size > 0, size, 1.0), where=orders > 0, initial=0.0))

    def on(self, knots: Array) -> "Piecewise":
        """The same signals between other knots, which include every own knot in their range."""
        if np.array_equal(knots, self.knots):
            return self
        coefficients = np.zeros((len(knots) - 1, self.width, TERMS))
        inside = np.flatnonzero((knots[:-1] >= self.knots[0]) & (knots[:-1] < self.knots[-1]))
        for part in chunks(len(inside), TERMS * max(TERMS, self.width)):
            new = inside[part]
            old = np.searchsorted(self.knots, knots[new], side="right") - 1
            offsets = np.outer(knots[new + 1] - knots[new], NODES)
            coefficients[new] = self._coefficients_on(
                old, offsets + (knots[new] - self.knots[old])[:, None]
            )
        return Piecewise(knots, coefficients)

    def within(self, start: float, end: float) -> "Piecewise":
        """Zero outside these times, which lie within the knots."""
        later, earlier = self.knots > start, self.knots < end
        cut = self.on(np.concatenate([[start], self.knots[later & earlier], [end]]))
        errors = None if self.errors is None else self.errors[later[1:] & earlier[:-1]]
        return Piecewise(cut.knots, cut.coefficients, errors)


def side_by_side(parts: Sequence[Piecewise]) -> Piecewise:
    """The signals of all parts, on common knots."""
    knots = np.unique(np.concatenate([part.knots for part in parts]))
    return Piecewise(knots, np.concatenate([part.on(knots).coefficients for part in parts], axis=1))


# A function of time as a piecewise polynomial, with its jumps and kinks at knots.


# Two more points than terms, so that the two coefficients left out show the error.
_POINTS = (1 - np.cos(np.linspace(0, np.pi, TERMS + 2))) / 2
_FROM_POINTS = interpolation_matrix(_POINTS)
_MAX_PIECES, _MAX_POLYNOMIALS = 200_000, 5e6
_PROBES = 1000


class _Pieces(NamedTuple):
    starts: Array
    ends: Array
    coefficients: Array
    errors: Array
    allowed: Array  # The error that each signal may have.

    def where(self, keep: Array) -> "_Pieces":
        return _Pieces(*(field[keep] for field in self))

    @property
    def resolved(self) -> Array:
        return np.asarray((self.errors <= self.allowed).all(axis=1))

    def misses(self, times: Array, values: Array) -> Array:
        """Whether the values at these times are off the polynomials."""
        own = np.searchsorted(self.starts[1:], times, side="right")
        fractions = (times - self.starts[own]) / (self.ends[own] - self.starts[own])
        basis = legvander(2 * fractions - 1, TERMS - 1)
        fitted = np.einsum("pk,psk->ps", basis, self.coefficients[own])
        return (np.abs(fitted - values) > 8 * self.allowed[own]).any(axis=1)


def _in_order(parts: list[_Pieces]) -> _Pieces:
    joined = _Pieces(*(np.concatenate(fields) for fields in zip(*parts, strict=True)))
    return joined.where(np.argsort(joined.starts))


def approximate(
    function: Callable[[Array], Array], knots: Array, times: Array, tolerance: float, name: str
) -> Piecewise:
    """Follow `function` between the first and the last of `knots`, which are its known breaks.

    The result is checked at all `times`, so no pulse that covers one of them is missed.
    """
    return _Approximation(function, knots, times, tolerance, name).result()


class _Approximation:
    def __init__(
        self,
        function: Callable[[Array], Array],
        knots: Array,
        times: Array,
        tolerance: float,
        name: str,
    ) -> None:
        self.function, self.knots, self.tolerance, self.name = function, knots, tolerance, name
        self.times = times[(times > knots[0]) & (times < knots[-1])]
        self.end, span = knots[-1], knots[-1] - knots[0]
        # The uneven spacing cannot fall in step with a periodic signal.
        self.probes = knots[0] + span * (np.arange(1, _PROBES + 1) / (_PROBES + 0.382)) ** 1.1
        peaks = np.maximum.accumulate(np.abs(function(self.probes)), axis=0)
        # Errors count against the peak so far, or a small share of the largest value seen at all.
        self.peaks, self.largest = peaks, np.maximum(peaks[-1], 1e-200)
        self.least_time = 1e-3 * span

    def result(self) -> Piecewise:
        pieces = self._bisect(self.knots[:-1], self.knots[1:])
        for times in (self.probes, self.times):
            while len(times := self._missed_times(pieces, times)):
                owners = np.searchsorted(pieces.starts, times, side="right") - 1
                bad = np.isin(np.arange(len(pieces.starts)), owners)
                starts = np.union1d(pieces.starts[bad], times)
                every = np.union1d(pieces.starts, np.append(times, self.end))
                ends = every[np.searchsorted(every, starts) + 1]
                pieces = _in_order([pieces.where(~bad), self._bisect(starts, ends)])
                times = self._neighbours(times, starts, ends)
        pieces = self._merge_pieces(pieces)
        knots = np.concatenate([self.knots[:1], pieces.ends[:-1], [self.end]])
        return Piecewise(knots, pieces.coefficients, pieces.errors)

    def _neighbours(self, times: Array, starts: Array, ends: Array) -> Array:
        """The output times in the pieces that were just fitted anew."""
        owners = np.searchsorted(starts, self.times, side="right") - 1
        return np.setdiff1d(self.times[(owners >= 0) & (self.times < ends[owners])], times)

    def _rounding(self, times: Array) -> Array:
        return EPSILON * np.maximum(np.abs(times), self.least_time)

    def _missed_times(self, pieces: _Pieces, times: Array) -> Array:
        wrong = np.zeros(len(times), dtype=bool)
        for part in chunks(len(times), 8 * TERMS * self.peaks.shape[1]):
            wrong[part] = pieces.misses(times[part], self.function(times[part]))
        # A time within rounding of a knot can fall on either side of a jump.
        times, knots = times[wrong], np.append(pieces.starts, self.end)
        after = np.searchsorted(knots, times)
        gaps = np.minimum(times - knots[after - 1], knots[after] - times)
        return times[gaps > 64 * self._rounding(times)]

    def _fit_pieces(self, starts: Array, ends: Array) -> _Pieces:
        # The ends are sampled just inside, so that a jump at a knot does no harm.
        rounding = self._rounding(np.maximum(np.abs(starts), np.abs(ends)))
        widths = ends - starts
        inset = np.minimum(2 * rounding, widths / 4)
        points = starts[:, None] + np.outer(widths, _POINTS)
        points[:, 0], points[:, -1] = starts + inset, ends - inset
        values = self.function(points.ravel()).reshape(*points.shape, -1)
        middle = values[:, len(_POINTS) // 2]
        terms = (_FROM_POINTS @ (values - middle[:, None])).transpose(0, 2, 1)
        terms[..., 0] += middle
        peaks = self.peaks[np.minimum(np.searchsorted(self.probes, ends), _PROBES - 1)]
        sizes = np.maximum(np.abs(values).max(axis=1), peaks)
        self.largest = np.maximum(self.largest, sizes.max(axis=0))
        sizes = np.maximum(sizes, 1e-12 * self.largest)
        # The median slope, which a jump does not raise, turns the rounding of time into noise.
        slopes = np.median(np.abs(np.diff(values, axis=1)) / np.diff(_POINTS)[:, None], axis=1)
        noise = 4 * EPSILON * sizes + 2 * slopes * (rounding / widths)[:, None]
        tails = np.abs(terms[..., TERMS:]).sum(axis=2)
        terms = terms[..., :TERMS]
        felt = np.abs(terms[..., :0:-1]) > 2 * noise[..., None]
        terms[..., 1:] *= np.logical_or.accumulate(felt, axis=2)[..., ::-1]
        errors = np.maximum(tails, noise)
        return _Pieces(starts, ends, terms, errors, self.tolerance * sizes + 4 * noise)

    def _bisect(self, starts: Array, ends: Array) -> _Pieces:
        """Halve pieces until each is resolved, or is so narrow that it stands for a jump."""
        done, count = [], 0
        while len(starts):
            too_many = len(starts) > _MAX_PIECES + 2 * len(self.times)
            if too_many or (count + len(starts)) * self.peaks.shape[1] > _MAX_POLYNOMIALS:
                raise InputError(
                    f"{self.name} is too rough to follow within rtol, from t = {starts.min():.6g} "
                    "on. If it is noisy or random, pass its samples instead of a function. If it "
                    "is smooth but fast, ask for more output times."
                )
            parts = chunks(len(starts), 4 * TERMS * self.peaks.shape[1])
            pieces = _in_order([self._fit_pieces(starts[part], ends[part]) for part in parts])
            is_jump = pieces.ends - pieces.starts <= 8 * self._rounding(pieces.ends)
            done.append(pieces.where(pieces.resolved & ~is_jump))
            count += len(done[-1].starts)
            starts, ends = pieces.where(~pieces.resolved & ~is_jump)[:2]
            middles = self._cut_points(starts, ends)
            starts, ends = np.append(starts, middles), np.append(middles, ends)
        return _in_order(done)

    def _cut_points(self, starts: Array, ends: Array) -> Array:
        """Breaks tend to lie at output times, so cut at one that is near the middle."""
        middles = (starts + ends) / 2
        if not len(self.times):
            return middles
        after = np.minimum(np.searchsorted(self.times, middles), len(self.times) - 1)
        left, right = self.times[np.maximum(after - 1, 0)], self.times[after]
        nearest = np.where(middles - left < right - middles, left, right)
        return np.where(np.abs(nearest - middles) < 0.4 * (ends - starts), nearest, middles)

    def _merge_pieces(self, pieces: _Pieces) -> _Pieces:
        """Undo the cuts that closed in on a break: short pieces make poor derivatives."""
        idle = parity = 0
        while idle < 2:
            widths = pieces.ends - pieces.starts
            left = np.arange(parity, len(widths) - 1, 2)
            pair = np.array([widths[left], widths[left + 1]])
            narrow = pair.min(axis=0) < 0.1 * widths.mean()
            left = left[narrow | (pair.max(axis=0) > 1.9 * pair.min(axis=0))]
            idle, parity = idle + 1, 1 - parity
            if not len(left):
                continue
            joined = self._fit_pieces(pieces.starts[left], pieces.ends[left + 1])
            good = joined.resolved
            for part in (left, left + 1):
                middles = pieces.starts[part] + widths[part] / 2
                good &= ~joined.misses(middles, self.function(middles))
            if good.any():
                gone = np.isin(np.arange(len(widths)), [left[good], left[good] + 1])
                pieces, idle = _in_order([pieces.where(~gone), joined.where(good)]), 0
        return pieces
