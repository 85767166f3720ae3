"""Phases that give a sum of equal sines a low peak."""

import numpy as np
from scipy import fft
from scipy.optimize import minimize

from realize._core.arrays import Array

_POINTS_PER_CYCLE = 8
# Restarts are tried while they add up to fewer points than this.
_RESTART_POINTS = 10_000
_MOST_POINTS = 1 << 18


def waveform(harmonics: Array, phases: Array, count: int) -> Array:
    """Σ cos(2π k j / count + φₖ) for j = 0 … count − 1."""
    spectrum = np.zeros(count // 2 + 1, dtype=complex)
    spectrum[harmonics] = np.exp(1j * phases) * count / 2
    return fft.irfft(spectrum, count)


def low_crest_phases(harmonics: Array, rng: np.random.Generator) -> Array:
    """Minimise p-norms of rising order, from Schroeder's phases and from random ones.

    The norms tend to the peak (Guillaume, Schoukens, Pintelon and Kollár, 1991).
    """
    harmonics = harmonics // np.gcd.reduce(harmonics)
    count = fft.next_fast_len(_POINTS_PER_CYCLE * int(harmonics[-1]), real=True)
    rank = np.arange(len(harmonics))
    schroeder = -2 * np.pi * (rank * harmonics - np.cumsum(harmonics) + harmonics) / len(rank)
    starts = [schroeder, *rng.uniform(0, 2 * np.pi, (min(_RESTART_POINTS // count, 5), len(rank)))]
    iterations = 40 if count <= _MOST_POINTS else 4

    def log_norm(phases: Array, power: int) -> tuple[float, Array]:
        signal = waveform(harmonics, phases, count)
        peak = np.abs(signal).max()
        odd_power = signal / peak
        square = np.maximum(odd_power**2, 0.01)
        for _ in range(power.bit_length() - 2):
            odd_power *= square
            square *= square
        total = odd_power @ signal
        slope = -(np.exp(1j * phases) * fft.rfft(odd_power)[harmonics].conj()).imag / total
        return np.log(peak) + np.log(total / peak) / power, slope

    def descended(phases: Array) -> Array:
        for power in (4, 16, 64, 256):
            options = {"maxiter": iterations, "gtol": 1e-9}
            phases = minimize(log_norm, phases, (power,), "L-BFGS-B", True, options=options).x
        return phases

    finished = [schroeder, *map(descended, starts)]
    return min(finished, key=lambda phases: np.abs(waveform(harmonics, phases, 4 * count)).max())
