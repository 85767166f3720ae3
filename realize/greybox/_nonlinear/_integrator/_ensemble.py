"""Simulations that advance side by side: realizations, particles, or variations of parameters."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from realize._core.arrays import CHUNK_ELEMENTS, Array
from realize.errors import SimulationError
from realize.greybox._nonlinear._integrator._disturbances import DisturbanceFilter, polynomials
from realize.greybox._nonlinear._integrator._radau import StepProgram
from realize.greybox._nonlinear._integrator._schedule import Schedule
from realize.greybox._nonlinear._integrator._time_stepping import (
    ATTEMPTS,
    FINISHED,
    JUMPED,
    NEXT,
    PAUSED,
    PIECES,
    STALLED,
    TIME,
    UNSOLVABLE,
    WANTED,
    PiecewiseTable,
    integrate,
)

# A march is given up if at its present pace it would take more attempts than this.
_MOST_ATTEMPTS = 2e8
_CAUSES = {
    STALLED: "the solution grows without bound, leaves the range of a function such as a "
    "root, or reaches a point where the equations are singular. Check the signs, the parameters "
    "and the start; guard a root as in np.sqrt(np.maximum(h, 0))",
    UNSOLVABLE: "the equations have no solution near the last one. Check the range of the "
    "inputs and the disturbances; guard a root as in np.sqrt(np.maximum(h, 0))",
    JUMPED: "a delayed signal in a constraint makes a state jump, so no solution goes "
    "on. Give a history that joins the solution smoothly",
    PAUSED: "the steps are too short to reach the end. If a term such as np.sign switches "
    "back and forth, round it off with np.tanh; else shorten the time",
}


@dataclass(frozen=True)
class EnsembleSetup:
    """All that it takes to run some lanes, on any machine.

    The lanes are each set of parameters in turn, with all its realizations. Every set gets the
    same draws.

    Attributes
    ----------
    q, p : ndarray, shapes (lanes, ...)
    sources : list
        For each set of parameters, the `DisturbanceFilter` of each disturbance.
    filters : list
        Likewise the first state of its filter, in shape (states, realizations).
    history : tuple of ndarray
        Knots and coefficients of the past, as in `PiecewiseTable`.
    """

    program: StepProgram
    course: Schedule
    q: Array
    p: Array
    alive: Array
    sources: list[tuple[DisturbanceFilter, ...]]
    filters: list[list[Array]]
    history: tuple[Array, Array]
    rng: np.random.Generator | None


class Ensemble:
    """With `mortal`, a lane that cannot go on is dropped. Otherwise that is an error."""

    def __init__(self, launch: EnsembleSetup, *, mortal: bool = False) -> None:
        self.launch, self.mortal, blocks = launch, mortal, launch.program.blocks
        self.memory = np.repeat(launch.program.blank[:, None], len(launch.q), axis=1)
        q = launch.q.T
        tops = q[len(q) - (blocks["last"].stop - blocks["last"].start) // 3 :]
        first = {"q": q, "p": launch.p.T, "size": np.abs(q), "last": np.repeat(tops, 3, axis=0)}
        for name, values in {**first, "alive": launch.alive}.items():
            self.memory[blocks[name]] = values
        self.filters = [list(each) for each in launch.filters]
        self.past = PiecewiseTable(
            *launch.history, launch.course.past_taps, launch.course.past_delays
        )
        self.clock = np.zeros(5)
        self.clock[WANTED], self.clock[PIECES] = np.inf, len(self.past.knots)
        self.sample = -1

    @property
    def alive(self) -> Array:
        return self.memory[self.launch.program.rows.alive] != 0

    def blocks(self, samples: int | None = None) -> Iterator[Array]:
        """The results of `advance` for the first `samples` or all, in blocks of bounded memory."""
        on_grid, signals = self.launch.course.on_grid, self.launch.program.blocks["signals"]
        on_grid = on_grid[:samples]
        width = max(signals.stop - signals.start, 8 * len(self.launch.course.noise_taps))
        steps = CHUNK_ELEMENTS // (width * self.memory.shape[1])
        while self.sample < len(on_grid) - 1:
            reach = np.searchsorted(on_grid, on_grid[max(self.sample, 0)] + steps)
            yield self.advance(min(max(int(reach), self.sample + 1, 1), len(on_grid) - 1))

    def advance(self, last: int) -> Array:
        """The shown variables, the outputs and the disturbances at the samples up to `last`.

        The shape is (samples, signals, lanes). The first call must go past the first sample.
        """
        program, course, first = self.launch.program, self.launch.course, self.sample + 1
        noise, disturbances = self._drawn(max(self.sample, 0), last)
        span = slice(course.on_mesh[self.sample] + 1 if first else 0, course.on_mesh[last] + 1)
        stops = course.track.stops[span] - first
        track = course.track._replace(mesh=course.track.mesh[span], stops=stops)
        count = program.blocks["signals"].stop - program.blocks["signals"].start
        results = np.empty((last + 1 - first, count, self.memory.shape[1]))
        self.clock[NEXT], status = 0, PAUSED
        while status != FINISHED:
            before = self.clock[TIME]
            if len(self.past.taps) and self.clock[PIECES] == len(self.past.knots):
                self._make_room()
            tables = course.inputs, noise, self.past
            code = program.instructions, program.tapes, program.rows
            status = integrate(*code, self.memory, tables, track, self.clock, results)
            if status != FINISHED:
                self._review(status, before)
        self.sample = last
        return np.concatenate([results, disturbances[-len(results) :]], axis=1)

    def resample(self, parents: Array) -> None:
        """Let each lane go on as its parent. For one set of parameters."""
        state = slice(self.launch.program.rows.alive + 1)
        self.memory[state] = self.memory[state, parents]
        self.filters = [[each[:, parents] for each in self.filters[0]]]
        if len(self.past.taps):
            self._make_room()
            used = self.past.coefficients[: int(self.clock[PIECES])]
            used[:] = used[..., parents]

    def _drawn(self, first: int, last: int) -> tuple[PiecewiseTable, Array]:
        """The disturbances between two samples, and at each. White ones give their last mean."""
        course, rng, lanes = self.launch.course, self.launch.rng, self.memory.shape[1]
        knots = course.grid[course.on_grid[first] : course.on_grid[last] + 1]
        sources, steps = self.launch.sources, np.diff(knots)
        samples = course.on_grid[first : last + 1] - course.on_grid[first]
        powers = max((2 * len(each.readings) for each in sources[0]), default=1)
        signals = len(np.unique(course.noise_taps[:, 1]))
        table = np.zeros((len(steps), signals, powers, lanes))
        values = np.zeros((len(samples), signals, lanes))
        if rng is not None:
            ends, count = np.cumsum([len(each.A) for each in sources[0]]), lanes // len(sources)
            draws = np.split(rng.standard_normal((len(steps), ends[-1], count)), ends[:-1], axis=1)
            for k, own in enumerate(map(np.ascontiguousarray, draws)):
                for point, (each, states) in enumerate(zip(sources, self.filters, strict=True)):
                    part = slice(point * count, (point + 1) * count)
                    pieces, states[k] = polynomials(each[k], states[k], steps, own)
                    table[:, k, : pieces.shape[1], part] = pieces
                    values[:, k, part] = _at_samples(each[k], pieces, states[k], knots, samples)
        taps = course.noise_taps
        return PiecewiseTable(knots[:-1], table, taps, np.zeros(len(taps))), values

    def _make_room(self) -> None:
        """Forget the pieces that no delay reaches, and keep as much room again."""
        knots, coefficients, taps, delays = self.past
        used, reach = int(self.clock[PIECES]), self.clock[TIME] - 1.001 * delays.max()
        first = max(int(np.searchsorted(knots[:used], reach)) - 1, 0)
        spare = max(used - first, 64)
        self.past = PiecewiseTable(
            np.pad(knots[first:used], (0, spare)),
            np.pad(coefficients[first:used], [(0, spare), (0, 0), (0, 0), (0, 0)]),
            taps,
            delays,
        )
        self.clock[PIECES] = used - first

    def _review(self, status: int, before: float) -> None:
        """Go on after a pause, or without the lanes that failed; else explain."""
        track, rows, now = self.launch.course.track, self.launch.program.rows, self.clock[TIME]
        if status == PAUSED:
            is_full = len(self.past.taps) and self.clock[PIECES] == len(self.past.knots)
            if is_full and len(self.past.knots) < 20 * ATTEMPTS:
                return
            if now - before > min(track.mesh[-1] * ATTEMPTS / _MOST_ATTEMPTS, before / 2):
                return
        elif self.mortal and status != JUMPED:
            norms = np.where(self.alive, np.nan_to_num(self.memory[rows.norm], nan=np.inf), -1.0)
            self.memory[rows.alive, norms >= 0.5 * min(norms.max(), 1e300)] = 0
            self.clock[WANTED] = np.inf
            if self.alive.any():
                return
        time = track.origin + now
        raise SimulationError(f"The simulation ends at t = {time:.6g}: {_CAUSES[status]}.")


def _at_samples(
    source: DisturbanceFilter, pieces: Array, last: Array, knots: Array, samples: Array
) -> Array:
    if not source.white:
        return np.vstack([pieces[samples[:-1], 0], source.readings[0] @ last])
    areas = np.add.reduceat(pieces[:, 0] * np.diff(knots)[:, None], samples[:-1])
    means = areas / np.diff(knots[samples])[:, None]
    return np.vstack([0 * means[0], means])
