"""Structured Loewner interpolation: models C (Σ hₖ(s) A[k])⁻¹ B, with K terms, through given data.

`_data` turns samples into interpolation conditions, `_all_samples` or `_greedy` partitions them,
`_loewner` builds the matrices, and `_truncation` removes redundancy and checks the result.
`_minimal` searches for the least size where truncation cannot find it. The thresholds are in
`_policy`. Numbers of sections, theorems and equations are those of B. Unger,
Well-Posedness and Realization Theory for Delay Differential-Algebraic Equations, TU Berlin, 2020.
"""

from realize.interpolation._data import Samples
from realize.interpolation._estimate import ParameterEstimate, estimate_parameters
from realize.interpolation._interpolate import Interpolant, interpolate
from realize.interpolation._projection import project

__all__ = [
    "Interpolant",
    "ParameterEstimate",
    "Samples",
    "estimate_parameters",
    "interpolate",
    "project",
]
