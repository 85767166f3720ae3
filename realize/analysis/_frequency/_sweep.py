"""Samples of a stable model's response that leave no resonance and no ripple unresolved.

The axis is cut into panels of Gauss nodes, and a panel is bisected until the Legendre series of the
response has converged on it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from realize._core.arrays import Array, chunks
from realize.analysis._frequency._modal import ModalEvaluator
from realize.analysis._frequency._transfer import (
    DirectEvaluator,
    Evaluator,
    delay_factors,
    largest_gains,
)
from realize.analysis._grid import inner_points, interval_union, resolving_grid
from realize.analysis._roots._blocks import Blocks
from realize.analysis._roots._count import phase_change
from realize.analysis._roots._stability import Stability, stability_of_blocks
from realize.analysis._tolerances import UNBOUNDED_GROWTH
from realize.errors import AnalysisError, InputError, SingularError
from realize.linalg.ranks import EPSILON
from realize.models import as_ddae
from realize.models.internal import ModelLike

NODES = 16

# The phase by which the longest path may turn within one panel of nodes.
_PANEL_PHASE = 8.0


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
        A, B, C, D = (
            model.delays[stack.terms].max(initial=0.0)
            for stack in (model.A, model.B, model.C, model.D)
        )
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

    def sample(self, low: Array, high: Array, measure: Callable[[Array], Array]) -> Panels:
        """Nodes throughout the union of the intervals, with `measure` of the response at each."""
        left, right = self._first_panels(*interval_union(low, high))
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
        return Panels(*table[:, np.argsort(table[0], kind="stable")])

    def _first_panels(self, low: Array, high: Array) -> tuple[Array, Array]:
        even = inner_points(low, high, np.ceil((high - low) / self.panel_width))
        edges = np.unique(
            np.concatenate([low, high, even, self._pole_grid, self._root_grid(low, high)])
        )
        inside = _inside((edges[:-1] + edges[1:]) / 2, low, high)
        return edges[:-1][inside], edges[1:][inside]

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
            skipped = ~_inside((omega[:-1] + omega[1:]) / 2, low, high)
            points = phase_change(block, 0.0, omega, 10 * len(start) + 1000, skipped)[1]
            omega = np.union1d(omega, points.imag)
        return np.setdiff1d(omega, start)[::2]


def _inside(points: Array, low: Array, high: Array) -> Array:
    """Whether each point lies in one of the sorted, disjoint intervals."""
    return np.searchsorted(low, points) > np.searchsorted(high, points)
