"""Parameters of a structure from the mismatch of its interpolant on test data: section 8.3."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import minimum_filter
from scipy.optimize import least_squares

from realize._core.arrays import Array, frozen
from realize.errors import FitError, InputError, RealizeWarning, SingularError
from realize.interpolation._exact import interpolate_all
from realize.interpolation._interpolate import checked_structure
from realize.interpolation._problem import make_problem
from realize.interpolation._samples import Samples, as_whole_samples
from realize.interpolation._scan import scan_axes
from realize.models import Structure

_REFINED_MINIMA = 5
# Stands in for the mismatch where no interpolant exists, since least squares needs a number.
_FAR = 1e6


@dataclass(frozen=True, eq=False)
class ParameterEstimate:
    """The result of `estimate_parameters`.

    Attributes
    ----------
    structure : Structure
        With the best values, ready for `interpolate`.
    cost : float
        Σ ‖H(ζ) − model(ζ)‖² over the test points ζ, with those values.
    scan_values : ndarray, shape (scanned, parameters)
        The values that were scanned, fixed parameters included.
    scan_costs : ndarray, shape (scanned,)
        The cost at each; infinite where no interpolant exists.
    """

    structure: Structure
    cost: float
    scan_values: Array
    scan_costs: Array


def estimate_parameters(data: Any, test_data: Any, structure: Structure) -> ParameterEstimate:
    """Find the parameters for which the interpolant of `data` best predicts `test_data`.

    The free parameters are scanned on a grid, and the best minima are refined.

    Parameters
    ----------
    data : FrequencyResponse, skrf.Network, control.FRD or Samples
        A few samples, which are all interpolated. Too many let any parameter predict well.
    test_data : the same
        Samples at other frequencies.
    structure : Structure
        A delay without an upper bound is scanned over π/Δω, where Δω is the median spacing of
        all samples. A custom parameter needs finite bounds or a first guess.

    Returns
    -------
    ParameterEstimate

    Examples
    --------
    >>> from realize import FrequencyResponse, structures
    >>> omega = np.linspace(0.3, 4, 9)
    >>> both = FrequencyResponse(1 / (1j * omega + 1 + 0.5 * np.exp(-2j * omega)), omega=omega)
    >>> test = np.arange(9) % 3 > 0
    >>> estimate_parameters(both[~test], both[test], structures.state_delay()).structure
    <Structure: state_delay, delay = 2>
    """
    samples, test = as_whole_samples(data)[0], as_whole_samples(test_data)[0]
    structure = checked_structure(structure)
    _check_data(samples, test)
    axes = scan_axes(structure, np.concatenate([samples.s, test.s]))
    mismatch = _Mismatch(samples, test, structure)
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    costs = np.array([mismatch.cost(values) for values in grid])
    if not np.isfinite(costs).any():
        raise FitError(
            f"No interpolant exists for any scanned value of {structure!r}. Change the bounds or "
            f"the samples. The last attempt ended with: {mismatch.failure}"
        )
    starts = grid[_minima(costs.reshape([len(axis) for axis in axes]))[:_REFINED_MINIMA]]
    best = min((_refined(mismatch, start, axes) for start in starts), key=mismatch.cost)
    unit = mismatch.scale**2
    return ParameterEstimate(
        structure.with_values(best), mismatch.cost(best) * unit, frozen(grid), frozen(costs * unit)
    )


def _check_data(samples: Samples, test: Samples) -> None:
    if (samples.outputs, samples.inputs) != (test.outputs, test.inputs):
        raise InputError(f"{samples!r} and {test!r} differ in size. Sample one system twice.")
    if np.isin(test.s, [samples.s, samples.s.conj()]).all():
        raise InputError(
            "Every test point is interpolated, so any parameter would fit. Give test_data at "
            "other frequencies."
        )


class _Mismatch:
    """The terms of (8.14) as a function of the parameters, relative to the largest test sample."""

    def __init__(self, samples: Samples, test: Samples, structure: Structure) -> None:
        self._samples, self._test, self.structure = samples, test, structure
        self.scale = np.abs(test.values).max() or np.float64(1)
        self.failure = "a pole at a test point."

    def terms(self, values: Array) -> Array:
        structure, target = self.structure.with_values(values), self._test.values / self.scale
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            # They would be the same for each value; `interpolate` gives them once.
            warnings.simplefilter("ignore", RealizeWarning)
            problem = make_problem([self._samples], structure, np.zeros(target.shape[1:]), True)
            try:
                pencil = interpolate_all(problem).pencil
            except SingularError as error:
                self.failure = str(error)
                return np.full(2 * target.size, np.inf)
            response = pencil(problem.h(self._test.s)) * (problem.magnitude / self.scale)
            terms = (response - target).ravel().view(float)
        return np.where(np.isfinite(terms), terms, np.inf)

    def cost(self, values: Array) -> float:
        with np.errstate(over="ignore"):
            return float(np.sum(self.terms(values) ** 2))


def _minima(costs: Array) -> Array:
    """Flat indices of the local minima, the lowest first."""
    lowest = minimum_filter(costs, size=3, mode="nearest")
    found = np.flatnonzero((costs == lowest) & np.isfinite(costs))
    return found[np.argsort(costs.ravel()[found], kind="stable")]


def _refined(mismatch: _Mismatch, start: Array, axes: list[Array]) -> Array:
    """Least squares in units of the local grid step, so that no unit of time matters."""
    parameters = mismatch.structure.parameters
    free = np.array([not parameter.fixed for parameter in parameters])
    lower, upper = np.array([parameter.bounds for parameter in parameters]).T
    steps = np.array([_step(axis, value) for axis, value in zip(axes, start, strict=True)])

    def values_at(offsets: Array) -> Array:
        values = start.copy()
        values[free] += (offsets - 1) * steps[free]
        return np.clip(values, lower, upper)

    # The offsets start at 1, because the first trust region is as large as the start.
    solution = least_squares(
        lambda offsets: np.clip(mismatch.terms(values_at(offsets)), -_FAR, _FAR),
        np.ones(free.sum()),
        bounds=tuple(1 + ((bound - start) / steps)[free] for bound in (lower, upper)),
        diff_step=1e-6,
        xtol=1e-12,
        ftol=1e-12,
        gtol=1e-15,
        max_nfev=60,
    )
    return min(start, values_at(solution.x), key=mismatch.cost)


def _step(axis: Array, value: float) -> float:
    others = axis[axis != value]
    return float(np.abs(others - value).min()) if others.size else 0.1 * abs(value) or 1.0
