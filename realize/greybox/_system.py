"""The reduced model joined with the filters that colour its disturbances."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import linalg

from realize._core.arrays import Array, real
from realize.errors import InputError
from realize.greybox._calling import Named, value_of
from realize.greybox._model import Model
from realize.greybox._parts import magnitude, shaping_filter
from realize.greybox._posedness import averaged_signals
from realize.greybox._split import Split


@dataclass(frozen=True)
class System:
    """s′ = A s + B u + G v, and signals = C s + Σ D[j] u⁽ʲ⁾ + H v, for white v of intensity 1.

    The state s is that of `parts`, followed by one block for each disturbance's filter. Only
    `averaged` signals may have a row of H that is not zero.
    """

    parts: Split
    A: Array
    B: Array
    G: Array
    C: Array
    D: Array
    H: Array
    averaged: Array
    blocks: tuple[slice, ...]

    @property
    def dt(self) -> float | None:
        return self.parts.matrices.model.dt


def with_filters(parts: Split) -> System:
    model, order = parts.matrices.model, len(parts.A)
    filters = [shaping_filter(each, parts.matrices.p, n) for n, each in model.disturbances.items()]
    if model.dt is not None:
        # Extra poles at zero keep the spectrum, and put present and future noise into the state.
        # That also carries any correlation between the noise on the states and on the outputs.
        filters = [(top, np.append(bottom, np.zeros(len(parts.H)))) for top, bottom in filters]
    ends = order + np.cumsum([0, *(len(bottom) - 1 for _, bottom in filters)])
    blocks = tuple(slice(start, end) for start, end in pairwise(ends))
    size, signals = ends[-1], len(parts.C)
    A, G = np.zeros((size, size)), np.zeros((size, len(filters)))
    C, H = np.zeros((signals, size)), np.zeros((signals, len(filters)))
    A[:order, :order], C[:, :order] = parts.A, parts.C
    for source, (block, (top, bottom)) in enumerate(zip(blocks, filters, strict=True)):
        A[block, block], G[block, source], reading, direct = _companion(top, bottom)
        A[:order, block] = np.outer(parts.G[:, source], reading)
        G[:order, source] = parts.G[:, source] * direct
        for term in parts.H[:, :, source]:
            C[:, block] += np.outer(term, reading)
            H[:, source] += term * direct
            reading, direct = reading @ A[block, block], reading @ G[block, source]
    excess = np.array([len(bottom) - len(top) for top, bottom in filters], dtype=int)
    B = np.vstack([parts.B, np.zeros((size - order, parts.B.shape[1]))])
    return System(parts, A, B, G, C, parts.D, H, averaged_signals(parts, excess), blocks)


def _companion(top: Array, bottom: Array) -> tuple[Array, Array, Array, Any]:
    order = len(bottom) - 1
    top = np.append(np.zeros(order + 1 - len(top)), top)
    A = np.eye(order, k=-1)
    A[:1] = -bottom[1:]
    # The size of the poles, which keeps the states of a fast filter alike in size.
    rate = (np.abs(bottom[1:]) ** (1 / np.arange(1, order + 1))).max(initial=0.0) or 1.0
    scales = rate ** -np.arange(order)
    reading = (top[1:] - top[0] * bottom[1:]) * scales
    return A * scales / scales[:, None], np.eye(order, 1).ravel(), reading, top[0]


def square_root(covariance: Array) -> Array:
    """Factors L with L Lᵀ = covariance, for stacks of matrices that may be singular."""
    sizes = np.sqrt(np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 0))[..., None]
    units = np.where(sizes > 0, sizes, 1.0)
    values, vectors = np.linalg.eigh(covariance / units / units.swapaxes(-1, -2))
    return sizes * vectors * np.sqrt(np.maximum(values, 0))[..., None, :]


def stationary_factor(A: Array, G: Array, *, discrete: bool) -> Array | None:
    """A square root of the covariance in which the state settles; None if it does not settle."""
    if not len(A):
        return np.zeros((0, 0))
    A, (scales, _) = linalg.matrix_balance(A, permute=False, separate=True)
    poles, G = np.linalg.eigvals(A), G / scales[:, None]
    margins = 1 - np.abs(poles) if discrete else -poles.real / (np.abs(A).max() or 1.0)
    if margins.min() <= 1e-13:
        return None
    if discrete:
        return scales[:, None] * square_root(linalg.solve_discrete_lyapunov(A, G @ G.T))
    return scales[:, None] * square_root(linalg.solve_continuous_lyapunov(A, -G @ G.T))


def sensor_factor(model: Model, p: Named) -> Array:
    """A square root of the covariance of the measurement noise. Outputs without any get zero."""
    count = len(model.outputs)
    if model.noise is None or hasattr(model.noise, "keys"):
        given = model.noise or {}
        return np.diag(
            [magnitude(given.get(n, 0), p, f"The noise of {n!r}") for n in model.outputs]
        )
    covariance = real(value_of(model.noise, p), "noise")
    if covariance.ndim == 0:
        return magnitude(covariance, p, "noise") * np.eye(count)
    if covariance.shape == (count, count):
        factor, sizes = square_root(covariance), np.sqrt(np.abs(np.diag(covariance)))
        if (np.abs(factor @ factor.T - covariance) <= 1e-9 * np.outer(sizes, sizes)).all():
            return factor
    raise InputError(
        f"noise has shape {covariance.shape}, and is not a {count}×{count} covariance matrix: "
        "symmetric and positive semidefinite. For standard deviations, give a dict by output."
    )
