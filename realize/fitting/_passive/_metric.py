"""Coordinates for the coefficients in which the squared error is the squared distance."""

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular

from realize._core.arrays import Array
from realize.fitting._passive._readout import Readout


class Metric:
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
