"""The compiled loops of the square-root filter, the smoother and the simulation.

The state's error is `factor` ξ, with ξ standard normal. Each sample turns the old ξ and the new
noise, by reflections alone, into the innovation, a new ξ and a rest that nothing later depends on:

    [ sensor  C Φ factor  C L ]     [ Λ^½    0       0   ]
    [   0      Φ factor    L  ]  →  [ gain  factor   0   ]
    [   0         I        0  ]     [  a      M     rest ]

The last rows say what the old ξ is in those terms. The smoother runs them backwards, so it inverts
no covariance, and singular ones do it no harm.
"""

import math

from realize._core.arrays import Array
from realize._core.jit import entry, inner

Arrays = tuple[Array, ...]

# A factor that changes less than this from one sample to the next has settled.
_SETTLED = 4e-15
# Decaying values are cut off here, long before they become slow subnormal numbers.
_TINY = 1e-140


@inner
def _triangularize(work: Array, rows: int) -> None:
    """Make the leading rows lower triangular, by Householder reflections from the right."""
    width = work.shape[1]
    for i in range(rows):
        # With the largest entry as pivot, a very wide prior does not swamp the small columns.
        pivot, squares = i, 0.0
        for j in range(i, width):
            squares += work[i, j] * work[i, j]
            if abs(work[i, j]) > abs(work[i, pivot]):
                pivot = j
        if squares < _TINY * _TINY:
            for j in range(i, width):
                work[i, j] = 0.0
            continue
        sign, norm = -math.copysign(1.0, work[i, pivot]), math.sqrt(squares)
        for r in range(i, rows):
            work[r, i], work[r, pivot] = work[r, pivot], work[r, i]
        work[i, i] -= sign * norm
        weight = 1.0 / (norm * abs(work[i, i]))
        for r in range(i + 1, rows):
            along = 0.0
            for j in range(i, width):
                along += work[r, j] * work[i, j]
            for j in range(i, width):
                work[r, j] -= weight * along * work[i, j]
            work[r, i] *= sign
        for j in range(i, width):
            work[i, j] = norm if j == i else 0.0


@inner
def _fill_pre_array(
    work: Array, Phi: Array, L: Array, C: Array, sensor: Array, seen: Array, factor: Array, top: int
) -> None:
    """Write the left array of the module's docstring, for the `top` outputs that are `seen`."""
    outputs, n = C.shape
    for i in range(work.shape[0]):
        for j in range(work.shape[1]):
            work[i, j] = 0.0
    for i in range(n):
        for m in range(n):
            for j in range(n):
                work[top + i, outputs + j] += Phi[i, m] * factor[m, j]
            work[top + i, outputs + n + m] = L[i, m]
        work[top + n + i, outputs + i] = 1.0
    row = 0
    for i in range(outputs):
        if seen[i]:
            for j in range(outputs):
                work[row, j] = sensor[i, j]
            for m in range(n):
                for j in range(outputs, outputs + 2 * n):
                    work[row, j] += C[i, m] * work[top + m, j]
            row += 1


@inner
def _take_factor(work: Array, top: int, factor: Array) -> bool:
    """Copy the new factor, and say whether it equals the old one."""
    settled = True
    for i in range(len(factor)):
        change, size = 0.0, 0.0
        for j in range(len(factor)):
            new = work[top + i, top + j]
            change, size = change + abs(new - factor[i, j]), size + abs(new)
            factor[i, j] = new
        settled = settled and change <= _SETTLED * size
    return settled


@entry
def run_filter(system: Arrays, record: Arrays, start: Arrays, scratch: Arrays, out: Arrays) -> None:
    """Filter state[0]; the other rows follow how it depends on the unknown initial values.

    Fills the normalized `innovations` (rows, samples, outputs) and their `stds`. `means` and
    `factors` are filled unless they are empty, and so are `shifts` and `links` for the smoother.
    """
    (Phi, L, kinds, drive, C, sensor), (y, seen) = system, record
    (state, factor), (predicted, work) = start, scratch
    innovations, stds, means, factors, shifts, links = out
    outputs, n = C.shape
    settled, top = False, 0
    for k in range(len(y)):
        kind = kinds[k]
        settled = settled and kind == kinds[k - 1]
        for i in range(outputs):
            settled = settled and seen[k, i] == seen[k - 1, i]
        if not settled:
            top = 0
            for i in range(outputs):
                top += seen[k, i]
            _fill_pre_array(work, Phi[kind], L[kind], C, sensor, seen[k], factor, top)
            _triangularize(work, top + (2 * n if len(links) else n))
            settled = _take_factor(work, top, factor)
        for c in range(len(state)):
            for i in range(n):
                total = drive[k, i] if c == 0 else 0.0
                for j in range(n):
                    total += Phi[kind, i, j] * state[c, j]
                predicted[i] = total if not abs(total) < _TINY else 0.0
            row = 0
            for i in range(outputs):
                if seen[k, i]:
                    error = y[k, i] if c == 0 else 0.0
                    for j in range(n):
                        error -= C[i, j] * predicted[j]
                    for j in range(row):
                        error -= work[row, j] * predicted[n + j]
                    predicted[n + row] = innovations[c, k, i] = error / work[row, row]
                    stds[k, i] = work[row, row]
                    row += 1
            for i in range(2 * n if len(links) else n):
                total = 0.0
                for j in range(top):
                    total += work[top + i, j] * predicted[n + j]
                if i < n:
                    state[c, i] = predicted[i] + total
                else:
                    shifts[k, i - n] = total
        for i in range(n if len(means) else 0):
            means[k, i] = state[0, i]
            for j in range(n):
                factors[k, i, j] = factor[i, j]
            for j in range(2 * n if len(links) else 0):
                links[k, i, j] = work[top + n + i, top + j]


@inner
def _multiply(left: Array, right: Array, product: Array) -> None:
    for i in range(len(left)):
        for j in range(right.shape[1]):
            total = 0.0
            for m in range(len(right)):
                total += left[i, m] * right[m, j]
            product[i, j] = total


@entry
def run_smoother(
    means: Array, factors: Array, shifts: Array, links: Array, known: Array, work: Array
) -> None:
    """Turn filtered means and factors into smoothed ones, in place.

    `known` holds the factor of ξ given all samples, and then its mean: [I 0] at first.
    """
    n = len(known)
    for k in range(len(means) - 1, -1, -1):
        _multiply(factors[k], known, work)
        for i in range(n):
            means[k, i] += work[i, n]
            for j in range(n):
                factors[k, i, j] = work[i, j]
        _multiply(links[k], known, work)
        for i in range(n):
            known[i, n] = shifts[k, i] + work[i, n]
            for j in range(n):
                work[i, n + j] = links[k, i, n + j]
        _triangularize(work, n)
        for i in range(n):
            for j in range(n):
                known[i, j] = work[i, j]


@entry
def propagate(Phi: Array, kinds: Array, states: Array) -> None:
    """Add to each row of `states`, which holds what drives it, the step from the row before."""
    for k in range(1, len(states)):
        for i in range(states.shape[1]):
            for j in range(states.shape[1]):
                states[k, i] += Phi[kinds[k], i, j] * states[k - 1, j]
