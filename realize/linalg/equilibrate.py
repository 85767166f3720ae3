"""Ruiz's equilibration: row and column factors after which each largest entry is near 1.

Every function takes the moduli of one matrix or of a stack of them, and returns factors that are
shaped to multiply it: ``rows * magnitudes * columns``. Empty rows and columns keep their factor.
"""

import numpy as np

from realize._core.arrays import Array

_MAX_EXACT_SWEEPS = 8


def largest_entries(magnitudes: Array, axis: int) -> Array:
    """The maxima along `axis`, which is kept with length 1. A maximum of zero becomes 1."""
    largest = magnitudes.max(axis=axis, keepdims=True, initial=0.0)
    return np.where(largest > 0, largest, 1.0)


def nearest_power_of_two(value: Array | float) -> Array:
    """Positive factors rounded so that scaling by them is exact."""
    return np.exp2(np.round(np.log2(value)))


def ruiz_factors(
    magnitudes: Array,
    sweeps: int,
    start: tuple[Array, Array] | None = None,
    *,
    alternate: bool = False,
) -> tuple[Array, Array]:
    """The factors after some sweeps, each of which divides by the roots of the largest entries.

    They begin at `start`, or at 1. With `alternate`, the columns see the rows of the same sweep.
    """
    rows, columns = start or _unit_factors(magnitudes)
    for _ in range(sweeps):
        scaled = rows * magnitudes * columns
        rows = rows / np.sqrt(largest_entries(scaled, -1))
        if alternate:
            scaled = rows * magnitudes * columns
        columns = columns / np.sqrt(largest_entries(scaled, -2))
    return rows, columns


def ruiz_powers_of_two(magnitudes: Array) -> tuple[Array, Array]:
    """Factors that scale without rounding. The sweeps work on exponents, until those settle."""
    rows, columns = _unit_factors(magnitudes)
    for _ in range(_MAX_EXACT_SWEEPS):
        scaled = rows * magnitudes * columns
        steps = [np.frexp(scaled.max(axis=axis, keepdims=True))[1] // 2 for axis in (-1, -2)]
        if max(np.abs(step).max(initial=0) for step in steps) < 2:
            break
        rows, columns = np.ldexp(rows, -steps[0]), np.ldexp(columns, -steps[1])
    return rows, columns


def _unit_factors(magnitudes: Array) -> tuple[Array, Array]:
    *stack, height, width = magnitudes.shape
    return np.ones((*stack, height, 1)), np.ones((*stack, 1, width))
