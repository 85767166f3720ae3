"""Evaluation of C(s) K(s)⁻¹ B(s) + D(s), one independent block of states at a time."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from realize._core.arrays import Array, chunks
from realize.errors import SingularError
from realize.linalg.blocks import block_numbers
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
        _, outputs, inputs = D.shape
        self._shape, self._equilibrates = (outputs, inputs), equilibrates
        self._D = _term_map(D, slice(None), D.rows * inputs + D.columns, outputs * inputs)
        blocks, alike = _Blocks(K, B, C), defaultdict(list)
        counts = (blocks.states.counts, blocks.inputs.counts, blocks.outputs.counts)
        for number, (n, m, p) in enumerate(np.transpose(counts).tolist()):
            if m and p:
                alone = number if n >= _SPARSE_SIZE else -1
                alike[n, m, p, alone].append(number)
        self._groups = [_BlockGroup(blocks, np.array(numbers)) for numbers in alike.values()]

    def __call__(self, s: Array, terms_at: Callable[[Array], Array]) -> Array:
        """Shape (len(s), outputs, inputs). ``terms_at(s)`` has shape (terms, len(s))."""
        result = np.empty((len(s), self._D.shape[0]), dtype=complex)
        widest = max([*self._D.shape, *(group.elements for group in self._groups)])
        for part in chunks(len(s), widest):
            terms = terms_at(s[part])
            result[part] = (self._D @ terms).T
            for group in self._groups:
                result[part] += group.response(s[part], terms, equilibrates=self._equilibrates)
        return result.reshape(len(s), *self._shape)


class _Members:
    """The states, inputs or outputs that each block has, from pairs of a block and an index.

    `local` numbers the index of each pair within its block.
    """

    def __init__(self, blocks: Array, indices: Array, block_count: int, width: int) -> None:
        pairs, inverse = np.unique(blocks * width + indices, return_inverse=True)
        owners, self._indices = np.divmod(pairs, max(width, 1))
        self.counts = np.bincount(owners, minlength=block_count)
        self._starts = np.cumsum(self.counts) - self.counts
        self.local = inverse - self._starts[blocks]

    def of(self, blocks: Array) -> Array:
        """One row of indices for each of `blocks`, which have equally many."""
        return self._indices[self._starts[blocks, None] + np.arange(self.counts[blocks[0]])]


class _Blocks:
    """The independent blocks of the pencil K. `of_state` holds the block of each state."""

    def __init__(self, K: MatrixStack, B: MatrixStack, C: MatrixStack) -> None:
        self.K, self.B, self.C, size = K, B, C, K.shape[1]
        self.of_state = block = block_numbers(size, K.rows, K.columns)
        self.count = count = block.max(initial=-1) + 1
        self.states = _Members(block, np.arange(size), count, size)
        self.inputs = _Members(block[B.rows], B.columns, count, B.shape[2])
        self.outputs = _Members(block[C.columns], C.rows, count, C.shape[1])


class _BlockGroup:
    """Blocks with equal numbers of states, inputs and outputs, which are solved together."""

    _pattern: tuple[Array, Array] | None  # Of the pencil, if it is kept sparse.

    def __init__(self, blocks: _Blocks, numbers: Array) -> None:
        K, B, C, place, count = blocks.K, blocks.B, blocks.C, blocks.states.local, len(numbers)
        inputs, outputs = blocks.inputs.of(numbers), blocks.outputs.of(numbers)
        n, m, p = int(blocks.states.counts[numbers[0]]), inputs.shape[1], outputs.shape[1]
        slot_of_block = np.full(blocks.count, -1)
        slot_of_block[numbers] = np.arange(count)
        slot = slot_of_block[blocks.of_state]

        in_K, in_B, in_C = slot[K.rows] >= 0, slot[B.rows] >= 0, slot[C.columns] >= 0
        at_K = ((slot[K.rows] * n + place[K.rows]) * n + place[K.columns])[in_K]
        at_B = ((slot[B.rows] * n + place[B.rows]) * m + blocks.inputs.local)[in_B]
        at_C = ((slot[C.columns] * p + blocks.outputs.local) * n + place[C.columns])[in_C]
        self._B, self._B_shape = _term_map(B, in_B, at_B, count * n * m), (count, n, m)
        self._C, self._C_shape = _term_map(C, in_C, at_C, count * p * n), (count, p, n)

        filled, inverse = np.unique(at_K, return_inverse=True)
        if n >= _SPARSE_SIZE and len(filled) <= _SPARSE_FILL * n * n:
            self._K, self._pattern = _term_map(K, in_K, inverse, len(filled)), np.divmod(filled, n)
        else:
            self._K, self._pattern = _term_map(K, in_K, at_K, count * n * n), None

        # This adds each block's small response into the whole one.
        entries = (outputs[:, :, None] * B.shape[2] + inputs[:, None]).ravel()
        self._scatter = sparse.csr_array(
            (np.ones(entries.size), (entries, np.arange(entries.size))),
            shape=(C.shape[1] * B.shape[2], entries.size),
        )
        self.elements = max(self._K.shape[0], count * n * max(m, p), entries.size)

    def response(self, s: Array, terms: Array, *, equilibrates: bool) -> Array:
        """Shape (len(s), all outputs × all inputs), from `terms` of shape (terms, len(s))."""
        B = (self._B @ terms).T.reshape(len(s), *self._B_shape)
        C = (self._C @ terms).T.reshape(len(s), *self._C_shape)
        entries, n = (self._K @ terms).T, B.shape[2]
        if self._pattern is None:
            pencils = entries.reshape(*B.shape[:3], n)
            if equilibrates and n > 2:
                # Only the scales of the rows bear on the choice of pivots.
                rows = ruiz_powers_of_two(np.abs(pencils))[0]
                pencils, B = rows * pencils, rows * B
            states = solve_at(s, pencils, B)
        else:
            states = np.empty_like(B)
            for index, point in enumerate(s):
                pencil = sparse.csc_array((entries[index], self._pattern), shape=(n, n))
                try:
                    states[index, 0] = splu(pencil).solve(B[index, 0])
                except RuntimeError:
                    raise _singular(point) from None
        responses = np.einsum("fbok,fbki->fboi", C, states)
        return (self._scatter @ responses.reshape(len(s), -1).T).T


def _term_map(
    stack: MatrixStack, picked: Array | slice, places: Array, size: int
) -> sparse.csc_array:
    """The sparse matrix that takes the value of each term to a flat array of matrix entries."""
    coordinates = (places, stack.terms[picked])
    return sparse.csc_array((stack.values[picked], coordinates), shape=(size, len(stack)))
