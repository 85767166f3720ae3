"""Least squares under the passivity constraint, by cutting planes.

The free coefficients are the entries of C and D, which enter the response linearly and move no
pole. A model is passive if Re(l H(iω) r) ≤ 1 (S parameters) or Re(vᴴ H(iω) v) ≥ 0 (immittances) for
all ω and all unit vectors, so the problem is convex. Each round finds violated inequalities, adds
them as cuts, and solves a least-distance program for the best model that meets all cuts.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.optimize import nnls

from realize._core.arrays import Array, chunks
from realize.analysis import Passivity
from realize.analysis.internal import (
    DirectEvaluator,
    Equations,
    Evaluator,
    Violations,
    ViolationSearch,
    delay_factors,
    fastest_evaluator,
    hermitian_part,
    transposed_stack,
)
from realize.errors import FitError
from realize.fitting._passive._policy import POLICY
from realize.fitting._problem import ResponseProblem
from realize.linalg.blocks import diagonal_blocks
from realize.models import DDAE, MatrixStack

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class FitTarget:
    """The data and its weights, with shape (samples, ports, ports); ‖weights · values‖ = 1."""

    omega: Array
    values: Array
    weights: Array
    kind: str

    @classmethod
    def of(cls, problem: ResponseProblem, kind: str) -> "FitTarget":
        values, weights = (
            rows.T.reshape(-1, *problem.shape)
            for rows in (problem.values * problem.gain, problem.weights / problem.gain)
        )
        return cls(problem.omega * problem.omega_unit, values, weights, kind)

    def transposed(self) -> "FitTarget":
        return replace(self, values=self.values.mT, weights=self.weights.mT)

    def residual(self, model: DDAE) -> Array:
        return np.ascontiguousarray(model(1j * self.omega) - self.values)

    def error(self, model: DDAE) -> float:
        return float(np.linalg.norm(self.weights * self.residual(model)))

    def sizes(self, omega: Array) -> Array:
        """The magnitudes of the data at the nearest samples, kept away from zero."""
        sizes = np.abs(self.values)
        nearest = np.minimum(np.searchsorted(self.omega, omega), len(self.omega) - 1)
        return np.maximum(sizes[nearest], POLICY.least_size_share * np.median(sizes, axis=0))

    @cached_property
    def violation(self) -> float:
        """The error of the data made passive sample by sample: about the least a model can have."""
        if self.kind == "S":
            left, values, right = np.linalg.svd(self.values)
            excess = values - 1
        else:
            excess, left = np.linalg.eigh(-hermitian_part(self.values))
            right = left.conj().mT
        active_part = (left * np.maximum(excess, 0)[:, None]) @ right
        return float(np.linalg.norm(self.weights * active_part))


def transposed(model: DDAE) -> DDAE:
    """The model of Hᵀ, which is passive if H is."""
    A, B, C, D = map(transposed_stack, (model.A, model.B, model.C, model.D))
    return DDAE(E=model.sparse_E.T, A=A, B=C, C=B, D=D, delays=model.delays, ports=model.ports)


@dataclass(frozen=True, eq=False)
class Readout:
    """Coefficient j adds signal `signals[j]`, delayed by term `terms[j]`, to output `rows[j]`.

    The signals are the variables of `base` followed by its inputs. `start` gives the response of
    `base`.
    """

    base: DDAE
    terms: Array
    rows: Array
    signals: Array
    start: Array

    @classmethod
    def of(cls, model: DDAE) -> "Readout":
        C, D = model.C, model.D
        of_C = C.terms, C.rows, C.columns, C.values
        of_D = D.terms, D.rows, D.columns + model.size, D.values
        return cls(model, *map(np.append, of_C, of_D))

    def __len__(self) -> int:
        return len(self.start)

    def with_coefficients(self, terms: Array, rows: Array, signals: Array) -> "Readout":
        """The same with more coefficients, which start at zero. Those that exist are skipped."""
        places = np.hstack([[self.terms, self.rows, self.signals], [terms, rows, signals]])
        kept = np.sort(np.unique(places, axis=1, return_index=True)[1])
        start = np.append(self.start, np.zeros(len(terms)))
        terms, rows, signals = places[:, kept]
        return Readout(self.base, terms, rows, signals, start[kept])

    def model(self, values: Array) -> DDAE:
        """`base` with these values of the coefficients."""
        base, n = self.base, self.base.size

        def stack(shape: tuple[int, int, int], own: Array, first: int) -> MatrixStack:
            places = self.terms[own], self.rows[own], self.signals[own] - first
            return MatrixStack.from_entries(shape, *places, values[own])

        C, D = stack(base.C.shape, self.signals < n, 0), stack(base.D.shape, self.signals >= n, n)
        return DDAE(
            E=base.sparse_E, A=base.A, B=base.B, C=C, D=D, delays=base.delays, ports=base.ports
        )

    def evaluator(self, values: Array) -> Evaluator:
        return fastest_evaluator(self.model(values), self._equations)

    @cached_property
    def _equations(self) -> Equations:
        return Equations.of(self.base)

    @cached_property
    def reach(self) -> Array:
        """Whether each input reaches each signal, with shape (signals, inputs)."""
        base, E = self.base, self.base.sparse_E.tocoo()
        links = np.append(base.A.rows, E.row), np.append(base.A.columns, E.col)
        direct = np.eye(base.size + base.inputs, base.inputs, k=-base.size, dtype=bool)
        direct[base.B.rows, base.B.columns] = True
        for block in diagonal_blocks(base.size, *links):
            direct[block] = direct[block].any(axis=0)
        return direct

    @cached_property
    def groups(self) -> list[Array]:
        """Sets of coefficients that share no entry of the response with another set."""
        labels = self.rows * self.base.inputs
        if self.reach.sum(axis=1).max() == 1:
            labels = labels + self.reach.argmax(axis=1)[self.signals]
        return [np.flatnonzero(labels == label) for label in np.unique(labels)]

    @cached_property
    def _signal_evaluator(self) -> Evaluator:
        base, n = self.base, self.base.size
        count = n + base.inputs
        C, D = sparse.eye_array(count, n), sparse.eye_array(count, base.inputs, k=-n)
        probe = DDAE(E=base.sparse_E, A=base.A, B=base.B, C=C, D=D, delays=base.delays)
        return DirectEvaluator.of(probe, self._equations)

    def responses(self, s: Array, z: Array) -> Iterator[tuple[slice, Array]]:
        """The responses of the signals, shaped (len(s), signals, inputs), in slices of `s`."""
        for part in chunks(len(s), max(self.reach.size, len(self))):
            yield part, self._signal_evaluator.values(s[part], z[part])

    def slopes(self, s: Array, z: Array, left: Array, right: Array) -> Array:
        """Row i takes the coefficients to Re(left[i] H(s[i], z[i]) right[i])."""
        slopes = np.empty((len(s), len(self)))
        for part, X in self.responses(s, z):
            driven = np.einsum("fxi,fi->fx", X, right[part])
            terms = left[part, self.rows] * z[part, self.terms] * driven[:, self.signals]
            slopes[part] = terms.real
        return slopes


class Cuts(NamedTuple):
    """Re(left[i] H(i omega[i], z[i]) right[i]) ≤ bounds[i]."""

    omega: Array
    z: Array
    left: Array
    right: Array
    bounds: Array

    def picked(self, which: Array) -> "Cuts":
        return Cuts(*(field[which] for field in self))

    def joined(self, other: "Cuts") -> "Cuts":
        return Cuts(*map(np.concatenate, zip(self, other, strict=True)))


class PassiveSolution(NamedTuple):
    """A passive model, its latest cuts, and what each of them adds to the squared error."""

    readout: Readout
    model: DDAE
    error: float
    verdict: Passivity
    cuts: Cuts | None
    costs: Array


def best_passive_model(
    readout: Readout, target: FitTarget, *, known: Cuts | None = None, ceiling: float = np.inf
) -> PassiveSolution:
    """The best passive model with these coefficients. `known` cuts save finding them again.

    Raises `FitError` if there is none with an error below `ceiling`.
    """
    search = ViolationSearch.of(readout.base, target.omega[-1], target.kind)
    if search is None:
        raise FitError(
            "It is not stable, or its gain grows without bound, which no change of its residues "
            "can correct. Fit with stable=True, or with another structure."
        )
    residual = target.residual(readout.base)
    error = float(np.linalg.norm(target.weights * residual))
    error = max(error, target.violation, POLICY.least_error)
    metric = _ErrorMetric(readout, target, residual, search.sweep.smooth_grid(0.0, 1.0), error)
    program = _LeastDistanceProgram(len(readout))
    y, cuts, fresh = np.zeros(len(readout)), None, known
    for round_ in range(POLICY.max_rounds):
        if fresh is not None and len(fresh.omega):
            slopes = readout.slopes(1j * fresh.omega, fresh.z, fresh.left, fresh.right)
            program.add(metric.normals(slopes), fresh.bounds - slopes @ metric.optimum)
            y, kept = program.solve()
            cuts = (fresh if cuts is None else cuts.joined(fresh)).picked(kept)
        values = metric.optimum + metric.step(y)
        response = readout.evaluator(values)
        if ceiling < np.inf and target.error(readout.model(values)) > ceiling:
            raise FitError(f"No passive model with these poles has an error below {ceiling:.3g}.")
        estimate = float(np.hypot(error, np.linalg.norm(y)))
        margin = POLICY.margin_share * min(estimate, POLICY.max_margin_error)
        points = search(response, margin / 2)
        worst = points.levels.max(initial=0.0)
        log.debug("Round %d: %d cuts, worst index %.6g", round_ + 1, len(program.offsets), worst)
        if worst <= 1:
            model = readout.model(values)
            if verdict := search.verify(model):
                error = target.error(model)
                log.info("Passive after %d rounds, with error %.4g", round_ + 1, error)
                return PassiveSolution(readout, model, error, verdict, cuts, program.costs)
            log.debug("The full check found a violation at %.6g rad/s", verdict.omega)
            points = search(response, margin / 2)
        is_far = points.omega > POLICY.far_factor * target.omega[-1]
        doubling = np.where(is_far, POLICY.far_doubling_rounds, POLICY.doubling_rounds)
        margins = np.minimum(margin * 2 ** (round_ / doubling), POLICY.max_margin)
        fresh = _cuts_at(points, response.values(1j * points.omega, points.z), target, margins)
    raise FitError(
        f"Violations kept appearing for {POLICY.max_rounds} rounds. Fit a smaller model, with a "
        "larger tol."
    )


def _cuts_at(points: Violations, H: Array, target: FitTarget, margins: Array) -> Cuts:
    """A cut for each singular or eigenvector of `H` that is within half a margin of the bound."""
    if target.kind == "S":
        U, values, Vh = np.linalg.svd(H)
        left, right = U.conj().mT, Vh.conj()
        bound, room = 1.0, np.broadcast_to(margins[:, None], values.shape)
    else:
        values, vectors = np.linalg.eigh(-hermitian_part(H))
        left, right = -vectors.conj().mT, vectors.mT
        # An immittance has no natural scale, so its margin is relative to the data.
        moduli = np.abs(right)
        sizes = np.einsum("fka,fab,fkb->fk", moduli, target.sizes(points.omega), moduli)
        bound, room = 0.0, margins[:, None] * sizes
    at, k = np.nonzero(values > bound - room / 2)
    return Cuts(points.omega[at], points.z[at], left[at, k], right[at, k], bound - room[at, k])


class _ErrorMetric:
    """Coordinates y in which the squared error is its minimum plus ‖y‖².

    The coefficients are `optimum` + `step`(y). The data hardly sees some combinations of them,
    which could grow large outside the band. So a ridge term charges each coefficient's change by
    its peak gain on `whole_axis`, in proportion to `error`.
    """

    def __init__(
        self, readout: Readout, target: FitTarget, residual: Array, whole_axis: Array, error: float
    ) -> None:
        self.groups = readout.groups
        # JᵀJ for each group of coefficients, and Jᵀr, for the weighted residual r.
        grams = [np.zeros((len(group), len(group))) for group in self.groups]
        gradient = np.zeros(len(readout))
        z = delay_factors(1j * target.omega, readout.base.delays)
        for part, X in readout.responses(1j * target.omega, z):
            for group, gram in zip(self.groups, grams, strict=True):
                row, signals = readout.rows[group[0]], readout.signals[group]
                shifts = z[part, readout.terms[group]]
                for column in np.flatnonzero(readout.reach[signals].any(axis=0)):
                    weight = target.weights[part, row, column]
                    basis = (X[:, signals, column] * shifts).T * weight
                    basis = np.ascontiguousarray(basis).view(float)
                    gram += basis @ basis.T
                    gradient[group] += basis @ (weight * residual[part, row, column]).view(float)
        s = 1j * whole_axis
        parts = readout.responses(s, delay_factors(s, readout.base.delays))
        peaks = np.max([np.abs(X).max(axis=(0, 2)) for _, X in parts], axis=0)[readout.signals]
        ridge = (POLICY.ridge_share * error * peaks) ** 2
        self.factors, self.optimum = [], readout.start.copy()
        for group, gram in zip(self.groups, grams, strict=True):
            gram[np.diag_indices_from(gram)] += ridge[group] + 1e-12 * np.diag(gram) + 1e-300
            self.factors.append(cholesky(gram, lower=True))
            self.optimum[group] -= cho_solve((self.factors[-1], True), gradient[group])

    def step(self, y: Array) -> Array:
        step = np.empty_like(y)
        for group, factor in zip(self.groups, self.factors, strict=True):
            step[group] = solve_triangular(factor, y[group], lower=True, trans="T")
        return step

    def normals(self, slopes: Array) -> Array:
        """Rows that act on y as `slopes` act on the step."""
        normals = np.empty_like(slopes)
        for group, factor in zip(self.groups, self.factors, strict=True):
            normals[:, group] = solve_triangular(factor, slopes[:, group].T, lower=True).T
        return normals


class _LeastDistanceProgram:
    """Least-distance programming: minimize ‖y‖² subject to `normals` y ≤ `offsets`.

    The dual is a non-negative least-squares problem with one multiplier for each constraint.
    `costs` holds the share of each constraint in the latest ‖y‖².
    """

    def __init__(self, size: int) -> None:
        self.normals, self.gram = np.zeros((0, size)), np.zeros((0, 0))
        self.offsets, self.idle = np.zeros(0), np.zeros(0, dtype=int)
        self.costs = np.zeros(0)

    def add(self, normals: Array, offsets: Array) -> None:
        lengths = np.linalg.norm(normals, axis=1)
        lengths[lengths == 0] = 1
        normals, offsets = normals / lengths[:, None], offsets / lengths
        across = self.normals @ normals.T
        self.gram = np.block([[self.gram, across], [across.T, normals @ normals.T]])
        self.normals = np.vstack([self.normals, normals])
        self.offsets = np.append(self.offsets, offsets)
        self.idle = np.append(self.idle, np.zeros(len(offsets), dtype=int))

    def solve(self) -> tuple[Array, Array]:
        """The solution y, and the indices of the constraints that are kept for the next round."""
        factor = cholesky(self.gram + 1e-11 * np.eye(len(self.gram)))
        target = -solve_triangular(factor, self.offsets, trans="T")
        multipliers = nnls(factor, target, maxiter=30 * len(target))[0]
        y = -multipliers @ self.normals
        self.idle = np.where(multipliers > 0, 0, self.idle + 1)
        kept = np.flatnonzero(self.idle < POLICY.idle_rounds)
        self.normals, self.gram = self.normals[kept], self.gram[np.ix_(kept, kept)]
        self.offsets, self.idle = self.offsets[kept], self.idle[kept]
        self.costs = np.maximum(-multipliers[kept] * self.offsets, 0)
        return y, kept
