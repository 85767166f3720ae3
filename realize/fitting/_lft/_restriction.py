"""What the options `structure`, `delays` and `order` leave of the family."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import linear_sum_assignment

from realize._estimation.options import FitOptions
from realize.fitting._lft._model import Lft
from realize.fitting._lft._solution import LftFit
from realize.fitting._policy import LFT
from realize.fitting._problem import UNBOUNDED, Bounds, ResponseProblem

# The structures that may be returned for each name. A dead time of zero is left out.
_RETURNED = {
    "auto": ("rational", "dead_time", "paths", "loop", "dead_time_loop"),
    "rational": ("rational",),
    "dead_time": ("rational", "dead_time"),
    "paths": ("rational", "dead_time"),
    "loop": ("loop",),
    "dead_time_loop": ("loop", "dead_time_loop"),
}
_MISFIT = 1e12


@dataclass(frozen=True)
class Restriction:
    """A search passes through models with too few delays or states, but does not return them."""

    options: FitOptions

    @property
    def has_internal_delays(self) -> bool:
        return "loop" in _RETURNED[str(self.options.structure)]

    @property
    def dead_time_bounds(self) -> list[Bounds]:
        """The distinct ranges in which a dead time may lie."""
        if self.options.structure in ("rational", "loop"):
            return []
        if self._asked is None:
            return [UNBOUNDED]
        return list(dict.fromkeys(self._asked[:1] if self._has_dead_time_first else self._asked))

    @property
    def loop_bounds(self) -> list[Bounds]:
        """The distinct ranges in which an internal delay may lie."""
        if not self.has_internal_delays:
            return []
        if self._asked is None:
            return [UNBOUNDED]
        return list(dict.fromkeys(self._asked[1:] if self._has_dead_time_first else self._asked))

    def open_bounds(self, fit: LftFit) -> list[Bounds]:
        """The distinct ranges in which `fit` may get another internal delay."""
        if self._asked is None or not self.has_internal_delays:
            return self.loop_bounds
        return list(Counter(self._asked) - Counter((low, high) for low, high in fit.bounds))

    def fit_of(self, problem: ResponseProblem, lft: Lft) -> LftFit | None:
        """`lft` with each delay within the nearest bounds asked for, or None if it is ruled out."""
        order, count = self.options.order, len(lft.delays)
        most_order = LFT.most_order if order is None else order + LFT.spare_order
        lower, upper = np.multiply(LFT.size_per_observation, problem.observations)
        fixed = sum(low == high for low, high in self._asked or ())
        most_size = np.clip(LFT.small_size, lower, upper) + fixed
        if not lft.blocks or lft.order > most_order or lft.parameter_count > most_size:
            return None
        if len(lft.neutral_channels) > LFT.most_neutral:
            return None
        if self._asked is None:
            return LftFit(problem, lft)
        times, asked = np.r_[lft.delays, lft.dead_times], np.reshape(self._asked, (-1, 2))
        distances = np.abs(np.clip(times[:, None], *asked.T) - times[:, None])
        # Of two ranges that hold a delay, it takes the narrower one.
        distances += 1e-6 * np.arctan(asked[:, 1] - asked[:, 0])
        if self._has_dead_time_first:
            is_dead_time = np.arange(len(times)) >= count
            distances[is_dead_time[:, None] != (np.arange(len(asked)) == 0)] = _MISFIT
        rows, columns = linear_sum_assignment(distances)
        if len(rows) < len(times) or (distances[rows, columns] >= _MISFIT).any():
            return None
        times = np.clip(times, *asked[columns].T)
        moved = replace(lft, delays=times[:count], dead_times=times[count:])
        return LftFit(problem, moved, asked[columns])

    def may_return(self, fit: LftFit) -> bool:
        has_all_delays = self._asked is None or len(fit.bounds) == len(self._asked)
        if self._has_dead_time_first and fit.lft.series_blocks and not len(fit.lft.dead_times):
            # This hides the dead time in the loop, and leaves only the rest of the round trip.
            return False
        return has_all_delays and fit.structure in _RETURNED[str(self.options.structure)]

    @cached_property
    def _asked(self) -> list[Bounds] | None:
        delays = self.options.delays
        return None if delays is None else [delay.bounds for delay in delays]

    @property
    def _has_dead_time_first(self) -> bool:
        return self.options.structure == "dead_time_loop"
