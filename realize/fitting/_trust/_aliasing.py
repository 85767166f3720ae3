"""Echoes that come too late for the grid, as a loop reveals them.

A grid with the step Δf cannot tell an echo from one that is 1/Δf later. A sum of paths takes the
earlier one, fits the samples, and is wrong between them, with no trace in its residual. A small
loop ties the late echoes to the early ones. If the two differ much more between the samples than on
them, the difference is charged to the paths, which needed many parameters to mimic the loop.
"""

from collections.abc import Iterable
from operator import attrgetter

import numpy as np

from realize._core.arrays import Array
from realize.fitting._candidate import Candidate
from realize.fitting._policy import EVIDENCE
from realize.fitting._problem import as_rows


def aliased_cost(fit: Candidate, others: Iterable[Candidate], most: float) -> float:
    """What `fit` misses between the samples, according to the most accurate loop among `others`.

    A loop counts if it has at most `most` parameters, and little freedom between the samples.
    """
    for loop in sorted(others, key=attrgetter("cost")):
        if loop.cost > EVIDENCE.alternative_cost:
            break
        if (
            "loop" in loop.structure
            and loop.parameter_count <= most
            and loop.excess_between < loop.cost
        ):
            on_samples = np.linalg.norm(fit.residual - loop.residual) ** 2
            between = np.linalg.norm(_between_samples(fit) - _between_samples(loop)) ** 2
            return max(float(between - on_samples), 0.0)
    return 0.0


def _between_samples(fit: Candidate) -> Array:
    """The weighted response halfway between the samples."""
    problem, (omega, weights) = fit.problem, fit.problem.midpoints
    inside = (omega > problem.omega[0]) & (omega < problem.omega[-1])
    response = as_rows(fit.model()(1j * omega[inside] * problem.omega_unit))
    return weights[:, inside] * response / problem.gain
