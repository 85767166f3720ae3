"""The longest delays that a search may trust, given the grid and the data."""

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from realize._core.arrays import Array
from realize._estimation.delay_grid import nyquist_delay, spacing
from realize.fitting._problem import ResponseProblem


def _is_uneven(omega: Array) -> bool:
    steps = spacing(omega)
    return bool(np.ptp(np.quantile(steps, [0.05, 0.95])) > 0.5 * np.median(steps))


def resolved_delay(problem: ResponseProblem) -> float:
    """The longest delay that the coarse part of an uneven grid follows from sample to sample."""
    if not _is_uneven(problem.omega):
        return np.inf
    return nyquist_delay(problem.omega, 0.9, problem.energy * spacing(problem.omega))


def echo_reach(problem: ResponseProblem, negligible: float) -> float:
    """The longest delay at which a peak of the impulse response can be trusted to be an echo.

    What a measurement shows before time zero wraps round to the end of the grid's period. The last
    quiet stretch separates that from the true echoes, and the cut is made in its middle, since a
    path that starts late and rings would wrap round too. Energy below `negligible` counts as quiet.
    """
    omega = problem.omega
    period = 2 * nyquist_delay(omega, 0.75, problem.energy)
    if _is_uneven(omega):
        return period / 2
    count = len(omega)
    window = np.hanning(count + 2)[1:-1]
    profile = (np.abs(fft.ifft(problem.target * window, axis=1)) ** 2).sum(axis=0)
    profile /= profile.sum() or 1.0
    last = max(int(0.96 * count) - 1, 1)
    # A cut must not lose anything that matters.
    first = int(np.argmax(np.cumsum(profile[:last][::-1])[::-1] < 1e-3)) or last - 1
    smooth = uniform_filter1d(profile, max(count // 25, 1), mode="wrap")[first:last]
    quiet = np.flatnonzero(smooth <= max(3 * smooth.min(), 1e-10))
    # Something weak that follows a silence in the second half is more likely early than late.
    late = quiet[first + quiet >= count // 2]
    end = late[0] if late.size else quiet[-1]
    beyond = np.cumsum(np.maximum(smooth[: end + 1] - 3 * smooth.min(), 0)[::-1])[::-1]
    start = int(np.argmax(beyond <= negligible))
    return period * (first + (start + end) / 2 + 1) / count
