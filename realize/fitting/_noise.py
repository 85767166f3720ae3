"""How much of a residual is noise."""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from realize._core.arrays import Array
from realize.fitting._policy import NOISE
from realize.fitting._problem import ResponseProblem


@dataclass(frozen=True)
class Noise:
    """The part of a weighted residual that is uncorrelated from one sample to the next.

    `cost` is its squared norm. `variance` is that of one real observation, and `variances` the
    same for each entry. Both are averaged with the noise's own energy, since that is what a
    spurious parameter can gain where noise is uneven.
    """

    cost: float
    variance: float
    variances: Array


def estimate_noise(problem: ResponseProblem, residual: Array, parameter_count: int) -> Noise:
    """The noise in a residual, from the floor of its spectrum over the sample index.

    White noise makes that spectrum flat, and what the model missed adds lines to it.
    """
    count = residual.shape[1]
    spectrum = fft.fft(residual, axis=1, norm="ortho")
    power = np.abs(spectrum) ** 2
    floor = np.minimum(np.median(power, axis=1) / np.log(2), power.mean(axis=1))
    floor = np.minimum(floor, _quietest_stretch(residual))
    is_floor = power <= NOISE.line_height * floor[:, None]
    flat = np.abs(fft.ifft(spectrum * is_floor, axis=1, norm="ortho")) ** 2
    mean = flat.mean(axis=1)
    # E|n|⁴ = 2 (E|n|²)² for complex Gaussian noise of even size.
    unevenness = np.maximum((flat**2).mean(axis=1) / np.maximum(2 * mean**2, 1e-300), 1)
    if problem.stated_variance is not None:
        # Smoothed data has correlated errors, which only its stated uncertainty reveals.
        stated = (problem.stated_variance * problem.weights**2).mean(axis=1)
        floor = np.maximum(floor, np.minimum(stated, power.mean(axis=1)))
    absorbed = min(NOISE.absorbed * parameter_count / problem.observations, NOISE.most_absorbed)
    floor = floor / (1 - absorbed) + NOISE.rounding**2 / residual.size
    variances = floor * unevenness / 2
    return Noise(
        cost=float(floor.sum() * count),
        variance=float(np.average(variances, weights=floor)),
        variances=variances,
    )


def roughness(residual: Array) -> Array:
    """For each row: the energy of white noise with its fourth differences, at most its own."""
    energy = (np.abs(residual) ** 2).sum(axis=1)
    if residual.shape[1] <= 4:
        return energy
    differences = np.abs(np.diff(residual, 4, axis=1)) ** 2
    # 70 = 1 + 16 + 36 + 16 + 1 is the variance of a fourth difference of unit white noise.
    return np.minimum(differences.mean(axis=1) * residual.shape[1] / 70, energy)


def _quietest_stretch(residual: Array) -> Array:
    """An upper confidence limit on the floor, from the part of the spectrum that holds least."""
    count = residual.shape[1]
    ramp = (np.arange(count) + 0.5) / count
    window = np.sin(np.pi / 2 * np.minimum(NOISE.tapers * np.minimum(ramp, 1 - ramp), 1)) ** 2
    power = np.abs(fft.fft(residual * window, axis=1)) ** 2 / (window**2).sum()
    width = max(count // NOISE.stretches, 1)
    quietest = uniform_filter1d(power, width, axis=1, mode="wrap").min(axis=1)
    return np.maximum(quietest, 0) * np.exp(NOISE.stretch_sigmas / np.sqrt(width))
