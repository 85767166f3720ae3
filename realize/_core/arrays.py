"""Array types, and the checks that turn users' arguments into read-only arrays."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from realize._core.text import plural
from realize.errors import InputError

Array = NDArray[Any]

# Elements of one work array: 16 MB when complex.
CHUNK_ELEMENTS = 1 << 20


def frozen(array: Array) -> Array:
    """Mark an array that we own as read-only."""
    array.setflags(write=False)
    return array


def numeric(value: ArrayLike, name: str) -> Array:
    """Copy to float64 or complex128, refusing ragged, non-numeric and non-finite input."""
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries. Remove those samples first.")
    try:
        array = np.array(value)
        if array.dtype.kind == "O" and not any(item is None for item in array.flat):
            array = array.astype(complex)
            array = array if array.imag.any() else array.real
    except (TypeError, ValueError):
        raise InputError(
            f"{name} is not a rectangular array of numbers. Check that its rows have equal length."
        ) from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, not {array.dtype} values. Convert it first.")
    array = array.astype(complex if array.dtype.kind == "c" else float, copy=False)
    bad = ~np.isfinite(array)
    if bad.any():
        first = ", ".join(str(index) for index in np.argwhere(np.atleast_1d(bad))[0])
        raise InputError(
            f"{name} holds {plural(bad.sum(), 'NaN or infinite value')}, the first at index "
            f"[{first}]. Remove or replace them."
        )
    return array


def real(value: ArrayLike, name: str) -> Array:
    """Like `numeric`, and refuse imaginary parts rather than drop them."""
    array = numeric(value, name)
    if np.iscomplexobj(array) and array.imag.any():
        raise InputError(f"{name} must be real, but has imaginary parts. Pass real numbers.")
    return np.array(array.real)


def laplace_points(s: ArrayLike) -> Array:
    """A number or a vector of complex frequencies, as a complex vector."""
    points = np.atleast_1d(numeric(s, "s")).astype(complex, copy=False)
    if points.ndim != 1:
        raise InputError(f"s must be a number or a vector, not shape {points.shape}. Flatten it.")
    return points


def picked_rows(key: Any, count: int) -> Array:
    """The numbers of the rows that a slice, a mask or indices pick from `count` rows."""
    return np.atleast_1d(np.arange(count)[key])


def chunks(count: int, elements_each: int) -> Iterator[slice]:
    """Slices over `count` items that keep a work array within `CHUNK_ELEMENTS`."""
    step = max(1, CHUNK_ELEMENTS // max(1, elements_each))
    for start in range(0, count, step):
        yield slice(start, min(start + step, count))
