"""What the argument `weight` means for a frequency response."""

import numpy as np
from numpy.typing import ArrayLike

from realize._core.arrays import Array
from realize._core.checks import per_sample
from realize.errors import InputError
from realize.measurements import FrequencyResponse

# Relative weights stop growing this far below an entry's peak, so that a null cannot take over.
_RELATIVE_FLOOR = 1e-6


def weight_name(data: FrequencyResponse, weight: str | ArrayLike | None) -> str:
    """The name under which a result reports `weight`."""
    if weight is None:
        return "absolute" if data.uncertainty is None else "uncertainty"
    return weight if isinstance(weight, str) else "given"


def sample_weights(data: FrequencyResponse, weight: str | ArrayLike | None) -> Array:
    """The factor on the error of each value, shaped like ``data.values``."""
    if weight is not None and not isinstance(weight, str):
        given = per_sample(weight, data.values.shape, "weight")
        if given.min() < 0:
            raise InputError(f"weight goes down to {given.min():g}. Give weights of 0 or more.")
        return given
    name = weight_name(data, weight)
    if name == "absolute":
        return np.ones(data.values.shape)
    if name == "relative":
        sizes = np.abs(data.values)
        peaks = sizes.max(axis=0)
        return 1 / np.maximum(sizes, _RELATIVE_FLOOR * np.where(peaks > 0, peaks, peaks.max()))
    if name != "uncertainty":
        raise InputError(
            f"weight is {weight!r}. Use 'absolute', 'relative', 'uncertainty' or an array."
        )
    if data.uncertainty is None:
        raise InputError(
            "The data has no uncertainty to weight by. Give FrequencyResponse(..., uncertainty=), "
            "or use the weight 'absolute' or 'relative'."
        )
    return 1 / data.uncertainty
