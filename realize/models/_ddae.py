"""The linear delay differential-algebraic equation."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from realize._core.arrays import Array, frozen, laplace_points, real
from realize._core.ports import Ports, checked_ports, picked_ports
from realize._core.text import plural
from realize.errors import InputError
from realize.linalg.blocks import block_numbers, sparse_rank
from realize.models._linear_system import LinearSystem
from realize.models._stack import MatrixLike, MatrixStack
from realize.models._transfer import BlockTransfer

# One matrix that acts without delay, or one for each delay.
Matrices: TypeAlias = MatrixLike | Sequence[MatrixLike | None] | MatrixStack


@dataclass(frozen=True, init=False, eq=False, repr=False)
class DDAE(LinearSystem):
    """A real linear system with delays on states, inputs and outputs.

    ::

        E x'(t) = Σ A[k] x(t − delays[k]) + Σ B[k] u(t − delays[k])
           y(t) = Σ C[k] x(t − delays[k]) + Σ D[k] u(t − delays[k])

    Parameters
    ----------
    E : matrix, shape (n, n), optional
        May be singular. The identity by default.
    A, B, C, D : matrix or list of matrices
        A list has one matrix for each delay, with None for a zero matrix. A single matrix acts
        without delay. Matrices are dense or SciPy sparse. Without B there are no inputs; without
        C the outputs are the states; D is zero by default. Leave out A for a model with no states.
    delays : array_like, optional
        In seconds, not negative. If a single matrix needs a zero delay and there is none, it is
        appended.
    ports : Ports, optional
        Names, units and reference impedances.

    Attributes
    ----------
    A, B, C, D : MatrixStack
        ``model.B[k]`` is the dense matrix at ``delays[k]``, and ``model.B.sparse(k)`` the sparse
        one. Only nonzero entries are stored.

    Examples
    --------
    A lag behind a dead time of 2 s:

    >>> model = DDAE(A=-1.0, B=[None, 1.0], C=1.0, delays=[0, 2.0])
    >>> model
    <DDAE: 1×1, order 1, 1 delay>
    >>> bool(np.isclose(model(1j)[0, 0, 0], np.exp(-2j) / (1j + 1)))
    True
    >>> model.response(hz=[0, 0.1, 1]).shape
    (3, 1, 1)
    """

    A: MatrixStack
    B: MatrixStack
    C: MatrixStack
    D: MatrixStack
    delays: Array
    ports: Ports
    _E: MatrixStack
    # The delays for which a connection has put equal ones of several systems.
    _merged_delays: frozenset[float] = frozenset()

    def __init__(
        self,
        *,
        E: MatrixLike | None = None,
        A: Matrices | None = None,
        delays: ArrayLike | None = None,
        B: Matrices | None = None,
        C: Matrices | None = None,
        D: Matrices | None = None,
        ports: Ports | None = None,
    ) -> None:
        if A is None and D is None:
            raise InputError("A DDAE needs A, or D if it has no states.")
        lags = _delays(delays)
        given = {"A": A, "B": B, "C": C, "D": D}
        n = 0 if A is None else _stack(A, "A", len(lags), 0)[0].shape[1]
        if C is None and A is not None:
            given["C"] = sparse.eye_array(n)
        parsed = {
            name: _stack(value, name, len(lags), n)
            for name, value in given.items()
            if value is not None
        }
        count = len(lags)
        if not (lags == 0).any() and not all(each for _, each in parsed.values()):
            lags = np.append(lags, 0.0)
        stacks = {
            name: stack.moved(np.arange(count) if each else [np.argmin(lags)], len(lags))
            for name, (stack, each) in parsed.items()
        }
        inputs = next((stacks[name].shape[2] for name in "BD" if name in stacks), 0)
        outputs = next(stacks[name].shape[1] for name in "CD" if name in stacks)
        shapes = {"A": (n, n), "B": (n, inputs), "C": (outputs, n), "D": (outputs, inputs)}
        for name, shape in shapes.items():
            stack = stacks.setdefault(name, MatrixStack.zeros((len(lags), *shape)))
            _require_shape(name, stack, shape)
        mass = MatrixStack.from_matrices([sparse.eye_array(n) if E is None else E], "E")
        _require_shape("E", mass, (n, n))
        ports = checked_ports(ports, outputs, inputs)
        vars(self).update(stacks, _E=mass, delays=frozen(lags), ports=ports)

    @property
    def E(self) -> Array:
        """E as a dense matrix."""
        return self._E[0]

    @property
    def sparse_E(self) -> sparse.csr_array:
        """E as a SciPy sparse array."""
        return self._E.sparse(0)

    @cached_property
    def order(self) -> int:
        """Number of differential states: the rank of E."""
        return sparse_rank(self.sparse_E)

    def __call__(self, s: ArrayLike) -> Array:
        """The transfer function at complex `s` in rad/s, with shape (len(s), outputs, inputs)."""
        return self._transfer(laplace_points(s), self._terms)

    def _subsystem(self, outputs: Array, inputs: Array) -> "DDAE":
        """Independent blocks of states that do not link the two, and their delays, are left out."""
        every, A, E = np.arange(self.size), self.A, self._E
        driven = self.B.submatrices(every, inputs).rows
        seen = self.C.submatrices(outputs, every).columns
        block_of = block_numbers(self.size, np.r_[A.rows, E.rows], np.r_[A.columns, E.columns])
        x = every[np.isin(block_of, np.intersect1d(block_of[driven], block_of[seen]))]
        sides = {"A": (x, x), "B": (x, inputs), "C": (outputs, x), "D": (outputs, inputs)}
        stacks = {name: getattr(self, name).submatrices(*side) for name, side in sides.items()}
        is_used = self.delays == 0
        is_used[np.concatenate([stack.terms for stack in stacks.values()])] = True
        is_used[0] |= not is_used.any()
        places, count = np.cumsum(is_used) - 1, int(is_used.sum())
        part = DDAE(
            E=E.submatrices(x, x).sparse(0),
            **{name: stack.moved(places, count) for name, stack in stacks.items()},
            delays=self.delays[is_used],
            ports=picked_ports(self.ports, outputs, inputs),
        )
        object.__setattr__(part, "_merged_delays", self._merged_delays)
        return part

    def _terms(self, s: Array) -> Array:
        return np.vstack([np.exp(-np.outer(self.delays, s)), s])

    @cached_property
    def _transfer(self) -> BlockTransfer:
        count, A, E = len(self.delays), self.A, self._E
        pencil = MatrixStack.from_entries(
            (count + 1, self.size, self.size),
            np.concatenate([A.terms, E.terms + count]),
            np.concatenate([A.rows, E.rows]),
            np.concatenate([A.columns, E.columns]),
            np.concatenate([-A.values, E.values]),
        )
        rest = (stack.moved(np.arange(count), count + 1) for stack in (self.B, self.C, self.D))
        return BlockTransfer(pencil, *rest)

    def __repr__(self) -> str:
        delays = plural(int(np.count_nonzero(self.delays)), "delay")
        return f"<DDAE: {self.outputs}×{self.inputs}, order {self.order}, {delays}>"


def _delays(delays: ArrayLike | None) -> Array:
    lags = np.zeros(1) if delays is None else np.atleast_1d(real(delays, "delays"))
    if lags.ndim != 1:
        raise InputError(f"delays must be a list of times, not shape {lags.shape}. Flatten it.")
    if (lags < 0).any():
        raise InputError(
            f"delays holds {lags.min():g}, but x(t − delay) needs a delay >= 0. Check the sign."
        )
    return lags if lags.size else np.zeros(1)


def _stack(value: Any, name: str, count: int, states: int) -> tuple[MatrixStack, bool]:
    """The matrices in `value`, and whether there is one for each delay rather than just one."""
    if not isinstance(value, MatrixStack) and not _is_list_of_matrices(value, name, count, states):
        if not sparse.issparse(value) and (vector := real(value, name)).ndim == 1:
            value = vector[:, None] if name == "B" and len(vector) == states else vector[None]
        return MatrixStack.from_matrices([value], name), False
    if len(value) != count:
        raise InputError(
            f"{name} has {len(value)} matrices, but there are {count} delays. Give one delay for "
            "each matrix, with 0 for the undelayed one, as in delays=[0, 1.0]."
        )
    if isinstance(value, MatrixStack):
        return value, True
    return MatrixStack.from_matrices(list(value), name), True


def _is_list_of_matrices(value: Any, name: str, count: int, states: int) -> bool:
    if isinstance(value, list | tuple) and any(
        item is None or sparse.issparse(item) or getattr(item, "ndim", 0) == 2 for item in value
    ):
        return True
    if sparse.issparse(value):
        return False
    array = real(value, name)
    if array.ndim != 1 or array.size == 1:
        return array.ndim == 3 or (name == "A" and array.ndim == 1)
    if name == "A" or (name == "D" and not states and len(array) == count):
        return True
    if len(array) == count and (name == "D" or states == 1):
        raise InputError(
            f"{name} = {array.tolist()} could be one number for each delay or for each channel. "
            "Write matrices: [[[a]], [[b]]] for two delays, [[a, b]] for two inputs."
        )
    return False


def _require_shape(name: str, stack: MatrixStack, shape: tuple[int, int]) -> None:
    if stack.shape[1:] != shape:
        raise InputError(
            f"{name} has shape {stack.shape[1:]}, but the other matrices need {shape}. "
            "With n states, E and A are n×n, B is n×inputs, C is outputs×n, D is outputs×inputs."
        )
