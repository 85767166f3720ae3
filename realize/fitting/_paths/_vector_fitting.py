"""Rational models whose entries share all poles: vector fitting from a Loewner interpolant."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import eigvals, qr

from realize._core.arrays import Array
from realize._estimation.delay_grid import highest_peaks, spacing
from realize.errors import RealizeError
from realize.fitting._paths._layout import Layout
from realize.fitting._paths._solution import PathFit
from realize.fitting._policy import PATH_PROPOSALS, PATHS, RANKING
from realize.fitting._problem import ResponseProblem
from realize.interpolation import interpolate
from realize.measurements import FrequencyResponse


def vector_fits(
    problem: ResponseProblem, orders: list[int], stable: bool, ridge: float
) -> Iterator[PathFit]:
    """For each of the rising `orders`: every entry with every pole, relocated to suit all samples.

    The first has the poles of an interpolant. Each further one adds poles where the last was worst.
    """
    fit, poles = None, np.zeros(0, dtype=complex)
    for order in orders:
        size = (order + 1) * problem.entries + order
        is_too_large = size > RANKING.size_per_observation * problem.observations
        if is_too_large or order > PATH_PROPOSALS.interpolated_poles:
            return
        if fit is None:
            poles = _admissible_poles(_interpolated_poles(problem, order), stable)
        else:
            poles = np.append(poles, _further_poles(fit, order - int(fit.layout.orders.sum())))
        if poles.size:
            for _ in range(PATH_PROPOSALS.relocations // (1 if fit is None else 2)):
                poles = _admissible_poles(_relocate_poles(problem, poles), stable)
            fit = PathFit(problem, _shared_by_all(problem, poles), ridge)
            yield fit


def _interpolated_poles(problem: ResponseProblem, order: int) -> Array:
    data = FrequencyResponse(problem.as_matrices(problem.values), omega=problem.omega)
    try:
        E, A = interpolate(data, order=order).A
    except RealizeError:
        return np.zeros(0, dtype=complex)
    return eigvals(A, E)


def _further_poles(fit: PathFit, states: int) -> Array:
    """Lightly damped pairs at the peaks of the residual, and a real pole if `states` is odd."""
    omega, misfit = fit.problem.omega, np.linalg.norm(fit.residual, axis=0)
    peaks = highest_peaks(misfit, states // 2)
    widths = spacing(omega)[peaks]
    return np.append(1j * np.maximum(omega[peaks], widths) - widths, [-1.0] * (states % 2))


def _shared_by_all(problem: ResponseProblem, poles: Array) -> Layout:
    orders = np.where(poles.imag > 0, 2, 1)
    layout = Layout.empty().extended(orders, -orders * poles.real, np.abs(poles))
    entries, sections = np.divmod(np.arange(problem.entries * (len(poles) + 1)), len(poles) + 1)
    return layout.with_terms(np.column_stack([entries, 0 * entries, sections]))


def _admissible_poles(poles: Array, stable: bool) -> Array:
    """One of each conjugate pair, mirrored to the left if `stable`."""
    poles = poles[np.isfinite(poles)]
    poles = poles[(poles.imag >= 0) & (np.abs(poles) < PATHS.pole_range[1]) & (poles.real != 0)]
    return -np.abs(poles.real) + 1j * poles.imag if stable else poles


def _relocate_poles(problem: ResponseProblem, poles: Array) -> Array:
    """One step of relaxed vector fitting: the zeros of σ in σ·data ≈ rational."""
    paired = poles.imag > 0
    near, far = 1 / (problem.s[:, None] - poles), 1 / (problem.s[:, None] - poles.conj())
    basis = np.column_stack([near + far, 1j * (near - far)[:, paired], np.ones(len(near))])
    size, rows = basis.shape[1], []
    for weights, target in zip(problem.weights, problem.target, strict=True):
        block = np.hstack([weights[:, None] * basis, -target[:, None] * basis])
        rows.append(qr(np.vstack([block.real, block.imag]), mode="r")[0][size : 2 * size, size:])
    # The mean of σ is 1, which rules out σ = 0.
    matrix = np.vstack([*rows, basis.real.mean(axis=0)])
    scale = np.linalg.norm(matrix, axis=0)
    sigma = np.linalg.lstsq(matrix / scale, np.arange(len(matrix)) == len(matrix) - 1)[0] / scale
    first, second = np.flatnonzero(paired), np.arange(len(poles), size - 1)
    A = np.diag(np.append(poles.real, poles.real[paired]))
    A[first, second], A[second, first] = poles.imag[paired], -poles.imag[paired]
    drive = 2.0 * (np.arange(size - 1) < len(poles))
    return np.linalg.eigvals(A - np.outer(drive, sigma[:-1]) / (sigma[-1] or 1e-8)).astype(complex)
