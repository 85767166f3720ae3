"""The standard error of a fitted response."""

import numpy as np
from numpy.typing import ArrayLike

from realize._core.arrays import Array, laplace_points
from realize.errors import InputError
from realize.fitting._candidate import Candidate

_CHUNK = 2000


def response_std(fit: Candidate, s: ArrayLike) -> Array:
    """From the covariance of all parameters, with each entry's residual taken for its noise."""
    points, problem = laplace_points(s), fit.problem
    if points.real.any():
        raise InputError("response_std needs points on the imaginary axis. Give s = 1j * omega.")
    omega = np.abs(points.imag) / problem.omega_unit
    observations = np.maximum(2 * np.count_nonzero(problem.weights, axis=1), 1)
    shares = (np.abs(fit.residual) ** 2).sum(axis=1) / (fit.cost or 1.0)
    noise = fit.residual_variance * shares * problem.observations / observations
    parts = np.array_split(omega, len(omega) // _CHUNK + 1)
    variances = np.hstack([fit.variances_at(part, noise) for part in parts])
    return problem.gain * np.sqrt(variances).T.reshape(-1, *problem.shape)
