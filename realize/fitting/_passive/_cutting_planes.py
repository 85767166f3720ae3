"""Least squares under the passivity constraint, by cutting planes.

For fixed poles and delays, a model is passive if Re(l H(iω) r) ≤ 1 (S parameters) or Re(vᴴ H(iω) v)
≥ 0 (immittances) for all ω and all unit vectors. Each such inequality is linear in the
coefficients, so the problem is convex. Each round finds violated ones, adds them as cuts, and
solves a least-distance program for the best model that meets all cuts.
"""

import logging
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.optimize import nnls

from realize._core.arrays import Array
from realize.analysis import Passivity
from realize.analysis.internal import Violations, ViolationSearch, hermitian_part
from realize.errors import FitError
from realize.fitting._passive._policy import POLICY
from realize.fitting._passive._readout import FitTarget, Readout
from realize.models import DDAE

log = logging.getLogger(__name__)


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
    metric = _ErrorMetric(readout, target, residual, search.coarse_grid(), error)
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
    if target.is_scattering:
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
        grams, gradient = _normal_equations(readout, target.omega, target.weights, residual)
        peaks = _peak_gains(readout, whole_axis)[readout.signals]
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


def _on_axis(readout: Readout, omega: Array) -> tuple[Array, Array]:
    return 1j * omega, np.exp(-1j * np.outer(omega, readout.base.delays))


def _peak_gains(readout: Readout, omega: Array) -> Array:
    """The largest gain of each signal at these frequencies."""
    parts = readout.responses(*_on_axis(readout, omega))
    return np.max([np.abs(X).max(axis=(0, 2)) for _, X in parts], axis=0)


def _normal_equations(
    readout: Readout, omega: Array, weights: Array, residual: Array
) -> tuple[list[Array], Array]:
    """JᵀJ for each group of coefficients, and Jᵀr, for the weighted residual r."""
    grams = [np.zeros((len(group), len(group))) for group in readout.groups]
    gradient = np.zeros(len(readout))
    s, z = _on_axis(readout, omega)
    for part, X in readout.responses(s, z):
        for group, gram in zip(readout.groups, grams, strict=True):
            row, signals = readout.rows[group[0]], readout.signals[group]
            shifts = z[part, readout.terms[group]]
            for column in np.flatnonzero(readout.reach[signals].any(axis=0)):
                weight = weights[part, row, column]
                basis = (X[:, signals, column] * shifts).T * weight
                basis = np.ascontiguousarray(basis).view(float)
                gram += basis @ basis.T
                gradient[group] += basis @ (weight * residual[part, row, column]).view(float)
    return grams, gradient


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
