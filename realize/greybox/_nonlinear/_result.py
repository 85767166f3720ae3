"""The estimate of a nonlinear model."""

from dataclasses import dataclass

from realize._core.arrays import Array
from realize._core.summary import labelled
from realize.greybox._identification._result import Estimate
from realize.greybox._model._model import Model
from realize.records.internal import fit_texts


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SimulatedEstimate(Estimate):
    """An `Estimate` of a nonlinear model. `simulated` is the predictor, which may be a mean."""

    model: Model  # type: ignore[assignment]
    fit_percent: Array
    rms: Array
    _states: int

    @property
    def order(self) -> int:
        return self._states

    def _rows(self) -> list[tuple[str, str]]:
        assert isinstance(self.data, tuple)
        fits = labelled({"Fit": fit_texts(self.data[0], self.fit_percent, self.rms)})
        rows = [row for row in super()._rows() if row != ("Stability", self._stability_text())]
        return rows[:2] + fits + rows[2:]
