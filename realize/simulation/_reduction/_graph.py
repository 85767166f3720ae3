"""The signal-flow graph: scalar signals, all zero before t = 0, and weighted, delayed edges."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from realize._core.arrays import Array

# The kinds of signal.
SUM, MODE, FORCING = range(3)
# The buffers of values: the input from t = 0 on, the given histories, and the computed past.
INPUT, HISTORY, SOLUTION = range(3)


class Requirement(IntEnum):
    """What the integrator checks of a signal in each step."""

    NONE = 0
    ACCURATE = 1  # Its error is within rtol. The later ones include this.
    CONTINUOUS = 2  # A jump means a Dirac impulse in the solution.
    ZERO = 3  # To rounding. If it is not, the solution needs a higher derivative.
    NEAR_ZERO = 4  # To the tolerance for jumps. If it is not, the history is inconsistent.


SIGNAL = np.dtype(
    [
        ("kind", np.int64),
        ("pole", complex),  # Of a mode.
        ("partner", np.int64),  # +1 for the real part of a complex mode, −1 for the imaginary one.
        ("state", float),  # Of a mode, at t = 0.
        ("buffer", np.int64),  # A forcing is this derivative of this column of this buffer.
        ("column", np.int64),
        ("derivative", np.int64),
        ("requirement", np.int64),
        ("observed", np.int64),  # The observed signal whose impulses a CONTINUOUS one stands for.
    ]
)


class Edges(NamedTuple):
    """Each adds weight · (d/dt)^order source(t − delay) to the drive of its target."""

    targets: Array
    sources: Array
    weights: Array
    delays: Array
    orders: Array

    @classmethod
    def of(
        cls,
        targets: ArrayLike,
        sources: ArrayLike,
        weights: ArrayLike = 1.0,
        delays: ArrayLike = 0.0,
        orders: ArrayLike = 0,
    ) -> "Edges":
        fields = np.broadcast_arrays(targets, sources, weights, delays, orders)
        types = (np.int64, np.int64, float, float, np.int64)
        return cls(*(field.astype(kind).ravel() for field, kind in zip(fields, types, strict=True)))

    @classmethod
    def joined(cls, parts: Iterable["Edges"]) -> "Edges":
        return cls(*(np.concatenate(fields) for fields in zip(*parts, strict=True)))

    def where(self, keep: Array) -> "Edges":
        return Edges(*(field[keep] for field in self))

    def between(self, targets: ArrayLike, sources: ArrayLike) -> "Edges":
        """The same weights and delays between other signals, without derivatives."""
        return Edges.of(targets, sources, self.weights, self.delays)


@dataclass(frozen=True)
class SignalGraph:
    """A SUM equals its drive, a MODE obeys v' = pole · v + drive, and a FORCING is given.

    The drive of a signal is the sum over its edges. Undelayed edges form no cycle.
    """

    signals: Array  # Of the type SIGNAL.
    edges: Edges
    observed: Array  # The signals that are returned.

    @property
    def highest_order(self) -> int:
        """The highest derivative that an edge takes."""
        return int(self.edges.orders.max(initial=0))

    @property
    def dynamics(self) -> Edges:
        """The edges that form the product pole · v, in real and imaginary parts."""
        modes = np.flatnonzero(self.signals["kind"] == MODE)
        poles, partners = self.signals["pole"][modes], self.signals["partner"][modes]
        own = Edges.of(modes, modes, poles.real)
        crossed = Edges.of(modes, modes + partners, -partners * poles.imag)
        both = Edges.joined([own, crossed])
        return both.where(both.weights != 0)

    def pruned(self, is_zero: ArrayLike = False) -> "SignalGraph":
        """The graph without signals that stay zero or affect nothing. `is_zero` marks forcings."""
        signals, edges = self.signals, self.edges.where(self.edges.weights != 0)
        everything = np.arange(len(signals))
        pairs = Edges.of(everything, everything + signals["partner"])
        targets, sources = Edges.joined([edges, pairs])[:2]
        exciting = ((signals["kind"] == FORCING) & ~np.asarray(is_zero)) | (signals["state"] != 0)
        excited = _reachable(sources, targets, exciting)
        wanted = signals["requirement"] != Requirement.NONE
        wanted[self.observed] = True
        used = excited[sources]
        keep = excited & _reachable(targets[used], sources[used], wanted)
        edges = edges.where(keep[edges.targets] & keep[edges.sources])
        keep[self.observed] = True
        places = np.cumsum(keep) - 1
        edges = edges._replace(targets=places[edges.targets], sources=places[edges.sources])
        return SignalGraph(signals[keep], edges, places[self.observed])


def adjacency(size: int, tails: Array, heads: Array) -> sparse.csr_matrix:
    """The adjacency matrix of a directed graph."""
    return sparse.csr_matrix((np.ones(len(tails)), (tails, heads)), shape=(size, size))


def _reachable(tails: Array, heads: Array, starts: Array) -> Array:
    """Which vertices lie on a path from one of the `starts`."""
    root, first = len(starts), np.flatnonzero(starts)
    graph = adjacency(
        root + 1, np.append(tails, np.full_like(first, root)), np.append(heads, first)
    )
    reached = np.zeros(root + 1, dtype=bool)
    reached[breadth_first_order(graph, root, return_predecessors=False)] = True
    return reached[:root]
