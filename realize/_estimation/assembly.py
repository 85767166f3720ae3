"""Assembly of delayed rational terms into one sparse DDAE."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from realize._core.arrays import Array
from realize.models import DDAE, MatrixStack


class Assembly:
    """Collects the entries of A, B, C and D, each behind its own delay.

    `differential` says of each variable whether it is a state, or else algebraic.
    """

    def __init__(self, outputs: int, inputs: int, differential: Array) -> None:
        n, self._differential = len(differential), differential
        self._shapes = {"A": (n, n), "B": (n, inputs), "C": (outputs, n), "D": (outputs, inputs)}
        self._entries = {name: [np.zeros((4, 0))] for name in self._shapes}

    def add(
        self, name: str, delays: ArrayLike, rows: ArrayLike, columns: ArrayLike, values: ArrayLike
    ) -> None:
        """Add entries to the matrix `name`. The arguments broadcast, and equal places add up."""
        entries = np.broadcast_arrays(delays, rows, columns, values)
        self._entries[name].append(np.reshape(entries, (4, -1)))

    def model(self, *, transposed: bool = False) -> DDAE:
        """The DDAE with each delay once, rising from 0. If `transposed`, that of H(s)ᵀ."""
        entries = {name: np.hstack(parts) for name, parts in self._entries.items()}
        delays = np.unique(np.concatenate([[0.0], *(each[0] for each in entries.values())]))
        stacks = []
        for name in "ACBD" if transposed else "ABCD":
            (lags, rows, columns, values), (height, width) = entries[name], self._shapes[name]
            if transposed:
                rows, columns, height, width = columns, rows, width, height
            shape, terms = (len(delays), height, width), np.searchsorted(delays, lags)
            stacks.append(MatrixStack.from_entries(shape, terms, rows, columns, values))
        (A, B, C, D), E = stacks, sparse.diags_array(self._differential.astype(float))
        return DDAE(E=E, A=A, B=B, C=C, D=D, delays=delays)
