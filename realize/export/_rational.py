"""Padé all-passes of any order, and a model closed around them.

Both follow the continued fraction of tanh. The coefficients of the polynomials would lose all
accuracy from order 20 or so.
"""

import numpy as np
from scipy.linalg import block_diag

from realize._core.arrays import Array
from realize.errors import SingularError
from realize.export._channels import Channels
from realize.linalg.blocks import sparse_rank
from realize.linalg.pencil import quasi_weierstrass
from realize.models import DDAE


def pade_values(x: Array, order: int) -> Array:
    """The approximant of e^(−x) = (1 − tanh(x / 2)) / (1 + tanh(x / 2))."""
    tanh = np.zeros_like(x)
    for k in range(order, 0, -1):
        tanh = x / (4 * k - 2 + x * tanh + 1e-300)
    return (1 - tanh) / (1 + tanh)


def pade_matrices(delay: float, order: int) -> tuple[Array, ...]:
    """A, B, C and D of the approximant, in coordinates where both Gramians are the identity."""
    weights = 1 / np.sqrt(4 * np.arange(order) + 2)
    first = np.eye(order, 1)
    ladder = np.eye(order, k=1) - np.eye(order, k=-1) + first @ first.T
    inverse, drive = np.linalg.inv(weights[:, None] * ladder * weights), weights[0] * first
    gain = np.sqrt(2 / delay)
    return (
        -inverse / delay,
        gain * inverse @ drive,
        gain * drive.T @ inverse,
        np.array([[(-1.0) ** order]]),
    )


def closed(model: DDAE, channels: Channels, orders: Array) -> tuple[Array, ...]:
    """A, B, C and D with an all-pass in each channel; `ArithmeticError` if there are none."""
    n, lines = model.size, list(map(pade_matrices, channels.lags, orders))
    a, b, c, d = (block_diag(np.zeros((0, 0)), *(line[k] for line in lines)) for k in range(4))
    inlets, outlets = channels.inlets.toarray(), channels.outlets.toarray()
    own, fed, read = channels.direct.toarray() + outlets @ d @ inlets, b @ inlets, outlets @ c
    A = np.block([[own[:n, :n], read[:n]], [fed[:, :n], a]])
    B, C, D = np.vstack([own[:n, n:], fed[:, n:]]), np.hstack([own[n:, :n], read[n:]]), own[n:, n:]
    if sparse_rank(model.sparse_E) < n:
        return _differential_part(block_diag(model.E, np.eye(len(a))), A, B, C, D)
    A[:n], B[:n] = np.linalg.solve(model.E, A[:n]), np.linalg.solve(model.E, B[:n])
    return A, B, C, D


def _differential_part(E: Array, A: Array, B: Array, C: Array, D: Array) -> tuple[Array, ...]:
    try:
        form = quasi_weierstrass(E, A)
    except SingularError:
        raise ArithmeticError from None
    order, driven, read = form.order, form.S @ B, C @ form.T
    moved, size = driven[order:], np.linalg.norm(driven[order:]) * np.linalg.norm(read[:, order:])
    for _ in range(1, form.index):
        moved, size = form.N @ moved, size * np.linalg.norm(form.N)
        if np.linalg.norm(read[:, order:] @ moved) > 1e-9 * size:
            raise ArithmeticError
    return form.J, driven[:order], read[:, :order], D - read[:, order:] @ driven[order:]
