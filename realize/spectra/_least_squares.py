"""The least-squares transfer function estimate, lsTFE: Algorithm 5 of Unger's thesis."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft

from realize._core.arrays import Array, chunks
from realize._estimation.intersample import is_even
from realize.errors import InputError
from realize.spectra._merge import Estimate, distinct

# The noise at a line is the mean power of the residual in this many bins to each side.
_NOISE_BINS = 10
# An input takes part in a line from this share of the strongest input's amplitude.
_PRESENT = 0.03


@dataclass(frozen=True)
class Lines:
    """Complex amplitudes of inputs and outputs at each line, and the variances of both."""

    omega: Array
    u: Array
    y: Array
    u_variance: Array
    y_variance: Array


def fit_lines(t: Array, u: Array, y: Array, omega: Array, regularization: float) -> Lines:
    """Fit an offset and the sines to each signal, in pieces of bounded size.

    `regularization` is β of (8.6) over the diagonal of FᴴF.
    """
    count, lines = len(t), len(omega)
    if count < 2 * lines + 4:
        raise InputError(
            f"{count} samples after the transient are too few for {lines} lines. "
            "Record for longer, lower `transient`, or use fewer lines."
        )
    signals = np.column_stack([u, y])
    signals -= signals.mean(axis=0)
    gram, sums = _normal_equations(t, signals, np.append(0.0, omega))
    eigenvalues, vectors = np.linalg.eigh(gram)
    damped = np.maximum(eigenvalues, 0) + (regularization + 1e-15) * count / 2
    solution = vectors @ (vectors.T @ sums / damped[:, None])
    amplitudes = solution[: lines + 1] - 1j * np.vstack([0 * solution[:1], solution[lines + 1 :]])
    for part, base, turn in _bases(t, np.append(0.0, omega)):
        signals[part] -= (base @ (turn[:, None] * amplitudes)).real
    noise = (
        noise_density(signals, omega * (t[-1] - t[0]) / (count - 1)) * count / (count - len(gram))
    )
    spread = (vectors**2 / damped).sum(axis=1)
    variance = noise * (spread[1 : lines + 1] + spread[lines + 1 :])[:, None]
    m = u.shape[1]
    return Lines(omega, amplitudes[1:, :m], amplitudes[1:, m:], variance[:, :m], variance[:, m:])


def _bases(t: Array, omega: Array) -> Iterator[tuple[slice, Array, Array]]:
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
    """For the cosines of all `omega`, and then the sines of all but the first, which is zero."""
    same = np.zeros((len(omega), len(omega)), dtype=complex)
    mirrored, sums = same.copy(), np.zeros((len(omega), signals.shape[1]), dtype=complex)
    last = None
    for part, base, turn in _bases(t, omega):
        if base is not last:
            last, hermitian, symmetric = base, base.conj().T @ base, base.T @ base
        same += hermitian * np.outer(turn.conj(), turn)
        mirrored += symmetric * np.outer(turn, turn)
        sums += turn[:, None] * (base.T @ signals[part])
    mixed = (same + mirrored).imag[:, 1:]
    gram = np.block([[(same + mirrored).real, mixed], [mixed.T, (same - mirrored).real[1:, 1:]]])
    return gram / 2, np.vstack([sums.real, sums.imag[1:]])


def noise_density(residual: Array, angles: Array) -> Array:
    """The variance of white noise that has the residual's power near `angles`, in rad/sample."""
    count = len(residual)
    bins = count // 2 + 1
    first = np.rint(angles * count / (2 * np.pi)).astype(int) - _NOISE_BINS
    near = np.clip(first, 1, max(bins - 2 * _NOISE_BINS - 1, 1))[:, None]
    near = np.minimum(near + np.arange(2 * _NOISE_BINS + 1), bins - 1)
    powers = [np.mean(np.abs(fft.rfft(column)[near]) ** 2, axis=1) for column in residual.T]
    return np.transpose(powers) / count


def quotients(experiments: list[Lines]) -> tuple[Estimate, Array]:
    """Solve Y = H U at each line, over all experiments that have it.

    Also returns the lines at which the inputs move together, so that they cannot be told apart.
    """
    omega, numbers = distinct(np.concatenate([each.omega for each in experiments]))
    u, y, u_variance, y_variance = (
        np.concatenate([getattr(each, name) for each in experiments])
        for name in ("u", "y", "u_variance", "y_variance")
    )
    largest = np.abs(u).max(axis=0)
    size = np.abs(u) / np.where(largest > 0, largest, 1.0)
    present = (size > np.maximum(_PRESENT * size.max(axis=1, keepdims=True), 1e-6)) & (
        np.abs(u) ** 2 > 16 * u_variance
    )
    values = np.zeros((len(omega), y.shape[1], u.shape[1]), dtype=complex)
    variance, confounded = np.full(values.shape, np.inf), []
    for line in range(len(omega)):
        rows = np.flatnonzero((numbers == line) & present.any(axis=1))
        used = np.flatnonzero(present[rows].any(axis=0))
        if not rows.size:
            continue
        inputs = u[np.ix_(rows, used)]
        if np.linalg.matrix_rank(inputs / np.linalg.norm(inputs, axis=0), 1e-3) < len(used):
            confounded.append(omega[line])
            continue
        for i, (output, noise) in enumerate(zip(y[rows].T, y_variance[rows].T, strict=True)):
            weights = 1 / np.sqrt(noise + 1e-6 * noise.max()) if noise.any() else 1 + noise
            inverse = np.linalg.pinv(weights[:, None] * inputs / largest[used]) * weights
            inverse /= largest[used, None]
            values[line, i, used] = gains = inverse @ output
            from_inputs = u_variance[np.ix_(rows, used)] @ np.abs(gains) ** 2
            variance[line, i, used] = np.abs(inverse) ** 2 @ (noise + from_inputs)
    return Estimate(omega, values, variance), np.array(confounded)
