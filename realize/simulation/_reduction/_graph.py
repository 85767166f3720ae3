"""The signal-flow graph: scalar signals, all zero before t = 0, and weighted, delayed edges.

Index reduction turns a graph whose edges differentiate into one whose edges do not.
Derivatives arise from an index above 1, and from impulses as inputs. They are passed on exactly,
forward to the observed signals and from there back to the forcings, which are polynomials. So
nothing that was computed is ever differentiated numerically. Solutions are piecewise-smooth
distributions, as in section 2.2 of Unger's thesis.
"""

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
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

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


def without_derivatives(graph: SignalGraph, highest: int) -> SignalGraph:
    """An equivalent graph, as long as derivatives up to the order `highest` are enough.

    It observes the parts of the signals that are functions. Where they hold an impulse, one of its
    CONTINUOUS signals jumps. Where a higher order is needed, one of its ZERO signals is not zero.
    """
    if not highest:
        return graph
    layers = _distribution_layers(graph, highest).pruned()
    count, width = len(layers.signals), len(graph.observed)
    parts = layers.observed.reshape(highest + 1, width)
    signals, edges = _with_derivatives(layers, highest)
    # Row 0 is the function. The jumps of row k weigh derivative k − 1 of the impulses.
    ends = np.zeros((highest + 1, width), dtype=SIGNAL)
    ends["requirement"][1:], ends["observed"] = Requirement.CONTINUOUS, np.arange(width)
    places = len(signals) + np.arange(ends.size).reshape(ends.shape)
    sums = [
        Edges.of(places[row], (layer - row) * count + parts[layer])
        for layer in range(highest + 1)
        for row in range(layer + 1)
    ]
    return SignalGraph(np.append(signals, ends), Edges.joined([edges, *sums]), places[0]).pruned()


def _distribution_layers(graph: SignalGraph, highest: int) -> SignalGraph:
    """Write each signal z as the distribution Σ (d/dt)ʲ zⱼ, and observe the layers zⱼ.

    A mode v' = P v + Σ (d/dt)ʲ fⱼ has vⱼ = P vⱼ₊₁ + fⱼ₊₁ for j > 0, and v₀ = w + g with the jump
    g = P v₁ + f₁ and the continuous w' = P w + P g + f₀.
    """
    old, edges, dynamics = graph.signals, graph.edges, graph.dynamics
    count, depth = len(old), highest + 1 + graph.highest_order
    is_mode = old["kind"] == MODE
    places = np.arange((depth + 2) * count).reshape(depth + 2, count)
    layers, smooth, jumps = places[:depth], places[depth], places[depth + 1]
    signals = np.zeros(places.shape, dtype=SIGNAL)
    signals[0, ~is_mode], signals[depth, is_mode] = old[~is_mode], old[is_mode]
    signals["requirement"][highest + 1 : depth] = Requirement.ZERO
    drives = np.where(is_mode, np.vstack([smooth, jumps, layers[1:-1]]), layers)

    modes = np.flatnonzero(is_mode)
    parts = [Edges.of(layers[0, modes], part[modes]) for part in (smooth, jumps)]
    for layer in range(highest + 1):
        targets = drives[layer + edges.orders, edges.targets]
        parts.append(edges.between(targets, layers[layer, edges.sources]))
        sources = (layers[layer] if layer else jumps)[dynamics.sources]
        parts.append(dynamics.between(drives[layer, dynamics.targets], sources))
    observed = layers[: highest + 1, graph.observed].ravel()
    return SignalGraph(signals.ravel(), Edges.joined(parts), observed)


def _with_derivatives(graph: SignalGraph, highest: int) -> tuple[Array, Edges]:
    """Copy j of the signals is their derivative of order j, between the breaking points."""
    old, edges, dynamics = graph.signals, graph.edges, graph.dynamics
    count = len(old)
    signals = np.zeros((highest + 1, count), dtype=SIGNAL)
    signals[0] = old
    signals["kind"][1:] = np.where(old["kind"] == FORCING, FORCING, SUM)
    signals["buffer"], signals["column"] = old["buffer"], old["column"]
    signals["derivative"] = np.arange(highest + 1)[:, None]
    lower = count * (old["kind"][edges.targets] == MODE)
    parts = [edges]
    for start in count * np.arange(1, highest + 1):
        parts.append(edges.between(start + edges.targets, start - lower + edges.sources))
        parts.append(dynamics.between(start + dynamics.targets, start - count + dynamics.sources))
    return signals.ravel(), Edges.joined(parts)
