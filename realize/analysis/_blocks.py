"""A model taken apart into the smallest blocks whose determinants multiply."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from realize._core.arrays import Array
from realize.analysis._characteristic import Characteristic
from realize.analysis._classify import is_advanced
from realize.analysis._determinant import Determinant, Factorization
from realize.analysis._equations import Equations, RankDecisionError
from realize.analysis._polish import Roots
from realize.analysis._shift import compress_and_shift, implicit_parts, not_delay_regular
from realize.linalg.eigenvalues import eigenvalues_with_errors
from realize.linalg.ranks import EPSILON
from realize.models import DDAE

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
