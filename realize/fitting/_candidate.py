"""What every family of models offers to the search, and the error estimates that follow from it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.ndimage import uniform_filter1d

from realize._core.arrays import Array
from realize._core.text import percent
from realize._estimation.covariance import robust_standard_errors
from realize._estimation.gauss_newton import Status
from realize._estimation.options import FitOptions
from realize._estimation.selection import bic, bic_penalty
from realize.analysis import Stability, stability
from realize.errors import RealizeError
from realize.fitting._noise import Noise, estimate_noise, is_white, roughness
from realize.fitting._policy import NOISE, RANKING
from realize.fitting._problem import Bounds, ResponseProblem
from realize.models import DDAE, StructuredModel

_PROBE_WEIGHT = 1e-7
_PROBES_AT_ONCE = 2000


@dataclass(frozen=True)
class FoundDelay:
    """A delay in the problem's units. `paths` holds the weighted response behind it, by entry.

    `std` allows for noise alone. `sensitivity` is the square of the change in the delay that raises
    the cost by 1 to second order, and `loss` is the rise in the cost if the delay is removed.
    """

    value: float
    std: float
    sensitivity: float
    loss: float
    bounds: Bounds
    paths: dict[int, Array] | None  # None for a delay inside a loop.


@dataclass(frozen=True, eq=False)
class Sketch:
    """The figures of a candidate without its working arrays, and the way back to it."""

    structure: str
    order: int
    parameter_count: int
    delay_values: Array
    cost: float
    constructor: "Callable[[ResponseProblem], Candidate]"


class Candidate(ABC):
    """A model fitted to `problem`. It never changes: methods such as `polish` return a new one.

    `residual` is weighted, with one row for each entry. `status` says how `polish` ended, if that
    was meant to reach a minimum.
    """

    problem: ResponseProblem
    residual: Array
    status: Status | None = None

    def __str__(self) -> str:
        size = f"order {self.order}, {self.parameter_count} parameters"
        return f"{self.structure} ({size}, error {percent(self.error)})"

    def sketch(self) -> Sketch:
        figures = self.structure, self.order, self.parameter_count, self.delay_values
        return Sketch(*figures, self.ranking_cost, self.constructor())

    # What a family must give.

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

    @property
    @abstractmethod
    def delay_values(self) -> Array:
        """The values of `delays`, without the work of their standard errors."""

    @abstractmethod
    def delays(self) -> list[FoundDelay]:
        """The delays with their standard errors."""

    @abstractmethod
    def model(self) -> DDAE | StructuredModel:
        """The model in the user's units."""

    @abstractmethod
    def constructor(self) -> Callable[[ResponseProblem], Self]:
        """A function that rebuilds this fit from its problem. It pickles, and holds no samples."""

    @abstractmethod
    def polish(self, problem: ResponseProblem) -> Self:
        """The same form of model, refined to convergence on other samples of the same data."""

    @abstractmethod
    def leverages(self) -> Array:
        """The variance of each weighted fitted value, if each real observation has variance 1."""

    # What a family may override.

    def on(self, problem: ResponseProblem) -> Self:
        """The same poles and delays on other samples of the same data."""
        return self.constructor()(problem)

    def parameters(self) -> dict[str, tuple[float, float]]:
        """Value and standard error of the structure's parameters that are not delays."""
        return {}

    def regrow(self, options: FitOptions) -> "Candidate":
        """The fit with further terms, for detail that the thinned samples did not show."""
        return self

    def prune_stalled(self, options: FitOptions, steps: Iterable[Sketch]) -> "Candidate":
        """The fit without the terms that gained nearly nothing, if its growth stalled."""
        return self

    def stabilize(self) -> Self | None:
        """A nearby stable model of the same form, or None if none is found."""
        return None

    def readjust(self, problem: ResponseProblem) -> Self:
        """A polished fit, adapted to a slight change of its problem's values."""
        return self.polish(problem)

    def with_slow_pole(self) -> Self | None:
        """The fit with a pole under the band, which frees its value at 0 Hz, if it can have one."""
        return None

    # Stability.

    @cached_property
    def stability(self) -> Stability | None:
        """The verdict on `model`, or None if the analysis fails."""
        try:
            return stability(self.model())
        except RealizeError:
            return None

    @property
    def counts_as_stable(self) -> bool:
        """Whether the model is strongly stable, or has no DDAE form that could be analysed."""
        model = self.model()
        if isinstance(model, StructuredModel) and not model.is_ddae:
            return True
        return self.stability is not None and self.stability.strongly_stable

    # The error on the samples.

    @cached_property
    def cost(self) -> float:
        """The squared relative error."""
        return float(np.vdot(self.residual, self.residual).real)

    @property
    def error(self) -> float:
        return float(np.sqrt(self.cost))

    @cached_property
    def noise(self) -> Noise:
        return estimate_noise(self.problem, self.residual, self.parameter_count)

    @property
    def leaves_only_noise(self) -> bool:
        slack = NOISE.slack + NOISE.slack_sigmas / np.sqrt(self.problem.observations)
        return self.cost <= max(slack * self.noise.cost, NOISE.exact_cost)

    @cached_property
    def is_white(self) -> bool:
        """A stricter test than `leaves_only_noise`, which notices a faint echo."""
        is_exact = self.cost < NOISE.exact_cost
        return is_exact or (is_white(self.residual) and bool(self.leaves_only_noise))

    @property
    def misfit(self) -> float:
        """The part of the cost that is not noise."""
        return 0.0 if self.is_white else max(self.cost - self.noise.cost, 0.0)

    @property
    def bic_per_observation(self) -> float:
        """BIC / N with the whole residual taken for noise. It ranks the starts of one search."""
        count = self.problem.observations
        deviance = count * float(np.log(max(self.cost, NOISE.rounding**2)))
        return bic(deviance, self.parameter_count, count) / count

    @property
    def bic_observations(self) -> float:
        """The N of the criterion's log N."""
        return max(self.problem.observations, float(np.exp(RANKING.least_log_observations)))

    @property
    def noise_penalty(self) -> float:
        """σ² log N: the cost that a parameter must remove by the BIC, given this fit's noise."""
        return self.noise.variance * bic_penalty(self.bic_observations)

    @property
    def real_squares(self) -> Array:
        """The squared residual of each real observation, pooled over real and imaginary part."""
        return np.repeat(np.abs(self.residual) ** 2 / 2, 2, axis=1)

    def _robust_errors(self, inverse_diagonal: Array, sandwich: Array) -> Array:
        counts = self.problem.observations, self.parameter_count
        errors = robust_standard_errors(inverse_diagonal, sandwich, self.cost, *counts)
        return errors * np.sqrt(self.noise.correlation)

    # The error on samples that the fit did not see.

    @property
    def is_overparametrized(self) -> bool:
        """Whether there are so many parameters that the model may be far off between samples."""
        return self.parameter_count > NOISE.overparametrized * self.problem.observations

    @cached_property
    def excess_between(self) -> float:
        """How much more the fitted response varies between the samples than on them."""
        return max(float(self.midpoint_variances.sum() - self._variance_on_samples), 0.0)

    @property
    def excess_variance(self) -> float:
        """`excess_between`, if it can matter enough to be worth the work for every candidate."""
        return self.excess_between if self.is_overparametrized else 0.0

    @property
    def ranking_cost(self) -> float:
        """The cost by which models are ranked when there is no `tol`."""
        return self.cost + self.excess_variance

    @cached_property
    def expected_cost(self) -> float:
        """Mallows' estimate of the cost on new samples, cost + 2kσ² for k parameters."""
        optimism = 2 * self._variance_on_samples
        if not self.is_overparametrized:
            return self.cost + optimism
        # Terms picked for their gain absorb twice the noise that their number says. And a variance
        # that sits at a few frequencies gives an error that scatters widely, so it gets a margin.
        margin = NOISE.between_sigmas * float(np.linalg.norm(self.midpoint_variances))
        return self.ranking_cost + (2 * optimism + margin)

    @cached_property
    def leave_one_out_cost(self) -> float:
        """Like `expected_cost`, with the local noise level taken from leave-one-out residuals.

        Where terms crowd, they absorb the noise, and plain residuals understate it. This estimate
        avoids that, but is too high on average and erratic, so it only vetoes models.
        """
        if not self.is_overparametrized:
            return self.expected_cost
        problem, omega = self.problem, self.problem.midpoints[0]
        power = np.abs(self.residual) ** 2
        free = np.maximum(1 - self.leverages() / 2, NOISE.least_freedom)
        left_out = power / free**2 / (np.mean(power / free.mean(), axis=1, keepdims=True) + 1e-300)
        local = uniform_filter1d(left_out, NOISE.neighbours, axis=1)
        between = np.array([np.interp(omega, problem.omega, row) for row in local])
        variance = np.sum(self._even_midpoint_variances * between)
        return self.cost + self._variance_on_samples + variance

    @cached_property
    def midpoint_variances(self) -> Array:
        """The weighted variance of the response at each of the problem's `midpoints`."""
        omega, power = self.problem.midpoints[0], (np.abs(self.residual) ** 2).sum(axis=0)
        local = uniform_filter1d(power, max(len(power) // NOISE.regions, 1)) / (power.mean() or 1.0)
        variances = self._even_midpoint_variances.sum(axis=0)
        return variances * np.interp(omega, self.problem.omega, np.maximum(local, 0))

    def response_std(self, s: Array) -> Array:
        """The standard error of ``model()(s)``, with each entry's residual taken for its noise."""
        problem = self.problem
        omega = np.abs(s.imag) / problem.omega_unit
        observations = np.maximum(2 * np.count_nonzero(problem.weights, axis=1), 1)
        noise = (np.abs(self.residual) ** 2).sum(axis=1) / observations
        noise *= problem.observations / max(problem.observations - self.parameter_count, 1)
        noise *= self.noise.correlation
        parts = np.array_split(omega, len(omega) // _PROBES_AT_ONCE + 1)
        variances = np.hstack([self._variances_at(part, noise) for part in parts])
        return problem.gain * problem.as_matrices(np.sqrt(variances))

    def _variances_at(self, omega: Array, noise_variances: Array) -> Array:
        """The variance of each entry's unweighted response, given the variance of its noise.

        Samples of negligible weight leave the fit as it is, so their leverage is the answer.
        """
        weight = _PROBE_WEIGHT * self.problem.weights[self.problem.weights > 0].min()
        leverages = self.on(self.problem.with_probes(omega, weight)).leverages()
        return leverages[:, len(self.problem.omega) :] * noise_variances[:, None] / weight**2

    @cached_property
    def _even_midpoint_variances(self) -> Array:
        """`midpoint_variances` for each entry, if its noise were the same at all frequencies."""
        omega, weights = self.problem.midpoints
        return weights**2 * self._variances_at(omega, self._noise_variances)

    @property
    def _variance_on_samples(self) -> float:
        return self.parameter_count * self._noise_variances.mean()

    @cached_property
    def _noise_variances(self) -> Array:
        """For each entry, the variance of noise and of all else that is too fast for the grid."""
        problem = self.problem
        absorbed = min(self.parameter_count / problem.observations, NOISE.most_absorbed_roughness)
        rough = roughness(self.residual) / (1 - absorbed)
        at_least_noise = rough * max(self.noise.cost / (rough.sum() or 1.0), 1)
        return at_least_noise * problem.entries / problem.observations
