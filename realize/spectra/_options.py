"""Checks of the arguments that the functions on time records share."""

import numpy as np
from numpy.typing import ArrayLike

from realize._core.arrays import Array, real
from realize.errors import InputError


def angular(hz: ArrayLike | None, omega: ArrayLike | None) -> Array | None:
    """Sorted, distinct, positive frequencies in rad/s; None if neither was given."""
    if hz is not None and omega is not None:
        raise InputError("Give the frequencies once: hz= in hertz, or omega= in rad/s.")
    given, name, factor = (omega, "omega", 1.0) if hz is None else (hz, "hz", 2 * np.pi)
    if given is None:
        return None
    values = np.unique(real(given, name))
    if not values.size or values[0] <= 0:
        raise InputError(f"{name} is {given!r}. Give one or more frequencies above zero.")
    return factor * values
