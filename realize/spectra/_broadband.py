"""The response from one evenly sampled record whose input is not a multisine.

Step and pulse tests use the empirical transfer function estimate (ETFE), the quotient of two
Fourier transforms. Other inputs use the methods of `_local`.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from realize._core.arrays import Array
from realize._core.notes import Note
from realize._core.text import engineering
from realize._estimation.intersample import Intersample
from realize.errors import InputError
from realize.measurements import TimeRecord
from realize.spectra._local import local_estimate, narrowest_window
from realize.spectra._merge import SpectralEstimate
from realize.spectra._sampling import spectral_factors

# The default frequencies: so many evenly spaced, and a logarithmic grid under them.
_EVEN_BINS, _LOW_BINS = 1000, 250
# A value says nothing once its standard error exceeds this share of the largest gain.
_LARGEST_ERROR = 0.3
# An input is quiet while it stays within this share of its range.
_QUIET = 0.03
_MOST_STEPS = 8
# The noise of the plain ETFE is judged from so many bins to each side.
_NEIGHBOURS = 8


def broadband_estimate(
    record: TimeRecord, hows: Sequence[Intersample], method: str, omega: Array | None
) -> tuple[SpectralEstimate, list[Note]]:
    """The estimate, in which the columns of constant inputs are unknown, and notes."""
    moving = np.flatnonzero(np.ptp(record.u, axis=0) > 0)
    u, y, dt = record.u[:, moving], record.y, record.dt
    bins, settled = _dft_bins(len(u), dt, omega), True
    if method == "etfe" and len(moving) > 1:
        raise InputError(
            "The ETFE cannot tell inputs apart that move in the same record. Use method='local'."
        )
    if method != "local" and len(moving) == 1 and _is_step_test(u[:, 0]):
        estimate, settled = _step_etfe(u[:, 0], y, dt, bins)
        text = "ETFE of the increments, for a step or pulse test that starts in a steady state."
    elif method == "etfe":
        estimate = _plain_etfe(u[:, 0], y, dt, None if omega is None else bins)
        text = "ETFE, which is exact only for whole periods in a steady state."
    else:
        _require_separable(u)
        estimate = local_estimate(u, y, dt, bins, thin=omega is None)
        text = "Local polynomial and rational estimate, with a model of the transient."
    notes = [Note("method", text)]
    if not settled:
        text = (
            "The output has not settled, so the lowest frequencies are uncertain. "
            "Record for longer, or pass the record itself to realize.fit."
        )
        notes.append(Note("not_settled", text))
    factors = spectral_factors(estimate.omega, dt, hows)[:, None, moving]
    values = np.zeros((len(estimate.omega), record.outputs, record.inputs), dtype=complex)
    variance = np.full(values.shape, np.inf)
    values[:, :, moving] = estimate.values / factors
    variance[:, :, moving] = estimate.variance / np.abs(factors) ** 2
    if omega is None:
        variance[np.broadcast_to(_is_uninformative(values, variance), values.shape)] = np.inf
    left_out = ~np.isfinite(variance).any(axis=(1, 2))
    if left_out.any():
        low, high = (
            engineering(w / (2 * np.pi), "Hz", 3) for w in estimate.omega[left_out][[0, -1]]
        )
        text = (
            f"{left_out.sum()} of {len(left_out)} frequencies, between {low} and {high}, "
            "are left out: the input does not excite them enough."
        )
        notes.append(Note("not_excited", text))
    elif method == "etfe" and omega is None:
        notes.append(Note("not_excited", "Frequencies that the input lacks are left out."))
    return SpectralEstimate(estimate.omega, values, variance)[~left_out], notes


def _dft_bins(count: int, dt: float, omega: Array | None) -> Array:
    last = (count - 1) // 2
    if omega is not None:
        return np.unique(np.clip(np.rint(omega * count * dt / (2 * np.pi)), 1, last).astype(int))
    even, low = np.linspace(1, last, _EVEN_BINS), np.geomspace(1, last, _LOW_BINS)
    spacing = even[1] - even[0]
    low = low[np.gradient(low) < spacing]
    return np.unique(np.rint(np.concatenate([low, even[even > low.max(initial=0)]])).astype(int))


def _is_uninformative(values: Array, variance: Array) -> Array:
    """By frequency and input: whether every output's standard error is too large to be of use."""
    errors = np.sqrt(variance)
    largest = np.max(np.abs(values) - 3 * errors, axis=0, initial=0)
    return (errors > _LARGEST_ERROR * largest).all(axis=1, keepdims=True) & largest.any(axis=0)


def _require_separable(u: Array) -> None:
    needed = 2 * narrowest_window(u.shape[1]) + 4
    if len(u) < needed:
        raise InputError(
            f"{len(u)} samples are too few for a frequency response: it takes {needed}. "
            "Record for longer, or pass the record to realize.fit."
        )
    require_independent(u)


def require_independent(u: Array) -> None:
    """Refuse moving inputs of which one is a combination of the others."""
    if u.shape[1] > 1 and np.linalg.eigvalsh(np.corrcoef(u.T))[0] < 1e-8:
        raise InputError(
            "The inputs move together, so their effects cannot be told apart. "
            "Leave one out, or move them independently."
        )


def _quiet_ends(u: Array) -> tuple[int, int]:
    """The numbers of samples before the input first moves and after it last does."""
    band = _QUIET * np.ptp(u)
    return int(np.argmax(np.abs(u - u[0]) > band)), int(np.argmax(np.abs(u[::-1] - u[-1]) > band))


def _is_step_test(u: Array) -> bool:
    """Whether the input is a few steps or a short pulse, and then rests."""
    head, tail = _quiet_ends(u)
    steps = np.count_nonzero(np.abs(np.diff(u)) > _QUIET * np.ptp(u))
    if 0 < steps <= _MOST_STEPS and np.ptp(u[: max(head, 1)]) == 0:
        return tail >= 0.1 * len(u)
    return head >= 2 and tail >= 0.5 * len(u)


def _step_etfe(u: Array, y: Array, dt: float, bins: Array) -> tuple[SpectralEstimate, bool]:
    """The ETFE of the increments, and whether the output has settled. If so, nothing leaks."""
    count, (head, tail) = len(u), _quiet_ends(u)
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


def _plain_etfe(u: Array, y: Array, dt: float, bins: Array | None) -> SpectralEstimate:
    """The ETFE at `bins`, or wherever the input has energy. Leakage counts as noise."""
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


def _quotient(
    omega: Array, U: Array, Y: Array, variance: Array, excited: Array
) -> SpectralEstimate:
    divisor = np.where(excited, U, 1.0)[:, None]
    variance = np.where(excited[:, None], variance / np.abs(divisor) ** 2, np.inf)
    return SpectralEstimate(omega, (Y / divisor)[:, :, None], variance[:, :, None])
