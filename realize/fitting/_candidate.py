"""What every family of models offers to the search that chooses among them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.ndimage import uniform_filter1d

from realize._core.arrays import Array
from realize.fitting._noise import ROUNDING, Noise, estimate_noise, roughness
from realize.fitting._problem import ResponseProblem
from realize.models import DDAE, StructuredModel

_PROBE_WEIGHT = 1e-7
_CROWDED = 0.1  # Parameters for each observation.
_NEIGHBOURS = 9  # Samples from which the size of the noise at one frequency is estimated.


@dataclass(frozen=True)
class FoundDelay:
    """A delay in the problem's units. `paths` holds the weighted response behind it, by entry."""

    value: float
    std: float
    bounds: tuple[float, float]
    paths: dict[int, Array] | None  # None for a delay inside a loop.


class Candidate(ABC):
    """A model fitted to `problem`. `residual` is weighted, with one row for each entry."""

    problem: ResponseProblem
    residual: Array

    @property
    @abstractmethod
    def structure(self) -> str:
        """The name by which a user can ask for this kind of model."""

    @property
    @abstractmethod
    def parameter_count(self) -> int:
        """Number of real values estimated."""

    @property
    @abstractmethod
    def free_delay_count(self) -> int:
        """Number of delays estimated."""

    @property
    @abstractmethod
    def order(self) -> int:
        """Number of differential states of `model`."""

    @abstractmethod
    def model(self) -> DDAE | StructuredModel:
        """The model in the user's units."""

    @abstractmethod
    def delays(self) -> list[FoundDelay]:
        """The delays with their standard errors."""

    @abstractmethod
    def on(self, problem: ResponseProblem) -> Self:
        """The same poles and delays on other samples of the same data."""

    @abstractmethod
    def polished(self, problem: ResponseProblem) -> Self:
        """The same form of model, refined to convergence on other samples of the same data."""

    @abstractmethod
    def leverages(self) -> Array:
        """The variance of each weighted fitted value, if each real observation has variance 1."""

    def variances_at(self, omega: Array, noise_variances: Array) -> Array:
        """Of the unweighted response, one row for each entry, given each entry's noise variance.

        Samples of negligible weight leave the fit as it is, so their leverage is the answer.
        """
        weight = _PROBE_WEIGHT * self.problem.weights[self.problem.weights > 0].min()
        probed = self.on(self.problem.with_probes(omega, weight))
        return (
            probed.leverages()[:, len(self.problem.omega) :] * noise_variances[:, None] / weight**2
        )

    def parameters(self) -> dict[str, tuple[float, float]]:
        """Value and standard error of the structure's parameters that are not delays."""
        return {}

    @cached_property
    def cost(self) -> float:
        """The squared relative error."""
        return float(np.vdot(self.residual, self.residual).real)

    @cached_property
    def noise(self) -> Noise:
        return estimate_noise(self.problem, self.residual, self.parameter_count)

    @property
    def schwarz(self) -> float:
        """Schwarz's criterion for each observation, with the whole residual taken for noise."""
        count = self.problem.observations
        return float(np.log(max(self.cost, 1e-20)) + self.parameter_count * np.log(count) / count)

    @property
    def noise_price(self) -> float:
        """The squared error that one parameter must remove, by Schwarz's criterion."""
        return self.noise.variance * max(np.log(self.problem.observations), 4.0)

    @cached_property
    def _unrepeatable(self) -> Array:
        """For each entry, the variance of noise and of all else that is too fast for the grid."""
        spent = min(self.parameter_count / self.problem.observations, 0.9)
        rough = roughness(self.residual) / (1 - spent)
        return (
            rough
            * max(self.noise.cost / (rough.sum() or 1.0), 1)
            * self.problem.entries
            / self.problem.observations
        )

    @cached_property
    def expected_cost(self) -> float:
        """`cost` on samples that the fit did not see, by Mallows' estimate."""
        optimism = 2 * self.parameter_count * self._unrepeatable.mean()
        if not self.is_crowded:
            return self.cost + optimism
        # Terms picked for their gain take up more noise than their number says. And what hides at
        # a few frequencies scatters widely, so two standard deviations of it are added.
        return self.full_cost + 2 * (optimism + np.linalg.norm(self.variances_between))

    @cached_property
    def _even_variances_between(self) -> Array:
        """`variances_between` for each entry, if its noise were the same at all frequencies."""
        omega, weights = self.problem.midpoints
        return weights**2 * self.variances_at(omega, self._unrepeatable)

    @cached_property
    def variances_between(self) -> Array:
        """The weighted variance of the response at each of the problem's `midpoints`."""
        omega = self.problem.midpoints[0]
        power = (np.abs(self.residual) ** 2).sum(axis=0)
        local = uniform_filter1d(power, max(len(power) // 5, 1)) / (power.mean() or 1.0)
        variances = self._even_variances_between.sum(axis=0)
        return variances * np.interp(omega, self.problem.omega, np.maximum(local, 0))

    @cached_property
    def wary_cost(self) -> float:
        """`expected_cost`, with each entry's noise judged locally from leave-one-out residuals.

        Where picked terms crowd, they hide the noise that would betray them. This sees through
        that, but overstates the error and jumps from one model to the next, so it steers no search.
        """
        if not self.is_crowded:
            return self.expected_cost
        problem, omega = self.problem, self.problem.midpoints[0]
        power, free = np.abs(self.residual) ** 2, np.maximum(1 - self.leverages() / 2, 0.01)
        left_out = power / free**2 / (np.mean(power / free.mean(), axis=1, keepdims=True) + 1e-300)
        local = uniform_filter1d(left_out, _NEIGHBOURS, axis=1)
        between = np.array([np.interp(omega, problem.omega, row) for row in local])
        variance = np.sum(self._even_variances_between * between)
        return self.cost + self.parameter_count * self._unrepeatable.mean() + variance

    @property
    def is_suspect(self) -> bool:
        """Whether the error between the samples may be well above `expected_cost`."""
        return self.wary_cost > 2 * self.expected_cost

    @property
    def is_crowded(self) -> bool:
        """Whether there are so many parameters that the model may hide much between the samples."""
        return self.parameter_count > _CROWDED * self.problem.observations

    @cached_property
    def hidden_cost(self) -> float:
        """How much more the response varies between the samples than on them."""
        if not self.is_crowded:
            return 0.0
        on_samples = self.parameter_count * self._unrepeatable.mean()
        return max(float(self.variances_between.sum() - on_samples), 0.0)

    @property
    def full_cost(self) -> float:
        """The squared error by which models are ranked."""
        return self.cost + self.hidden_cost

    @property
    def leaves_only_noise(self) -> bool:
        slack = 1.1 + 5 / np.sqrt(self.problem.observations)
        return self.cost <= max(slack * self.noise.cost, (10 * ROUNDING) ** 2)

    @property
    def residual_variance(self) -> float:
        """Of one real observation, if the whole residual is taken for noise."""
        return self.cost / max(self.problem.observations - self.parameter_count, 1)
