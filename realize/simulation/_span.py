"""How long to follow a step response, if the user does not say."""

import math
from collections.abc import Callable

import numpy as np

from realize._core.arrays import Array
from realize.analysis import stability
from realize.models import DDAE

# A mode has faded after so many time constants, and is not followed for more radians or delays.
_FADED, _GROWN, _MOST_RADIANS, _MOST_DELAYS = 7.0, 4.0, 300.0, 50.0
# An output has settled within this share of its range.
_SETTLED = 0.002
_ROUND = np.array([1, 1.5, 2, 3, 4, 5, 6, 8, 10])


def natural_duration(model: DDAE, steps: Callable[[Array], Array]) -> float:
    """A round time in which the columns of ``steps(t)`` settle, or show that they will not."""
    A, B, C, D = (
        model.delays[stack.terms].max(initial=0.0) for stack in (model.A, model.B, model.C, model.D)
    )
    transit = max(B + C, D)
    verdict = stability(model)
    duration = 1.25 * transit + 2 * A + _lifetime(verdict.roots, verdict.abscissa, A) or 1.0
    # A slow mode that hardly shows would squeeze all that happens into the first few samples.
    for _ in range(8 * verdict.stable):
        t = np.linspace(0, duration, 2001)
        y = steps(t)
        moving = (np.abs(y - y[-1]) > _SETTLED * np.ptp(y, axis=0)).any(axis=1)
        if not moving.any():
            break
        last = np.flatnonzero(moving)[-1] + 1
        # A cascade of like modes takes longer than any one of them.
        if last > 1600 and -verdict.abscissa * duration >= _FADED:
            duration *= 2
            continue
        duration = min(duration, 1.25 * t[last])
        if last > 100:
            break
    decade = 10.0 ** math.floor(math.log10(duration))
    return float(f"{decade * _ROUND[np.searchsorted(_ROUND, duration / decade - 1e-9)]:.3g}")


def _lifetime(roots: Array, abscissa: float, loop_delay: float) -> float:
    moving = roots[np.abs(roots) > 1e-9 * np.abs(roots).max(initial=0.0)]
    rates = np.maximum(np.abs(moving.real) / _FADED, np.abs(moving.imag) / _MOST_RADIANS)
    lifetime = float((1 / rates).max(initial=0.0))
    if not np.isfinite(abscissa):
        return lifetime
    # The chains of a neutral model need not be among the listed roots.
    echoes = _MOST_DELAYS * loop_delay
    lifetime = max(lifetime, min(echoes, _FADED / abs(abscissa)) if abscissa else echoes)
    return min(lifetime, _GROWN / abscissa) if abscissa > 0 else lifetime
