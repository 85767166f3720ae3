"""The characteristic matrix Δ(s) of one block of a model, and the block's difference equation.

The algebraic variables obey w(t) = Σ H[k] w(t − delays[k]) at high frequencies. The roots of a
neutral block form vertical chains that approach the roots of that equation.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgebal
from scipy.optimize import brentq
from scipy.sparse.csgraph import connected_components

from realize._core.arrays import Array, chunks
from realize.analysis._roots._loop import DelayLoop
from realize.analysis._structure._equations import Equations
from realize.analysis._structure._phases import (
    companion,
    generic_phases,
    integer_ratios,
    is_nilpotent_sum,
    worst_radius,
)
from realize.analysis._tolerances import RADIUS_ACCURACY
from realize.linalg.eigenvalues import eigenvalues_with_errors
from realize.linalg.ranks import EPSILON

# The largest companion matrix that is formed for commensurate delays.
_MAX_COMPANION_SIZE = 450

# So many of the rightmost chains are searched for the largest rounding error.
_LEADING_CHAINS = 8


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
        J, A = matrices[1, :order, :order], matrices[2:]
        return cls(J, A, part.delays[terms], terms, magnitudes).pruned().balanced()

    def restricted(self, kept: Array) -> "Characteristic":
        """The block with only the delayed terms that the mask keeps."""
        magnitudes = self.magnitudes[np.concatenate([[True, True], kept])]
        return Characteristic(self.J, self.A[kept], self.delays[kept], self.terms[kept], magnitudes)

    def pruned(self) -> "Characteristic":
        """The block without the delayed terms that are zero."""
        used = np.count_nonzero(self.A, axis=(1, 2)) > 0
        return self if used.all() else self.restricted(used)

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
    def difference(self) -> "DifferenceEquation":
        d = self.order
        return DifferenceEquation(self.A[:, d:, d:], self.delays, self.magnitudes[2:, d:, d:])

    @cached_property
    def loop(self) -> DelayLoop:
        return DelayLoop.of(self.J, self.A, self.delays)

    @cached_property
    def delays_cancel(self) -> bool:
        """Whether no delay is left in the determinant."""
        if not len(self.delays):
            return True
        return not self.difference.has_chains and self.loop.delays_cancel()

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


class DifferenceEquation:
    """det(I − Σ H[k] e^(−s·delays[k])) = 0. The rounding of H is proportional to `magnitudes`."""

    def __init__(self, H: Array, delays: Array, magnitudes: Array) -> None:
        used = H.any(axis=(1, 2))
        self.H, self.delays, self.size = H[used], delays[used], H.shape[1]
        self.magnitudes = magnitudes[used]

    @cached_property
    def has_chains(self) -> bool:
        """Whether the equation has roots, and so infinitely many."""
        return bool(len(self.H)) and not is_nilpotent_sum(self.H, generic_phases(self.delays))

    @cached_property
    def powers(self) -> Array | None:
        """The delays as multiples of one step, if they are commensurate."""
        return integer_ratios(self.delays, max(1, _MAX_COMPANION_SIZE // self.size))

    @cached_property
    def _period_roots(self) -> tuple[Array, Array]:
        """The roots in one period of a commensurate equation, rightmost first, and their errors."""
        assert self.powers is not None
        step = self.delays.max() / self.powers.max()
        lifted, sizes = (companion(each[None], self.powers) for each in (self.H, self.magnitudes))
        (values,), (errors,) = eigenvalues_with_errors(lifted, sizes, largest=_LEADING_CHAINS)
        moduli = np.abs(values)
        kept = np.argsort(-moduli)[: (moduli > 0.01 * moduli.max()).sum()]
        relative = errors[kept] / moduli[kept]
        # A small eigenvalue, as of a nearly matched line, is harmless even if it is inaccurate.
        relative = np.where(moduli[kept] < 1, np.log1p(relative), relative)
        return np.log(values[kept]) / step, relative / step

    @property
    def is_periodic(self) -> bool:
        return self.has_chains and self.powers is not None

    @cached_property
    def abscissa(self) -> float:
        """Where the rightmost chain lies. Delays with no common step count as independent."""
        if not self.has_chains:
            return -np.inf
        return float(self._period_roots[0].real.max()) if self.is_periodic else self.strong_abscissa

    @cached_property
    def error(self) -> float:
        """A bound on the rounding error of `abscissa`."""
        if not self.has_chains:
            return 0.0
        if not self.is_periodic:
            return RADIUS_ACCURACY / self.delays.min()
        roots, errors = self._period_roots
        return float((roots.real + errors)[:_LEADING_CHAINS].max() - self.abscissa)

    @cached_property
    def _log_loop_gains(self) -> Array:
        """log |H|, with −∞ for the entries on no cycle, which change no eigenvalue."""
        labels = connected_components(self.H.any(axis=0), connection="strong")[1]
        with np.errstate(divide="ignore"):
            return np.log(np.abs(self.H) * (labels == labels[:, None]))

    def _worst_case(self, line: float) -> tuple[float, Array]:
        """The largest spectral radius of Σ H[k] e^(−line·delays[k]) z[k], and its phases z."""
        # In logarithms, since a weak loop's chain lies so far left that the factors overflow.
        exponents = self._log_loop_gains - line * self.delays[:, None, None]
        terms = np.sign(self.H) * np.exp(exponents)
        if len(terms) == 1:
            return np.abs(np.linalg.eigvals(terms[0])).max(), np.ones(1)
        radii, phases = worst_radius(terms[None], starts=2 * min(len(terms), 6), sweeps=100)
        return radii[0], phases[0]

    @cached_property
    def radius(self) -> float:
        """γ₀, the radius on the axis; 0 if no small change of the delays can bring any root."""
        if not self.has_chains:
            phases = np.exp(1j * np.random.default_rng(0).uniform(0, 2 * np.pi, (2, len(self.H))))
            if len(self.H) < 2 or is_nilpotent_sum(self.H, phases):
                return 0.0
        return float(self._worst_case(0.0)[0])

    @cached_property
    def strong_abscissa(self) -> float:
        """How far right arbitrarily small changes of the delays can move a chain."""
        if self.radius == 0:
            return -np.inf
        growth = np.log(self.radius)
        near, far = growth / self.delays.max(), growth / self.delays.min()
        if near == far:
            return float(near)

        def excess(line: float) -> float:
            return float(np.log(max(self._worst_case(line)[0], 1e-300)))

        # Widening step by step avoids the overflow that `far` could cause.
        end = near
        while excess(end) * growth > 0 and abs(end) < abs(far):
            near, end = end, np.sign(far) * min(abs(far), 2 * abs(end))
        if end == near or excess(end) * growth > 0:
            return float(end)
        return float(brentq(excess, near, end, xtol=EPSILON / self.delays.max(), rtol=1e-13))

    def amplification(self, line: float) -> float:
        """A bound on ‖(I − Σ H[k] e^(−s·delays[k]))⁻¹‖ along the line; ∞ left of the chains."""
        if line <= self.abscissa:
            return np.inf
        weights = np.exp(-line * self.delays)
        total = np.linalg.norm(self.H, 2, axis=(1, 2)) @ weights if len(self.H) else 0.0
        if total < 0.8:
            return 1 / (1 - total)
        # Values of e^(−iω·delays) among which the equation comes nearest to singular.
        if self.has_chains and self.powers is not None:
            turns = np.linspace(0, np.pi, 8 * self.powers.max() + 1)
            nearest = np.outer(self._period_roots[0].imag, self.delays)
            phases = np.exp(-1j * np.vstack([np.outer(turns, self.powers), nearest]))
        else:
            omega = np.random.default_rng(0).uniform(0, 1e4 / self.delays.min(), 100)
            phases = np.exp(-1j * np.outer(omega, self.delays))
            phases = np.vstack([phases, self._worst_case(line)[1]]) if self.has_chains else phases
        matrices = np.eye(self.size) - np.tensordot(weights * phases, self.H, 1)
        least = np.linalg.svd(matrices, compute_uv=False).min()
        # The factor covers what lies between the samples.
        return 2 / least if least > 0 else np.inf

    def root_guesses(self) -> Array:
        """Points near roots of the rightmost chains, for delays with no common step."""
        omega = np.arange(max(500, 40_000 // self.size**2)) * 0.5 / self.delays.max()
        # Delays that are nearly in a simple ratio reach their worst phases only far up the axis.
        turns = np.round(np.geomspace(1, 1e11, len(omega)))
        worst = np.angle(self._worst_case(self.abscissa)[1][0])
        aimed = (2 * np.pi * turns - worst) / self.delays[0]
        s = self.abscissa + 1j * np.concatenate([omega, omega * 1009.3, aimed])
        terms = np.tensordot(np.exp(-np.outer(s, self.delays)), self.H, 1)
        return s[np.argsort(np.abs(np.linalg.det(np.eye(self.size) - terms)))[:40]]


def have_stable_chains(blocks: list[Characteristic]) -> bool:
    """Whether the difference equations are stable whatever their delays."""
    return all(block.difference.radius < 1 - RADIUS_ACCURACY for block in blocks)
