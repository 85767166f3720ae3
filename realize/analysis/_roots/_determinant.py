"""The characteristic determinant as it stands, with no rank decision and no change of basis.

Its rounding error is bounded entry by entry, so nothing here depends on units. It serves to check
the reductions on which the search for roots relies.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from realize._core.arrays import Array, chunks
from realize.analysis._roots._characteristic import Characteristic
from realize.analysis._structure._equations import Equations
from realize.analysis._tolerances import DETERMINANT_NOISE, ROUCHE_BOUND
from realize.linalg.componentwise import log_determinants
from realize.linalg.ranks import EPSILON

# A factorization is compared beside this many of the least damped roots.
_PROBED_ROOTS = 8

# Of one count by the argument principle.
_MAX_SAMPLES = 50_000


@dataclass(frozen=True)
class Determinant:
    """det(s M[0] + Σ M[k + 1] e^(−s·delays[k])). Row k of `matrices` is M[k], flattened.

    `magnitudes` are the numbers to which the rounding of each entry is proportional.
    """

    matrices: Array | sparse.csr_array
    magnitudes: Array | sparse.csr_array
    delays: Array

    @classmethod
    def of(cls, equations: Equations) -> "Determinant":
        stack, n = equations.pencil, equations.size
        places = ((stack.terms + 1) % len(stack), stack.rows * n + stack.columns)
        matrices = sparse.csr_array((stack.values, places), shape=(len(stack), n * n))
        return cls(matrices, abs(matrices), equations.delays)

    @classmethod
    def of_block(cls, block: Characteristic) -> "Determinant":
        return cls(block.coefficient_rows, block.magnitude_rows, np.append(0, block.delays))

    def __call__(self, s: Array, exponents: Array | None = None) -> tuple[Array, Array]:
        """log det Δ(s) and a bound on its rounding. `exponents` replace s in the delayed terms."""
        n = round(self.matrices.shape[1] ** 0.5)
        lags = np.outer(s if exponents is None else exponents, self.delays)
        factors = np.column_stack([s, np.exp(-lags)])
        # Rounding of s·delay is an error in the phase of that term.
        weights = np.abs(factors) * np.column_stack([np.ones(len(s)), 1 + np.abs(lags)])
        value, noise = np.zeros(len(s), dtype=complex), np.zeros(len(s))
        for part in chunks(len(s) if n else 0, 4 * n * n):
            value[part], noise[part] = log_determinants(
                (factors[part] @ self.matrices).reshape(-1, n, n),
                (weights[part] @ self.magnitudes).reshape(-1, n, n),
            )
        return value, noise

    def roots_inside(self, polygon: Array) -> int | None:
        """The argument principle along a closed, anticlockwise polygon whose sides get bisected.

        None if a root lies on the polygon, or if the phase turns too often to be followed.
        """
        points = np.append(polygon, polygon[0])
        logs, noise = self(points)
        starts, ends, first, last = points[:-1], points[1:], logs[:-1], logs[1:]
        turn, samples = 0.0, len(points)
        while len(starts):
            if samples > _MAX_SAMPLES or not (noise < DETERMINANT_NOISE).all():
                return None
            middles = (starts + ends) / 2
            middle, noise = self(middles)
            before, after = _principal(middle - first), _principal(last - middle)
            # Roots beside a side can hide a whole turn, but they bend the modulus too.
            rough = (np.abs(before - after) > 0.3) | (np.abs((before + after).imag) > 2)
            turn += (before + after).imag[~rough].sum()
            samples += len(middles)
            starts, middles, ends = starts[rough], middles[rough], ends[rough]
            first, middle, last = first[rough], middle[rough], last[rough]
            starts, ends = np.append(starts, middles), np.append(middles, ends)
            first, last = np.append(first, middle), np.append(middle, last)
        return round(turn / (2 * np.pi))

    def has_root_near(self, point: complex) -> bool:
        """Whether a small circle around `point`, all in the right half-plane, holds a root."""
        radius = min(point.real / 2, 0.1 / self.delays.max() if self.delays.any() else np.inf)
        return bool(self.roots_inside(point + radius * np.exp(2j * np.pi * np.arange(16) / 16)))


def _principal(logarithms: Array) -> Array:
    return logarithms.real + 1j * np.angle(np.exp(1j * logarithms.imag))


@dataclass(frozen=True)
class Factorization:
    """The claim that det Δ of `whole` is c e^(−s·lag) Π `factors` / Π `divisors`, for some c."""

    whole: Equations
    factors: list[Determinant]
    divisors: list[Determinant]
    lag: float = 0.0

    @classmethod
    def into(cls, whole: Equations, blocks: list[Characteristic]) -> "Factorization":
        """The factorization into the blocks, without the terms that the root search ignores."""
        blocks = [b.restricted(b.delays == 0) if b.delays_cancel else b for b in blocks]
        constant = [block.algebraic for block in blocks if not block.difference.has_chains]
        factors, divisors = (list(map(Determinant.of_block, each)) for each in (blocks, constant))
        return cls(whole, factors, divisors)

    def holds(self, roots: Array) -> bool:
        """Whether both sides have the same roots in the right half-plane, by Rouché's theorem.

        They are compared on the axis beside the least damped `roots`, and at all scales.
        """
        span = self.whole.delays[self.whole.delayed_terms].max(initial=0.0)
        roots = roots[(roots.imag >= 0) & (roots != 0)]
        nearest = roots[np.argsort(np.abs(roots.real / np.abs(roots)))[:_PROBED_ROOTS]]
        sizes = np.append(np.abs(roots), [1 / span] if span else [])
        radii = 100.0 ** np.unique(np.round(np.log10(sizes) / 2))
        if not self.whole.is_explicit:
            # A rank decision sets the degree, which shows only far from all known roots.
            radii = np.append(radii, self.whole.scaling.rate * 1e8 ** np.arange(-3, 7))
        ray = (0.6 + 0.8j) * radii
        # A shifted determinant underflows where all its terms do.
        caps = [[0.7 / span], [100 / span if self.lag else np.inf]] if span else [[0.0]]
        exponents = (0.6 + 0.8j) * np.minimum(radii, caps)
        axis = 1j * np.append(nearest.imag, 0)
        # Values of s, and the exponents that the delays can have at or near them.
        s, exponents = np.append(axis, np.tile(ray, len(caps))), np.append(axis, exponents)
        ratio, noise = Determinant.of(self.whole)(s, exponents)
        ratio, noise = ratio + self.lag * exponents, noise + EPSILON * np.abs(self.lag * exponents)
        for sign, determinants in ((-1, self.factors), (1, self.divisors)):
            for determinant in determinants:
                value, own = determinant(s, exponents)
                ratio, noise = ratio + sign * value, noise + own
        ratio = ratio[noise < DETERMINANT_NOISE]
        return bool(len(ratio)) and np.abs(_principal(ratio - ratio[0])).max() < ROUCHE_BOUND
