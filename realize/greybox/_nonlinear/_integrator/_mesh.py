"""The mesh of an experiment: its samples, the grid of the disturbances, and the breakpoints."""

import math
from dataclasses import dataclass

import numpy as np

from realize._core.arrays import Array
from realize.greybox._model._experiment import Experiment
from realize.greybox._nonlinear._integrator._time_stepping import Mesh, PiecewiseTable
from realize.greybox._nonlinear._structure._index_reduction import ReducedDAE

# In a retarded model, a kink that has gone round this often no longer matters to the steps.
_RETARDED_ROUNDS = 3
_MAX_BREAKPOINTS = 200_000


@dataclass(frozen=True)
class Schedule:
    """The `mesh`, and what the forcing is read from. Times count from the first sample.

    Attributes
    ----------
    grid : ndarray
        The times at which the disturbances are drawn.
    on_grid, on_mesh : ndarray
        The place of each sample in the grid, and in the mesh.
    noise_taps, past_taps, past_delays : ndarray
        As in `PiecewiseTable`.
    """

    mesh: Mesh
    grid: Array
    on_grid: Array
    on_mesh: Array
    inputs: PiecewiseTable
    noise_taps: Array
    past_taps: Array
    past_delays: Array


def schedule_of(
    reduced: ReducedDAE, experiment: Experiment, delays: Array, parts: Array, *, at_rest: bool
) -> Schedule:
    """The schedule with so many `parts` in each step. If `at_rest`, earlier inputs were zero."""
    origin = float(experiment.t[0])
    t = experiment.t - origin
    slack = 1e-12 * t[-1] + 8 * np.spacing(np.abs(experiment.t).max())
    on_grid = np.append(0, np.cumsum(parts)).astype(np.int64)
    grid = np.interp(np.arange(on_grid[-1] + 1), on_grid, t)
    inputs = PiecewiseTable(*_input_pieces(experiment, t, at_rest), *_taps(reduced, "u", delays))
    past_taps, past_delays = _taps(reduced, "x", delays)
    breaks = _breakpoints(reduced, inputs, np.unique(past_delays), t[-1], slack)
    after = np.searchsorted(grid, breaks).clip(1, len(grid) - 1)
    apart = np.minimum(grid[after] - breaks, breaks - grid[after - 1]) > slack / 2
    times = np.union1d(grid, breaks[apart])
    on_mesh, samples = np.searchsorted(times, t), np.full(len(times), -1)
    samples[on_mesh] = np.arange(len(t))
    max_step = float(past_delays.min(initial=np.inf))
    jump_step = 1e-3 * min(max_step, float(np.median(np.diff(grid))))
    mesh = Mesh(
        times, samples, origin, float(slack), max_step, jump_step, 1 + len(reduced.forcing_keys)
    )
    noise_taps = _taps(reduced, "w", delays)[0]
    return Schedule(mesh, grid, on_grid, on_mesh, inputs, noise_taps, past_taps, past_delays)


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
