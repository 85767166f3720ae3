"""The operands of a connection as DDAEs: models, gains and python-control systems."""

import sys
from numbers import Number
from typing import Any, Protocol, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from realize._core.arrays import Array, real
from realize.errors import InputError
from realize.models import DDAE, as_ddae
from realize.models.internal import ModelLike


class ControlSystem(Protocol):
    """A `control.StateSpace` or a `control.TransferFunction`."""

    def isdtime(self, strict: bool = ...) -> bool: ...


Operand: TypeAlias = ModelLike | ControlSystem | ArrayLike | sparse.sparray
# E, A, the column of B and the row of C of a system with one input and one output.
_Part = tuple[Array, Array, Array, Array]


def is_number(operand: object) -> bool:
    """Whether the operand is a bare gain, which takes its size from its neighbours."""
    return not operand.ndim if isinstance(operand, np.ndarray) else isinstance(operand, Number)


def as_operand(operand: Operand, size: int = 1) -> DDAE:
    """The DDAE of an operand. A number becomes that multiple of the identity of `size`."""
    if is_number(operand):
        return DDAE(D=real(cast(ArrayLike, operand), "The gain") * np.eye(size))
    if sparse.issparse(operand):
        return DDAE(D=operand)
    if isinstance(operand, np.ndarray | list | tuple):
        gain = real(operand, "The gain")
        if gain.ndim != 2:
            raise InputError(
                f"A gain has shape {gain.shape}. Give a number, or a matrix of shape "
                "(outputs, inputs) such as [[1, 2]]."
            )
        return DDAE(D=gain)
    # Whoever holds a python-control system has imported the library, so we never have to.
    control = sys.modules.get("control")
    if control is not None and isinstance(operand, control.InputOutputSystem):
        return _from_control(operand, control)
    return as_ddae(cast(ModelLike, operand))


def _from_control(system: Any, control: Any) -> DDAE:
    if not isinstance(system, control.StateSpace | control.TransferFunction):
        raise InputError(
            f"A {type(system).__name__} cannot be connected. Pass a control.StateSpace or "
            "control.TransferFunction; fit a frequency response with realize.fit first."
        )
    if system.isdtime(strict=True):
        raise InputError(
            f"The python-control system is discrete (dt = {system.dt}), but models are continuous "
            "in time. Pass its continuous-time counterpart."
        )
    if isinstance(system, control.TransferFunction):
        return _from_transfer_function(system)
    if not system.nstates:
        return DDAE(D=system.D)
    return DDAE(A=system.A, B=system.B, C=system.C, D=system.D)


def _from_transfer_function(system: Any) -> DDAE:
    """Entry by entry: python-control's own conversion refuses improper and MIMO systems."""
    D = np.zeros((system.noutputs, system.ninputs))
    E, A, B, C = [], [], [], []
    for row, column in np.ndindex(D.shape):
        numerator = real(system.num[row][column], "The numerator")
        denominator = real(system.den[row][column], "The denominator")
        monic = denominator / denominator[0]
        polynomial, remainder = _quotient_and_remainder(numerator / denominator[0], monic)
        D[row, column] = polynomial[-1]
        parts = [_companion_form(remainder, monic)] if remainder.any() else []
        parts += [_differentiator_chain(polynomial)] if len(polynomial) > 1 else []
        for mass, dynamics, drive, read in parts:
            E.append(mass)
            A.append(dynamics)
            B.append(np.outer(drive, np.eye(system.ninputs)[column]))
            C.append(np.outer(np.eye(system.noutputs)[row], read))
    if not A:
        return DDAE(D=D)
    return DDAE(E=sparse.block_diag(E), A=sparse.block_diag(A), B=np.vstack(B), C=np.hstack(C), D=D)


def _quotient_and_remainder(numerator: Array, monic: Array) -> tuple[Array, Array]:
    """Polynomial division. `numpy.polydiv` drops coefficients below 1e-8, whatever the unit."""
    order = len(monic) - 1
    work = np.pad(numerator, (max(order + 1 - len(numerator), 0), 0))
    count = len(work) - order
    for index in range(count):
        work[index + 1 : index + 1 + order] -= work[index] * monic[1:]
    return work[:count], work[count:]


def _companion_form(numerator: Array, monic: Array) -> _Part:
    """The companion form of a strictly proper function, with states of like size."""
    order = len(numerator)
    powers = np.arange(1, order + 1)
    rate = _typical_rate(monic) or _typical_rate(np.trim_zeros(numerator, "f")) or 1.0
    A = rate * np.eye(order, k=-1)
    A[0] = -rate * monic[1:] / rate**powers
    return np.eye(order), A, rate * np.eye(order)[0], numerator / rate**powers


def _typical_rate(polynomial: Array) -> float:
    """The geometric mean of the magnitudes of the nonzero roots, or 0 if there are none."""
    last = np.flatnonzero(polynomial)[-1]
    return float(abs(polynomial[last] / polynomial[0]) ** (1 / last)) if last else 0.0


def _differentiator_chain(polynomial: Array) -> _Part:
    """A polynomial without its constant term. Variable k is derivative k of the input, scaled."""
    size = len(polynomial)
    rate = _typical_rate(polynomial) or abs(polynomial[0]) ** (-1 / (size - 1))
    read = polynomial[::-1] * rate ** np.arange(size)
    read[0] = 0.0
    return np.eye(size, k=-1) / rate, np.eye(size), -np.eye(size)[0], read
