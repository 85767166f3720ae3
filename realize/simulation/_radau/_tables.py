"""A signal-flow graph laid out in arrays for the compiled loop, which takes no Python classes."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from realize._core.arrays import Array
from realize.simulation._basis import JUMPS, TERMS
from realize.simulation._reduction._graph import (
    FORCING,
    MODE,
    SOLUTION,
    Requirement,
    SignalGraph,
    adjacency,
)


class Status(IntEnum):
    """Why the compiled loop returned."""

    FINISHED = 0
    BUFFER_FULL = 1
    OVERFLOW = 2
    STEP_TOO_SMALL = 3
    VIOLATION = 4  # Of a `Requirement`.
    SPAN_TOO_LONG = 5  # For the rounding in a delayed loop.


class Buffer(NamedTuple):
    """Signals as polynomials between common knots."""

    knots: Array  # (capacity + 1,)
    pieces: Array  # (capacity, signals, TERMS + JUMPS): coefficients, then the jumps at the start.
    is_breakpoint: Array  # (capacity,): whether the piece starts at a breaking point.

    @classmethod
    def empty(cls, capacity: int, signals: int) -> "Buffer":
        pieces = np.zeros((capacity, signals, TERMS + JUMPS))
        return cls(np.zeros(capacity + 1), pieces, np.zeros(capacity, dtype=bool))


class Lookups(NamedTuple):
    """Delayed values of buffers, in groups of one buffer and one delay. Lookup i is node i."""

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
    shortest_delay: float  # At which the solution is looked up.
    time_offset: float  # Times are rounded as if they were this much larger.
    jump_tolerance: float  # The share of its terms by which a CONTINUOUS node may jump.


class Workspace(NamedTuple):
    """State that lasts from one call of the loop to the next, and scratch space."""

    progress: Array  # One record of the type PROGRESS.
    cursors: Array  # The piece in which each group's lookup starts.
    values: Array  # (nodes, TERMS): each node's polynomial on the trial step.
    pivots: Array  # (TERMS, modes): the factored collocation equations.
    scratch: Array  # (TERMS,), complex.
    basis: Array  # (TERMS + 3, TERMS)
    krylov: Array  # (KRYLOV_ROWS, lagged · TERMS): the vectors of `_update_iterate`.


NODE = np.dtype(
    [
        ("first", np.int64),  # Its entries in `sources` and `weights` run from here
        ("stop", np.int64),  # to here.
        ("mode", np.int64),  # Its place among the poles, or −1.
        ("partner", np.int64),  # The other part of a complex mode, or the node itself.
        ("origin", np.int64),  # The lagged node that a lookup reads, or the node itself.
        ("requirement", np.int64),
        ("state", float),  # Its value at the end of the last step.
        ("peak", float),  # Its largest magnitude so far.
        ("size", float),  # The peak, with the trial step counted in.
        ("term_size", float),  # What the size would be if no terms cancelled.
        ("cancellation", float),  # term_size / size of a mode, which grows with the step.
        ("rounding", float),  # Its rounding error.
        ("tolerance", float),  # The error that its own tolerance and all later ones permit.
        ("defect", float),  # How far a lookup's polynomial misses what it reads, between abscissae.
        ("gain", float),  # The time over which a mode sums its drive; 1 for other nodes.
    ]
)

PROGRESS = np.dtype(
    [
        ("time", float),
        ("next_step", float),
        ("pieces", np.int64),  # In use, of the SOLUTION buffer.
        ("outputs", np.int64),  # Output times that are done.
        ("sweeps", np.int64),  # Of the last step that was longer than a delay.
        ("forced", np.int64),  # Steps in a row that missed rtol but could not be shorter.
        ("violator", np.int64),  # The node that broke its requirement.
        ("steps", np.int64),
        ("trials", np.int64),  # Steps, rejected ones included.
    ]
)


def node_tables(graph: SignalGraph, columns: Array) -> tuple[Lookups, Nodes, Array]:
    """Lookups, nodes, and the signal behind each node that is not a lookup.

    `columns` holds, for each forcing, its column in its buffer.
    """
    signals, edges = graph.signals, graph.edges
    is_forcing = signals["kind"] == FORCING
    looked_up = is_forcing[edges.sources] | (edges.delays > 0)
    read = edges.where(looked_up)
    lagged = np.unique(read.sources[~is_forcing[read.sources]])
    columns = columns.copy()
    columns[lagged] = np.arange(len(lagged))
    buffers = np.where(is_forcing, signals["buffer"], SOLUTION)
    delays, delay_index = np.unique(read.delays, return_inverse=True)
    groups = buffers[read.sources] * len(delays) + delay_index
    keys = groups * len(signals) + read.sources
    _, first, lookup_of_edge = np.unique(keys, return_index=True, return_inverse=True)
    origins, starts = read.sources[first], np.flatnonzero(np.diff(groups[first], prepend=-1))
    count = len(first)
    lookups = Lookups(
        buffers[origins[starts]],
        read.delays[first[starts]],
        np.append(starts, count),
        columns[origins],
    )

    order = _topological_order(graph, ~looked_up)
    order = order[~is_forcing[order]]
    places = np.zeros(len(signals), dtype=np.int64)
    places[order] = count + np.arange(len(order))
    targets, sources = places[edges.targets], places[edges.sources]
    sources[looked_up] = lookup_of_edge
    by_target = np.argsort(targets, kind="stable")

    table = np.zeros(count + len(order), dtype=NODE)
    lengths = np.bincount(targets, minlength=len(table))
    table["stop"] = np.cumsum(lengths)
    table["first"] = table["stop"] - lengths
    table["partner"] = table["origin"] = np.arange(len(table))
    table["origin"][:count] = np.where(is_forcing[origins], np.arange(count), places[origins])
    table["mode"] = -1
    own, rest = signals[order], table[count:]
    is_mode = own["kind"] == MODE
    leads = is_mode & (own["partner"] >= 0)
    rest["mode"] = np.where(is_mode, np.cumsum(leads) - 1, -1)
    rest["partner"] += own["partner"]
    rest["state"] = own["state"]
    rest["requirement"] = own["requirement"]
    kept, observed = places[lagged], places[graph.observed]
    checked = np.concatenate([kept, observed, count + np.flatnonzero(is_mode)])
    table["requirement"][checked] = np.maximum(table["requirement"][checked], Requirement.ACCURATE)
    poles = np.ascontiguousarray(own["pole"][leads])
    # Unsigned indices spare the compiled loop its test for negative ones.
    entries = sources[by_target].astype(np.uint32), edges.weights[by_target]
    return lookups, Nodes(table, *entries, poles, kept, observed), own


def _topological_order(graph: SignalGraph, instant: Array) -> Array:
    """Kahn's order along the `instant` edges, with the parts of a complex mode side by side."""
    count = len(graph.signals)
    heads = np.arange(count) + np.minimum(graph.signals["partner"], 0)
    ends = heads[graph.edges.sources[instant]], heads[graph.edges.targets[instant]]
    successors = adjacency(count, *ends)
    waiting = np.bincount(successors.indices, minlength=count)
    depths, ready, depth = np.zeros(count, dtype=int), np.flatnonzero(waiting == 0), 0
    while len(ready):
        depths[ready] = depth
        served, times = np.unique(successors[ready].indices, return_counts=True)
        waiting[served] -= times
        ready, depth = served[waiting[served] == 0], depth + 1
    # Nothing reads these. In their own order, outputs are checked for impulses before variables.
    depths[graph.signals["requirement"] == Requirement.CONTINUOUS] = depth
    return np.argsort(depths[heads], kind="stable")
