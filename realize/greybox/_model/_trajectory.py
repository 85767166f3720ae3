"""Named signals over time, as a simulation or a filter returns them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from realize._core.arrays import Array, chunks, frozen
from realize._core.notes import Note
from realize.errors import AnalysisError, SimulationError
from realize.greybox._model._arguments import require_known
from realize.greybox._model._experiment import Experiment
from realize.greybox._model._model import Model, parameters_of
from realize.greybox._model._noise import sensor_factor
from realize.measurements import TimeRecord


class Signals(NamedTuple):
    """The fields of a `Trajectory` that a simulation finds."""

    names: tuple[str, ...]
    values: Array
    y: Array
    left_out: Mapping[str, str]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Trajectory:
    """The variables and disturbances of a model over time. ``trajectory["speed"]`` is one of them.

    A white disturbance stands for its mean since the sample before.

    Attributes
    ----------
    t : ndarray, shape (samples,)
    names : tuple of str
    values : ndarray, shape (samples, len(names))
    y : ndarray, shape (samples, outputs)
        The outputs without the sensors' noise.
    record : TimeRecord
        The inputs, and the outputs as measured.
    left_out : dict
        For each variable that has no value, such as one of infinite variance, the reason.
    """

    t: Array
    names: tuple[str, ...]
    values: Array
    y: Array
    record: TimeRecord
    left_out: Mapping[str, str]

    def __getitem__(self, name: str) -> Array:
        return self.values[:, self._place(name)]

    def _place(self, name: str) -> int:
        if name in self.left_out:
            raise AnalysisError(self.left_out[name])
        require_known([name], self.names, "variables")
        return self.names.index(name)

    def __repr__(self) -> str:
        without = f"; without {', '.join(self.left_out)}" if self.left_out else ""
        return f"<{type(self).__name__}: {', '.join(self.names)} at {len(self.t)} times{without}>"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Filtered(Trajectory):
    """A `Trajectory` that was estimated from measurements, and how far to trust it.

    Attributes
    ----------
    innovations : ndarray, shape (samples, outputs)
        Prediction errors, normalized so that a right model makes them independent with variance 1.
        NaN where a sample is missing.
    gain : ndarray, shape (len(names), outputs)
        How the last sample's prediction errors corrected the estimates.
    notes : tuple of str
        Warnings, each with a remedy, and with a `code` for programs to test.
    """

    innovations: Array
    gain: Array
    notes: tuple[Note, ...]
    _readout: Array
    _factors: Array

    def std(self, name: str) -> Array:
        """The standard deviation of one estimate's error, at each sample."""
        return np.linalg.norm(self._readout[self._place(name)] @ self._factors, axis=1)

    @cached_property
    def covariance(self) -> Array:
        """The covariance of the estimates' errors, in shape (samples, len(names), len(names))."""
        result = np.empty((len(self.t), len(self.names), len(self.names)))
        for part in chunks(len(self.t), self._readout.size):
            factors = self._readout @ self._factors[part]
            result[part] = factors @ factors.swapaxes(1, 2)
        return frozen(result)


def trajectory_of(
    model: Model, experiment: Experiment, signals: Signals, rng: np.random.Generator | None
) -> Trajectory:
    """The trajectory of a simulation. Its record has the sensors' noise if there is an `rng`."""
    names, values, y, left_out = signals
    sensor = sensor_factor(model, parameters_of(model))
    if not (np.isfinite(values).all() and np.isfinite(y).all()):
        raise SimulationError(
            "The response is not finite: the model is unstable and overflows, or an output is out "
            "of a function's range. Shorten t, or check the outputs."
        )
    record = TimeRecord(
        t=experiment.t,
        u=experiment.u[:, 0, :-1] if model.inputs else np.zeros(len(y)),
        y=y if rng is None else y + rng.standard_normal(y.shape) @ sensor.T,
        input_names=model.inputs or None,
        output_names=tuple(model.outputs),
        notes="Synthetic: simulated from a model.",
    )
    values, y = frozen(values), frozen(y)
    return Trajectory(t=record.t, names=names, values=values, y=y, record=record, left_out=left_out)
