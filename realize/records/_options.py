"""The options of a fit to time records."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from realize._estimation.options import FitOptions

Bounds: TypeAlias = tuple[float, float]

FREE: Bounds = (0.0, np.inf)
NO_DELAY: Bounds = (0.0, 0.0)


@dataclass(frozen=True)
class RecordOptions(FitOptions):
    """`weight` is "uncertainty", "absolute", or None to let the final refinement choose."""

    weight: str | None = None

    @property
    def weights_by_noise(self) -> bool:
        """Whether the search whitens residuals with their own noise model."""
        return self.weight != "absolute"

    def report_progress(self, structure: str, parameter_count: int, error: float) -> None:
        if self.progress is not None:
            self.progress(structure, parameter_count, error)

    def loop_bounds(self, *, has_dead_time: bool) -> list[tuple[Bounds, Bounds]]:
        """The bounds of the dead time and the recycle delay, for each allowed kind of one loop."""
        given = None if self.delays is None else [delay.bounds for delay in self.delays]
        kinds = []
        if self.structure in ("auto", "loop") and (given is None or len(given) == 1):
            kinds.append((NO_DELAY, given[0] if given else FREE))
        wanted = self.structure == "dead_time_loop" or (self.structure == "auto" and has_dead_time)
        if wanted and (given is None or len(given) == 2):
            kinds.append((given[0], given[1]) if given else (FREE, FREE))
        return kinds
