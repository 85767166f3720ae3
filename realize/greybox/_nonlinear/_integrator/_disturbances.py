"""Disturbances, sampled exactly on a grid, with polynomials in between.

The samples are a smooth function of the parameters and of fixed standard normal draws.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import linalg

from realize._core.arrays import Array
from realize._core.jit import entry
from realize.greybox._model._arguments import Named
from realize.greybox._model._noise import companion_form, shaping_filter, stationary_factor
from realize.greybox._nonlinear._structure._index_reduction import ReducedDAE
from realize.linalg.exponentials import exponential_integrals

# The step times the fastest rate, by how many derivatives the roughest signal has left over.
# Each keeps the variance that is lost between the samples near 1% or below.
_FINENESS = (0.3, 0.03, 0.4)
_FEWEST_PARTS = (4, 4, 1)
MOST_PARTS = 200


@dataclass(frozen=True)
class DisturbanceFilter:
    """The filter s′ = A s + G v of one disturbance, which starts as `start` times a draw.

    `readings` s are the disturbance and some derivatives; for a `white` one, its integral.
    """

    A: Array
    G: Array
    start: Array
    readings: Array
    white: bool
    spare: int


def disturbance_filters(
    reduced: ReducedDAE, values: dict[str, float]
) -> tuple[DisturbanceFilter, ...]:
    p, sources = Named(values, "parameters"), []
    for place, (name, disturbance) in enumerate(reduced.model.disturbances.items()):
        top, bottom = shaping_filter(disturbance, p, name)
        A, G, reading, direct = companion_form(top, bottom)
        settled = stationary_factor(A, G[:, None], discrete=False)
        start = 0 * A if settled is None else _smooth_root(settled @ settled.T)
        excess, needed = len(bottom) - len(top), reduced.highest("w", place)
        if excess:
            count = min(excess, needed + 2)
            readings = np.array([reading @ np.linalg.matrix_power(A, k) for k in range(count)])
        else:
            # The gain goes into the reading, so that it may be zero.
            gain = direct or 1.0
            A, G = np.pad(np.vstack([A, reading / gain]), [(0, 0), (0, 1)]), np.append(G, 1.0)
            start, readings = linalg.block_diag(start, 0.0), direct * np.eye(len(A))[-1:]
        sources.append(
            DisturbanceFilter(A, G, start, readings, not excess, min(excess - needed, 2))
        )
    return tuple(sources)


def _smooth_root(covariance: Array) -> Array:
    """Unlike a basis of eigenvectors, the symmetric root does not flip with the parameters."""
    sizes = np.sqrt(np.abs(np.diagonal(covariance, axis1=-2, axis2=-1)))[..., None]
    units = np.where(sizes > 0, sizes, 1.0)
    values, vectors = np.linalg.eigh(covariance / units / units.swapaxes(-1, -2))
    return sizes * (vectors * np.sqrt(values.clip(0))[..., None, :]) @ vectors.swapaxes(-1, -2)


def parts_needed(sources: tuple[DisturbanceFilter, ...], steps: Array, model_rate: float) -> Array:
    """Into how many parts each step between two samples should be cut."""
    parts = np.ones(len(steps))
    for source in sources:
        spare, rate = max(source.spare, 0), np.abs(np.linalg.eigvals(source.A)).max()
        # White noise has no time scale but that of the model.
        rate = rate if spare else max(rate, model_rate)
        parts = np.maximum(parts, np.ceil(steps * rate / _FINENESS[spare] - 1e-6))
        parts = np.maximum(parts, _FEWEST_PARTS[spare])
    return parts


def first_values(source: DisturbanceFilter, state: Array, order: int) -> Array:
    """A derivative of the disturbance at the start. What is white there counts as zero."""
    if source.white or order >= len(source.readings):
        return np.zeros(state.shape[1:])
    return source.readings[order] @ state


def polynomials(
    source: DisturbanceFilter, state: Array, steps: Array, draws: Array
) -> tuple[Array, Array]:
    """Coefficients in shape (steps, powers, lanes), and the state after the last step."""
    rounded = np.round(steps / steps.max(), 10)
    _, firsts, kinds = np.unique(rounded, return_index=True, return_inverse=True)
    growth, Q = exponential_integrals(source.A, np.outer(source.G, source.G), steps[firsts])
    states = np.empty((len(steps) + 1, *state.shape))
    states[0] = state
    _advance(growth, np.ascontiguousarray(_smooth_root(Q)), kinds, draws, states)
    known, count = source.readings @ states, len(source.readings)
    scales = steps[:, None] ** np.arange(2 * count)
    weights = _hermite(count) * np.tile(scales[:, None, :count], 2) / scales[:, :, None]
    coefficients = weights[..., :count] @ known[:-1] + weights[..., count:] @ known[1:]
    return coefficients[:, 1:] if source.white else coefficients, states[-1]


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
def _advance(growth: Array, roots: Array, kinds: Array, draws: Array, states: Array) -> None:
    for k in range(len(kinds)):
        for row in range(states.shape[1]):
            for i in range(states.shape[2]):
                total = states[k, row, i]
                for j in range(states.shape[1]):
                    total += growth[kinds[k], row, j] * states[k, j, i]
                    total += roots[kinds[k], row, j] * draws[k, j, i]
                states[k + 1, row, i] = total
