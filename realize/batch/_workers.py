"""The processes in which the fits of a batch run, unless the user gives an executor."""

import os
import signal
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import Any

from realize._core.notes import MissedTolWarning
from realize.errors import FitError

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class IsolatedProcesses(ThreadPoolExecutor):
    """Each thread drives one process, so a process that dies takes only its own task with it.

    Unlike the standard library's, loky's processes do not run the user's script again. Each watches
    a pipe from this process, and so ends even if this one is killed.
    """

    def __init__(self, count: int) -> None:
        super().__init__(count)
        self._pools: dict[int, Any] = {}
        self._latest: dict[int, Future[Any]] = {}
        self._lock, self._closed = threading.Lock(), False
        self._watched, self._held = Pipe(duplex=False)

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return super().submit(self._run, fn, args, kwargs)

    def _run(self, fn: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        from loky import BrokenProcessPool, ProcessPoolExecutor

        thread = threading.get_ident()
        with self._lock:
            if self._closed:
                return None
            if thread not in self._pools:
                one_thread = dict.fromkeys(_THREAD_VARIABLES, "1")
                self._pools[thread] = ProcessPoolExecutor(
                    1, initializer=_start_worker, initargs=(self._watched,), env=one_thread
                )
            # The process starts here and inherits the mask, so Ctrl-C reaches only the batch.
            if hasattr(signal, "pthread_sigmask"):
                signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            future = self._latest[thread] = self._pools[thread].submit(fn, *args, **kwargs)
        try:
            return future.result()
        except BrokenProcessPool:
            with self._lock:
                self._pools.pop(thread, None)
            raise FitError(
                "The process that fitted it died, most likely for lack of memory. Use fewer jobs "
                "(--jobs), or fit it alone."
            ) from None

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = True) -> None:
        with self._lock:
            self._closed, pools = True, dict(self._pools)
        # Only a busy worker is killed, since loky needs psutil or pgrep for that.
        for thread, pool in pools.items():
            pool.shutdown(kill_workers=not self._latest[thread].done())
        super().shutdown(wait, cancel_futures=cancel_futures)
        self._held.close()
        self._watched.close()


def _start_worker(parent: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    warnings.simplefilter("ignore", MissedTolWarning)
    threading.Thread(target=_exit_with_parent, args=(parent,), daemon=True).start()


def _exit_with_parent(parent: Connection) -> None:
    with suppress(EOFError, OSError):
        parent.recv_bytes()
    os._exit(1)
