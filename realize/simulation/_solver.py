"""Runs a network to its end, or says what stops it and when."""

import warnings
from dataclasses import dataclass

import numpy as np

from realize._core.arrays import Array
from realize.errors import RealizeWarning, SimulationError
from realize.simulation import _records as records
from realize.simulation._basis import DEGREE
from realize.simulation._derivatives import without_derivatives
from realize.simulation._network import FEED, Network
from realize.simulation._stepping import Feeds, Run, Tolerances

# Derivatives of given functions are refused if they are less accurate than this.
_USELESS = 1e-3


@dataclass(frozen=True)
class Solver:
    """The settings that all runs for one call share."""

    limits: Tolerances
    outputs: int  # So many of the observed signals are outputs; the others are variables.
    start: float  # The user's time at the network's t = 0.
    drop_impulses: bool = False

    def solve(self, network: Network, feeds: Feeds, times: Array) -> tuple[Array, int]:
        """The observed signals at `times`, and the number of steps taken."""
        network = _relevant(network, feeds, times[-1])
        highest, since = int(network.links.orders.max(initial=0)), 0.0
        while True:
            plain = without_derivatives(network, highest) if highest else network
            run = Run(plain, feeds, times, self.limits)
            if run.doubt > _USELESS:
                raise SimulationError(self._about_derivatives(run, since))
            status, impulse = run.resume(), None
            if self._holds_impulse(run, status):
                impulse = self._about_impulse(run)
                if not self.drop_impulses:
                    raise SimulationError(
                        f"{impulse}, because the equations differentiate a jump. Stop before that "
                        "time, or make the input, the history and x0 join more smoothly."
                        + " With states=False, only y must be free of impulses."
                        * bool(run.culprit["about"] >= self.outputs)
                    )
                run.allow_impulses()
                status = run.resume()
            if status != records.REFUSED or highest >= DEGREE:
                break
            highest, since = highest + 1, run.time
        if status != records.FINISHED:
            raise SimulationError(self._about_failure(status, self._when(run.time)))
        if impulse:
            _warn(f"{impulse}. Impulses are left out; the step response shows them as jumps.")
        if run.doubt > 10 * self.limits.rtol:
            _warn(self._about_derivatives(run, since))
        return run.results, run.steps

    def require_rest(self, network: Network, feeds: Feeds, end: float) -> None:
        """Raise unless the observed signals are zero until `end`."""
        times = np.array([0.0, end * (1 - 1e-9)])
        network = _relevant(network, feeds, times[-1])
        highest = int(network.links.orders.max(initial=0))
        if highest:
            network = without_derivatives(network, highest)
        network.signals["demand"][network.observed] = records.RESTING
        run = Run(network, feeds, times, self.limits)
        if run.resume() == records.REFUSED:
            raise SimulationError(
                "There is no solution from the start on: some equations hold only past values of "
                f"x, and the history does not satisfy them, from about {self._when(run.time)}. "
                "Make the history and x0 agree with the input."
            )

    def _when(self, time: float) -> str:
        return f"t = {self.start + time:.9g}"

    @staticmethod
    def _holds_impulse(run: Run, status: int) -> bool:
        return status == records.REFUSED and run.culprit["demand"] == records.CONTINUOUS

    def _about_impulse(self, run: Run) -> str:
        index = int(run.culprit["about"])
        name = f"y[{index}]" if index < self.outputs else f"x[{index - self.outputs}]"
        return f"The solution holds a Dirac impulse in {name} at {self._when(run.time)}"

    def _about_derivatives(self, run: Run, since: float) -> str:
        track, order = run.doubtful
        return (
            f"From {self._when(since)} on, the solution needs derivative {order} of "
            f"{'the input' if track == records.INPUT else 'the history'}, which its values give "
            f"only to {run.doubt:.0e}. Pass it as a polynomial or a SciPy spline of low degree."
        )

    @staticmethod
    def _about_failure(status: int, when: str) -> str:
        if status == records.OVERFLOW:
            return (
                f"The solution outgrows floating-point numbers at {when}. "
                "Stop before that time, and check the model with realize.stability."
            )
        if status == records.TOO_LONG:
            return (
                f"From {when} on, the span holds so many of the loop's delays that rounding would "
                "exceed rtol in all but millions of steps. Simulate a shorter span, or raise rtol."
            )
        if status == records.STALLED:
            return (
                f"At {when} the solution changes faster than the rounding of time can resolve. "
                "Simulate a shorter span, raise rtol, or remove the fastest oscillation."
            )
        return (
            f"From {when} on, the solution needs more than {DEGREE} derivatives of the input or "
            "history: the model is advanced, and takes more with each delay. Stop before that time."
        )


def _relevant(network: Network, feeds: Feeds, end: float) -> Network:
    """Without the feeds that are zero and the delays that do not pass before the end."""
    signals, links = network.signals, network.links
    is_feed = signals["kind"] == FEED
    silent = np.zeros(len(signals), dtype=bool)
    for number, parts in enumerate(feeds):
        own = is_feed & (signals["track"] == number)
        silent[own] = np.concatenate([part.is_silent for part in parts])[signals["column"][own]]
    remembered = is_feed & (signals["track"] == records.MEMORY)
    in_time = remembered[links.sources] | (links.delays <= end * (1 + 1e-9))
    return Network(signals, links.where(in_time), network.observed).pruned(silent)


def _warn(message: str) -> None:
    warnings.warn(message, RealizeWarning, stacklevel=6)
