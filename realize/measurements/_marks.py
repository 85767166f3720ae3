"""The huge numbers that instruments write in place of a reading that failed."""

import numpy as np

from realize._core.arrays import Array
from realize._core.text import listing, plural
from realize.errors import InputError

# Infinity and not-a-number in SCPI. Other marks are 1e30, 9.99e99 or the largest float.
_SCPI = (9.9e37, 9.91e37)
# Data in any unit reaches its peak by smaller steps than this, even from a null of mere rounding.
_GAP = 1e20
# No mark is smaller, even after a change of unit.
_SMALLEST = 1e25


def overload_marks(values: Array) -> Array:
    """A mask of the marks in `values`, whose samples run along axis 0.

    Size alone tells nothing, since units are free. A mark stands far apart from its own signal.

    >>> overload_marks(np.array([[1.0, 1e37], [-9.9e37, 9.9e37], [2.0, 3e37]])).tolist()
    [[False, False], [True, False], [False, False]]
    """
    sizes = np.fmax(np.abs(values.real), np.abs(values.imag))
    sizes = np.where(np.isfinite(values), sizes, 0)
    if sizes.max(initial=0) < _SMALLEST:
        return np.zeros(values.shape, dtype=bool)
    rising = np.sort(sizes, axis=0)
    lower, upper = rising[:-1], rising[1:]
    is_apart = (lower > 0) & (upper / _GAP > lower) & (upper >= _SMALLEST)
    marks = sizes >= np.min(upper, axis=0, where=is_apart, initial=np.inf)
    # The standard marks need only stand out, and a channel may have no readings beside them.
    is_scpi = np.isclose(sizes[..., None], _SCPI, rtol=1e-6).any(axis=-1)
    peaks = np.max(sizes, axis=0, where=~is_scpi & ~marks, initial=0)
    return marks | (is_scpi & (peaks < _SCPI[0] / 10))


def refuse_marks(values: Array, name: str) -> None:
    """Raise InputError if the argument `name` holds overload marks."""
    marks = overload_marks(values)
    if marks.any():
        rows = np.unique(np.nonzero(marks)[0])
        raise InputError(
            f"{name} holds {plural(marks.sum(), 'overload mark')}, such as "
            f"{np.real_if_close(values[marks][0]):.3g}, at index {listing(rows, 8)}. An instrument "
            f"writes these for failed readings. Leave out each sample where abs({name}) exceeds "
            f"{np.abs(values[marks] / 2).min():.0e}, with its time or frequency."
        )
