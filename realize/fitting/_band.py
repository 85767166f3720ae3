"""The standard error of a fitted response."""

import numpy as np

from realize._core.arrays import Array
from realize.fitting._candidate import Candidate

_CHUNK = 2000


def response_std(fit: Candidate, s: Array) -> Array:
    """From the covariance of all parameters, with each entry's residual taken for its noise."""
    problem = fit.problem
    omega = np.abs(s.imag) / problem.omega_unit
    observations = np.maximum(2 * np.count_nonzero(problem.weights, axis=1), 1)
    shares = (np.abs(fit.residual) ** 2).sum(axis=1) / (fit.cost or 1.0)
    noise = fit.residual_variance * shares * problem.observations / observations
    parts = np.array_split(omega, len(omega) // _CHUNK + 1)
    variances = np.hstack([fit.variances_at(part, noise) for part in parts])
    return problem.gain * np.sqrt(variances).T.reshape(-1, *problem.shape)
