"""The characteristic matrix of one block of a model, in semi-explicit form."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse
from scipy.linalg.lapack import dgebal
from scipy.optimize import brentq

from realize._core.arrays import Array, chunks
from realize.analysis._structure._classify import is_nilpotent_sum
from realize.analysis._structure._equations import Equations, generic_phases
from realize.analysis._structure._phases import companion, multiples, worst_radius
from realize.linalg.blocks import diagonal_blocks
from realize.linalg.eigenvalues import eigenvalues_with_errors, fastest_first
from realize.linalg.ranks import EPSILON, is_nilpotent

# The difference equation w(t) = Σ H[k] w(t − delays[k]), which rules the high frequencies.


# The largest companion matrix that is formed for commensurate delays.
_LIFTED_SIZE = 450

# So many of the rightmost chains are searched for the largest rounding error.
_LEADING = 8

# The worst-case radius is found by a search, which is trusted to this accuracy.
_RADIUS_TOLERANCE = 1e-10


class DifferenceEquation:
    """The roots of the whole block form vertical chains that approach those of this equation."""

    def __init__(self, H: Array, delays: Array, magnitudes: Array) -> None:
        """The rounding of each entry of H is proportional to its `magnitudes`."""
        used = H.any(axis=(1, 2))
        self.H, self.delays, self.size = H[used], delays[used], H.shape[1]
        self.magnitudes = magnitudes[used]

    @cached_property
    def has_chains(self) -> bool:
        return bool(len(self.H)) and not is_nilpotent_sum(self.H, generic_phases(self.delays))

    @cached_property
    def _has_strong_chains(self) -> bool:
        if self.has_chains or len(self.H) < 2:
            return self.has_chains
        independent = np.random.default_rng(0).uniform(0, 2 * np.pi, (2, len(self.H)))
        return not is_nilpotent_sum(self.H, np.exp(1j * independent))

    @cached_property
    def powers(self) -> Array | None:
        """The delays as multiples of one step, if they are commensurate."""
        return multiples(self.delays, max(1, _LIFTED_SIZE // self.size))

    @cached_property
    def _period_roots(self) -> tuple[Array, Array]:
        """The roots in one period of a commensurate equation, rightmost first, and their errors."""
        assert self.powers is not None
        step = self.delays.max() / self.powers.max()
        lifted, sizes = (companion(each[None], self.powers) for each in (self.H, self.magnitudes))
        values, errors = (
            found[0] for found in eigenvalues_with_errors(lifted, sizes, largest=_LEADING)
        )
        kept = np.argsort(-np.abs(values))[: (np.abs(values) > 0.01 * np.abs(values).max()).sum()]
        shares = errors[kept] / np.abs(values[kept])
        # The faint echo of a nearly matched line may be known only roughly, and still be faint.
        shares = np.where(np.abs(values[kept]) < 1, np.log1p(shares), shares)
        return np.log(values[kept]) / step, shares / step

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
            return 1e-10 / self.delays.min()
        roots, errors = self._period_roots
        return float((roots.real + errors)[:_LEADING].max() - self.abscissa)

    def radius(self, line: float) -> float:
        """The largest spectral radius of Σ H[k] e^(−line·delays[k]) z[k] over all phases z."""
        return float(self._worst(line)[0]) if self._has_strong_chains else 0.0

    def _worst(self, line: float) -> tuple[float, Array]:
        terms = self.H * np.exp(-line * self.delays)[:, None, None]
        if len(terms) == 1:
            return np.abs(np.linalg.eigvals(terms[0])).max(), np.ones(1)
        radii, phases = worst_radius(terms[None], starts=2 * min(len(terms), 6), sweeps=100)
        return radii[0], phases[0]

    @cached_property
    def radius_on_axis(self) -> float:
        return self.radius(0.0)

    @property
    def is_robust(self) -> bool:
        """Whether the equation is stable whatever its delays."""
        return self.radius_on_axis < 1 - _RADIUS_TOLERANCE

    @cached_property
    def strong_abscissa(self) -> float:
        """How far right arbitrarily small changes of the delays can move a chain."""
        if self.radius_on_axis == 0:
            return -np.inf
        growth = np.log(self.radius_on_axis)
        near, far = growth / self.delays.max(), growth / self.delays.min()
        if near == far:
            return float(near)

        def excess(line: float) -> float:
            return float(np.log(max(self.radius(line), 1e-300)))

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
        factors = weights * self._critical_phases(line)
        matrices = np.eye(self.size) - np.tensordot(factors, self.H, 1)
        least = np.linalg.svd(matrices, compute_uv=False).min()
        # The factor covers what lies between the samples.
        return 2 / least if least > 0 else np.inf

    def _critical_phases(self, line: float) -> Array:
        if self.has_chains and self.powers is not None:
            turns = np.linspace(0, np.pi, 8 * self.powers.max() + 1)
            nearest = np.outer(self._period_roots[0].imag, self.delays)
            return np.exp(-1j * np.vstack([np.outer(turns, self.powers), nearest]))
        omega = np.random.default_rng(0).uniform(0, 1e4 / self.delays.min(), 100)
        phases = np.exp(-1j * np.outer(omega, self.delays))
        return np.vstack([phases, self._worst(line)[1]]) if self.has_chains else phases

    def root_guesses(self) -> Array:
        """Points near roots of the rightmost chains."""
        if self.is_periodic:
            return self._period_roots[0]
        omega = np.arange(max(500, 40_000 // self.size**2)) * 0.5 / self.delays.max()
        # Delays that are nearly in a simple ratio reach their worst phases only far up the axis.
        turns = np.round(np.geomspace(1, 1e11, len(omega)))
        aimed = (2 * np.pi * turns - np.angle(self._worst(self.abscissa)[1][0])) / self.delays[0]
        s = self.abscissa + 1j * np.concatenate([omega, omega * 1009.3, aimed])
        terms = np.tensordot(np.exp(-np.outer(s, self.delays)), self.H, 1)
        return s[np.argsort(np.abs(np.linalg.det(np.eye(self.size) - terms)))[:40]]


# A block seen as a rational system in a loop with its delays.


# Commensurate delays are lifted to one if the loop then has at most this many signals.
_LIFTED_SIGNALS = 48

# Above this order, it pays to solve each diagonal block of J by itself.
_SPLIT_SIZE = 16

_LOW_GAIN = 0.7


@dataclass(frozen=True)
class DelayLoop:
    """det Δ(s) = det(s I − J) det(I − Σ Gₖ(s) e^(−s·delays[k])), with Gₖ = R Δ₀⁻¹ L[k].

    R has as few rows as there are signals that pass through the delays.
    """

    J: Array
    L: Array
    R: Array
    delays: Array

    @classmethod
    def of(cls, J: Array, A: Array, delays: Array) -> "DelayLoop":
        read, written = row_space(A), row_space(A.swapaxes(1, 2))
        if len(written) < len(read):
            return cls(J.T, A.swapaxes(1, 2) @ written.T, written, delays)
        return cls(J, A @ read.T, read, delays)

    @property
    def width(self) -> int:
        return len(self.R)

    @cached_property
    def poles(self) -> Array:
        return np.linalg.eigvals(fastest_first(self.J[None])[0][0]).astype(complex)

    def knows_poles_beyond(self, distances: Array) -> bool:
        """Whether rounding has moved each pole by much less than its distance."""
        if (distances > 1e3 * EPSILON * np.abs(self.J).max(initial=0.0)).all():
            return True
        values, errors = (found[0] for found in self._poles_with_errors)
        nearest = np.abs(self.poles[:, None] - values).argmin(axis=1)
        return bool((errors[nearest] + np.abs(self.poles - values[nearest]) < distances / 4).all())

    @cached_property
    def _poles_with_errors(self) -> tuple[Array, Array]:
        return eigenvalues_with_errors(self.J[None])

    @cached_property
    def powers(self) -> Array | None:
        return multiples(self.delays, max(1, _LIFTED_SIGNALS // self.width))

    @property
    def cost(self) -> float:
        """The work of one value of `gain`, on the scale of `Characteristic.cost`."""
        if self.powers is not None:
            size = self.width * int(self.powers.max())
            return 1 + 0.3 * size**2 + 4e-3 * size**3
        return 2 if self.width == 1 else 40 * (self.width**2 + 0.01 * self.width**3)

    def _readout(self, s: Array) -> Array:
        """R Δ₀(s)⁻¹."""
        readout = np.repeat(self.R[None].astype(complex), len(s), axis=0)
        # The nudge keeps a sample that falls on a pole finite.
        points = s + 4 * EPSILON * (1 + 1j) * (np.abs(s) + 1e-30 / self.delays.max())
        for states in self._groups:
            size = states.shape[1]
            pencils = points[:, None, None, None] * np.eye(size)
            pencils = pencils - self.J[states[:, None], states[:, :, None]]
            sides = np.tile(self.R.T[states], (len(s), 1, 1))
            solved = solve_each(pencils.reshape(-1, size, size), sides)
            readout[:, :, states.ravel()] = solved.reshape(len(s), states.size, -1).swapaxes(1, 2)
        return readout

    @cached_property
    def _groups(self) -> list[Array]:
        """For each size, the states of the diagonal blocks of J, one block in each row."""
        d = len(self.J)
        blocks = diagonal_blocks(d, *np.nonzero(self.J)) if d > _SPLIT_SIZE else [np.arange(d)]
        sizes = {len(block) for block in blocks} - {0}
        return [np.array([block for block in blocks if len(block) == size]) for size in sizes]

    @cached_property
    def _wide_L(self) -> Array:
        return np.hstack(list(self.L)).astype(complex)

    def _terms(self, s: Array) -> Array:
        factors = np.exp(-s[:, None] * self.delays)[..., None, None]
        terms = self._readout(s).reshape(-1, self.R.shape[1]) @ self._wide_L
        terms = terms.reshape(len(s), self.width, len(self.L), self.width).swapaxes(1, 2)
        return np.nan_to_num(terms * factors, posinf=1e300)

    def eigenvalues(self, s: Array) -> Array:
        """Numbers λ with det Δ = det(s I − J) Π (1 − λ), none larger than `gain`."""
        terms = self._terms(s)
        lifted = terms.sum(axis=1) if self.powers is None else companion(terms, self.powers)
        return np.linalg.eigvals(lifted)

    def quiet_turn(self, starts: Array, ends: Array) -> float:
        """The turn of Π (1 − λ) over bands with a gain below 1. The last runs to infinity."""
        principal = np.angle(1 - self.eigenvalues(np.append(starts, ends))).sum(axis=1)
        return float(principal[len(starts) :].sum() - principal[: len(starts)].sum())

    def gain(self, s: Array) -> Array:
        """The loop gain at the worst phases of the delays. It is below 1 where no root is near."""
        gains = np.empty(len(s))
        work = self.R.shape[1] ** 2 + 4 * len(self.L) * self.width**2 + _LIFTED_SIGNALS**2
        for part in chunks(len(s), work):
            if self.powers is not None:
                radii = np.abs(self.eigenvalues(s[part])).max(axis=1)
                gains[part] = radii ** self.powers.max()
            else:
                gains[part] = _worst_gains(self._terms(s[part]))
        return gains

    def is_open(self) -> bool:
        """Whether the delayed terms cancel in the determinant, as in a Smith predictor."""
        if not len(self.J):
            return False
        reach = np.abs(self.poles)
        points = self.poles + (0.08 + 0.06j) * np.where(reach > 0, reach, 1 / self.delays.max())
        mixed = np.tensordot(generic_phases(self.delays)[1], self.L, 1)
        for point in points[:, None]:
            readout = self._readout(point)[0]
            rounding = 256 * EPSILON * np.linalg.norm(readout) * np.linalg.norm(self.L)
            if not (rounding < 1e-6 and is_nilpotent(readout @ mixed, rounding)):
                return False
        return True

    def approximate_roots(self, centre: complex, degree: int) -> Array:
        """Roots near `centre`, from Legendre polynomials in place of the past of the signals.

        For one delay this is its Padé approximation, good out to about 1.2·degree / delay.
        """
        span, d, q = self.delays.max(), len(self.J), self.width
        L = self.L * np.exp(-centre * self.delays)[:, None, None]
        values = legendre.legvander(1 - 2 * self.delays / span, degree)
        slopes = legendre.legder(np.eye(degree + 1)) * (2 / span)
        # The last coefficient follows from the present value of the signals.
        past = np.einsum("kj,knq->njq", values[:, :-1] - values[:, -1:], L).reshape(L.shape[1], -1)
        now = np.tensordot(values[:, -1], L, 1) @ self.R
        now[:d, :d] += self.J - centre * np.eye(d)
        now[d:, d:] -= np.eye(len(now) - d)
        memory = np.kron(slopes[:, :-1] - slopes[:, -1:], np.eye(q))
        whole = np.block([[memory, np.kron(slopes[:, -1:], self.R)], [past, now]])
        m = degree * q + d
        try:
            if m < len(whole):
                whole = whole[:m, :m] - whole[:m, m:] @ np.linalg.solve(
                    whole[m:, m:], whole[m:, :m]
                )
            offsets = np.linalg.eigvals(whole).astype(complex)
        except np.linalg.LinAlgError:
            return np.zeros(0, dtype=complex)
        return centre + offsets[(np.abs(offsets) * span < 1.7 * degree) | (offsets.real * span > 1)]


def _worst_gains(terms: Array) -> Array:
    """The search over the phases is needed only where the gain of the moduli is not plainly low."""
    moduli = np.minimum(np.abs(terms), 1e300 / terms.shape[1]).sum(axis=1)
    gains = np.abs(np.linalg.eigvals(moduli)).max(axis=1)
    if (high := gains > _LOW_GAIN).any():
        # The floor keeps the curve continuous where the two methods meet.
        gains[high] = np.maximum(worst_radius(terms[high], starts=3, sweeps=25)[0], _LOW_GAIN)
    return gains


def row_space(A: Array) -> Array:
    """An orthonormal basis for the rows of all matrices of a stack."""
    rows = A.reshape(-1, A.shape[2])
    rows = rows[rows.any(axis=1)]
    used = np.flatnonzero(rows.any(axis=0))
    rows = rows[:, used] / np.abs(rows).max(axis=1, keepdims=True)
    _, values, right = np.linalg.svd(rows, full_matrices=False)
    rank = int(np.count_nonzero(values > 8 * EPSILON * np.sqrt(len(used)) * values[0]))
    basis = np.zeros((rank, A.shape[2]))
    basis[:, used] = np.eye(rank) if rank == len(used) else right[:rank]
    return basis


def solve_each(matrices: Array, right_sides: Array) -> Array:
    """Stacked solves in which a singular matrix gives huge values rather than an error."""
    try:
        return np.linalg.solve(matrices, right_sides)
    except np.linalg.LinAlgError:
        sizes = np.abs(matrices).max(axis=(1, 2), keepdims=True)
        nudge = 16 * EPSILON * np.where(sizes > 0, sizes, 1e-100) * np.eye(matrices.shape[1])
        singular = np.linalg.slogdet(matrices)[0] == 0
        return np.linalg.solve(matrices + singular[:, None, None] * nudge, right_sides)


class DeterminantSamples(NamedTuple):
    """Of f = det Δ: f / |f|, f' / f and the relative rounding error. At a root, 0, ∞ and ∞."""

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
        """From equations that are regular and not advanced, where N has no effect on det Δ."""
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

    @classmethod
    def undelayed(cls, J: Array, magnitudes: Array) -> "Characteristic":
        n, none = len(J), np.zeros(0, dtype=int)
        return cls(J, np.zeros((0, n, n)), np.zeros(0), none, np.array([np.eye(n), magnitudes]))

    def restricted(self, kept: Array) -> "Characteristic":
        """With only some of the delayed terms."""
        magnitudes = self.magnitudes[np.concatenate([[True, True], kept])]
        return Characteristic(self.J, self.A[kept], self.delays[kept], self.terms[kept], magnitudes)

    def pruned(self) -> "Characteristic":
        """Without the delayed terms that are zero."""
        used = np.count_nonzero(self.A, axis=(1, 2)) > 0
        return self if used.all() else self.restricted(used)

    def without_delays(self) -> "Characteristic":
        return self.restricted(np.zeros(len(self.delays), dtype=bool))

    def with_delay(self, term: int, delay: float) -> "Characteristic":
        return replace(self, delays=np.where(self.terms == term, delay, self.delays))

    def balanced(self) -> "Characteristic":
        """In units that make the norms small, since those bound the search for roots."""
        d, links = self.order, np.abs(self.A).sum(axis=0)
        if self.size < 2:
            return self
        links[:d, :d] += np.abs(self.J)
        if len(self.delays):
            links[:d] /= max(links[:d, :d].max(initial=0.0), 1 / self.span)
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
    def span(self) -> float:
        """The longest delay."""
        return float(self.delays.max(initial=0.0))

    @cached_property
    def rate(self) -> float:
        """How fast the differential equations are at most, roughly."""
        return float(self.magnitudes[1:, : self.order].sum(axis=0).max(initial=0.0))

    @cached_property
    def difference(self) -> DifferenceEquation:
        d = self.order
        return DifferenceEquation(self.A[:, d:, d:], self.delays, self.magnitudes[2:, d:, d:])

    @cached_property
    def loop(self) -> DelayLoop:
        return DelayLoop.of(self.J, self.A, self.delays)

    @cached_property
    def is_open_loop(self) -> bool:
        """Whether no delay is left in the determinant."""
        return not len(self.delays) or (not self.difference.has_chains and self.loop.is_open())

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
    def coefficient_rows(self) -> Any:
        """The factors in Δ of s, of 1 and of each delay, each flattened to a row."""
        d, n = self.order, self.size
        E, A = np.diag(np.arange(n) < d).astype(float), -np.eye(n)
        A[:d, :d] = self.J
        return -_as_rows(np.concatenate([[-E, A], self.A])).astype(complex)

    @cached_property
    def magnitude_rows(self) -> Any:
        return _as_rows(self.magnitudes)

    def _factors(self, s: Array) -> Array:
        return np.column_stack([s, np.ones(len(s)), np.exp(-s[:, None] * self.delays)])

    def matrices(self, s: Array) -> Array:
        return (self._factors(s) @ self.coefficient_rows).reshape(len(s), self.size, self.size)

    def __call__(self, s: Array) -> DeterminantSamples:
        parts = [self._sample(s[part]) for part in chunks(len(s), 4 * self.size**2)]
        if len(parts) == 1:
            return parts[0]
        empty = DeterminantSamples(
            np.zeros(0, dtype=complex), np.zeros(0, dtype=complex), np.zeros(0)
        )
        return DeterminantSamples(*map(np.concatenate, zip(empty, *parts, strict=True)))

    def _sample(self, s: Array) -> DeterminantSamples:
        factors, n = self._factors(s), self.size
        matrices = (factors @ self.coefficient_rows).reshape(len(s), n, n)
        phase = np.linalg.slogdet(matrices)[0]
        singular = ~(np.abs(phase) > 0)
        matrices[singular] = np.eye(n)
        inverses = np.linalg.inv(matrices).swapaxes(1, 2).reshape(len(s), -1)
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


def _as_rows(matrices: Array) -> Any:
    """Each matrix as one row. A loop around many delayed paths has few entries in each."""
    rows = matrices.reshape(len(matrices), matrices[0].size)
    is_sparse = rows.size > 20_000 and np.count_nonzero(rows) < 0.05 * rows.size
    return sparse.csr_array(rows) if is_sparse else rows


def _stack_norms(matrices: Array) -> Array:
    """The spectral norm of each matrix of a stack; 0 for empty ones."""
    matrices = matrices[:, matrices.any(axis=(0, 2))][:, :, matrices.any(axis=(0, 1))]
    return np.linalg.svd(matrices, compute_uv=False).max(axis=-1, initial=0.0)
