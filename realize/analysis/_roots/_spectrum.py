"""The search for the roots of one block: guess, polish, count, and look again if they differ."""

import logging
from dataclasses import dataclass

import numpy as np

from realize._core.arrays import Array, chunks
from realize._core.text import engineering
from realize.analysis._roots._characteristic import Characteristic
from realize.analysis._roots._count import RootCount, count_by_time_scales, count_roots
from realize.analysis._roots._newton import MAX_EXPONENT, Roots, polish_roots
from realize.errors import AnalysisError

log = logging.getLogger(__name__)

# How many roots are listed unasked, if that is cheap.
_LISTED_ROOTS = 8

# The largest eigenvalue problem that is solved for guesses.
_MAX_EIGENPROBLEM = 2500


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
        return BlockSpectrum(found.roots, line, found.abscissa, found.low, min(found.high, line))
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

    def _add(self, guesses: Array, floor: float = -np.inf) -> None:
        self.roots = polish_roots(self.block, guesses, self.roots, floor)

    def _count(self, line: float, limit: float) -> RootCount:
        count = count_roots(self.block, line, limit, self.roots.values)
        if count.number is not None or limit < self.limit:
            return count
        nested = count_by_time_scales(self.block, line, limit, self.roots.values)
        return count if nested.number is None else nested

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
        if difference.is_periodic or self.chain < 0 or self.roots.bounds[0] > 0:
            return self.chain if difference.is_periodic else -np.inf
        roots = polish_roots(self.block.algebraic, difference.root_guesses(), Roots.none())
        return roots.bounds[0]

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
            if count.number == self.roots.count(line):
                return self.result(line)
            if count.number is None:
                return None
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
            return -MAX_EXPONENT * self.unit, 0.1 * self.unit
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
                self._add_along_line(count, line, attempt)
        if self.roots.count(line) != count.number:
            raise AnalysisError(
                f"{count.number} roots lie right of {right_of:g}, but {self.roots.count(line)} "
                "were found. Move right_of to the right."
            )
        return line

    def _add_right_of(self, guesses: Array, line: float, slack: float = 0.15) -> None:
        """Polish the guesses that lie at most `slack` units left of the line."""
        self._add(guesses[guesses.real > line - slack * self.unit], line - self.unit)

    def _add_along_line(self, count: RootCount, line: float, attempt: int) -> None:
        """Guess along all of the line that the count had to follow, ever further right of it."""
        spacing = 1.5 * self.degree * self.unit
        heights = spacing * np.unique(np.round(count.points.imag / spacing))
        offset = (attempt - 1) * 0.5 * self.degree * self.unit
        heights = heights[heights > self.degree * self.unit]
        centres = line + offset + 1j * heights
        guesses = [self.block.loop.approximate_roots(centre, self.degree) for centre in centres]
        self._add_right_of(np.concatenate([np.zeros(0, dtype=complex), *guesses]), line)

    def _countable_line(self, right_of: float) -> tuple[float, RootCount]:
        """A line at or just left of `right_of` on which a count succeeds, and that count."""
        scale = min(self.unit, self.block.rate or np.inf, right_of - self.chain)
        for shift in (0, 1e-7, 1e-4, 1e-2) if right_of > -MAX_EXPONENT * self.unit else ():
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
