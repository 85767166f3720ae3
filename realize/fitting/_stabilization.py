"""Refitting a small model under the constraint that it be strongly stable."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from realize._core.arrays import Array
from realize._estimation.gauss_newton import minimize
from realize.analysis import Stability, stability
from realize.errors import RealizeError
from realize.fitting._candidate import Candidate
from realize.fitting._quotients._combination import EntrywiseFit
from realize.fitting._small import SmallFit
from realize.models import StructuredModel


def verdict_of(candidate: Candidate) -> Stability | None:
    """None if the analysis cannot decide."""
    try:
        return stability(candidate.model())
    except RealizeError:
        return None


def is_acceptable(candidate: Candidate) -> bool:
    """Whether the model is strongly stable, or of a structure for which nobody can tell."""
    model = candidate.model()
    if isinstance(model, StructuredModel) and not model.is_ddae:
        return True
    verdict = verdict_of(candidate)
    return verdict is not None and verdict.strongly_stable


@dataclass(frozen=True)
class _Penalized:
    """The fit's squares, plus one for each root right of the line Re s = −margin."""

    fit: SmallFit
    verdict: Stability
    margin: float
    stiffness: float

    @cached_property
    def _offenders(self) -> Array:
        roots = np.asarray(self.verdict.roots) / self.fit.problem.omega_unit
        return roots[(roots.real > -self.margin) & (roots.imag >= 0)]

    @cached_property
    def objective(self) -> float:
        return self.fit.cost + self.stiffness * float(
            ((self._offenders.real + self.margin) ** 2).sum()
        )

    def normal_equations(self) -> tuple[Array, Array]:
        gram, slope = self.fit.normal_equations()
        for root in self._offenders:
            gradient = self.fit.root_gradient(root).real
            gram += self.stiffness * np.outer(gradient, gradient)
            slope -= self.stiffness * gradient * (root.real + self.margin)
        return gram, slope


def _pushed_left(fit: SmallFit, margin: float) -> SmallFit:
    """Stiffen a penalty on the offending roots step by step, so that the rest of the fit adapts."""
    stiffness = 0.0
    for _ in range(7):
        verdict = verdict_of(fit)
        if verdict is None or verdict.strongly_stable or not len(verdict.roots):
            break
        excess = max(verdict.abscissa / fit.problem.omega_unit + margin, margin)
        stiffness = max(30 * stiffness, (fit.cost + 1e-12) / excess**2)

        def move_to(
            x: Array, base: SmallFit = fit, stiffness: float = stiffness
        ) -> _Penalized | None:
            trial = base.tried(x)
            if trial is None or trial.cost > 1 or (judged := verdict_of(trial)) is None:
                return None
            return _Penalized(trial, judged, margin, stiffness)

        start = _Penalized(fit, verdict, margin, stiffness)
        fit = minimize(start, move_to, fit.box, iterations=6, ftol=1e-2).point.fit
    return fit


def _shifted_inside(fit: SmallFit, margin: float) -> SmallFit | None:
    """Replace s by s + a, which moves all roots alike and so always succeeds where it applies."""
    for attempt in range(6):
        verdict = verdict_of(fit)
        if verdict is None or verdict.strongly_stable:
            return fit if verdict is not None else None
        excess = max(verdict.abscissa, verdict.strong_abscissa, 0) / fit.problem.omega_unit
        shifted = fit.shifted_left(excess + margin * 10**attempt) if np.isfinite(excess) else None
        if shifted is None:
            return None
        fit = shifted
    return None


def stabilized(candidate: Candidate) -> Candidate | None:
    """The nearest stable model of the same form that we can find, if any."""
    if isinstance(candidate, EntrywiseFit):
        parts = {e: p if is_acceptable(p) else stabilized(p) for e, p in candidate.parts.items()}
        if any(part is None for part in parts.values()):
            return None
        return EntrywiseFit(candidate.problem, parts)  # type: ignore[arg-type]
    if not isinstance(candidate, SmallFit):
        return None
    # A root this close to the axis looks as if it were on it from every sample.
    margin = 1e-4 * float(np.diff(np.unique(np.append(candidate.problem.omega, 0))).min())
    inside = _shifted_inside(_pushed_left(candidate, margin), margin)
    if inside is None:
        return None

    def move_to(x: Array) -> SmallFit | None:
        trial = inside.tried(x)
        return (
            trial
            if trial is not None and trial.cost < inside.cost and is_acceptable(trial)
            else None
        )

    return minimize(inside, move_to, inside.box, iterations=8, ftol=1e-2).point
