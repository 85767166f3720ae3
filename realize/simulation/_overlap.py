"""Compiled: steps longer than a delay, in which the channels read their own present.

The channels' polynomials z then solve z = Φ(z), with Φ one sweep. Φ is affine, so the generalized
conjugate residual method finds z even where repeating the sweep would diverge. Vectors hold each
channel in units of its peak, and are rows of the scratch array `directions`.
"""

import math

from realize._core.arrays import Array
from realize._core.jit import inner
from realize.simulation._basis import EPS, TERMS

# Search direction j takes two rows from _SEARCH + 2j on: itself, and its image under I − Φ.
_GUESS, _IMAGE, _SOLUTION, _RESIDUAL, _SEARCH = range(5)
MOST_SWEEPS = 40
ROWS = _SEARCH + 2 * MOST_SWEEPS


@inner
def propose(
    pieces: Array,
    piece: int,
    channels: Array,
    table: Array,
    values: Array,
    directions: Array,
    sweeps: int,
    rtol: float,
) -> bool:
    """Learn from the sweep just made, and put the next z into `piece`. True if that is the last."""
    size, row = directions.shape[1], _SEARCH + 2 * (sweeps - 2)
    usable = sweeps < MOST_SWEEPS
    for index in range(size):
        node, k = channels[index // TERMS], index % TERMS
        unit = 1 / table[node].peak if table[node].peak > 0 else 0.0
        image = values[node, k] * unit
        if sweeps == 0:
            directions[_GUESS, index] = 0.0 if k else table[node].state * unit
            directions[_SOLUTION, index] = 0.0
        elif sweeps == 1:
            directions[_IMAGE, index] = image
            directions[_RESIDUAL, index] = image - directions[_GUESS, index]
        else:
            directions[row + 1, index] = directions[row, index] - image + directions[_IMAGE, index]
    if sweeps > 1:
        for earlier in range(_SEARCH, row, 2):
            overlap = _dot(directions, row + 1, earlier + 1) / _dot(
                directions, earlier + 1, earlier + 1
            )
            _add(directions, row, -overlap, earlier)
            _add(directions, row + 1, -overlap, earlier + 1)
        square = _dot(directions, row + 1, row + 1)
        if square > (1e3 * EPS) ** 2:
            share = _dot(directions, _RESIDUAL, row + 1) / square
            _add(directions, _SOLUTION, share, row)
            _add(directions, _RESIDUAL, -share, row + 1)
        else:
            usable = False
    length = math.sqrt(_dot(directions, _RESIDUAL, _RESIDUAL))
    searching = sweeps > 0 and usable and length > max(1e-3 * rtol, 4 * EPS)
    for index in range(size):
        offset = directions[_SOLUTION, index]
        if searching:
            offset = directions[row + 2, index] = directions[_RESIDUAL, index] / length
        peak = table[channels[index // TERMS]].peak
        pieces[piece, index // TERMS, index % TERMS] = (directions[_GUESS, index] + offset) * peak
    return sweeps > 0 and not searching


@inner
def inconsistency(pieces: Array, piece: int, channels: Array, table: Array, values: Array) -> float:
    """How far the channels are from what the taps read of them, over the tolerance."""
    worst = 0.0
    for channel in range(len(channels)):
        node, miss = channels[channel], 0.0
        for k in range(TERMS):
            miss += abs(values[node, k] - pieces[piece, channel, k])
        if miss > 0:
            worst = max(worst, miss / (table[node].allowance + table[node].noise))
    return worst


@inner
def _dot(vectors: Array, left: int, right: int) -> float:
    total = 0.0
    for index in range(vectors.shape[1]):
        total += vectors[left, index] * vectors[right, index]
    return total


@inner
def _add(vectors: Array, target: int, factor: float, source: int) -> None:
    for index in range(vectors.shape[1]):
        vectors[target, index] += factor * vectors[source, index]
