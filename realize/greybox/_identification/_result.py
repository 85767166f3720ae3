"""What an estimation returns, and the figures and notes in it, for linear and nonlinear models."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from realize._core.arrays import Array, frozen
from realize._core.notes import Note
from realize._core.summary import Row, labelled
from realize._core.text import json_value, listing, percent, plural, plus_minus
from realize._estimation.residual_tests import ErrorFigures
from realize._estimation.selection import CandidateRow, CandidateTable
from realize.fitting import Delay, FitResult
from realize.greybox._identification._criteria import RecordCriterion, noise_level_name
from realize.greybox._identification._policy import POLICY
from realize.greybox._identification._search import Coordinates, LikelihoodProblem, ScoringRun
from realize.greybox._identification._uncertainty import Uncertainty, indeterminacy_of
from realize.greybox._model._arguments import Values
from realize.greybox._model._model import Free, Model
from realize.measurements import FrequencyResponse, TimeRecord
from realize.models import DDAE
from realize.records import Process, RecordFit
from realize.records.internal import fit_texts

_CRITERIA = {
    "likelihood": "maximum likelihood",
    "output_error": "output error",
    "mean": "the error of the mean response",
    "frequency": "frequency response",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimate(FitResult):
    """A `FitResult` for a physical model. Print it for a summary.

    For records, `error` is ‖y − simulated‖ / ‖y − mean(y)‖ as the root mean square over the
    outputs, and `noise` is the same for the prediction errors. The result then has `fit_percent`
    and `rms` for each output, and for a linear model it is a `RecordFit` too.

    Attributes
    ----------
    physical : Model
        The model with the estimated parameters and noise levels.
    model : DDAE
        Its response to the inputs, for the rest of the toolbox. For a nonlinear model it is
        `physical`, which `linearize` takes.
    criterion : str
    parameters : dict
        Value and standard error of each free parameter, and of each noise level that was found.
        The standard error is infinite if the data does not determine the parameter.
    correlation : ndarray
        Of the estimates, in the order of `parameters`. NaN for undetermined ones.
    undetermined : tuple of dict
        Each gives small changes of some parameters that together leave the fit as it is.
    combinations : dict
        Value and standard error of formulas in the undetermined parameters that are determined.
    log_likelihood : float
        To compare models that were estimated from the same data by the same criterion.
    candidates : sequence
        The starts of the search, each with where it ended and why it won or lost.
    initial : tuple of dict
        For each record, the free variables at its first sample.
    simulated, innovations : tuple of ndarray
        For each record, the outputs without any noise, and the normalized prediction errors, which
        are NaN where a sample is missing.
    data : FrequencyResponse or tuple of TimeRecord
        What was fitted, with the signals in the model's order.
    """

    model: DDAE
    data: FrequencyResponse | tuple[TimeRecord, ...]  # type: ignore[assignment]
    physical: Model
    criterion: str
    correlation: Array
    undetermined: tuple[dict[str, float], ...]
    combinations: dict[str, tuple[float, float]]
    log_likelihood: float
    initial: tuple[dict[str, float], ...] = ()
    simulated: tuple[Array, ...] = ()
    innovations: tuple[Array, ...] = ()

    def as_json(self) -> dict[str, Any]:
        """The figures as plain values, with None for those that are not finite."""
        combinations = {n: {"value": v, "std": std} for n, (v, std) in self.combinations.items()}
        names = ("criterion", "log_likelihood", "correlation", "undetermined", "initial")
        own = {name: getattr(self, name) for name in names} | {"combinations": combinations}
        return json_value(super().as_json() | own)

    def _size_text(self) -> str:
        return (
            f"{plural(len(self.physical.variables), 'equation')}, "
            f"{plural(self.parameter_count, 'parameter')} by {_CRITERIA[self.criterion]}"
        )

    def _error_text(self) -> str:
        if isinstance(self.data, FrequencyResponse):
            return percent(self.error)
        text = f"{percent(self.error)} of the output's variation"
        if self.criterion == "likelihood" and self.physical.disturbances:
            if not self.error < POLICY.diverged_error:
                return f"simulation diverges; {percent(self.noise)} when predicted one step ahead"
            return f"{text} when simulated, {percent(self.noise)} when predicted one step ahead"
        return text

    def _parameter_rows(self) -> list[Row]:
        units = {n: p.unit for n, p in self.physical.parameters.items() if isinstance(p, Free)}
        figures = {**self.parameters, **self.combinations}
        return [(name, plus_minus(*pair, units.get(name, ""))) for name, pair in figures.items()]

    def _rows(self) -> list[Row]:
        return [
            ("Model", self._size_text()),
            ("Error", self._error_text()),
            *self._parameter_rows(),
            ("Stability", self._stability_text()),
            *(("Note", note) for note in self.notes),
        ]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RecordEstimate(Estimate, RecordFit):
    """An `Estimate` from records, which comparisons and reports take as they do a `RecordFit`.

    No offset is fitted: `output_offset` and `drift` are what the model's constant terms give at an
    `input_offset` of zero. `start` is "given" where `initial` gave values. The model is described
    by its `parameters`, and no entry is restated under `processes`.
    """

    processes: tuple[Process, ...] = ()

    def _parameter_rows(self) -> list[Row]:
        assert isinstance(self.data, tuple)
        fits = fit_texts(self.data[0], self.fit_percent, self.rms)
        shown = fits if self.error < POLICY.diverged_error else []
        return labelled({"Fit": shown}) + super()._parameter_rows()


def estimated_model(model: Model, values: Values, shown: list[str]) -> Model:
    """The model with the estimated parameters, and with those noise levels that are `shown`."""
    physical = model.with_values(**{n: v for n, v in values.items() if n in model.parameters})
    levels = {n: values[noise_level_name(n)] for n in model.outputs if noise_level_name(n) in shown}
    return physical.replace(noise={**(model.noise or {}), **levels}) if levels else physical


def parameter_fields(
    problem: LikelihoodProblem, run: ScoringRun, found: Uncertainty, shown: list[str]
) -> dict[str, Any]:
    """The fields of `Estimate` that say how well the parameters `shown` are known."""
    coordinates, levels = problem.coordinates, problem.criterion.levels
    values, slopes = coordinates.values(run.z), coordinates.derivatives(run.z)
    covariance, is_flat = found.covariance * np.outer(slopes, slopes), found.flat.any(axis=0)
    stds = np.where(is_flat, np.nan, np.sqrt(np.diag(covariance)))
    correlation, stds = covariance / np.outer(stds, stds), np.where(is_flat, np.inf, stds)
    for k, (name, value) in enumerate(values.items()):
        if name in levels and value / 2 < stds[k] < np.inf:
            # Near zero it is a noise level's square whose error is normal.
            stds[k] = np.sqrt(value**2 + 2 * value * stds[k]) - value
    undetermined, combinations, notes = indeterminacy_of(problem, run.errors, found, shown)
    notes += _precision_notes(coordinates, values, levels, stds, correlation)
    if not run.converged:
        text = (
            "The search did not converge. Estimate again from this result, or from better first "
            "guesses; for a linear model, starting_values finds some."
        )
        notes.insert(0, Note("not_converged", text))
    if found.misfit_signals:
        text = (
            f"The errors of {listing(found.misfit_signals)} are correlated, or larger than the "
            "stated noise. The standard errors allow for that, but not for a wrong model or a "
            "local minimum. Look for a missing effect or disturbance, or try other first guesses."
        )
        notes.append(Note("residual_misfit", text))
    places = [coordinates.names.index(name) for name in shown]
    return {
        "structure": "grey-box",
        "parameter_count": len(shown),
        "converged": run.converged,
        "parameters": {n: (values[n], float(stds[k])) for n, k in zip(shown, places, strict=True)},
        "correlation": frozen(correlation[np.ix_(places, places)]),
        "undetermined": undetermined,
        "combinations": combinations,
        "log_likelihood": run.errors.log_likelihood,
        "notes": notes,
    }


def _precision_notes(
    coordinates: Coordinates, values: Values, levels: Values, stds: Array, correlation: Array
) -> Iterator[Note]:
    """Notes on the parameters that are determined, but badly."""
    for k, (name, free) in enumerate(coordinates.free.items()):
        value, std = values[name], stds[k]
        if not np.isfinite(std):
            continue
        if name in levels:
            if std > POLICY.poor_noise_level * value:
                text = f"The {name} cannot be told from zero. If you know it, give noise=."
                yield Note("noise_near_zero", text)
        elif min(value - free.lower, free.upper - value) < POLICY.at_bound * std:
            text = f"{name} is at a bound, where its standard error is only a guide."
            yield Note("at_bound", f"{text} Fix it there, or widen the bound.")
        elif coordinates.logarithmic[k] and std > POLICY.poor_parameter * abs(value):
            text = f"{name} is poorly determined: its standard error is over half its value."
            yield Note("poorly_determined", f"{text} Fix it, or excite the system more.")
    names, is_strong = coordinates.names, np.abs(correlation) > POLICY.strong_correlation
    if len(pairs := np.argwhere(np.triu(is_strong, 1))):
        listed = "; ".join(
            f"{names[a]} and {names[b]} ({correlation[a, b]:+.4f})" for a, b in pairs
        )
        text = f"These estimates are strongly correlated, so use them together: {listed}."
        yield Note("correlated_parameters", text)


def error_fields(
    criterion: RecordCriterion, simulated: list[Array], errors: list[Array], stds: list[Array]
) -> dict[str, Any]:
    """The fields of `Estimate` that say how well the records are fitted.

    Each record gives its simulated outputs, its normalized prediction errors and their `stds`.
    """
    experiments = criterion.experiments
    y, seen = np.vstack([e.y for e in experiments]), np.vstack([e.seen for e in experiments])
    counts = np.maximum(seen.sum(axis=0), 1)

    def rms(errors: Array) -> Array:
        with np.errstate(over="ignore"):
            squares = np.sum(errors**2, axis=0, where=seen)
        return np.sqrt(np.where(np.isnan(squares), np.inf, squares) / counts)

    variation = rms(y - y.sum(axis=0) / counts)
    variation = np.where(variation > 0, variation, criterion.sizes)
    figures = ErrorFigures.of(rms(y - np.vstack(simulated)), variation)
    marked = (np.where(e.seen, own, np.nan) for e, own in zip(experiments, errors, strict=True))
    return {
        "error": figures.relative,
        "noise": ErrorFigures.of(rms(np.vstack(errors) * np.vstack(stds)), variation).relative,
        "rms": figures.rms,
        "fit_percent": figures.fit_percent,
        "simulated": tuple(map(frozen, simulated)),
        "innovations": tuple(map(frozen, marked)),
    }


def delays_with_errors(
    delays: Array, slopes: Array, in_loop: Iterable[bool], found: Uncertainty
) -> tuple[Delay, ...]:
    """The delays after the first, which is zero, with errors from their `slopes` by the values.

    The user has stated the structure, so a delay is established if it differs from zero.
    """
    stds = found.delta_method(slopes * found.coordinates.derivatives(found.z))
    return tuple(
        Delay(
            float(delay),
            float(std),
            "loop" if is_loop else "path",
            established=bool(delay > 3 * std),
        )
        for delay, std, is_loop in zip(delays, stds, in_loop, strict=True)
    )[1:]


def candidate_table(
    runs: Sequence[ScoringRun],
    chosen: ScoringRun,
    order: int,
    parameter_count: int,
    figures: Callable[[ScoringRun], tuple[Iterable[float], float]],
) -> CandidateTable:
    """One row for each start. `figures` gives the delays and the relative error of a run."""
    rows = []
    for run in sorted(runs, key=lambda run: (run is not chosen, run.errors.objective)):
        loss, (delays, error) = run.errors.objective - chosen.errors.objective, figures(run)
        if len(runs) == 1:
            reason = "the only start"
        elif run is chosen:
            reason = "no start has a clearly higher likelihood"
        else:
            reason = "a lower likelihood" if loss > POLICY.restart_gain else "no clear gain"
        ending = "converged" if run.converged else "did not converge"
        row = CandidateRow(
            structure=f"from {run.start}",
            order=order,
            parameter_count=parameter_count,
            delays=tuple(map(float, delays)),
            error=error,
            score=2 * loss,
            chosen=run is chosen,
            reason=f"{reason}; {ending} in {plural(run.iterations, 'iteration')}",
        )
        rows.append(row)
    return CandidateTable(tuple(rows), "The score is −2 log likelihood, less that of the winner.")
