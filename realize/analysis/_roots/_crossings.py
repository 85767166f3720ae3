"""The frequencies and delays at which roots cross the imaginary axis as one delay varies."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from realize._core.arrays import Array, chunks
from realize.analysis._grid import inner_points, peak_slack, refine_grid, resolving_grid
from realize.analysis._roots._characteristic import Characteristic
from realize.analysis._roots._count import gain_bands, phase_change
from realize.analysis._roots._loop import row_space, solve_each
from realize.analysis._roots._spectrum import sample_limit
from realize.analysis._tolerances import UNIT_GAIN
from realize.errors import AnalysisError
from realize.linalg.ranks import EPSILON


@dataclass(frozen=True)
class Crossings:
    """Roots ±iω lie on the axis when the delay is `first` plus a multiple of 2π / ω."""

    omega: Array
    first: Array

    def after(self, delay: float, count: int = 1) -> float:
        """The delay by which `count` more pairs of roots have reached the axis."""
        periods = 2 * np.pi / self.omega
        turns = np.maximum(0, np.floor((delay - self.first) / periods) + 1)
        coming = np.sort(self.first + (turns + np.arange(count)[:, None]) * periods, axis=None)
        return float(coming[count - 1]) if len(coming) else np.inf

    @property
    def max_decrease(self) -> int:
        """By how much the number of unstable roots can fall, however far the delay grows.

        Each frequency at which roots return is matched by a higher one at which they leave.
        """
        return 2 * len(self.omega)

    def count_until(self, delay: float) -> int:
        """How many pairs of roots have reached the axis by this delay."""
        return int(np.maximum(0, np.ceil((delay - self.first) * self.omega / (2 * np.pi))).sum())


class OpenLoop:
    """The block cut open at one delay τ. It has the root iω where an eigenvalue is e^(iωτ)."""

    def __init__(self, block: Characteristic, term: int) -> None:
        self.block, self.rest = block, block.restricted(block.terms != term)
        varied = block.A[block.terms == term]
        self.R = row_space(varied)
        self.L = varied[0] @ self.R.T

    def eigenvalues(self, omega: Array) -> Array:
        """The eigenvalues λ of the loop at iω, with shape (len(omega), signals), largest first."""
        values = np.empty((len(omega), len(self.R)), dtype=complex)
        for part in chunks(len(omega), self.block.size**2):
            loops = self.R @ solve_each(self.rest.matrices(1j * omega[part]), self.L[None])
            values[part] = np.linalg.eigvals(np.nan_to_num(loops, posinf=1e150, neginf=-1e150))
        return np.take_along_axis(values, np.argsort(-np.abs(values), axis=1), axis=1)

    def levels(self, omega: Array) -> Array:
        """(|λ| − 1) / (|λ| + 1), which is smooth and bounded, and zero at a crossing."""
        return 1 - 2 / (1 + np.abs(self.eigenvalues(omega)))

    def crossings(self, fineness: int) -> Crossings:
        """The zeros of the levels, from a grid that starts `fineness` times as fine as usual."""
        omega, levels = self._resolved_levels(fineness)
        found: list[tuple[float, int]] = []
        for branch, level in enumerate(levels.T):
            clear = np.flatnonzero(np.abs(level) > UNIT_GAIN)
            for left, right in pairwise(clear):
                if level[left] * level[right] < 0:
                    found.append(
                        (self._crossing_frequency(branch, omega[left], omega[right]), branch)
                    )
                elif right > left + 1:
                    # The roots touch the axis and turn back.
                    found.append((omega[left + np.abs(level[left:right]).argmin()], branch))
        return self._with_phases(sorted(found))

    def _crossing_frequency(self, branch: int, low: float, high: float) -> float:
        def level(omega: float) -> float:
            return float(self.levels(np.array([omega]))[0, branch])

        return float(brentq(level, low, high, xtol=1e-300, rtol=4 * EPSILON, maxiter=400))

    def _with_phases(self, found: list[tuple[float, int]]) -> Crossings:
        """The crossings at pairs of frequency and branch, where the first delay is arg λ / ω."""
        omega = np.array([frequency for frequency, _ in found])
        # Eigenvalues of equal modulus can swap places, so those are read at one frequency.
        starts = np.diff(omega, prepend=0) > 1e-13 * omega
        omega = omega[starts][np.cumsum(starts) - 1]
        values = self.eigenvalues(omega)[np.arange(len(found)), [branch for _, branch in found]]
        phases = np.mod(np.angle(values), 2 * np.pi)
        phases[(phases < 1e-13) | (phases > 2 * np.pi - 1e-13)] = 0
        return Crossings(omega, phases / omega)

    def _resolved_levels(self, fineness: int) -> tuple[Array, Array]:
        """A grid on which no level turns back unseen, and the levels there."""
        omega = self._initial_grid
        omega = np.union1d(omega, inner_points(omega[:-1], omega[1:], fineness))
        levels = self.levels(omega)
        for _ in range(60):
            unsure = np.zeros(len(omega) - 1, dtype=bool)
            for level in (*levels.T, *-levels.T):
                highest, slack = np.maximum(level[:-1], level[1:]), peak_slack(omega, level)
                unsure |= (highest < -UNIT_GAIN) & (highest + 2 * slack > 0)
            unsure &= np.diff(omega) > 1e-13 * omega[1:]
            if not unsure.any():
                break
            omega, levels = refine_grid(omega, levels, self.levels, unsure, 3)
        return omega, levels

    @cached_property
    def _initial_grid(self) -> Array:
        """Frequencies up to the block's cutoff that resolve the open loop's poles and delays."""
        block, rest = self.block, self.rest
        top, limit = 1.1 * block.cutoff(0.0), 20 * sample_limit(block)
        if top == 0:
            return np.array([0.0, 1 / block.max_delay])
        if not np.isfinite(top):
            raise _too_many()
        omega = resolving_grid(block.loop.poles, top)
        omega = np.union1d(omega, omega[1] * 8.0 ** -np.arange(8))
        if not len(rest.delays):
            return omega
        step = rest.step(0.0) / 2
        if top / step < 2000:
            omega = np.union1d(omega, np.arange(0, top, step))
            low_gain = np.zeros(len(omega) - 1, dtype=bool)
        else:
            bands = gain_bands(block, 0.0, limit)
            if bands is None or bands.steps(step).sum() > limit:
                raise _too_many()
            omega, low_gain = bands.resolved(step, omega)
        # The roots of the open loop are poles of its eigenvalues.
        return np.union1d(omega, phase_change(rest, 0.0, omega[1:], limit, low_gain[1:])[1].imag)


def _too_many() -> AnalysisError:
    return AnalysisError(
        "Roots can reach the axis at too many frequencies to follow them all. Call stability for "
        "the delays of interest instead."
    )
