"""Interpolation data at arbitrary complex points."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from realize._core.arrays import Array, frozen, laplace_points, numeric
from realize._core.ports import Ports
from realize.errors import InputError
from realize.measurements import as_response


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
        side = "left " * (self.left is not None) + "right " * (self.right is not None)
        more = "" if self.derivatives is None else ", with derivatives"
        return f"<Samples: {self.outputs}×{self.inputs}, {len(self)} {side}points{more}>"


def _per_point(value: ArrayLike, name: str, count: int, dimensions: int) -> Array:
    given = np.atleast_1d(numeric(value, name)).astype(complex, copy=False)
    if len(given) != count or given.ndim not in (1, dimensions) or not given.size:
        each = "matrix" if dimensions == 3 else "vector"
        raise InputError(
            f"{name} has shape {given.shape}. Give one number or one {each} for each of the "
            f"{count} points, along the first axis."
        )
    return frozen(given.reshape(count, *[1] * (dimensions - 1)) if given.ndim == 1 else given)


def as_samples(data: Any) -> tuple[Samples, Ports | None]:
    """`data`, or the samples and ports of anything that `as_response` takes."""
    if isinstance(data, Samples):
        return data, None
    response = as_response(data)
    return Samples(1j * response.omega, response.values), response.ports


def as_whole_samples(data: Any) -> tuple[Samples, Ports | None]:
    """Like `as_samples`, for data without tangential directions."""
    samples, ports = as_samples(data)
    if samples.left is not None or samples.right is not None:
        raise InputError(
            "Tangential data needs both sides. Pass the pair "
            "(Samples(..., left=...), Samples(..., right=...)) to interpolate."
        )
    return samples, ports


def as_sides(data: Any) -> tuple[list[Samples], Ports | None]:
    """One set of whole samples, or a left and a right set."""
    if not isinstance(data, tuple | list) or len(data) != 2:
        samples, ports = as_whole_samples(data)
        return [samples], ports
    (left, ports), (right, _) = map(as_samples, data)
    if left.right is not None or right.left is not None:
        raise InputError("The pair is (left, right): put the samples with left= directions first.")
    if (left.outputs, left.inputs) != (right.outputs, right.inputs):
        raise InputError(f"{left!r} and {right!r} differ in size. Sample one system on both sides.")
    return [left, right], ports
