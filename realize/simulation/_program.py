"""A network laid out for the compiled loop."""

import numpy as np
from scipy import sparse

from realize._core.arrays import Array
from realize.simulation._network import FEED, MODE, Network
from realize.simulation._records import ACCURATE, CONTINUOUS, NODE, PAST, Nodes, Taps


def lay_out(network: Network, columns: Array) -> tuple[Taps, Nodes, Array]:
    """Taps, nodes, and the signal behind each node that is not a tap.

    `columns` holds, for each feed, its column in its track.
    """
    signals, links = network.signals, network.links
    is_feed = signals["kind"] == FEED
    tapped = is_feed[links.sources] | (links.delays > 0)
    read = links.where(tapped)
    channels = np.unique(read.sources[~is_feed[read.sources]])
    columns = columns.copy()
    columns[channels] = np.arange(len(channels))
    tracks = np.where(is_feed, signals["track"], PAST)
    delays, slots = np.unique(read.delays, return_inverse=True)
    groups = tracks[read.sources] * len(delays) + slots
    keys = groups * len(signals) + read.sources
    _, first, tap_of_link = np.unique(keys, return_index=True, return_inverse=True)
    origins, starts = read.sources[first], np.flatnonzero(np.diff(groups[first], prepend=-1))
    count = len(first)
    taps = Taps(
        tracks[origins[starts]],
        read.delays[first[starts]],
        np.append(starts, count),
        columns[origins],
    )

    order = _causal_order(network, ~tapped)
    order = order[~is_feed[order]]
    places = np.zeros(len(signals), dtype=np.int64)
    places[order] = count + np.arange(len(order))
    targets, sources = places[links.targets], places[links.sources]
    sources[tapped] = tap_of_link
    by_target = np.argsort(targets, kind="stable")

    table = np.zeros(count + len(order), dtype=NODE)
    lengths = np.bincount(targets, minlength=len(table))
    table["stop"] = np.cumsum(lengths)
    table["first"] = table["stop"] - lengths
    table["partner"] = table["origin"] = np.arange(len(table))
    table["origin"][:count] = np.where(is_feed[origins], np.arange(count), places[origins])
    table["mode"] = -1
    own, rest = signals[order], table[count:]
    is_mode = own["kind"] == MODE
    leads = is_mode & (own["partner"] >= 0)
    rest["mode"] = np.where(is_mode, np.cumsum(leads) - 1, -1)
    rest["partner"] += own["partner"]
    rest["state"] = own["state"]
    rest["demand"] = np.maximum(own["demand"], ACCURATE * is_mode)
    kept, observed = places[channels], places[network.observed]
    for wanted in (kept, observed):
        table["demand"][wanted] = np.maximum(table["demand"][wanted], ACCURATE)
    poles = np.ascontiguousarray(own["pole"][leads])
    # Unsigned indices spare the compiled loop its test for negative ones.
    entries = sources[by_target].astype(np.uint32), links.weights[by_target]
    return taps, Nodes(table, *entries, poles, kept, observed), own


def _causal_order(network: Network, instant: Array) -> Array:
    """Sources before their targets, and the two parts of a complex mode side by side."""
    count = len(network.signals)
    heads = np.arange(count) + np.minimum(network.signals["partner"], 0)
    ends = heads[network.links.sources[instant]], heads[network.links.targets[instant]]
    graph = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(count, count))
    waiting = np.bincount(graph.indices, minlength=count)
    depths, ready, depth = np.zeros(count, dtype=int), np.flatnonzero(waiting == 0), 0
    while len(ready):
        depths[ready] = depth
        served, times = np.unique(graph[ready].indices, return_counts=True)
        waiting[served] -= times
        ready, depth = served[waiting[served] == 0], depth + 1
    # Nothing reads these. In their own order, outputs are checked for impulses before variables.
    depths[network.signals["demand"] == CONTINUOUS] = depth
    return np.argsort(depths[heads], kind="stable")
