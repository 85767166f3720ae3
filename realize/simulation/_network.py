"""A model as a network of scalar signals, all of them zero before t = 0."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from realize._core.arrays import Array
from realize.simulation._records import FREE

SUM, MODE, FEED = range(3)

SIGNAL = np.dtype(
    [
        ("kind", np.int64),
        ("pole", complex),  # Of a mode.
        ("partner", np.int64),  # +1 for the real part of a complex mode, −1 for the imaginary one.
        ("state", float),  # Of a mode, at t = 0.
        ("track", np.int64),  # A feed is this derivative of this column of this track.
        ("column", np.int64),
        ("derivative", np.int64),
        ("demand", np.int64),
        ("about", np.int64),  # The observed signal whose impulses a CONTINUOUS one stands for.
    ]
)


class Links(NamedTuple):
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
    ) -> "Links":
        fields = np.broadcast_arrays(targets, sources, weights, delays, orders)
        types = (np.int64, np.int64, float, float, np.int64)
        return cls(*(field.astype(kind).ravel() for field, kind in zip(fields, types, strict=True)))

    @classmethod
    def joined(cls, parts: Iterable["Links"]) -> "Links":
        return cls(*(np.concatenate(fields) for fields in zip(*parts, strict=True)))

    def where(self, keep: Array) -> "Links":
        return Links(*(field[keep] for field in self))

    def between(self, targets: ArrayLike, sources: ArrayLike) -> "Links":
        """The same weights and delays between other signals, without derivatives."""
        return Links.of(targets, sources, self.weights, self.delays)


@dataclass(frozen=True)
class Network:
    """A SUM equals its drive, a MODE obeys v' = pole · v + drive, and a FEED is given.

    Undelayed links form no cycle.
    """

    signals: Array  # Of the type SIGNAL.
    links: Links
    observed: Array

    @property
    def dynamics(self) -> Links:
        """The product pole · v, in real and imaginary parts."""
        modes = np.flatnonzero(self.signals["kind"] == MODE)
        poles, partners = self.signals["pole"][modes], self.signals["partner"][modes]
        own = Links.of(modes, modes, poles.real)
        crossed = Links.of(modes, modes + partners, -partners * poles.imag)
        both = Links.joined([own, crossed])
        return both.where(both.weights != 0)

    def pruned(self, silent: ArrayLike = False) -> "Network":
        """Without the signals that stay zero or reach nothing. `silent` marks zero feeds."""
        signals, links = self.signals, self.links.where(self.links.weights != 0)
        everything = np.arange(len(signals))
        pairs = Links.of(everything, everything + signals["partner"])
        targets, sources = Links.joined([links, pairs])[:2]
        exciting = ((signals["kind"] == FEED) & ~np.asarray(silent)) | (signals["state"] != 0)
        alive = _reached(sources, targets, exciting)
        wanted = signals["demand"] != FREE
        wanted[self.observed] = True
        used = alive[sources]
        keep = alive & _reached(targets[used], sources[used], wanted)
        links = links.where(keep[links.targets] & keep[links.sources])
        keep[self.observed] = True
        places = np.cumsum(keep) - 1
        links = links._replace(targets=places[links.targets], sources=places[links.sources])
        return Network(signals[keep], links, places[self.observed])


def _reached(tails: Array, heads: Array, starts: Array) -> Array:
    """Which vertices lie on a path from one of the `starts`."""
    root, first = len(starts), np.flatnonzero(starts)
    edges = (np.append(tails, np.full(len(first), root)), np.append(heads, first))
    graph = sparse.csr_matrix((np.ones(len(edges[0])), edges), shape=(root + 1, root + 1))
    reached = np.zeros(root + 1, dtype=bool)
    reached[breadth_first_order(graph, root, return_predecessors=False)] = True
    return reached[:root]
