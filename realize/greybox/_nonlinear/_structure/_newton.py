"""Damped Newton steps for many points at once, and rank decisions, both in any units."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from realize._core.arrays import Array
from realize.greybox._nonlinear._structure._casadi import (
    BatchedFunction,
    Expression,
    ca,
    finite_part,
)

_ITERATIONS = 250
_HALVINGS = 40
_RESTARTS = 24
RANK_THRESHOLD = 1e-9


def equilibration(matrices: Array) -> tuple[Array, Array]:
    """Factors for the rows and the columns, after which the largest entry of each is near 1."""
    sizes = np.abs(matrices)
    # Geometric means undo any choice of units, and maxima then keep tiny entries from counting.
    present = sizes > 0
    logs, counts = np.log(np.where(present, sizes, 1.0)), (present.sum(-1), present.sum(-2))
    across = np.zeros_like(sizes[..., :1, :])
    for _ in range(12):
        down = -(present * (logs + across)).sum(-1)[..., None] / counts[0].clip(1)[..., None]
        across = -(present * (logs + down)).sum(-2)[..., None, :] / counts[1].clip(1)[..., None, :]
    rows, columns = np.exp(down.clip(-300, 300)), np.exp(across.clip(-300, 300))
    for _ in range(6):
        rows = rows / np.sqrt(_largest(rows * sizes * columns, -1))
        columns = columns / np.sqrt(_largest(rows * sizes * columns, -2))
    return rows, columns


def _largest(sizes: Array, axis: int) -> Array:
    largest = sizes.max(axis=axis, keepdims=True, initial=0.0)
    return np.where(largest > 0, largest, 1.0)


def equilibrate(matrix: Array) -> Array:
    if not matrix.size:
        return matrix
    rows, columns = equilibration(matrix)
    return rows * matrix * columns


def rank(matrix: Array) -> int:
    """Of a matrix whose large entries are near 1."""
    return (
        int(np.sum(np.linalg.svd(matrix, compute_uv=False) > RANK_THRESHOLD)) if matrix.size else 0
    )


def null_space(matrix: Array) -> Array:
    """Orthonormal columns, for a matrix whose large entries are near 1."""
    return np.linalg.svd(matrix)[2][rank(matrix) :].T if matrix.size else np.eye(matrix.shape[1])


class NewtonSolver:
    """For residuals(q, *known) = 0, which may be more or fewer than the unknowns q."""

    def __init__(self, residuals: Expression, q: Expression, *known: Expression) -> None:
        self._values = BatchedFunction([q, *known], [residuals])
        self._slopes = BatchedFunction([q, *known], [finite_part(ca.jacobian(residuals, q))])

    def jacobian(self, q: Array, *known: Array) -> Array:
        return self._slopes(q, *known)[0]

    def residuals(self, q: Array, *known: Array) -> Array:
        return self._values(q, *known)[0][..., 0]

    def solve(
        self, q: Array, free: Array, *known: Array, rows: Any = slice(None), nearest: bool = False
    ) -> tuple[Array, Array]:
        """Solutions of the `rows`, one for each row of q, and which of them were found.

        Only the entries `free` change; with `nearest`, as little as possible in their own units.
        """
        q = np.array(np.atleast_2d(q), dtype=float)
        stuck = np.zeros(len(q), dtype=bool)
        with np.errstate(all="ignore"):
            for _ in range(_ITERATIONS):
                f, slopes = self.residuals(q, *known)[:, rows], self.jacobian(q, *known)[:, rows]
                terms = np.einsum("bij,bj->bi", np.abs(slopes), np.abs(q))
                stuck |= ~np.isfinite(f).all(axis=1) | (not slopes[..., free].size)
                active = ~stuck & (np.abs(f) > 2e-15 * terms).any(axis=1)
                if not active.any():
                    break
                inverse, units = _inverse(slopes[..., free], nearest)
                q, moved = self._damped(q, free, known, rows, inverse, units, f, active)
                stuck |= active & ~moved
            found = np.isfinite(f) & (np.abs(f) <= 1e-10 * terms)
            if not found.all() and slopes.size:
                # An equation whose terms all vanish is left with the rounding of the others.
                weights = equilibration(slopes)[0][..., 0]
                found |= weights * np.abs(f) < 1e-15 * (weights * terms).max(axis=1)[:, None]
        return q, found.all(axis=1)

    def _damped(
        self,
        q: Array,
        free: Array,
        known: tuple[Array, ...],
        rows: Any,
        inverse: Array,
        units: Array,
        f: Array,
        active: Array,
    ) -> tuple[Array, Array]:
        """Halve each step until the next one would be shorter: a test that no scaling affects."""
        step = np.einsum("bij,bj->bi", inverse, f)
        length, share = np.abs(step).max(axis=1), 1.0
        step[np.abs(step) < 1e-15 * length[:, None]] = 0
        pending = active & (np.abs(step * units) > 1e-15 * np.abs(q[:, free])).any(axis=1)
        moved = np.zeros_like(pending)
        for _ in range(_HALVINGS):
            if not pending.any():
                break
            trial, there = q.copy(), q[:, free] - share * step * units
            trial[:, free] = np.where(np.abs(there) < 1e-14 * np.abs(q[:, free]), 0.0, there)
            after = np.einsum("bij,bj->bi", inverse, self.residuals(trial, *known)[:, rows])
            better = pending & (np.abs(after).max(axis=1) < (1 - share / 4) * length)
            q = np.where(better[:, None], trial, q)
            moved, pending, share = moved | better, pending & ~better, share / 2
            pending &= (np.abs(share * step * units) > 1e-12 * np.abs(q[:, free])).any(axis=1)
        return q, moved

    def search(self, q: Array, free: Array, *known: Array, **options: Any) -> list[Array]:
        """The solution from q; or else those from scattered starts, the nearest first."""
        for starts in (q[None], *_scattered(q, free)):
            points, found = self.solve(starts, free, *known, **options)
            if found.any():
                # Of two mirror images, the positive one is more often the physical one.
                return sorted(
                    points[found],
                    key=lambda point: (float(f"{np.abs(point - q).sum():.6g}"), -point.sum()),
                )
        return []


def _inverse(slopes: Array, nearest: bool) -> tuple[Array, Array]:
    """From residuals to steps, and the units of those steps."""
    if nearest and slopes.shape[1] < slopes.shape[2]:
        rows, columns = 1 / _largest(np.abs(slopes), -1), np.ones_like(slopes[:, :1])
    else:
        rows, columns = equilibration(slopes)
    scaled = np.nan_to_num(rows * slopes * columns, posinf=0.0, neginf=0.0)
    return np.linalg.pinv(scaled, rcond=1e-13) * rows.swapaxes(1, 2), columns[:, 0]


def _scattered(q: Array, free: Array) -> Iterator[Array]:
    rng = np.random.default_rng(0)
    for size in (1.0, 1e2, 1e-3, 1e5):
        starts = np.tile(q, (_RESTARTS, 1))
        draws = rng.standard_normal(starts[:, free].shape)
        draws[::2] = np.abs(draws[::2])
        starts[:, free] = np.where(q[free] == 0, size * draws, q[free] * np.exp(draws / 2))
        yield starts
