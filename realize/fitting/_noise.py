"""How much of a residual is noise, and whether that is all of it."""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from realize._core.arrays import Array
from realize.fitting._policy import NOISE
from realize.fitting._problem import ResponseProblem


@dataclass(frozen=True)
class Noise:
    """The random part of a weighted residual. `cost` is its squared norm.

    `variance` is the cost that a needless parameter removes on average, and `variances` the same
    for each entry. For even, white noise that is the variance of one real observation. It is more
    if the noise is uneven, and `correlation` times as much if neighbouring samples share theirs.
    """

    cost: float
    variance: float
    variances: Array
    correlation: float


def estimate_noise(problem: ResponseProblem, residual: Array, parameter_count: int) -> Noise:
    """The noise in a residual, from the floor of its spectrum over the sample index.

    White noise makes that spectrum flat, and what the model missed adds lines to it. A residual
    that passes for coloured noise is noise as a whole.
    """
    spectrum = fft.fft(residual, axis=1, norm="ortho")
    power = np.abs(spectrum) ** 2
    floor = np.minimum(np.median(power, axis=1) / np.log(2), power.mean(axis=1))
    if not is_white(residual) or _effective_samples(residual) < NOISE.white_lags:
        # In white noise, the quietest stretch is only where the fit has absorbed it.
        floor = np.minimum(floor, _quietest_stretch(residual))
    is_floor = power <= NOISE.line_height * floor[:, None]
    flat = np.abs(fft.ifft(spectrum * is_floor, axis=1, norm="ortho")) ** 2
    # E|n|⁴ = 2 (E|n|²)² for complex Gaussian noise of even size.
    unevenness = (flat**2).mean(axis=1) / np.maximum(2 * flat.mean(axis=1) ** 2, 1e-300)
    share = parameter_count / problem.observations
    # Where terms crowd they absorb the noise, which makes the rest of the residual look spiky.
    margin = NOISE.spike_margin * (1 + (share / NOISE.overparametrized) ** 2)
    floor = np.minimum(floor, margin * _without_spikes(problem, residual))
    correlation = correlation_length(residual)
    if correlation > 1 and correlation * share < NOISE.most_absorbed_colour:
        floor, unevenness = power.mean(axis=1), np.ones(len(floor))
    else:
        correlation = 1.0
    if problem.stated_variance is not None:
        # Smoothed data has correlated errors, which only its stated uncertainty reveals.
        stated = (problem.stated_variance * problem.weights**2).mean(axis=1)
        floor = np.maximum(floor, np.minimum(stated, power.mean(axis=1)))
    absorbed = min(NOISE.absorbed * correlation * share, NOISE.most_absorbed)
    floor = floor / (1 - absorbed) + NOISE.rounding**2 / residual.size
    variances = correlation * floor * np.maximum(unevenness, 1) / 2
    cost, variance = floor.sum() * residual.shape[1], np.average(variances, weights=floor)
    return Noise(float(cost), float(variance), variances, correlation)


def _without_spikes(problem: ResponseProblem, residual: Array) -> Array:
    """The mean power of each row, as far as the medians of short runs of samples bear it out.

    Missed peaks leave spikes, whose spectrum is as flat as that of noise. Within a run, noise is
    constant before or after the weights, or proportional to the signal. The largest reading counts.
    """
    runs = residual.shape[1] // NOISE.run_length
    if not runs:
        return np.full(len(residual), np.inf)
    edges = np.linspace(0, residual.shape[1] - NOISE.run_length, runs + 1).astype(int)
    samples = edges[:, None] + np.arange(NOISE.run_length)
    power = np.abs(residual[:, samples]) ** 2
    shapes = (np.abs(rows[:, samples]) ** 2 for rows in (problem.weights, problem.target))
    readings = [np.median(power / (each + 1e-300), axis=2) * each.mean(axis=2) for each in shapes]
    return np.max([np.median(power, axis=2), *readings], axis=0).mean(axis=1) / np.log(2)


def _effective_samples(residual: Array) -> float:
    """The number of equal values that would hold the energy as evenly (Kish, 1965)."""
    power = np.abs(residual) ** 2
    return float(power.sum() ** 2 / ((power**2).sum() or 1.0))


def _kurtosis(residual: Array) -> float:
    """The fourth moment, over that of complex Gaussian noise of even size in each row."""
    power = np.abs(residual) ** 2
    return float((power**2).mean(axis=1).sum() / (2 * (power.mean(axis=1) ** 2).sum() or 1.0))


def _autocorrelation(residual: Array, lags: int) -> tuple[Array, Array]:
    """ρ at the lags from 1, pooled over the rows, and its variance for white noise of any size."""
    power, size = np.abs(residual) ** 2, fft.next_fast_len(residual.shape[1] + lags)
    power, residual = power / (total := power.sum() or 1.0), residual / np.sqrt(total)
    rho, variance = (
        fft.ifft((np.abs(fft.fft(rows, size, axis=1)) ** 2).sum(axis=0))[1 : lags + 1]
        for rows in (residual, power)
    )
    return rho, np.maximum(variance.real, 1e-12)


def is_white(residual: Array) -> bool:
    """The portmanteau test along frequency, with variances that allow for uneven noise."""
    rho, variance = _autocorrelation(residual, min(NOISE.white_lags, residual.shape[1] - 1))
    statistic = (np.abs(rho) ** 2 / variance).sum()
    return bool(statistic < len(rho) + NOISE.white_sigmas * np.sqrt(len(rho)))


def correlation_length(residual: Array) -> float:
    """Σ ρₖ over all lags k if the residual passes for coloured noise, and else 1.

    Drift and smoothing correlate neighbouring samples, but treat positive and negative times alike,
    so ρ is real and dies out. What a causal model missed lies at positive times and makes ρ turn,
    or it sits in a part of the band.
    """
    longest = min(int(NOISE.longest_colour * residual.shape[1]), NOISE.colour_lags)
    if not longest:
        return 1.0
    rho, variance = _autocorrelation(residual, 2 * longest + NOISE.white_lags)
    rho = rho[: residual.shape[1] // 2]
    spread = np.sqrt(variance[longest] * (1 + 2 * np.cumsum(rho.real[:longest] ** 2)))
    ended = np.flatnonzero(rho.real[:longest] < spread)
    is_even = _kurtosis(residual) <= NOISE.most_kurtosis
    if not ended.size or rho[0].real < NOISE.least_colour or not is_even:
        return 1.0
    # Bartlett's variance. The estimates at neighbouring lags are as correlated as the noise.
    reach, bartlett = ended[0] + 1, spread[ended[0]] ** 2
    beyond = rho[reach : 2 * reach + NOISE.white_lags]
    statistic = ((rho.imag[:reach] ** 2).sum() + (np.abs(beyond) ** 2).sum()) / bartlett
    count = reach / 2 + len(beyond)
    if statistic > count + NOISE.white_sigmas * np.sqrt(count * bartlett / variance[longest]):
        return 1.0
    return float(1 + 2 * np.maximum(rho.real[:reach], 0).sum())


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
