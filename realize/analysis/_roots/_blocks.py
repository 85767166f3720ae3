"""The characteristic determinant as it stands, with no rank decision and no change of basis.

Its rounding error is bounded entry by entry, so nothing here depends on units. That makes it the
judge of the reductions on which the search for roots relies.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from realize._core.arrays import Array, chunks
from realize.analysis._roots._characteristic import Characteristic
from realize.analysis._roots._spectrum import Roots
from realize.analysis._structure._classify import is_advanced
from realize.analysis._structure._equations import Equations, RankDecisionError
from realize.analysis._structure._shift import compress_and_shift, implicit_parts, not_delay_regular
from realize.linalg.componentwise import log_determinants
from realize.linalg.eigenvalues import eigenvalues_with_errors
from realize.linalg.ranks import EPSILON
from realize.models import DDAE

# A determinant is used where its relative rounding error is below this.
_NOISE = 0.01
# Rouché's theorem asks for less than 1 on the whole contour. We see only samples of it.
_LARGEST_DIFFERENCE = 0.2
_PROBED_ROOTS = 8
_MOST_SAMPLES = 50_000


class Logarithm(NamedTuple):
    """log det Δ, and a bound on its rounding error, which is ∞ at a root."""

    value: Array
    noise: Array


@dataclass(frozen=True)
class Determinant:
    """Of Δ = s M[0] + Σ M[k + 1] e^(−s·delays[k]). Row k of `matrices` is M[k], flattened.

    `magnitudes` are the numbers to which the rounding of each entry is proportional.
    """

    matrices: Any
    magnitudes: Any
    delays: Array

    @classmethod
    def of(cls, equations: Equations) -> "Determinant":
        stack, n = equations.stack, equations.size
        places = ((stack.terms + 1) % len(stack), stack.rows * n + stack.columns)
        values = np.where(equations.is_in_E, stack.values, -stack.values)
        matrices = sparse.csr_array((values, places), shape=(len(stack), n * n))
        return cls(matrices, abs(matrices), equations.delays)

    @classmethod
    def of_block(cls, block: Characteristic) -> "Determinant":
        return cls(block.coefficient_rows, block.magnitude_rows, np.append(0, block.delays))

    def __call__(self, s: Array, exponents: Array | None = None) -> Logarithm:
        """At `s`. Given `exponents`, those take the place of s in the delayed terms."""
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
        return Logarithm(value, noise)

    def roots_inside(self, polygon: Array) -> int | None:
        """The argument principle along a closed, anticlockwise polygon whose sides get bisected.

        None if a root lies on the polygon, or if the phase turns too often to be followed.
        """
        points = np.append(polygon, polygon[0])
        logs, noise = self(points)
        starts, ends, first, last = points[:-1], points[1:], logs[:-1], logs[1:]
        turn, samples = 0.0, len(points)
        while len(starts):
            if samples > _MOST_SAMPLES or not (noise < _NOISE).all():
                return None
            middles = (starts + ends) / 2
            middle, noise = self(middles)
            before, after = _principal(middle - first), _principal(last - middle)
            # Roots beside a side can hide a whole turn, but they bend the modulus too.
            rough = (np.abs(before - after) > 0.3) | (np.abs((before + after).imag) > 2)
            turn += (before + after).imag[~rough].sum()
            samples += len(middles)
            starts, ends, first, last = (
                np.append(lower[rough], upper[rough])
                for lower, upper in [
                    (starts, middles),
                    (middles, ends),
                    (first, middle),
                    (middle, last),
                ]
            )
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
        """Into the blocks as the search for roots sees them, without the terms that it ignores."""
        blocks = [block.without_delays() if block.is_open_loop else block for block in blocks]
        constant = [block.algebraic for block in blocks if not block.difference.has_chains]
        factors, divisors = (list(map(Determinant.of_block, each)) for each in (blocks, constant))
        return cls(whole, factors, divisors)

    def holds(self, roots: Array) -> bool:
        """Whether both sides have the same roots in the right half-plane, by Rouché's theorem.

        They are compared on the axis beside the least damped `roots`, and at all scales.
        """
        s, exponents = self._probes(roots)
        ratio, noise = Determinant.of(self.whole)(s, exponents)
        ratio, noise = ratio + self.lag * exponents, noise + EPSILON * np.abs(self.lag * exponents)
        for sign, determinants in ((-1, self.factors), (1, self.divisors)):
            for determinant in determinants:
                value, own = determinant(s, exponents)
                ratio, noise = ratio + sign * value, noise + own
        ratio = ratio[noise < _NOISE]
        return bool(len(ratio)) and np.abs(_principal(ratio - ratio[0])).max() < _LARGEST_DIFFERENCE

    def _probes(self, roots: Array) -> tuple[Array, Array]:
        """Values of s, and the exponents that the delays can have at or near them."""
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
        caps = (
            np.array([[0.7], [100.0 if self.lag else np.inf]]) / span if span else np.zeros((1, 1))
        )
        exponents = (0.6 + 0.8j) * np.minimum(radii, caps)
        axis = 1j * np.append(nearest.imag, 0)
        return np.append(axis, np.tile(ray, len(caps))), np.append(axis, exponents)


# A model taken apart into the smallest blocks whose determinants multiply.


# From this size up, it pays to look for modes that the delayed terms do not couple.
_MODAL_SIZE = 8


@dataclass(frozen=True)
class Blocks:
    """What decides stability.

    `poles` are the roots of the blocks without delays, `delayed` are the other blocks, and
    `advanced` those that have no semi-explicit form. `model` has been shifted if it had to be.
    `factorizations` are the steps from the given model to these blocks that rest on rank decisions.
    """

    model: DDAE
    equations: Equations
    shifts: int
    poles: Roots
    delayed: list[Characteristic]
    advanced: list[Equations]
    de_smoothing: bool
    factorizations: list[Factorization]

    @classmethod
    def of(cls, model: DDAE, shifts: int = 0) -> "Blocks":
        equations = Equations.of(model)
        implicit = implicit_parts(equations)
        if implicit is None:
            raise not_delay_regular()
        if not shifts and any(part.form is None for part in implicit):
            shifted = compress_and_shift(model)
            if not shifted.shifts:
                raise RankDecisionError
            blocks = cls.of(shifted.model, shifted.shifts)
            lag = sum(each.duration * each.A.shape[2] for each in shifted.constraints)
            step = Factorization(equations, [Determinant.of(blocks.equations)], [], lag)
            return replace(blocks, factorizations=[step, *blocks.factorizations])
        de_smoothing = any(is_advanced(part) for part in implicit)
        parts = equations.irreducible_parts()
        plain = parts.explicit() & (parts.tally(equations.is_delayed) == 0)
        poles = [_poles(E, A) for _, E, A in parts.state_matrices(plain)]
        # A lone algebraic equation without a delay only adds a constant factor.
        constant = (parts.sizes == 1) & (parts.tally(equations.is_delayed | equations.is_in_E) == 0)
        delayed, advanced, steps = [], [], []
        for part in map(parts.block, np.flatnonzero(~plain & ~constant).tolist()):
            if de_smoothing and not part.is_explicit and is_advanced(part):
                advanced.append(part)
                pencil = part.without_delays()
                steps.append(Factorization.into(pencil, [Characteristic.of(pencil)]))
                continue
            modes = _modes(Characteristic.of(part))
            delayed.extend(modes)
            if not part.is_explicit or len(modes) > 1 or modes[0].is_open_loop:
                steps.append(Factorization.into(part, modes))
        poles.extend(Roots.of_undelayed(block) for block in delayed if not len(block.delays))
        delayed = [block for block in delayed if len(block.delays)]
        roots = Roots.joined(poles)
        return cls(model, equations, shifts, roots, delayed, advanced, de_smoothing, steps)

    def without_term(self, term: int) -> "Blocks":
        """Without the blocks that hold one of the delayed terms."""
        return replace(self, delayed=[block for block in self.delayed if term not in block.terms])


def _poles(E: Array, A: Array) -> Roots:
    values, errors = eigenvalues_with_errors(np.linalg.solve(E, A))
    return Roots.simple(values.ravel(), errors.ravel())


def _modes(block: Characteristic) -> list[Characteristic]:
    """Split a block whose matrices share invariant subspaces, as those of a discretized PDE do.

    Its roots come in tight clusters, which are slow to find together and quick one by one.
    """
    if block.size < _MODAL_SIZE or block.order < block.size or not len(block.delays):
        return [block]
    matrices = np.concatenate([block.J[None], block.A])
    sizes = np.linalg.norm(matrices, axis=(1, 2))
    weights = np.random.default_rng(0).uniform(1, 2, len(sizes)) / np.where(sizes > 0, sizes, 1)
    values, vectors = np.linalg.eig(np.tensordot(weights, matrices, 1))
    basis = np.where(values.imag < 0, vectors.imag, vectors.real)
    if not np.linalg.cond(basis) < 1e3:
        return [block]
    inverse = np.linalg.inv(basis)
    modal = inverse @ matrices @ basis
    links = (np.abs(modal) > 64 * EPSILON * sizes[:, None, None]).any(axis=0)
    count, labels = connected_components(links, connection="strong")
    if count == 1:
        return [block]
    magnitudes = np.abs(inverse) @ block.magnitudes @ np.abs(basis)
    parts = []
    for label in range(count):
        members = np.flatnonzero(labels == label)
        picked = (slice(None), members[:, None], members)
        own = modal[picked]
        own[np.abs(own) <= 4 * EPSILON * magnitudes[1:][picked]] = 0
        part = Characteristic(own[0], own[1:], block.delays, block.terms, magnitudes[picked])
        parts.append(part.pruned())
    return parts
