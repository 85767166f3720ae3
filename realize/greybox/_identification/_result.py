"""What an estimation returns."""

from dataclasses import dataclass
from typing import Any

from realize._core.arrays import Array
from realize._core.summary import Row, labelled
from realize._core.text import json_value, percent, plural, plus_minus
from realize.fitting import FitResult
from realize.greybox._identification._policy import POLICY
from realize.greybox._model._declarations import Free
from realize.greybox._model._model import Model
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
        return [
            (name, plus_minus(value, std, units.get(name, "")))
            for name, (value, std) in {**self.parameters, **self.combinations}.items()
        ]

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
