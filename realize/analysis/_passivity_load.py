"""Measures of a response that are at most 1 where it is passive. We call them loads."""

from abc import abstractmethod

import numpy as np

from realize._core.arrays import Array, chunks
from realize.analysis._transfer import Response, Transfer, dominant_directions, largest_gains

# A response is taken to be known to this share of the terms that add up to it.
ROUNDING = 1e-13

# Loads up to here are passive: a lossless model reaches 1 only to rounding.
LEVEL = 1 + 1e-10


def hermitian(H: Array) -> Array:
    return (H + H.conj().mT) / 2


def spectral_norms(H: Array) -> Array:
    """The largest singular value of each square matrix, more quickly than by an SVD."""
    if H.shape[1] == 1:
        return np.abs(H[:, 0, 0])
    return np.sqrt(np.abs(np.linalg.eigvalsh(H @ H.conj().mT)[:, -1]))


class Load(Transfer):
    """A load, posing as a 1×1 response so that `Envelope` can search it."""

    def __init__(self, response: Response) -> None:
        self.response, self.delays, self.shape = response, response.delays, response.shape

    @property
    def cost(self) -> float:
        return self.response.cost

    @abstractmethod
    def loads(self, s: Array, z: Array) -> Array:
        """One for each s."""

    def values(self, s: Array, z: Array) -> Array:
        return self.loads(s, z)[:, None, None]

    def at(self, omega: Array) -> Array:
        """The loads on the axis, in the shape of `omega`."""
        flat, size = omega.ravel(), len(self.delays) + self.shape[0] ** 2
        parts = (self.on_axis(flat[part]) for part in chunks(len(flat), size))
        return np.concatenate([np.zeros((0, 1, 1)), *parts]).reshape(omega.shape)

    def _known(self, s: Array, z: Array) -> tuple[Array, Array]:
        """The response and its sizes. Where it has no value, it is zero and so violates nothing."""
        H, sizes = self.response.values_and_sizes(s, z)
        known = np.isfinite(H + sizes).all(axis=(1, 2), keepdims=True)
        return np.where(known, H, 0), np.where(known, sizes, 0)


class Gain(Load):
    """The largest singular value."""

    def loads(self, s: Array, z: Array) -> Array:
        return spectral_norms(self.response.values(s, z))

    def shares(self, s: Array, z: Array) -> tuple[Array, Array]:
        return self.response.shares(s, z)


class CertainGain(Load):
    """The largest singular value, less as much of its excess over 1 as rounding can explain."""

    def loads(self, s: Array, z: Array) -> Array:
        H, sizes = self._known(s, z)
        return self._less_rounding(largest_gains(H), sizes)

    def shares(self, s: Array, z: Array) -> tuple[Array, Array]:
        H, sizes = self._known(s, z)
        gains, left, right = dominant_directions(H)
        return self._less_rounding(gains, sizes), self.response.shares_along(s, z, left, right)

    @staticmethod
    def _less_rounding(gains: Array, sizes: Array) -> Array:
        return gains - np.clip(gains - 1, 0, ROUNDING * sizes.sum(axis=2).max(axis=1))


class Resistance(Load):
    """exp(−asinh(λ / scale)), for the least eigenvalue λ of the real part of an immittance.

    The map keeps loads positive over any range of magnitudes.
    """

    def __init__(self, response: Response, scale: float) -> None:
        super().__init__(response)
        self.scale = scale

    def least(self, s: Array, z: Array) -> tuple[Array, Array]:
        """λ, and vectors v with λ = vᴴ Re H v. Rounding may not make λ negative."""
        H, sizes = self._known(s, z)
        values, vectors = np.linalg.eigh(hermitian(H))
        least, vectors = values[:, 0], vectors[:, :, 0]
        doubt = ROUNDING * np.einsum("fa,fab,fb->f", np.abs(vectors), sizes, np.abs(vectors))
        return least + np.clip(-least, 0, doubt), vectors

    def loads(self, s: Array, z: Array) -> Array:
        return self._of_eigenvalues(self.least(s, z)[0])

    def _of_eigenvalues(self, least: Array) -> Array:
        return np.exp(-np.arcsinh(least / self.scale))

    def eigenvalue(self, load: float) -> float:
        """The λ that a load stands for."""
        return float(self.scale * (1 / load - load) / 2)

    def shares(self, s: Array, z: Array) -> tuple[Array, Array]:
        least, right = self.least(s, z)
        loads = self._of_eigenvalues(least)
        left = -right.conj() * (loads / np.hypot(least, self.scale))[:, None]
        return loads, self.response.shares_along(s, z, left, right)


class RelativeResistance(Resistance):
    """`Resistance`, with each port at each frequency in units of the size of its terms.

    That is a congruence, so it keeps the sign of λ, and no large value can hide a small one.
    The load passes `LEVEL` where λ is negative by more than `ROUNDING`.
    """

    def __init__(self, response: Response) -> None:
        super().__init__(response, 1.0)

    def least(self, s: Array, z: Array) -> tuple[Array, Array]:
        H, sizes = self._known(s, z)
        sizes, real, ports = sizes + sizes.mT, hermitian(H), H.shape[1]
        own = np.diagonal(sizes, axis1=1, axis2=2)
        units = _inverse_root(np.where(own > 0, own, sizes.max(axis=2)))
        units = units * _inverse_root((units[:, :, None] * sizes * units[:, None]).sum(axis=2))
        values, vectors = np.linalg.eigh(units[:, :, None] * real * units[:, None])
        # Beside a large transfer between two ports, as in a gyrator, each must be judged alone.
        alone = np.diagonal(real, axis1=1, axis2=2).real * _inverse_root(own) ** 2
        candidates = np.column_stack([values[:, 0], np.where(alone < 0, alone, np.inf)])
        directions = np.concatenate(
            [(units * vectors[:, :, 0])[:, None], _inverse_root(own)[:, None] * np.eye(ports)],
            axis=1,
        )
        worst = np.arange(len(H)), candidates.argmin(axis=1)
        return candidates[worst], directions[worst]

    def _of_eigenvalues(self, least: Array) -> Array:
        return np.exp(-np.arcsinh(least)) + (LEVEL - 1) * (least < -ROUNDING)


def _inverse_root(values: Array) -> Array:
    return 1 / np.sqrt(np.where(values > 0, values, 1))
