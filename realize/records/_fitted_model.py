"""What the winner of either kind leaves for the result: a model, its offsets and its residuals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from realize._core.arrays import Array
from realize._estimation.residual_tests import ErrorFigures
from realize.fitting import Delay
from realize.models.internal import Model
from realize.records._preparation._nuisance import NoiseModels, Nuisance, error_figures
from realize.records._preparation._records import PreparedRecords
from realize.records._process import Process
from realize.records._selection import Candidate

# The lag that stands in for an integrator in a stable model forgets this share over the record.
LEAK = 1e-4


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedModel:
    """A model in the user's terms. The sequences have one item for each output."""

    model: Model
    candidate: Candidate
    delays: list[Delay]
    nuisances: Sequence[Nuisance]
    residuals: Sequence[Array]
    baselines: Sequence[Array]  # The coefficients of `Nuisance.baseline`.
    gain: Array  # The static gain, without the paths that integrate.
    ramp_gain: Array  # The final slope of the step response, through the paths that integrate.
    response_std: Callable[[Array], Array]
    processes: list[Process] = field(default_factory=list)
    parameters: dict[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def data(self) -> PreparedRecords:
        return self.nuisances[0].data

    @cached_property
    def figures(self) -> ErrorFigures:
        return error_figures(self.nuisances, self.residuals)

    @property
    def errors(self) -> Array:
        """The error of each output, relative to its variation."""
        return self.figures.rms / [each.variation for each in self.nuisances]

    @cached_property
    def noise(self) -> list[NoiseModels]:
        return [each.noise_of(e) for each, e in zip(self.nuisances, self.residuals, strict=True)]

    @property
    def noise_level(self) -> float:
        """The part of the relative error that not even earlier residuals predict."""
        innovations = np.sqrt([np.mean([each.variance for each in own]) for own in self.noise])
        variation = np.array([each.variation for each in self.nuisances])
        return ErrorFigures.of(np.minimum(innovations, self.figures.rms), variation).relative

    def operating_point(self, number: int) -> tuple[Array, Array, Array]:
        """For one record: inputs and outputs that are in equilibrium, and the outputs' drift."""
        records, starts = self.data.records, [each.start for each in self.nuisances]
        first, ramp_gain = records[number].u[0], self.ramp_gain
        before = np.array([0 * first if start == "rest" else first for start in starts])
        inputs = np.zeros(len(first)) if "rest" in starts else first
        if set(starts) == {"running"} and not ramp_gain.any():
            inputs = records[number].u.mean(axis=0)
        pairs = list(zip(self.nuisances, self.baselines, strict=True))
        outputs = np.array([each.means[number] + own[number] for each, own in pairs])
        drift = np.array([own[len(records) + number] if n.drifting else 0.0 for n, own in pairs])
        if ramp_gain.any():
            # An integrator is in equilibrium at one input only, which its drift reveals.
            slopes = drift + np.sum(ramp_gain * (inputs - before), axis=1)
            inputs = inputs - np.linalg.pinv(ramp_gain) @ slopes
            left = drift + np.sum(ramp_gain * (inputs - before), axis=1)
            drift = np.where(np.abs(left) > 1e-9 * np.abs(slopes).max(), left, 0.0)
        return inputs, outputs + np.sum(self.gain * (inputs - before), axis=1), drift
