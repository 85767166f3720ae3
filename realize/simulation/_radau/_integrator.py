"""Runs a graph to its end, or says what stops it and when."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from realize._core.arrays import Array
from realize.errors import RealizeWarning, SimulationError
from realize.simulation._radau import _tables as tables
from realize.simulation._radau._basis import DEGREE, JUMPS, TERMS
from realize.simulation._radau._delays import ROWS
from realize.simulation._radau._stepping import integrate
from realize.simulation._radau._tables import (
    ACCURATE,
    CONTINUOUS,
    NODE,
    PROGRESS,
    SOLUTION,
    Buffer,
    Lookups,
    Nodes,
    StepSettings,
    Workspace,
)
from realize.simulation._reduction._graph import FORCING, MODE, SignalGraph, without_derivatives
from realize.simulation._signals._piecewise import Piecewise, side_by_side

# Derivatives of given functions are refused if they are less accurate than this.
_MAX_DERIVATIVE_ERROR = 1e-3


# For each given buffer, the signals that make up its columns.
Forcing = Sequence[Sequence[Piecewise]]


@dataclass(frozen=True)
class Tolerances:
    """How closely to follow the solution."""

    rtol: float
    max_step: float


class RadauRun:
    """Steps a graph without derivatives in its edges through the output times."""

    def __init__(
        self, graph: SignalGraph, forcing: Forcing, times: Array, limits: Tolerances
    ) -> None:
        columns = np.zeros(len(graph.signals), dtype=np.int64)
        # The relative error of the feeds' derivatives, and the buffer and order of the worst.
        self.derivative_error, self.worst_derivative = 0.0, (0, 0)
        self._given = [
            self._forcing_buffer(graph, forcing, number, columns) for number in range(SOLUTION)
        ]
        self._taps, self._nodes, self._signals = _node_tables(graph, columns)
        lookups, nodes = self._taps, self._nodes
        self._reads_solution = lookups.buffers == SOLUTION
        self._settings = StepSettings(
            rtol=limits.rtol,
            longest_step=min(limits.max_step, 2 * float(times[-1])),
            shortest_delay=float(lookups.delays[self._reads_solution].min(initial=np.inf)),
            time_offset=float(lookups.delays.max(initial=1e-9 * times[-1])),
            jump_tolerance=min(max(1e-7, 10 * limits.rtol, 100 * self.derivative_error), 1e-2),
        )
        self._work = Workspace(
            progress=np.zeros(1, dtype=PROGRESS),
            cursors=np.zeros(len(lookups.delays), dtype=np.int64),
            values=np.zeros((len(nodes.table), TERMS)),
            pivots=np.zeros((TERMS, len(nodes.poles)), dtype=complex),
            spare=np.zeros(TERMS, dtype=complex),
            basis=np.zeros((TERMS + 3, TERMS)),
            directions=np.zeros((ROWS, len(nodes.lagged) * TERMS)),
        )
        self._progress = self._work.progress[0]
        self._progress["next_step"] = self._settings.longest_step
        self._progress["pieces"], self._progress["sweeps"] = 1, 4
        self._room = int(np.clip(_UPDATES_PER_CALL / (len(nodes.table) + TERMS), 64, 4096))
        self._solution = Buffer.empty(self._room, len(nodes.lagged))
        self._solution.knots[0] = -max(times[-1], self._settings.time_offset)
        self._times = np.require(times, requirements=["C", "W"])
        self.results = np.zeros((len(times), len(nodes.observed)))

    @property
    def time(self) -> float:
        return float(self._progress["time"])

    @property
    def steps(self) -> int:
        return int(self._progress["steps"])

    @property
    def violator(self) -> np.void:
        """The signal that made the loop return VIOLATED."""
        return self._signals[self._progress["violator"] - len(self._taps.columns)]

    def allow_impulses(self) -> None:
        requirements = self._nodes.table["requirement"]
        requirements[requirements == tables.CONTINUOUS] = tables.FREE

    def resume(self) -> int:
        """Step on, and return why the loop stopped."""
        while True:
            buffers = (*self._given, self._solution)
            arguments = (self._taps, self._nodes, self._work, self._settings, self._times)
            if (status := integrate(buffers, *arguments, self.results)) != tables.FULL:
                return status
            self._make_room()

    def _make_room(self) -> None:
        """Drop the pieces of the past that no delay reaches, and make room for more."""
        solution, cursors, count = (
            self._solution,
            self._work.cursors,
            len(self._solution.is_breakpoint),
        )
        first = max(int(cursors[self._reads_solution].min(initial=count)) - 2, 0)
        kept = count - first
        if kept + max(self._room // 2, kept // 4) > count:
            self._solution = Buffer.empty(
                kept + max(self._room, kept // 2), solution.pieces.shape[1]
            )
        for new, old in zip(self._solution, solution, strict=True):
            new[: len(old) - first] = old[first:]
        cursors[self._reads_solution] -= first
        self._progress["pieces"] = kept

    def _forcing_buffer(
        self, graph: SignalGraph, forcing: Forcing, number: int, columns: Array
    ) -> Buffer:
        """The derivatives that the graph reads of one buffer. Notes their `columns`."""
        signals, parts, start, width = graph.signals, [], 0, 0
        in_buffer = (signals["kind"] == FORCING) & (signals["buffer"] == number)
        for part in forcing[number]:
            local = signals["column"] - start
            own = np.flatnonzero(in_buffer & (local >= 0) & (local < part.width))
            start += part.width
            if len(own):
                orders = signals["derivative"][own]
                parts.append(part.derivatives(local[own], orders))
                if (
                    derivative_error := part.derivative_error(local[own], orders)
                ) > self.derivative_error:
                    self.derivative_error, self.worst_derivative = (
                        derivative_error,
                        (number, int(orders.max())),
                    )
                columns[own] = width + np.arange(len(own))
                width += len(own)
        if not parts:
            return Buffer.empty(1, 0)
        whole = side_by_side(parts)
        knots, count = whole.knots, len(whole.coefficients)
        # Zeros go before, and also after a buffer that ends in the past.
        after = [knots[-1] - knots[0]] * int(knots[-1] <= 0)
        margin = max(graph.edges.delays.max(initial=0.0), knots[-1] - knots[0])
        pieces = np.zeros((1 + count + len(after), width, TERMS + JUMPS))
        pieces[1 : count + 1, :, :TERMS] = whole.coefficients
        knots = np.concatenate([[knots[0] - margin], knots, after])
        return Buffer(knots, pieces, np.zeros(len(pieces), dtype=bool))


@dataclass(frozen=True)
class Integrator:
    """The settings that all runs for one call share."""

    limits: Tolerances
    outputs: int  # So many of the observed signals are outputs; the others are variables.
    start: float  # The user's time at the graph's t = 0.
    drop_impulses: bool = False

    def solve(self, graph: SignalGraph, forcing: Forcing, times: Array) -> tuple[Array, int]:
        """The observed signals at `times`, and the number of steps taken."""
        graph = _active_graph(graph, forcing, times[-1])
        highest, since = int(graph.edges.orders.max(initial=0)), 0.0
        while True:
            plain = without_derivatives(graph, highest) if highest else graph
            run = RadauRun(plain, forcing, times, self.limits)
            if run.derivative_error > _MAX_DERIVATIVE_ERROR:
                raise SimulationError(self._derivative_text(run, since))
            status, impulse = run.resume(), None
            if self._holds_impulse(run, status):
                impulse = self._impulse_text(run)
                if not self.drop_impulses:
                    raise SimulationError(
                        f"{impulse}, because the equations differentiate a jump. Stop before that "
                        "time, or make the input, the history and x0 join more smoothly."
                        + " With states=False, only y must be free of impulses."
                        * bool(run.violator["observed"] >= self.outputs)
                    )
                run.allow_impulses()
                status = run.resume()
            if status != tables.VIOLATED or highest >= DEGREE:
                break
            highest, since = highest + 1, run.time
        if status != tables.FINISHED:
            raise SimulationError(self._failure_text(status, self._when(run.time)))
        if impulse:
            _warn(f"{impulse}. Impulses are left out; the step response shows them as jumps.")
        if run.derivative_error > 10 * self.limits.rtol:
            _warn(self._derivative_text(run, since))
        return run.results, run.steps

    def require_rest(self, graph: SignalGraph, forcing: Forcing, end: float) -> None:
        """Raise unless the observed signals are zero until `end`."""
        times = np.array([0.0, end * (1 - 1e-9)])
        graph = _active_graph(graph, forcing, times[-1])
        highest = int(graph.edges.orders.max(initial=0))
        if highest:
            graph = without_derivatives(graph, highest)
        graph.signals["requirement"][graph.observed] = tables.NEAR_ZERO
        run = RadauRun(graph, forcing, times, self.limits)
        if run.resume() == tables.VIOLATED:
            raise SimulationError(
                "There is no solution from the start on: some equations hold only past values of "
                f"x, and the history does not satisfy them, from about {self._when(run.time)}. "
                "Make the history and x0 agree with the input."
            )

    def _when(self, time: float) -> str:
        return f"t = {self.start + time:.9g}"

    @staticmethod
    def _holds_impulse(run: RadauRun, status: int) -> bool:
        return status == tables.VIOLATED and run.violator["requirement"] == tables.CONTINUOUS

    def _impulse_text(self, run: RadauRun) -> str:
        index = int(run.violator["observed"])
        name = f"y[{index}]" if index < self.outputs else f"x[{index - self.outputs}]"
        return f"The solution holds a Dirac impulse in {name} at {self._when(run.time)}"

    def _derivative_text(self, run: RadauRun, since: float) -> str:
        buffer, order = run.worst_derivative
        return (
            f"From {self._when(since)} on, the solution needs derivative {order} of "
            f"{'the input' if buffer == tables.INPUT else 'the history'}, which its values give "
            f"only to {run.derivative_error:.0e}. Pass it as a polynomial or a SciPy spline of "
            "low degree."
        )

    @staticmethod
    def _failure_text(status: int, when: str) -> str:
        if status == tables.OVERFLOW:
            return (
                f"The solution outgrows floating-point numbers at {when}. "
                "Stop before that time, and check the model with realize.stability."
            )
        if status == tables.TOO_LONG:
            return (
                f"From {when} on, the span holds so many of the loop's delays that rounding would "
                "exceed rtol in all but millions of steps. Simulate a shorter span, or raise rtol."
            )
        if status == tables.STALLED:
            return (
                f"At {when} the solution changes faster than the rounding of time can resolve. "
                "Simulate a shorter span, raise rtol, or remove the fastest oscillation."
            )
        return (
            f"From {when} on, the solution needs more than {DEGREE} derivatives of the input or "
            "history: the model is advanced, and takes more with each delay. Stop before that time."
        )


def _active_graph(graph: SignalGraph, forcing: Forcing, end: float) -> SignalGraph:
    """Without the feeds that are zero and the delays that do not pass before the end."""
    signals, edges = graph.signals, graph.edges
    is_forcing = signals["kind"] == FORCING
    silent = np.zeros(len(signals), dtype=bool)
    for number, parts in enumerate(forcing):
        own = is_forcing & (signals["buffer"] == number)
        silent[own] = np.concatenate([part.is_silent for part in parts])[signals["column"][own]]
    remembered = is_forcing & (signals["buffer"] == tables.HISTORY)
    in_time = remembered[edges.sources] | (edges.delays <= end * (1 + 1e-9))
    return SignalGraph(signals, edges.where(in_time), graph.observed).pruned(silent)


def _warn(message: str) -> None:
    warnings.warn(message, RealizeWarning, stacklevel=6)


# One run of the compiled loop, with the memory it needs.


# The loop returns to Python, which can then be interrupted, after about this many node updates.
_UPDATES_PER_CALL = 2e6


# A graph laid out for the compiled loop.


def _node_tables(graph: SignalGraph, columns: Array) -> tuple[Lookups, Nodes, Array]:
    """Lookups, nodes, and the signal behind each node that is not a lookup.

    `columns` holds, for each feed, its column in its buffer.
    """
    signals, edges = graph.signals, graph.edges
    is_forcing = signals["kind"] == FORCING
    looked_up = is_forcing[edges.sources] | (edges.delays > 0)
    read = edges.where(looked_up)
    lagged = np.unique(read.sources[~is_forcing[read.sources]])
    columns = columns.copy()
    columns[lagged] = np.arange(len(lagged))
    buffers = np.where(is_forcing, signals["buffer"], SOLUTION)
    delays, slots = np.unique(read.delays, return_inverse=True)
    groups = buffers[read.sources] * len(delays) + slots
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

    order = _causal_order(graph, ~looked_up)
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
    rest["requirement"] = np.maximum(own["requirement"], ACCURATE * is_mode)
    kept, observed = places[lagged], places[graph.observed]
    for wanted in (kept, observed):
        table["requirement"][wanted] = np.maximum(table["requirement"][wanted], ACCURATE)
    poles = np.ascontiguousarray(own["pole"][leads])
    # Unsigned indices spare the compiled loop its test for negative ones.
    entries = sources[by_target].astype(np.uint32), edges.weights[by_target]
    return lookups, Nodes(table, *entries, poles, kept, observed), own


def _causal_order(graph: SignalGraph, instant: Array) -> Array:
    """Sources before their targets, and the two parts of a complex mode side by side."""
    count = len(graph.signals)
    heads = np.arange(count) + np.minimum(graph.signals["partner"], 0)
    ends = heads[graph.edges.sources[instant]], heads[graph.edges.targets[instant]]
    adjacency = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(count, count))
    waiting = np.bincount(adjacency.indices, minlength=count)
    depths, ready, depth = np.zeros(count, dtype=int), np.flatnonzero(waiting == 0), 0
    while len(ready):
        depths[ready] = depth
        served, times = np.unique(adjacency[ready].indices, return_counts=True)
        waiting[served] -= times
        ready, depth = served[waiting[served] == 0], depth + 1
    # Nothing reads these. In their own order, outputs are checked for impulses before variables.
    depths[graph.signals["requirement"] == CONTINUOUS] = depth
    return np.argsort(depths[heads], kind="stable")
