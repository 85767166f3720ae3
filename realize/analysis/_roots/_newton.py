"""From guesses to roots, each with its multiplicity and an error bound.

Newton's method on det Δ polishes a guess, and a disc around the result is then shown to hold a
known number of roots.
"""

from dataclasses import dataclass

import numpy as np

from realize._core.arrays import Array
from realize.analysis._roots._characteristic import Characteristic
from realize.analysis._tolerances import ROOT_NOISE
from realize.linalg.eigenvalues import eigenvalues_with_errors
from realize.linalg.ranks import EPSILON

# e^(−s·delay) is not evaluated where the real part of its exponent exceeds this.
MAX_EXPONENT = 200.0

_CIRCLE = np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32)


@dataclass(frozen=True)
class Roots:
    """Roots in the closed upper half-plane. No other root lies within `radii` of one."""

    values: Array
    multiplicities: Array
    errors: Array
    radii: Array

    @classmethod
    def none(cls) -> "Roots":
        return cls(np.zeros(0, dtype=complex), np.zeros(0, dtype=int), np.zeros(0), np.zeros(0))

    @classmethod
    def of_matrices(cls, A: Array, magnitudes: Array | None = None) -> "Roots":
        """The eigenvalues of a stack of matrices."""
        values, errors = eigenvalues_with_errors(A, magnitudes)
        upper = values.imag >= 0
        return cls(values[upper], np.ones(upper.sum(), dtype=int), errors[upper], errors[upper])

    @classmethod
    def of_undelayed(cls, block: Characteristic) -> "Roots":
        d = block.order
        return cls.of_matrices(block.J[None], block.magnitudes[1:2, :d, :d]) if d else cls.none()

    @classmethod
    def joined(cls, groups: "list[Roots]") -> "Roots":
        columns = zip(*(group._columns for group in [cls.none(), *groups]), strict=True)
        return cls(*map(np.concatenate, columns))

    @property
    def _columns(self) -> tuple[Array, Array, Array, Array]:
        return self.values, self.multiplicities, self.errors, self.radii

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, picked: Array) -> "Roots":
        return Roots(*(column[picked] for column in self._columns))

    @property
    def abscissa(self) -> float:
        return float(self.values.real.max(initial=-np.inf))

    @property
    def bounds(self) -> tuple[float, float]:
        """The interval that holds the largest real part."""
        real = self.values.real
        low, high = (np.max(real + sign * self.errors, initial=-np.inf) for sign in (-1, 1))
        return float(low), float(high)

    @property
    def is_rightmost(self) -> Array:
        """For each root, whether its real part is the largest to within rounding."""
        slack = np.minimum(self.errors, 1e-12 * np.abs(self.values))
        return self.values.real + slack >= (self.values.real - slack).max(initial=-np.inf)

    def count(self, line: float) -> int:
        """How many lie right of the line, with conjugates and multiplicities."""
        weights = self.multiplicities * (1 + (self.values.imag > 0))
        return int(weights[self.values.real > line].sum())

    def listed(self) -> Array:
        """All roots with conjugates and repeats: rightmost first, and then by frequency."""
        ranks = np.where(self.is_rightmost, self.abscissa, self.values.real)
        upper, ranks = (np.repeat(column, self.multiplicities) for column in (self.values, ranks))
        both = np.concatenate([upper, upper[upper.imag > 0].conj()])
        ranks = np.concatenate([ranks, ranks[upper.imag > 0]])
        return both[np.lexsort((-both.imag, np.abs(both.imag), -ranks))]


def polish_roots(
    block: Characteristic, guesses: Array, known: Roots, floor: float = -np.inf
) -> Roots:
    """`known`, and the roots to which Newton's method leads. It gives up left of `floor`."""
    points = _newton(block, guesses, max(floor, -MAX_EXPONENT / block.max_delay))
    points = points.real + 1j * np.abs(points.imag)
    radii = 1e-7 * _length_scale(block, points)
    fresh = _distinct_indices(
        np.append(known.values, points), np.append(known.radii, radii), len(known)
    )
    fresh = fresh[fresh >= len(known)] - len(known)
    if not len(fresh):
        return known
    found = Roots.joined([known, _enclose_roots(block, points[fresh], radii[fresh])])
    widest_first = found[np.argsort(-found.radii, kind="stable")]
    return widest_first[_distinct_indices(widest_first.values, widest_first.radii, 0)]


def _length_scale(block: Characteristic, s: Array) -> Array:
    """The distance over which the determinant can change."""
    slowest = 1e-9 * min(block.rate or np.inf, 1 / block.max_delay)
    return np.maximum(
        np.minimum(np.abs(s) + slowest, 1 / block.max_delay), 1e9 * EPSILON * np.abs(s)
    )


def _newton(block: Characteristic, s: Array, floor: float) -> Array:
    """The points at which Newton's method converges, or at which det Δ sinks into rounding."""
    s = s[np.isfinite(s) & (s.real > floor)].astype(complex)
    converged, last = [s[:0]], np.full(len(s), np.inf)
    for iteration in range(300):
        if not len(s):
            break
        _, slope, noise = block(s)
        step = np.where(np.isinf(slope), 0, 1 / slope)
        # A point that stops here must lie within the error that `_enclose_roots` gives it.
        size, in_noise = np.abs(step), noise > 0.5
        small = size <= 1e-9 * _length_scale(block, s)
        s, done = np.where(in_noise & ~small, s, s - step), in_noise | small
        converged.append(s[done & np.isfinite(s)])
        # At a multiple root the steps shrink slowly, but they do shrink.
        shrinking = (iteration < 10) | (size < 0.98 * last)
        going = ~done & np.isfinite(s) & (s.real > floor) & shrinking
        s, last = s[going], size[going]
    return np.concatenate(converged)


def _distinct_indices(points: Array, radii: Array, trusted: int) -> Array:
    """Indices of the points that lie in no disc of an earlier one; the first `trusted` all stay."""
    order = np.argsort(points.imag, kind="stable")
    heights = points.imag[order]
    starts, ends = (np.searchsorted(heights, points.imag + sign * radii) for sign in (-1, 1))
    kept = np.ones(len(points), dtype=bool)
    for index in np.flatnonzero(ends - starts > 1):
        if kept[index]:
            near = order[starts[index] : ends[index]]
            near = near[(near > index) & (near >= trusted)]
            kept[near[np.abs(points[near] - points[index]) <= radii[index]]] = False
    return np.flatnonzero(kept)


def _enclose_roots(block: Characteristic, points: Array, radii: Array) -> Roots:
    """The roots near the points. Each disc is widened until the number in it is certain."""
    found = []
    while len(points):
        _, slope, noise = block(points + radii)
        simple = (noise < ROOT_NOISE) & (np.abs(radii * slope - 1) < 0.02)
        centres = np.where(np.abs(points.imag) < radii / 2, points.real, points)
        errors = 4 * (noise * radii + EPSILON * np.abs(points))
        found.append(Roots(centres, np.ones(len(points), dtype=int), errors, radii)[simple])
        pending = ~simple
        if (ready := np.flatnonzero(pending & (noise < ROOT_NOISE))).size:
            clusters, settled = _clusters(block, centres[ready], radii[ready])
            found.append(clusters[settled & (clusters.multiplicities > 0)])
            pending[ready[settled]] = False
        pending &= radii < np.maximum(0.2 / block.max_delay, 1e-3 * points.real)
        points, radii = points[pending], 3 * radii[pending]
    return Roots.joined(found)


def _clusters(block: Characteristic, centres: Array, radii: Array) -> tuple[Roots, Array]:
    """The number of roots in each disc and their mean, from contour integrals of f' / f."""
    offsets = radii[:, None] * _CIRCLE
    samples = block((centres[:, None] + offsets).ravel())
    slopes, noise = samples.slope.reshape(offsets.shape), samples.noise.reshape(offsets.shape)
    numbers = np.nan_to_num((slopes * offsets).mean(axis=1), posinf=0.5)
    whole = np.round(numbers.real).astype(int)
    settled = (np.abs(numbers - whole) < 0.01) & (noise.max(axis=1) < 10 * ROOT_NOISE)
    means = centres + (slopes * offsets**2).mean(axis=1) / np.maximum(whole, 1)
    means = np.where(centres.imag == 0, means.real, means)
    return Roots(means, whole, radii, radii), settled
