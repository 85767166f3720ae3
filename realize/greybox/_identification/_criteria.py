"""What an estimate minimizes. Each criterion is a Gaussian likelihood of independent errors."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Protocol

import numpy as np

from realize._core.arrays import Array
from realize._estimation.intersample import spectral_factor
from realize.errors import AnalysisError
from realize.greybox._identification._policy import POLICY
from realize.greybox._linear._canonical_form import canonical_form
from realize.greybox._linear._kalman import filter_pass, fit_initial_state, reml_penalty
from realize.greybox._linear._sampled import (
    delayed_responses,
    direct_terms,
    realization,
    sampled_system,
)
from realize.greybox._model._arguments import Values
from realize.greybox._model._experiment import Experiment, Initial
from realize.greybox._model._model import (
    Matrices,
    Model,
    matrices_of,
    parameters_of,
    undelayed_matrices,
)
from realize.greybox._model._noise import sensor_factor
from realize.linalg.exponentials import exponential_integrals
from realize.measurements import FrequencyResponse
from realize.models import DDAE

_RESPONSE = "the response"


@dataclass(frozen=True)
class PredictionErrors:
    """A criterion at some parameter values."""

    normalized: Array  # The errors over their standard deviations,
    log_stds: Array  # and the logarithms of those deviations.
    rounding: float  # The norm below which a change of the errors means nothing.
    reml_penalty: float = 0.0  # With `leverage`, as `reml_penalty` gives it for a fitted state.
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

    def stds(self, values: Values) -> Array:
        """The standard deviation of each output's errors: its level if open, or else as stated."""
        stds = np.array([values.get(noise_level_name(name), 0.0) for name in self.model.outputs])
        if len(self.open_outputs) < len(stds):
            stated = sensor_factor(self.model, parameters_of(self.model, values))
            stds += np.linalg.norm(stated, axis=1)
        if not stds.all():
            raise AnalysisError("A sensor's noise is zero. Give it some, or leave out noise=.")
        return stds


@dataclass(frozen=True)
class Prediction:
    """One record as the model predicts it. The arrays have the shape of its outputs."""

    errors: Array  # Divided by their `stds`.
    stds: Array
    reml_penalty: float
    leverage: Array
    simulated: Array | None = None  # The response without noise,
    initial: dict[str, float] | None = None  # and the states from which it starts.


@dataclass(frozen=True)
class InnovationsCriterion(RecordCriterion):
    """The innovations of the Kalman filter, which without `disturbed` are the output errors."""

    initial: Initial
    disturbed: bool

    def __call__(self, values: Values) -> PredictionErrors:
        matrices = self.matrices(values)
        parts, penalty = [], 0.0
        for each in self.experiments:
            fit = self.prediction(matrices, values, each)
            parts.append([a.T[each.seen.T] for a in (fit.errors, fit.stds, fit.leverage, each.y)])
            penalty += fit.reml_penalty
        errors, stds, leverage, y = np.hstack(parts)
        precision = 1e-11 if matrices.has_delays else 1e-13
        rounding = precision * float(np.linalg.norm(y / stds) + np.linalg.norm(errors))
        return PredictionErrors(errors, np.log(stds), rounding, penalty, leverage)

    def matrices(self, values: Values) -> Matrices:
        """The model at `values`, without its disturbances unless it is `disturbed`."""
        if self.disturbed:
            return undelayed_matrices(self.model, "The likelihood", values)
        matrices = matrices_of(self.model, values)
        quiet = self.model.replace(disturbances=()) if self.model.disturbances else self.model
        return replace(matrices, model=quiet, G=matrices.G[:, :0], H=matrices.H[:, :0])

    def prediction(
        self, matrices: Matrices, values: Values, experiment: Experiment, *, full: bool = False
    ) -> Prediction:
        """One record at its best initial state. `simulated` and `initial` need `full`."""
        if matrices.has_delays:
            return self._delayed_prediction(matrices, values, experiment)
        levels = np.diag([values.get(noise_level_name(name), 0.0) for name in self.model.outputs])
        sampled = sampled_system(matrices, experiment, self.initial, [])
        if not self.disturbed:
            _require_simulable(sampled.system.A, self.model.dt, np.ptp(experiment.t))
        found = filter_pass(replace(sampled, sensor=sampled.sensor + levels), experiment)
        errors, best = fit_initial_state(found.innovations)
        penalty = reml_penalty(found.innovations, found.stds, self.sizes)
        if not full:
            return Prediction(errors, found.stds, *penalty)
        state = sampled.start.mean + sampled.start.unknown @ best
        C, form = sampled.system.C, sampled.system.form
        first = C @ state[: C.shape[1]] + direct_terms(form.D, experiment.u[:1])[0]
        initial = {form.names[k]: float(first[k]) for k in form.pivots}
        return Prediction(errors, found.stds, *penalty, realization(sampled, state, None), initial)

    def _delayed_prediction(
        self, matrices: Matrices, values: Values, experiment: Experiment
    ) -> Prediction:
        runs = delayed_responses(matrices, experiment, self.initial)
        y, stds = np.array([run.y for run in runs]), np.tile(self.stds(values), (len(runs[0].y), 1))
        innovations = np.array([experiment.y - y[0], *-y[1:]]) * experiment.seen / stds
        errors, best = fit_initial_state(innovations)
        weights, form = np.append(1.0, best), canonical_form(matrices)
        first = weights @ np.array([run.x for run in runs])[:, 0]
        initial = {form.names[k]: float(first[k]) for k in form.pivots}
        penalty = reml_penalty(innovations, stds, self.sizes)
        return Prediction(errors, stds, *penalty, np.tensordot(weights, y, 1), initial)


def _require_simulable(A: Array, dt: float | None, duration: float) -> None:
    """Refuse a model whose fastest mode amplifies rounding too much over the record."""
    poles = np.linalg.eigvals(A)
    rates = poles.real if dt is None else np.log(np.abs(poles) + 1e-300) / dt
    if rates.max(initial=0.0) * duration > POLICY.most_growth:
        raise AnalysisError(
            "The model is unstable, so rounding swamps its simulation over this record. Use "
            "criterion='likelihood' with a disturbance, or start from stable first guesses."
        )


@dataclass(frozen=True)
class FrequencyCriterion:
    """The weighted error of the frequency response."""

    model: Model
    data: FrequencyResponse
    weights: Array
    hold: float | None  # The step of the held inputs, if `data` was estimated from such a record.

    @property
    def levels(self) -> dict[str, float]:
        return {noise_level_name(_RESPONSE): float(np.abs(self.weights * self.data.values).max())}

    @property
    def spans(self) -> list[tuple[str, slice]]:
        counts = np.count_nonzero(self.weights, axis=0).ravel().tolist() * 2
        ends = pairwise(np.cumsum([0, *counts]).tolist())
        return [(_RESPONSE, slice(a, b)) for a, b in ends if a < b]

    def __call__(self, values: Values) -> PredictionErrors:
        level = values[noise_level_name(_RESPONSE)]
        response = self.response(matrices_of(self.model, values))
        used = np.moveaxis(self.weights, 0, -1) > 0
        weights, data, fitted = (
            np.moveaxis(each, 0, -1)[used] for each in (self.weights, self.data.values, response)
        )
        errors = weights / level * (data - fitted)
        size = np.linalg.norm(weights / level * (np.abs(data) + np.abs(fitted)))
        log_stds = np.tile(np.log(level / weights), 2)
        return PredictionErrors(np.append(errors.real, errors.imag), log_stds, float(1e-14 * size))

    def response(self, matrices: Matrices) -> Array:
        """The response that the data estimates. With a hold, that includes the aliases."""
        omega = self.data.omega
        form = canonical_form(matrices) if self.hold and not matrices.has_delays else None
        if self.hold is None or form is None or form.D[1:, form.outputs].any():
            return matrices.to_ddae()(1j * omega)
        (n, inputs), outputs = form.B[:, :-1].shape, form.outputs
        F = np.block([[form.A, form.B[:, :-1]], [np.zeros((inputs, n + inputs))]])
        step = exponential_integrals(F, np.zeros((n, n)), np.array([self.hold]))[0][0]
        states = {"A": step[:, :n], "B": step[:, n:], "C": form.C[outputs]} if n else {}
        sampled = DDAE(**states, D=form.D[0, outputs, :-1])(np.expm1(1j * omega * self.hold))
        return sampled / spectral_factor(omega, self.hold, "held")[:, None, None]
