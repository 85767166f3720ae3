"""The least-squares transfer function estimate (lsTFE), and the search for a multisine's lines.

The method is Algorithm 5 of Unger, Well-Posedness and Realization Theory for Delay
Differential-Algebraic Equations, 2020, whose section 8.1 has the equations that are cited here.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft
from scipy.signal import find_peaks

from realize._core.arrays import Array, chunks, real
from realize._core.notes import Note
from realize._core.text import engineering, plural
from realize._estimation.intersample import Intersample, is_even
from realize.errors import InputError
from realize.measurements import TimeRecord
from realize.spectra._merge import SpectralEstimate, distinct_frequencies, with_alias_variance
from realize.spectra._sampling import spectral_factors

# The noise at a line is the mean power of the residual in this many bins to each side.
_NOISE_BINS = 10
# An input takes part in a line from this share of the strongest input's amplitude.
_LEAST_SHARE = 0.03
# A line reaches this share of the strongest one's amplitude.
_WEAKEST_LINE = 3e-3
# The share of the energy that lines may leave to noise.
_UNEXPLAINED = 5e-3
_MOST_LINES = 1500
# The window that separates lines off the DFT grid, and half its main lobe in bins.
_KAISER_BETA, _KAISER_LOBE = 20.0, 7


@dataclass(frozen=True)
class LineAmplitudes:
    """Complex amplitudes of inputs and outputs at each line, and the variances of both."""

    omega: Array
    u: Array
    y: Array
    u_variance: Array
    y_variance: Array
    dt: float
    hows: Sequence[Intersample]
    note: Note


def fit_lines(
    record: TimeRecord, hows: Sequence[Intersample], omega: Array, transient: float, ridge: float
) -> LineAmplitudes:
    """The amplitudes at `omega`, by least squares with an offset, in blocks of bounded size.

    The share `transient` of the record is left out. `ridge` is β of (8.6) over the diagonal of FᴴF.
    """
    omega, cut = omega[omega < np.pi / record.dt], transient * (record.t[-1] - record.t[0])
    if not omega.size:
        raise InputError(
            f"Every line is above half the sample rate of {record!r}. Check hz= or omega=."
        )
    kept = record.t >= record.t[0] + cut
    t, signals = record.t[kept], np.column_stack([record.u, record.y])[kept]
    count, lines = len(t), len(omega)
    if count < 2 * lines + 4:
        raise InputError(
            f"{count} samples after the transient are too few for {lines} lines. "
            "Record for longer, lower `transient`, or use fewer lines."
        )
    signals -= signals.mean(axis=0)
    gram, sums = _normal_equations(t, signals, np.append(0.0, omega))
    eigenvalues, vectors = np.linalg.eigh(gram)
    damped = np.maximum(eigenvalues, 0) + (ridge + 1e-15) * count / 2
    solution = vectors @ (vectors.T @ sums / damped[:, None])
    amplitudes = solution[: lines + 1] - 1j * np.vstack([0 * solution[:1], solution[lines + 1 :]])
    for part, base, turn in _exponentials(t, np.append(0.0, omega)):
        signals[part] -= (base @ (turn[:, None] * amplitudes)).real
    angles = omega * (t[-1] - t[0]) / (count - 1)
    noise = _noise_density(signals, angles) * count / (count - len(gram))
    spread = (vectors**2 / damped).sum(axis=1)
    variance = noise * (spread[1 : lines + 1] + spread[lines + 1 :])[:, None]
    u, y = np.hsplit(amplitudes[1:], [record.inputs])
    # The ridge shrinks the response, so it must not cancel in the quotient.
    u = u * (1 + ridge) * spectral_factors(omega, record.dt, hows)
    text = (
        f"lsTFE at {plural(lines, 'line')}, without the first {engineering(cut, 's', 3)}. "
        "Other frequencies are not excited, and are left out."
    )
    u_variance, y_variance = np.hsplit(variance, [record.inputs])
    note = Note("method", text)
    return LineAmplitudes(omega, u, y, u_variance, y_variance, record.dt, hows, note)


def _exponentials(t: Array, omega: Array) -> Iterator[tuple[slice, Array, Array]]:
    """e^(iωt) on each piece of `t`, as a matrix times one factor for each column."""
    even, step = is_even(t), (t[-1] - t[0]) / (len(t) - 1)
    base = np.empty((0, 0))
    for part in chunks(len(t), max(len(omega), 64)):
        if not even:
            base = np.exp(1j * np.outer(t[part] - t[part.start], omega))
        elif len(base) != part.stop - part.start:
            base = np.exp(1j * np.outer(step * np.arange(part.stop - part.start), omega))
        yield part, base, np.exp(1j * omega * (step * part.start if even else t[part.start] - t[0]))


def _normal_equations(t: Array, signals: Array, omega: Array) -> tuple[Array, Array]:
    """FᵀF and Fᵀ signals, where F holds the cosines and then the sines. ``omega[0]`` is zero."""
    same = np.zeros((len(omega), len(omega)), dtype=complex)
    mirrored, sums = same.copy(), np.zeros((len(omega), signals.shape[1]), dtype=complex)
    last = None
    for part, base, turn in _exponentials(t, omega):
        if base is not last:
            last, hermitian, symmetric = base, base.conj().T @ base, base.T @ base
        same += hermitian * np.outer(turn.conj(), turn)
        mirrored += symmetric * np.outer(turn, turn)
        sums += turn[:, None] * (base.T @ signals[part])
    mixed = (same + mirrored).imag[:, 1:]
    gram = np.block([[(same + mirrored).real, mixed], [mixed.T, (same - mirrored).real[1:, 1:]]])
    return gram / 2, np.vstack([sums.real, sums.imag[1:]])


def _noise_density(residual: Array, angles: Array) -> Array:
    """The variance of white noise that has the residual's power near `angles`, in rad/sample."""
    count = len(residual)
    bins = count // 2 + 1
    first = np.rint(angles * count / (2 * np.pi)).astype(int) - _NOISE_BINS
    near = np.clip(first, 1, max(bins - 2 * _NOISE_BINS - 1, 1))[:, None]
    near = np.minimum(near + np.arange(2 * _NOISE_BINS + 1), bins - 1)
    powers = [np.mean(np.abs(fft.rfft(column)[near]) ** 2, axis=1) for column in residual.T]
    return np.transpose(powers) / count


def response_at_lines(experiments: list[LineAmplitudes]) -> tuple[SpectralEstimate, bool]:
    """Solve Y = H U at each line, over all experiments that have it.

    Also returns whether the inputs move together at some line, so that they cannot be told apart.
    """
    omega, numbers = distinct_frequencies(np.concatenate([each.omega for each in experiments]))
    u, y, u_variance, y_variance = (
        np.concatenate([getattr(each, name) for each in experiments])
        for name in ("u", "y", "u_variance", "y_variance")
    )
    largest = np.abs(u).max(axis=0)
    size = np.abs(u) / np.where(largest > 0, largest, 1.0)
    least = np.maximum(_LEAST_SHARE * size.max(axis=1, keepdims=True), 1e-6)
    present = (size > least) & (np.abs(u) ** 2 > 16 * u_variance)
    values = np.zeros((len(omega), y.shape[1], u.shape[1]), dtype=complex)
    variance, confounded = np.full(values.shape, np.inf), False
    for line in range(len(omega)):
        rows = np.flatnonzero((numbers == line) & present.any(axis=1))
        used = np.flatnonzero(present[rows].any(axis=0))
        if not rows.size:
            continue
        inputs = u[np.ix_(rows, used)]
        if np.linalg.matrix_rank(inputs / np.linalg.norm(inputs, axis=0), 1e-3) < len(used):
            confounded = True
            continue
        for i, (output, noise) in enumerate(zip(y[rows].T, y_variance[rows].T, strict=True)):
            weights = 1 / np.sqrt(noise + 1e-6 * noise.max()) if noise.any() else 1 + noise
            inverse = np.linalg.pinv(weights[:, None] * inputs / largest[used]) * weights
            inverse /= largest[used, None]
            values[line, i, used] = gains = inverse @ output
            from_inputs = u_variance[np.ix_(rows, used)] @ np.abs(gains) ** 2
            variance[line, i, used] = np.abs(inverse) ** 2 @ (noise + from_inputs)
    estimate = SpectralEstimate(omega, values, variance)
    for each in experiments:
        own = np.searchsorted(omega, each.omega, "right") - 1
        variance[own] = with_alias_variance(estimate[own], each.dt, each.hows).variance
    return estimate, confounded


def find_lines(u: Array, dt: float) -> Array | None:
    """The frequencies in rad/s if the evenly sampled `u` is a sum of separate sines; else None."""
    spread = u.std(axis=0)
    u = (u[:, spread > 0] - u.mean(axis=0)[spread > 0]) / spread[spread > 0]
    # A log of whole periods may or may not repeat its first sample at the end.
    on_grid = [_grid_lines(u[:count]) for count in (len(u), len(u) - 1)]
    leftover, cycles = min(on_grid, key=lambda pair: pair[0])
    if leftover > 1e-12:
        # Lines slightly off the grid leak little, but enough to spoil a precise estimate.
        other_leftover, other = _off_grid_lines(u)
        if other_leftover < min(_UNEXPLAINED, 0.5 * leftover):
            leftover, cycles = other_leftover, other
    if leftover > _UNEXPLAINED or len(cycles) > _MOST_LINES:
        return None
    return 2 * np.pi * cycles / dt


def _is_strong(power: Array) -> Array:
    floor = 30 * np.quantile(power, 0.25)
    return power > max(_WEAKEST_LINE**2 * power.max(), floor)


def _grid_lines(u: Array) -> tuple[float, Array]:
    """The share of the energy off the lines of the DFT, and those lines in cycles per sample."""
    power = (np.abs(fft.rfft(u, axis=0)) ** 2).sum(axis=1)[: (len(u) + 1) // 2]
    power[0] = 0
    bins = np.flatnonzero(_is_strong(power))
    # Neighbours cannot be told apart once the transient is cut off, and steps and chirps have them.
    crowded = np.count_nonzero(np.diff(bins) == 1)
    if not bins.size or crowded > 0.5 * len(bins) or (bins[4:] - bins[:-4] == 4).any():
        return np.inf, bins
    return float(np.delete(power, bins).sum() / power.sum()), bins / len(u)


def _off_grid_lines(u: Array) -> tuple[float, Array]:
    """Like `_grid_lines`. Each frequency is the turn of its peak's phase within one sample."""
    count = len(u) - 1
    window = np.kaiser(count, _KAISER_BETA)[:, None]
    u = u - (window * u[:-1]).sum(axis=0) / window.sum()
    now, later = fft.rfft(window * u[:-1], axis=0), fft.rfft(window * u[1:], axis=0)
    power = (np.abs(now) ** 2).sum(axis=1)
    peaks = find_peaks(np.where(_is_strong(power), power, 0))[0]
    if not 0 < len(peaks) <= _MOST_LINES or np.diff(peaks, prepend=0).min() < _KAISER_LOBE:
        return np.inf, peaks
    cycles = np.angle((later[peaks] * now[peaks].conj()).sum(axis=1)) / (2 * np.pi)
    near = np.minimum(peaks[:, None] + np.arange(-_KAISER_LOBE, _KAISER_LOBE + 1), len(now) - 1)
    offsets = near - cycles[:, None] * count
    root = np.sqrt(_KAISER_BETA**2 - (np.pi * offsets) ** 2 + 0j)
    lobes = (np.sinh(root) / root).real * np.exp(-1j * np.pi * offsets * (count - 1) / count)
    lobes /= lobes[:, _KAISER_LOBE, None]
    np.subtract.at(now, near, lobes[:, :, None] * now[peaks][:, None])
    return float((np.abs(now) ** 2).sum() / power.sum()), cycles


def checked_lines(hz: ArrayLike | None, omega: ArrayLike | None) -> Array | None:
    """Sorted, distinct, positive frequencies in rad/s; None if neither was given."""
    if hz is not None and omega is not None:
        raise InputError("Give the frequencies once: hz= in hertz, or omega= in rad/s.")
    given, name, factor = (omega, "omega", 1.0) if hz is None else (hz, "hz", 2 * np.pi)
    if given is None:
        return None
    values = np.unique(real(given, name))
    if not values.size or values[0] <= 0:
        raise InputError(f"{name} is {given!r}. Give one or more frequencies above zero.")
    return factor * values
