"""One run of the compiled loop, with the memory it needs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from realize._core.arrays import Array
from realize.simulation import _records as records
from realize.simulation._basis import JUMPS, TERMS
from realize.simulation._march import march
from realize.simulation._network import FEED, Network
from realize.simulation._overlap import ROWS
from realize.simulation._piecewise import Piecewise, side_by_side
from realize.simulation._program import lay_out
from realize.simulation._records import PAST, PROGRESS, Settings, Track, Work

# The loop returns to Python, which can then be interrupted, after about this many node updates.
_UPDATES_PER_CALL = 2e6

# For each given track, the signals that make up its columns.
Feeds = Sequence[Sequence[Piecewise]]


@dataclass(frozen=True)
class Tolerances:
    """How closely to follow the solution."""

    rtol: float
    max_step: float


class Run:
    """Steps a network without derivatives in its links through the output times."""

    def __init__(self, network: Network, feeds: Feeds, times: Array, limits: Tolerances) -> None:
        columns = np.zeros(len(network.signals), dtype=np.int64)
        # The relative error of the feeds' derivatives, and the track and order of the worst.
        self.doubt, self.doubtful = 0.0, (0, 0)
        self._given = [self._track(network, feeds, number, columns) for number in range(PAST)]
        self._taps, self._nodes, self._signals = lay_out(network, columns)
        taps, nodes = self._taps, self._nodes
        self._echoes = taps.tracks == PAST
        self._settings = Settings(
            rtol=limits.rtol,
            longest_step=min(limits.max_step, 2 * float(times[-1])),
            shortest_delay=float(taps.delays[self._echoes].min(initial=np.inf)),
            time_offset=float(taps.delays.max(initial=1e-9 * times[-1])),
            jump_tolerance=min(max(1e-7, 10 * limits.rtol, 100 * self.doubt), 1e-2),
        )
        self._work = Work(
            progress=np.zeros(1, dtype=PROGRESS),
            cursors=np.zeros(len(taps.delays), dtype=np.int64),
            values=np.zeros((len(nodes.table), TERMS)),
            pivots=np.zeros((TERMS, len(nodes.poles)), dtype=complex),
            spare=np.zeros(TERMS, dtype=complex),
            basis=np.zeros((TERMS + 3, TERMS)),
            directions=np.zeros((ROWS, len(nodes.channels) * TERMS)),
        )
        self._progress = self._work.progress[0]
        self._progress["wanted_step"] = self._settings.longest_step
        self._progress["pieces"], self._progress["sweeps"] = 1, 4
        self._room = int(np.clip(_UPDATES_PER_CALL / (len(nodes.table) + TERMS), 64, 4096))
        self._past = Track.empty(self._room, len(nodes.channels))
        self._past.knots[0] = -max(times[-1], self._settings.time_offset)
        self._times = np.require(times, requirements=["C", "W"])
        self.results = np.zeros((len(times), len(nodes.observed)))

    @property
    def time(self) -> float:
        return float(self._progress["time"])

    @property
    def steps(self) -> int:
        return int(self._progress["steps"])

    @property
    def culprit(self) -> np.void:
        """The signal that made the loop return REFUSED."""
        return self._signals[self._progress["culprit"] - len(self._taps.columns)]

    def allow_impulses(self) -> None:
        demands = self._nodes.table["demand"]
        demands[demands == records.CONTINUOUS] = records.FREE

    def resume(self) -> int:
        """Step on, and return why the loop stopped."""
        while True:
            tracks = (*self._given, self._past)
            arguments = (self._taps, self._nodes, self._work, self._settings, self._times)
            if (status := march(tracks, *arguments, self.results)) != records.FULL:
                return status
            self._forget()

    def _forget(self) -> None:
        """Drop the pieces of the past that no delay reaches, and make room for more."""
        past, cursors, count = self._past, self._work.cursors, len(self._past.rough)
        first = max(int(cursors[self._echoes].min(initial=count)) - 2, 0)
        kept = count - first
        if kept + max(self._room // 2, kept // 4) > count:
            self._past = Track.empty(kept + max(self._room, kept // 2), past.pieces.shape[1])
        for new, old in zip(self._past, past, strict=True):
            new[: len(old) - first] = old[first:]
        cursors[self._echoes] -= first
        self._progress["pieces"] = kept

    def _track(self, network: Network, feeds: Feeds, number: int, columns: Array) -> Track:
        """The derivatives that the network reads of one track. Notes their `columns`."""
        signals, parts, start, width = network.signals, [], 0, 0
        on_track = (signals["kind"] == FEED) & (signals["track"] == number)
        for part in feeds[number]:
            local = signals["column"] - start
            own = np.flatnonzero(on_track & (local >= 0) & (local < part.width))
            start += part.width
            if len(own):
                orders = signals["derivative"][own]
                parts.append(part.derivatives(local[own], orders))
                if (doubt := part.doubt(local[own], orders)) > self.doubt:
                    self.doubt, self.doubtful = doubt, (number, int(orders.max()))
                columns[own] = width + np.arange(len(own))
                width += len(own)
        if not parts:
            return Track.empty(1, 0)
        whole = side_by_side(parts)
        knots, count = whole.knots, len(whole.coefficients)
        # Zeros go before, and also after a track that ends in the past.
        after = [knots[-1] - knots[0]] * int(knots[-1] <= 0)
        margin = max(network.links.delays.max(initial=0.0), knots[-1] - knots[0])
        pieces = np.zeros((1 + count + len(after), width, TERMS + JUMPS))
        pieces[1 : count + 1, :, :TERMS] = whole.coefficients
        knots = np.concatenate([[knots[0] - margin], knots, after])
        return Track(knots, pieces, np.zeros(len(pieces), dtype=bool))
