"""Samples of a stable model's response that resolve every ripple, and a bound for the rest.

The axis is cut into panels of Gauss nodes, and a panel is bisected until the Legendre series of the
response has converged on it. The largest gain over the phases of the delays bounds the response
and has none of its ripple, so a coarse grid resolves this envelope.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike
from scipy.optimize import minimize

from realize._core.arrays import Array, chunks
from realize.analysis._frequency._evaluators import (
    DirectEvaluator,
    Evaluator,
    ModalEvaluator,
    Transfer,
    delay_factors,
    largest_gains,
)
from realize.analysis._grid import inner_points, interval_union, resolving_grid
from realize.analysis._roots._count import phase_change
from realize.analysis._roots._stability import Blocks, Stability, stability_of_blocks
from realize.analysis._structure._phases import ascend_phases
from realize.analysis._tolerances import UNBOUNDED_GROWTH
from realize.errors import AnalysisError, InputError, SingularError
from realize.linalg.ranks import EPSILON
from realize.models import as_ddae
from realize.models.internal import ModelLike

NODES = 16

# The phase by which the longest path may turn within one panel of nodes.
_PANEL_PHASE = 8.0


def gauss_rule(count: int) -> tuple[Array, Array, Array]:
    """Nodes and weights on [0, 1], and the map from samples to the last two Legendre terms."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2, np.linalg.inv(legendre.legvander(nodes, count - 1))[-2:]


_RULE = gauss_rule(NODES)


@dataclass(frozen=True)
class Sweep:
    """A model's blocks and stability, with the frequency scales and samples of its response."""

    blocks: Blocks
    verdict: Stability

    @classmethod
    def of(cls, model: ModelLike) -> "Sweep":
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
        if verdict.decided or self._has_pole_on_axis():
            return True
        raise AnalysisError(f"The norm needs a stable model. {verdict.reason}")

    def _has_pole_on_axis(self) -> bool:
        """Whether the gain grows like that of a pole towards one of the rightmost roots."""
        roots, model = self.verdict.roots, self.blocks.model
        roots = roots[roots.real >= self.verdict.bounds[0]][:8]
        if self.blocks.de_smoothing or self.verdict.bounds[0] == -np.inf or not len(roots):
            return False
        scales = np.where(roots.imag != 0, np.abs(roots), self.rate)
        try:
            near, far = (largest_gains(model(roots + step * scales)) for step in (1e-9, 1e-7))
        except SingularError:
            return False
        return bool((near > UNBOUNDED_GROWTH * far).any())

    @property
    def differentiates(self) -> bool:
        """Whether derivatives of the input enter the equations. They may still cancel."""
        return isinstance(self.evaluator, DirectEvaluator) and self.evaluator.derivatives > 0

    def is_improper(self) -> bool:
        """Whether the gain grows without bound with the frequency."""
        if not self.differentiates:
            return False
        return self.feedthrough > UNBOUNDED_GROWTH * self._typical_gain(1e-3 * self.high_limit)

    @cached_property
    def feedthrough(self) -> float:
        """A typical gain at infinite frequency."""
        return self._typical_gain(self.high_limit)

    def _typical_gain(self, omega: float) -> float:
        """The largest gain at this frequency among a few seeded phases of the delays."""
        phases = 1j * np.random.default_rng(0).uniform(0, 100 / self.longest_path, 8)
        z = delay_factors(phases, self.evaluator.delays)
        return float(largest_gains(self.evaluator.values(np.full(8, 1j * omega), z)).max())

    @cached_property
    def modal(self) -> ModalEvaluator | None:
        return ModalEvaluator.of(self.blocks.model, self.blocks.equations)

    @cached_property
    def evaluator(self) -> Evaluator:
        return self.modal or DirectEvaluator.of(self.blocks.model, self.blocks.equations)

    @cached_property
    def budget(self) -> float:
        """The number of samples that is worth spending: about a second's worth."""
        return float(np.clip(1e6 / self.evaluator.cost, 4000, 200_000))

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
    def high_limit(self) -> float:
        """A frequency so high that it stands for infinity."""
        return 1e15 * self.rate

    @cached_property
    def longest_path(self) -> float:
        """The longest delay from an input to an output that passes A, B and C once each."""
        model = self.blocks.model
        stacks = model.A, model.B, model.C, model.D
        A, B, C, D = (model.delays[stack.terms].max(initial=0.0) for stack in stacks)
        return float(max(A + B + C, D) or 0.1 / self.rate)

    @property
    def panel_width(self) -> float:
        """The widest interval that one set of nodes resolves."""
        return _PANEL_PHASE / self.longest_path

    @cached_property
    def resonances(self) -> Array:
        """The frequencies of the poles that are narrower than a few ripples of the delays."""
        return np.unique(self.poles.imag[np.abs(self.poles.real) < 2 * self.panel_width])

    @cached_property
    def _pole_grid(self) -> Array:
        return resolving_grid(self.poles, 10 * max(self.rate, 100 * self.panel_width), fineness=2.0)

    def smooth_grid(self, start: float, fineness: float = 0.25) -> Array:
        """Frequencies from `start` to infinity that resolve all but the ripple of the delays."""
        top = 8 * max(self.rate, start)
        grid = np.append(resolving_grid(self.poles, top, fineness), top * 2.0 ** np.arange(1, 14))
        return np.r_[start, grid[grid > start], max(self.high_limit, 2 * grid[-1])]

    def sample(self, low: ArrayLike, high: ArrayLike, measure: Callable[[Array], Array]) -> Array:
        """Three rows: rising nodes throughout the intervals, their weights, and `measure` of H."""
        low, high = interval_union(np.ravel(low), np.ravel(high))
        even = inner_points(low, high, np.ceil((high - low) / self.panel_width))
        edges = np.union1d(np.r_[low, high, even, self._pole_grid], self._root_grid(low, high))
        inside = _inside(edges, low, high)
        left, right = edges[:-1][inside], edges[1:][inside]
        nodes, weights, last_terms = _RULE
        found, allowed = [], 3 * len(left) + self.budget / NODES
        size = NODES * self.evaluator.elements
        while len(left):
            allowed -= len(left)
            rough = np.zeros(len(left), dtype=bool)
            for part in chunks(len(left), size):
                widths = (right - left)[part, None]
                omega = left[part, None] + widths * nodes
                H = self.evaluator.on_axis(omega.ravel())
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
        return table[:, np.argsort(table[0], kind="stable")]

    def _root_grid(self, low: Array, high: Array) -> Array:
        """Points that close in on the roots near the axis, which the determinant gives away.

        The response itself would hide a narrow resonance that the outputs hardly see.
        """
        if not self.blocks.delayed or not len(low):
            return np.zeros(0)
        step = min(block.step(0.0) for block in self.blocks.delayed)
        even = inner_points(low, high, np.ceil((high - low) / step))
        omega = start = np.unique(np.concatenate([low, high, even]))
        for block in self.blocks.delayed:
            skipped = ~_inside(omega, low, high)
            points = phase_change(block, 0.0, omega, 10 * len(start) + 1000, skipped)[1]
            omega = np.union1d(omega, points.imag)
        return np.setdiff1d(omega, start)[::2]


def _inside(grid: Array, low: Array, high: Array) -> Array:
    """Whether each step of the grid lies in one of the sorted, disjoint intervals."""
    middles = (grid[:-1] + grid[1:]) / 2
    return np.searchsorted(low, middles) > np.searchsorted(high, middles)


class PhaseEnvelope:
    """max ‖H(iω, z)‖ over z = exp(i `relations` θ), by a local search from seeded starts."""

    def __init__(self, transfer: Transfer, relations: Array) -> None:
        self.transfer, self.relations = transfer, relations
        self.evaluations = 0

    def __call__(self, omega: Array, level: float) -> Array:
        """The envelope at each frequency; only roughly where it is far from `level`."""
        trials = self._trials(12, 400)
        parts = chunks(len(omega), 64 * len(trials) * self.transfer.elements)
        found = (self._search(1j * omega[part], trials, 2, level)[0] for part in parts)
        return np.concatenate([np.zeros(0), *found])

    def worst_factors(self, omega: Array, effort: int) -> tuple[Array, Array]:
        """The envelope, finest near 1, and the z that give it. `effort` multiplies the starts."""
        trials = self._trials(12 * effort, 400 * effort)
        gains, angles = self._search(1j * omega, trials, 2 * effort, 1.0)
        return gains, self._factors(angles)

    def maximum(self, omega: float) -> float:
        """The envelope at one frequency, from a wider search and to full accuracy."""
        s = np.array([1j * omega])
        most = int(np.clip(2e5 / self.transfer.cost, 100, 50_000))
        gains, angles = self._search(s, self._trials(min(400, most), most), 16, 0.0)
        if not angles.size or not 0 < gains[0] < np.inf:
            return float(gains[0])

        def negative_gain(theta: Array) -> tuple[float, Array]:
            gain, shares = self.transfer.gain_sensitivities(s, self._factors(theta[None]))
            return -gain[0] / gains[0], shares[0].imag @ self.relations / gains[0]

        options = {"ftol": 1e-15, "gtol": 1e-10, "maxfun": 200}
        best = minimize(negative_gain, angles[0], jac=True, method="L-BFGS-B", options=options)
        return float(gains[0] * max(1.0, -best.fun))

    def _factors(self, angles: Array) -> Array:
        return np.exp(1j * angles @ self.relations.T)

    def _trials(self, fewest: int, most: int) -> Array:
        """Rows of angles θ to start from: a grid for one common step, and else seeded draws."""
        free = self.relations.shape[1]
        if not free:
            return np.zeros((1, 0))
        whole = bool((self.relations == np.round(self.relations)).all())
        count = int(np.clip(fewest * self.relations.max() * (1 if whole else 4), fewest, most))
        if free == 1 and whole:
            return (np.arange(count)[:, None] + 0.3) * 2 * np.pi / count
        return np.random.default_rng(0).uniform(0, 2000 * np.pi, (count, free))

    def _search(self, s: Array, trials: Array, starts: int, level: float) -> tuple[Array, Array]:
        """For each s the best gain and its θ, by ascents from the best `starts` of the trials."""
        z = np.tile(self._factors(trials), (len(s), 1))
        gains = largest_gains(self.transfer.values(np.repeat(s, len(trials)), z))
        self.evaluations += len(z)
        ranking = np.argsort(-gains.reshape(len(s), -1), axis=1)[:, :starts]
        starts = ranking.shape[1]
        points, angles = np.repeat(s, starts), trials[ranking.ravel()]

        def objective(rows: Array, angles: Array) -> tuple[Array, Array, Array]:
            # The steps align the contribution of each phase with the whole.
            gains, shares = self.transfer.gain_sensitivities(points[rows], self._factors(angles))
            self.evaluations += 4 * len(rows)
            slopes, curvatures = -shares.imag @ self.relations, np.abs(shares) @ self.relations**2
            return gains, angles, slopes / np.where(curvatures > 0, curvatures, 1)

        def tolerance(best: Array, latest: Array) -> Array:
            # Far from the level, on either side, the exact height decides nothing.
            scaled = np.clip(1e-3 * np.abs(best - level), 1e-11 * latest, 1e-3 * latest)
            return scaled if level else 1e-8 * latest

        sweeps = 60 if angles.size else 0
        return ascend_phases(objective, angles, starts, sweeps, growth=1.2, tolerance=tolerance)
