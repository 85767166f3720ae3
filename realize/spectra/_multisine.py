"""Periodic test signals whose lines lie on the frequency grid of the record."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft
from scipy.optimize import minimize

from realize._core.arrays import Array, chunks, frozen, real
from realize._core.checks import number, positive, whole
from realize._core.files import PathLike, write_file
from realize._core.samples_csv import SIGNAL, samples_csv
from realize._core.text import engineering, plural
from realize.errors import InputError
from realize.spectra._lstfe import checked_lines

# The grid on which the peak is sought, for each cycle of the highest line.
_POINTS_PER_CYCLE = 8
# Restarts are tried while they add up to fewer points than this.
_RESTART_POINTS = 10_000
# Above this size of the grid, the search for phases is cut short.
_MOST_POINTS = 1 << 18


@dataclass(frozen=True, eq=False, repr=False)
class Multisine:
    """uⱼ(t) = level + Σₖ amplitudes[k, j] · cos(omega[k] t + phases[k]). Made by `multisine`.

    Call it with times to get the continuous signal, as `realize.simulate` does.

    Attributes
    ----------
    omega, hz, phases : ndarray, shape (lines,)
    amplitudes : ndarray, shape (lines, inputs)
    dt, level : float
    t, u : ndarray, shapes (n,) and (n, inputs)
        The samples of all periods. The first sample of the next period is not repeated.
    crest_factor : ndarray, shape (inputs,)
        Peak over root mean square of the samples, about `level`.
    """

    omega: Array
    amplitudes: Array
    phases: Array
    dt: float
    u: Array
    level: float = 0.0

    @property
    def hz(self) -> Array:
        return self.omega / (2 * np.pi)

    @cached_property
    def t(self) -> Array:
        return frozen(self.dt * np.arange(len(self.u)))

    @property
    def crest_factor(self) -> Array:
        return np.abs(self.u - self.level).max(axis=0) / self.u.std(axis=0)

    def __call__(self, t: ArrayLike) -> Array:
        """The signal at any times, with shape (*t.shape, inputs)."""
        times = real(t, "t")
        flat, values = times.ravel(), np.empty((times.size, self.amplitudes.shape[1]))
        for part in chunks(len(flat), len(self.omega)):
            values[part] = np.cos(np.outer(flat[part], self.omega) + self.phases) @ self.amplitudes
        return self.level + values.reshape(*times.shape, values.shape[1])

    def save(
        self, path: PathLike, *, header: bool = True, time: bool = True, overwrite: bool = False
    ) -> None:
        """Write the samples as CSV.

        Parameters
        ----------
        path : str or path-like
        header, time : bool
            Whether to write the headings, and the times. Many generators want neither.
        overwrite : bool
            Replace a file that is not an earlier test signal with headings.
        """
        count = self.u.shape[1]
        names = [f"u{j + 1}" if count > 1 else "u" for j in range(count)]
        text = samples_csv(self.t if time else None, self.u, names if header else None)
        write_file(path, text.encode(), SIGNAL, overwrite=overwrite)

    def __repr__(self) -> str:
        band = f"{engineering(self.hz[0], 'Hz')} to {engineering(self.hz[-1], 'Hz')}"
        return (
            f"<Multisine: {len(self.omega)} lines from {band}, {len(self.u)} samples, "
            f"crest factor {self.crest_factor.max():.2f}>"
        )


def multisine(
    *,
    hz: ArrayLike | None = None,
    omega: ArrayLike | None = None,
    period: float,
    dt: float,
    periods: int = 1,
    peak: float = 1.0,
    level: float = 0.0,
    inputs: int = 1,
    seed: int = 0,
) -> Multisine:
    """Design a sum of equal sines with a low crest factor.

    Each frequency moves to the nearest nonzero multiple of 1 / `period`, and duplicates are
    removed, as in (8.9) and (8.10) of [1]_.

    Parameters
    ----------
    hz, omega : array_like
        The wanted frequencies in Hz or in rad/s; give one.
    period, dt : float
        Seconds in one period and between samples. The period is rounded to whole samples.
    periods : int
        Repetitions. With two or more, the first can be left to the transient.
    peak, level : float
        Each input stays within level ± peak, and reaches one end.
    inputs : int
        The lines are dealt to the inputs in turn, so that one experiment tells them apart.
    seed : int
        Of the random starts in the search for phases.

    References
    ----------
    .. [1] B. Unger, Well-Posedness and Realization Theory for Delay Differential-Algebraic
       Equations, 2020.

    Examples
    --------
    >>> signal = multisine(hz=[0.09, 0.11, 0.52, 1.0], period=10, dt=0.01)
    >>> signal.hz.round(6).tolist(), signal.u.shape
    ([0.1, 0.5, 1.0], (1000, 1))
    """
    wanted, dt = checked_lines(hz, omega), positive(dt, "dt")
    if wanted is None:
        raise InputError("Give the frequencies of the lines: hz= in hertz, or omega= in rad/s.")
    count = max(round(positive(period, "period") / dt), 1)
    periods, inputs = whole(periods, "periods"), whole(inputs, "inputs")
    peak, spacing = positive(peak, "peak"), 2 * np.pi / (count * dt)
    centre = number(level, "level")
    if count * periods * inputs > 1e8:
        raise InputError(f"The signal has {count * periods:.3g} samples. Raise dt or shorten it.")
    nearest = np.unique(np.maximum(np.rint(wanted / spacing), 1))
    if 2 * nearest[-1] >= count:
        raise InputError(
            f"The line at {engineering(nearest[-1] / (count * dt), 'Hz')} is not below half the "
            f"sample rate, {engineering(0.5 / dt, 'Hz')}. Lower dt or the frequencies."
        )
    harmonics = nearest.astype(int)
    if len(harmonics) < inputs:
        raise InputError(
            f"The grid leaves {plural(len(harmonics), 'distinct line')} for {inputs} inputs. "
            "Ask for more frequencies or a longer period."
        )
    rng = np.random.default_rng(seed)
    phases, amplitudes = np.zeros(len(harmonics)), np.zeros((len(harmonics), inputs))
    samples = np.empty((count, inputs))
    for j in range(inputs):
        own = slice(j, None, inputs)
        phases[own] = _low_crest_phases(harmonics[own], rng)
        signal = _waveform(harmonics[own], phases[own], count)
        amplitudes[own, j] = peak / np.abs(signal).max()
        samples[:, j] = np.clip(amplitudes[j, j] * signal, -peak, peak)
    u = frozen(np.tile(samples + centre, (periods, 1)))
    lines = frozen(spacing * harmonics), frozen(amplitudes), frozen(phases)
    return Multisine(*lines, dt, u, centre)


def _waveform(harmonics: Array, phases: Array, count: int) -> Array:
    """Σ cos(2π k j / count + φₖ) for j = 0 … count − 1."""
    spectrum = np.zeros(count // 2 + 1, dtype=complex)
    spectrum[harmonics] = np.exp(1j * phases) * count / 2
    return fft.irfft(spectrum, count)


def _low_crest_phases(harmonics: Array, rng: np.random.Generator) -> Array:
    """Phases that minimise p-norms of rising order, from Schroeder's phases and random ones."""
    harmonics = harmonics // np.gcd.reduce(harmonics)
    count = fft.next_fast_len(_POINTS_PER_CYCLE * int(harmonics[-1]), real=True)
    rank = np.arange(len(harmonics))
    schroeder = -2 * np.pi * (rank * harmonics - np.cumsum(harmonics) + harmonics) / len(rank)
    starts = [schroeder, *rng.uniform(0, 2 * np.pi, (min(_RESTART_POINTS // count, 5), len(rank)))]
    iterations = 40 if count <= _MOST_POINTS else 4

    def log_norm(phases: Array, power: int) -> tuple[float, Array]:
        signal = _waveform(harmonics, phases, count)
        peak = np.abs(signal).max()
        odd_power = signal / peak
        square = np.maximum(odd_power**2, 0.01)
        for _ in range(power.bit_length() - 2):
            odd_power *= square
            square *= square
        total = odd_power @ signal
        slope = -(np.exp(1j * phases) * fft.rfft(odd_power)[harmonics].conj()).imag / total
        return np.log(peak) + np.log(total / peak) / power, slope

    def optimized_phases(phases: Array) -> Array:
        for power in (4, 16, 64, 256):
            options = {"maxiter": iterations, "gtol": 1e-9}
            phases = minimize(log_norm, phases, (power,), "L-BFGS-B", True, options=options).x
        return phases

    finished = [schroeder, *map(optimized_phases, starts)]
    return min(finished, key=lambda phases: np.abs(_waveform(harmonics, phases, 4 * count)).max())
