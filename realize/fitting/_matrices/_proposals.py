"""Where the delays and other parameters of a given structure are proposed.

Each is scanned with a model of one mode, which is a linear fit. The delays of loops come from
`_quotients` instead, as `hints`.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from realize._core.arrays import Array
from realize._estimation.delay_grid import highest_peaks, longest_unsigned_delay
from realize.errors import FitError
from realize.fitting._matrices._solution import ScaledStructure
from realize.fitting._policy import MATRICES
from realize.fitting._policy import MATRIX_PROPOSALS as POLICY
from realize.fitting._problem import ResponseProblem
from realize.models import Parameter, Structure


def parameter_starts(
    problem: ResponseProblem, structure: Structure, hints: Sequence[Array]
) -> tuple[ScaledStructure, list[Array]]:
    """The structure in the problem's units, and values of its parameters to start from."""
    grids = [parameter_grid(problem, parameter) for parameter in structure.parameters]
    middle = np.array([grid[len(grid) // 2] for grid in grids])
    with np.errstate(all="ignore"):
        terms = structure(problem.s * problem.omega_unit, middle)
    if not np.isfinite(terms).all():
        hz = problem.omega[~np.isfinite(terms).all(axis=1)][0] * problem.omega_unit / (2 * np.pi)
        raise FitError(
            f"A function of the {structure.name} structure is not finite at {hz:g} Hz. "
            "Leave that sample out, as in data[data.hz > 0], or bound the parameters."
        )
    scaled = ScaledStructure.of(structure, problem, middle)
    starts = list(hints) or _scan_minima(problem, scaled, grids)
    guessed = np.array([parameter.value for parameter in structure.parameters], dtype=float)
    if not np.isnan(guessed).all():
        own = np.where(np.isnan(guessed), starts[0], guessed / scaled.units)
        starts = [own, *(start for start in starts if not np.allclose(start, own))]
    scaled = ScaledStructure.of(structure, problem, scaled.values(starts[0]))
    if structure.name == "custom":
        series, weights = dominant_series(problem, problem.target)
        mode = scalar_mode(scaled.terms(problem.s, starts[0]), series, weights)[0]
        # The first term is the pivot, unless the data has almost no use for it.
        if abs(mode[0]) < POLICY.least_pivot * np.abs(mode).max():
            scaled = replace(scaled, pivot=int(np.abs(mode).argmax()))
    return scaled, starts


def parameter_grid(problem: ResponseProblem, parameter: Parameter) -> Array:
    """Values of a parameter to scan, in the user's units."""
    (lower, upper), omega = parameter.bounds, problem.omega * problem.omega_unit
    if parameter.fixed:
        return np.array([lower])
    if parameter.is_delay:
        lower = max(lower, 0.0)
        if not np.isfinite(upper):
            upper = lower + longest_unsigned_delay(omega)
        step = np.pi / POLICY.steps_per_half_turn / (problem.typical_omega * problem.omega_unit)
        return np.linspace(lower, upper, int(np.clip((upper - lower) / step, *POLICY.delay_points)))
    if np.isfinite(upper - lower):
        if lower > 0 and upper > POLICY.logarithmic_ratio * lower:
            return np.geomspace(lower, upper, POLICY.logarithmic_points)
        return np.linspace(lower, upper, POLICY.even_points + 2)[1:-1]
    # Nothing says whether it is a time, a rate or a pure number, so all three sizes are covered.
    scales = [x**k for x in (1.0, omega[-1], omega[omega > 0][0]) for k in (-1, 1)]
    sizes = np.unique(np.outer(scales, np.geomspace(*POLICY.unbounded)))
    if np.isfinite(lower) or np.isfinite(upper):
        return lower + sizes if np.isfinite(lower) else upper - sizes[::-1]
    return np.concatenate([-sizes[::-1], sizes])


def _scan_minima(
    problem: ResponseProblem, scaled: ScaledStructure, grids: list[Array]
) -> list[Array]:
    """The best minima of a one-mode fit, scanning one parameter at a time."""
    series, weights = dominant_series(problem, problem.target)

    def cost(p: Array) -> float:
        with np.errstate(all="ignore"):
            terms = scaled.terms(problem.s, p)
            return scalar_mode(terms, series, weights)[1] if np.isfinite(terms).all() else np.inf

    grids = [grid / unit for grid, unit in zip(grids, scaled.units, strict=True)]
    starts = [np.array([grid[len(grid) // 2] for grid in grids])]
    free = [k for k, grid in enumerate(grids) if len(grid) > 1]
    for k in free * (POLICY.sweeps if len(free) > 1 else 1):
        trials = np.tile(starts[0], (len(grids[k]), 1))
        trials[:, k] = grids[k]
        costs = np.nan_to_num([cost(trial) for trial in trials], nan=np.inf)
        starts = list(trials[highest_peaks(-costs, POLICY.minima)]) or starts
    return starts


def scalar_mode(
    terms: Array, series: Array, weights: Array, *, real: bool = True
) -> tuple[Array, float]:
    """Coefficients a with weights / (terms @ a) ≈ series, and the squared error left.

    Near a solution, series − weights / K equals (series·K − weights) / K, which is linear in a once
    the divisor is taken from the pass before. The data itself gives the first divisor.
    """
    best, cost = np.ones(terms.shape[1]), np.inf
    emphasis = np.abs(series) / np.where(weights > 0, weights, np.inf)
    for _ in range(MATRICES.mode_passes):
        matrix, target = terms * (series * emphasis)[:, None], weights * emphasis + 0j
        if real:
            matrix = np.vstack([matrix.real, matrix.imag])
            target = np.append(target.real, target.imag)
        scale = np.linalg.norm(matrix, axis=0) + 1e-300
        coefficients = np.linalg.lstsq(matrix / scale, target)[0] / scale
        denominator = terms @ coefficients
        if not denominator.all():
            break
        shape = weights / denominator
        gain = np.vdot(shape, series) / np.vdot(shape, shape)
        gain = (gain.real if real else gain) or 1.0
        if (error := float(np.linalg.norm(series - gain * shape) ** 2)) < cost:
            best, cost = coefficients / gain, error
        emphasis = np.abs(1 / denominator)
    return best, cost


def dominant_series(problem: ResponseProblem, weighted: Array) -> tuple[Array, Array]:
    """The strongest entry of a weighted response, and its weights."""
    entry = int(np.linalg.norm(weighted, axis=1).argmax())
    return weighted[entry], problem.weights[entry]
