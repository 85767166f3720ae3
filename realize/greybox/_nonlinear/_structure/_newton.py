"""A damped Newton method for many points at once, whose tests do not depend on the units."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from realize._core.arrays import Array
from realize.errors import RealizeWarning
from realize.greybox._nonlinear._structure._casadi import (
    BatchedFunction,
    Expression,
    ca,
    finite_part,
)
from realize.greybox._nonlinear._structure._ranks import equilibration
from realize.linalg.equilibrate import largest_entries

_MAX_ITERATIONS, _MAX_HALVINGS = 250, 40
# A residual, as a share of its terms: where the iteration stops, and what counts as a solution.
_STOP_RESIDUAL, _SOLVED_RESIDUAL = 2e-15, 1e-10
# A step, as a share of the point: the least that is tried, and the least that halving leads to.
_LEAST_STEP, _LEAST_DAMPED_STEP = 1e-15, 1e-12
# The pseudo-inverse of the equilibrated Jacobian drops singular values below this share.
_RCOND = 1e-13
# If the guess fails, so many random starts are tried with each of these sizes in turn.
_RESTARTS, _RESTART_SIZES = 24, (1.0, 1e2, 1e-3, 1e5)
_Rows = Array | slice
_ALL = slice(None)


class NewtonSolver:
    """Solves residuals(q, *known) = 0, where the equations may be more or fewer than q."""

    def __init__(self, residuals: Expression, q: Expression, *known: Expression) -> None:
        self._values = BatchedFunction(residuals, q, *known)
        self.jacobian = BatchedFunction(finite_part(ca.jacobian(residuals, q)), q, *known)

    def residuals(self, q: Array, *known: Array) -> Array:
        return self._values(q, *known)[..., 0]

    def solve(
        self, q: Array, free: Array, *known: Array, rows: _Rows = _ALL, nearest: bool = False
    ) -> tuple[Array, Array]:
        """Solutions of the `rows`, one for each row of q, and which of them were found.

        Only the entries `free` change; with `nearest`, as little as possible in their own units.
        """

        def correction(inverse: Array, point: Array) -> Array:
            return np.einsum("bij,bj->bi", inverse, self.residuals(point, *known)[:, rows])

        q = np.array(np.atleast_2d(q), dtype=float)
        stuck = np.zeros(len(q), dtype=bool)
        with np.errstate(all="ignore"):
            for _ in range(_MAX_ITERATIONS):
                f, slopes = self.residuals(q, *known)[:, rows], self.jacobian(q, *known)[:, rows]
                terms = np.einsum("bij,bj->bi", np.abs(slopes), np.abs(q))
                stuck |= ~np.isfinite(f).all(axis=1) | (not slopes[..., free].size)
                active = ~stuck & (np.abs(f) > _STOP_RESIDUAL * terms).any(axis=1)
                if not active.any():
                    break
                inverse, units = _scaled_inverse(slopes[..., free], nearest)
                step = np.where(active[:, None], np.einsum("bij,bj->bi", inverse, f), 0.0)
                q, moved = _damped_step(partial(correction, inverse), q, free, step, units)
                stuck |= active & ~moved
            found = np.isfinite(f) & (np.abs(f) <= _SOLVED_RESIDUAL * terms)
            if not found.all() and slopes.size:
                # An equation whose terms all vanish is left with the rounding of the others.
                weights = equilibration(slopes)[0][..., 0]
                found |= weights * np.abs(f) < 1e-15 * (weights * terms).max(axis=1)[:, None]
        return q, found.all(axis=1)

    def search(
        self, q: Array, free: Array, *known: Array, rows: _Rows = _ALL, nearest: bool = False
    ) -> list[Array]:
        """The solution from q; or else those from random starts, the nearest first; or none."""
        for starts in (q[None], *_random_starts(q, free)):
            points, found = self.solve(starts, free, *known, rows=rows, nearest=nearest)
            if found.any():
                # Of two mirror images, the positive one is more often the physical one.
                return sorted(
                    points[found],
                    key=lambda point: (float(f"{np.abs(point - q).sum():.6g}"), -point.sum()),
                )
        return []


def _scaled_inverse(slopes: Array, nearest: bool) -> tuple[Array, Array]:
    """The pseudo-inverse that maps residuals to scaled steps, and the units of those steps."""
    if nearest and slopes.shape[1] < slopes.shape[2]:
        rows, columns = 1 / largest_entries(np.abs(slopes), -1), np.ones_like(slopes[:, :1])
    else:
        rows, columns = equilibration(slopes)
    scaled = np.nan_to_num(rows * slopes * columns, posinf=0.0, neginf=0.0)
    return np.linalg.pinv(scaled, rcond=_RCOND) * rows.swapaxes(1, 2), columns[:, 0]


def _damped_step(
    correction: Callable[[Array], Array], q: Array, free: Array, step: Array, units: Array
) -> tuple[Array, Array]:
    """The new points, and which of them moved.

    Each step is halved until it passes the natural monotonicity test: the next `correction`,
    by the same Jacobian, is shorter.
    """
    length, share = np.abs(step).max(axis=1), 1.0
    step[np.abs(step) < 1e-15 * length[:, None]] = 0
    pending = (np.abs(step * units) > _LEAST_STEP * np.abs(q[:, free])).any(axis=1)
    moved = np.zeros_like(pending)
    for _ in range(_MAX_HALVINGS):
        if not pending.any():
            break
        trial, there = q.copy(), q[:, free] - share * step * units
        trial[:, free] = np.where(np.abs(there) < 1e-14 * np.abs(q[:, free]), 0.0, there)
        better = pending & (np.abs(correction(trial)).max(axis=1) < (1 - share / 4) * length)
        q = np.where(better[:, None], trial, q)
        moved, pending, share = moved | better, pending & ~better, share / 2
        least = _LEAST_DAMPED_STEP * np.abs(q[:, free])
        pending &= (np.abs(share * step * units) > least).any(axis=1)
    return q, moved


def _random_starts(q: Array, free: Array) -> Iterator[Array]:
    """Seeded batches of points around q. Entries that are zero take each size in turn."""
    rng = np.random.default_rng(0)
    for size in _RESTART_SIZES:
        starts = np.tile(q, (_RESTARTS, 1))
        draws = rng.standard_normal(starts[:, free].shape)
        draws[::2] = np.abs(draws[::2])
        starts[:, free] = np.where(q[free] == 0, size * draws, q[free] * np.exp(draws / 2))
        yield starts


def warn_if_ambiguous(found: list[Array], names: Sequence[str], kind: str) -> None:
    """Warn if the solutions of a search differ, and say that the first is taken."""
    differs = np.ptp(found, axis=0) > 1e-6 * np.abs(found).max(axis=0) + 1e-12 * np.abs(found).max()
    if differs.any():
        taken = ", ".join(f"{names[k]} = {found[0][k]:.6g}" for k in np.flatnonzero(differs)[:6])
        warnings.warn(
            f"The equations allow several {kind}, and this one was taken: {taken}. Choose one by "
            "giving the model rough values under guess=.",
            RealizeWarning,
            stacklevel=2,
        )
