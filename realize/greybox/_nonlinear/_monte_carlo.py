"""Monte Carlo simulation, in parallel, with the same result on any number of workers."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from realize._core.arrays import Array
from realize._core.checks import whole
from realize._core.executors import chosen_executor
from realize.greybox._model._experiment import (
    Initial,
    InputsLike,
    IntersampleChoice,
    planned_experiment,
)
from realize.greybox._model._model import GreyBox, as_model
from realize.greybox._model._trajectory import Trajectory, trajectory_of
from realize.greybox._nonlinear._integrator._ensemble import Ensemble, EnsembleSetup
from realize.greybox._nonlinear._simulation import CompiledModel, PreparedExperiment
from realize.greybox._nonlinear._structure._initialization import HistoryLike, Values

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
        tasks = realizations_of(plan, [{}], realizations, seed, pool, signals=slice(None))
        mean = mean_of(tasks, progress)[..., 0]
    return trajectory_of(model, experiment, plan.signals(mean), None)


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


def realizations_of(
    plan: PreparedExperiment,
    points: Sequence[Values],
    count: int,
    seed: int | None,
    pool: Executor,
    *,
    signals: slice,
    summed: bool = True,
    samples: int | None = None,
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
            setup = plan.ensemble_setup(points, size, None if seed is None else own)
            pending.append((size, pool.submit(_run_task, setup, signals, summed, samples)))
            while pending and (pending[0][1].done() or len(pending) >= _MAX_PENDING_TASKS):
                yield pending[0][0], pending.popleft()[1].result()
        while pending:
            yield pending[0][0], pending.popleft()[1].result()
    finally:
        for _, future in pending:
            future.cancel()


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
