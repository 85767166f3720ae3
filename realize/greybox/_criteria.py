"""What an estimate minimizes. Each criterion is a Gaussian likelihood of independent errors."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Protocol

import numpy as np

from realize._core.arrays import Array
from realize.errors import AnalysisError
from realize.greybox._chain import Chain, chain_of
from realize.greybox._delayed import delayed_responses
from realize.greybox._experiment import Experiment
from realize.greybox._innovations import filter_pass, price_of_unknowns, without_unknowns
from realize.greybox._linear import Matrices, derive
from realize.greybox._model import Model
from realize.greybox._simulate import realization
from realize.greybox._split import Split
from realize.greybox._start import Initial
from realize.greybox._system import sensor_factor

Values = Mapping[str, float]

# In powers of e over a record.
_MOST_GROWTH = 18.0


@dataclass(frozen=True)
class Errors:
    """Errors divided by their standard deviations, and the logarithms of those.

    Attributes
    ----------
    rounding : float
        The norm below which a change of the errors means nothing.
    price, leverage
        See `price_of_unknowns`.
    """

    normalized: Array
    log_spreads: Array
    rounding: float
    price: float = 0.0
    leverage: Array | float = 0.0

    @property
    def log_likelihood(self) -> float:
        constant = len(self.normalized) * np.log(2 * np.pi)
        return -float((self.normalized @ self.normalized + constant) / 2 + self.log_spreads.sum())

    @property
    def cost(self) -> float:
        return self.price - self.log_likelihood


class Criterion(Protocol):
    """Errors as a function of the parameters, among which are the noise levels in `levels`."""

    @property
    def levels(self) -> dict[str, float]:
        """The name of each noise level that the model leaves open, and the size of its signal."""

    @property
    def spans(self) -> list[tuple[str, slice]]:
        """The stretches of the errors that each follow one signal, with its name."""

    def __call__(self, values: Values) -> Errors: ...


@dataclass(frozen=True)
class Explained:
    """One record as the model explains it. `errors` and `spreads` have the shape of its y."""

    errors: Array
    spreads: Array
    price: float
    leverage: Array
    simulated: Array | None = None
    first: dict[str, float] | None = None


def level_name(output: str) -> str:
    return f"noise of {output}"


@dataclass(frozen=True)
class InTime:
    """The noise levels and the spans of a criterion on records."""

    model: Model
    experiments: tuple[Experiment, ...]

    @property
    def open_outputs(self) -> list[str]:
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
        return {level_name(name): sizes[name] for name in self.open_outputs}

    @property
    def spans(self) -> list[tuple[str, slice]]:
        counts = np.concatenate([[0], *(each.seen.sum(axis=0) for each in self.experiments)])
        names = [*self.model.outputs] * len(self.experiments)
        ends = pairwise(np.cumsum(counts).tolist())
        return [(n, slice(a, b)) for n, (a, b) in zip(names, ends, strict=True) if a < b]


@dataclass(frozen=True)
class TimeCriterion(InTime):
    """The innovations of the Kalman filter, which without `disturbed` are the output errors."""

    initial: Initial
    disturbed: bool

    def __call__(self, values: Values) -> Errors:
        matrices = self.matrices(values)
        parts = [self.explain(matrices, values, each) for each in self.experiments]
        errors, spreads, leverage, y = np.hstack(
            [
                [
                    table.T[each.seen.T]
                    for table in (part.errors, part.spreads, part.leverage, each.y)
                ]
                for part, each in zip(parts, self.experiments, strict=True)
            ]
        )
        precision = 1e-13 if len(matrices.delays) == 1 else 1e-11
        rounding = precision * float(np.linalg.norm(y / spreads) + np.linalg.norm(errors))
        return Errors(errors, np.log(spreads), rounding, sum(p.price for p in parts), leverage)

    def matrices(self, values: Values) -> Matrices:
        matrices = derive(
            self.model, {n: v for n, v in values.items() if n in self.model.parameters}
        )
        if self.disturbed:
            matrices.require_no_delays("The likelihood")
            return matrices
        quiet = self.model.replace(disturbances=()) if self.model.disturbances else self.model
        return replace(matrices, model=quiet, G=matrices.G[:, :0], H=matrices.H[:, :0])

    def explain(
        self, matrices: Matrices, values: Values, experiment: Experiment, *, full: bool = False
    ) -> Explained:
        """With `full`, also the response without noise, and the states that it starts from."""
        if len(matrices.delays) > 1:
            return self._explain_delayed(matrices, values, experiment)
        chain = chain_of(matrices, experiment, self.initial, [])
        if not self.disturbed:
            _require_simulable(chain, experiment)
        chain = replace(chain, sensor=self._sensor(chain.system.parts, values))
        found = filter_pass(chain, experiment, chain.start)
        errors, best = without_unknowns(found.innovations)
        priced = Explained(
            errors, found.spreads, *price_of_unknowns(found.innovations, found.spreads, self.sizes)
        )
        if not full:
            return priced
        first = chain.start.mean + chain.start.unknown @ best
        simulated = realization(chain, first, None)
        return replace(priced, simulated=simulated, first=_first(chain, experiment, first))

    def _explain_delayed(
        self, matrices: Matrices, values: Values, experiment: Experiment
    ) -> Explained:
        responses = delayed_responses(matrices, experiment, self.initial)
        spreads = np.linalg.norm(self._sensor(responses.parts, values), axis=1)
        if not spreads.all():
            raise AnalysisError("A sensor's noise is zero. Give it some, or leave out noise=.")
        gaps = -responses.y
        gaps[0] += experiment.y
        innovations, spreads = gaps * experiment.seen / spreads, np.tile(spreads, (len(gaps[0]), 1))
        errors, best = without_unknowns(innovations)
        weights = np.append(1.0, best)
        first = {
            self.model.variables[pivot]: float(weights @ responses.x[:, 0, pivot])
            for pivot in responses.parts.pivots
        }
        simulated = np.tensordot(weights, responses.y, 1)
        return Explained(
            errors, spreads, *price_of_unknowns(innovations, spreads, self.sizes), simulated, first
        )

    def _sensor(self, parts: Split, values: Values) -> Array:
        levels = [values.get(level_name(name), 0.0) for name in self.model.outputs]
        return sensor_factor(parts.matrices.model, parts.matrices.p) + np.diag(levels)


def _require_simulable(chain: Chain, experiment: Experiment) -> None:
    poles, dt = np.linalg.eigvals(chain.system.A), chain.system.dt
    rates = poles.real if dt is None else np.log(np.abs(poles) + 1e-300) / dt
    if rates.max(initial=0.0) * np.ptp(experiment.t) > _MOST_GROWTH:
        raise AnalysisError(
            "The model is unstable, so rounding swamps its simulation over this record. Use "
            "criterion='likelihood' with a disturbance, or start from stable first guesses."
        )


def _first(chain: Chain, experiment: Experiment, state: Array) -> dict[str, float]:
    system, u = chain.system, experiment.u[0]
    terms = min(len(u), len(system.D))
    signals = system.C @ state[: len(system.A)] + np.einsum(
        "jsi,ji->s", system.D[:terms], u[:terms]
    )
    return {system.parts.names[pivot]: float(signals[pivot]) for pivot in system.parts.pivots}
