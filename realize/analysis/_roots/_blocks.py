"""A model taken apart into the smallest blocks whose characteristic determinants multiply."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from realize._core.arrays import Array
from realize.analysis._roots._characteristic import Characteristic
from realize.analysis._roots._determinant import Determinant, Factorization
from realize.analysis._roots._newton import Roots
from realize.analysis._structure._classify import is_advanced
from realize.analysis._structure._equations import Equations, RankDecisionError
from realize.analysis._structure._shift import compress_and_shift, implicit_parts, not_delay_regular
from realize.errors import SingularError
from realize.linalg.pencil import quasi_weierstrass
from realize.linalg.ranks import EPSILON, RANK_TOLERANCE
from realize.models import DDAE

# From this size up, it pays to look for modes that the delayed terms do not couple.
_MODAL_SIZE = 8

# The most work, in determinants times their entries, for the coefficients of an advanced block.
_MAX_EXPANSION_WORK = 5_000_000


@dataclass(frozen=True)
class Blocks:
    """The factors of a model's characteristic determinant.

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
        plain = parts.explicit() & (parts.count_entries(equations.is_delayed) == 0)
        pencils = parts.state_matrices(plain)
        poles = [Roots.of_matrices(np.linalg.solve(E, A)) for _, E, A in pencils]
        # A lone algebraic equation without a delay only adds a constant factor.
        constant = (parts.sizes == 1) & (
            parts.count_entries(equations.is_delayed | equations.is_in_E) == 0
        )
        delayed, advanced, steps = [], [], []
        for part in map(parts.block, np.flatnonzero(~plain & ~constant).tolist()):
            if de_smoothing and not part.is_explicit and is_advanced(part):
                advanced.append(part)
                pencil = part.without_delays()
                steps.append(Factorization.into(pencil, [Characteristic.of(pencil)]))
                continue
            modes = _decoupled_blocks(Characteristic.of(part))
            delayed.extend(modes)
            if not part.is_explicit or len(modes) > 1 or modes[0].delays_cancel:
                steps.append(Factorization.into(part, modes))
        poles.extend(Roots.of_undelayed(block) for block in delayed if not len(block.delays))
        delayed = [block for block in delayed if len(block.delays)]
        roots = Roots.joined(poles)
        return cls(model, equations, shifts, roots, delayed, advanced, de_smoothing, steps)

    def without_term(self, term: int) -> "Blocks":
        """The same without the blocks that hold this delayed term."""
        return replace(self, delayed=[block for block in self.delayed if term not in block.terms])


def _decoupled_blocks(block: Characteristic) -> list[Characteristic]:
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


def has_unbounded_roots(part: Equations) -> bool:
    """Whether an advanced block has roots towards Re s = +∞: its delays raise the degree in s."""
    factors = np.exp(-0.731 * part.delays / part.delays[part.delayed_terms].max())
    try:
        generic = quasi_weierstrass(part.E, part.combined(factors).real)
    except SingularError:
        return False
    return generic.order > part.regular_form.order


def observer_form(part: Equations) -> Characteristic | None:
    """A block of index at most 1 with the roots of an advanced one; None if it is too large."""
    found = _quasi_polynomial(part)
    if found is None:
        return None
    coefficients, delays = found
    d, rate = part.regular_form.order, part.joint_scaling.rate
    # Observer form: vⱼ' = vⱼ₋₁ − aⱼ y and 0 = v_last − a_d y, where aⱼ multiplies sʲ.
    A = np.zeros((len(delays), d + 1, d + 1))
    A[0] = np.eye(d + 1, k=-1)
    A[:, :, d] = -coefficients[: d + 1].T / coefficients[d, 0]
    model = DDAE(E=np.diag(np.arange(d + 1) < d) / rate, A=A, delays=delays)
    return Characteristic.of(Equations.of(model))


def _quasi_polynomial(part: Equations) -> tuple[Array, Array] | None:
    """c and delays with det Δ = Σ c[j, k] (s / rate)ʲ e^(−s·delays[k]), by Fourier transform."""
    scaling, terms = part.joint_scaling, part.delayed_terms
    matrices = [scaling.of_E(part.E), *(-scaling.of_A(part.dense_term(k)) for k in terms)]
    shape = [int(np.linalg.matrix_rank(matrix)) + 1 for matrix in matrices]
    if np.prod(shape, dtype=float) * part.size**2 > _MAX_EXPANSION_WORK:
        return None
    powers = np.indices(shape).reshape(len(shape), -1).T
    pencils = np.tensordot(np.exp(2j * np.pi * powers / shape), matrices, 1)
    values = np.linalg.det(pencils - scaling.of_A(part.undelayed))
    table = np.fft.fftn(values.reshape(shape)).real.ravel()
    sums = powers[:, 1:] @ part.delays[terms]
    _, first, slots = np.unique(
        np.round(sums / sums.max(), 13), return_index=True, return_inverse=True
    )
    coefficients = np.zeros((shape[0], len(first)))
    np.add.at(coefficients, (powers[:, 0], slots), table)
    coefficients[np.abs(coefficients) < RANK_TOLERANCE * np.abs(table).max()] = 0
    d = part.regular_form.order
    return (coefficients, sums[first]) if coefficients[d, 0] else None
