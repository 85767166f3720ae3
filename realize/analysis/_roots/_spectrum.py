"""The search for the roots of one block: guess, polish, count, and look again if they differ.

Newton's method on det Δ polishes a guess, and a disc around the result is then shown to hold a
known number of roots.
"""

import logging
from dataclasses import dataclass, replace

import numpy as np

from realize._core.arrays import Array, chunks
from realize._core.text import engineering
from realize.analysis._roots._characteristic import Characteristic
from realize.analysis._roots._count import RootCount, count_by_time_scales, count_roots
from realize.analysis._tolerances import ROOT_NOISE
from realize.errors import AnalysisError
from realize.linalg.eigenvalues import eigenvalues_with_errors
from realize.linalg.ranks import EPSILON

log = logging.getLogger(__name__)

# e^(−s·delay) is not evaluated where the real part of its exponent exceeds this.
_MAX_EXPONENT = 200.0

_CIRCLE = np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32)

# How many roots are listed unasked, if that is cheap.
_LISTED_ROOTS = 8

# The largest eigenvalue problem that is solved for guesses.
_MAX_EIGENPROBLEM = 2500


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
        columns = zip(*(vars(group).values() for group in [cls.none(), *groups]), strict=True)
        return cls(*map(np.concatenate, columns))

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, picked: Array) -> "Roots":
        return Roots(*(column[picked] for column in vars(self).values()))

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


@dataclass(frozen=True)
class BlockSpectrum:
    """`roots` holds all roots right of `line`. The abscissa lies between `low` and `high`."""

    roots: Roots
    line: float
    abscissa: float
    low: float
    high: float

    @classmethod
    def complete(cls, roots: Roots) -> "BlockSpectrum":
        return cls(roots, -np.inf, roots.abscissa, *roots.bounds)


def sample_limit(block: Characteristic) -> float:
    """The samples that one count may take: a fraction of a second's worth, unless n is large."""
    return max(2e5 / block.cost, min(3000, 2e7 / block.cost), 50)


def spectrum(block: Characteristic, right_of: float | None = None) -> BlockSpectrum:
    """The abscissa of a block, and all its roots right of a line if one is given."""
    if block.delays_cancel:
        return BlockSpectrum.complete(Roots.of_undelayed(block))
    log.debug("Searching the roots of a block: size %d, delays %s", block.size, block.delays)
    search = _RootSearch(block)
    if right_of is not None:
        line = search.find_all(right_of)
        if search.roots.count(line):
            return search.result(line)
        found = search.rightmost()
        return replace(found, line=line, high=min(found.high, line))
    return search.leading_roots() or search.rightmost()


class _RootSearch:
    """The roots of a block that are known so far, and the ways to find more.

    `unit` is the inverse of the longest delay, `chain` the abscissa of the difference equation, and
    `degree` that of the polynomials which stand in for the delays.
    """

    def __init__(self, block: Characteristic) -> None:
        self.block, self.unit, self.limit = block, 1 / block.max_delay, sample_limit(block)
        self.chain = block.difference.abscissa
        self.degree = int(np.clip(70 // block.loop.width, 4, 10))
        self.roots = Roots.none()
        guesses = self._first_guesses()
        guesses = guesses[np.argsort(-guesses.real)]
        batch = 2 * _LISTED_ROOTS if block.size < 100 else _LISTED_ROOTS // 2
        for start in range(0, len(guesses), batch):
            known, floor = len(self.roots), self.roots.abscissa - 4 * self.unit
            self._add(guesses[start : start + batch], floor)
            # Stiff modes give many guesses that lead nowhere. The count shows what is missed.
            if len(self.roots) > _LISTED_ROOTS // 2 or 0 < known == len(self.roots):
                break

    def _first_guesses(self) -> Array:
        """Guesses near the origin, the fast poles of the loop, and guesses with fewer delays."""
        block = self.block
        guesses = [self._near_origin(self.degree)]
        # Far to the right, only the shorter delays matter.
        poles, longest = block.loop.poles, block.max_delay
        guesses.append(poles[(poles.real > -self.unit) & (np.abs(poles) > self.degree * self.unit)])
        while (shorter := block.delays < longest / 8).any():
            loop = block.restricted(shorter).loop
            longest, roots = loop.delays.max(), loop.approximate_roots(0.0, self.degree)
            guesses.append(roots[np.abs(roots) > self.degree * self.unit])
        merged = np.concatenate(guesses)
        return merged[merged.imag >= 0]

    def _near_origin(self, degree: int) -> Array:
        # Off the origin, a neutral coefficient of exactly ±1 does not make the problem singular.
        centre = 0.0137 * self.unit if self.block.difference.has_chains else 0.0
        guesses = self.block.loop.approximate_roots(centre, degree)
        return guesses[guesses.imag >= 0]

    def _add(self, guesses: Array, floor: float) -> None:
        self.roots = _polish_roots(self.block, guesses, self.roots, floor)

    def _count(self, line: float, limit: float) -> RootCount:
        count = count_roots(self.block, line, limit, self.roots.values)
        if count.number is not None or limit < self.limit:
            return count
        return count_by_time_scales(self.block, line, limit, self.roots.values) or count

    def result(self, line: float, low: float = -np.inf, high: float = -np.inf) -> BlockSpectrum:
        """The spectrum as known, given bounds on the abscissa that counts have shown."""
        (least, most), error = self.roots.bounds, self.block.difference.error
        low = max(low, least, self._chain_lower_bound() - error)
        high = max(high, most, self.chain + error)
        abscissa = max(self.roots.abscissa, self.chain, low)
        return BlockSpectrum(self.roots, line, abscissa if abscissa > -np.inf else high, low, high)

    def _chain_lower_bound(self) -> float:
        """A real part that a chain certainly reaches. Only its sign can matter."""
        difference = self.block.difference
        if difference.is_periodic:
            return self.chain
        if self.chain < 0 or self.roots.bounds[0] > 0:
            return -np.inf
        guesses = difference.root_guesses()
        return _polish_roots(self.block.algebraic, guesses, Roots.none(), -np.inf).bounds[0]

    def leading_roots(self) -> BlockSpectrum | None:
        """The rightmost few roots, if a short count confirms that none is missing."""
        for _ in range(2):
            real = np.sort(self.roots.values.real)[::-1]
            if not len(real) or real[0] <= self.chain:
                return None
            lowest = max(real[0] - 3 * self.unit, (real[0] + 3 * self.chain) / 4)
            if lowest == real[0]:
                return None
            edges = np.append(real[real > lowest], lowest)[: _LISTED_ROOTS + 1]
            # Of the gaps that are wide enough, take the last one that a short count can handle.
            gaps = -np.diff(edges)
            lines = (edges[:-1] - np.minimum(gaps / 2, 0.05 * self.unit))[gaps > 1e-3 * gaps.max()]
            short = (at for at in lines[::-1] if self.block.cutoff(at) < 60 * self.unit)
            line = next(short, lines[0]) if len(lines) else lowest
            count = self._count(line, min(300, self.limit))
            if count.number is None:
                return None
            if count.number != self.roots.count(line):
                self._add(self._deflated_guesses(count)[: 4 * _LISTED_ROOTS], line - self.unit)
            if count.number == self.roots.count(line):
                return self.result(line)
        return None

    def rightmost(self) -> BlockSpectrum:
        """Move a line to just right of the best root found, until no root is beyond it."""
        if not self.block.order:
            return self.result(self.chain)
        low, high, widening, work = -np.inf, np.inf, 1.0, 0.0
        for _ in range(60):
            best, margin = self._abscissa_and_margin()
            line = best + margin * widening
            if low > best and np.isfinite(high):
                line = (low + high) / 2
            if line >= high or high - low < margin or work > 6 * self.limit:
                break
            count, spent = self._count_and_improve(line, best + margin)
            log.debug("Roots right of %.6g /s: %s", line, count.number)
            work += spent
            if count.number == 0:
                high = line
            elif count.number:
                low = line
            if self.roots.abscissa > best + margin:
                widening = max(1.0, widening / 100)
            elif (count.number == 0 and low < best) or (count.number is None and high < np.inf):
                break
            elif count.number != 0:
                widening *= 100 if margin * widening < 1e-2 * self.unit else 4
        if max(low, self._abscissa_and_margin()[0]) < 0 < high:
            number = self._count(0.0, 5 * self.limit).number
            low, high = (0.0 if number else low), (0.0 if number == 0 else high)
        return self.result(high, low, high)

    def _abscissa_and_margin(self) -> tuple[float, float]:
        """The largest real part known, and the least distance from it at which a count works."""
        best = max(self.roots.abscissa, self.chain)
        if best == -np.inf:
            return -_MAX_EXPONENT * self.unit, 0.1 * self.unit
        margin = 1e-9 * self.unit + 4 * self.block.difference.error if best == self.chain else 0.0
        near = self.roots.values.real + 1e-2 * self.roots.radii + 8 * self.roots.errors
        return best, max(margin, near.max(initial=-np.inf) - best)

    def _count_and_improve(self, line: float, threshold: float) -> tuple[RootCount, float]:
        """Count, first cheaply and then in full, and stop as soon as a better root turns up."""
        work = 0.0
        for limit in (min(300, self.limit), self.limit):
            count = self._count(line, limit)
            work += count.work + 20
            if count.number == 0 and line <= threshold:
                break
            guesses = self._deflated_guesses(count)
            starts = np.append(guesses[: int(self.limit / 20)], count.peaks)
            self._add(starts, threshold - self.unit)
            for centre in np.append(count.peaks, guesses[:2].imag * 1j + line):
                if self.roots.abscissa <= threshold or centre in count.peaks[:1]:
                    near = self.block.loop.approximate_roots(centre, self.degree)
                    self._add_right_of(near, threshold, slack=0.3)
            if count.number is not None or self.roots.abscissa > threshold:
                break
        return count, work

    def _deflated_guesses(self, count: RootCount) -> Array:
        """Newton steps from the peaks of |f' / f| on a count's line, with known roots deflated."""
        points, residual = count.points, count.slopes.copy()
        known = self.roots.listed()
        if len(points) * len(known) < 2e7:
            for part in chunks(len(points), len(known)):
                residual[part] -= (1 / (points[part, None] - known)).sum(axis=1)
        # The delays turn the phase at a steady rate, on top of what nearby roots do.
        residual = np.nan_to_num(residual, posinf=1e300)
        residual -= np.median(residual.real) if len(residual) else 0
        size = np.pad(np.abs(residual), 1)
        peaks = np.flatnonzero((size[1:-1] >= size[:-2]) & (size[1:-1] > size[2:]))
        peaks = peaks[np.argsort(residual.real[peaks])]
        steps = 1 / residual[peaks]
        return points[peaks] - steps / np.maximum(1, np.abs(steps) / self.unit)

    def find_all(self, right_of: float) -> float:
        """Find every root right of a line; return the line, moved left if a root lies on it."""
        if right_of <= self.chain + self.block.difference.error:
            raise AnalysisError(
                f"Infinitely many roots lie right of {right_of:g}: the model is neutral, with a "
                f"chain of roots at real part {self.chain:.6g}. Choose right_of above that."
            )
        line, count = self._countable_line(right_of)
        loop, degree, wanted = self.block.loop, self.degree, count.number or 0
        max_degree = int(np.clip((_MAX_EIGENPROBLEM - len(loop.J)) // loop.width, 4, 120))
        self._add_right_of(self._first_guesses(), line)
        for attempt in range(12):
            if self.roots.count(line) >= wanted:
                break
            self._add(self._deflated_guesses(count), line - self.unit)
            if self.roots.count(line) >= wanted:
                break
            degree = min(int(1.5 * degree), max_degree)
            self._add_right_of(self._near_origin(degree), line)
            if attempt and self.roots.count(line) < wanted:
                # Guess along all of the line that the count had to follow, ever further right.
                spacing = 1.5 * self.degree * self.unit
                heights = spacing * np.unique(np.round(count.points.imag / spacing))
                offset = (attempt - 1) * 0.5 * self.degree * self.unit
                centres = line + offset + 1j * heights[heights > self.degree * self.unit]
                guesses = [loop.approximate_roots(centre, self.degree) for centre in centres]
                self._add_right_of(np.concatenate([np.zeros(0, dtype=complex), *guesses]), line)
        if self.roots.count(line) != count.number:
            raise AnalysisError(
                f"{count.number} roots lie right of {right_of:g}, but {self.roots.count(line)} "
                "were found. Move right_of to the right."
            )
        return line

    def _add_right_of(self, guesses: Array, line: float, slack: float = 0.15) -> None:
        """Polish the guesses that lie at most `slack` units left of the line."""
        self._add(guesses[guesses.real > line - slack * self.unit], line - self.unit)

    def _countable_line(self, right_of: float) -> tuple[float, RootCount]:
        """A line at or just left of `right_of` on which a count succeeds, and that count."""
        scale = min(self.unit, self.block.rate or np.inf, right_of - self.chain)
        for shift in (0, 1e-7, 1e-4, 1e-2) if right_of > -_MAX_EXPONENT * self.unit else ():
            line = right_of - shift * scale
            count = self._count(line, 5 * self.limit)
            if count.number is not None:
                return line, count
            if not len(count.points):
                break
        delay = engineering(self.block.max_delay, "s")
        raise AnalysisError(
            f"Too many roots lie near or right of {right_of:g} to list them, with a delay of "
            f"{delay}. Move right_of to the right, or leave it out."
        )


def _polish_roots(block: Characteristic, guesses: Array, known: Roots, floor: float) -> Roots:
    """`known`, and the roots to which Newton's method leads. It gives up left of `floor`."""
    points = _newton(block, guesses, max(floor, -_MAX_EXPONENT / block.max_delay))
    points = points.real + 1j * np.abs(points.imag)
    radii = 1e-7 * _length_scale(block, points)
    discs = np.append(known.values, points), np.append(known.radii, radii)
    fresh = _distinct_indices(*discs, trusted=len(known))
    fresh = fresh[fresh >= len(known)] - len(known)
    if not len(fresh):
        return known
    found = Roots.joined([known, _enclose_roots(block, points[fresh], radii[fresh])])
    widest_first = found[np.argsort(-found.radii, kind="stable")]
    return widest_first[_distinct_indices(widest_first.values, widest_first.radii, 0)]


def _length_scale(block: Characteristic, s: Array) -> Array:
    """The distance over which the determinant can change."""
    slowest = 1e-9 * min(block.rate or np.inf, 1 / block.max_delay)
    scale = np.minimum(np.abs(s) + slowest, 1 / block.max_delay)
    return np.maximum(scale, 1e9 * EPSILON * np.abs(s))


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
