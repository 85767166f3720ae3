"""A model and an experiment, prepared to be run with any parameters and any draws."""

import warnings
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from realize._core.arrays import Array
from realize._core.checks import number
from realize._core.executors import chosen_executor
from realize._estimation.intersample import Intersample
from realize.errors import AnalysisError, InputError, RealizeWarning, SimulationError
from realize.greybox._model._experiment import Experiment, Initial, planned_experiment
from realize.greybox._model._model import Model, as_model
from realize.greybox._model._trajectory import Signals, Trajectory, trajectory_of
from realize.greybox._nonlinear._integrator._disturbances import (
    MAX_PARTS,
    disturbance_filters,
    first_values,
    parts_needed,
)
from realize.greybox._nonlinear._integrator._ensemble import Ensemble, EnsembleSetup
from realize.greybox._nonlinear._integrator._mesh import Schedule, schedule_of
from realize.greybox._nonlinear._integrator._radau import step_program
from realize.greybox._nonlinear._structure._equations import Equations
from realize.greybox._nonlinear._structure._index_reduction import ReducedDAE
from realize.greybox._nonlinear._structure._initialization import Initialization, Values
from realize.greybox._nonlinear._structure._smoothness import (
    noise_faults,
    require_not_advanced,
    require_smooth_inputs,
)


class CompiledModel:
    """A model with its index reduced and its steps compiled. The parameters `free` can vary."""

    def __init__(self, model: Model, rtol: float, free: Sequence[str] = ()) -> None:
        if not 1e-12 <= number(rtol, "rtol") <= 1e-2:
            raise InputError(f"rtol is {rtol:g}. Give a value from 1e-12 to 1e-2.")
        self.model, self.reduced = model, ReducedDAE(Equations(model, free))
        require_not_advanced(self.reduced)
        self.program = step_program(self.reduced, rtol)
        count = len(self.reduced.reported)
        self.outputs = slice(count, count + len(model.outputs))


class PreparedExperiment:
    """Without `disturbed`, the disturbances are zero. Else they are drawn every `noise_step`."""

    def __init__(
        self,
        simulator: CompiledModel,
        experiment: Experiment,
        initial: Initial,
        *,
        disturbed: bool,
        history: Any = None,
        hints: Values | None = None,
        noise_step: float | None = None,
    ) -> None:
        self.simulator, self.experiment, reduced = simulator, experiment, simulator.reduced
        require_smooth_inputs(reduced, experiment)
        self.initialization = initialization = Initialization(
            reduced, experiment, initial, history, hints
        )
        if initialization.inadmissible:
            raise InputError(initialization.inadmissible[0])
        self.disturbed = disturbed and bool(reduced.model.disturbances)
        self.parts, self.left_out = np.ones(len(experiment.t) - 1), {}
        if self.disturbed:
            faults = noise_faults(initialization.start)
            if problems := [*faults.fatal, *faults.outputs.values()]:
                raise AnalysisError(problems[0])
            self.parts, self.left_out = self._parts(noise_step), faults.variables
        self._course: tuple[bytes, Schedule] | None = None

    def _parts(self, noise_step: float | None) -> Array:
        """They are settled once, so that the same draws serve all parameters."""
        reduced, initialization, steps = (
            self.simulator.reduced,
            self.initialization,
            np.diff(self.experiment.t),
        )
        if noise_step is not None:
            if not number(noise_step, "noise_step") > 1e-8 * steps.sum():
                raise InputError(f"noise_step is {noise_step:g} s. Give a longer, positive time.")
            return np.ceil(steps / noise_step - 1e-6).clip(1)
        rate = np.abs(initialization.eigenvalues()).max(initial=0.0)
        parts = parts_needed(disturbance_filters(reduced, reduced.model.values), steps, rate)
        if parts.max() > MAX_PARTS:
            warnings.warn(
                f"The disturbances are drawn only {MAX_PARTS} times between two samples, so fast "
                f"variables vary too little. If they matter, pass "
                f"noise_step={(steps / parts).min():.2g}.",
                RealizeWarning,
                stacklevel=4,
            )
        return parts.clip(max=MAX_PARTS)

    def launch(
        self, points: Sequence[Values], count: int, seed: int | None, *, drop_failures: bool = False
    ) -> EnsembleSetup:
        """`count` realizations at each of the `points`, which must have the same delays."""
        reduced, initialization = self.simulator.reduced, self.initialization
        sources, filters, charts, forcing, parameters = [], [], [], [], []
        for point in points:
            values = {**reduced.model.values, **point}
            rng = None if seed is None else np.random.default_rng([seed, 0])
            own = disturbance_filters(reduced, values) if self.disturbed and rng else ()
            states = [s.start @ rng.standard_normal((len(s.A), count)) for s in own if rng]
            f = np.tile(initialization.f, (count, 1))
            for place, key in enumerate(reduced.forcing_keys, 1):
                if key.kind == "w" and own:
                    f[:, place] = first_values(own[key.place], states[key.place], key.order)
            sources.append(own)
            filters.append(states)
            charts.append(initialization.independent_values(values, count, rng))
            forcing.append(f)
            parameters.append(np.tile(reduced.equations.parameters(values), (count, 1)))
        p = np.vstack(parameters)
        q, alive = initialization.start.solve(np.vstack(charts), np.vstack(forcing), p)
        if not (alive.any() if drop_failures else alive.all()):
            raise SimulationError(
                "The equations cannot be met at the start with these parameters, initial values "
                "and disturbances. Narrow their ranges."
            )
        rng = np.random.default_rng([seed, 1]) if self.disturbed and seed is not None else None
        history, course = initialization.history.table(q), self._course_at(p[0])
        return EnsembleSetup(
            self.simulator.program, course, q, p, alive, sources, filters, history, rng
        )

    def one_run(self, seed: int | None) -> Signals:
        return self.signals(
            np.concatenate([*Ensemble(self.launch([{}], 1, seed)).blocks()])[..., 0]
        )

    @property
    def columns(self) -> dict[str, int]:
        """The variables and disturbances that have values, with their places in the results."""
        reduced, after = self.simulator.reduced, self.simulator.outputs.stop
        places = {reduced.names[k]: place for place, k in enumerate(reduced.reported)}
        places |= {name: after + k for k, name in enumerate(reduced.model.disturbances)}
        return {name: place for name, place in places.items() if name not in self.left_out}

    def signals(self, results: Array) -> Signals:
        values, y = results[:, list(self.columns.values())], results[:, self.simulator.outputs]
        return Signals(tuple(self.columns), values, y.copy(), self.left_out)

    def _course_at(self, p: Array) -> Schedule:
        reduced, at_rest = self.simulator.reduced, self.initialization.at_rest
        delays = reduced.equations.delays_at(p)
        if self._course is None or self._course[0] != delays.tobytes():
            course = schedule_of(reduced, self.experiment, delays, self.parts, at_rest=at_rest)
            self._course = delays.tobytes(), course
        return self._course[1]


# The mean of many realizations, in parallel, and the same on any number of workers.


# The realizations of one task share their steps. So the size must not depend on the workers.
_TASK = 32
_TASKS_AHEAD = 256


def checked_count(count: Any, name: str) -> int:
    if not isinstance(count, int | np.integer) or count < 2:
        raise InputError(f"{name} is {count!r:.40}. Give a whole number, 2 or more.")
    return int(count)


def checked_seed(seed: Any) -> int:
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed is {seed!r:.40}. Give a whole number from 0 up.")
    return int(seed)


@dataclass(frozen=True)
class MonteCarlo:
    """The arguments of a Monte Carlo run."""

    count: int
    seed: int
    noise_step: float | None
    executor: Any
    jobs: int | None

    def __post_init__(self) -> None:
        checked_count(self.count, "realizations")
        checked_seed(self.seed)

    def pool(self) -> AbstractContextManager[Executor]:
        """Threads will do by default: the compiled steps release the interpreter's lock."""
        return chosen_executor(
            self.executor, self.jobs, -(-self.count // _TASK), ThreadPoolExecutor
        )


def mean_response(
    model: Any,
    t: ArrayLike,
    u: Any = None,
    *,
    realizations: int = 100,
    seed: int = 0,
    initial: Initial = "rest",
    intersample: Intersample = "held",
    history: Mapping[str, Any] | None = None,
    rtol: float = 1e-6,
    noise_step: float | None = None,
    executor: Any = None,
    jobs: int | None = None,
    progress: Callable[[int], None] | None = None,
) -> Trajectory:
    """The mean over many realizations of the disturbances: the predictor of `estimate`.

    Parameters
    ----------
    model, t, u, initial, intersample, history, rtol, noise_step
        As for `simulate`.
    realizations : int
    seed : int
        With one seed and one `noise_step`, the mean is a smooth function of the parameters.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where the realizations run, up to 32 in each task. It is left open. The result is the same
        on any number of workers, and they need realize, but neither CasADi nor the model's code.
    jobs : int, optional
        Without an executor, the number of threads: by default one for each core.
    progress : callable, optional
        Called with the number of realizations that are done.

    Examples
    --------
    The square of a disturbance of variance 1 has the mean 1:

    >>> from realize.greybox import Disturbance, Model
    >>> gust = {"gust": Disturbance(2.0, denominator=[1, 1])}
    >>> model = Model(lambda x, w: x.drag == w.gust**2, variables="drag", disturbances=gust)
    >>> round(mean_response(model, np.arange(50.0))["drag"].mean().item(), 1)
    1.0
    """
    model, draws = as_model(model), MonteCarlo(realizations, seed, noise_step, executor, jobs)
    experiment, simulator = planned_experiment(model, t, u, intersample), CompiledModel(model, rtol)
    plan = PreparedExperiment(
        simulator, experiment, initial, disturbed=True, history=history, noise_step=noise_step
    )
    with draws.pool() as pool:
        tasks = realizations_of(
            plan, [{}], realizations, seed, pool, signals=slice(None), summed=True
        )
        mean = mean_of(tasks, progress)[..., 0]
    return trajectory_of(model, experiment, plan.signals(mean), None)


def realizations_of(
    plan: PreparedExperiment,
    points: Sequence[Values],
    count: int,
    seed: int | None,
    pool: Executor,
    *,
    signals: slice,
    summed: bool,
    samples: int | None = None,
) -> Iterator[tuple[int, Array]]:
    """For each task in turn, its number of realizations, and their signals.

    Those have the shape (samples, signals, points), with one more axis unless they are `summed`.
    """
    sizes = [len(part) for part in np.array_split(np.arange(count), -(-count // _TASK))]
    seeds = np.random.default_rng(seed).integers(2**63, size=len(sizes)).tolist()
    pending: deque[tuple[int, Future[Array]]] = deque()
    try:
        for size, own in zip(sizes, seeds, strict=True):
            launch = plan.launch(points, size, None if seed is None else own)
            pending.append((size, pool.submit(_run, launch, signals, summed, samples)))
            while pending and (pending[0][1].done() or len(pending) >= _TASKS_AHEAD):
                yield pending[0][0], pending.popleft()[1].result()
        while pending:
            yield pending[0][0], pending.popleft()[1].result()
    finally:
        for _, future in pending:
            future.cancel()


def mean_of(
    tasks: Iterator[tuple[int, Array]], progress: Callable[[int], None] | None = None
) -> Array:
    """Summed in the order of the tasks, so that rounding is the same everywhere."""
    done, total = 0, np.zeros(())
    for size, part in tasks:
        done, total = done + size, total + part
        if progress is not None:
            progress(done)
    return total / done


def _run(launch: EnsembleSetup, signals: slice, summed: bool, samples: int | None) -> Array:
    parts = []
    for block in Ensemble(launch).blocks(samples):
        own = block[:, signals]
        own = own.reshape(*own.shape[:2], len(launch.filters), -1)
        parts.append(own.sum(axis=-1) if summed else own.copy())
    return np.concatenate(parts)
