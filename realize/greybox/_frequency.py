"""The criterion on frequency responses."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from realize._core.arrays import Array
from realize.greybox._criteria import Errors, Values, level_name
from realize.greybox._linear import Matrices, derive
from realize.greybox._model import Model
from realize.greybox._sampling import exponentials
from realize.greybox._split import split
from realize.measurements import FrequencyResponse
from realize.models import DDAE
from realize.spectra.internal import hold_response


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
        return {level_name("the response"): float(np.abs(self.weights * self.data.values).max())}

    @property
    def spans(self) -> list[tuple[str, slice]]:
        counts = np.count_nonzero(self.weights, axis=0).ravel().tolist() * 2
        ends = pairwise(np.cumsum([0, *counts]).tolist())
        return [("the response", slice(a, b)) for a, b in ends if a < b]

    def __call__(self, values: Values) -> Errors:
        own = dict(values)
        level = own.pop(level_name("the response"))
        response = self.response(derive(self.model, own))
        used = np.moveaxis(self.weights, 0, -1) > 0
        weights, data, fitted = (
            np.moveaxis(each, 0, -1)[used] for each in (self.weights, self.data.values, response)
        )
        errors = weights / level * (data - fitted)
        size = np.linalg.norm(weights / level * (np.abs(data) + np.abs(fitted)))
        log_spreads = np.tile(np.log(level / weights), 2)
        return Errors(np.append(errors.real, errors.imag), log_spreads, float(1e-14 * size))

    def response(self, matrices: Matrices) -> Array:
        """What the data would be if the model were right: with a hold, that includes aliases."""
        omega = self.data.omega
        parts = split(matrices) if self.hold and len(matrices.delays) == 1 else None
        if self.hold is None or parts is None or parts.D[1:, parts.outputs].any():
            return matrices.to_ddae()(1j * omega)
        (n, inputs), outputs = parts.B[:, :-1].shape, parts.outputs
        F = np.block([[parts.A, parts.B[:, :-1]], [np.zeros((inputs, n + inputs))]])
        step = exponentials(F, np.zeros((n, n)), np.array([self.hold]))[0][0]
        states = {"A": step[:, :n], "B": step[:, n:], "C": parts.C[outputs]} if n else {}
        sampled = DDAE(**states, D=parts.D[0, outputs, :-1])(np.expm1(1j * omega * self.hold))
        return sampled / hold_response(omega, self.hold, np.array([True]))[:, None]
