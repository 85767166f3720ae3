"""A block seen as a rational system in a feedback loop with its delays.

No root lies where the loop gain is below 1, so a count of roots may skip those bands. Polynomials
in place of the delays give guesses for the roots.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from realize._core.arrays import Array, chunks
from realize.analysis._structure._phases import (
    companion,
    generic_phases,
    integer_ratios,
    worst_radius,
)
from realize.linalg.blocks import diagonal_blocks
from realize.linalg.eigenvalues import eigenvalues_with_errors, fastest_first
from realize.linalg.ranks import EPSILON, is_nilpotent

# Commensurate delays are lifted to one if the loop then has at most this many signals.
_MAX_LIFTED_SIGNALS = 48

# Above this order, it pays to solve each diagonal block of J by itself.
_SPLIT_SIZE = 16

# Below this bound on the loop gain, the worst phases are not searched for.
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
        """The loop of a `Characteristic`, transposed if that takes fewer signals."""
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
        (values,), (errors,) = self._poles_with_errors
        nearest = np.abs(self.poles[:, None] - values).argmin(axis=1)
        return bool((errors[nearest] + np.abs(self.poles - values[nearest]) < distances / 4).all())

    @cached_property
    def _poles_with_errors(self) -> tuple[Array, Array]:
        return eigenvalues_with_errors(self.J[None])

    @cached_property
    def powers(self) -> Array | None:
        """The delays as multiples of one step, if the lifted loop is small enough."""
        return integer_ratios(self.delays, max(1, _MAX_LIFTED_SIGNALS // self.width))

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
        for states in self._diagonal_blocks:
            size = states.shape[1]
            pencils = points[:, None, None, None] * np.eye(size)
            pencils = pencils - self.J[states[:, None], states[:, :, None]]
            sides = np.tile(self.R.T[states], (len(s), 1, 1))
            solved = solve_each(pencils.reshape(-1, size, size), sides)
            readout[:, :, states.ravel()] = solved.reshape(len(s), states.size, -1).swapaxes(1, 2)
        return readout

    @cached_property
    def _diagonal_blocks(self) -> list[Array]:
        """For each size, the states of the diagonal blocks of J, one block in each row."""
        d = len(self.J)
        blocks = diagonal_blocks(d, *np.nonzero(self.J)) if d > _SPLIT_SIZE else [np.arange(d)]
        sizes = {len(block) for block in blocks} - {0}
        return [np.array([block for block in blocks if len(block) == size]) for size in sizes]

    @cached_property
    def _wide_L(self) -> Array:
        return np.hstack(list(self.L)).astype(complex)

    def _loop_terms(self, s: Array) -> Array:
        """Gₖ(s) e^(−s·delays[k]), with shape (len(s), delays, width, width)."""
        factors = np.exp(-s[:, None] * self.delays)[..., None, None]
        terms = self._readout(s).reshape(-1, self.R.shape[1]) @ self._wide_L
        terms = terms.reshape(len(s), self.width, len(self.L), self.width).swapaxes(1, 2)
        return np.nan_to_num(terms * factors, posinf=1e300)

    def eigenvalues(self, s: Array) -> Array:
        """Numbers λ with det Δ = det(s I − J) Π (1 − λ), none larger than `gain`."""
        terms = self._loop_terms(s)
        lifted = terms.sum(axis=1) if self.powers is None else companion(terms, self.powers)
        return np.linalg.eigvals(lifted)

    def low_gain_phase_change(self, starts: Array, ends: Array) -> float:
        """The phase change of Π (1 − λ) over bands with gain below 1. The last band has no end."""
        principal = np.angle(1 - self.eigenvalues(np.append(starts, ends))).sum(axis=1)
        return float(principal[len(starts) :].sum() - principal[: len(starts)].sum())

    def gain(self, s: Array) -> Array:
        """The loop gain at the worst phases of the delays. It is below 1 where no root is near."""
        gains = np.empty(len(s))
        work = self.R.shape[1] ** 2 + 4 * len(self.L) * self.width**2 + _MAX_LIFTED_SIGNALS**2
        for part in chunks(len(s), work):
            if self.powers is not None:
                radii = np.abs(self.eigenvalues(s[part])).max(axis=1)
                gains[part] = radii ** self.powers.max()
                continue
            # The spectral radius of the moduli is a bound, which will do where it is low.
            terms = self._loop_terms(s[part])
            moduli = np.minimum(np.abs(terms), 1e300 / terms.shape[1]).sum(axis=1)
            gains[part] = np.abs(np.linalg.eigvals(moduli)).max(axis=1)
            if (high := gains[part] > _LOW_GAIN).any():
                # The floor keeps the curve continuous where the two methods meet.
                radii = worst_radius(terms[high], starts=3, sweeps=25)[0]
                gains[part][high] = np.maximum(radii, _LOW_GAIN)
        return gains

    def delays_cancel(self) -> bool:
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
        try:
            offsets = np.linalg.eigvals(schur_complement(whole, degree * q + d)).astype(complex)
        except np.linalg.LinAlgError:
            return np.zeros(0, dtype=complex)
        return centre + offsets[(np.abs(offsets) * span < 1.7 * degree) | (offsets.real * span > 1)]


def schur_complement(M: Array, d: int) -> Array:
    """The leading d×d block that is left when the other variables are eliminated."""
    return M[:d, :d] - M[:d, d:] @ np.linalg.solve(M[d:, d:], M[d:, :d]) if d < len(M) else M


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
