"""The response of a model, with the factors z = e^(−s·delays) set apart from s."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy import sparse

from realize._core.arrays import CHUNK_ELEMENTS, Array
from realize.errors import SingularError
from realize.linalg.blocks import diagonal_blocks
from realize.linalg.ranks import EPSILON
from realize.models import DDAE, MatrixStack
from realize.models.internal import BlockTransfer


class Transfer(ABC):
    """H(s, z), with one row of z for each s. `shape` is (outputs, inputs)."""

    delays: Array
    shape: tuple[int, int]

    @abstractmethod
    def values(self, s: Array, z: Array) -> Array:
        """Shape (len(s), outputs, inputs)."""

    @abstractmethod
    def shares(self, s: Array, z: Array) -> tuple[Array, Array]:
        """The largest singular value σ = uᴴ H v, and uᴴ (z[k] ∂H/∂z[k]) v for each delay."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """Roughly the microseconds that one value takes."""

    @property
    def overhead(self) -> float:
        """The part of `cost` that does not depend on the states."""
        return 0.5 + 0.05 * len(self.delays) + 0.2 * self.shape[0] * self.shape[1]

    def on_axis(self, omega: Array) -> Array:
        """H(iω)."""
        return self.values(1j * omega, np.exp(-1j * np.outer(omega, self.delays)))


class Response(Transfer):
    """The response of a model itself, and not a measure of it."""

    @abstractmethod
    def shares_along(self, s: Array, z: Array, left: Array, right: Array) -> Array:
        """left (z[k] ∂H/∂z[k]) right for each delay, with one row vector of each for each s."""

    @abstractmethod
    def values_and_sizes(self, s: Array, z: Array) -> tuple[Array, Array]:
        """H, and for each entry the size of the terms in it. Its rounding error is ε times that.

        At a pole the size is infinite.
        """


class Solved(Response):
    """By solving the equations. `model` has the inputs u, u', …, each `inputs` wide."""

    def __init__(self, model: DDAE, inputs: int, *, equilibrates: bool = False) -> None:
        self._equilibrates = equilibrates
        self.model, self.delays, self.shape = model, model.delays, (model.outputs, inputs)
        self.derivatives = model.inputs // inputs - 1
        count, A, E = len(model.delays), model.A, model.sparse_E.tocoo()
        self._pencil = MatrixStack.from_entries(
            (count + 1, model.size, model.size),
            np.append(A.terms, np.full(E.nnz, count)),
            np.append(A.rows, E.row),
            np.append(A.columns, E.col),
            np.append(-A.values, E.data),
        )
        self._B, self._C, self._D = (
            stack.moved(np.arange(count), count + 1) for stack in (model.B, model.C, model.D)
        )
        self._whole = BlockTransfer(
            self._pencil, self._B, self._C, self._D, equilibrates=equilibrates
        )

    @cached_property
    def cost(self) -> float:
        pencil, total = self._pencil, self.overhead
        for block in diagonal_blocks(self.model.size, pencil.rows, pencil.columns):
            n, filled = len(block), np.isin(pencil.rows, block).sum()
            dense = 0.2 + 0.02 * n**2 + 2e-4 * n**3
            total += min(dense, 150 + 0.2 * filled) if filled < 0.1 * n * n else dense
        return float(total)

    @cached_property
    def _halves(self) -> tuple[BlockTransfer, BlockTransfer]:
        """From the inputs to the states, and from the outputs back to the equations."""
        n, count = self.model.size, len(self._pencil)
        states = np.arange(n)
        # The last term is s, so the identity is put on a term of its own.
        identity = MatrixStack((count + 1, n, n), np.full(n, count), states, states, np.ones(n))

        def half(pencil: MatrixStack, drive: MatrixStack) -> BlockTransfer:
            pencil, drive = (stack.moved(np.arange(count), count + 1) for stack in (pencil, drive))
            none = MatrixStack.zeros(drive.shape)
            return BlockTransfer(pencil, drive, identity, none, equilibrates=self._equilibrates)

        return half(self._pencil, self._B), half(
            transposed_stack(self._pencil), transposed_stack(self._C)
        )

    def _powers(self, s: Array) -> Array:
        """The matrices that take u to u, u', …"""
        powers = s[:, None, None] ** np.arange(self.derivatives + 1)[:, None]
        return np.kron(powers, np.eye(self.shape[1]))

    def values(self, s: Array, z: Array) -> Array:
        values = _evaluated(self._whole, np.vstack([z.T, s]))
        return values @ self._powers(s) if self.derivatives else values

    def shares(self, s: Array, z: Array) -> tuple[Array, Array]:
        gains, left, right = dominant_directions(self.values(s, z))
        return gains, self.shares_along(s, z, left, right)

    def shares_along(self, s: Array, z: Array, left: Array, right: Array) -> Array:
        drive = self._powers(s) @ right[:, :, None]
        terms, (forward, backward) = np.vstack([z.T, s, np.ones(len(s))]), self._halves
        x = (_evaluated(forward, terms) @ drive)[:, :, 0]
        weights = (_evaluated(backward, terms) @ left[:, :, None])[:, :, 0]
        model, u = self.model, drive[:, :, 0]
        forms = (
            (weights, model.A, x),
            (weights, model.B, u),
            (left, model.C, x),
            (left, model.D, u),
        )
        return z * sum(_bilinear(*form) for form in forms)

    def values_and_sizes(self, s: Array, z: Array) -> tuple[Array, Array]:
        """With X = Δ⁻¹ B and Y = C Δ⁻¹, the sizes are |D| + |C| |X| + |Y| (|B| + |Δ| |X|)."""
        if len(s) > 1 and len(s) * sum(each.size for each in self._products) > CHUNK_ELEMENTS / 4:
            return self._by_halves(s, z)
        terms = np.vstack([z.T, s, np.ones(len(s))])
        try:
            X, Y = (_evaluated(half, terms) for half in self._halves)
        except SingularError:
            if len(s) > 1:
                return self._by_halves(s, z)
            return np.zeros((1, *self.shape), dtype=complex), np.full((1, *self.shape), np.inf)
        one = np.broadcast_to(np.eye(X.shape[2]), (len(s), X.shape[2], X.shape[2]))
        (KX, K_size), (B, B_size), (CX, C_size), (D, D_size) = (
            product(terms, right)
            for product, right in zip(self._products, (X, one, X, one), strict=True)
        )
        # The residuals of both solutions count as errors, in case the elimination lost digits.
        H, weights = D + CX + Y.mT @ (B - KX), np.abs(Y.mT)
        residuals = weights @ np.abs(B - KX) + np.abs(CX - Y.mT @ KX)
        sizes = D_size + C_size + weights @ (B_size + K_size) + residuals / (64 * EPSILON)
        powers = self._powers(s)
        return H @ powers, sizes @ np.abs(powers)

    @cached_property
    def _products(self) -> list["_Product"]:
        return [_Product(stack) for stack in (self._pencil, self._B, self._C, self._D)]

    def _by_halves(self, s: Array, z: Array) -> tuple[Array, Array]:
        k = len(s) // 2
        first, second = self.values_and_sizes(s[:k], z[:k]), self.values_and_sizes(s[k:], z[k:])
        return np.concatenate([first[0], second[0]]), np.concatenate([first[1], second[1]])


class _Product:
    """Σ terms[k, i] stack[k] right[i] for each i, and the same sum of moduli."""

    def __init__(self, stack: MatrixStack) -> None:
        self.stack, self.size = stack, len(stack.values)
        places, shape = (stack.rows, np.arange(self.size)), (stack.shape[1], self.size)
        self._summing = sparse.csr_array((np.ones(self.size), places), shape=shape)

    def __call__(self, terms: Array, right: Array) -> tuple[Array, Array]:
        stack, (points, _, width) = self.stack, right.shape
        factors = stack.values[:, None] * terms[stack.terms]
        parts = factors[:, :, None] * right.swapaxes(0, 1)[stack.columns]
        parts, shape = parts.reshape(self.size, points * width), (stack.shape[1], points, width)
        total, size = self._summing @ parts, self._summing @ np.abs(parts)
        return total.reshape(shape).swapaxes(0, 1), size.reshape(shape).swapaxes(0, 1)


def _evaluated(transfer: BlockTransfer, terms: Array) -> Array:
    return transfer(np.arange(terms.shape[1]), lambda picked: terms[:, picked])


def transposed_stack(stack: MatrixStack) -> MatrixStack:
    count, height, width = stack.shape
    shape = (count, width, height)
    return MatrixStack.from_entries(shape, stack.terms, stack.columns, stack.rows, stack.values)


def _bilinear(left: Array, stack: MatrixStack, right: Array) -> Array:
    """left[i] stack[k] right[i], for every i and k."""
    count, height, width = stack.shape
    places = (stack.terms * height + stack.rows, stack.columns)
    tall = sparse.csr_array((stack.values, places), shape=(count * height, width))
    return np.einsum("kri,ir->ik", (tall @ right.T).reshape(count, height, len(left)), left)


def dominant_directions(H: Array) -> tuple[Array, Array, Array]:
    """For each matrix the largest singular value σ, and rows l and r with l H r = σ."""
    left, values, right = np.linalg.svd(H, full_matrices=False)
    return values[:, 0], left[:, :, 0].conj(), right[:, 0].conj()


def largest_gains(H: Array) -> Array:
    """The largest singular value of each matrix."""
    if min(H.shape[1:]) == 1:
        return np.linalg.norm(H, axis=(1, 2))
    return np.linalg.svd(H, compute_uv=False)[:, 0]
