"""Interpolation data (6.5): as users give it, and scaled, as the conditions that it sets."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from realize._core.arrays import Array, frozen, laplace_points, numeric
from realize._core.ports import Ports
from realize._core.text import listing
from realize.errors import InputError, RealizeWarning
from realize.interpolation._policy import POLICY
from realize.measurements import as_response
from realize.measurements.internal import ResponseLike
from realize.models import Structure

LEFT, RIGHT = 0, 1


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Samples:
    """Values of a transfer function H at any complex points, whole or along directions.

    Parameters
    ----------
    s : array_like, shape (n,)
        In rad/s. Conjugate points may be given or left out.
    values : array_like
        H(s), with shape (n,) or (n, outputs, inputs). With `left` it is ℓᵀH(s), with shape
        (n, inputs); with `right` it is H(s)r, with shape (n, outputs).
    derivatives : array_like, optional
        The same for dH/ds.
    left : array_like, shape (n, outputs), optional
    right : array_like, shape (n, inputs), optional
        Tangential directions ℓ or r; give at most one of the two.

    Examples
    --------
    >>> Samples([0, 1j], [1, 0.5 - 0.5j], derivatives=[-1, 0.5j])
    <Samples: 1×1, 2 points, with derivatives>
    """

    s: Array
    values: Array
    derivatives: Array | None
    left: Array | None
    right: Array | None

    def __init__(
        self,
        s: ArrayLike,
        values: ArrayLike,
        *,
        derivatives: ArrayLike | None = None,
        left: ArrayLike | None = None,
        right: ArrayLike | None = None,
    ) -> None:
        points = laplace_points(s)
        if not len(points):
            raise InputError("s is empty. Give at least one point.")
        if left is not None and right is not None:
            raise InputError(
                "Samples take left or right directions, not both. Make one Samples for each side "
                "and pass the pair (left, right)."
            )
        object.__setattr__(self, "s", frozen(points))
        whole = left is None and right is None
        given = {"values": values, "derivatives": derivatives, "left": left, "right": right}
        for name, value in given.items():
            array = None if value is None else _per_point(value, name, len(points), 2 + whole)
            object.__setattr__(self, name, array)
        if self.derivatives is not None and self.derivatives.shape != self.values.shape:
            raise InputError(
                f"derivatives has shape {self.derivatives.shape}, but values has "
                f"{self.values.shape}. Give one derivative for each value."
            )
        for directions in (self.left, self.right):
            if directions is not None and not directions.any(axis=1).all():
                raise InputError("A tangential direction is zero. Remove that point.")

    @property
    def outputs(self) -> int:
        """Number of outputs."""
        return int((self.values if self.left is None else self.left).shape[1])

    @property
    def inputs(self) -> int:
        """Number of inputs."""
        return int((self.values if self.right is None else self.right).shape[-1])

    def __len__(self) -> int:
        return len(self.s)

    def __repr__(self) -> str:
        side = "left " if self.left is not None else "right " if self.right is not None else ""
        more = "" if self.derivatives is None else ", with derivatives"
        return f"<Samples: {self.outputs}×{self.inputs}, {len(self)} {side}points{more}>"


SamplesLike: TypeAlias = Samples | ResponseLike


def _per_point(value: ArrayLike, name: str, count: int, dimensions: int) -> Array:
    given = np.atleast_1d(numeric(value, name)).astype(complex, copy=False)
    if len(given) != count or given.ndim not in (1, dimensions) or not given.size:
        each = "matrix" if dimensions == 3 else "vector"
        raise InputError(
            f"{name} has shape {given.shape}. Give one number or one {each} for each of the "
            f"{count} points, along the first axis."
        )
    return frozen(given.reshape(count, *[1] * (dimensions - 1)) if given.ndim == 1 else given)


def _as_samples(data: SamplesLike) -> tuple[Samples, Ports | None]:
    """`data`, or the samples and ports of anything that `as_response` takes."""
    if isinstance(data, Samples):
        return data, None
    response = as_response(data)
    return Samples(1j * response.omega, response.values), response.ports


def as_whole_samples(data: SamplesLike) -> tuple[Samples, Ports | None]:
    """The samples and ports of data that has no tangential directions."""
    samples, ports = _as_samples(data)
    if samples.left is not None or samples.right is not None:
        raise InputError(
            "Tangential data needs both sides. Pass the pair "
            "(Samples(..., left=...), Samples(..., right=...)) to interpolate."
        )
    return samples, ports


def as_sides(data: SamplesLike | Sequence[SamplesLike]) -> tuple[list[Samples], Ports | None]:
    """One set of whole samples, or a left and a right set."""
    if not isinstance(data, tuple | list) or len(data) != 2:
        samples, ports = as_whole_samples(cast(SamplesLike, data))
        return [samples], ports
    (left, ports), (right, _) = map(_as_samples, data)
    if left.right is not None or right.left is not None:
        raise InputError("The pair is (left, right): put the samples with left= directions first.")
    if (left.outputs, left.inputs) != (right.outputs, right.inputs):
        raise InputError(f"{left!r} and {right!r} differ in size. Sample one system on both sides.")
    return [left, right], ports


@dataclass(frozen=True)
class Condition:
    """A tangential condition ``direction @ H(s) == value``, with H transposed on the right side.

    `h` holds the hₖ(s). A name with a leading d is the derivative by s, where that is given.
    """

    s: complex  # NaN for an auxiliary condition, which stands for no sample.
    h: Array
    direction: Array
    value: Array
    paired: bool  # Its conjugate is another condition, which holds too.
    matrix: Array | None = None  # All of H(s), where it is known.
    dh: Array | None = None
    dvalue: Array | None = None
    dmatrix: Array | None = None

    @property
    def is_auxiliary(self) -> bool:
        return bool(np.isnan(self.s))


@dataclass(frozen=True)
class DataSet:
    """The samples of one side, ``values[i] == directions[i] @ H(s[i])``, named as in Condition."""

    side: int
    s: Array
    h: Array
    values: Array
    directions: Array | None  # None if `values` holds whole matrices.
    dh: Array | None
    dvalues: Array | None
    real: bool  # The model is to be real, so each sample implies its conjugate.
    # If given, only ``dvalues[i] @ projectors[i]`` has to be matched.
    projectors: Array | None = None

    def __len__(self) -> int:
        return len(self.s)

    def take(self, rows: Array) -> "DataSet":
        names = ("s", "h", "values", "directions", "dh", "dvalues", "projectors")
        arrays = {name: getattr(self, name) for name in names}
        return replace(self, **{name: a[rows] for name, a in arrays.items() if a is not None})

    def on_side(self, side: int) -> "DataSet":
        """These whole samples as data of `side`."""
        if side == self.side:
            return self
        dvalues = None if self.dvalues is None else self.dvalues.mT
        return replace(self, side=side, values=self.values.mT, dvalues=dvalues)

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
        return (np.abs(self._keys.imag).max(axis=1, initial=0) > POLICY.same_point) & self.real

    def duplicates(self, row: int) -> Array:
        """A mask of the samples that repeat number `row` or its conjugate, itself included."""
        key = self._keys[row]
        same = _are_parallel(self._keys, key)
        return same | _are_parallel(self._keys, key.conj()) if self.real else same

    def distinct(self) -> "DataSet":
        """The samples without repeats, conjugates, and aliases under a periodic structure."""
        keep = np.ones(len(self), dtype=bool)
        for row in range(len(self)):
            if keep[row]:
                keep[row + 1 :] &= ~self.duplicates(row)[row + 1 :]
        return self.take(keep)

    def condition(self, row: int, direction: Array) -> Condition:
        """The condition along `direction`, which combines the rows of ``values[row]``."""
        paired, whole = bool(self.paired[row]), self.directions is None
        value, dvalue = self.values[row], None if self.dvalues is None else self.dvalues[row]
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
            dvalue=None if dvalue is None else direction @ dvalue,
            dmatrix=dvalue if whole else None,
        )

    def conditions(self, rows: Iterable[int]) -> list[Condition]:
        """Every condition that these samples set."""
        units = np.eye(self.values.shape[1])
        return [self.condition(row, unit) for row in rows for unit in units]


def _are_parallel(units: Array, unit: Array) -> Array:
    """Which rows of `units` are a multiple of `unit`."""
    return np.abs(units - np.outer(units @ unit.conj(), unit)).max(axis=1) < POLICY.same_point


@dataclass(frozen=True)
class LoewnerProblem:
    """Problem 6.9, for one set of whole samples or for a left and a right set.

    The values are (H − D) / `magnitude`, and the functions are hₖ / ``term_scales[k]``.
    """

    structure: Structure
    datasets: tuple[DataSet, ...]
    term_scales: Array
    magnitude: float
    shape: tuple[int, int]
    real: bool

    def h(self, s: Array) -> Array:
        """The scaled functions of the structure."""
        return self.structure(s) / self.term_scales

    @property
    def groups(self) -> tuple[int, int]:
        """Q_F and Q_G of section 7.3.1: the left and right conditions that each state meets.

        Several conditions share a state most simply on a side whose directions are no shorter
        than its values.
        """
        count, (outputs, inputs) = len(self.structure), self.shape
        if outputs == inputs:
            return count - count // 2, count // 2
        return (count - 1, 1) if outputs > inputs else (1, count - 1)


def scaled_problem(
    sides: Sequence[Samples], structure: Structure, feedthrough: Array, real: bool
) -> LoewnerProblem:
    """The problem without its feedthrough, scaled so that no unit of time or magnitude matters."""
    datasets = []
    for side, samples in enumerate(sides):
        datasets.append(_dataset(samples, side, structure, feedthrough, real))
    sizes = np.abs(np.vstack([dataset.h for dataset in datasets]))
    scales = np.array([np.median(size[size > 0]) if size.any() else 1.0 for size in sizes.T])
    magnitude = float(max(np.abs(dataset.values).max() for dataset in datasets)) or 1.0
    scaled = (
        replace(
            dataset,
            h=dataset.h / scales,
            values=dataset.values / magnitude,
            dh=None if dataset.dh is None else dataset.dh / scales,
            dvalues=None if dataset.dvalues is None else dataset.dvalues / magnitude,
        )
        for dataset in datasets
    )
    shape = (sides[0].outputs, sides[0].inputs)
    return LoewnerProblem(structure, tuple(scaled), scales, magnitude, shape, real)


def _dataset(samples: Samples, side: int, structure: Structure, D: Array, real: bool) -> DataSet:
    """The samples without those at a pole of the structure, such as 0 Hz for 1/s, or at a zero."""
    s, values, dvalues = samples.s, samples.values, samples.derivatives
    directions = samples.left if side == LEFT else samples.right
    if directions is None:
        values = values - D
        if side == RIGHT:
            values, dvalues = values.mT, None if dvalues is None else dvalues.mT
    else:
        # Dividing by the largest entry makes a complex multiple of a real direction real.
        pivots = directions[np.arange(len(s)), np.abs(directions).argmax(axis=1), None]
        values = ((values - directions @ (D if side == LEFT else D.T)) / pivots)[:, None]
        dvalues = None if dvalues is None else (dvalues / pivots)[:, None]
        directions = (directions / pivots)[:, None]
    h, dh = structure(s), None if dvalues is None else structure.derivative(s)
    defined = np.isfinite(h if dh is None else np.hstack([h, dh])).all(axis=1) & h.any(axis=1)
    cause = f"The structure is zero or not finite at {points_text(s[~defined])}"
    if not defined.any():
        raise InputError(f"{cause}. Give samples at other points.")
    if not defined.all():
        warnings.warn(f"{cause}, which was left out.", RealizeWarning, stacklevel=4)
    return DataSet(side, s, h, values, directions, dh, dvalues, real).take(np.flatnonzero(defined))


def by_modulus(points: Array) -> Array:
    """The distinct points, the smallest first."""
    points = np.unique(points)
    return points[np.argsort(np.abs(points), kind="stable")]


def points_text(points: Iterable[complex]) -> str:
    """Points for a message; the first few if there are many."""
    texts = [f"{point + 0:.6g}" for point in points if not np.isnan(point)]
    return f"s = {listing(texts, limit=6)}"
