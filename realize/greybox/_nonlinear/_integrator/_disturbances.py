"""Disturbances, sampled exactly on a grid and joined by Hermite polynomials.

The samples are a smooth function of the parameters and of fixed standard normal draws.
"""

import math
import warnings
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import linalg

from realize._core.arrays import Array
from realize._core.checks import number
from realize._core.jit import entry
from realize.errors import InputError, RealizeWarning
from realize.greybox._model._arguments import Values
from realize.greybox._model._model import parameters_of
from realize.greybox._model._noise import companion_form, shaping_filters, stationary_factor
from realize.greybox._nonlinear._structure._index_reduction import ReducedDAE
from realize.greybox._nonlinear._structure._initialization import Initialization
from realize.linalg.exponentials import exponential_integrals

# By a filter's `smoothness`: the longest step of the grid times the fastest rate, and the fewest
# steps between two samples. They keep the variance that is lost near 1% or below.
_STEP_TIMES_RATE = (0.3, 0.03, 0.4)
_MIN_PARTS = (4, 4, 1)
_MAX_PARTS = 200


@dataclass(frozen=True)
class DisturbanceFilter:
    """The shaping filter s′ = A s + G v of one disturbance, with s(0) = `start` times a draw.

    `readings` @ s gives the disturbance and some derivatives; for a `white` one, its integral.
    `smoothness` is the pole excess less the highest derivative that the model reads, up to 2.
    """

    A: Array
    G: Array
    start: Array
    readings: Array
    white: bool
    smoothness: int


def disturbance_filters(reduced: ReducedDAE, values: Values) -> tuple[DisturbanceFilter, ...]:
    """The filter of each disturbance at the parameters `values`, stationary if it is stable."""
    filters, p = [], parameters_of(reduced.model, values)
    for place, (numerator, denominator) in enumerate(shaping_filters(reduced.model, p)):
        A, G, reading, direct = companion_form(numerator, denominator)
        stationary = stationary_factor(A, G[:, None], discrete=False)
        start = 0 * A if stationary is None else _symmetric_root(stationary @ stationary.T)
        excess, needed = len(denominator) - len(numerator), reduced.highest_order("w", place)
        if excess:
            count = min(excess, needed + 2)
            readings = np.array([reading @ np.linalg.matrix_power(A, k) for k in range(count)])
        else:
            # The gain goes into the reading, so that it may be zero.
            gain = direct or 1.0
            A, G = np.pad(np.vstack([A, reading / gain]), [(0, 0), (0, 1)]), np.append(G, 1.0)
            start, readings = linalg.block_diag(start, 0.0), direct * np.eye(len(A))[-1:]
        smoothness = min(excess - needed, 2)
        filters.append(DisturbanceFilter(A, G, start, readings, not excess, smoothness))
    return tuple(filters)


def draws_per_step(start: Initialization, steps: Array, noise_step: float | None) -> Array:
    """Into how many parts each step is cut. That is fixed, so all parameters share the draws."""
    if noise_step is not None:
        if not number(noise_step, "noise_step") > 1e-8 * steps.sum():
            raise InputError(f"noise_step is {noise_step:g} s. Give a longer, positive time.")
        return np.ceil(steps / noise_step - 1e-6).clip(1)
    parts, model_rate = np.ones(len(steps)), np.abs(start.eigenvalues()).max(initial=0.0)
    for source in disturbance_filters(start.reduced, start.reduced.model.values):
        smoothness, rate = max(source.smoothness, 0), np.abs(np.linalg.eigvals(source.A)).max()
        # White noise has no time scale but that of the model.
        rate = rate if smoothness else max(rate, model_rate)
        parts = np.maximum(parts, np.ceil(steps * rate / _STEP_TIMES_RATE[smoothness] - 1e-6))
        parts = np.maximum(parts, _MIN_PARTS[smoothness])
    if parts.max() > _MAX_PARTS:
        text = (
            f"The disturbances are drawn only {_MAX_PARTS} times between two samples, so fast "
            f"variables vary too little. If they matter, pass noise_step={min(steps / parts):.2g}."
        )
        warnings.warn(text, RealizeWarning, stacklevel=4)
    return parts.clip(max=_MAX_PARTS)


def sample_path(
    source: DisturbanceFilter, state: Array, steps: Array, draws: Array
) -> tuple[Array, Array]:
    """One path for each realization, from the filter's `state` and standard normal `draws`.

    Returns coefficients in shape (steps, powers, realizations), and the state after the last step.
    """
    rounded = np.round(steps / steps.max(), 10)
    _, firsts, kinds = np.unique(rounded, return_index=True, return_inverse=True)
    growth, Q = exponential_integrals(source.A, np.outer(source.G, source.G), steps[firsts])
    states = np.empty((len(steps) + 1, *state.shape))
    states[0] = state
    _propagate(growth, np.ascontiguousarray(_symmetric_root(Q)), kinds, draws, states)
    known, count = source.readings @ states, len(source.readings)
    scales = steps[:, None] ** np.arange(2 * count)
    weights = _hermite(count) * np.tile(scales[:, None, :count], 2) / scales[:, :, None]
    coefficients = weights[..., :count] @ known[:-1] + weights[..., count:] @ known[1:]
    return coefficients[:, 1:] if source.white else coefficients, states[-1]


def _symmetric_root(covariance: Array) -> Array:
    """A factor of each covariance that, unlike its eigenvectors, is smooth in the parameters."""
    sizes = np.sqrt(np.abs(np.diagonal(covariance, axis1=-2, axis2=-1)))[..., None]
    units = np.where(sizes > 0, sizes, 1.0)
    values, vectors = np.linalg.eigh(covariance / units / units.swapaxes(-1, -2))
    return sizes * (vectors * np.sqrt(values.clip(0))[..., None, :]) @ vectors.swapaxes(-1, -2)


@cache
def _hermite(count: int) -> Array:
    """From `count` derivatives at 0 and at 1 to the coefficients of a polynomial."""
    conditions = [
        [math.perm(power, order) * end ** max(power - order, 0) for power in range(2 * count)]
        for end in (0, 1)
        for order in range(count)
    ]
    return np.linalg.inv(conditions)


@entry
def _propagate(growth: Array, roots: Array, kinds: Array, draws: Array, states: Array) -> None:
    """Fill `states` by s[k + 1] = s[k] + growth s[k] + root draws[k], for each step's kind."""
    for k in range(len(kinds)):
        for row in range(states.shape[1]):
            for i in range(states.shape[2]):
                total = states[k, row, i]
                for j in range(states.shape[1]):
                    total += growth[kinds[k], row, j] * states[k, j, i]
                    total += roots[kinds[k], row, j] * draws[k, j, i]
                states[k + 1, row, i] = total
