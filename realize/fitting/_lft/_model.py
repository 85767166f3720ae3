"""The family H(s) = D + C (Δ(s) − A)⁻¹ B, with Δ = diag(e^(sτ₁) I, …, e^(sτₖ) I, s I).

Each internal variable is a state, or a channel that passes through one of the delays. The variables
of one delay form a group, whose size is the rank of that delay's coupling; the states and the ports
are two more groups. A block of [[A, B], [C, D]] links two groups, and is either free or zero. That
covers retarded and neutral loops, echoes, and several ports that share their states. A dead time
multiplies all entries, or those of one input or one output.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from realize._core.arrays import Array
from realize.fitting._policy import LFT
from realize.models import DDAE

# A group is one of these, or the index of a delay.
STATES, PORTS = -2, -1
# The group that a block feeds, and the group that it reads.
Block = tuple[int, int]


@dataclass(frozen=True, eq=False)
class Lft:
    """`matrix` is [[A, B], [C, D]], and `groups` has the group of each row of A, the states last.

    ``pattern[block]`` says whether a block is free. ``delayed_entries[k]`` is the mask, shaped like
    the response, of the entries behind ``dead_times[k]``. Once a search has ended, `zeros` may
    mask entries of free blocks that a canonical form holds at zero.
    """

    matrix: Array
    groups: Array
    pattern: Array
    delays: Array
    dead_times: Array
    delayed_entries: Array
    zeros: Array | None = None

    @classmethod
    def zero(cls, dead_times: Array, delayed_entries: Array) -> Self:
        """The model with no variables, whose free feedthrough is zero."""
        matrix, pattern = np.zeros(delayed_entries.shape[1:]), np.diag([False, True])
        return cls(matrix, np.zeros(0, int), pattern, np.zeros(0), dead_times, delayed_entries)

    # Its structure.

    @property
    def size(self) -> int:
        return len(self.groups)

    @cached_property
    def order(self) -> int:
        return int(np.count_nonzero(self.groups == STATES))

    @cached_property
    def ranks(self) -> tuple[int, ...]:
        channels = self.groups[self.groups != STATES]
        return tuple(np.bincount(channels, minlength=len(self.delays)).tolist())

    @cached_property
    def all_groups(self) -> list[int]:
        return [*range(len(self.delays)), *([STATES] if self.order else []), PORTS]

    @cached_property
    def blocks(self) -> list[Block]:
        groups = self.all_groups
        return [(fed, read) for fed in groups for read in groups if self.pattern[fed, read]]

    def sinks(self, group: int) -> list[int]:
        """The groups that `group` feeds."""
        return [fed for fed, read in self.blocks if read == group]

    def sources(self, group: int) -> list[int]:
        """The groups that `group` reads."""
        return [read for fed, read in self.blocks if fed == group]

    def reached_from(self, group: int) -> set[int]:
        """The groups that `group` feeds, directly or through internal variables."""
        reached, fresh = set[int](), set(self.sinks(group))
        while fresh:
            reached |= fresh
            fresh = {fed for read in fresh - {PORTS} for fed in self.sinks(read)} - reached
        return reached

    @property
    def series_blocks(self) -> list[Block]:
        """The blocks in which one delay feeds another."""
        return [(fed, read) for fed, read in self.blocks if fed != read and min(fed, read) >= 0]

    def is_in_loop(self, delay: int) -> bool:
        return delay in self.reached_from(delay)

    @cached_property
    def neutral_channels(self) -> Array:
        """The channels that read other channels, with no state in between."""
        count = len(self.delays)
        return self.rows(*np.flatnonzero(self.pattern[:count, :count].any(axis=1)))

    def largest_rank(self, delay: int) -> int:
        """The number of channels beyond which a delay gains nothing."""
        if self.pattern[delay, delay]:
            return self.size + 1
        return min(len(self.rows(*self.sinks(delay))), len(self.columns(*self.sources(delay))))

    @cached_property
    def axis_groups(self) -> tuple[Array, Array]:
        """The group of each row of `matrix`, and of each column."""
        rows, columns = (np.full(count, PORTS) for count in self.matrix.shape)
        rows[: self.size] = columns[: self.size] = self.groups
        return rows, columns

    def rows(self, *groups: int) -> Array:
        return np.flatnonzero((self.axis_groups[0][:, None] == groups).any(axis=1))

    def columns(self, *groups: int) -> Array:
        return np.flatnonzero((self.axis_groups[1][:, None] == groups).any(axis=1))

    @cached_property
    def free(self) -> Array:
        """The mask of the entries of `matrix` that may differ from zero."""
        in_blocks = self.pattern[np.ix_(*self.axis_groups)]
        return in_blocks if self.zeros is None else in_blocks & ~self.zeros

    @cached_property
    def parameter_count(self) -> int:
        """Free entries and delays, less the changes of basis within each group."""
        # A staircase form leaves only triangular changes of the states' basis.
        n = self.order
        bases = (n * n if self.zeros is None else n * (n + 1) // 2) + sum(r * r for r in self.ranks)
        return int(self.free.sum()) - bases + len(self.delays) + len(self.dead_times)

    @cached_property
    def is_plainly_unstable(self) -> bool:
        """A quick and partial test, for a root that is real or too far right to feel the delays."""
        states = self.rows(STATES)
        rate = np.linalg.eigvals(self.matrix[np.ix_(states, states)]).real.max(initial=0.0)
        if rate > 0 and (np.exp(-rate * self.delays) < LFT.faded_delay).all():
            return True
        # The characteristic function is positive at +∞.
        s, size = np.r_[0, np.geomspace(0.01, 100, 9)][:, None], self.size
        shifts = np.exp(-s * np.r_[self.delays, 0, 0][self.groups])[:, :, None]
        diagonal = np.where(self.groups == STATES, s, 1)[:, :, None] * np.eye(size)
        return bool((np.linalg.det(diagonal - shifts * self.matrix[:size, :size]) < 0).any())

    # Other members of the family.

    def with_blocks(self, blocks: Iterable[Block]) -> Self:
        """The model with only these blocks free, and the others zero."""
        pattern = np.zeros_like(self.pattern)
        for block in blocks:
            pattern[block] = True
        matrix = self.matrix * pattern[np.ix_(*self.axis_groups)]
        return replace(self, matrix=matrix, pattern=pattern)

    def with_delay(self, delay: float, sinks: list[int], sources: list[int]) -> Self:
        """With a last delay that feeds and reads these groups, and has no channels yet."""
        new = len(self.delays)
        pattern = np.insert(np.insert(self.pattern, new, False, axis=0), new, False, axis=1)
        pattern[sinks, new] = pattern[new, sources] = True
        return replace(self, pattern=pattern, delays=np.append(self.delays, delay))

    def behind_dead_time(self, time: float) -> Self:
        """With this one dead time before all entries."""
        everywhere = np.ones((1, *self.delayed_entries.shape[1:]), bool)
        return replace(self, dead_times=np.array([time]), delayed_entries=everywhere)

    def with_variables(
        self, group: int, columns: Array, coefficients: ArrayLike, dynamics: ArrayLike = 0.0
    ) -> Self:
        """With new variables in `group`, which feed nothing yet, so that the response is the same.

        Each row of `coefficients` says how one of them reads the `columns` of the present matrix.
        `dynamics` is the block that links them among themselves.
        """
        count, size = len(np.atleast_2d(coefficients)), self.size
        places = [size] * count
        matrix = np.insert(np.insert(self.matrix, places, 0.0, axis=0), places, 0.0, axis=1)
        new = slice(size, size + count)
        matrix[new, columns + count * (columns >= size)] = coefficients
        matrix[new, new] = dynamics
        return replace(self, matrix=matrix, groups=np.append(self.groups, [group] * count)).sorted()

    def sorted(self) -> Self:
        """The same model with its variables in the order of the groups."""
        order = np.argsort(self.groups % len(self.pattern), kind="stable")
        rows, columns = (np.r_[order, self.size : count] for count in self.matrix.shape)
        return replace(self, matrix=self.matrix[np.ix_(rows, columns)], groups=self.groups[order])

    def without(self, variables: Array) -> Self:
        """Without these variables, and without the groups that are then empty or cut off."""
        matrix = np.delete(np.delete(self.matrix, variables, axis=0), variables, axis=1)
        groups = np.delete(self.groups, variables)
        kept = np.unique(groups[groups != STATES])
        model = replace(
            self,
            matrix=matrix,
            groups=np.where(groups == STATES, STATES, np.searchsorted(kept, groups)),
            pattern=self.pattern[np.ix_(*[[*kept, STATES, PORTS]] * 2)],
            delays=self.delays[kept],
        )
        driven = model.reached_from(PORTS)
        idle = [
            group
            for group in model.all_groups[:-1]
            if group not in driven or PORTS not in model.reached_from(group)
        ]
        return model.without(model.rows(*idle)) if idle else model

    def within_ranks(self) -> Self:
        """The same response, without the channels that exceed the largest rank of their delay."""
        for delay, rank in enumerate(self.ranks):
            if rank > self.largest_rank(delay):
                channels = self.rows(delay)
                reads = len(self.columns(*self.sources(delay))) < rank
                links = self.matrix[channels] if reads else self.matrix[:, channels].T
                basis = np.linalg.svd(links)[0]
                return self.in_basis(channels, basis, basis.T).without(channels[-1:]).within_ranks()
        return self

    def in_basis(self, variables: Array, basis: Array, inverse: Array) -> Self:
        """The same response, with `variables` = `basis` · (the new variables)."""
        matrix = self.matrix.copy()
        matrix[variables] = inverse @ matrix[variables]
        matrix[:, variables] = matrix[:, variables] @ basis
        return replace(self, matrix=matrix)

    def residualized(self, variables: Array, diagonal: float) -> Self:
        """The Schur complement that remains if Δ is the constant `diagonal` on `variables`.

        What they read then feeds their sinks directly, so those blocks become free.
        """
        matrix, group = self.matrix, int(self.groups[variables[0]])
        own = diagonal * np.eye(len(variables)) - matrix[np.ix_(variables, variables)]
        matrix = matrix + matrix[:, variables] @ np.linalg.lstsq(own, matrix[variables])[0]
        pattern = self.pattern | np.outer(self.pattern[:, group], self.pattern[group])
        return replace(self, matrix=matrix, pattern=pattern).without(variables)

    # As a DDAE.

    def to_ddae(self, omega_unit: float, gain: float) -> DDAE:
        """The model in seconds, if its frequencies count in `omega_unit` and its values in `gain`.

        A channel becomes an algebraic variable, unless it reads only states. Then its coupling
        acts on the delayed states, so that a retarded model has E = I.
        """
        size, count = self.size, len(self.delays)
        matrix = self.matrix.copy()
        matrix[self.rows(STATES)] *= omega_unit
        matrix[size:] *= gain
        algebraic = self.rows(*(k for k in range(count) if self.sources(k) != [STATES]))
        kept = np.concatenate([self.rows(STATES), algebraic])
        # Each variable as a combination of the kept ones.
        expansion = matrix[:size, kept]
        expansion[kept] = np.eye(len(kept))
        rows, n = np.concatenate([kept, self.rows(PORTS)]), len(kept)
        layers = np.array(
            [
                matrix[np.ix_(rows, self.columns(group))] @ expansion[self.rows(group)]
                for group in (STATES, *range(count))
            ]
        )
        layers[0, self.order : n, self.order :] -= np.eye(len(algebraic))

        # All the terms of an entry lag by its dead time: at the inputs, or else at the outputs.
        delays, inputs = np.r_[0.0, self.delays], matrix[rows, size:]
        lags = np.tensordot(self.dead_times, self.delayed_entries, 1)
        at_inputs = bool((lags == lags[0]).all())
        before, after = (lags[0], 0 * lags[:, 0]) if at_inputs else (0 * lags[0], lags[:, 0])
        terms = {
            "A": [(delay, layer[:n]) for delay, layer in zip(delays, layers, strict=True)],
            "B": [(lag, inputs[:n] * (before == lag)) for lag in np.unique(before)],
            "C": [
                (delay + lag, layer[n:] * (after == lag)[:, None])
                for delay, layer in zip(delays, layers, strict=True)
                for lag in np.unique(after)
            ],
            "D": [(lag, inputs[n:] * (lags == lag)) for lag in np.unique(lags)],
        }
        times = sorted({0.0, *(t for term in terms.values() for t, part in term if part.any())})
        A, B, C, D = (
            [sum((part for t, part in term if t == time), 0 * term[0][1]) for time in times]
            for term in terms.values()
        )
        E = np.diag(np.arange(n) < self.order).astype(float)
        return DDAE(E=E, A=A, B=B, C=C, D=D, delays=np.divide(times, omega_unit))
