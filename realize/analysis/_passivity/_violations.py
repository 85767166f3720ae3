"""The separation oracle for enforcing passivity by cutting planes."""

from typing import NamedTuple

import numpy as np

from realize._core.arrays import Array
from realize.analysis._frequency._evaluators import Evaluator, delay_factors
from realize.analysis._frequency._sweep import NODES, PhaseEnvelope, Sweep
from realize.analysis._grid import indices_above, local_peaks, refine_peaks
from realize.analysis._passivity._check import MAX_RELATED_DELAYS, Passivity, passivity_verdict
from realize.analysis._passivity._index import GainIndex, RelativeResistanceIndex, spectral_norms
from realize.analysis._structure._phases import phase_relations
from realize.models import DDAE

# Up to this many times the top of the band, the delays have their true phases.
_TRUE_PHASE_RANGE = 3.0
# One call returns at most this many violations with true phases, and as many with worst phases.
_MAX_VIOLATIONS = 100


class Violations(NamedTuple):
    """Frequencies, the factors e^(−s·delays) that hold or recur there, and the index's levels."""

    omega: Array
    z: Array
    levels: Array


class ViolationSearch:
    """Finds where models that share their poles and delays violate passivity, or nearly do.

    On the grid `near`, which reaches a few times the top of the band, it samples H(iω). On the
    grid `far` it maximizes over the phases of the delays. It is quicker than the full check and may
    miss a violation; `verify` runs that check, and adds to the grids what it finds.
    """

    def __init__(self, sweep: Sweep, top: float, kind: str) -> None:
        self.sweep, self.kind, self.delays = sweep, kind, sweep.evaluator.delays
        self.relations = phase_relations(self.delays, MAX_RELATED_DELAYS)
        self.missed, self.effort = np.zeros(0), 1
        if self.relations.size:
            edge = min(_TRUE_PHASE_RANGE * top, sweep.panel_width * sweep.budget / NODES)
            nodes = sweep.sample(0.0, edge, spectral_norms)[0]
            self.near = np.concatenate([[0], nodes[::2], [edge]])
            self.far = sweep.smooth_grid(edge, 0.2)
        else:
            self.near, self.far = sweep.smooth_grid(0.0, 0.2), np.zeros(0)

    @classmethod
    def of(cls, model: DDAE, top: float, kind: str) -> "ViolationSearch | None":
        """The search for data up to `top` rad/s; None unless the model is stable and proper."""
        sweep = Sweep.of(model)
        return cls(sweep, top, kind) if sweep.verdict.stable and not sweep.is_improper() else None

    def __call__(self, response: Evaluator, margin: float) -> Violations:
        """The highest peaks of the passivity index that exceed 1 − `margin`."""
        index = GainIndex(response) if self.kind == "S" else RelativeResistanceIndex(response)
        levels = index.at(self.near)
        peaks, drops = local_peaks(levels)
        peaks = peaks[indices_above(levels[peaks] + drops, 1 - margin, 4 * _MAX_VIOLATIONS)]
        accuracy = max(margin, levels.max() - 1) / 10
        omega, levels = refine_peaks(index.at, self.near, peaks, accuracy)
        fixed = np.append(self.near[[0, -1]], self.missed)
        omega, levels = np.append(omega, fixed), np.append(levels, index.at(fixed))
        kept = indices_above(levels, 1 - margin, _MAX_VIOLATIONS)
        near = Violations(omega[kept], delay_factors(1j * omega[kept], self.delays), levels[kept])
        if not len(self.far):
            return near
        levels, z = PhaseEnvelope(index, self.relations).worst_factors(self.far, self.effort)
        kept = indices_above(levels, 1 - margin, _MAX_VIOLATIONS)
        far = Violations(self.far[kept], z[kept], levels[kept])
        return Violations(*map(np.concatenate, zip(near, far, strict=True)))

    def verify(self, model: DDAE) -> Passivity:
        """The full check, whose `value` is an index. If it fails, later searches look harder."""
        verdict = passivity_verdict(model, self.kind, with_eigenvalue=False)
        if not verdict.passive:
            edges = np.array(verdict.bands[:_MAX_VIOLATIONS]).reshape(-1, 2)
            omega = np.concatenate([[verdict.omega], edges.mean(axis=1), edges[:, 0]])
            omega = omega[np.isfinite(omega)]
            is_far = (omega > self.near[-1]) & bool(len(self.far))
            self.near = np.union1d(self.near, omega[~is_far])
            self.far = np.union1d(self.far, omega[is_far])
            self.missed = np.union1d(self.missed, omega[:1])
            self.effort = min(2 * self.effort, 8)
        return verdict
