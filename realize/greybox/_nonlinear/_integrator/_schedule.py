"""What a march needs to know of an experiment: its inputs, and where the steps must end."""

import math
from dataclasses import dataclass

import numpy as np

from realize._core.arrays import Array
from realize.greybox._model._experiment import Experiment
from realize.greybox._nonlinear._integrator._time_stepping import Mesh, PiecewiseTable
from realize.greybox._nonlinear._structure._index_reduction import ReducedDAE

# In a retarded model, a kink that has gone round this often no longer matters to the steps.
_ROUNDS = 3
_MOST_BREAKS = 200_000


@dataclass(frozen=True)
class Schedule:
    """Times count from the first sample.

    Attributes
    ----------
    grid, on_grid : ndarray
        The times at which the disturbances are drawn, and the place of each sample among them.
    on_mesh : ndarray
        The place of each sample in the track's mesh.
    noise_taps, past_taps, past_delays : ndarray
        As in `PiecewiseTable`.
    """

    track: Mesh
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
    """Each step between samples has so many `parts`. The inputs were zero before, if `at_rest`."""
    origin = float(experiment.t[0])
    t = experiment.t - origin
    slack = 1e-12 * t[-1] + 8 * np.spacing(np.abs(experiment.t).max())
    on_grid = np.append(0, np.cumsum(parts)).astype(np.int64)
    grid = np.interp(np.arange(on_grid[-1] + 1), on_grid, t)
    inputs = PiecewiseTable(*_input_pieces(experiment, t, at_rest), *_taps(reduced, "u", delays))
    past_taps, past_delays = _taps(reduced, "x", delays)
    breaks = _breaks(reduced, inputs, np.unique(past_delays), t[-1], slack)
    after = np.searchsorted(grid, breaks).clip(1, len(grid) - 1)
    apart = np.minimum(grid[after] - breaks, breaks - grid[after - 1]) > slack / 2
    mesh = np.union1d(grid, breaks[apart])
    on_mesh, stops = np.searchsorted(mesh, t), np.full(len(mesh), -1)
    stops[on_mesh] = np.arange(len(t))
    longest = float(past_delays.min(initial=np.inf))
    brief = 1e-3 * min(longest, float(np.median(np.diff(grid))))
    track = Mesh(mesh, stops, origin, float(slack), longest, brief, 1 + len(reduced.taps))
    noise_taps = _taps(reduced, "w", delays)[0]
    return Schedule(track, grid, on_grid, on_mesh, inputs, noise_taps, past_taps, past_delays)


def _taps(reduced: ReducedDAE, kind: str, delays: Array) -> tuple[Array, Array]:
    own = [(k, key) for k, key in enumerate(reduced.taps, 1) if key.kind == kind]
    if kind == "x":
        rows = [(k, reduced.echoes.index(key._replace(lag=0)), 0) for k, key in own]
    else:
        rows = [(k, key.place, key.order) for k, key in own]
    return np.array(rows, dtype=np.int64).reshape(-1, 3), delays[[key.lag for _, key in own]]


def _input_pieces(experiment: Experiment, t: Array, at_rest: bool) -> tuple[Array, Array]:
    """One before the record, and one from each sample on."""
    factorials = [math.factorial(k) for k in range(experiment.degree + 1)]
    pieces = experiment.u[:, :, :-1].swapaxes(1, 2) / factorials
    before = np.zeros_like(pieces[:1])
    before[..., 0] = 0.0 if at_rest else pieces[0, :, 0]
    return np.append(-1.0, t), np.ascontiguousarray(np.concatenate([before, pieces])[..., None])


def _breaks(
    reduced: ReducedDAE, inputs: PiecewiseTable, delays: Array, end: float, slack: float
) -> Array:
    """Where the delays bring back the start, and each jump or kink of an input."""
    top = inputs.coefficients[:, :, -1, 0]
    changes = [
        inputs.knots[1:][np.diff(top[:, signal]) != 0] + delay
        for signal, delay in zip(inputs.taps[:, 1], inputs.delays, strict=True)
    ]
    found = [_distinct(np.concatenate([[0.0], inputs.delays, *changes]), end, slack)]
    # The past of a top, such as an algebraic variable, can hand a jump on undiminished.
    is_neutral = any(key.order == reduced.orders[key.place] for key in reduced.echoes)
    rounds = math.ceil(end / delays.min()) if is_neutral else _ROUNDS * bool(len(delays))
    total = len(found[0])
    while len(found) <= rounds and 0 < len(found[-1]) * len(delays) <= _MOST_BREAKS - total:
        found.append(_distinct((found[-1][:, None] + delays).ravel(), end, slack))
        total += len(found[-1])
    return _distinct(np.concatenate(found), end, slack)


def _distinct(times: Array, end: float, slack: float) -> Array:
    times = np.sort(times[times < end])
    return times[np.diff(times, prepend=-np.inf) > slack / 2]
