"""Expressions as instructions on the rows of one array, whose columns are independent lanes.

One compiled interpreter then serves every model. It needs no C compiler, and its cost for each
instruction is shared by the lanes.
"""

from collections.abc import Mapping

import numpy as np

from realize._core.arrays import Array
from realize.errors import InputError
from realize.greybox._nonlinear._casadi import Expression, ca, column
from realize.greybox._nonlinear._interpreter import FACTOR, SOLVE, Code


class Assembler:
    """Hands out rows, and turns assignments to them into instructions (code, result, a, b)."""

    def __init__(self) -> None:
        self.rows: dict[str, slice] = {}
        self.size = 0
        self.instructions: list[tuple[int, int, int, int]] = []
        self.constants: dict[float, int] = {}
        self._symbols: list[Expression] = []
        self._scratch: list[int] = []
        self._codes = {getattr(ca, f"OP_{code.name}"): int(code) for code in Code}
        self._codes[ca.OP_CONSTPOW] = int(Code.POW)

    def block(self, name: str, count: int) -> Expression:
        """New rows, and the symbols that stand for what they hold. All come before any tape."""
        self.rows[name] = slice(self.size, self.size + count)
        self.size += count
        self._symbols.append(ca.SX.sym(name, count))
        return self._symbols[-1]

    def matrix(self, name: str, count: int) -> None:
        """Rows for a square matrix and its pivots. No expression reads them."""
        self.rows[name] = slice(self.size, self.size + count * (count + 1))
        self.size += count * (count + 1)
        self._symbols.append(ca.SX(0, 1))

    def assign(self, **results: Expression) -> None:
        """Evaluate all the results, and then store them. Matrices go row by row."""
        flat = {name: ca.densify(ca.vec(ca.SX(value).T)) for name, value in results.items()}
        targets = [
            self.rows[n].start + k for n, value in flat.items() for k in range(value.numel())
        ]
        if not targets:
            return
        function = ca.Function("tape", self._symbols, [column(flat.values())], {"cse": True})
        sources = self._translate(function, set(targets))
        self.instructions += [(Code.ASSIGN, targets[k], row, row) for k, row in sources.items()]

    def factor(self, matrix: str) -> None:
        self.instructions.append((FACTOR, self.rows[matrix].start, self._order(matrix), 0))

    def solve(self, matrix: str, vector: str, offset: int = 0) -> None:
        """In place, with the factors of the matrix."""
        start = self.rows[vector].start + offset
        self.instructions.append((SOLVE, self.rows[matrix].start, self._order(matrix), start))

    def _order(self, matrix: str) -> int:
        return int(np.sqrt(self.rows[matrix].stop - self.rows[matrix].start))

    def _translate(self, function: Expression, targets: set[int]) -> Mapping[int, int]:
        """The row in which each result ends up. No instruction writes a row that it reads."""
        starts, idle = [rows.start for rows in self.rows.values()], list(self._scratch)
        kinds = ca.OP_INPUT, ca.OP_CONST, ca.OP_OUTPUT
        held: dict[int, int] = {}
        reusable: set[int] = set()
        sources = {}
        for k in range(function.n_instructions()):
            operation, reads = function.instruction_id(k), function.instruction_input(k)
            written = function.instruction_output(k)
            if operation == kinds[2]:
                row = held[reads[0]]
                reusable.discard(row)
                sources[written[1]] = (
                    self._emit(Code.ASSIGN, row, row, idle) if row in targets else row
                )
                continue
            if operation == kinds[0]:
                row = starts[reads[0]] + reads[1]
            elif operation == kinds[1]:
                row = self._constant(function.instruction_constant(k))
            else:
                row = self._emit(*self._plain(operation, held[reads[0]], held[reads[-1]]), idle)
                reusable.add(row)
            if (old := held.get(written[0], -1)) in reusable:
                reusable.remove(old)
                idle.append(old)
            held[written[0]] = row
        return sources

    def _plain(self, operation: int, a: int, b: int) -> tuple[int, int, int]:
        if operation in self._codes:
            return self._codes[operation], a, b
        if operation in (ca.OP_SQ, ca.OP_TWICE):
            return (Code.MUL if operation == ca.OP_SQ else Code.ADD), a, a
        if operation in (ca.OP_NEG, ca.OP_INV):
            is_sign = operation == ca.OP_NEG
            return (Code.MUL if is_sign else Code.DIV), self._constant(-1.0 if is_sign else 1.0), a
        raise InputError("The model uses a function that cannot be simulated. Use elementary ones.")

    def _emit(self, code: int, a: int, b: int, idle: list[int]) -> int:
        if not idle:
            idle.append(self.size)
            self._scratch.append(self.size)
            self.size += 1
        self.instructions.append((code, row := idle.pop(), a, b))
        return row

    def _constant(self, value: float) -> int:
        if value not in self.constants:
            self.constants[value] = self.size
            self.size += 1
        return self.constants[value]

    def blank(self) -> Array:
        """One lane that holds only the constants."""
        lane = np.zeros(self.size)
        lane[list(self.constants.values())] = list(self.constants)
        return lane
