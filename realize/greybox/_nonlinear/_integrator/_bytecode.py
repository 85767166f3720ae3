"""A register machine for CasADi expressions: an assembler, and its compiled interpreter.

Each register is a row of one array, the memory, which has a column for each member of an ensemble.
So one interpreter serves every model without a C compiler, and the members share its overhead.
"""

import math
from collections.abc import Mapping
from enum import IntEnum

import numpy as np

from realize._core.arrays import Array
from realize._core.jit import inner
from realize.errors import InputError
from realize.greybox._nonlinear._structure._casadi import Expression, ca, column

# CasADi's names for the operations.
Code = IntEnum(
    "Code",
    "MUL ADD SUB ASSIGN DIV FABS FMAX FMIN IF_ELSE_ZERO LT SIGN SQRT LE EQ NE NOT AND OR POW EXP "
    "EXPM1 LOG LOG1P SIN COS TAN ASIN ACOS ATAN ATAN2 SINH COSH TANH ASINH ACOSH ATANH ERF FLOOR "
    "CEIL FMOD COPYSIGN HYPOT",
)
# These act on a matrix: (code, its first row, its order, the first row of the vector).
FACTOR, SOLVE = -1, -2


class Assembler:
    """Allocates rows, and turns assignments to them into instructions (code, result, a, b)."""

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
        """Allocate `count` rows and return their symbols. Call this before any `assign`."""
        self.rows[name] = slice(self.size, self.size + count)
        self.size += count
        self._symbols.append(ca.SX.sym(name, count))
        return self._symbols[-1]

    def matrix(self, name: str, count: int) -> None:
        """Allocate rows for a square matrix and its pivots. No expression reads them."""
        self.rows[name] = slice(self.size, self.size + count * (count + 1))
        self.size += count * (count + 1)
        self._symbols.append(ca.SX(0, 1))

    def assign(self, **results: Expression) -> None:
        """Emit code that evaluates all results and then stores them, matrices row by row."""
        flat = {name: ca.densify(ca.vec(ca.SX(value).T)) for name, value in results.items()}
        targets = [self.rows[n].start + k for n in flat for k in range(flat[n].numel())]
        if not targets:
            return
        function = ca.Function("routine", self._symbols, [column(flat.values())], {"cse": True})
        sources = self._translate(function, set(targets))
        self.instructions += [(Code.ASSIGN, targets[k], row, row) for k, row in sources.items()]

    def factor(self, matrix: str) -> None:
        self.instructions.append((FACTOR, self.rows[matrix].start, self._order(matrix), 0))

    def solve(self, matrix: str, vector: str, offset: int = 0) -> None:
        """Emit code that solves in place for a block from `offset` on, after `factor`."""
        start = self.rows[vector].start + offset
        self.instructions.append((SOLVE, self.rows[matrix].start, self._order(matrix), start))

    def _order(self, matrix: str) -> int:
        return int(np.sqrt(self.rows[matrix].stop - self.rows[matrix].start))

    def _translate(self, function: Expression, targets: set[int]) -> Mapping[int, int]:
        """Emit CasADi's instructions, and return the row of each result. Dead rows are reused."""
        starts, idle = [rows.start for rows in self.rows.values()], list(self._scratch)
        held: dict[int, int] = {}
        reusable: set[int] = set()
        sources = {}
        for k in range(function.n_instructions()):
            operation, reads = function.instruction_id(k), function.instruction_input(k)
            written = function.instruction_output(k)
            if operation == ca.OP_OUTPUT:
                row = held[reads[0]]
                reusable.discard(row)
                if row in targets:
                    row = self._emit(Code.ASSIGN, row, row, idle)
                sources[written[1]] = row
                continue
            if operation == ca.OP_INPUT:
                row = starts[reads[0]] + reads[1]
            elif operation == ca.OP_CONST:
                row = self._constant(function.instruction_constant(k))
            else:
                instruction = self._instruction_for(operation, held[reads[0]], held[reads[-1]])
                row = self._emit(*instruction, idle)
                reusable.add(row)
            if (old := held.get(written[0], -1)) in reusable:
                reusable.remove(old)
                idle.append(old)
            held[written[0]] = row
        return sources

    def _instruction_for(self, operation: int, a: int, b: int) -> tuple[int, int, int]:
        """The code and the operands for one of CasADi's operations."""
        if operation in self._codes:
            return self._codes[operation], a, b
        if operation in (ca.OP_SQ, ca.OP_TWICE):
            return (Code.MUL if operation == ca.OP_SQ else Code.ADD), a, a
        if operation == ca.OP_NEG:
            return Code.MUL, self._constant(-1.0), a
        if operation == ca.OP_INV:
            return Code.DIV, self._constant(1.0), a
        raise InputError("The model uses a function that cannot be simulated. Use elementary ones.")

    def _emit(self, code: int, a: int, b: int, idle: list[int]) -> int:
        """Append an instruction, and return the scratch row that it writes and does not read."""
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


@inner
def run(instructions: Array, first: int, last: int, memory: Array) -> None:
    """Execute instructions[first:last]. Common operations have their own loops, to vectorize."""
    members = memory.shape[1]
    for k in range(first, last):
        code, out = instructions[k, 0], np.uint64(instructions[k, 1])
        a, b = np.uint64(instructions[k, 2]), np.uint64(instructions[k, 3])
        if code == Code.MUL:
            for i in range(members):
                memory[out, i] = memory[a, i] * memory[b, i]
        elif code == Code.ADD:
            for i in range(members):
                memory[out, i] = memory[a, i] + memory[b, i]
        elif code == Code.SUB:
            for i in range(members):
                memory[out, i] = memory[a, i] - memory[b, i]
        elif code == Code.ASSIGN:
            for i in range(members):
                memory[out, i] = memory[a, i]
        elif code == Code.FABS:
            for i in range(members):
                memory[out, i] = abs(memory[a, i])
        elif code == Code.FMAX:
            for i in range(members):
                # A NaN comes through, so that it is noticed.
                left, right = memory[a, i], memory[b, i]
                memory[out, i] = left if (left > right) | (left != left) else right
        elif code == Code.DIV:
            for i in range(members):
                memory[out, i] = memory[a, i] / memory[b, i]
        elif code == SOLVE:
            _lu_solve(memory, instructions[k, 1], instructions[k, 2], instructions[k, 3])
        elif code == FACTOR:
            _lu_factor(memory, instructions[k, 1], instructions[k, 2])
        else:
            for i in range(members):
                memory[out, i] = _scalar_operation(code, memory[a, i], memory[b, i])


@inner
def _scalar_operation(code: int, a: float, b: float) -> float:
    if code == Code.IF_ELSE_ZERO:
        return b if a else 0.0
    if code == Code.LT:
        return 1.0 * (a < b)
    if code == Code.SIGN:
        return 1.0 * (a > 0) - 1.0 * (a < 0)
    if code == Code.SQRT:
        return math.sqrt(a)
    if code == Code.FMIN:
        return a if (a < b) | (a != a) else b
    if code == Code.LE:
        return 1.0 * (a <= b)
    if code == Code.EQ:
        return 1.0 * (a == b)
    if code == Code.NE:
        return 1.0 * (a != b)
    if code == Code.NOT:
        return 1.0 * (a == 0)
    if code == Code.AND:
        return 1.0 * ((a != 0) & (b != 0))
    if code == Code.OR:
        return 1.0 * ((a != 0) | (b != 0))
    if code == Code.POW:
        return a**b
    if code == Code.EXP:
        return math.exp(a)
    if code == Code.EXPM1:
        return math.expm1(a)
    if code == Code.LOG:
        return math.log(a)
    if code == Code.LOG1P:
        return math.log1p(a)
    if code == Code.SIN:
        return math.sin(a)
    if code == Code.COS:
        return math.cos(a)
    if code == Code.TAN:
        return math.tan(a)
    if code == Code.ASIN:
        return math.asin(a)
    if code == Code.ACOS:
        return math.acos(a)
    if code == Code.ATAN:
        return math.atan(a)
    if code == Code.ATAN2:
        return math.atan2(a, b)
    if code == Code.SINH:
        return math.sinh(a)
    if code == Code.COSH:
        return math.cosh(a)
    if code == Code.TANH:
        return math.tanh(a)
    if code == Code.ASINH:
        return math.asinh(a)
    if code == Code.ACOSH:
        return math.acosh(a)
    if code == Code.ATANH:
        return math.atanh(a)
    if code == Code.ERF:
        return math.erf(a)
    if code == Code.FLOOR:
        return np.floor(a)
    if code == Code.CEIL:
        return np.ceil(a)
    if code == Code.FMOD:
        return np.fmod(a, b)
    return math.copysign(a, b) if code == Code.COPYSIGN else math.hypot(a, b)


@inner
def _lu_factor(memory: Array, at: int, n: int) -> None:
    """LU with row pivoting, in place. The diagonal is inverted; n more rows hold the swaps."""
    members = memory.shape[1]
    for k in range(n):
        pivot = at + k * n
        for i in range(members):
            best, largest = k, abs(memory[pivot + k, i])
            for row in range(k + 1, n):
                if abs(memory[at + row * n + k, i]) > largest:
                    best, largest = row, abs(memory[at + row * n + k, i])
            memory[at + n * n + k, i] = best
            for j in range(n if best != k else 0):
                other = at + best * n + j
                memory[pivot + j, i], memory[other, i] = memory[other, i], memory[pivot + j, i]
            # Without a pivot the unknown stays as it is, unless the equation asks for a change.
            memory[pivot + k, i] = 1 / memory[pivot + k, i] if largest != 0 else 1.0
        for row in range(k + 1, n):
            own, used = at + row * n, False
            for i in range(members):
                used |= memory[own + k, i] != 0
                memory[own + k, i] *= memory[pivot + k, i]
            for j in range(k + 1, n if used else 0):
                _subtract_product(memory, own + j, own + k, pivot + j)


@inner
def _lu_solve(memory: Array, at: int, n: int, vector: int) -> None:
    """Overwrite the n rows from `vector` on with the solution, by the factors of `_lu_factor`."""
    for k in range(n - 1):
        for i in range(memory.shape[1]):
            other = vector + int(memory[at + n * n + k, i])
            memory[vector + k, i], memory[other, i] = memory[other, i], memory[vector + k, i]
    for row in range(n):
        for j in range(row):
            _subtract_product(memory, vector + row, at + row * n + j, vector + j)
    for row in range(n - 1, -1, -1):
        for j in range(row + 1, n):
            _subtract_product(memory, vector + row, at + row * n + j, vector + j)
        for i in range(memory.shape[1]):
            memory[vector + row, i] *= memory[at + row * n + row, i]


@inner
def _subtract_product(memory: Array, out: int, a: int, b: int) -> None:
    for i in range(memory.shape[1]):
        memory[np.uint64(out), i] -= memory[np.uint64(a), i] * memory[np.uint64(b), i]
