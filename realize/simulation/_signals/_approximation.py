"""Adaptive approximation of a function of time by piecewise polynomials.

Each piece interpolates at Chebyshev points, and is bisected until its last coefficients are small.
Bisection closes in on jumps and kinks, so that these end up at knots.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from realize._core.arrays import Array, chunks
from realize.errors import InputError
from realize.linalg.ranks import EPSILON
from realize.simulation._basis import TERMS, interpolation_matrix
from realize.simulation._signals._piecewise import Piecewise
from realize.simulation._tolerances import APPROXIMATION

# Two more points than terms, so that the two coefficients left out show the error.
_POINTS = (1 - np.cos(np.linspace(0, np.pi, TERMS + 2))) / 2
_FROM_POINTS = interpolation_matrix(_POINTS)


class _Pieces(NamedTuple):
    """Polynomials on spans that need not adjoin, with the piece along the first axis."""

    starts: Array
    ends: Array
    coefficients: Array
    errors: Array
    allowed: Array  # The error that each signal may have.

    def where(self, keep: Array) -> "_Pieces":
        return _Pieces(*(field[keep] for field in self))

    @property
    def is_resolved(self) -> Array:
        return np.asarray((self.errors <= self.allowed).all(axis=1))

    def misses(self, times: Array, values: Array) -> Array:
        """Whether the values at these times are off the polynomials."""
        own = np.searchsorted(self.starts[1:], times, side="right")
        fractions = (times - self.starts[own]) / (self.ends[own] - self.starts[own])
        basis = legvander(2 * fractions - 1, TERMS - 1)
        fitted = np.einsum("pk,psk->ps", basis, self.coefficients[own])
        return (np.abs(fitted - values) > 8 * self.allowed[own]).any(axis=1)


def _joined_pieces(parts: list[_Pieces]) -> _Pieces:
    joined = _Pieces(*(np.concatenate(fields) for fields in zip(*parts, strict=True)))
    return joined.where(np.argsort(joined.starts))


class Approximation:
    """Approximates `function` from the first to the last of `knots`, which are its known breaks.

    The result is checked at all `times`, so no pulse that covers one of them is missed. The
    `tolerance` is relative to the peak of each signal so far, and `name` is for messages.
    """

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
        count = APPROXIMATION.probes
        self.probes = knots[0] + span * (np.arange(1, count + 1) / (count + 0.382)) ** 1.1
        peaks = np.maximum.accumulate(np.abs(function(self.probes)), axis=0)
        # Errors count against the peak so far, or a small share of the largest value seen at all.
        self.peaks, self.largest = peaks, np.maximum(peaks[-1], 1e-200)
        self.width, self.least_time = peaks.shape[1], 1e-3 * span

    def piecewise(self) -> Piecewise:
        """Bisect, split again at each time that is missed, and merge what was cut in vain."""
        pieces = self._bisect(self.knots[:-1], self.knots[1:])
        for times in (self.probes, self.times):
            while len(times := self._missed_times(pieces, times)):
                owners = np.searchsorted(pieces.starts, times, side="right") - 1
                bad = np.isin(np.arange(len(pieces.starts)), owners)
                starts = np.union1d(pieces.starts[bad], times)
                every = np.union1d(pieces.starts, np.append(times, self.end))
                ends = every[np.searchsorted(every, starts) + 1]
                pieces = _joined_pieces([pieces.where(~bad), self._bisect(starts, ends)])
                # The output times in the new pieces are checked next.
                owners = np.searchsorted(starts, self.times, side="right") - 1
                times = np.setdiff1d(self.times[(owners >= 0) & (self.times < ends[owners])], times)
        pieces = self._merge_pieces(pieces)
        knots = np.concatenate([self.knots[:1], pieces.ends[:-1], [self.end]])
        return Piecewise(knots, pieces.coefficients, pieces.errors)

    def _rounding(self, times: Array) -> Array:
        """The absolute rounding error of these times."""
        return EPSILON * np.maximum(np.abs(times), self.least_time)

    def _missed_times(self, pieces: _Pieces, times: Array) -> Array:
        wrong = np.zeros(len(times), dtype=bool)
        for part in chunks(len(times), 8 * TERMS * self.width):
            wrong[part] = pieces.misses(times[part], self.function(times[part]))
        # A time within rounding of a knot can fall on either side of a jump.
        times, knots = times[wrong], np.append(pieces.starts, self.end)
        after = np.searchsorted(knots, times)
        gaps = np.minimum(times - knots[after - 1], knots[after] - times)
        return times[gaps > 64 * self._rounding(times)]

    def _fit_pieces(self, starts: Array, ends: Array) -> _Pieces:
        """Interpolate on each span, and drop the coefficients that are only rounding."""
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
        peaks = self.peaks[np.minimum(np.searchsorted(self.probes, ends), len(self.probes) - 1)]
        sizes = np.maximum(np.abs(values).max(axis=1), peaks)
        self.largest = np.maximum(self.largest, sizes.max(axis=0))
        sizes = np.maximum(sizes, 1e-12 * self.largest)
        # The median slope, which a jump does not raise, turns the rounding of time into noise.
        slopes = np.median(np.abs(np.diff(values, axis=1)) / np.diff(_POINTS)[:, None], axis=1)
        noise = 4 * EPSILON * sizes + 2 * slopes * (rounding / widths)[:, None]
        tails = np.abs(terms[..., TERMS:]).sum(axis=2)
        terms = terms[..., :TERMS]
        significant = np.abs(terms[..., :0:-1]) > 2 * noise[..., None]
        terms[..., 1:] *= np.logical_or.accumulate(significant, axis=2)[..., ::-1]
        errors = np.maximum(tails, noise)
        return _Pieces(starts, ends, terms, errors, self.tolerance * sizes + 4 * noise)

    def _bisect(self, starts: Array, ends: Array) -> _Pieces:
        """Halve pieces until each is resolved, or is so narrow that it stands for a jump."""
        done, count = [], 0
        while len(starts):
            too_many = len(starts) > APPROXIMATION.max_pieces + 2 * len(self.times)
            if too_many or (count + len(starts)) * self.width > APPROXIMATION.max_polynomials:
                raise InputError(
                    f"{self.name} is too rough to follow within rtol, from t = {starts.min():.6g} "
                    "on. If it is noisy or random, pass its samples instead of a function. If it "
                    "is smooth but fast, ask for more output times."
                )
            parts = chunks(len(starts), 4 * TERMS * self.width)
            pieces = _joined_pieces([self._fit_pieces(starts[part], ends[part]) for part in parts])
            is_jump = pieces.ends - pieces.starts <= 8 * self._rounding(pieces.ends)
            done.append(pieces.where(pieces.is_resolved & ~is_jump))
            count += len(done[-1].starts)
            starts, ends = pieces.where(~pieces.is_resolved & ~is_jump)[:2]
            middles = self._cut_points(starts, ends)
            starts, ends = np.append(starts, middles), np.append(middles, ends)
        return _joined_pieces(done)

    def _cut_points(self, starts: Array, ends: Array) -> Array:
        """The middles, or output times near them, since breaks tend to lie at output times."""
        middles = (starts + ends) / 2
        if not len(self.times):
            return middles
        after = np.minimum(np.searchsorted(self.times, middles), len(self.times) - 1)
        left, right = self.times[np.maximum(after - 1, 0)], self.times[after]
        nearest = np.where(middles - left < right - middles, left, right)
        return np.where(np.abs(nearest - middles) < 0.4 * (ends - starts), nearest, middles)

    def _merge_pieces(self, pieces: _Pieces) -> _Pieces:
        """Join neighbours that one polynomial fits, since short pieces give poor derivatives."""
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
            good = joined.is_resolved
            for part in (left, left + 1):
                middles = pieces.starts[part] + widths[part] / 2
                good &= ~joined.misses(middles, self.function(middles))
            if good.any():
                gone = np.isin(np.arange(len(widths)), [left[good], left[good] + 1])
                pieces, idle = _joined_pieces([pieces.where(~gone), joined.where(good)]), 0
        return pieces
