"""The data that a passive model should stay close to."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from realize._core.arrays import Array
from realize.analysis.internal import hermitian
from realize.fitting._problem import ResponseProblem
from realize.models import DDAE


@dataclass(frozen=True, eq=False)
class Target:
    """Values and weights with shape (samples, ports, ports); ‖weights · values‖ = 1."""

    omega: Array
    values: Array
    weights: Array
    kind: str

    @classmethod
    def of(cls, problem: ResponseProblem, kind: str) -> "Target":
        values, weights = (
            rows.T.reshape(-1, *problem.shape)
            for rows in (problem.values * problem.gain, problem.weights / problem.gain)
        )
        return cls(problem.omega * problem.omega_unit, values, weights, kind)

    @property
    def is_scattering(self) -> bool:
        return self.kind == "S"

    def transposed(self) -> "Target":
        return replace(self, values=self.values.mT, weights=self.weights.mT)

    def residual(self, model: DDAE) -> Array:
        return np.ascontiguousarray(model(1j * self.omega) - self.values)

    def error(self, model: DDAE) -> float:
        return float(np.linalg.norm(self.weights * self.residual(model)))

    def sizes(self, omega: Array) -> Array:
        """The magnitudes of the data at the nearest samples, kept away from zero."""
        sizes = np.abs(self.values)
        nearest = np.minimum(np.searchsorted(self.omega, omega), len(self.omega) - 1)
        return np.maximum(sizes[nearest], 0.1 * np.median(sizes, axis=0))

    @cached_property
    def violation(self) -> float:
        """The error of the data made passive sample by sample: about the least a model can have."""
        if self.is_scattering:
            left, values, right = np.linalg.svd(self.values)
            excess = values - 1
        else:
            excess, left = np.linalg.eigh(-hermitian(self.values))
            right = left.conj().mT
        return float(
            np.linalg.norm(self.weights * ((left * np.maximum(excess, 0)[:, None]) @ right))
        )
