"""What models with few parameters share: they can afford their whole Jacobian."""

from abc import abstractmethod
from collections.abc import Iterable
from functools import cached_property
from operator import attrgetter
from typing import Self, TypeVar

import numpy as np

from realize._core.arrays import Array
from realize._estimation.covariance import inverse_gram, inverse_root, sandwich_variances
from realize._estimation.gauss_newton import Box, minimize
from realize.fitting._candidate import Candidate
from realize.fitting._problem import ResponseProblem


class SmallFit(Candidate):
    """A candidate with the nonlinear parameters `x`."""

    x: Array

    @property
    @abstractmethod
    def box(self) -> Box:
        """`x` with its bounds."""

    @abstractmethod
    def moved(self, x: Array) -> Self:
        """The same form at other parameters."""

    @abstractmethod
    def jacobian(self) -> Array:
        """One row for each of `x`, laid out like ``residual.view(float).ravel()``."""

    @abstractmethod
    def root_gradient(self, root: complex) -> Array:
        """The derivative of a simple characteristic root by `x`."""

    @abstractmethod
    def shifted_left(self, distance: float) -> Self | None:
        """With every characteristic root moved left, if the structure allows that."""

    @property
    def objective(self) -> float:
        return self.cost if np.isfinite(self.cost) else np.inf

    def normal_equations(self) -> tuple[Array, Array]:
        rows = self.jacobian()
        return rows @ rows.T, rows @ self.residual.view(float).ravel()

    def tried(self, x: Array) -> Self | None:
        """`moved`, or None where the model has a pole on the grid or overflows."""
        try:
            with np.errstate(all="ignore"):
                trial = self.moved(x)
                return trial if np.isfinite(trial.cost) else None
        except np.linalg.LinAlgError:
            return None

    def refined(self, iterations: int = 25, ftol: float = 1e-4) -> Self:
        return minimize(self, self.tried, self.box, iterations=iterations, ftol=ftol).point

    def polished(self, problem: ResponseProblem) -> Self:
        return self.on(problem).refined(60, 1e-7)

    @cached_property
    def _free_jacobian(self) -> tuple[Array, Array]:
        free = self.box.lower < self.box.upper
        return free, self.jacobian()[free]

    @cached_property
    def inverse_gram(self) -> Array:
        """(JᵀJ)⁻¹ over `x`, with zeros for the fixed parameters."""
        free, rows = self._free_jacobian
        inverse = np.zeros((len(free), len(free)))
        inverse[np.ix_(free, free)] = inverse_gram(rows @ rows.T)
        return inverse

    def leverages(self) -> Array:
        rows = self._free_jacobian[1]
        squares = ((inverse_root(rows @ rows.T) @ rows) ** 2).sum(axis=0)
        return squares.reshape(self.problem.entries, -1, 2).sum(axis=2)

    @cached_property
    def standard_errors(self) -> Array:
        """Of `x`: the larger of the classical estimate and White's, which allows uneven noise."""
        free, rows = self._free_jacobian
        influence = self.inverse_gram[:, free] @ rows
        squares = np.repeat(np.abs(self.residual).ravel() ** 2 / 2, 2)
        white = (
            sandwich_variances(influence, squares)
            * self.problem.observations
            / max(self.cost, 1e-300)
        )
        classical = np.diag(self.inverse_gram)
        return np.sqrt(self.residual_variance * np.maximum(white, classical))


SmallFitT = TypeVar("SmallFitT", bound=SmallFit)


def best_refined(starts: Iterable[SmallFitT | None], count: int) -> SmallFitT | None:
    """Refine the best few a little, and the best of those in full."""
    rank = attrgetter("schwarz")
    ranked = sorted((start for start in starts if start is not None), key=rank)
    if not ranked:
        return None
    return min((start.refined(6, 1e-2) for start in ranked[:count]), key=rank).refined()
