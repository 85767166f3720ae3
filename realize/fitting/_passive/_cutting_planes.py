"""Linear inequalities that every passive model meets."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.optimize import nnls

from realize._core.arrays import Array
from realize.analysis import Passivity
from realize.analysis.internal import (
    Sweep,
    Violations,
    ViolationSearch,
    hermitian_part,
    passivity_verdict,
    smooth_grid,
)
from realize.errors import FitError
from realize.fitting._passive._readout import FitTarget, Readout
from realize.models import DDAE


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


def cuts_at(points: Violations, H: Array, target: FitTarget, margins: Array) -> Cuts:
    """One for each direction in which a response `H` at the points uses up half of the margin."""
    if target.is_scattering:
        U, values, Vh = np.linalg.svd(H)
        left, right = U.conj().mT, Vh.conj()
        bound, room = 1.0, np.broadcast_to(margins[:, None], values.shape)
    else:
        values, vectors = np.linalg.eigh(-hermitian_part(H))
        left, right = -vectors.conj().mT, vectors.mT
        # An immittance has no natural size, so the data lends it one.
        sizes = np.einsum(
            "fka,fab,fkb->fk", np.abs(right), target.sizes(points.omega), np.abs(right)
        )
        bound, room = 0.0, margins[:, None] * sizes
    at, k = np.nonzero(values > bound - room / 2)
    return Cuts(points.omega[at], points.z[at], left[at, k], right[at, k], bound - room[at, k])


# Coordinates for the coefficients in which the squared error is the squared distance.


class _ErrorMetric:
    """The coefficients `centre` + `step`(y) have the least squared error, plus ‖y‖².

    `weights` and `residual` are shaped like the response. The data hardly sees some combinations
    of coefficients, which would swing wildly outside the band; so a change whose peak anywhere on
    `everywhere` is 1 costs an error of `stiffness`.
    """

    def __init__(
        self,
        readout: Readout,
        omega: Array,
        weights: Array,
        residual: Array,
        everywhere: Array,
        stiffness: float,
    ) -> None:
        self.groups = readout.groups
        grams, gradient = _normal_equations(readout, omega, weights, residual)
        ridge = (stiffness * _peaks(readout, everywhere)[readout.signals]) ** 2
        self.factors, self.centre = [], readout.start.copy()
        for group, gram in zip(self.groups, grams, strict=True):
            gram[np.diag_indices_from(gram)] += ridge[group] + 1e-12 * np.diag(gram) + 1e-300
            self.factors.append(cholesky(gram, lower=True))
            self.centre[group] -= cho_solve((self.factors[-1], True), gradient[group])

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


def _peaks(readout: Readout, omega: Array) -> Array:
    parts = readout.responses(*_on_axis(readout, omega))
    return np.max([np.abs(X).max(axis=(0, 2)) for _, X in parts], axis=0)


def _normal_equations(
    readout: Readout, omega: Array, weights: Array, residual: Array
) -> tuple[list[Array], Array]:
    grams = [np.zeros((len(group), len(group))) for group in readout.groups]
    gradient = np.zeros(len(readout))
    s, z = _on_axis(readout, omega)
    for part, X in readout.responses(s, z):
        for group, gram in zip(readout.groups, grams, strict=True):
            row, signals = readout.rows[group[0]], readout.signals[group]
            shifts = z[part, readout.terms[group]]
            for column in np.flatnonzero(readout.drives[signals].any(axis=0)):
                weight = weights[part, row, column]
                basis = np.ascontiguousarray((X[:, signals, column] * shifts).T * weight).view(
                    float
                )
                gram += basis @ basis.T
                gradient[group] += basis @ (weight * residual[part, row, column]).view(float)
    return grams, gradient


# The point nearest to the origin in a polyhedron that gains and loses faces.


# A plane is forgotten once it has not been touched for this many rounds.
_PATIENCE = 3


class _LeastDistance:
    """The constraints normals · y ≤ offsets. `costs` are their shares in the last ‖y‖²."""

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
        self.normals, self.offsets = (
            np.vstack([self.normals, normals]),
            np.append(self.offsets, offsets),
        )
        self.idle = np.append(self.idle, np.zeros(len(offsets), dtype=int))

    def nearest(self) -> tuple[Array, Array]:
        """The point, and which planes are kept. The dual problem has an unknown for each."""
        factor = cholesky(self.gram + 1e-11 * np.eye(len(self.gram)))
        target = -solve_triangular(factor, self.offsets, trans="T")
        forces = nnls(factor, target, maxiter=30 * len(target))[0]
        y = -forces @ self.normals
        self.idle = np.where(forces > 0, 0, self.idle + 1)
        kept = np.flatnonzero(self.idle < _PATIENCE)
        self.normals, self.gram = self.normals[kept], self.gram[np.ix_(kept, kept)]
        self.offsets, self.idle = self.offsets[kept], self.idle[kept]
        self.costs = np.maximum(-forces[kept] * self.offsets, 0)
        return y, kept


# Least squares under the passivity constraint, by cutting planes. The problem is convex.


# Cuts lie inside the passive set by this share of the error, so that finitely many suffice.
_MARGIN = 0.05
LEAST_ERROR = 1e-7
_STIFFNESS = 0.05
_ROUNDS = 150


class PassiveSolution(NamedTuple):
    """A passive model, the cuts that it touches, and what each adds to the squared error."""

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
    sweep, residual = _stable_sweep(readout.base), target.residual(readout.base)
    error = max(float(np.linalg.norm(target.weights * residual)), target.violation, LEAST_ERROR)
    metric = _ErrorMetric(
        readout,
        target.omega,
        target.weights,
        residual,
        smooth_grid(sweep, 0.0, 1.0),
        _STIFFNESS * error,
    )
    patrol = ViolationSearch(sweep, target.omega[-1], is_scattering=target.is_scattering)
    planes = _LeastDistance(len(readout))
    y, cuts, fresh = np.zeros(len(readout)), None, known
    for round_ in range(_ROUNDS):
        if fresh is not None and len(fresh.omega):
            slopes = readout.slopes(1j * fresh.omega, fresh.z, fresh.left, fresh.right)
            planes.add(metric.normals(slopes), fresh.bounds - slopes @ metric.centre)
            y, kept = planes.nearest()
            cuts = (fresh if cuts is None else cuts.joined(fresh)).picked(kept)
        values = metric.centre + metric.step(y)
        transfer = readout.transfer(values)
        if ceiling < np.inf and target.error(readout.model(values)) > ceiling:
            raise FitError(f"No passive model with these poles has an error below {ceiling:.3g}.")
        margin = _MARGIN * min(float(np.hypot(error, np.linalg.norm(y))), 0.1)
        points = patrol(transfer, margin / 2)
        if points.loads.max(initial=0.0) <= 1:
            model = readout.model(values)
            verdict = passivity_verdict(model, target.kind, with_eigenvalue=False)
            if verdict.passive:
                return PassiveSolution(
                    readout, model, target.error(model), verdict, cuts, planes.costs
                )
            patrol.watch(verdict.bands, verdict.omega)
            points = patrol(transfer, margin / 2)
        # Far from the band a wide margin costs little, and many phases need many cuts.
        is_far = points.omega > 1.5 * target.omega[-1]
        margins = np.minimum(margin * 2 ** (round_ / np.where(is_far, 3, 15)), 0.05)
        fresh = cuts_at(points, transfer.values(1j * points.omega, points.z), target, margins)
    raise FitError(
        f"Violations kept appearing for {_ROUNDS} rounds. Fit a smaller model, with a larger tol."
    )


def _stable_sweep(model: DDAE) -> Sweep:
    sweep = Sweep.of(model)
    if not sweep.verdict.stable or sweep.is_unbounded():
        raise FitError(
            "It is not stable, or its gain grows without bound, which no change of its residues "
            "can mend. Fit with stable=True, or with another structure."
        )
    return sweep
