"""Evaluation of C(s) K(s)⁻¹ B(s) + D(s), one independent block of states at a time."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from realize._core.arrays import Array, chunks
from realize.errors import SingularError
from realize.linalg.blocks import diagonal_blocks
from realize.linalg.equilibrate import ruiz_powers_of_two
from realize.models._stack import MatrixStack

# A block is factored as a sparse matrix from this size up, if at most this share is filled.
_SPARSE_SIZE = 80
_SPARSE_FILL = 0.1


def solve_at(s: Array, pencils: Array, right_sides: Array) -> Array:
    """Solve stacked systems whose first axis runs over `s`; name the point if one is singular."""
    try:
        return np.linalg.solve(pencils, right_sides)
    except np.linalg.LinAlgError:
        signs = np.linalg.slogdet(pencils)[0].reshape(len(s), -1)
        raise _singular(s[np.argmin(np.abs(signs).min(axis=1))]) from None


def _singular(point: complex) -> SingularError:
    return SingularError(
        f"The model has no value at s = {point:.6g}: that is a pole, or the equations do not "
        "determine the states. Evaluate it at another point."
    )


def _term_map(stack: MatrixStack, picked: Array, places: Array, size: int) -> sparse.csc_array:
    """The sparse matrix that takes the value of each term to a flat array of matrix entries."""
    coordinates = (places, stack.terms[picked])
    return sparse.csc_array((stack.values[picked], coordinates), shape=(size, len(stack)))


@dataclass(frozen=True)
class _BlockGroup:
    """Blocks with equal numbers of states, inputs and outputs, which are solved together."""

    count: int
    states: int
    inputs: int
    outputs: int
    pencil: sparse.csc_array
    pattern: tuple[Array, Array] | None  # Of the pencil, if it is kept sparse.
    B: sparse.csc_array
    C: sparse.csc_array
    scatter: sparse.csr_array  # Adds each block's small response into the whole one.
    equilibrates: bool

    @property
    def elements(self) -> int:
        return max(self.pencil.shape[0], self.B.shape[0], self.C.shape[0], self.scatter.shape[1])

    def response(self, s: Array, terms: Array) -> Array:
        """Shape (len(s), all outputs × all inputs), from `terms` of shape (terms, len(s))."""
        leading = (len(s), self.count)
        B = (self.B @ terms).T.reshape(*leading, self.states, self.inputs)
        C = (self.C @ terms).T.reshape(*leading, self.outputs, self.states)
        states = self._solve(s, (self.pencil @ terms).T, B)
        responses = np.einsum("fbok,fbki->fboi", C, states)
        return (self.scatter @ responses.reshape(len(s), -1).T).T

    def _solve(self, s: Array, entries: Array, B: Array) -> Array:
        if self.pattern is None:
            pencils = entries.reshape(*B.shape[:3], self.states)
            if self.equilibrates and self.states > 2:
                # Only the scales of the rows bear on the choice of pivots.
                rows = ruiz_powers_of_two(np.abs(pencils).reshape(-1, self.states, self.states))[0]
                rows = rows.reshape(*B.shape[:3], 1)
                pencils, B = rows * pencils, rows * B
            return solve_at(s, pencils, B)
        states = np.empty_like(B)
        for index, point in enumerate(s):
            pencil = sparse.csc_array((entries[index], self.pattern), shape=(self.states,) * 2)
            try:
                states[index, 0] = splu(pencil).solve(B[index, 0])
            except RuntimeError:
                raise _singular(point) from None
        return states


class _Channels:
    """The inputs (or outputs) that touch each block, numbered within the block."""

    def __init__(self, blocks: Array, channels: Array, block_count: int, width: int) -> None:
        pairs, inverse = np.unique(blocks * width + channels, return_inverse=True)
        owners, self._channels = np.divmod(pairs, max(width, 1))
        self.counts = np.bincount(owners, minlength=block_count)
        self._starts = np.cumsum(self.counts) - self.counts
        self.local = inverse - self._starts[blocks]

    def of(self, blocks: Array) -> Array:
        return self._channels[self._starts[blocks, None] + np.arange(self.counts[blocks[0]])]


class BlockTransfer:
    """Evaluates a system whose four matrices are sums of the same scalar functions of s.

    With `equilibrates`, each pencil is scaled first, which pays many decades away from the poles.
    """

    def __init__(
        self,
        K: MatrixStack,
        B: MatrixStack,
        C: MatrixStack,
        D: MatrixStack,
        *,
        equilibrates: bool = False,
    ) -> None:
        self._K, self._B, self._C, self._equilibrates = K, B, C, equilibrates
        _, self._outputs, self._inputs = D.shape
        everything = np.arange(len(D.values))
        places = D.rows * self._inputs + D.columns
        self._D = _term_map(D, everything, places, self._outputs * self._inputs)

        blocks = diagonal_blocks(K.shape[1], K.rows, K.columns)
        self._block = np.zeros(K.shape[1], dtype=int)
        self._place = np.zeros(K.shape[1], dtype=int)
        for number, members in enumerate(blocks):
            self._block[members] = number
            self._place[members] = np.arange(len(members))
        self._in = _Channels(self._block[B.rows], B.columns, len(blocks), self._inputs)
        self._out = _Channels(self._block[C.columns], C.rows, len(blocks), self._outputs)

        alike = defaultdict(list)
        for number, members in enumerate(blocks):
            if self._in.counts[number] and self._out.counts[number]:
                alone = number if len(members) >= _SPARSE_SIZE else -1
                sizes = (len(members), self._in.counts[number], self._out.counts[number])
                alike[*sizes, alone].append(number)
        self._groups = [
            self._group(np.array(numbers), *key[:3], len(blocks)) for key, numbers in alike.items()
        ]

    def _group(self, numbers: Array, n: int, m: int, p: int, block_count: int) -> _BlockGroup:
        K, B, C, place, count = self._K, self._B, self._C, self._place, len(numbers)
        slot_of_block = np.full(block_count, -1)
        slot_of_block[numbers] = np.arange(count)
        slot = slot_of_block[self._block]

        in_K, in_B, in_C = slot[K.rows] >= 0, slot[B.rows] >= 0, slot[C.columns] >= 0
        at_K = ((slot[K.rows] * n + place[K.rows]) * n + place[K.columns])[in_K]
        at_B = ((slot[B.rows] * n + place[B.rows]) * m + self._in.local)[in_B]
        at_C = ((slot[C.columns] * p + self._out.local) * n + place[C.columns])[in_C]

        filled, inverse = np.unique(at_K, return_inverse=True)
        if n >= _SPARSE_SIZE and len(filled) <= _SPARSE_FILL * n * n:
            pencil, pattern = _term_map(K, in_K, inverse, len(filled)), np.divmod(filled, n)
        else:
            pencil, pattern = _term_map(K, in_K, at_K, count * n * n), None

        entries = self._out.of(numbers)[:, :, None] * self._inputs + self._in.of(numbers)[:, None]
        scatter = sparse.csr_array(
            (np.ones(entries.size), (entries.ravel(), np.arange(entries.size))),
            shape=(self._outputs * self._inputs, entries.size),
        )
        B_map, C_map = (
            _term_map(B, in_B, at_B, count * n * m),
            _term_map(C, in_C, at_C, count * p * n),
        )
        return _BlockGroup(
            count, n, m, p, pencil, pattern, B_map, C_map, scatter, self._equilibrates
        )

    def __call__(self, s: Array, terms_at: Callable[[Array], Array]) -> Array:
        """Shape (len(s), outputs, inputs). ``terms_at(s)`` has shape (terms, len(s))."""
        result = np.empty((len(s), self._outputs * self._inputs), dtype=complex)
        widest = max([*self._D.shape, *(group.elements for group in self._groups)])
        for part in chunks(len(s), widest):
            terms = terms_at(s[part])
            result[part] = (self._D @ terms).T
            for group in self._groups:
                result[part] += group.response(s[part], terms)
        return result.reshape(len(s), self._outputs, self._inputs)
