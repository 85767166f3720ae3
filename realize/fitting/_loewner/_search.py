"""Delays by outer least squares (section 8.3), and the polish of the realizations that it picks."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from operator import attrgetter

import numpy as np

from realize._core.arrays import Array
from realize._estimation.delay_grid import highest_peaks
from realize._estimation.gauss_newton import minimize
from realize.errors import InputError
from realize.fitting._candidate import Candidate, Sketch
from realize.fitting._dense import if_finite
from realize.fitting._lft._model import STATES, Lft
from realize.fitting._lft._search import LftSearch
from realize.fitting._loewner._policy import POLICY, Effort
from realize.fitting._loewner._realization import Realizations
from realize.fitting._loewner._samples import SmoothedSamples
from realize.fitting._matrices._proposals import parameter_grid, parameter_starts
from realize.fitting._matrices._search import mode_starts
from realize.fitting._matrices._solution import Matrices, MatrixFit, ScaledStructure
from realize.fitting._policy import DESCENT
from realize.fitting._problem import ResponseProblem
from realize.fitting._ranking import Goal
from realize.models import Structure, structures

logger = logging.getLogger(__name__)

_cost = attrgetter("cost")


@dataclass(frozen=True)
class Origin:
    """The realization that a fit began as, at the parameters `p`.

    `scans` has the values and the costs of each parameter that was scanned, by its place in `p`.
    """

    window: int  # Of the smoother,
    smoothing_change: float  # and how far it moved the samples.
    size: int
    error: float  # On all samples, as they were given.
    p: Array
    scans: dict[int, tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class TracedStructure(ScaledStructure):
    """Every refit keeps its structure, so the winner of the search still knows its `origin`."""

    origin: Origin = field(kw_only=True)


def loewner_fits(
    problem: ResponseProblem, goal: Goal, starts: Sequence[Candidate] = ()
) -> list[MatrixFit]:
    """Polished realizations of each structure that `goal` allows, of growing size.

    `starts` are the winners of earlier searches of the same data, which compete again.
    """
    if problem.entries > POLICY.most_entries:
        raise InputError(
            f"The Loewner method takes up to {POLICY.most_entries} entries, and the response has "
            f"{problem.entries}. Keep fewer inputs and outputs, or use method='auto'."
        )
    samples, fits = SmoothedSamples.of(problem), list[MatrixFit]()
    if len(samples) < 2:  # One for each side.
        return []
    scans = [_Scan(problem, samples, *each) for each in _structures(problem, goal)]
    most = max(scan.most_size * scan.scaled.states_each for scan in scans)
    if goal.order is not None and most and not 0 < goal.order <= most:
        raise InputError(
            f"order is {goal.order}, but with this structure the Loewner method gives 1 to {most} "
            "states. Leave it out, or use method='auto'."
        )
    # All structures grow in step, so that the first to explain the data spares the others.
    for size in range(2, POLICY.most_size + 1, 2):
        for scan in (scan for scan in scans if scan.may_gain(size, goal, fits)):
            logger.info("Realizing the %s structure at size %d", scan.scaled.structure.name, size)
            for start in scan.starts(size, POLICY.thorough):
                fits += (polished := _polished(start, goal, fits))
                if polished:
                    goal.report(goal.best(polished))
    fits += [start.on(problem).refine() for start in starts if isinstance(start, MatrixFit)]
    return fits + _nearby_minima(goal, fits) if fits else []


def loewner_starts(problem: ResponseProblem, goal: Goal) -> list[Lft]:
    """The smallest models x′ = A₀ x + A₁ x(t − τ) + B u(t − θ) of a quick scan that leave noise.

    A start that leaves more would be grown, and its head start would starve the other branches of
    the search. θ is zero unless the goal asks for a dead time. A slow scan is not run.
    """
    name = "loop" if goal.structure == "auto" else goal.structure
    count = {"loop": 1, "dead_time_loop": 2}.get(str(name))
    if count is None or (goal.delays is not None and len(goal.delays) != count):
        return []
    if problem.entries > POLICY.quick_entries or len(problem.omega) > POLICY.quick_samples:
        return []
    if len(samples := SmoothedSamples.of(problem)) < max(POLICY.quick_sizes):
        return []
    scan = _Scan(problem, samples, *_structures(problem, replace(goal, structure=name))[0])
    for size in (size for size in POLICY.quick_sizes if scan.may_gain(size, goal, [])):
        starts = (
            each for each in scan.starts(size, POLICY.quick) if each.error < POLICY.quick_error
        )
        if white := [fit for start in starts if (fit := start.refine()).is_white]:
            return [_as_lft(fit) for fit in white]
    return []


def loewner_witnesses(winner: Candidate, goal: Goal) -> list[Sketch]:
    """Models of the general family, which can dispute the delay of a realization but not win.

    A large realization imitates several delays with the multiples of one that the system lacks.
    """
    if goal.method != "loewner" or goal.delays is not None or not len(winner.delay_values):
        return []
    if winner.parameter_count <= POLICY.undisputed_size and winner.leaves_only_noise:
        return []
    return [fit.sketch() for fit in LftSearch(winner.problem, Goal()).run()]


def _structures(
    problem: ResponseProblem, goal: Goal
) -> list[tuple[Structure, tuple[float, float] | None]]:
    """The structures to realize, each with the bounds of a dead time before it, or None."""
    if isinstance(goal.structure, Structure):
        return [(goal.structure, None)]
    asked = goal.in_time_unit(1 / problem.omega_unit).delays
    count, delays = None if asked is None else len(asked), asked or ()
    dead_time = goal.delays[0].bounds if goal.delays else (0.0, np.inf)
    # Each with the numbers of delays for which "auto" tries it.
    offered = {
        "rational": (count in (None, 0), structures.rational(), None),
        "dead_time": (count in (None, 1), structures.dead_time(*delays[:1]), None),
        "loop": (count != 0, structures.state_delay(*delays), None),
        "dead_time_loop": (count not in (0, 1), structures.state_delay(*delays[1:]), dead_time),
    }
    return [
        (structure, bounds)
        for name, (is_tried, structure, bounds) in offered.items()
        if name == goal.structure or (goal.structure == "auto" and is_tried)
    ]


class _Scan:
    """The cost (8.14) of one structure. `p` holds the best parameters of the last size."""

    def __init__(
        self,
        problem: ResponseProblem,
        samples: SmoothedSamples,
        structure: Structure,
        dead_time: tuple[float, float] | None,
    ) -> None:
        self.problem, self.samples = problem, samples
        own = [parameter_grid(problem, parameter) for parameter in structure.parameters]
        units = [problem.omega_unit if each.is_delay else 1.0 for each in structure.parameters]
        middle = np.array([grid[len(grid) // 2] for grid in own]) * units
        scaled, (start, *_) = parameter_starts(problem, structure, [middle])
        self.scaled = scaled = replace(scaled, dead_time=dead_time)
        self.p = np.append(start, dead_time[:1] if dead_time else [])
        # A dead time goes first, since no loop can make up for a wrong one.
        self._grids = {
            k: samples.delay_grid(*scaled.bounds[k]) if scaled.is_delay[k] else own[k]
            for k in reversed(np.flatnonzero(scaled.is_free).tolist())
        }
        self._is_first = True

    @property
    def most_size(self) -> int:
        free = len(self.scaled.structure) - 2
        size = min(POLICY.most_size, (POLICY.most_unknowns / free) ** 0.5 if free else np.inf)
        return max(2 * int(size / 2), 2)

    def may_gain(self, size: int, goal: Goal, rivals: list[MatrixFit]) -> bool:
        """Whether a realization of this size, or one state less, is possible and could win."""
        problem, less = self.problem, size - 1
        parameters = less * sum(problem.shape) + (len(self.scaled.structure) - 2) * less**2
        most = POLICY.size_per_observation * problem.observations
        if size > min(self.most_size, len(self.samples)) or parameters > most:
            return False
        if goal.order is not None and self.scaled.states_each:
            return less * self.scaled.states_each <= goal.order
        if not rivals:
            return True
        best = goal.best(rivals)
        # One size too many often finds the minimum that the right size missed.
        if best.scaled.structure is self.scaled.structure and size <= best.matrices.size + 2:
            return True
        # A model that predicts as well as the smoother leaves only noise, however uneven that is.
        is_explained = best.error <= self.samples.prediction_error
        return parameters <= (best.parameter_count if is_explained else goal.size_bound(rivals))

    def starts(self, size: int, effort: Effort) -> Iterator[MatrixFit]:
        """The realizations at the lowest minima. Several parameters are scanned in turn."""
        samples, scaled, scans = self.samples, self.scaled, {}
        if not self._grids:
            found = Realizations.of(samples, scaled, self.p[None], size, effort)
        for k in [*self._grids] * (effort.sweeps if len(self._grids) > 1 else 1):
            values = self._grids[k]
            if not self._is_first and len(scaled.structure) > 2:
                values = np.sort(values[np.argsort(abs(values - self.p[k]))[: effort.most_values]])
            p = np.tile(self.p, (len(values), 1))
            p[:, k] = values
            found = Realizations.of(samples, scaled, p, size, effort)
            self.p, scans[k] = p[found.costs.argmin()], (values, found.costs)
        self._is_first = False
        for row in highest_peaks(-found.costs, effort.minima):
            p, matrices = found.p[row], (found.A[row], found.B[row], found.C[row])
            if (fit := if_finite(_matrix_fit, self.problem, scaled, p, *matrices)) is not None:
                origin = Origin(samples.window, samples.change, size, fit.error, p, scans)
                own = {each.name: getattr(scaled, each.name) for each in fields(scaled)}
                yield MatrixFit(
                    self.problem, TracedStructure(**own, origin=origin), fit.matrices, p
                )


def _matrix_fit(
    problem: ResponseProblem, scaled: ScaledStructure, p: Array, A: Array, B: Array, C: Array
) -> MatrixFit:
    """The fit with these matrices, in the form whose pivot is the identity."""
    A, B = (np.linalg.solve(A[scaled.pivot], each) for each in (A, B))
    return MatrixFit(problem, scaled, Matrices.of(A, B, C, None, (len(B),)), p)


def _polished(start: MatrixFit, goal: Goal, rivals: list[MatrixFit]) -> list[MatrixFit]:
    """`start` after least squares in all its entries, and then with fewer states while that pays.

    Conjugate pairs of points give even sizes only, so one state less is always tried.
    """
    fits = _refined(start)
    fit = min(fits, key=_cost, default=start)
    while found := [each for smaller in _reduced(fit) for each in _refined(smaller)]:
        fits, fit = fits + found, min(found, key=_cost)
        is_close = fit.cost <= POLICY.close_cost * goal.best(rivals + fits).cost
        if not (is_close or goal.meets_tol(fit)):
            break
    return fits


def _nearby_minima(goal: Goal, fits: list[MatrixFit]) -> list[MatrixFit]:
    """Further fits along the delays of the leaders, whose minima lie closer than a scan resolves.

    A better one replaces the leader, and one that is as good widens its standard error.
    """
    found, leaders = list[MatrixFit](), [fit for _, fit in goal.ranking(fits)[: POLICY.walkers]]
    for leader in (fit for fit in leaders if fit.cost <= POLICY.close_cost * leaders[0].cost):
        for k in np.flatnonzero(leader.scaled.is_delay & leader.scaled.is_free).tolist():
            for step in (-POLICY.walk_step, POLICY.walk_step):
                for start in _past_ridges(leader, k, step / leader.problem.typical_omega):
                    found += _polished(start, goal, fits)
    return found


def _past_ridges(fit: MatrixFit, k: int, step: float) -> Iterator[MatrixFit]:
    """Follow the profile likelihood of ``fit.p[k]``, and yield each fit where it turns down."""
    is_walked = np.arange(len(fit.x)) == len(fit.x) - len(fit.p) + k
    limit, was_rising = POLICY.highest_ridge * fit.cost, True
    for _ in range(POLICY.walk_steps):
        x, box = fit.x + step * is_walked, fit.box
        if fit.cost > limit or not box.lower[is_walked] < x[is_walked] < box.upper[is_walked]:
            return
        if (start := fit.finite_at(x)) is None:
            return
        lower, upper = np.where(is_walked, x, [box.lower, box.upper])
        held = replace(box, start=x, lower=lower, upper=upper)
        cost, fit = fit.cost, minimize(start, start.finite_at, held, **vars(DESCENT.full)).point
        if was_rising and fit.cost < cost:
            yield fit
        was_rising = fit.cost >= cost


def _refined(start: MatrixFit) -> list[MatrixFit]:
    """The least-squares fit, and one with a feedthrough if a constant explains much more."""
    problem, (A, B, C, _) = start.problem, start.matrices.parts
    if start.parameter_count > POLICY.size_per_observation * problem.observations:
        return []
    shape = problem.weights * start.scaled.lag(problem.s, start.p)
    D = np.vecdot(shape, start.residual).real / (np.vecdot(shape, shape).real + 1e-300)
    direct = start.with_matrices(Matrices.of(A, B, C, D.reshape(problem.shape), (len(B),)))
    if direct is None or direct.cost > POLICY.feedthrough_cost * start.cost:
        return [start.refine()]
    return [start.refine(), direct.refine()]


def _reduced(fit: MatrixFit) -> list[MatrixFit]:
    """Starts with one state less. A single state follows from its Haar system as well."""
    size = fit.matrices.size
    starts = [if_finite(_truncated, fit)] if size > 1 else []
    starts += mode_starts(fit.problem, fit.scaled, fit.p, None, pair=False) if size == 2 else []
    return list(filter(None, starts))


def _truncated(fit: MatrixFit) -> MatrixFit:
    """One state less by balanced truncation, with Gramians summed over the weighted samples."""
    problem, (A, B, C, _) = fit.problem, fit.matrices.parts
    resolvent = np.linalg.inv(np.tensordot(fit.scaled.terms(problem.s, fit.p), A, 1))
    weights = np.linalg.norm(problem.weights, axis=0)[:, None, None] ** 0.5
    right, left = (
        np.linalg.qr(np.vstack([*rows.real, *rows.imag])).R.T
        for rows in (weights * (resolvent @ B).mT, weights * (C @ resolvent))
    )
    u, hankel, vh = np.linalg.svd(left.T @ right)
    W, V = left @ u[:, :-1] / np.sqrt(hankel[:-1]), right @ vh[:-1].T / np.sqrt(hankel[:-1])
    return _matrix_fit(problem, fit.scaled, fit.p, W.T @ A @ V, W.T @ B, C @ V)


def _as_lft(fit: MatrixFit) -> Lft:
    """A fit of the state-delay structure, with one delay channel for each state."""
    (A, B, C, D), scaled, n = fit.matrices.parts, fit.scaled, fit.matrices.size
    scale = scaled.sizes[0] / scaled.omega_unit
    A0, A1 = A[1:] * scale / scaled.sizes[1:, None, None]
    channels = np.eye(n, 2 * n + B.shape[1], n)
    matrix = np.block([[channels], [A1, A0, scale * B], [0 * C, C, D]])
    pattern = np.zeros((3, 3), bool)
    pattern[STATES] = pattern[:, STATES] = True
    loops, dead_times = np.split(fit.p, [1])
    everywhere = np.ones((len(dead_times), *D.shape), bool)
    return Lft(matrix, np.repeat([0, STATES], n), pattern, loops, dead_times, everywhere)
