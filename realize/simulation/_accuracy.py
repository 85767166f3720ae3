"""Compiled: the error of a trial step, and the other demands on its nodes."""

import math

from realize._core.arrays import Array
from realize._core.jit import inner
from realize.simulation._basis import AT_START, DEGREE, EPS, TERMS
from realize.simulation._records import CONTINUOUS, FREE, RESTING, ZERO

_ROUNDING = 32 * EPS
# Below this tolerance, steps are not shortened further for the sake of rounding.
_FINEST = 1e-13
# A sum counts as zero below this share of its terms, as in the rank decisions that gave them.
_CANCELLED = 1e-10
# A mode passes on at most so many times its own rounding, unless its terms are this much larger.
_MOST_INHERITED, _CANCELLING = 30.0, 1e5


@inner
def assess(
    table: Array,
    sources: Array,
    weights: Array,
    poles: Array,
    values: Array,
    rtol: float,
    h: float,
    blur: float,
) -> float:
    """The largest error over its tolerance, or NaN after an overflow.

    A polynomial's last two coefficients stand for its error anywhere in the step.
    """
    worst = 0.0
    for node in range(len(table)):
        row = table[node]
        other = row.partner
        variation = (
            abs(values[node, 1])
            + abs(values[node, 2])
            + abs(values[other, 1])
            + abs(values[other, 2])
        )
        row.size = max(row.peak, max(abs(values[node, 0]), abs(values[other, 0])) + variation / 4)
        noise = bulk = 0.0
        for entry in range(min(row.first, table[other].first), max(row.stop, table[other].stop)):
            noise += abs(weights[entry]) * table[sources[entry]].noise
            bulk += abs(weights[entry]) * table[sources[entry]].bulk
        row.reach = h / max(1.0, -h * poles[row.mode].real) if row.mode >= 0 else 1.0
        row.bulk = max(row.size, row.reach * bulk)
        # A tap inherits the rounding of one pass only: around a loop, the bounds would explode.
        own = _ROUNDING * max(row.size, table[row.origin].bulk if row.origin != node else 0.0)
        late = variation * blur / (16 * h)
        row.noise = row.reach * noise + own + late
        row.allowance = math.inf
        if row.demand != FREE:
            row.allowance = rtol * row.size + row.noise
            tail = abs(values[node, DEGREE]) + abs(values[node, DEGREE - 1])
            if not tail + variation + row.size < math.inf:
                return math.nan
            if tail > row.noise:
                worst = max(worst, (tail - row.noise) / row.allowance)
        # Bounds that compound along a chain of modes would soon excuse any error.
        if row.mode >= 0:
            row.cancellation = row.bulk / row.size if row.size > 0 else 1.0
            most = _MOST_INHERITED if row.bulk < _CANCELLING * row.size else 1 / EPS
            row.bulk, row.noise = min(row.bulk, most * row.size), min(row.noise, most * own + late)
    for node in range(len(table) - 1, -1, -1):
        row = table[node]
        # Where terms cancel, most of their errors do too.
        row.allowance = max(row.allowance, rtol * row.size / 4)
        allowed = row.allowance / row.reach
        for entry in range(row.first, row.stop):
            source = table[sources[entry]]
            if allowed < source.allowance * abs(weights[entry]):
                source.allowance = allowed / abs(weights[entry])
        if row.defect > 4 * row.noise:
            worst = max(worst, row.defect / (row.allowance + 4 * row.noise))
    return worst


@inner
def accurate_step(table: Array, rtol: float, h: float, shortest_delay: float) -> float:
    """The longest step in which the rounding of a delayed loop stays within `rtol`.

    An integrator in the loop sums the rounding of its drive over the whole step. A stable loop
    has a gain of about 1 / delay at most, which bounds that where the modes' own terms cancel.
    """
    worst = 1.0
    for node in range(len(table)):
        worst = max(worst, table[node].cancellation)
    return max(h / worst, shortest_delay) * max(rtol, _FINEST) / (8 * EPS)


@inner
def find_culprit(table: Array, values: Array, jump_tolerance: float) -> int:
    """A node that jumps or is not zero although it must not, or −1."""
    for node in range(len(table)):
        row = table[node]
        if row.demand == ZERO and row.size > _CANCELLED * row.bulk + row.noise:
            return node
        if row.demand == RESTING and row.size > jump_tolerance * row.bulk + row.noise:
            return node
    for node in range(len(table)):
        row = table[node]
        if row.demand == CONTINUOUS:
            jump = -row.state
            for k in range(TERMS):
                jump += AT_START[0, k] * values[node, k]
            if abs(jump) > jump_tolerance * row.bulk + 16 * row.noise:
                return node
    return -1


@inner
def advance(table: Array, values: Array) -> float:
    """Make the trial step's end the next start. Returns the largest magnitude so far."""
    largest = 0.0
    for node in range(len(table)):
        row, end = table[node], 0.0
        for k in range(DEGREE, -1, -1):
            end += values[node, k]
        row.state, row.peak = end, row.size
        largest = max(largest, row.size)
    return largest
