"""Compiled: runs the instructions of `_tape` on every lane."""

import math
from enum import IntEnum

import numpy as np

from realize._core.arrays import Array
from realize._core.jit import inner

# CasADi's names for the operations.
Code = IntEnum(
    "Code",
    "MUL ADD SUB ASSIGN DIV FABS FMAX FMIN IF_ELSE_ZERO LT SIGN SQRT LE EQ NE NOT AND OR POW EXP "
    "EXPM1 LOG LOG1P SIN COS TAN ASIN ACOS ATAN ATAN2 SINH COSH TANH ASINH ACOSH ATANH ERF FLOOR "
    "CEIL FMOD COPYSIGN HYPOT",
)
FACTOR, SOLVE = -1, -2


@inner
def run(instructions: Array, first: int, last: int, memory: Array) -> None:
    """The common operations have loops of their own, which compile to vector code."""
    lanes = memory.shape[1]
    for k in range(first, last):
        code, out = instructions[k, 0], np.uint64(instructions[k, 1])
        a, b = np.uint64(instructions[k, 2]), np.uint64(instructions[k, 3])
        if code == Code.MUL:
            for i in range(lanes):
                memory[out, i] = memory[a, i] * memory[b, i]
        elif code == Code.ADD:
            for i in range(lanes):
                memory[out, i] = memory[a, i] + memory[b, i]
        elif code == Code.SUB:
            for i in range(lanes):
                memory[out, i] = memory[a, i] - memory[b, i]
        elif code == Code.ASSIGN:
            for i in range(lanes):
                memory[out, i] = memory[a, i]
        elif code == Code.FABS:
            for i in range(lanes):
                memory[out, i] = abs(memory[a, i])
        elif code == Code.FMAX:
            for i in range(lanes):
                # A NaN comes through, so that it is noticed.
                left, right = memory[a, i], memory[b, i]
                memory[out, i] = left if (left > right) | (left != left) else right
        elif code == Code.DIV:
            for i in range(lanes):
                memory[out, i] = memory[a, i] / memory[b, i]
        elif code == SOLVE:
            _solve(memory, instructions[k, 1], instructions[k, 2], instructions[k, 3])
        elif code == FACTOR:
            _factor(memory, instructions[k, 1], instructions[k, 2])
        else:
            for i in range(lanes):
                memory[out, i] = _rare(code, memory[a, i], memory[b, i])


@inner
def _rare(code: int, a: float, b: float) -> float:
    if code <= Code.OR:
        return _simple(code, a, b)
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
    if code <= Code.ATANH:
        return _angular(code, a, b)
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
def _simple(code: int, a: float, b: float) -> float:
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
    return 1.0 * ((a != 0) & (b != 0) if code == Code.AND else (a != 0) | (b != 0))


@inner
def _angular(code: int, a: float, b: float) -> float:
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
    return math.acosh(a) if code == Code.ACOSH else math.atanh(a)


@inner
def _factor(memory: Array, at: int, n: int) -> None:
    """LU in place, with reciprocal pivots. The n rows behind the matrix hold the row swaps."""
    lanes = memory.shape[1]
    for k in range(n):
        top = at + k * n
        for i in range(lanes):
            best, largest = k, abs(memory[top + k, i])
            for row in range(k + 1, n):
                if abs(memory[at + row * n + k, i]) > largest:
                    best, largest = row, abs(memory[at + row * n + k, i])
            memory[at + n * n + k, i] = best
            for j in range(n if best != k else 0):
                other = at + best * n + j
                memory[top + j, i], memory[other, i] = memory[other, i], memory[top + j, i]
            # Without a pivot the unknown stays as it is, unless the equation asks for a change.
            memory[top + k, i] = 1 / memory[top + k, i] if largest != 0 else 1.0
        for row in range(k + 1, n):
            own, used = at + row * n, False
            for i in range(lanes):
                used |= memory[own + k, i] != 0
                memory[own + k, i] *= memory[top + k, i]
            for j in range(k + 1, n if used else 0):
                _subtract(memory, own + j, own + k, top + j)


@inner
def _solve(memory: Array, at: int, n: int, vector: int) -> None:
    for k in range(n - 1):
        for i in range(memory.shape[1]):
            other = vector + int(memory[at + n * n + k, i])
            memory[vector + k, i], memory[other, i] = memory[other, i], memory[vector + k, i]
    for row in range(n):
        for j in range(row):
            _subtract(memory, vector + row, at + row * n + j, vector + j)
    for row in range(n - 1, -1, -1):
        for j in range(row + 1, n):
            _subtract(memory, vector + row, at + row * n + j, vector + j)
        for i in range(memory.shape[1]):
            memory[vector + row, i] *= memory[at + row * n + row, i]


@inner
def _subtract(memory: Array, out: int, a: int, b: int) -> None:
    for i in range(memory.shape[1]):
        memory[np.uint64(out), i] -= memory[np.uint64(a), i] * memory[np.uint64(b), i]
