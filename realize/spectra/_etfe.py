"""The empirical transfer function estimate: the quotient of two Fourier transforms."""

import numpy as np
from scipy import fft

from realize._core.arrays import Array
from realize.spectra._merge import Estimate

# An input is quiet while it stays within this share of its range.
_QUIET = 0.03
_MOST_STEPS = 8
_NEIGHBOURS = 8


def quiet_ends(u: Array) -> tuple[int, int]:
    """The numbers of samples before the input first moves and after it last does."""
    band = _QUIET * np.ptp(u)
    return int(np.argmax(np.abs(u - u[0]) > band)), int(np.argmax(np.abs(u[::-1] - u[-1]) > band))


def is_step_test(u: Array) -> bool:
    """Whether the input is a few steps or a short pulse, and then rests."""
    head, tail = quiet_ends(u)
    steps = np.count_nonzero(np.abs(np.diff(u)) > _QUIET * np.ptp(u))
    if 0 < steps <= _MOST_STEPS and np.ptp(u[: max(head, 1)]) == 0:
        return tail >= 0.1 * len(u)
    return head >= 2 and tail >= 0.5 * len(u)


def step_estimate(u: Array, y: Array, dt: float, bins: Array) -> tuple[Estimate, bool]:
    """The quotient for the increments, which has no leakage if the output has settled.

    Also returns whether it has.
    """
    count, (head, tail) = len(u), quiet_ends(u)
    tail = max(tail // 8, 4)
    ramp = np.arange(tail) - (tail - 1) / 2
    slope = ramp @ y[-tail:] / (ramp @ ramp)
    noise = np.mean(np.diff(y[-4 * tail :], 2, axis=0) ** 2, axis=0) / 6
    scatter = np.sum((y[-tail:] - y[-tail:].mean(axis=0) - np.outer(ramp, slope)) ** 2, axis=0)
    noise = np.maximum(noise, scatter / (tail - 2))
    # Levels averaged over the quiet ends keep one noisy sample from spreading over all bins.
    levelled = y.copy()
    levelled[:head], levelled[-tail:] = y[:head].mean(axis=0), y[-tail:].mean(axis=0)
    U = fft.rfft(np.diff(u, prepend=u[0]))[bins]
    Y = fft.rfft(np.diff(levelled, axis=0, prepend=levelled[:1]), axis=0)[bins]
    angles = 2 * np.pi * bins[:, None] / count
    variance = noise * (4 * np.sin(angles / 2) ** 2 * (count - head - tail) + 1 / head + 1 / tail)
    # What is still to come, if the present slope fades over a third of the record.
    rising = np.maximum(slope**2 - 4 * noise / (ramp @ ramp), 0)
    variance = variance + 2 * rising / ((3 / count) ** 2 + angles**2)
    settled = bool((np.sqrt(rising) * count / 3 <= 0.02 * np.ptp(y, axis=0)).all())
    excited = np.abs(U) > 0.03 * np.abs(U).max()
    return _quotient(2 * np.pi * bins / (count * dt), U, Y, variance, excited), settled


def plain_estimate(u: Array, y: Array, dt: float, bins: Array | None) -> Estimate:
    """The quotient at `bins`, or wherever the input has energy. Leakage counts as noise."""
    count = len(u)
    U, Y = fft.rfft(u - u.mean()), fft.rfft(y - y.mean(axis=0), axis=0)
    power = np.abs(U) ** 2
    excited = power > 1e-2 * np.average(power, weights=power > 1e-2 * power.mean())
    bins = np.flatnonzero(excited[: (count + 1) // 2]) if bins is None else bins
    width = min(2 * _NEIGHBOURS + 1, len(U) - 1)
    near = np.clip(bins - _NEIGHBOURS, 1, len(U) - width)[:, None] + np.arange(width)
    # The scatter about a response that is a straight line over the neighbouring bins.
    basis = np.linalg.qr(np.stack([U[near], U[near] * (near - bins[:, None])], axis=2))[0]
    residual = Y[near] - basis @ (basis.conj().transpose(0, 2, 1) @ Y[near])
    variance = (np.abs(residual) ** 2).sum(axis=1) / (width - 2)
    return _quotient(2 * np.pi * bins / (count * dt), U[bins], Y[bins], variance, excited[bins])


def _quotient(omega: Array, U: Array, Y: Array, variance: Array, excited: Array) -> Estimate:
    divisor = np.where(excited, U, 1.0)[:, None]
    variance = np.where(excited[:, None], variance / np.abs(divisor) ** 2, np.inf)
    return Estimate(omega, (Y / divisor)[:, :, None], variance[:, :, None])
