"""How long to follow a step response, if the user gives no times."""

import math
from collections.abc import Callable

import numpy as np

from realize._core.arrays import Array
from realize.analysis import stability
from realize.models import DDAE

# A mode is followed for so many time constants if it decays, or if it grows,
_DECAY, _GROWTH = 7.0, 4.0
# but for no more radians of its oscillation, or trips around a delayed loop, than these.
_MAX_RADIANS, _MAX_DELAYS = 300.0, 50.0
# An output has settled within this share of its range.
_SETTLED = 0.002
_ROUND_NUMBERS = np.array([1, 1.5, 2, 3, 4, 5, 6, 8, 10])


def settling_duration(model: DDAE, responses: Callable[[Array], Array]) -> float:
    """A round time in which the columns of ``responses(t)`` settle, or show that they never do."""
    # The longest delay in each matrix.
    A, B, C, D = (
        model.delays[stack.terms].max(initial=0.0) for stack in (model.A, model.B, model.C, model.D)
    )
    transit = max(B + C, D)
    verdict = stability(model)
    duration = 1.25 * transit + 2 * A + _modal_duration(verdict.roots, verdict.abscissa, A) or 1.0
    # A slow mode that hardly shows would squeeze all that happens into the first few samples.
    for _ in range(8 if verdict.stable else 0):
        t = np.linspace(0, duration, 2001)
        y = responses(t)
        moving = (np.abs(y - y[-1]) > _SETTLED * np.ptp(y, axis=0)).any(axis=1)
        if not moving.any():
            break
        last = np.flatnonzero(moving)[-1] + 1
        # A cascade of like modes takes longer than any one of them.
        if last > 1600 and -verdict.abscissa * duration >= _DECAY:
            duration *= 2
            continue
        duration = min(duration, 1.25 * t[last])
        if last > 100:
            break
    decade = 10.0 ** math.floor(math.log10(duration))
    return float(
        f"{decade * _ROUND_NUMBERS[np.searchsorted(_ROUND_NUMBERS, duration / decade - 1e-9)]:.3g}"
    )


def _modal_duration(roots: Array, abscissa: float, loop_delay: float) -> float:
    """The time that the slowest of these characteristic roots takes to show its behaviour."""
    moving = roots[np.abs(roots) > 1e-9 * np.abs(roots).max(initial=0.0)]
    rates = np.maximum(np.abs(moving.real) / _DECAY, np.abs(moving.imag) / _MAX_RADIANS)
    duration = float((1 / rates).max(initial=0.0))
    if not np.isfinite(abscissa):
        return duration
    # The chains of a neutral model need not be among the listed roots.
    longest = _MAX_DELAYS * loop_delay
    duration = max(duration, min(longest, _DECAY / abs(abscissa)) if abscissa else longest)
    return min(duration, _GROWTH / abscissa) if abscissa > 0 else duration
