"""Index reduction: a graph whose edges differentiate becomes one whose edges do not.

Derivatives arise from an index above 1, and from impulses as inputs. They are passed on exactly,
forward to the observed signals and from there back to the forcings, which are polynomials. So
nothing that was computed is ever differentiated numerically. Solutions are piecewise-smooth
distributions, as in section 2.2 of Unger's thesis.
"""

import numpy as np

from realize._core.arrays import Array
from realize.simulation._reduction._graph import (
    FORCING,
    MODE,
    SIGNAL,
    SUM,
    Edges,
    Requirement,
    SignalGraph,
)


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
