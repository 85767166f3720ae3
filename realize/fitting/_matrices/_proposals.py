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
from realize.fitting._matrices._starts import dominant_series, scalar_mode
from realize.fitting._policy import MATRIX_PROPOSALS as POLICY
from realize.fitting._problem import ResponseProblem
from realize.models import Parameter, Structure


def parameter_starts(
    problem: ResponseProblem, structure: Structure, hints: Sequence[Array]
) -> tuple[ScaledStructure, list[Array]]:
    """The structure in the problem's units, and values of its parameters to start from."""
    grids = [_grid(problem, parameter) for parameter in structure.parameters]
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
    starts = list(hints) or _scan_minima(
        problem, scaled, [g / u for g, u in zip(grids, scaled.units, strict=True)]
    )
    guessed = [parameter.value for parameter in structure.parameters]
    if any(value is not None for value in guessed):
        own = [
            s if v is None else v / u
            for v, s, u in zip(guessed, starts[0], scaled.units, strict=True)
        ]
        starts = [np.array(own), *(start for start in starts if not np.allclose(start, own))]
    scaled = ScaledStructure.of(structure, problem, scaled.values(starts[0]))
    if structure.name == "custom":
        mode = scalar_mode(
            scaled.terms(problem.s, starts[0]), *dominant_series(problem, problem.target)
        )[0]
        # The first term is the pivot, unless the data has almost no use for it.
        if abs(mode[0]) < POLICY.least_pivot * np.abs(mode).max():
            scaled = replace(scaled, pivot=int(np.abs(mode).argmax()))
    return scaled, starts


def _grid(problem: ResponseProblem, parameter: Parameter) -> Array:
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

    starts = [np.array([grid[len(grid) // 2] for grid in grids])]
    free = [k for k, grid in enumerate(grids) if len(grid) > 1]
    for k in free * (POLICY.sweeps if len(free) > 1 else 1):
        trials = np.tile(starts[0], (len(grids[k]), 1))
        trials[:, k] = grids[k]
        costs = np.nan_to_num([cost(trial) for trial in trials], nan=np.inf)
        starts = list(trials[highest_peaks(-costs, POLICY.minima)]) or starts
    return starts
