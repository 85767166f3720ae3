"""The characteristic matrix Δ(s) of one block of a model, in semi-explicit form."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgebal

from realize._core.arrays import Array, chunks
from realize.analysis._roots._difference import DifferenceEquation
from realize.analysis._roots._loop import DelayLoop
from realize.analysis._structure._equations import Equations
from realize.linalg.ranks import EPSILON


class DeterminantSamples(NamedTuple):
    """f / |f|, f' / f and the relative rounding error of f = det Δ. At a root: 0, ∞ and ∞."""

    phase: Array
    slope: Array
    noise: Array


@dataclass(frozen=True)
class Characteristic:
    """Δ(s) = diag(s I − J, I) − Σ A[k] e^(−s·delays[k]), with positive delays.

    `terms` are the places of the delays in the model. `magnitudes` bound the numbers that were
    added up to give the factors of s, of 1 and of each delay, and so their rounding.
    """

    J: Array
    A: Array
    delays: Array
    terms: Array
    magnitudes: Array

    @classmethod
    def of(cls, part: Equations) -> "Characteristic":
        """The block of regular equations that are not advanced, so that N does not enter det Δ."""
        terms, n = part.delayed_terms, part.size
        if part.is_explicit:
            S, T, order = np.linalg.inv(part.E), np.eye(n), n
        else:
            S, T, order = part.regular_form.S, part.regular_form.T, part.regular_form.order
        matrices, magnitudes = np.empty((2, len(terms) + 2, n, n))
        for k, term in enumerate(chain([part.E, part.undelayed], map(part.dense_term, terms))):
            read = term.any(axis=0)
            matrices[k] = S @ term[:, read] @ T[read]
            magnitudes[k] = np.abs(S) @ np.abs(term[:, read]) @ np.abs(T[read])
        if not part.is_explicit:
            # What the quasi-Weierstraß form drops is an error too.
            exact = matrices.copy()
            matrices[:2, order:] = matrices[:2, :, order:] = 0
            matrices[0, :order, :order] = np.eye(order)
            matrices[1, order:, order:] = np.eye(n - order)
            for k, term in enumerate(terms.tolist(), start=2):
                matrices[k, order:] = part.regular_form.algebraic_rows(part.dense_term(term))
            magnitudes += np.abs(matrices - exact) / EPSILON
            matrices[2:, order:] *= -1
        magnitudes[0, order:] = magnitudes[0, :, order:] = 0
        block = cls(
            matrices[1, :order, :order], matrices[2:], part.delays[terms], terms, magnitudes
        )
        return block.pruned().balanced()

    def restricted(self, kept: Array) -> "Characteristic":
        """The block with only the delayed terms that the mask keeps."""
        magnitudes = self.magnitudes[np.concatenate([[True, True], kept])]
        return Characteristic(self.J, self.A[kept], self.delays[kept], self.terms[kept], magnitudes)

    def pruned(self) -> "Characteristic":
        """The block without the delayed terms that are zero."""
        used = np.count_nonzero(self.A, axis=(1, 2)) > 0
        return self if used.all() else self.restricted(used)

    def without_delays(self) -> "Characteristic":
        return self.restricted(np.zeros(len(self.delays), dtype=bool))

    def with_delay(self, term: int, delay: float) -> "Characteristic":
        return replace(self, delays=np.where(self.terms == term, delay, self.delays))

    def balanced(self) -> "Characteristic":
        """A similar block with small norms, since those bound the search for roots."""
        d, links = self.order, np.abs(self.A).sum(axis=0)
        if self.size < 2:
            return self
        links[:d, :d] += np.abs(self.J)
        if len(self.delays):
            links[:d] /= max(links[:d, :d].max(initial=0.0), 1 / self.max_delay)
        np.fill_diagonal(links, 0)
        scales = dgebal(links, scale=1)[3]
        ratios = scales / scales[:, None]
        J, A = self.J * ratios[:d, :d], self.A * ratios
        return replace(self, J=J, A=A, magnitudes=self.magnitudes * ratios)

    @property
    def order(self) -> int:
        return len(self.J)

    @property
    def size(self) -> int:
        return self.A.shape[1]

    @cached_property
    def max_delay(self) -> float:
        return float(self.delays.max(initial=0.0))

    @cached_property
    def rate(self) -> float:
        """A rough upper bound on the rates of the differential equations, in 1/s."""
        return float(self.magnitudes[1:, : self.order].sum(axis=0).max(initial=0.0))

    @cached_property
    def difference(self) -> DifferenceEquation:
        d = self.order
        return DifferenceEquation(self.A[:, d:, d:], self.delays, self.magnitudes[2:, d:, d:])

    @cached_property
    def loop(self) -> DelayLoop:
        return DelayLoop.of(self.J, self.A, self.delays)

    @cached_property
    def delays_cancel(self) -> bool:
        """Whether no delay is left in the determinant."""
        return not len(self.delays) or (
            not self.difference.has_chains and self.loop.delays_cancel()
        )

    @cached_property
    def algebraic(self) -> "Characteristic":
        """The block with its differential variables held at zero."""
        d = self.order
        A, magnitudes = self.A[:, d:, d:], self.magnitudes[:, d:, d:]
        return replace(self, J=np.zeros((0, 0)), A=A, magnitudes=magnitudes)

    @cached_property
    def cost(self) -> float:
        """The work of one sample, on a scale where a scalar takes about 1."""
        return 1 + 0.06 * self.size**2 + 3e-4 * self.size**3

    @cached_property
    def coefficient_rows(self) -> Array | sparse.csr_array:
        """The factors in Δ of s, of 1 and of each delay, each flattened to a row."""
        d, n = self.order, self.size
        E, A = np.diag(np.arange(n) < d).astype(float), -np.eye(n)
        A[:d, :d] = self.J
        return -_as_rows(np.concatenate([[-E, A], self.A])).astype(complex)

    @cached_property
    def magnitude_rows(self) -> Array | sparse.csr_array:
        return _as_rows(self.magnitudes)

    def _factors(self, s: Array) -> Array:
        return np.column_stack([s, np.ones(len(s)), np.exp(-s[:, None] * self.delays)])

    def matrices(self, s: Array) -> Array:
        """Δ at each point."""
        return (self._factors(s) @ self.coefficient_rows).reshape(len(s), self.size, self.size)

    def __call__(self, s: Array) -> DeterminantSamples:
        parts = [self._sample(s[part]) for part in chunks(len(s), 4 * self.size**2)]
        if len(parts) == 1:
            return parts[0]
        empty = np.zeros((3, 0))
        return DeterminantSamples(*map(np.concatenate, zip(empty, *parts, strict=True)))

    def _sample(self, s: Array) -> DeterminantSamples:
        factors, n = self._factors(s), self.size
        matrices = (factors @ self.coefficient_rows).reshape(len(s), n, n)
        phase = np.linalg.slogdet(matrices)[0]
        singular = ~(np.abs(phase) > 0)
        matrices[singular] = np.eye(n)
        inverses = np.linalg.inv(matrices).swapaxes(1, 2).reshape(len(s), -1)
        # Jacobi's formula: f' / f = trace(Δ⁻¹ Δ').
        traces = inverses @ self.coefficient_rows.T
        slope = traces[:, 0] - (traces[:, 2:] * factors[:, 2:]) @ self.delays
        # Rounding of s·delay is an error in the phase of that term.
        weights = np.abs(factors)
        weights[:, 2:] *= 1 + weights[:, :1] * self.delays
        effects = np.abs(inverses) @ self.magnitude_rows.T
        noise = 2 * EPSILON * (effects * weights).sum(axis=1)
        slope[singular] = noise[singular] = np.inf
        return DeterminantSamples(phase, slope, noise)

    def cutoff(self, line: float) -> float:
        """A frequency above which no root lies on or right of the line; ∞ if there is none.

        A root s is an eigenvalue of the matrix M(s) that is left when the algebraic variables are
        eliminated, so Bendixson's inequality bounds its imaginary part.
        """
        skew, parts = self._norms
        own, inward, outward = parts @ np.exp(-line * self.delays)
        bound = skew + own
        if self.order < self.size:
            amplification = self.difference.amplification(line)
            bound += inward * outward * amplification if np.isfinite(amplification) else np.inf
        return float(bound)

    @cached_property
    def _norms(self) -> tuple[Array, Array]:
        """The norm of the skew part of J, and those of the blocks 11, 12 and 21 of each A[k]."""
        d, A = self.order, self.A
        parts = [_stack_norms(part) for part in (A[:, :d, :d], A[:, :d, d:], A[:, d:, :d])]
        return _stack_norms((self.J - self.J.T)[None] / 2)[0], np.array(parts)

    def step(self, line: float) -> float:
        """A frequency step that resolves every delayed term which matters on the line."""
        weights = self._largest_entries * np.exp(-line * self.delays)
        return 0.7 / self.delays[weights >= EPSILON**2 * weights.max()].max()

    @cached_property
    def _largest_entries(self) -> Array:
        return np.abs(self.A).max(axis=(1, 2))


def _as_rows(matrices: Array) -> Array | sparse.csr_array:
    """Each matrix as one row. A loop around many delayed paths has few entries in each."""
    rows = matrices.reshape(len(matrices), matrices[0].size)
    is_sparse = rows.size > 20_000 and np.count_nonzero(rows) < 0.05 * rows.size
    return sparse.csr_array(rows) if is_sparse else rows


def _stack_norms(matrices: Array) -> Array:
    """The spectral norm of each matrix of a stack; 0 for empty ones."""
    matrices = matrices[:, matrices.any(axis=(0, 2))][:, :, matrices.any(axis=(0, 1))]
    return np.linalg.svd(matrices, compute_uv=False).max(axis=-1, initial=0.0)
