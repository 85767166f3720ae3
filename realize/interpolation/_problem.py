"""The data in scaled form, and the interpolation conditions that it sets."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from realize._core.arrays import Array
from realize.errors import InputError, RealizeWarning
from realize.interpolation._samples import Samples
from realize.models import Structure

LEFT, RIGHT = 0, 1
# Below this distance between unit rows h(s), the structure cannot tell two points apart.
_SAME = 1e-11


@dataclass(frozen=True)
class Condition:
    """``direction @ H(s) == value``, where H is transposed on the right side."""

    s: complex  # NaN for a filler, which stands for no sample.
    h: Array
    direction: Array
    value: Array
    paired: bool  # Its conjugate is another condition, which holds too.
    matrix: Array | None = None  # All of H(s), where it is known.
    dh: Array | None = None
    slope: Array | None = None  # ``direction @ H'(s)``
    matrix_slope: Array | None = None

    @property
    def is_filler(self) -> bool:
        return bool(np.isnan(self.s))


@dataclass(frozen=True)
class Table:
    """Samples as one side sees them: ``values[i] == directions[i] @ H(s[i])``."""

    side: int
    s: Array
    h: Array
    values: Array
    directions: Array | None  # None if `values` holds whole matrices.
    dh: Array | None
    slopes: Array | None
    real: bool
    # If given, only ``slopes[i] @ slope_filter[i]`` has to be matched.
    slope_filter: Array | None = None

    def __len__(self) -> int:
        return len(self.s)

    def take(self, rows: Array) -> "Table":
        names = ("s", "h", "values", "directions", "dh", "slopes", "slope_filter")
        arrays = {name: getattr(self, name) for name in names}
        return replace(self, **{name: a[rows] for name, a in arrays.items() if a is not None})

    def seen_from(self, side: int) -> "Table":
        """Whole samples for either side."""
        if side == self.side:
            return self
        slopes = None if self.slopes is None else self.slopes.mT
        return replace(self, side=side, values=self.values.mT, slopes=slopes)

    @cached_property
    def _keys(self) -> Array:
        """Unit vectors that are parallel for samples that set the same conditions."""
        keys = self.h
        if self.directions is not None:
            keys = (self.h[:, :, None] * self.directions).reshape(len(self), -1)
        keys = keys / np.abs(keys).max(axis=1, keepdims=True)
        return keys / np.linalg.norm(keys, axis=1, keepdims=True)

    @cached_property
    def paired(self) -> Array:
        """For each sample, whether its conjugate is a second sample."""
        return (np.abs(self._keys.imag).max(axis=1, initial=0) > _SAME) & self.real

    def twins(self, row: int) -> Array:
        """A mask of the samples that repeat number `row` or its conjugate, itself included."""
        key = self._keys[row]
        same = are_parallel(self._keys, key)
        return same | are_parallel(self._keys, key.conj()) if self.real else same

    def distinct(self) -> "Table":
        """Without repeated points, conjugates, and aliases under a periodic structure."""
        keep = np.ones(len(self), dtype=bool)
        for row in range(len(self)):
            if keep[row]:
                keep[row + 1 :] &= ~self.twins(row)[row + 1 :]
        return self.take(keep)

    def condition(self, row: int, direction: Array) -> Condition:
        """The condition along `direction`, which combines the rows of ``values[row]``."""
        paired, whole = bool(self.paired[row]), self.directions is None
        value, slope = self.values[row], None if self.slopes is None else self.slopes[row]
        h = self.h[row]
        if self.real and not paired:
            h, value = h.real, value.real
        return Condition(
            s=complex(self.s[row]),
            h=h,
            direction=direction if self.directions is None else direction @ self.directions[row],
            value=direction @ value,
            paired=paired,
            matrix=value if whole else None,
            dh=None if self.dh is None else self.dh[row],
            slope=None if slope is None else direction @ slope,
            matrix_slope=slope if whole else None,
        )

    def conditions(self, rows: Iterable[int]) -> list[Condition]:
        """Every condition that these samples set."""
        units = np.eye(self.values.shape[1])
        return [self.condition(row, unit) for row in rows for unit in units]


def are_parallel(units: Array, unit: Array) -> Array:
    """Which rows of `units` are a multiple of `unit`."""
    return np.abs(units - np.outer(units @ unit.conj(), unit)).max(axis=1) < _SAME


@dataclass(frozen=True)
class Problem:
    """One table of whole samples, or a left and a right table, with H − D and each hₖ near 1."""

    structure: Structure
    tables: tuple[Table, ...]
    term_scales: Array
    magnitude: float
    shape: tuple[int, int]
    real: bool

    def h(self, s: Array) -> Array:
        """The scaled functions of the structure."""
        return self.structure(s) / self.term_scales

    @property
    def groups(self) -> tuple[int, int]:
        """How many left and how many right conditions each state meets; K in all.

        Several conditions share a state most simply on a side whose directions are no shorter
        than its values.
        """
        count, (outputs, inputs) = len(self.structure), self.shape
        if outputs == inputs:
            return count - count // 2, count // 2
        return (count - 1, 1) if outputs > inputs else (1, count - 1)


def make_problem(
    sides: Sequence[Samples], structure: Structure, feedthrough: Array, real: bool
) -> Problem:
    """Subtract the feedthrough, and scale so that no unit of time or magnitude matters."""
    tables = [
        _table(samples, side, structure, feedthrough, real) for side, samples in enumerate(sides)
    ]
    sizes = np.abs(np.vstack([table.h for table in tables]))
    scales = np.array([np.median(size[size > 0]) if size.any() else 1.0 for size in sizes.T])
    magnitude = float(max(np.abs(table.values).max() for table in tables)) or 1.0
    scaled = (
        replace(
            table,
            h=table.h / scales,
            values=table.values / magnitude,
            dh=None if table.dh is None else table.dh / scales,
            slopes=None if table.slopes is None else table.slopes / magnitude,
        )
        for table in tables
    )
    shape = (sides[0].outputs, sides[0].inputs)
    return Problem(structure, tuple(scaled), scales, magnitude, shape, real)


def _table(samples: Samples, side: int, structure: Structure, D: Array, real: bool) -> Table:
    s, values, slopes = samples.s, samples.values, samples.derivatives
    directions = samples.left if side == LEFT else samples.right
    if directions is None:
        values = values - D
        if side == RIGHT:
            values, slopes = values.mT, None if slopes is None else slopes.mT
    else:
        # Dividing by the largest entry makes a complex multiple of a real direction real.
        pivots = directions[np.arange(len(s)), np.abs(directions).argmax(axis=1), None]
        values = ((values - directions @ (D if side == LEFT else D.T)) / pivots)[:, None]
        slopes = None if slopes is None else (slopes / pivots)[:, None]
        directions = (directions / pivots)[:, None]
    dh = None if slopes is None else structure.derivative(s)
    return _where_defined(Table(side, s, structure(s), values, directions, dh, slopes, real))


def _where_defined(table: Table) -> Table:
    """Without the points at which the structure has a pole, such as 0 Hz for 1/s, or is zero."""
    defined = np.isfinite(table.h).all(axis=1) & table.h.any(axis=1)
    if table.dh is not None:
        defined &= np.isfinite(table.dh).all(axis=1)
    cause = f"The structure is zero or not finite at {named(table.s[~defined])}"
    if not defined.any():
        raise InputError(f"{cause}. Give samples at other points.")
    if not defined.all():
        warnings.warn(f"{cause}, which was left out.", RealizeWarning, stacklevel=6)
    return table.take(np.flatnonzero(defined))


def named(points: Iterable[complex]) -> str:
    """Points for a message; the first few if there are many."""
    texts = [f"{point + 0:.6g}" for point in points if not np.isnan(point)]
    more = f" and {len(texts) - 6} more" if len(texts) > 6 else ""
    return f"s = {', '.join(texts[:6])}{more}"
