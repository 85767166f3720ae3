"""An LFT with its residual and its Jacobian on a problem."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from realize._core.arrays import Array
from realize._estimation.gauss_newton import Box
from realize.fitting._candidate import FoundDelay
from realize.fitting._dense import DenseFit
from realize.fitting._lft._model import STATES, Lft
from realize.fitting._policy import LFT
from realize.fitting._problem import UNBOUNDED, ResponseProblem
from realize.models import DDAE


class LftFit(DenseFit):
    """`x` holds the matrix entries at `places`, then the delays, then the dead times.

    With K = Δ − A, `left` is [C K⁻¹, I]ᵀ and `right` is [K⁻¹ B; I], each with the axes variable,
    port and frequency. The derivative of H by the entry (i, j) of the matrix is left[i] ⊗ right[j].
    """

    def __init__(
        self,
        problem: ResponseProblem,
        lft: Lft,
        bounds: Array | None = None,
        places: tuple[Array, Array] | None = None,
    ) -> None:
        """`bounds` has a row for each of the delays and dead times."""
        from realize.fitting._lft._kernels import eliminate

        self.problem, self.lft = problem, lft
        self.places = _estimated_entries(lft) if places is None else places
        self.x = np.concatenate([lft.matrix[self.places], lft.delays, lft.dead_times])
        self.bounds = np.tile(UNBOUNDED, (len(self.delay_values), 1)) if bounds is None else bounds
        size, count, (rows, columns) = lft.size, len(problem.s), lft.matrix.shape
        shifts = problem.shifts(self.delay_values)[1:]
        # The last two rows are those of the groups STATES and PORTS.
        delayed, dead = shifts[: len(lft.delays)], shifts[len(lft.delays) :]
        self._diagonal = np.vstack([delayed.conj(), problem.s, problem.s])[lft.groups]
        work = np.empty((rows, columns, count), complex)
        self.left = np.zeros((rows, rows - size, count), complex)
        self.right = np.zeros((columns, columns - size, count), complex)
        eliminate(lft.matrix, self._diagonal, lft.matrix != 0, work, self.left, self.right)
        self._weights = problem.weights.reshape(*problem.shape, count).astype(complex)
        for shift, entries in zip(dead, lft.delayed_entries, strict=True):
            self._weights[entries] *= shift
        self.fitted = (self._weights * work[size:, size:]).reshape(-1, count)
        self.residual = problem.target - self.fitted

    def at(self, x: Array) -> "LftFit":
        lft, first = self.lft, len(self.places[0])
        matrix, last = lft.matrix.copy(), first + len(lft.delays)
        matrix[self.places] = x[:first]
        moved = replace(lft, matrix=matrix, delays=x[first:last], dead_times=x[last:])
        return LftFit(self.problem, moved, self.bounds, self.places)

    def with_lft(self, lft: Lft) -> "LftFit":
        """Another model with the same delays."""
        return LftFit(self.problem, lft, self.bounds)

    def constructor(self) -> Callable[[ResponseProblem], "LftFit"]:
        return partial(LftFit, lft=self.lft, bounds=self.bounds)

    @property
    def box(self) -> Box:
        entries = self.x[: len(self.places[0])]
        delay_steps = np.full(len(self.bounds), LFT.delay_step / self.problem.typical_omega)
        steps = np.append(np.maximum(LFT.entry_step * np.abs(entries), 1.0), delay_steps)
        lower, upper = np.vstack([np.tile([-np.inf, np.inf], (len(entries), 1)), self.bounds]).T
        return Box(self.x, lower, upper, steps)

    def entry_derivatives(self, rows: Array, columns: Array, spare: int = 0) -> Array:
        """The weighted response's derivative by each of these entries, and `spare` unset rows.

        Each is shaped like `residual`.
        """
        from realize.fitting._lft._kernels import outer_products

        out = np.empty((len(rows) + spare, *self._weights.shape), complex)
        rows, columns = np.ascontiguousarray(rows), np.ascontiguousarray(columns)
        outer_products(self.left, self.right, self._weights, rows, columns, out)
        return out.reshape(len(out), *self.residual.shape)

    def _delayed_parts(self) -> Array:
        """For each of `delay_values`, the weighted response that passes through it once."""
        lft = self.lft
        parts = np.zeros((len(self.bounds), *self.residual.shape), complex)
        if len(channels := np.arange(lft.size - np.count_nonzero(lft.groups == STATES))):
            through = self.entry_derivatives(channels, channels) * self._diagonal[channels, None]
            for group, part in zip(lft.groups, through, strict=False):
                parts[group] += part
        for k, entries in enumerate(lft.delayed_entries, len(lft.delays)):
            parts[k] = entries.reshape(-1, 1) * self.fitted
        return parts

    def jacobian(self) -> Array:
        rows = self.entry_derivatives(*self.places, spare=len(self.bounds))
        rows[len(self.places[0]) :] = -self.problem.s * self._delayed_parts()
        return rows.reshape(len(rows), self.residual.size).view(float)

    def root_gradient(self, root: complex) -> Array:
        """From the null vectors of K(root), whose channel rows are divided by e^(root·τ)."""
        lft, size = self.lft, self.lft.size
        is_state, times = lft.groups == STATES, np.r_[lft.delays, 0, 0][lft.groups]
        shifts, A = np.exp(-root * times), lft.matrix[:size, :size]
        u, _, vh = np.linalg.svd(np.diag(np.where(is_state, root, 1)) - shifts[:, None] * A)
        left, right = u[:, -1].conj(), vh[-1].conj()
        by_entry = np.zeros(lft.matrix.shape, complex)
        by_entry[:size, :size] = np.outer(left * shifts, right)
        own = left * right
        by_delay = [-root * own[lft.groups == k].sum() for k in range(len(lft.delays))]
        slope = own @ np.where(is_state, 1, times)
        return np.r_[by_entry[self.places], by_delay, 0 * lft.dead_times] / (slope or 1e-150)

    def shift_roots_left(self, distance: float) -> "LftFit":
        lft, matrix = self.lft, self.lft.matrix.copy()
        matrix[:, : lft.size] *= np.exp(-distance * np.r_[lft.delays, 0, 0][lft.groups])
        matrix[lft.rows(STATES), lft.rows(STATES)] -= distance
        return self.with_lft(replace(lft, matrix=matrix))

    @cached_property
    def _in_loop(self) -> list[bool]:
        count = len(self.lft.delays)
        return [k < count and self.lft.is_in_loop(k) for k in range(len(self.bounds))]

    @property
    def structure(self) -> str:
        if any(self._in_loop):
            return "loop" if all(self._in_loop) else "dead_time_loop"
        if len(self.lft.delays):
            return "paths"
        return "dead_time" if self.lft.dead_times.any() else "rational"

    @property
    def parameter_count(self) -> int:
        return self.lft.parameter_count - len(self.bounds) + self.free_delay_count

    @property
    def free_delay_count(self) -> int:
        return int(np.count_nonzero(self.bounds[:, 0] < self.bounds[:, 1]))

    @property
    def order(self) -> int:
        return self.lft.order

    @property
    def delay_values(self) -> Array:
        return self.x[len(self.places[0]) :]

    def model(self) -> DDAE:
        return self.lft.to_ddae(self.problem.omega_unit, self.problem.gain)

    def delays(self) -> list[FoundDelay]:
        found = []
        for k, part in enumerate(self._delayed_parts()):
            # A path is what passes no other internal delay, if anything does.
            direct = self._scaled(set(range(len(self.lft.delays))) - {k}, 0)._delayed_parts()[k]
            part = direct if np.isfinite(direct).all() and direct.any() else part
            paths = {entry: row for entry, row in enumerate(part) if row.any()}
            is_loop = self._in_loop[k] and self._returns(k)
            found.append(self._found_delay(k - len(self.bounds), None if is_loop else paths))
        return found

    def _returns(self, delay: int) -> bool:
        """Whether anything passes the delay twice. It may only lead from some states to others."""
        # What passes it an odd number of times changes sign with its gain.
        without, negated = (self._scaled([delay], gain).fitted for gain in (0, -1))
        once = np.linalg.norm(self.fitted - negated) / 2
        twice = np.linalg.norm((self.fitted + negated) / 2 - without)
        return not twice < min(LFT.least_loop_gain * once, self.error)

    def _scaled(self, delays: Iterable[int], gain: float) -> "LftFit":
        matrix = self.lft.matrix.copy()
        matrix[self.lft.rows(*delays)] *= gain
        return self.with_lft(replace(self.lft, matrix=matrix))


def _estimated_entries(lft: Lft) -> tuple[Array, Array]:
    """The free entries, less the rows of a delay that has one channel for each variable it reads.

    Those rows only set the basis of its channels.
    """
    free = lft.free.copy()
    for delay, rank in enumerate(lft.ranks):
        if not lft.pattern[delay, delay] and free[(rows := lft.rows(delay))[0]].sum() == rank:
            free[rows] = False
    rows, columns = np.nonzero(free)
    return rows.copy(), columns.copy()
