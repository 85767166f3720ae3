"""What an estimate minimizes. Each criterion is a Gaussian likelihood of independent errors."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Protocol

import numpy as np

from realize._core.arrays import Array
from realize.greybox._model._experiment import Experiment
from realize.greybox._model._model import Model

Values = Mapping[str, float]


@dataclass(frozen=True)
class PredictionErrors:
    """A criterion at some parameter values.

    Attributes
    ----------
    normalized, log_stds : ndarray
        The errors divided by their standard deviations, and the logarithms of those deviations.
    rounding : float
        The norm below which a change of the errors means nothing.
    reml_penalty, leverage
        For an initial state that was fitted, as `reml_penalty` returns them.
    """

    normalized: Array
    log_stds: Array
    rounding: float
    reml_penalty: float = 0.0
    leverage: Array | float = 0.0

    @property
    def log_likelihood(self) -> float:
        constant = len(self.normalized) * np.log(2 * np.pi)
        return -float((self.normalized @ self.normalized + constant) / 2 + self.log_stds.sum())

    @property
    def objective(self) -> float:
        return self.reml_penalty - self.log_likelihood


class GaussianCriterion(Protocol):
    """Errors as a function of the parameters, among which are the noise levels in `levels`."""

    @property
    def levels(self) -> dict[str, float]:
        """The name of each noise level that the model leaves open, and the size of its signal."""

    @property
    def spans(self) -> list[tuple[str, slice]]:
        """The stretches of the errors that each follow one signal, with its name."""

    def __call__(self, values: Values) -> PredictionErrors: ...


def noise_level_name(output: str) -> str:
    return f"noise of {output}"


@dataclass(frozen=True)
class RecordCriterion:
    """The noise levels and the spans of a criterion on records."""

    model: Model
    experiments: tuple[Experiment, ...]

    @property
    def open_outputs(self) -> list[str]:
        """The outputs whose noise level is to be estimated."""
        noise = {} if self.model.noise is None else self.model.noise
        return [n for n in self.model.outputs if isinstance(noise, Mapping) and n not in noise]

    @cached_property
    def sizes(self) -> Array:
        """The largest value of each output."""
        peaks = np.max([np.abs(each.y).max(axis=0) for each in self.experiments], axis=0)
        return np.where(peaks > 0, peaks, 1.0)

    @property
    def levels(self) -> dict[str, float]:
        sizes = dict(zip(self.model.outputs, self.sizes.tolist(), strict=True))
        return {noise_level_name(name): sizes[name] for name in self.open_outputs}

    @property
    def spans(self) -> list[tuple[str, slice]]:
        counts = np.concatenate([[0], *(each.seen.sum(axis=0) for each in self.experiments)])
        names = [*self.model.outputs] * len(self.experiments)
        ends = pairwise(np.cumsum(counts).tolist())
        return [(n, slice(a, b)) for n, (a, b) in zip(names, ends, strict=True) if a < b]
