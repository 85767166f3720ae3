"""The response from the equations as they stand, as far as rounding lets them have one."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from realize._core.arrays import Array
from realize.analysis._determinant import Determinant
from realize.analysis._equations import Equations
from realize.analysis._sweep import Sweep
from realize.analysis._transfer import Solved
from realize.errors import SingularError
from realize.models import DDAE

# Bounds to first order hold while rounding changes the determinant by less than this share.
_NOISE = 1e-3
# Elimination among three or more variables leaves errors of second order, which stay negligible
# only within this factor of the poles.
_REACH = 1e18
_FACTORS = 10.0 ** np.arange(-46, 47, 2)


class AsGiven(Solved):
    """With no rank decision and no change of basis, so that its bounds on rounding are complete.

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
        radii, span = self._sweep.rate * _FACTORS, self.delays.max()
        exponents = np.minimum(radii, 0.7 / span if span else 0.0)
        usable, poles = np.ones(len(radii), dtype=bool), self._sweep.blocks.poles
        rates = [part.joint_scaling.rate for part in self._parts if part.size > 2 and part.E.any()]
        if rates:
            rates += np.abs(poles.values[np.abs(poles.values) > poles.errors]).tolist()
            usable = (radii > min(rates) / _REACH) & (radii < max(rates) * _REACH)
        for part in self._parts:
            noise = Determinant.of(part)((0.6 + 0.8j) * radii, (0.6 + 0.8j) * exponents).noise
            usable &= noise < _NOISE
        return (radii[usable][0], radii[usable][-1]) if usable.any() else (0.0, np.inf)

    def _usable(self, s: Array, z: Array) -> tuple[Array, Array]:
        (low, high), radii = self._limits, np.abs(s)
        moved = np.where(s == 0, 1j, np.sign(s)) * np.clip(radii, low, high)
        moved = np.where((low <= radii) & (radii <= high), s, moved)
        return moved, z * np.exp(-np.outer(np.where(radii < low, moved - s, 0), self.delays))

    def values_and_sizes(self, s: Array, z: Array) -> tuple[Array, Array]:
        return super().values_and_sizes(*self._usable(s, z))

    def shares_along(self, s: Array, z: Array, left: Array, right: Array) -> Array:
        try:
            return super().shares_along(*self._usable(s, z), left, right)
        except SingularError:
            # At a pole there is no slope to follow.
            return np.zeros(z.shape, dtype=complex)
