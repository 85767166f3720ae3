"""Structured Loewner interpolation, after chapters 6 to 8 of B. Unger's thesis (TU Berlin)."""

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
