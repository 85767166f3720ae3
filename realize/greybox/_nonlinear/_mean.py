"""The mean of many realizations, in parallel, and the same on any number of workers."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from realize._core.arrays import Array
from realize._core.executors import chosen_executor
from realize._estimation.intersample import Intersample
from realize.errors import InputError
from realize.greybox._model._experiment import Initial, planned_experiment
from realize.greybox._model._model import as_model
from realize.greybox._model._trajectory import Trajectory, trajectory_of
from realize.greybox._nonlinear._lanes import Lanes, Launch
from realize.greybox._nonlinear._opening import Values
from realize.greybox._nonlinear._plan import Plan, Simulator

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
class Draws:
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
    model, draws = as_model(model), Draws(realizations, seed, noise_step, executor, jobs)
    experiment, simulator = planned_experiment(model, t, u, intersample), Simulator(model, rtol)
    plan = Plan(
        simulator, experiment, initial, disturbed=True, history=history, noise_step=noise_step
    )
    with draws.pool() as pool:
        tasks = realizations_of(
            plan, [{}], realizations, seed, pool, signals=slice(None), summed=True
        )
        mean = mean_of(tasks, progress)[..., 0]
    return trajectory_of(model, experiment, plan.signals(mean), None)


def realizations_of(
    plan: Plan,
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


def _run(launch: Launch, signals: slice, summed: bool, samples: int | None) -> Array:
    parts = []
    for block in Lanes(launch).blocks(samples):
        own = block[:, signals]
        own = own.reshape(*own.shape[:2], len(launch.sources), -1)
        parts.append(own.sum(axis=-1) if summed else own.copy())
    return np.concatenate(parts)
