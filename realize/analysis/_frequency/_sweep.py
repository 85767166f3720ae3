"""Samples of a stable model's response that leave no resonance and no ripple unresolved."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.optimize import minimize

from realize._core.arrays import Array, chunks
from realize.analysis._frequency._transfer import (
    DirectEvaluator,
    Evaluator,
    ModalEvaluator,
    Transfer,
    largest_gains,
    semi_explicit,
)
from realize.analysis._grid import inner_points, resolving_grid
from realize.analysis._roots._blocks import Blocks
from realize.analysis._roots._count import phase_change
from realize.analysis._roots._stability import Stability, stability_of_blocks
from realize.errors import AnalysisError, InputError, SingularError
from realize.linalg.ranks import EPSILON
from realize.models import as_ddae

NODES = 16

# The phase by which the longest path may turn within one panel of nodes.
_TURN = 8.0


class Panels(NamedTuple):
    """Gauss nodes in rising order, their weights, and a measure of the response there."""

    omega: Array
    weights: Array
    values: Array


def gauss_rule(count: int) -> tuple[Array, Array, Array]:
    """Nodes and weights on [0, 1], and the map from samples to the last two Legendre terms."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2, np.linalg.inv(legendre.legvander(nodes, count - 1))[-2:]


_RULE = gauss_rule(NODES)


@dataclass(frozen=True)
class Sweep:
    """A model and its verdict, with what its norms need to know of the frequency axis."""

    blocks: Blocks
    verdict: Stability

    @classmethod
    def of(cls, model: Any) -> "Sweep":
        model = as_ddae(model)
        if not model.inputs or not model.outputs:
            raise InputError("A norm needs inputs and outputs, but the model has none. Give it B.")
        blocks = Blocks.of(model)
        return cls(blocks, stability_of_blocks(blocks))

    def is_unbounded(self) -> bool:
        """Whether the model is unstable or improper. Raises if that cannot be decided."""
        verdict = self.verdict
        if verdict.stable:
            return self.is_improper()
        if verdict.decided or self._shows_a_root_on_the_axis():
            return True
        raise AnalysisError(f"The norm needs a stable model. {verdict.reason}")

    def _shows_a_root_on_the_axis(self) -> bool:
        roots, model = self.verdict.roots, self.blocks.model
        roots = roots[roots.real >= self.verdict.bounds[0]][:8]
        if self.blocks.de_smoothing or self.verdict.bounds[0] == -np.inf or not len(roots):
            return False
        scales = np.where(roots.imag != 0, np.abs(roots), self.rate)
        try:
            near, far = (largest_gains(model(roots + step * scales)) for step in (1e-9, 1e-7))
        except SingularError:
            return False
        return bool((near > 30 * far).any())

    @property
    def differentiates(self) -> bool:
        """Whether derivatives of the input enter the equations. They may still cancel."""
        return isinstance(self.transfer, DirectEvaluator) and self.transfer.derivatives > 0

    def is_improper(self) -> bool:
        if not self.differentiates:
            return False
        nearer = largest_gains(self.transfer.values(np.full(8, 1e-3j * self.far), self._phases))
        return bool(self.feedthrough > 30 * nearer.max())

    @cached_property
    def _phases(self) -> Array:
        omega = np.random.default_rng(0).uniform(0, 100 / self.length, 8)
        return np.exp(-1j * np.outer(omega, self.transfer.delays))

    @cached_property
    def feedthrough(self) -> float:
        """A typical gain at infinite frequency."""
        return float(
            largest_gains(self.transfer.values(np.full(8, 1j * self.far), self._phases)).max()
        )

    @cached_property
    def modal(self) -> ModalEvaluator | None:
        return ModalEvaluator.of(self.blocks.model, self.blocks.equations)

    @cached_property
    def transfer(self) -> Evaluator:
        model, equations = self.blocks.model, self.blocks.equations
        return self.modal or DirectEvaluator(semi_explicit(model, equations), model.inputs)

    @cached_property
    def budget(self) -> float:
        """The number of samples that is worth spending: about a second's worth."""
        return float(np.clip(1e6 / self.transfer.cost, 4000, 200_000))

    @cached_property
    def poles(self) -> Array:
        """Known places near which the response changes fast: roots, and poles of the open loops."""
        loops = (block.loop.poles for block in self.blocks.delayed)
        poles = np.concatenate([self.blocks.poles.values, self.verdict.roots, *loops])
        return np.unique(poles[poles.imag >= 0])

    @cached_property
    def rate(self) -> float:
        """A frequency above which the differential equations follow their asymptotes."""
        cutoffs = np.array([block.cutoff(0.0) for block in self.blocks.delayed if block.order])
        rates = np.append(np.abs(self.poles), cutoffs[np.isfinite(cutoffs)])
        return float(rates.max(initial=0.0) or 1 / (self.blocks.model.delays.max() or 1.0))

    @property
    def far(self) -> float:
        """A frequency that is as good as infinite."""
        return 1e15 * self.rate

    @cached_property
    def length(self) -> float:
        """The longest way from an input to an output that takes each kind of delay once."""
        model = self.blocks.model
        A, B, C, D = (
            model.delays[stack.terms].max(initial=0.0)
            for stack in (model.A, model.B, model.C, model.D)
        )
        return float(max(A + B + C, D) or 0.1 / self.rate)

    @property
    def panel(self) -> float:
        """The widest interval that one set of nodes resolves."""
        return _TURN / self.length

    @cached_property
    def sharp(self) -> Array:
        """The frequencies of the poles that are narrower than a few ripples of the delays."""
        return np.unique(self.poles.imag[np.abs(self.poles.real) < 2 * self.panel])

    @cached_property
    def _edges(self) -> Array:
        return resolving_grid(self.poles, 10 * max(self.rate, 100 * self.panel), fineness=2.0)

    def sample(self, low: Array, high: Array, measure: Callable[[Array], Array]) -> Panels:
        """`measure` of the response throughout the union of the intervals."""
        left, right = self._first_panels(*interval_union(low, high))
        nodes, weights, last_terms = _RULE
        found, allowed = [], 3 * len(left) + self.budget / NODES
        size = NODES * (len(self.transfer.delays) + self.transfer.shape[0] * self.transfer.shape[1])
        while len(left):
            allowed -= len(left)
            rough = np.zeros(len(left), dtype=bool)
            for part in chunks(len(left), size):
                widths = (right - left)[part, None]
                omega = left[part, None] + widths * nodes
                H = self.transfer.on_axis(omega.ravel())
                flat = H.reshape(*omega.shape, -1)
                # Rounding of ω limits how smooth the samples can look.
                tolerance = 1e-5 + 1e3 * EPSILON * right[part] / widths[:, 0]
                residue = np.abs(last_terms @ flat).max(axis=(1, 2))
                rough[part] = (residue > tolerance * np.abs(flat).max(axis=(1, 2))) & (allowed > 0)
                columns = (omega, widths * weights, measure(H).reshape(omega.shape))
                found.append([column[~rough[part]].ravel() for column in columns])
            middle = (left + right)[rough] / 2
            left, right = np.append(left[rough], middle), np.append(middle, right[rough])
        table = np.concatenate([np.zeros((3, 0)), *found], axis=1)
        return Panels(*table[:, np.argsort(table[0], kind="stable")])

    def _first_panels(self, low: Array, high: Array) -> tuple[Array, Array]:
        even = inner_points(low, high, np.ceil((high - low) / self.panel))
        edges = np.unique(
            np.concatenate([low, high, even, self._edges, self._near_roots(low, high)])
        )
        inside = _inside((edges[:-1] + edges[1:]) / 2, low, high)
        return edges[:-1][inside], edges[1:][inside]

    def _near_roots(self, low: Array, high: Array) -> Array:
        """Points that close in on the roots near the axis, which the determinant gives away.

        The response itself would hide a narrow resonance that the outputs hardly see.
        """
        if not self.blocks.delayed or not len(low):
            return np.zeros(0)
        step = min(block.step(0.0) for block in self.blocks.delayed)
        even = inner_points(low, high, np.ceil((high - low) / step))
        omega = start = np.unique(np.concatenate([low, high, even]))
        for block in self.blocks.delayed:
            skipped = ~_inside((omega[:-1] + omega[1:]) / 2, low, high)
            omega = np.union1d(
                omega, phase_change(block, 0.0, omega, skipped, 10 * len(start) + 1000)[1].imag
            )
        return np.setdiff1d(omega, start)[::2]


def interval_union(low: Array, high: Array) -> tuple[Array, Array]:
    """The union of intervals, as far as it is not negative: sorted, and without overlaps."""
    kept = high > np.maximum(low, 0)
    low, high = np.sort(np.maximum(low[kept], 0)), np.sort(high[kept])
    apart = low[1:] > high[:-1]
    return np.append(low[:1], low[1:][apart]), np.append(high[:-1][apart], high[-1:])


def _inside(points: Array, low: Array, high: Array) -> Array:
    return np.searchsorted(low, points) > np.searchsorted(high, points)


# The largest gain that the phases of the delays can give at a fixed frequency.


class PhaseEnvelope:
    """The phases are `relations` θ, for any θ. This is a local search from seeded starts."""

    def __init__(self, transfer: Transfer, relations: Array) -> None:
        self.transfer, self.relations = transfer, relations
        self.evaluations = 0

    def __call__(self, omega: Array, level: float) -> Array:
        """At each frequency; only roughly where the gain stays well below `level`."""
        trials = self._trials(12, 400)
        size = len(trials) * (len(self.relations) + self.transfer.shape[0] * self.transfer.shape[1])
        parts = chunks(len(omega), 64 * size)
        found = (self._search(1j * omega[part], trials, 2, level)[0] for part in parts)
        return np.concatenate([np.zeros(0), *found])

    def summit(self, omega: float) -> float:
        """At one frequency, with a wider search and to full accuracy."""
        s = np.array([1j * omega])
        most = int(np.clip(2e5 / self.transfer.cost, 100, 50_000))
        gains, angles = self._search(s, self._trials(min(400, most), most), 16, 0.0)
        if not angles.size or not 0 < gains[0] < np.inf:
            return float(gains[0])

        def descent(theta: Array) -> tuple[float, Array]:
            gain, shares = self.transfer.shares(s, self._factors(theta[None]))
            return -gain[0] / gains[0], shares[0].imag @ self.relations / gains[0]

        options = {"ftol": 1e-15, "gtol": 1e-10, "maxfun": 200}
        best = minimize(descent, angles[0], jac=True, method="L-BFGS-B", options=options)
        return float(gains[0] * max(1.0, -best.fun))

    def _factors(self, angles: Array) -> Array:
        return np.exp(1j * angles @ self.relations.T)

    def _trials(self, least: int, most: int) -> Array:
        free = self.relations.shape[1]
        if not free:
            return np.zeros((1, 0))
        whole = bool((self.relations == np.round(self.relations)).all())
        count = int(np.clip(least * self.relations.max() * (1 if whole else 4), least, most))
        if free == 1 and whole:
            return (np.arange(count)[:, None] + 0.3) * 2 * np.pi / count
        return np.random.default_rng(0).uniform(0, 2000 * np.pi, (count, free))

    def _search(self, s: Array, trials: Array, starts: int, level: float) -> tuple[Array, Array]:
        z = np.tile(self._factors(trials), (len(s), 1))
        gains = largest_gains(self.transfer.values(np.repeat(s, len(trials)), z))
        self.evaluations += len(z)
        ranking = np.argsort(-gains.reshape(len(s), -1), axis=1)[:, :starts]
        starts = ranking.shape[1]
        gains, angles = self._climb(np.repeat(s, starts), trials[ranking.ravel()], level)
        best = gains.reshape(-1, starts).argmax(axis=1) + starts * np.arange(len(s))
        return gains[best], angles[best]

    def _climb(self, s: Array, angles: Array, level: float) -> tuple[Array, Array]:
        gains, turns = self._turns(s, angles)
        pace, active = np.ones(len(s)), np.arange(len(s) if angles.size else 0)
        for _ in range(60):
            if not len(active):
                break
            trial = angles[active] + pace[active, None] * turns[active]
            values, next_turns = self._turns(s[active], trial)
            change = values - gains[active]
            better = change > 0
            won = active[better]
            gains[won], angles[won], turns[won] = values[better], trial[better], next_turns[better]
            pace[active] *= np.where(better, 1.2, 0.3)
            # Far from the level, on either side, the exact height decides nothing.
            needed = np.clip(1e-3 * np.abs(gains[active] - level), 1e-11 * values, 1e-3 * values)
            active = active[np.abs(change) > (needed if level else 1e-8 * values)]
        return gains, angles

    def _turns(self, s: Array, angles: Array) -> tuple[Array, Array]:
        """The gains, and the steps that would line up the share of each phase with the whole."""
        gains, shares = self.transfer.shares(s, self._factors(angles))
        self.evaluations += 4 * len(s)
        slopes, bends = -shares.imag @ self.relations, np.abs(shares) @ self.relations**2
        return gains, slopes / np.where(bends > 0, bends, 1)
