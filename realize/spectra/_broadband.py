"""The response from one evenly sampled record whose input is not a multisine.

Step and pulse tests use the empirical transfer function estimate (ETFE), the quotient of two
Fourier transforms. Other inputs use the local rational method: over a few neighbouring bins of the
DFT, D Y = N U + M holds with polynomials D, N and M of low degree. M takes up the transient and the
leakage. The local polynomial method has D = 1.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from realize._core.arrays import Array, chunks
from realize._core.notes import Note
from realize._core.text import engineering
from realize._estimation.intersample import Intersample
from realize.errors import InputError
from realize.measurements import TimeRecord
from realize.spectra._merge import SpectralEstimate, with_alias_variance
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
_DEGREE = 2
_SPARE_BINS = 7
# A denominator costs a little bias, so it must shrink the residual variance to this share.
_RATIONAL_GAIN = 0.25
# An input excites a band in which it has this share of its mean power.
_EXCITED = 1e-3
# The errors of two local parabolas part once they lie this share of a window apart.
_INDEPENDENT_SHIFT = 0.3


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
        estimate = _local_estimate(u, y, dt, bins, thin=omega is None)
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
        # An input is unknown where the standard error of every output is too large to be of use.
        errors = np.sqrt(variance)
        largest = np.max(np.abs(values) - 3 * errors, axis=0, initial=0)
        is_vague = (errors > _LARGEST_ERROR * largest).all(axis=1, keepdims=True)
        variance = np.where(is_vague & largest.any(axis=0), np.inf, variance)
    left_out = ~np.isfinite(variance).any(axis=(1, 2))
    if left_out.any():
        hz = estimate.omega[left_out] / (2 * np.pi)
        low, high = engineering(hz[0], "Hz", 3), engineering(hz[-1], "Hz", 3)
        text = (
            f"{left_out.sum()} of {len(left_out)} frequencies, between {low} and {high}, "
            "are left out: the input does not excite them enough."
        )
        notes.append(Note("not_excited", text))
    elif method == "etfe" and omega is None:
        notes.append(Note("not_excited", "Frequencies that the input lacks are left out."))
    estimate = SpectralEstimate(estimate.omega, values, variance)[~left_out]
    return with_alias_variance(estimate, dt, hows), notes


def _dft_bins(count: int, dt: float, omega: Array | None) -> Array:
    last = (count - 1) // 2
    if omega is not None:
        return np.unique(np.clip(np.rint(omega * count * dt / (2 * np.pi)), 1, last).astype(int))
    even, low = np.linspace(1, last, _EVEN_BINS), np.geomspace(1, last, _LOW_BINS)
    spacing = even[1] - even[0]
    low = low[np.gradient(low) < spacing]
    return np.unique(np.rint(np.concatenate([low, even[even > low.max(initial=0)]])).astype(int))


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


def _narrowest_window(inputs: int) -> int:
    """The fewest bins that determine a local model and leave some to estimate the noise."""
    return (_DEGREE + 1) * (inputs + 1) + _DEGREE + _SPARE_BINS


def _local_estimate(u: Array, y: Array, dt: float, bins: Array, *, thin: bool) -> SpectralEstimate:
    """The response between the samples of `u` and `y` at some `bins` of their DFT.

    With `thin`, only bins with nearly independent errors are kept, as a fit takes them to be.
    """
    count, narrowest = len(u), _narrowest_window(u.shape[1])
    if count < (needed := 2 * narrowest + 4):
        raise InputError(
            f"{count} samples are too few for a frequency response: it takes {needed}. "
            "Record for longer, or pass the record to realize.fit."
        )
    require_independent(u)
    U, Y = (fft.rfft(signals - signals.mean(axis=0), axis=0) for signals in (u, y))
    values = np.zeros((len(bins), y.shape[1], u.shape[1]), dtype=complex)
    variance = np.zeros(values.shape)
    spacing = np.gradient(bins) if len(bins) > 1 else np.ones(1)
    widest = np.minimum(np.maximum(2 * narrowest, 1.5 * spacing), len(U) - 2)
    widths = np.empty(values.shape[:2])
    for i, output in enumerate(Y.T):
        values[:, i], variance[:, i], widths[:, i] = _adaptive_fit(U, output, bins, widest)
    variance = np.where(_is_excited(u, bins, narrowest)[:, None], variance, np.inf)
    estimate = SpectralEstimate(2 * np.pi * bins / (count * dt), values, variance)
    return estimate[_independent_rows(estimate, bins, widths.min(axis=1))] if thin else estimate


def _independent_rows(estimate: SpectralEstimate, bins: Array, widths: Array) -> list[int]:
    """Rows whose windows overlap little. The lowest bins and sharp resonances are kept too."""
    rows, steps = [0], np.minimum(_INDEPENDENT_SHIFT * widths, bins / 3)
    for row in range(1, len(bins)):
        new, old = estimate.values[row], estimate.values[rows[-1]]
        least = np.maximum(0.25 * np.abs(new * old), 100 * estimate.variance[row])
        if bins[row] - bins[rows[-1]] >= steps[row] or (np.abs(new - old) ** 2 > least).any():
            rows.append(row)
    return rows


def _is_excited(u: Array, bins: Array, width: int) -> Array:
    """For each bin and input, whether the input has enough power around that bin."""
    # The taper keeps the leakage of a chirp or a slow signal from passing for excitation.
    ramp = np.minimum(np.arange(len(u)), np.arange(len(u))[::-1]) / (0.05 * len(u))
    taper = np.sin(np.pi / 2 * np.minimum(ramp, 1))[:, None] ** 2
    power = np.abs(fft.rfft((u - u.mean(axis=0)) * taper, axis=0)) ** 2
    # A trend or a few large steps put most of the power into the first bins.
    usual = power[min(width, len(power) // 50) :].mean(axis=0)
    return uniform_filter1d(power, width // 2, axis=0)[bins] > _EXCITED * usual


def _adaptive_fit(U: Array, Y: Array, bins: Array, widest: Array) -> tuple[Array, ...]:
    """Values, variances and widths of windows that double while they agree with the narrower."""
    width = narrowest = _narrowest_window(U.shape[1])
    values, variance, noise = _local_fit(U, Y, bins, width)
    growing, widths = np.arange(len(bins)), np.full(len(bins), width)
    while (growing := growing[widest[growing] >= 2 * width]).size:
        slack = 1 + 2.5 / np.sqrt(width - narrowest + _SPARE_BINS)
        width *= 2
        new_values, new_variance, new_noise = _local_fit(U, Y, bins[growing], width)
        # The wider window knows the noise better, so it also sets the scale of the comparison.
        scale = np.maximum(new_noise / noise[growing], 1)[:, None]
        close = np.abs(new_values - values[growing]) ** 2 <= 3 * scale * variance[growing]
        agrees = close.all(axis=1) & (new_noise <= slack**2 * noise[growing])
        growing = growing[agrees]
        values[growing], variance[growing] = new_values[agrees], new_variance[agrees]
        noise[growing], widths[growing] = new_noise[agrees], width
    return values, variance, widths


def _local_fit(U: Array, Y: Array, bins: Array, width: int) -> tuple[Array, Array, Array]:
    """Values, variances and noise variances by the better of the polynomial and rational model."""
    values = np.empty((len(bins), U.shape[1]), dtype=complex)
    variance, noise = np.empty(values.shape), np.empty(len(bins))
    for part in chunks(len(bins), 4 * width * _narrowest_window(U.shape[1])):
        first = np.clip(bins[part] - width // 2, 1, len(U) - 1 - width)
        window = first[:, None] + np.arange(width)
        powers = ((window - bins[part, None]) / width)[:, :, None] ** np.arange(_DEGREE + 1)
        inputs, output = U[window], Y[window][:, :, None]
        slopes = (inputs[:, :, :, None] * powers[:, :, None, 1:]).reshape(*window.shape, -1)
        plain = _regressions([powers, slopes], inputs, output)
        rational = _regressions([powers, slopes, output * powers[:, :, 1:]], inputs, output)
        better = rational[2] < _RATIONAL_GAIN * plain[2]
        values[part] = np.where(better[:, None], rational[0], plain[0])
        variance[part] = np.where(better[:, None], 2 * rational[1], plain[1])
        noise[part] = np.where(better, rational[2], plain[2])
    return values, variance, noise


def _regressions(others: list[Array], inputs: Array, output: Array) -> tuple[Array, Array, Array]:
    """The coefficients of `inputs` in each regression, their variances, and that of the noise."""
    table = np.concatenate([*others, inputs, output], axis=2)
    (count, width, columns), m = table.shape, inputs.shape[2]
    norms = np.linalg.norm(table, axis=1)
    norms[norms == 0] = 1.0
    # A trace of ridge, since exact data of low order leaves the polynomials a common factor.
    ridge = np.broadcast_to(1e-13 * np.eye(columns), (count, columns, columns))
    R = np.asarray(np.linalg.qr(np.concatenate([table / norms[:, None], ridge], axis=1), mode="r"))
    inverse = np.linalg.inv(R[:, -m - 1 : -1, -m - 1 : -1]) / norms[:, -m - 1 : -1, None]
    values = (inverse @ R[:, -m - 1 : -1, -1:])[:, :, 0] * norms[:, -1:]
    noise = np.abs(R[:, -1, -1] * norms[:, -1]) ** 2 / (width - columns + 1)
    return values, noise[:, None] * (np.abs(inverse) ** 2).sum(axis=2), noise
