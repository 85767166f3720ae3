"""A model and an experiment, prepared to be run with any parameters and any draws.

Monte Carlo runs are parallel, with the same result on any number of workers.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from numpy.typing import ArrayLike

from realize._core.arrays import Array
from realize._core.checks import number, whole
from realize._core.executors import chosen_executor
from realize.errors import AnalysisError, InputError, SimulationError
from realize.greybox._model._arguments import Values
from realize.greybox._model._experiment import (
    Experiment,
    Initial,
    InputsLike,
    IntersampleChoice,
    planned_experiment,
)
from realize.greybox._model._model import GreyBox, Model, as_model
from realize.greybox._model._trajectory import Signals, Trajectory, trajectory_of
from realize.greybox._nonlinear._integrator._disturbances import disturbance_filters, draws_per_step
from realize.greybox._nonlinear._integrator._ensemble import Ensemble, EnsembleSetup, Schedule
from realize.greybox._nonlinear._integrator._radau import StepProgram
from realize.greybox._nonlinear._structure._equations import Equations
from realize.greybox._nonlinear._structure._index_reduction import ReducedDAE
from realize.greybox._nonlinear._structure._initialization import HistoryLike, Initialization
from realize.greybox._nonlinear._structure._smoothness import (
    advanced_reason,
    noise_faults,
    require_smooth_inputs,
)

# The realizations of one task share their steps. So the size must not depend on the workers.
_TASK_SIZE = 32
_MAX_PENDING_TASKS = 256


def mean_response(
    model: GreyBox,
    t: ArrayLike,
    u: InputsLike = None,
    *,
    realizations: int = 100,
    seed: int = 0,
    initial: Initial = "rest",
    intersample: IntersampleChoice = "held",
    history: HistoryLike | None = None,
    rtol: float = 1e-6,
    noise_step: float | None = None,
    executor: Executor | None = None,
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
    experiment, compiled = planned_experiment(model, t, u, intersample), CompiledModel(model, rtol)
    plan = PreparedExperiment(
        compiled, experiment, initial, disturbed=True, history=history, noise_step=noise_step
    )
    with draws.pool() as pool:
        tasks = plan.realizations([{}], realizations, seed, pool, signals=slice(None))
        mean = mean_of(tasks, progress)[..., 0]
    return trajectory_of(model, experiment, plan.signals(mean), None)


class CompiledModel:
    """A model with its index reduced and its steps compiled. The parameters `free` can vary."""

    def __init__(self, model: Model, rtol: float, free: Sequence[str] = ()) -> None:
        if not 1e-12 <= number(rtol, "rtol") <= 1e-2:
            raise InputError(f"rtol is {rtol:g}. Give a value from 1e-12 to 1e-2.")
        self.reduced = ReducedDAE(Equations(model, free))
        if reason := advanced_reason(self.reduced):
            raise SimulationError(reason)
        self.program = StepProgram(self.reduced, rtol)


class PreparedExperiment:
    """An experiment with its consistent `start`, ready to run with any parameters and draws.

    If it is `disturbed`, the disturbances are drawn every `noise_step`; otherwise they are zero.
    `columns` gives the place in the results of each variable and disturbance that has values.
    """

    def __init__(
        self,
        compiled: CompiledModel,
        experiment: Experiment,
        initial: Initial,
        *,
        disturbed: bool,
        history: HistoryLike | None = None,
        hints: Values | None = None,
        noise_step: float | None = None,
    ) -> None:
        self.experiment, self.program = experiment, compiled.program
        self.reduced = reduced = compiled.reduced
        require_smooth_inputs(reduced, experiment)
        self.start = Initialization(reduced, experiment, initial, history, hints)
        if self.start.inadmissible:
            raise InputError(self.start.inadmissible[0])
        self.disturbed = disturbed and bool(reduced.model.disturbances)
        parts, self.left_out = np.ones(len(experiment.t) - 1), dict[str, str]()
        if self.disturbed:
            problems, self.left_out = noise_faults(self.start)
            if problems:
                raise AnalysisError(problems[0])
            parts = draws_per_step(self.start, np.diff(experiment.t), noise_step)
        places = {reduced.names[k]: place for place, k in enumerate(reduced.reported)}
        self.outputs = slice(len(places), len(places) + len(reduced.model.outputs))
        places |= {name: k for k, name in enumerate(reduced.model.disturbances, self.outputs.stop)}
        self.columns = {name: k for name, k in places.items() if name not in self.left_out}
        # The last schedule serves as long as the delays are the same.
        schedule = partial(Schedule, reduced, experiment, parts, self.start.at_rest)
        self._schedule = lru_cache(maxsize=1)(schedule)

    def one_run(self, seed: int | None) -> Signals:
        """One realization at the model's own parameters."""
        blocks = Ensemble(self.ensemble_setup([{}], 1, seed)).blocks()
        return self.signals(np.concatenate([*blocks])[..., 0])

    def realizations(
        self,
        points: Sequence[Values],
        count: int,
        seed: int | None,
        pool: Executor,
        signals: slice,
        samples: int | None = None,
        summed: bool = True,
    ) -> Iterator[tuple[int, Array]]:
        """Simulate `count` realizations at each of the parameter `points`, for the first `samples`.

        Yields each task's number of realizations, and their `signals` in shape (samples, signals,
        points, realizations), or `summed` over the last axis. Without a `seed` nothing is random.
        """
        sizes = [len(part) for part in np.array_split(np.arange(count), -(-count // _TASK_SIZE))]
        seeds = np.random.default_rng(seed).integers(2**63, size=len(sizes)).tolist()
        pending: deque[tuple[int, Future[Array]]] = deque()
        try:
            for size, own in zip(sizes, seeds, strict=True):
                setup = self.ensemble_setup(points, size, None if seed is None else own)
                pending.append((size, pool.submit(_run_task, setup, signals, summed, samples)))
                while pending and (pending[0][1].done() or len(pending) >= _MAX_PENDING_TASKS):
                    yield pending[0][0], pending.popleft()[1].result()
            while pending:
                yield pending[0][0], pending.popleft()[1].result()
        finally:
            for _, future in pending:
                future.cancel()

    def signals(self, results: Array) -> Signals:
        """Name the columns of one member's results."""
        values, y = results[:, list(self.columns.values())], results[:, self.outputs]
        return Signals(tuple(self.columns), values, y.copy(), self.left_out)

    def ensemble_setup(
        self, points: Sequence[Values], count: int, seed: int | None, *, drop_failures: bool = False
    ) -> EnsembleSetup:
        """`count` realizations at each of the parameter `points`, which must share their delays."""
        reduced, start = self.reduced, self.start
        filters, filter_states, independent, forcing, parameters = [], [], [], [], []
        for point in points:
            values = {**reduced.model.values, **point}
            rng = None if seed is None else np.random.default_rng([seed, 0])
            own = disturbance_filters(reduced, values) if self.disturbed and rng else ()
            states = [s.start @ rng.standard_normal((len(s.A), count)) for s in own if rng]
            f = np.tile(start.f, (count, 1))
            for place, key in enumerate(reduced.forcing_keys, 1):
                source = own[key.place] if key.kind == "w" and own else None
                # What is white at the start counts as zero.
                if source and not source.white and key.order < len(source.readings):
                    f[:, place] = source.readings[key.order] @ states[key.place]
            filters.append(own)
            filter_states.append(states)
            independent.append(start.independent_values(values, count, rng))
            forcing.append(f)
            parameters.append(np.tile(reduced.equations.parameters(values), (count, 1)))
        p = np.vstack(parameters)
        q, alive = start.solve(np.vstack(independent), np.vstack(forcing), p)
        if not (alive.any() if drop_failures else alive.all()):
            raise SimulationError(
                "The equations cannot be met at the start with these parameters, initial values "
                "and disturbances. Narrow their ranges."
            )
        rng = np.random.default_rng([seed, 1]) if self.disturbed and seed is not None else None
        past, schedule = start.history.table(q), self._schedule(*reduced.equations.delays_at(p[0]))
        return EnsembleSetup(
            self.program, schedule, q, p, alive, filters, filter_states, past, rng, drop_failures
        )


@dataclass(frozen=True)
class MonteCarlo:
    """The arguments of a Monte Carlo run."""

    count: int
    seed: int
    noise_step: float | None
    executor: Executor | None
    jobs: int | None

    def __post_init__(self) -> None:
        whole(self.count, "realizations", 2)
        whole(self.seed, "seed", 0)

    def pool(self) -> AbstractContextManager[Executor]:
        """The executor. Threads will do by default, as the compiled steps release the GIL."""
        tasks = -(-self.count // _TASK_SIZE)
        return chosen_executor(self.executor, self.jobs, tasks, ThreadPoolExecutor)


def mean_of(
    tasks: Iterator[tuple[int, Array]], progress: Callable[[int], None] | None = None
) -> Array:
    """The mean over the tasks' realizations, added in order so that rounding is always alike."""
    done, total = 0, np.zeros(())
    for size, part in tasks:
        done, total = done + size, total + part
        if progress is not None:
            progress(done)
    return total / done


def _run_task(setup: EnsembleSetup, signals: slice, summed: bool, samples: int | None) -> Array:
    parts = []
    for block in Ensemble(setup).blocks(samples):
        own = block[:, signals]
        own = own.reshape(*own.shape[:2], len(setup.filters), -1)
        parts.append(own.sum(axis=-1) if summed else own.copy())
    return np.concatenate(parts)
