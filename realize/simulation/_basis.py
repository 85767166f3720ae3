"""The Legendre basis, in which every signal is stored.

On a step or piece, a signal is Σ c[k] Pₖ(2θ − 1), where θ runs from 0 at its start to 1 at its end.
"""

from math import comb

import numpy as np
from numpy.polynomial import legendre

from realize._core.arrays import Array

# Stages of the Radau IIA method, and so the degree of every polynomial.
DEGREE = 11
TERMS = DEGREE + 1
# The jumps of this many Taylor coefficients are kept for each breaking point.
JUMPS = 6


def interpolation_matrix(fractions: Array) -> Array:
    """The matrix that takes values at these fractions of a step to Legendre coefficients."""
    return np.linalg.inv(legendre.legvander(2 * fractions - 1, len(fractions) - 1))


def _radau_abscissae() -> Array:
    """The start of the step, then the zeros of P[DEGREE] − P[DEGREE − 1]."""
    difference = legendre.Legendre.basis(DEGREE) - legendre.Legendre.basis(DEGREE - 1)
    zeros = difference.roots().real
    zeros -= difference(zeros) / difference.deriv()(zeros)
    return np.concatenate([[0.0], (zeros[:-1] + 1) / 2, [1.0]])


ABSCISSAE = _radau_abscissae()
FROM_VALUES = np.ascontiguousarray(interpolation_matrix(ABSCISSAE))

# Entry [j, k] is Taylor coefficient j of polynomial k, at either end of the step.
AT_END = np.array(
    [[comb(k, j) * comb(k + j, j) for k in range(TERMS)] for j in range(JUMPS)], float
)
AT_START = AT_END * (-1.0) ** np.add.outer(np.arange(JUMPS), np.arange(TERMS))

# Bonnet's recurrence: P[k + 1] = A[k] x P[k] − B[k] P[k − 1].
RECURRENCE_A = (2 * np.arange(TERMS) + 1) / (np.arange(TERMS) + 1)
RECURRENCE_B = np.arange(TERMS) / (np.arange(TERMS) + 1)
