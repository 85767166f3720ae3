"""Runs the compiled loop on a graph, and explains what stops it."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from realize._core.arrays import Array
from realize.errors import RealizeWarning, SimulationError
from realize.simulation._basis import DEGREE, JUMPS, TERMS
from realize.simulation._radau import _tables as tables
from realize.simulation._radau._stepping import KRYLOV_ROWS, integrate
from realize.simulation._radau._tables import Buffer, Status
from realize.simulation._reduction._graph import (
    FORCING,
    HISTORY,
    INPUT,
    SOLUTION,
    Requirement,
    SignalGraph,
    without_derivatives,
)
from realize.simulation._signals._piecewise import Piecewise, side_by_side
from realize.simulation._tolerances import RUN

# For the buffers INPUT and HISTORY, the signals that make up their columns.
Forcing: TypeAlias = Sequence[Sequence[Piecewise]]

# The loop returns to Python, which can then be interrupted, after about this many node updates.
_UPDATES_PER_CALL = 2e6

_FAILURES = {
    Status.OVERFLOW: "The solution outgrows floating-point numbers at {when}. "
    "Stop before that time, and check the model with realize.stability.",
    Status.SPAN_TOO_LONG: "From {when} on, keeping the rounding errors of a delayed loop within "
    "rtol would take millions of steps. Simulate a shorter span, or raise rtol.",
    Status.STEP_TOO_SMALL: "At {when} the solution changes faster than the rounding of time can "
    "resolve. Simulate a shorter span, raise rtol, or remove the fastest oscillation.",
    Status.VIOLATION: f"From {{when}} on, the solution needs more than {DEGREE} derivatives of the "
    "input or history: the model is advanced, and takes more with each delay. "
    "Stop before that time.",
}


class _Run:
    """One pass through the output times, for a graph without derivatives, with its memory."""

    def __init__(
        self, graph: SignalGraph, forcing: Forcing, times: Array, rtol: float, max_step: float
    ) -> None:
        columns = np.zeros(len(graph.signals), dtype=np.int64)
        # The largest relative error of a derivative of a forcing, and its buffer and order.
        self.derivative_error, self.worst_derivative = 0.0, (INPUT, 0)
        self._given = [self._forcing_buffer(graph, forcing, k, columns) for k in (INPUT, HISTORY)]
        lookups, nodes, self._signals = tables.node_tables(graph, columns)
        self._lookups, self._nodes = lookups, nodes
        self._reads_solution = lookups.buffers == SOLUTION
        accuracy = max(10 * rtol, 100 * self.derivative_error)
        self._settings = tables.StepSettings(
            rtol=rtol,
            longest_step=min(max_step, 2 * float(times[-1])),
            shortest_delay=float(lookups.delays[self._reads_solution].min(initial=np.inf)),
            time_offset=float(lookups.delays.max(initial=1e-9 * times[-1])),
            jump_tolerance=min(max(RUN.min_jump, accuracy), RUN.max_jump),
        )
        self._work = tables.Workspace(
            progress=np.zeros(1, dtype=tables.PROGRESS),
            cursors=np.zeros(len(lookups.delays), dtype=np.int64),
            values=np.zeros((len(nodes.table), TERMS)),
            pivots=np.zeros((TERMS, len(nodes.poles)), dtype=complex),
            scratch=np.zeros(TERMS, dtype=complex),
            basis=np.zeros((TERMS + 3, TERMS)),
            krylov=np.zeros((KRYLOV_ROWS, len(nodes.lagged) * TERMS)),
        )
        self._progress = self._work.progress[0]
        self._progress["next_step"] = self._settings.longest_step
        self._progress["pieces"], self._progress["sweeps"] = 1, 4
        # The number of steps that the buffer of the solution holds at first.
        self._capacity = int(np.clip(_UPDATES_PER_CALL / (len(nodes.table) + TERMS), 64, 4096))
        self._solution = Buffer.empty(self._capacity, len(nodes.lagged))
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
        """The signal that broke its requirement."""
        return self._signals[self._progress["violator"] - len(self._lookups.columns)]

    def allow_impulses(self) -> None:
        """Stop checking for the jumps that mean Dirac impulses."""
        requirements = self._nodes.table["requirement"]
        requirements[requirements == Requirement.CONTINUOUS] = Requirement.NONE

    def resume(self) -> Status:
        """Step on, and return why the loop stopped."""
        while True:
            buffers = (*self._given, self._solution)
            arguments = (self._lookups, self._nodes, self._work, self._settings, self._times)
            if (status := integrate(buffers, *arguments, self.results)) != Status.BUFFER_FULL:
                return status
            self._make_room()

    def _make_room(self) -> None:
        """Drop the pieces of the past that no delay reaches, and make room for more."""
        solution, cursors = self._solution, self._work.cursors
        count, width = solution.pieces.shape[:2]
        first = max(int(cursors[self._reads_solution].min(initial=count)) - 2, 0)
        kept = count - first
        if kept + max(self._capacity // 2, kept // 4) > count:
            self._solution = Buffer.empty(kept + max(self._capacity, kept // 2), width)
        for new, old in zip(self._solution, solution, strict=True):
            new[: len(old) - first] = old[first:]
        cursors[self._reads_solution] -= first
        self._progress["pieces"] = kept

    def _forcing_buffer(
        self, graph: SignalGraph, forcing: Forcing, number: int, columns: Array
    ) -> Buffer:
        """Buffer `number`, with the derivatives that the graph reads. Fills in their `columns`."""
        signals, parts, start, width = graph.signals, [], 0, 0
        in_buffer = (signals["kind"] == FORCING) & (signals["buffer"] == number)
        for part in forcing[number]:
            local = signals["column"] - start
            own = np.flatnonzero(in_buffer & (local >= 0) & (local < part.width))
            start += part.width
            if len(own):
                orders = signals["derivative"][own]
                parts.append(part.derivatives(local[own], orders))
                if (error := part.derivative_error(local[own], orders)) > self.derivative_error:
                    self.derivative_error, self.worst_derivative = error, (number, orders.max())
                columns[own] = width + np.arange(len(own))
                width += len(own)
        if not parts:
            return Buffer.empty(1, 0)
        whole = side_by_side(parts)
        knots, count = whole.knots, len(whole.coefficients)
        # Zeros go before, and also after a buffer that ends in the past.
        after = [knots[-1] - knots[0]] if knots[-1] <= 0 else []
        margin = max(graph.edges.delays.max(initial=0.0), knots[-1] - knots[0])
        pieces = np.zeros((1 + count + len(after), width, TERMS + JUMPS))
        pieces[1 : count + 1, :, :TERMS] = whole.coefficients
        knots = np.concatenate([[knots[0] - margin], knots, after])
        return Buffer(knots, pieces, np.zeros(len(pieces), dtype=bool))


@dataclass(frozen=True)
class Integrator:
    """Radau IIA integration, with the settings that all runs of one simulation share."""

    rtol: float
    max_step: float
    outputs: int  # So many of the observed signals are outputs; the others are variables.
    start: float  # The user's time at the graph's t = 0.
    drop_impulses: bool  # Warn of a Dirac impulse and leave it out, rather than raise.

    def solve(self, graph: SignalGraph, forcing: Forcing, times: Array) -> tuple[Array, int]:
        """The observed signals at `times`, and the number of steps taken.

        An advanced model needs a higher derivative with each delay. The run then starts again with
        one more. Raises SimulationError with the cause and the time if it cannot finish.
        """
        graph = _active_graph(graph, forcing, times[-1])
        highest, since = graph.highest_order, 0.0
        while True:
            run = _Run(
                without_derivatives(graph, highest), forcing, times, self.rtol, self.max_step
            )
            if run.derivative_error > RUN.max_derivative_error:
                raise SimulationError(self._derivative_text(run, since))
            status, impulse = run.resume(), None
            if status == Status.VIOLATION and run.violator["requirement"] == Requirement.CONTINUOUS:
                impulse = self._report_impulse(run)
                run.allow_impulses()
                status = run.resume()
            if status != Status.VIOLATION or highest >= DEGREE:
                break
            highest, since = highest + 1, run.time
        if status != Status.FINISHED:
            raise SimulationError(_FAILURES[status].format(when=self._time_text(run.time)))
        if impulse:
            warnings.warn(impulse, RealizeWarning, stacklevel=5)
        if run.derivative_error > 10 * self.rtol:
            warnings.warn(self._derivative_text(run, since), RealizeWarning, stacklevel=5)
        return run.results, run.steps

    def require_rest(self, graph: SignalGraph, forcing: Forcing, end: float) -> None:
        """Raise SimulationError unless the observed signals are zero until `end`."""
        times = np.array([0.0, end * (1 - 1e-9)])
        graph = _active_graph(graph, forcing, times[-1])
        graph = without_derivatives(graph, graph.highest_order)
        graph.signals["requirement"][graph.observed] = Requirement.NEAR_ZERO
        run = _Run(graph, forcing, times, self.rtol, self.max_step)
        if run.resume() == Status.VIOLATION:
            raise SimulationError(
                "There is no solution from the start on: some equations hold only past values of "
                "x, and the history does not satisfy them, from about "
                f"{self._time_text(run.time)}. Make the history and x0 agree with the input."
            )

    def _time_text(self, time: float) -> str:
        return f"t = {self.start + time:.9g}"

    def _report_impulse(self, run: _Run) -> str:
        """The warning for the impulse that stopped `run`. Raises if impulses are not dropped."""
        index = int(run.violator["observed"])
        name = f"y[{index}]" if index < self.outputs else f"x[{index - self.outputs}]"
        found = f"The solution holds a Dirac impulse in {name} at {self._time_text(run.time)}"
        if self.drop_impulses:
            return f"{found}. Impulses are left out; the step response shows them as jumps."
        hint = (
            "" if index < self.outputs else " With states=False, only y must be free of impulses."
        )
        raise SimulationError(
            f"{found}, because the equations differentiate a jump. Stop before that time, or make "
            f"the input, the history and x0 join more smoothly.{hint}"
        )

    def _derivative_text(self, run: _Run, since: float) -> str:
        buffer, order = run.worst_derivative
        return (
            f"From {self._time_text(since)} on, the solution needs derivative {order} of the "
            f"{'input' if buffer == INPUT else 'history'}, which its values give only to "
            f"{run.derivative_error:.0e}. Pass it as a polynomial or a SciPy spline of low degree."
        )


def _active_graph(graph: SignalGraph, forcing: Forcing, end: float) -> SignalGraph:
    """The graph without the forcings that are zero, and the delays that are longer than `end`."""
    signals, edges = graph.signals, graph.edges
    is_forcing = signals["kind"] == FORCING
    is_zero = np.zeros(len(signals), dtype=bool)
    for number, parts in enumerate(forcing):
        own = is_forcing & (signals["buffer"] == number)
        is_zero[own] = np.concatenate([part.is_zero for part in parts])[signals["column"][own]]
    is_history = is_forcing & (signals["buffer"] == HISTORY)
    in_time = is_history[edges.sources] | (edges.delays <= end * (1 + 1e-9))
    return SignalGraph(signals, edges.where(in_time), graph.observed).pruned(is_zero)
