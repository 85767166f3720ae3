"""Threads over the entries of a response, which pay better than threads inside small BLAS calls."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")

# Below this many array elements for an entry, threads only queue for the interpreter lock.
_THREADED_WORK = 20_000
_MOST_THREADS = 8
_pool: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)


@contextmanager
def entry_threads() -> Iterator[None]:
    """Within this block, the threads that BLAS was allowed go to `map_entries` instead."""
    blas = ThreadpoolController().select(user_api="blas")
    allowed = min((library["num_threads"] for library in blas.info()), default=1)
    threads = min(allowed, _MOST_THREADS)
    with blas.limit(limits=1), ThreadPoolExecutor(threads) as pool:
        token = _pool.set(pool if threads > 1 else None)
        try:
            yield
        finally:
            _pool.reset(token)


def map_entries(task: Callable[[int], T], count: int, work: int) -> list[T]:
    """``[task(0), …, task(count − 1)]``, in parallel if each task's `work` makes that pay."""
    pool = _pool.get()
    if pool is None or count == 1 or work < _THREADED_WORK:
        return [task(entry) for entry in range(count)]
    return list(pool.map(task, range(count)))
