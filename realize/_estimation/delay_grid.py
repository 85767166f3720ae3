"""Which delays a frequency grid can show, and Fourier sums over all of them at once.

Every limit on a scanned delay comes from `nyquist_delay`, π / Δω, and from `alias_period`. The
functions named `longest_…` and `resolved_delay` apply them to each kind of scan.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, sparse
from scipy.ndimage import uniform_filter1d
from scipy.special import i0

from realize._core.arrays import Array

# The width of a Kaiser-Bessel kernel, its shape, and the oversampling of the grid that it is laid
# on. The first set is accurate to about 1e-7, and the second to 1e-2.
_FINE, _ROUGH = (8, 18.72, 2.0), (4, 7.0, 1.25)
# The quantiles of an uneven grid's steps that limit an echo, and a faint echo.
_ECHO_STEP, _COARSE_STEP = 0.75, 0.9
# Echoes are cut off within this share of the period, and lose no more than this of their energy.
_LATEST_CUT, _LOST_ENERGY = 0.96, 1e-3
# One of so many stretches of the period is quiet within this factor of the quietest.
_STRETCHES, _QUIET = 25, 3


def alias_period(omega: Array) -> float | None:
    """The least shift of a delay that turns all samples by the same phase, if there is one."""
    distinct = np.unique(omega)
    steps = np.diff(distinct)
    offsets = distinct - distinct[0]
    for multiple in range(1, 33):
        # Frequencies are often printed with few digits, so the whole band sets the step.
        counts = np.cumsum(np.rint(steps / np.quantile(steps, 0.05, method="lower") * multiple))
        period = 2 * np.pi * counts[-1] / offsets[-1]
        if np.abs(np.angle(np.exp(1j * period * offsets))).max() < 0.05:
            return float(period)
    return None


def weighted_quantile(values: Array, shares: Array, level: float) -> float:
    """The value below which lies the fraction `level` of the total of `shares`."""
    order = np.argsort(values)
    total = np.cumsum(shares[order])
    return float(values[order[min(np.searchsorted(total, level * total[-1]), len(order) - 1)]])


def spacing(omega: Array) -> Array:
    """The distance from each sample to its distinct neighbours."""
    distinct, inverse = np.unique(omega, return_inverse=True)
    return np.gradient(distinct)[inverse]


def nyquist_delay(omega: Array, level: float = 0.5, weights: Array | None = None) -> float:
    """π / Δω: the delay whose phase turns by half a cycle from one sample to the next.

    On an uneven grid, Δω is the quantile `level` of the `spacing`, with `weights` on the samples.
    """
    steps = spacing(omega)
    step = (
        np.quantile(steps, level) if weights is None else weighted_quantile(steps, weights, level)
    )
    return float(np.pi / step)


def resolved_delay(omega: Array, energy: Array) -> float:
    """The longest delay that the coarse part of an uneven grid follows. Infinite on an even one."""
    if not _is_uneven(omega):
        return np.inf
    return nyquist_delay(omega, _COARSE_STEP, energy * spacing(omega))


def longest_unsigned_delay(omega: Array) -> float:
    """Half the period of the grid. A longer delay cannot be told from a shorter lead."""
    return (alias_period(omega) or 2 * nyquist_delay(omega)) / 2


def longest_echo(omega: Array, rows: Array, negligible: float) -> float:
    """The longest delay at which a peak of the impulse responses of `rows` is surely an echo.

    What a measurement shows before time zero wraps round to the end of the grid's period. The last
    quiet stretch separates that from the true echoes, and the cut is made in its middle, since a
    path that starts late and rings would wrap round too. Energy below `negligible` counts as quiet.
    """
    period = 2 * nyquist_delay(omega, _ECHO_STEP, (np.abs(rows) ** 2).sum(axis=0))
    if _is_uneven(omega):
        return period / 2
    count = len(omega)
    profile = (np.abs(fft.ifft(rows * np.hanning(count + 2)[1:-1], axis=1)) ** 2).sum(axis=0)
    profile /= profile.sum() or 1.0
    last = max(int(_LATEST_CUT * count) - 1, 1)
    first = int(np.argmax(np.cumsum(profile[:last][::-1])[::-1] < _LOST_ENERGY)) or last - 1
    smooth = uniform_filter1d(profile, max(count // _STRETCHES, 1), mode="wrap")[first:last]
    floor = _QUIET * smooth.min()
    quiet = np.flatnonzero(smooth <= max(floor, 1e-10))
    # Something weak that follows a silence in the second half is more likely early than late.
    late = quiet[first + quiet >= count // 2]
    end = late[0] if late.size else quiet[-1]
    beyond = np.cumsum(np.maximum(smooth[: end + 1] - floor, 0)[::-1])[::-1]
    start = int(np.argmax(beyond <= negligible))
    return period * (first + (start + end) / 2 + 1) / count


def _is_uneven(omega: Array) -> bool:
    steps = spacing(omega)
    return bool(np.ptp(np.quantile(steps, [0.05, 0.95])) > 0.5 * np.median(steps))


@dataclass(frozen=True, eq=False)
class DelayGrid:
    """Evenly spaced `delays`, with a non-uniform FFT from the frequency grid onto them.

    The transform spreads the samples with a Kaiser-Bessel kernel. Its few lines spare users a
    compiled dependency.
    """

    delays: Array
    _spread: sparse.csr_array
    _correction: Array

    @classmethod
    def over(
        cls, omega: Array, first: float, last: float, step: float, *, rough: bool = False
    ) -> "DelayGrid":
        """The grid from `first` to `last`. A `rough` one is quicker, and enough to rank peaks."""
        width, shape, oversampling = _ROUGH if rough else _FINE
        delays = np.linspace(first, last, max(int(np.ceil((last - first) / step)) + 1, 3))
        size = fft.next_fast_len(int(oversampling * max(len(delays), 2 * width)), real=True)
        middle = len(delays) // 2
        position = np.mod(omega * (delays[1] - delays[0]), 2 * np.pi) * size / (2 * np.pi)
        cells = np.ceil(position - width / 2).astype(int)[:, None] + np.arange(width)
        distance = 2 * (cells - position[:, None]) / width
        kernel = i0(shape * np.sqrt(np.maximum(1 - distance**2, 0))) / i0(shape)
        kernel = kernel * np.exp(1j * omega * delays[middle])[:, None]
        samples = np.repeat(np.arange(len(omega)), width)
        spread = sparse.csr_array(
            (kernel.ravel(), (cells.ravel() % size, samples)), shape=(size, len(omega))
        )
        modes = np.arange(len(delays)) - middle
        root = np.sqrt(shape**2 - (np.pi * width * modes / size) ** 2)
        correction = i0(shape) * root / (width * np.sinh(root))
        if rough:
            return cls(delays, spread.astype(np.complex64), correction.astype(np.float32))
        return cls(delays, spread, correction)

    def sums(self, series: Array) -> Array:
        """Σ series[f, k] e^(iω_f τ) for each delay τ, with shape (delays, k)."""
        spectrum = fft.ifft(self._spread @ series, axis=0, norm="forward", overwrite_x=True)
        modes = np.arange(len(self.delays)) - len(self.delays) // 2
        sums = spectrum[modes]
        sums *= self._correction[:, None]
        return sums

    def peak_delays(self, curve: Array, count: int) -> list[float]:
        """The delays of the `count` highest peaks of a curve over the grid, the highest first."""
        return [peak_position(self.delays, curve, peak) for peak in highest_peaks(curve, count)]


def highest_peaks(curve: Array, count: int) -> Array:
    """Indices of the `count` highest local maxima, ends included, the highest first."""
    padded = np.concatenate([[-np.inf], curve, [-np.inf]])
    peaks = np.flatnonzero((curve > padded[:-2]) & (curve >= padded[2:]))
    return peaks[np.argsort(-curve[peaks], kind="stable")[:count]]


def peak_position(grid: Array, curve: Array, peak: int) -> float:
    """The vertex of the parabola through a local maximum and its neighbours."""
    if not 0 < peak < len(curve) - 1:
        return float(grid[peak])
    before, top, after = curve[peak - 1 : peak + 2]
    bend = before - 2 * top + after
    shift = 0.5 * (before - after) / bend if bend < 0 else 0.0
    return float(grid[peak] + shift * (grid[1] - grid[0]))
