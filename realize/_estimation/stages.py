"""One step of a fit that runs as a chain, as its result shows it."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from realize._core.arrays import Array
from realize._core.text import json_value, percent


@dataclass(frozen=True, eq=False)
class Stage:
    """One stage of ``fit(data, method="loewner")``.

    Attributes
    ----------
    name : str
        Such as "realization" or "delay".
    text : str
        What the stage did, in a sentence.
    error : float or None
        The relative error that it left or measured, if there is one.
    delays, costs : ndarray
        For the stage "delay": the scanned delays in seconds, and at each the squared relative
        mismatch of the realization. Empty for the others.
    """

    name: str
    text: str
    error: float | None = None
    delays: Array = field(default_factory=partial(np.zeros, 0), repr=False)
    costs: Array = field(default_factory=partial(np.zeros, 0), repr=False)

    def __str__(self) -> str:
        error = "" if self.error is None else f", {percent(self.error)}"
        return f"{self.name.capitalize()}{error}: {self.text}"

    def as_json(self) -> dict[str, Any]:
        """The attributes as plain values, with None for numbers that are not finite."""
        return json_value(vars(self))
