"""The fast path for inputs that are sampled on the even grid of the output times.

Every sample is a breaking point, so stepping would take a step for each, or one for each delay. But
such an input is a sum of shifted copies of one pulse. The response to that pulse takes few steps,
and the rest is a discrete convolution, which is exact for any delays.
"""

from dataclasses import replace

import numpy as np
from scipy.signal import oaconvolve

from realize._core.arrays import Array
from realize.simulation._network import Network
from realize.simulation._piecewise import Piecewise
from realize.simulation._problem import Problem
from realize.simulation._signals import Samples, even_spacing
from realize.simulation._solver import Solver

# With fewer changes of value than this in each input, stepping is as quick.
_FEWEST_CHANGES = 32
# The errors of many pulses add up.
_MARGIN = 1e-3
# The rounding of an FFT follows the largest values, and would drown the start of a steeper rise.
_MOST_GROWTH = 100


def convolved(
    problem: Problem, network: Network, memory: list[Piecewise], solver: Solver
) -> tuple[Array, int] | None:
    """What `solver.solve` would return, or None if this method does not suit the problem."""
    u, times = problem.u, problem.times
    if not isinstance(u, Samples) or u.intersample == "band_limited":
        return None
    if not np.array_equal(u.times[: len(times)], problem.t):
        return None
    values, step = u.values[: len(times)], even_spacing(times)
    changes = np.count_nonzero(np.diff(values, axis=0), axis=0)
    if step is None or changes.max(initial=0) < _FEWEST_CHANGES:
        return None
    rtol = max(_MARGIN * solver.limits.rtol, 1e-14)
    solver = replace(solver, limits=replace(solver.limits, rtol=rtol))
    knots = np.append(step * np.arange(3), 2 * times[-1])

    def pulse(place: int, heights: Array) -> list[Piecewise]:
        return [
            Piecewise.from_samples(knots, np.outer(np.arange(4) == place, heights), u.intersample)
        ]

    # The first sample has only the second half of its pulse. It goes with the history.
    total, steps = solver.solve(network, (pulse(0, values[0]), memory), times)
    at_rest = replace(network, signals=network.signals.copy())
    at_rest.signals["state"] = 0.0
    silence = [Piecewise.constant(np.zeros(sum(part.width for part in memory)), -times[-1], 0.0)]
    for index in np.flatnonzero(values[1:].any(axis=0)):
        unit = np.eye(values.shape[1])[index]
        kernels, more = solver.solve(at_rest, (pulse(1, unit), silence), times)
        steps += more
        for kernel, result in zip(kernels.T, total.T, strict=True):
            if not _add_convolution(result, kernel, values[1:, index]):
                return None
    return total, steps


def _add_convolution(result: Array, kernel: Array, samples: Array) -> bool:
    """Leading zeros are left out, so that they stay exact. False if the kernel grows too much."""
    sizes = np.abs(kernel)
    felt = sizes > 1e-18 * sizes.max()
    if not felt.any():
        return True
    first, last, onset = (
        np.argmax(sizes > 0),
        len(felt) - np.argmax(felt[::-1]),
        np.argmax(samples != 0),
    )
    start = np.argmax(felt)
    if sizes.max() > _MOST_GROWTH * sizes[: start + (len(sizes) - start + 1) // 2].max():
        return False
    if (count := len(result) - first - onset) > 0:
        part = oaconvolve(kernel[first:last][:count], samples[onset:][:count])[:count]
        result[first + onset :][: len(part)] += part
    return True
