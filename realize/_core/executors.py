"""What the arguments `executor` and `jobs` mean, wherever work runs in parallel."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from typing import Any

from realize.errors import InputError


@contextmanager
def chosen_executor(
    executor: Any, jobs: int | None, tasks: int, pool: Callable[[int], Executor]
) -> Iterator[Executor]:
    """The user's executor, which stays open; or else our own `pool`, which ends with the block."""
    if executor is not None:
        if jobs is not None:
            raise InputError("An executor has its own workers. Leave out jobs (--jobs).")
        if hasattr(executor, "get_executor"):
            # Dask would otherwise hash the data, to merge equal tasks.
            executor = executor.get_executor(pure=False)
        if not hasattr(executor, "submit"):
            raise InputError(
                f"executor is {executor!r:.60}. Pass a concurrent.futures.Executor or a "
                "dask.distributed.Client."
            )
        yield executor
        return
    if jobs is not None and (type(jobs) is not int or jobs < 1):
        raise InputError(f"jobs (--jobs) is {jobs!r:.40}. Give a whole number, 1 or more.")
    from loky import cpu_count

    count = min(jobs or cpu_count(), tasks)
    own = Serial() if count == 1 else pool(count)
    try:
        yield own
    finally:
        own.shutdown(cancel_futures=True)


class Serial(Executor):
    """Runs each task at once, in this process."""

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        try:
            future.set_result(fn(*args, **kwargs))
        except Exception as error:
            future.set_exception(error)
        return future
