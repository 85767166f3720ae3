"""Synthetic experiments, computed from partial fractions and not by the code under test."""

from dataclasses import dataclass

import numpy as np
from scipy import signal


@dataclass(frozen=True)
class Plant:
    """e^(−delay·s) numerator(s) / denominator(s), with simple poles."""

    numerator: tuple
    denominator: tuple
    delay: float = 0.0

    def __call__(self, s):
        rational = np.polyval(self.numerator, s) / np.polyval(self.denominator, s)
        return rational * np.exp(-self.delay * s)

    def _modes(self):
        poles = np.roots(self.denominator).astype(complex)
        slopes = np.polyval(np.polyder(self.denominator), poles)
        return zip(np.polyval(self.numerator, poles) / slopes, poles, strict=True)

    def step(self, t):
        """The response to a unit step at 0."""
        late = np.maximum(t - self.delay, 0)
        y = sum(r * (np.expm1(p * late) / p if p else late) for r, p in self._modes()).real
        proper = len(self.numerator) == len(self.denominator)
        return y + proper * self.numerator[0] / self.denominator[0] * (t >= self.delay)

    def held(self, u, dt=1.0):
        """The response to held samples, from rest with no input."""
        return signal.fftconvolve(np.diff(u, prepend=0), self.step(dt * np.arange(len(u))))[
            : len(u)
        ]

    def linear(self, u, dt=1.0):
        """The response to straight lines between samples, from equilibrium with the first one."""
        late = np.maximum(dt * np.arange(len(u)) - self.delay, 0)
        ramp = sum(r * (np.expm1(p * late) / p - late) / p for r, p in self._modes()).real
        return np.convolve(np.diff(np.diff(u) / dt, prepend=0), ramp)[: len(u)]

    def sines(self, t, omega, phases):
        """The response to Σ cos(ωt + φ), switched on at 0."""
        late, start = np.maximum(t - self.delay, 0)[:, None], np.exp(1j * phases)
        return sum(
            (r * start / (1j * omega - p) * (np.exp(1j * omega * late) - np.exp(p * late))).real
            for r, p in self._modes()
        ).sum(axis=1)


def lags(gain, *time_constants, delay=0.0):
    denominator = np.poly([-1 / each for each in time_constants]) * np.prod(time_constants)
    return Plant((gain,), tuple(denominator), delay)


def prbs(count, clock=1, seed=0):
    levels = np.random.default_rng(seed).choice([-1.0, 1.0], count // clock + 1)
    return np.repeat(levels, clock)[:count]


def noisy(y, share, seed=0, pole=0.0):
    """With noise of `share` times the standard deviation of `y`, coloured by a real `pole`."""
    white = np.random.default_rng(seed + 1000).standard_normal(len(y) + 2000)
    noise = signal.lfilter([np.sqrt(1 - pole**2)], [1, -pole], white)[2000:]
    return y + share * y.std() * noise
