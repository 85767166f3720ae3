"""Parameters of a structure from the mismatch of its interpolant on test data: section 8.3."""

import logging
import warnings
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import minimum_filter
from scipy.optimize import least_squares

from realize._core.arrays import Array, frozen
from realize._estimation.delay_grid import nyquist_delay
from realize.errors import FitError, InputError, RealizeWarning, SingularError
from realize.interpolation._all_samples import interpolate_all
from realize.interpolation._data import Samples, SamplesLike, as_whole_samples, scaled_problem
from realize.interpolation._interpolate import checked_structure
from realize.interpolation._policy import POLICY
from realize.models import Parameter, Structure

logger = logging.getLogger(__name__)

# Stands in for the mismatch where no interpolant exists, since least squares needs a number.
_NO_INTERPOLANT = 1e6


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


def estimate_parameters(
    data: SamplesLike, test_data: SamplesLike, structure: Structure
) -> ParameterEstimate:
    """Find the parameters for which the interpolant of `data` best predicts `test_data`.

    The cost (8.14) is scanned on a grid of the free parameters, and its lowest minima are refined.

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
    if (samples.outputs, samples.inputs) != (test.outputs, test.inputs):
        raise InputError(f"{samples!r} and {test!r} differ in size. Sample one system twice.")
    if np.isin(test.s, [samples.s, samples.s.conj()]).all():
        raise InputError(
            "Every test point is interpolated, so any parameter would fit. Give test_data at "
            "other frequencies."
        )
    axes = _scan_axes(structure, np.concatenate([samples.s, test.s]))
    mismatch = _Mismatch(samples, test, structure)
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    costs = np.array([mismatch.cost(values) for values in grid])
    if not np.isfinite(costs).any():
        raise FitError(
            f"No interpolant exists for any scanned value of {structure!r}. Change the bounds or "
            f"the samples. The last attempt ended with: {mismatch.failure}"
        )
    lowest = minimum_filter(costs.reshape([len(axis) for axis in axes]), size=3, mode="nearest")
    minima = np.flatnonzero((costs == lowest.ravel()) & np.isfinite(costs))
    logger.info("Scanned %d parameter values, and found %d minima.", len(grid), len(minima))
    starts = grid[minima[np.argsort(costs[minima], kind="stable")][: POLICY.refined_minima]]
    best = min((_refine_minimum(mismatch, start, axes) for start in starts), key=mismatch.cost)
    unit = mismatch.scale**2
    return ParameterEstimate(
        structure.with_values(best), mismatch.cost(best) * unit, frozen(grid), frozen(costs * unit)
    )


class _Mismatch:
    """The terms of (8.14) as a function of the parameters, relative to the largest test sample."""

    def __init__(self, samples: Samples, test: Samples, structure: Structure) -> None:
        self._samples, self._test, self.structure = samples, test, structure
        self.scale = np.abs(test.values).max() or np.float64(1)
        self.failure = "a pole at a test point."

    def terms(self, values: Array) -> Array:
        """Real and imaginary parts of model − test data; infinite without an interpolant."""
        structure, target = self.structure.with_values(values), self._test.values / self.scale
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            # They would be the same for each value; `interpolate` gives them once.
            warnings.simplefilter("ignore", RealizeWarning)
            problem = scaled_problem([self._samples], structure, np.zeros(target.shape[1:]), True)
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


def _refine_minimum(mismatch: _Mismatch, start: Array, axes: list[Array]) -> Array:
    """The least-squares minimum near `start`, sought in grid steps so that no unit matters."""
    parameters = mismatch.structure.parameters
    free = np.array([not parameter.fixed for parameter in parameters])
    lower, upper = np.array([parameter.bounds for parameter in parameters]).T
    steps = np.array([_grid_step(axis, value) for axis, value in zip(axes, start, strict=True)])

    def values_at(offsets: Array) -> Array:
        values = start.copy()
        values[free] += (offsets - 1) * steps[free]
        return np.clip(values, lower, upper)

    # The offsets start at 1, because the first trust region is as large as the start.
    solution = least_squares(
        lambda offsets: np.clip(
            mismatch.terms(values_at(offsets)), -_NO_INTERPOLANT, _NO_INTERPOLANT
        ),
        np.ones(free.sum()),
        bounds=tuple(1 + ((bound - start) / steps)[free] for bound in (lower, upper)),
        diff_step=1e-6,
        xtol=1e-12,
        ftol=1e-12,
        gtol=1e-15,
        max_nfev=60,
    )
    return min(start, values_at(solution.x), key=mismatch.cost)


def _grid_step(axis: Array, value: float) -> float:
    """The distance from `value` to its nearest neighbour on the axis, or else a tenth of it."""
    others = axis[axis != value]
    return float(np.abs(others - value).min()) if others.size else 0.1 * abs(value) or 1.0


@dataclass(frozen=True)
class _ScanRange:
    lower: float
    upper: float
    points_needed: float = 1.0
    logarithmic: bool = False


def _scan_axes(structure: Structure, s: Array) -> list[Array]:
    """The values to try for each parameter, given the points `s` of all samples."""
    if all(parameter.fixed for parameter in structure.parameters):
        raise InputError(
            f"{structure!r} has no free parameter. Give bounds or None in place of a number, or "
            "call interpolate."
        )
    omega = np.unique(np.abs(s))
    ranges = [_scan_range(structure, parameter, omega) for parameter in structure.parameters]
    scanned = np.array([each.lower < each.upper for each in ranges])
    share = 1 / max(scanned.sum(), 1)
    needed = np.array([each.points_needed for each in ranges])
    counts = np.where(scanned, np.maximum(needed, POLICY.min_scan_points**share), 1)
    if (total := counts.prod()) > (limit := POLICY.max_scan_points):
        counts = np.where(scanned, np.maximum(counts * (limit / total) ** share, 2), 1)
    if (2 * counts < needed).any():
        warnings.warn(
            f"A safe scan needs {total:.3g} points, but only about {limit} are tried, so "
            "the best minimum may be missed. Give narrower bounds.",
            RealizeWarning,
            stacklevel=3,
        )
    axes = []
    for parameter, span, count in zip(structure.parameters, ranges, counts, strict=True):
        spaced = np.geomspace if span.logarithmic else np.linspace
        guess = [] if parameter.value is None else [parameter.value]
        values = [*spaced(span.lower, span.upper, int(np.ceil(count - 1e-6))), *guess]
        axes.append(np.unique(np.clip(values, *parameter.bounds)))
    return axes


def _scan_range(structure: Structure, parameter: Parameter, omega: Array) -> _ScanRange:
    """The bounds of a parameter, with open ends closed by what the frequencies can resolve."""
    lower, upper = parameter.bounds
    if parameter.is_delay:
        # Beyond this, the phase moves by more than half a turn between typical neighbours.
        resolvable = nyquist_delay(omega) if len(omega) > 1 else np.pi / omega[0]
        lower = lower if np.isfinite(lower) else min(0.0, upper - resolvable)
        upper = upper if np.isfinite(upper) else lower + resolvable
        points = 1 + POLICY.points_per_turn * (upper - lower) * omega[-1] / 2 / np.pi
        return _ScanRange(lower, upper, points)
    if structure.name == "viscoelastic" and not parameter.fixed:
        # A relaxation time far outside the band acts like 0 or like infinity.
        lower = lower or min(0.01 / omega[-1], upper / 100)
        upper = upper if np.isfinite(upper) else max(100 / omega[omega > 0][0], 100 * lower)
        return _ScanRange(lower, upper, logarithmic=True)
    if np.isfinite([lower, upper]).all():
        return _ScanRange(lower, upper, logarithmic=0 < 1000 * lower < upper)
    if parameter.value is None:
        raise InputError(
            f"{parameter.name} has no range to scan. Give it finite bounds, or a first guess as "
            f"in Parameter({parameter.name!r}, 1.0)."
        )
    return _ScanRange(parameter.value, parameter.value)
