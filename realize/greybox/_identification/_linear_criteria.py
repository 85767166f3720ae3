"""The criterion on frequency responses."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from realize._core.arrays import Array
from realize._estimation.intersample import spectral_factor
from realize.errors import AnalysisError
from realize.greybox._identification._criteria import (
    PredictionErrors,
    RecordCriterion,
    Values,
    noise_level_name,
)
from realize.greybox._linear._canonical_form import CanonicalForm, canonical_form
from realize.greybox._linear._kalman import filter_pass, price_of_unknowns, without_unknowns
from realize.greybox._linear._sampled import SampledSystem, sampled_system
from realize.greybox._linear._simulation import delayed_responses, realization
from realize.greybox._model._experiment import Experiment, Initial
from realize.greybox._model._model import Matrices, Model, matrices_of
from realize.greybox._model._noise import sensor_factor
from realize.linalg.exponentials import exponential_integrals
from realize.measurements import FrequencyResponse
from realize.models import DDAE


@dataclass(frozen=True)
class FrequencyCriterion:
    """The weighted error of the frequency response.

    `hold` is the step of the held inputs, if the response was estimated from such a record.
    """

    model: Model
    data: FrequencyResponse
    weights: Array
    hold: float | None = None

    @property
    def levels(self) -> dict[str, float]:
        return {
            noise_level_name("the response"): float(np.abs(self.weights * self.data.values).max())
        }

    @property
    def spans(self) -> list[tuple[str, slice]]:
        counts = np.count_nonzero(self.weights, axis=0).ravel().tolist() * 2
        ends = pairwise(np.cumsum([0, *counts]).tolist())
        return [("the response", slice(a, b)) for a, b in ends if a < b]

    def __call__(self, values: Values) -> PredictionErrors:
        own = dict(values)
        level = own.pop(noise_level_name("the response"))
        response = self.response(matrices_of(self.model, own))
        used = np.moveaxis(self.weights, 0, -1) > 0
        weights, data, fitted = (
            np.moveaxis(each, 0, -1)[used] for each in (self.weights, self.data.values, response)
        )
        errors = weights / level * (data - fitted)
        size = np.linalg.norm(weights / level * (np.abs(data) + np.abs(fitted)))
        log_spreads = np.tile(np.log(level / weights), 2)
        return PredictionErrors(
            np.append(errors.real, errors.imag), log_spreads, float(1e-14 * size)
        )

    def response(self, matrices: Matrices) -> Array:
        """What the data would be if the model were right: with a hold, that includes aliases."""
        omega = self.data.omega
        parts = canonical_form(matrices) if self.hold and len(matrices.delays) == 1 else None
        if self.hold is None or parts is None or parts.D[1:, parts.outputs].any():
            return matrices.to_ddae()(1j * omega)
        (n, inputs), outputs = parts.B[:, :-1].shape, parts.outputs
        F = np.block([[parts.A, parts.B[:, :-1]], [np.zeros((inputs, n + inputs))]])
        step = exponential_integrals(F, np.zeros((n, n)), np.array([self.hold]))[0][0]
        states = {"A": step[:, :n], "B": step[:, n:], "C": parts.C[outputs]} if n else {}
        sampled = DDAE(**states, D=parts.D[0, outputs, :-1])(np.expm1(1j * omega * self.hold))
        return sampled / spectral_factor(omega, self.hold, "held")[:, None, None]


# In powers of e over a record.
_MOST_GROWTH = 18.0


@dataclass(frozen=True)
class Explained:
    """One record as the model explains it. `errors` and `spreads` have the shape of its y."""

    errors: Array
    spreads: Array
    price: float
    leverage: Array
    simulated: Array | None = None
    first: dict[str, float] | None = None


@dataclass(frozen=True)
class InnovationsCriterion(RecordCriterion):
    """The innovations of the Kalman filter, which without `disturbed` are the output errors."""

    initial: Initial
    disturbed: bool

    def __call__(self, values: Values) -> PredictionErrors:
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
        return PredictionErrors(
            errors, np.log(spreads), rounding, sum(p.price for p in parts), leverage
        )

    def matrices(self, values: Values) -> Matrices:
        matrices = matrices_of(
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
        chain = sampled_system(matrices, experiment, self.initial, [])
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

    def _sensor(self, parts: CanonicalForm, values: Values) -> Array:
        levels = [values.get(noise_level_name(name), 0.0) for name in self.model.outputs]
        return sensor_factor(parts.matrices.model, parts.matrices.p) + np.diag(levels)


def _require_simulable(chain: SampledSystem, experiment: Experiment) -> None:
    poles, dt = np.linalg.eigvals(chain.system.A), chain.system.dt
    rates = poles.real if dt is None else np.log(np.abs(poles) + 1e-300) / dt
    if rates.max(initial=0.0) * np.ptp(experiment.t) > _MOST_GROWTH:
        raise AnalysisError(
            "The model is unstable, so rounding swamps its simulation over this record. Use "
            "criterion='likelihood' with a disturbance, or start from stable first guesses."
        )


def _first(chain: SampledSystem, experiment: Experiment, state: Array) -> dict[str, float]:
    system, u = chain.system, experiment.u[0]
    terms = min(len(u), len(system.D))
    signals = system.C @ state[: len(system.A)] + np.einsum(
        "jsi,ji->s", system.D[:terms], u[:terms]
    )
    return {system.parts.names[pivot]: float(signals[pivot]) for pivot in system.parts.pivots}
