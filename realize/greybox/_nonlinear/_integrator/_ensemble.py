"""An ensemble: realizations, particles or variations of parameters that advance side by side.

Its mesh holds the samples, the grid of the disturbances, and the breakpoints of the delays.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from realize._core.arrays import CHUNK_ELEMENTS, Array
from realize.errors import SimulationError
from realize.greybox._model._experiment import Experiment
from realize.greybox._nonlinear._integrator import _time_stepping as stepping
from realize.greybox._nonlinear._integrator._disturbances import DisturbanceFilter, sample_path
from realize.greybox._nonlinear._integrator._radau import StepProgram
from realize.greybox._nonlinear._integrator._time_stepping import PIECES, TIME, Mesh, PiecewiseTable
from realize.greybox._nonlinear._structure._index_reduction import ReducedDAE

# In a retarded model, a kink that has gone round this often no longer matters to the steps.
_RETARDED_ROUNDS = 3
_MAX_BREAKPOINTS = 200_000
# A simulation is given up if at its present pace it would take more attempts than this.
_MAX_ATTEMPTS = 2e8
_CAUSES = {
    stepping.STALLED: "the solution grows without bound, leaves the range of a function such as a "
    "root, or reaches a point where the equations are singular. Check the signs, the parameters "
    "and the start; guard a root as in np.sqrt(np.maximum(h, 0))",
    stepping.UNSOLVABLE: "the equations have no solution near the last one. Check the range of the "
    "inputs and the disturbances; guard a root as in np.sqrt(np.maximum(h, 0))",
    stepping.JUMPED: "a delayed signal in a constraint makes a state jump, so no solution goes "
    "on. Give a history that joins the solution smoothly",
    stepping.PAUSED: "the steps are too short to reach the end. If a term such as np.sign switches "
    "back and forth, round it off with np.tanh; otherwise shorten the time",
}


class Schedule:
    """The `mesh`, and what the forcing is read from. Times count from the first sample.

    Attributes
    ----------
    grid : ndarray
        The times at which the disturbances are drawn.
    on_grid, on_mesh : ndarray
        The place of each sample in the grid, and in the mesh.
    noise_taps, past_taps : tuple of ndarray
        The taps and the delays of a `PiecewiseTable`.
    """

    def __init__(
        self, reduced: ReducedDAE, experiment: Experiment, parts: Array, at_rest: bool, *lags: float
    ) -> None:
        """Each step is cut into its `parts`. If `at_rest`, earlier inputs were zero."""
        origin, delays = float(experiment.t[0]), np.array(lags)
        t = experiment.t - origin
        slack = 1e-12 * t[-1] + 8 * np.spacing(np.abs(experiment.t).max())
        self.on_grid = np.append(0, np.cumsum(parts)).astype(np.int64)
        self.grid = grid = np.interp(np.arange(self.on_grid[-1] + 1), self.on_grid, t)
        input_taps, self.noise_taps, self.past_taps = (_taps(reduced, k, delays) for k in "uwx")
        self.inputs = PiecewiseTable(*_input_pieces(experiment, t, at_rest), *input_taps)
        breaks = _breakpoints(reduced, self.inputs, np.unique(self.past_taps[1]), t[-1], slack)
        after = np.searchsorted(grid, breaks).clip(1, len(grid) - 1)
        apart = np.minimum(grid[after] - breaks, breaks - grid[after - 1]) > slack / 2
        times = np.union1d(grid, breaks[apart])
        self.on_mesh, samples = np.searchsorted(times, t), np.full(len(times), -1)
        samples[self.on_mesh] = np.arange(len(t))
        max_step, width = float(self.past_taps[1].min(initial=np.inf)), reduced.f.numel()
        jump_step = 1e-3 * min(max_step, float(np.median(np.diff(grid))))
        self.mesh = Mesh(times, samples, origin, float(slack), max_step, jump_step, width)


def _taps(reduced: ReducedDAE, kind: str, delays: Array) -> tuple[Array, Array]:
    """The taps and the delays of the `PiecewiseTable` for one kind of signal."""
    own = [(k, key) for k, key in enumerate(reduced.forcing_keys, 1) if key.kind == kind]
    if kind == "x":
        rows = [(k, reduced.delayed_keys.index(key._replace(lag=0)), 0) for k, key in own]
    else:
        rows = [(k, key.place, key.order) for k, key in own]
    return np.array(rows, dtype=np.int64).reshape(-1, 3), delays[[key.lag for _, key in own]]


def _input_pieces(experiment: Experiment, t: Array, at_rest: bool) -> tuple[Array, Array]:
    """The inputs' knots and coefficients: a piece before the record, and one from each sample."""
    factorials = [math.factorial(k) for k in range(experiment.degree + 1)]
    pieces = experiment.u[:, :, :-1].swapaxes(1, 2) / factorials
    before = np.zeros_like(pieces[:1])
    before[..., 0] = 0.0 if at_rest else pieces[0, :, 0]
    return np.append(-1.0, t), np.ascontiguousarray(np.concatenate([before, pieces])[..., None])


def _breakpoints(
    reduced: ReducedDAE, inputs: PiecewiseTable, delays: Array, end: float, slack: float
) -> Array:
    """The times at which the delays bring back the start, or a jump or a kink of an input."""
    leading = inputs.coefficients[:, :, -1, 0]
    changes = [
        inputs.knots[1:][np.diff(leading[:, signal]) != 0] + delay
        for signal, delay in zip(inputs.taps[:, 1], inputs.delays, strict=True)
    ]
    found = [_distinct(np.concatenate([[0.0], inputs.delays, *changes]), end, slack)]
    # The past of a highest derivative, such as an algebraic variable, passes a jump on unsmoothed.
    is_neutral = any(key.order == reduced.orders[key.place] for key in reduced.delayed_keys)
    rounds = math.ceil(end / delays.min()) if is_neutral else _RETARDED_ROUNDS
    total = len(found[0])
    while len(found) <= rounds and 0 < len(found[-1]) * len(delays) <= _MAX_BREAKPOINTS - total:
        found.append(_distinct((found[-1][:, None] + delays).ravel(), end, slack))
        total += len(found[-1])
    return _distinct(np.concatenate(found), end, slack)


def _distinct(times: Array, end: float, slack: float) -> Array:
    """The times before `end`, sorted, without those that differ by rounding only."""
    times = np.sort(times[times < end])
    return times[np.diff(times, prepend=-np.inf) > slack / 2]


@dataclass(frozen=True)
class EnsembleSetup:
    """All that it takes to run an ensemble. It pickles, so that any worker can.

    The members are each set of parameters in turn, with all its realizations. Every set gets the
    same draws from `rng` (common random numbers). Without an `rng` there are no disturbances.

    Attributes
    ----------
    q, p, alive : ndarray, shapes (members, ...)
        The consistent start, the parameters, and whether such a start was found.
    filters, filter_states : list
        For each set of parameters and each disturbance: its filter, and that filter's first state
        in shape (states, realizations).
    history : tuple of ndarray
        Knots and coefficients of the past, as in `PiecewiseTable`.
    """

    program: StepProgram
    schedule: Schedule
    q: Array
    p: Array
    alive: Array
    filters: list[tuple[DisturbanceFilter, ...]]
    filter_states: list[list[Array]]
    history: tuple[Array, Array]
    rng: np.random.Generator | None
    drop_failures: bool


class Ensemble:
    """A running simulation. It raises if a member cannot go on, unless set to `drop_failures`."""

    def __init__(self, setup: EnsembleSetup) -> None:
        self.setup, self.program, self.schedule = setup, setup.program, setup.schedule
        self.memory = np.repeat(setup.program.initial_memory[:, None], len(setup.q), axis=1)
        q, blocks = setup.q.T, setup.program.blocks
        z = q[len(q) - (blocks["last"].stop - blocks["last"].start) // 3 :]
        first = {"q": q, "p": setup.p.T, "size": np.abs(q), "last": np.repeat(z, 3, axis=0)}
        for name, values in {**first, "alive": setup.alive}.items():
            self.memory[blocks[name]] = values
        self.filter_states = [list(each) for each in setup.filter_states]
        self.past = PiecewiseTable(*setup.history, *setup.schedule.past_taps)
        self.clock = np.zeros(5)
        self.clock[stepping.PROPOSED_STEP], self.clock[PIECES] = np.inf, len(self.past.knots)
        self.sample = -1

    @property
    def alive(self) -> Array:
        return self.memory[self.program.rows.alive] != 0

    def blocks(self, samples: int | None = None) -> Iterator[Array]:
        """The results of `advance` for the first `samples` or all, in blocks of bounded memory."""
        on_grid, signals = self.schedule.on_grid[:samples], self.program.blocks["signals"]
        width = max(signals.stop - signals.start, 8 * len(self.schedule.noise_taps[0]))
        steps = CHUNK_ELEMENTS // (width * self.memory.shape[1])
        while self.sample < len(on_grid) - 1:
            reach = np.searchsorted(on_grid, on_grid[max(self.sample, 0)] + steps)
            yield self.advance(min(max(int(reach), self.sample + 1, 1), len(on_grid) - 1))

    def advance(self, last: int) -> Array:
        """The reported variables, the outputs and the disturbances at the samples up to `last`.

        The shape is (samples, signals, members). The first call must go past the first sample.
        """
        program, schedule, first = self.program, self.schedule, self.sample + 1
        noise, disturbances = self._draw_disturbances(max(self.sample, 0), last)
        span = slice(schedule.on_mesh[self.sample] + 1 if first else 0, schedule.on_mesh[last] + 1)
        samples = schedule.mesh.samples[span] - first
        mesh = schedule.mesh._replace(times=schedule.mesh.times[span], samples=samples)
        count = program.blocks["signals"].stop - program.blocks["signals"].start
        results = np.empty((last + 1 - first, count, self.memory.shape[1]))
        self.clock[stepping.NEXT_POINT], status = 0, stepping.PAUSED
        while status != stepping.FINISHED:
            before = self.clock[TIME]
            if self._is_past_full():
                self._trim_past()
            tables = schedule.inputs, noise, self.past
            code = program.instructions, program.routines, program.rows
            status = stepping.integrate(*code, self.memory, tables, mesh, self.clock, results)
            if status != stepping.FINISHED:
                self._recover_or_raise(status, before)
        self.sample = last
        return np.concatenate([results, disturbances[-len(results) :]], axis=1)

    def resample(self, parents: Array) -> None:
        """Replace each member by a copy of its parent. All must have the same parameters."""
        state = slice(self.program.rows.alive + 1)
        self.memory[state] = self.memory[state, parents]
        self.filter_states = [[each[:, parents] for each in self.filter_states[0]]]
        if len(self.past.taps):
            self._trim_past()
            used = self.past.coefficients[: int(self.clock[PIECES])]
            used[:] = used[..., parents]

    def _draw_disturbances(self, first: int, last: int) -> tuple[PiecewiseTable, Array]:
        """The disturbances from sample `first` to `last`: as a table, and at each sample."""
        schedule, rng, members = self.schedule, self.setup.rng, self.memory.shape[1]
        knots = schedule.grid[schedule.on_grid[first] : schedule.on_grid[last] + 1]
        filters, steps = self.setup.filters, np.diff(knots)
        samples = schedule.on_grid[first : last + 1] - schedule.on_grid[first]
        powers = max((2 * len(each.readings) for each in filters[0]), default=1)
        signals = len(np.unique(schedule.noise_taps[0][:, 1]))
        table = np.zeros((len(steps), signals, powers, members))
        values = np.zeros((len(samples), signals, members))
        if rng is not None:
            ends, count = np.cumsum([len(each.A) for each in filters[0]]), members // len(filters)
            draws = np.split(rng.standard_normal((len(steps), ends[-1], count)), ends[:-1], axis=1)
            for k, own in enumerate(map(np.ascontiguousarray, draws)):
                for point, states in enumerate(self.filter_states):
                    source, part = filters[point][k], slice(point * count, (point + 1) * count)
                    path, states[k] = sample_path(source, states[k], steps, own)
                    table[:, k, : path.shape[1], part] = path
                    values[:, k, part] = _values_at_samples(source, path, states[k], knots, samples)
        return PiecewiseTable(knots[:-1], table, *schedule.noise_taps), values

    def _is_past_full(self) -> bool:
        return len(self.past.taps) > 0 and self.clock[PIECES] == len(self.past.knots)

    def _trim_past(self) -> None:
        """Forget the pieces that no delay reaches, and keep as much room again."""
        knots, coefficients, taps, delays = self.past
        used, reach = int(self.clock[PIECES]), self.clock[TIME] - 1.001 * delays.max()
        first = max(int(np.searchsorted(knots[:used], reach)) - 1, 0)
        spare = max(used - first, 64)
        knots = np.pad(knots[first:used], (0, spare))
        coefficients = np.pad(coefficients[first:used], [(0, spare), (0, 0), (0, 0), (0, 0)])
        self.past = PiecewiseTable(knots, coefficients, taps, delays)
        self.clock[PIECES] = used - first

    def _recover_or_raise(self, status: int, before: float) -> None:
        """Go on after a pause that made progress since `before`, or without failed members."""
        mesh, rows, now = self.schedule.mesh, self.program.rows, self.clock[TIME]
        if status == stepping.PAUSED:
            if self._is_past_full() and len(self.past.knots) < 20 * stepping.ATTEMPTS_PER_CALL:
                return
            least = mesh.times[-1] * stepping.ATTEMPTS_PER_CALL / _MAX_ATTEMPTS
            if now - before > min(least, before / 2):
                return
        elif self.setup.drop_failures and status != stepping.JUMPED:
            norms = np.where(self.alive, np.nan_to_num(self.memory[rows.norm], nan=np.inf), -1.0)
            self.memory[rows.alive, norms >= 0.5 * min(norms.max(), 1e300)] = 0
            self.clock[stepping.PROPOSED_STEP] = np.inf
            if self.alive.any():
                return
        time = mesh.origin + now
        raise SimulationError(f"The simulation ends at t = {time:.6g}: {_CAUSES[status]}.")


def _values_at_samples(
    source: DisturbanceFilter, pieces: Array, last: Array, knots: Array, samples: Array
) -> Array:
    """A disturbance at the samples. A white one gives its mean since the sample before."""
    if not source.white:
        return np.vstack([pieces[samples[:-1], 0], source.readings[0] @ last])
    areas = np.add.reduceat(pieces[:, 0] * np.diff(knots)[:, None], samples[:-1])
    means = areas / np.diff(knots[samples])[:, None]
    return np.vstack([0 * means[0], means])
