"""The grid on which the free parameters of a structure are scanned."""

import warnings
from dataclasses import dataclass

import numpy as np

from realize._core.arrays import Array
from realize._estimation.delay_grid import nyquist_delay
from realize.errors import InputError, RealizeWarning
from realize.models import Parameter, Structure

_MAX_POINTS = 4096
# For one free parameter; with more, each gets a root of it.
_MIN_POINTS = 100
# The cost has a minimum in about every turn of phase at the highest frequency.
_POINTS_PER_TURN = 12


@dataclass(frozen=True)
class _Range:
    lower: float
    upper: float
    points_needed: float = 1.0
    logarithmic: bool = False


def scan_axes(structure: Structure, s: Array) -> list[Array]:
    """The values to try for each parameter, given the points `s` of all samples."""
    if all(parameter.fixed for parameter in structure.parameters):
        raise InputError(
            f"{structure!r} has no free parameter. Give bounds or None in place of a number, or "
            "call interpolate."
        )
    omega = np.unique(np.abs(s))
    ranges = [_range(structure, parameter, omega) for parameter in structure.parameters]
    scanned = np.array([each.lower < each.upper for each in ranges])
    share = 1 / max(scanned.sum(), 1)
    needed = np.array([each.points_needed for each in ranges])
    counts = np.where(scanned, np.maximum(needed, _MIN_POINTS**share), 1)
    if (total := counts.prod()) > _MAX_POINTS:
        counts = np.where(scanned, np.maximum(counts * (_MAX_POINTS / total) ** share, 2), 1)
    if (2 * counts < needed).any():
        warnings.warn(
            f"A safe scan needs {total:.3g} points, but only about {_MAX_POINTS} are tried, so "
            "the best minimum may be missed. Give narrower bounds.",
            RealizeWarning,
            stacklevel=3,
        )
    return [
        _axis(parameter, each, int(np.ceil(count - 1e-6)))
        for parameter, each, count in zip(structure.parameters, ranges, counts, strict=True)
    ]


def _axis(parameter: Parameter, span: _Range, count: int) -> Array:
    values = (np.geomspace if span.logarithmic else np.linspace)(span.lower, span.upper, count)
    guess = [] if parameter.value is None else [parameter.value]
    return np.unique(np.clip([*values, *guess], *parameter.bounds))


def _range(structure: Structure, parameter: Parameter, omega: Array) -> _Range:
    lower, upper = parameter.bounds
    if parameter.is_delay:
        # Beyond this, the phase moves by more than half a turn between typical neighbours.
        resolvable = nyquist_delay(omega) if len(omega) > 1 else np.pi / omega[0]
        lower = lower if np.isfinite(lower) else min(0.0, upper - resolvable)
        upper = upper if np.isfinite(upper) else lower + resolvable
        return _Range(lower, upper, 1 + _POINTS_PER_TURN * (upper - lower) * omega[-1] / 2 / np.pi)
    if structure.name == "viscoelastic" and not parameter.fixed:
        # A relaxation time far outside the band acts like 0 or like infinity.
        lower = lower or min(0.01 / omega[-1], upper / 100)
        upper = upper if np.isfinite(upper) else max(100 / omega[omega > 0][0], 100 * lower)
        return _Range(lower, upper, logarithmic=True)
    if np.isfinite([lower, upper]).all():
        return _Range(lower, upper, logarithmic=0 < 1000 * lower < upper)
    if parameter.value is None:
        raise InputError(
            f"{parameter.name} has no range to scan. Give it finite bounds, or a first guess as "
            f"in Parameter({parameter.name!r}, 1.0)."
        )
    return _Range(parameter.value, parameter.value)
