"""Models small enough for a dense Jacobian: their descent, standard errors and stabilization."""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from typing import Generic, ParamSpec, Self, TypeVar

import numpy as np

from realize._core.arrays import Array
from realize._estimation.covariance import inverse_gram, inverse_root, sandwich_variances
from realize._estimation.gauss_newton import Box, minimize
from realize.fitting._candidate import Candidate, FoundDelay
from realize.fitting._policy import CONSTRAINTS, DESCENT, Descent
from realize.fitting._problem import ResponseProblem


class DenseFit(Candidate):
    """A candidate with the nonlinear parameters `x`."""

    x: Array

    @property
    @abstractmethod
    def box(self) -> Box:
        """`x` with its bounds."""

    @abstractmethod
    def at(self, x: Array) -> Self:
        """The same form at other parameters."""

    @abstractmethod
    def jacobian(self) -> Array:
        """One row for each of `x`, laid out like ``residual.view(float).ravel()``."""

    @abstractmethod
    def root_gradient(self, root: complex) -> Array:
        """The derivative of a simple characteristic root by `x`."""

    @abstractmethod
    def shift_roots_left(self, distance: float) -> Self | None:
        """The fit with s + `distance` for s in its denominator, if the structure allows that."""

    def _box_ending_in(self, lower: Array, upper: Array, is_delay: Array | bool) -> Box:
        """`box`, if the last of `x` have these bounds and the others have none."""
        unbounded = np.full(len(self.x) - len(lower), np.inf)
        delay_step = np.full(len(lower), DESCENT.delay_step / self.problem.typical_omega)
        steps = np.append(unbounded, np.where(is_delay, delay_step, np.inf))
        return Box(self.x, np.append(-unbounded, lower), np.append(unbounded, upper), steps)

    @property
    def objective(self) -> float:
        return self.cost if np.isfinite(self.cost) else np.inf

    def normal_equations(self) -> tuple[Array, Array]:
        rows = self.jacobian()
        return rows @ rows.T, rows @ self.residual.view(float).ravel()

    def finite_at(self, x: Array) -> Self | None:
        """`at`, or None where the model is not finite."""
        return if_finite(self.at, x)

    def refine(self, descent: Descent = DESCENT.full) -> Self:
        """The fit after Levenberg-Marquardt steps in `x`."""
        return minimize(self, self.finite_at, self.box, **vars(descent)).point

    def polish(self, problem: ResponseProblem) -> Self:
        start = self.on(problem)
        minimum = minimize(start, start.finite_at, start.box, **vars(DESCENT.polish))
        minimum.point.status = minimum.status
        return minimum.point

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
        """One for each of `x`."""
        free, rows = self._free_jacobian
        sandwich = sandwich_variances(self.inverse_gram[:, free] @ rows, self.real_squares.ravel())
        return self._robust_errors(np.diag(self.inverse_gram), sandwich)

    def _found_delay(self, k: int, paths: dict[int, Array] | None) -> FoundDelay:
        """The delay ``x[k]``. Its loss is that of a refit with the delay held at zero."""
        box, is_other = self.box, np.arange(len(self.x)) != k % len(self.x)
        x, lower, upper = np.where(is_other, [box.start, box.lower, box.upper], 0.0)
        pinned = Box(x, lower, upper, box.largest_step)
        cost = np.inf
        if (start := self.finite_at(pinned.start)) is not None:
            cost = minimize(start, self.finite_at, pinned, **vars(DESCENT.removal)).point.cost
        figures = self.x[k], self.standard_errors[k], self.inverse_gram[k, k], cost - self.cost
        value, std, sensitivity, loss = map(float, figures)
        return FoundDelay(value, std, sensitivity, loss, (box.lower[k], box.upper[k]), paths)

    def stabilize(self) -> Self | None:
        """Penalize the unstable roots, shift all if some remain, and refine among stable models."""
        steps = np.diff(np.unique(np.append(self.problem.omega, 0)))
        # A root this close to the axis looks as if it were on it from every sample.
        margin = CONSTRAINTS.margin * float(steps.min())
        start = _shift_until_stable(_penalize_unstable_roots(self, margin), margin)
        return None if start is None else _refine_while_stable(start)


DenseFitT = TypeVar("DenseFitT", bound=DenseFit)
P = ParamSpec("P")


def if_finite(build: Callable[P, DenseFitT], *args: P.args, **kwargs: P.kwargs) -> DenseFitT | None:
    """The fit that `build` returns, or None if it has a pole on the grid or overflows."""
    try:
        with np.errstate(all="ignore"):
            fit = build(*args, **kwargs)
            return fit if np.isfinite(fit.cost) else None
    except np.linalg.LinAlgError:
        return None


def refine_best(starts: Iterable[DenseFitT | None], count: int) -> DenseFitT | None:
    """Refine the best `count` starts a little, and the best of those in full."""
    rank = attrgetter("bic_per_observation")
    best = sorted(filter(None, starts), key=rank)[:count]
    screened = [start.refine(DESCENT.screening) for start in best]
    return min(screened, key=rank).refine() if screened else None


@dataclass(frozen=True)
class _RootPenalty(Generic[DenseFitT]):
    """The objective cost + stiffness · Σ (Re λ + margin)², over the roots λ right of −margin."""

    fit: DenseFitT
    margin: float
    stiffness: float

    @cached_property
    def _roots(self) -> Array:
        assert self.fit.stability is not None
        roots = np.asarray(self.fit.stability.roots) / self.fit.problem.omega_unit
        return roots[(roots.real > -self.margin) & (roots.imag >= 0)]

    @cached_property
    def objective(self) -> float:
        return self.fit.cost + self.stiffness * float(((self._roots.real + self.margin) ** 2).sum())

    def normal_equations(self) -> tuple[Array, Array]:
        JtJ, Jtr = self.fit.normal_equations()
        for root in self._roots:
            gradient = self.fit.root_gradient(root).real
            JtJ = JtJ + self.stiffness * np.outer(gradient, gradient)
            Jtr = Jtr - self.stiffness * gradient * (root.real + self.margin)
        return JtJ, Jtr

    def at(self, x: Array) -> "_RootPenalty[DenseFitT] | None":
        trial = self.fit.finite_at(x)
        if trial is None or trial.cost > 1 or trial.stability is None:
            return None
        return _RootPenalty(trial, self.margin, self.stiffness)


def _penalize_unstable_roots(fit: DenseFitT, margin: float) -> DenseFitT:
    """The penalty method: the stiffness rises in steps, so that the rest of the fit can adapt."""
    stiffness = 0.0
    for _ in range(CONSTRAINTS.stiffenings):
        verdict = fit.stability
        if verdict is None or verdict.strongly_stable or not len(verdict.roots):
            break
        if verdict.difference_radius >= 1:
            # A neutral chain has infinitely many roots, which only a shift can move.
            break
        excess = max(verdict.abscissa / fit.problem.omega_unit + margin, margin)
        stiffness = max(CONSTRAINTS.stiffening * stiffness, (fit.cost + 1e-12) / excess**2)
        start = _RootPenalty(fit, margin, stiffness)
        fit = minimize(start, start.at, fit.box, **vars(DESCENT.penalized)).point.fit
    return fit


def _shift_until_stable(fit: DenseFitT, margin: float) -> DenseFitT | None:
    """Move all roots left alike, which succeeds wherever the structure allows it."""
    for attempt in range(CONSTRAINTS.shifts):
        if (verdict := fit.stability) is None:
            return None
        if verdict.strongly_stable:
            return fit
        excess = max(verdict.abscissa, verdict.strong_abscissa, 0) / fit.problem.omega_unit
        distance = excess + margin * CONSTRAINTS.shift_growth**attempt
        if not np.isfinite(distance) or (shifted := fit.shift_roots_left(distance)) is None:
            return None
        fit = shifted
    return None


def _refine_while_stable(start: DenseFitT) -> DenseFitT:
    def stable_at(x: Array) -> DenseFitT | None:
        trial = start.finite_at(x)
        return trial if trial and trial.cost < start.cost and trial.counts_as_stable else None

    return minimize(start, stable_at, start.box, **vars(DESCENT.within_stable)).point
