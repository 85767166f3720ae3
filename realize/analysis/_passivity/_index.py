"""Passivity indices: scalar measures of a response that are at most 1 where it is passive.

The indices that allow for rounding need a bound on it, which `UnreducedEvaluator` gives.
"""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from realize._core.arrays import Array, chunks
from realize.analysis._frequency._evaluators import (
    DirectEvaluator,
    Evaluator,
    Transfer,
    dominant_directions,
    largest_gains,
)
from realize.analysis._frequency._sweep import Sweep
from realize.analysis._roots._determinant import Determinant
from realize.analysis._structure._equations import Equations
from realize.analysis._tolerances import PASSIVE_LIMIT, RESPONSE_NOISE, RESPONSE_ROUNDING
from realize.errors import SingularError
from realize.models import DDAE

# Elimination among three or more variables leaves errors of second order, which stay negligible
# only within this factor of the poles.
_MAX_POLE_DISTANCE = 1e18
# The moduli of s, over the model's rate, at which the equations are tested for rounding.
_TRIAL_RADII = 10.0 ** np.arange(-46, 47, 2)


def hermitian_part(H: Array) -> Array:
    return (H + H.conj().mT) / 2


def spectral_norms(H: Array) -> Array:
    """The largest singular value of each square matrix, more quickly than by an SVD."""
    if H.shape[1] == 1:
        return np.abs(H[:, 0, 0])
    return np.sqrt(np.abs(np.linalg.eigvalsh(H @ H.conj().mT)[:, -1]))


class PassivityIndex(Transfer):
    """An index of a response. It acts as a 1×1 `Transfer`, so `PhaseEnvelope` can search it."""

    def __init__(self, response: Evaluator) -> None:
        self.response, self.delays, self.shape = response, response.delays, response.shape

    @property
    def cost(self) -> float:
        return self.response.cost

    @abstractmethod
    def levels(self, s: Array, z: Array) -> Array:
        """The value of the index at each s."""

    def values(self, s: Array, z: Array) -> Array:
        return self.levels(s, z)[:, None, None]

    def at(self, omega: Array) -> Array:
        """The levels on the imaginary axis, in the shape of `omega`."""
        flat = omega.ravel()
        parts = (self.on_axis(flat[part]) for part in chunks(len(flat), self.elements))
        return np.concatenate([np.zeros((0, 1, 1)), *parts]).reshape(omega.shape)

    def _values_where_known(self, s: Array, z: Array) -> tuple[Array, Array]:
        """The response and its sizes. Where it has no value, it is zero and so violates nothing."""
        H, sizes = self.response.values_and_sizes(s, z)
        known = np.isfinite(H + sizes).all(axis=(1, 2), keepdims=True)
        return np.where(known, H, 0), np.where(known, sizes, 0)


class GainIndex(PassivityIndex):
    """The largest singular value."""

    def levels(self, s: Array, z: Array) -> Array:
        return spectral_norms(self.response.values(s, z))

    def gain_sensitivities(self, s: Array, z: Array) -> tuple[Array, Array]:
        return self.response.gain_sensitivities(s, z)


class CertainGainIndex(PassivityIndex):
    """The largest singular value, less as much of its excess over 1 as rounding can explain."""

    def levels(self, s: Array, z: Array) -> Array:
        H, sizes = self._values_where_known(s, z)
        return self._less_rounding(largest_gains(H), sizes)

    def gain_sensitivities(self, s: Array, z: Array) -> tuple[Array, Array]:
        H, sizes = self._values_where_known(s, z)
        gains, left, right = dominant_directions(H)
        return self._less_rounding(gains, sizes), self.response.sensitivities(s, z, left, right)

    @staticmethod
    def _less_rounding(gains: Array, sizes: Array) -> Array:
        return gains - np.clip(gains - 1, 0, RESPONSE_ROUNDING * sizes.sum(axis=2).max(axis=1))


class ResistanceIndex(PassivityIndex):
    """exp(−asinh(λ / scale)), for the least eigenvalue λ of the real part of an immittance.

    The map keeps the index positive over any range of magnitudes.
    """

    def __init__(self, response: Evaluator, scale: float) -> None:
        super().__init__(response)
        self.scale = scale

    def least(self, s: Array, z: Array) -> tuple[Array, Array]:
        """λ, and vectors v with λ = vᴴ Re H v. Rounding may not make λ negative."""
        H, sizes = self._values_where_known(s, z)
        values, vectors = np.linalg.eigh(hermitian_part(H))
        least, vectors = values[:, 0], vectors[:, :, 0]
        size = np.einsum("fa,fab,fb->f", np.abs(vectors), sizes, np.abs(vectors))
        return least + np.clip(-least, 0, RESPONSE_ROUNDING * size), vectors

    def levels(self, s: Array, z: Array) -> Array:
        return self._of_eigenvalues(self.least(s, z)[0])

    def _of_eigenvalues(self, least: Array) -> Array:
        return np.exp(-np.arcsinh(least / self.scale))

    def eigenvalue(self, level: float) -> float:
        """The λ at which the index has this level."""
        return float(self.scale * (1 / level - level) / 2)

    def gain_sensitivities(self, s: Array, z: Array) -> tuple[Array, Array]:
        least, right = self.least(s, z)
        levels = self._of_eigenvalues(least)
        left = -right.conj() * (levels / np.hypot(least, self.scale))[:, None]
        return levels, self.response.sensitivities(s, z, left, right)


class RelativeResistanceIndex(ResistanceIndex):
    """`ResistanceIndex`, with each port at each frequency in units of the size of its terms.

    That is a congruence, so it keeps the sign of λ, and no large value can hide a small one.
    The index passes `PASSIVE_LIMIT` where λ is negative by more than `RESPONSE_ROUNDING`.
    """

    def __init__(self, response: Evaluator) -> None:
        super().__init__(response, 1.0)

    def least(self, s: Array, z: Array) -> tuple[Array, Array]:
        H, sizes = self._values_where_known(s, z)
        sizes, real, ports = sizes + sizes.mT, hermitian_part(H), H.shape[1]
        own = np.diagonal(sizes, axis1=1, axis2=2)
        units = _inverse_root(np.where(own > 0, own, sizes.max(axis=2)))
        units = units * _inverse_root((units[:, :, None] * sizes * units[:, None]).sum(axis=2))
        values, vectors = np.linalg.eigh(units[:, :, None] * real * units[:, None])
        # Beside a large transfer between two ports, as in a gyrator, each must be judged alone.
        alone = np.diagonal(real, axis1=1, axis2=2).real * _inverse_root(own) ** 2
        candidates = np.column_stack([values[:, 0], np.where(alone < 0, alone, np.inf)])
        single_ports = _inverse_root(own)[:, None] * np.eye(ports)
        directions = np.concatenate([(units * vectors[:, :, 0])[:, None], single_ports], axis=1)
        worst = np.arange(len(H)), candidates.argmin(axis=1)
        return candidates[worst], directions[worst]

    def _of_eigenvalues(self, least: Array) -> Array:
        return np.exp(-np.arcsinh(least)) + (PASSIVE_LIMIT - 1) * (least < -RESPONSE_ROUNDING)


def _inverse_root(values: Array) -> Array:
    return 1 / np.sqrt(np.where(values > 0, values, 1))


class UnreducedEvaluator(DirectEvaluator):
    """Solves the equations with no change of basis, so that its bounds on rounding are complete.

    Far from the poles, a singular E or A makes the equations singular to rounding. There the
    nearest frequency at which they are not stands in.
    """

    def __init__(self, model: DDAE, sweep: Sweep) -> None:
        parts, rows = Equations.of(model).independent_parts(), np.ones(model.size)
        self._sweep, self._parts = sweep, []
        # Pivots are chosen by their size, so the equations are scaled, by powers of two.
        for label in np.flatnonzero((parts.sizes > 2) | ~parts.explicit()).tolist():
            self._parts.append(part := parts.block(label))
            rows[parts.row_labels == label] = part.joint_scaling.rows / part.joint_scaling.rate
        A, B = (replace(each, values=each.values * rows[each.rows]) for each in (model.A, model.B))
        E = sparse.diags_array(rows) @ model.sparse_E if model.size else None
        scaled = DDAE(E=E, A=A, B=B, C=model.C, D=model.D, delays=model.delays)
        super().__init__(scaled, model.inputs, equilibrates=True)

    @cached_property
    def _limits(self) -> tuple[float, float]:
        """The least and the largest |s| that can be used."""
        radii, span = self._sweep.rate * _TRIAL_RADII, self.delays.max()
        exponents = np.minimum(radii, 0.7 / span if span else 0.0)
        usable, poles = np.ones(len(radii), dtype=bool), self._sweep.blocks.poles
        rates = [part.joint_scaling.rate for part in self._parts if part.size > 2 and part.E.any()]
        if rates:
            rates += np.abs(poles.values[np.abs(poles.values) > poles.errors]).tolist()
            usable &= radii > min(rates) / _MAX_POLE_DISTANCE
            usable &= radii < max(rates) * _MAX_POLE_DISTANCE
        for part in self._parts:
            _, noise = Determinant.of(part)((0.6 + 0.8j) * radii, (0.6 + 0.8j) * exponents)
            usable &= noise < RESPONSE_NOISE
        return (radii[usable][0], radii[usable][-1]) if usable.any() else (0.0, np.inf)

    def _usable(self, s: Array, z: Array) -> tuple[Array, Array]:
        """The points moved radially to within the limits, and their delay factors."""
        (low, high), radii = self._limits, np.abs(s)
        moved = np.where(s == 0, 1j, np.sign(s)) * np.clip(radii, low, high)
        moved = np.where((low <= radii) & (radii <= high), s, moved)
        return moved, z * np.exp(-np.outer(np.where(radii < low, moved - s, 0), self.delays))

    def values_and_sizes(self, s: Array, z: Array) -> tuple[Array, Array]:
        return super().values_and_sizes(*self._usable(s, z))

    def sensitivities(self, s: Array, z: Array, left: Array, right: Array) -> Array:
        try:
            return super().sensitivities(*self._usable(s, z), left, right)
        except SingularError:
            # At a pole there is no slope to follow.
            return np.zeros(z.shape, dtype=complex)
