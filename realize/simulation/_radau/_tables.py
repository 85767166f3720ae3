"""What the compiled loop reads and writes. numba takes named tuples of arrays, not classes."""

from typing import NamedTuple

import numpy as np

from realize._core.arrays import Array
from realize.simulation._radau._basis import JUMPS, TERMS

# Why the compiled loop returned.
FINISHED, FULL, OVERFLOW, STALLED, VIOLATED, TOO_LONG = range(6)
# The buffers: the input from the start on, what was given for earlier times, and the lagged' past.
INPUT, HISTORY, SOLUTION = range(3)


class Buffer(NamedTuple):
    """Signals as polynomials between common knots."""

    knots: Array  # (capacity + 1,)
    pieces: Array  # (capacity, signals, TERMS + JUMPS): coefficients, then the jumps at the start.
    is_breakpoint: Array  # (capacity,): whether the piece starts at a breaking point.

    @classmethod
    def empty(cls, capacity: int, signals: int) -> "Buffer":
        pieces = np.zeros((capacity, signals, TERMS + JUMPS))
        return cls(np.zeros(capacity + 1), pieces, np.zeros(capacity, dtype=bool))


Buffers = tuple[Buffer, Buffer, Buffer]


class Lookups(NamedTuple):
    """Delayed readings of buffers, in groups of one buffer and one delay. Tap i is node i."""

    buffers: Array  # Of each group.
    delays: Array  # Of each group.
    starts: Array  # The first lookup of each group, and one past the last.
    columns: Array  # The signal that each lookup reads.


class Nodes(NamedTuple):
    """Real signals, each driven by a weighted sum f of earlier ones, in compressed rows.

    A mode obeys v' = pole · v + f; a complex one takes two nodes in a row. Any other node that is
    not a lookup equals f.
    """

    table: Array  # One record of the type NODE for each node.
    sources: Array
    weights: Array
    poles: Array
    lagged: Array  # The nodes whose past is kept.
    observed: Array  # The nodes that are returned.


class StepSettings(NamedTuple):
    """Constants of one run."""

    rtol: float
    longest_step: float
    shortest_delay: float  # Of a channel.
    time_offset: float  # Times are rounded as if they were this much larger.
    jump_tolerance: float  # The share of its gross by which a CONTINUOUS node may jump.


class Workspace(NamedTuple):
    """State that lasts from one call of the loop to the next, and scratch space."""

    progress: Array  # One record of the type PROGRESS.
    cursors: Array  # The piece in which each group's reading starts.
    values: Array  # (nodes, TERMS): each node's polynomial on the trial step.
    pivots: Array  # (TERMS, modes): the factored collocation equations.
    spare: Array  # (TERMS,), complex.
    basis: Array  # (TERMS + 3, TERMS)
    directions: Array  # (ROWS, lagged · TERMS)


# What is asked of a node. ZERO is to rounding, and NEAR_ZERO is zero to the tolerance for jumps.
FREE, ACCURATE, CONTINUOUS, ZERO, NEAR_ZERO = range(5)

NODE = np.dtype(
    [
        ("first", np.int64),  # Its entries in `sources` and `weights` run from here
        ("stop", np.int64),  # to here.
        ("mode", np.int64),  # Its place among the poles, or −1.
        ("partner", np.int64),  # The other part of a complex mode, or the node itself.
        ("origin", np.int64),  # The channel that a lookup reads, or the node itself.
        ("requirement", np.int64),
        ("state", float),  # Its value at the end of the last step.
        ("peak", float),  # Its largest magnitude so far.
        ("size", float),  # The peak, with the trial step counted in.
        ("gross", float),  # What the size would be if no terms cancelled.
        ("cancellation", float),  # A mode's gross over its size, which grows with the step.
        ("rounding", float),  # Its rounding error.
        ("tolerance", float),  # The error that its own tolerance and all later ones permit.
        ("defect", float),  # How far a lookup's polynomial misses what it reads, between its nodes.
        ("gain", float),  # The time over which a mode sums its drive; 1 for other nodes.
    ]
)

PROGRESS = np.dtype(
    [
        ("time", float),
        ("next_step", float),
        ("pieces", np.int64),
        ("outputs", np.int64),
        ("sweeps", np.int64),  # Of the last step that was longer than a delay.
        ("forced", np.int64),  # Steps in a row that missed the tolerance but could not be shorter.
        ("violator", np.int64),  # The node that broke its requirement.
        ("steps", np.int64),
        ("trials", np.int64),
    ]
)
