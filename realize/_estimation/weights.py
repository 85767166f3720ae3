"""What the argument `weight` means for a frequency response."""

import numpy as np
from numpy.typing import ArrayLike

from realize._core.arrays import Array
from realize._core.checks import per_sample
from realize.errors import InputError
from realize.measurements import FrequencyResponse

# Relative weights stop growing this far below an entry's peak, so that a null cannot take over.
_RELATIVE_FLOOR = 1e-6
# Outputs or inputs whose sizes differ by more than this factor are taken to have different units.
_OTHER_UNIT = 10


def weight_name(data: FrequencyResponse, weight: str | ArrayLike | None) -> str:
    """The name under which a result reports `weight`."""
    if weight is None:
        return "absolute" if data.uncertainty is None else "uncertainty"
    return weight if isinstance(weight, str) else "given"


def has_mixed_units(data: FrequencyResponse) -> bool:
    """Whether some output or input is so weak that an absolute error would leave it out."""
    norms = (np.linalg.norm(data.values, axis=axes) for axes in ((0, 1), (0, 2)))
    return any(each.max() > _OTHER_UNIT * each[each > 0].min(initial=np.inf) for each in norms)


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
    if name == "scaled":
        weights = np.ones(data.values.shape)
        for axes in ((0, 2), (0, 1)):
            norms = np.linalg.norm(weights * data.values, axis=axes, keepdims=True)
            weights /= np.where(norms > 0, norms, norms.max())
        return weights
    if name == "relative":
        sizes = np.abs(data.values)
        peaks = sizes.max(axis=0)
        return 1 / np.maximum(sizes, _RELATIVE_FLOOR * np.where(peaks > 0, peaks, peaks.max()))
    if name != "uncertainty":
        raise InputError(
            f"weight is {weight!r}. Use 'absolute', 'relative', 'scaled', 'estimated', "
            "'uncertainty' or an array."
        )
    if data.uncertainty is None:
        raise InputError(
            "The data has no uncertainty to weight by. Give FrequencyResponse(..., uncertainty=), "
            "or use the weight 'absolute' or 'relative'."
        )
    return 1 / data.uncertainty
