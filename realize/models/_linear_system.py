"""What every linear model offers beside `model(s)`: its sizes, its response and its entries."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from realize._core.arrays import Array
from realize._core.checks import frequency_grid
from realize.errors import InputError
from realize.models._stack import MatrixStack

Channels: TypeAlias = int | slice | Sequence[int] | Array


class LinearSystem(ABC):
    """Base of `DDAE` and `StructuredModel`."""

    A: Array | MatrixStack
    D: Array | MatrixStack
    # Python would otherwise take `__getitem__` for a way to iterate.
    __iter__ = None

    @property
    def size(self) -> int:
        """The dimension n of the matrices A[k]: differential and algebraic variables together."""
        return self.A.shape[1]

    @property
    def inputs(self) -> int:
        """Number of inputs."""
        return self.D.shape[-1]

    @property
    def outputs(self) -> int:
        """Number of outputs."""
        return self.D.shape[-2]

    @abstractmethod
    def __call__(self, s: ArrayLike) -> Array:
        """The transfer function at complex `s` in rad/s, with shape (len(s), outputs, inputs)."""

    @abstractmethod
    def _subsystem(self, outputs: Array, inputs: Array) -> Self:
        """The model from these inputs to these outputs."""

    def response(self, *, hz: ArrayLike | None = None, omega: ArrayLike | None = None) -> Array:
        """H(iω) at the frequencies `hz` or `omega`, with shape (frequencies, outputs, inputs)."""
        return self(1j * frequency_grid(hz, omega, signed=True)[1])

    def __getitem__(self, key: tuple[Channels, Channels]) -> Self:
        """``model[output, input]``: the model of those entries, counted from 0.

        Each index is a number, a slice or a list. The inputs that are left out are zero.
        """
        if not isinstance(key, tuple) or len(key) != 2:
            raise InputError(
                f"A model takes two indices, not {key!r:.40}. Write model[output, input], counted "
                "from 0, with : for all."
            )
        outputs, inputs = key
        return self._subsystem(
            _indices(outputs, self.outputs, "output"), _indices(inputs, self.inputs, "input")
        )


def _indices(key: Channels, count: int, role: str) -> Array:
    try:
        picked = np.arange(count)[key if isinstance(key, slice) else np.atleast_1d(key)]
    except (IndexError, TypeError, ValueError):
        picked = np.arange(0)
    if picked.ndim != 1 or not picked.size:
        remedy = f"Give numbers from 0 to {count - 1}" if count else "Give it B and C"
        raise InputError(f"{key!r:.40} picks no {role} of this model, which has {count}. {remedy}.")
    return picked
