"""How the inner loops are compiled. Only modules that are imported on first use import this."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

_Function = TypeVar("_Function", bound=Callable[..., Any])

# The loops allocate nothing, and without reference counts they compile and run much faster.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract"}}


def inner(function: _Function) -> _Function:
    """Compile a function into the compiled functions that call it."""
    return register_jitable(no_cfunc_wrapper=True, **_OPTIONS)(function)


def entry(function: _Function) -> _Function:
    """Compile a function that Python calls, and keep the code on disk if any folder allows."""
    compiled = numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    # numba raises this if no folder can be written, and has no public way to choose the cache.
    with suppress(RuntimeError):
        compiled._cache = _OptionalCache(function)
    return compiled


class _OptionalCache(FunctionCache):
    """A cache whose faults cost a compilation, and never the result."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # A file that was cut short can raise anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


def source_digest(folder: Path) -> int:
    """A positive number that changes with the modules under `folder`, for an entry to close over.

    numba checks its cache only against the file of the entry and the values that it closes over,
    so it would miss a change to an `inner` function in another file.
    """
    digest = hashlib.sha256()
    for path in [Path(__file__), *sorted(folder.rglob("*.py"))]:
        digest.update(path.read_bytes() if path.is_file() else b"")
    return int.from_bytes(digest.digest()[:7]) | 1
