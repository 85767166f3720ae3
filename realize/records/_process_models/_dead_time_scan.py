"""Where a dead time is proposed: simple dynamics, tried at every whole-sample delay at once.

Adding a regressor h(t − τ) to a fit with the innovations e lowers its sum of squares by
⟨h, e⟩² / (‖h‖² − ‖Qh‖²), where the rows of Q are an orthonormal basis of the fit's own regressors.
Each of these products is a correlation in τ, so FFTs give it for all τ.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import fft

from realize._core.arrays import Array
from realize.records._policy import FREE, NO_DELAY, POLICY, Bounds
from realize.records._preparation import PreparedRecords
from realize.records._process_models._output_error import ProcessFit
from realize.records._process_models._path import Path


def gain_path(data: PreparedRecords, column: int, bounds: Bounds) -> Path:
    """A path without poles from one input, at the shortest delay within `bounds`."""
    return Path(column, np.zeros(0), 1 / data.duration, delay=bounds[0], bounds=bounds)


def template_paths(data: PreparedRecords, column: int, bounds: Bounds) -> Iterator[Path]:
    """A gain, an integrator, lags and oscillators, on one input and with these delay bounds."""
    gain = gain_path(data, column, bounds)
    yield gain
    yield replace(gain, integrating=True)
    for rate in data.rate_grid(*POLICY.scan_lags):
        yield gain.with_poles([-rate])
    for omega in data.rate_grid(*POLICY.scan_oscillators):
        yield replace(gain, rates=omega * np.array([2 * POLICY.scan_damping, 1]))


class DeadTimeScan:
    """How much of the residual of `fit` a further path would explain, by its delay."""

    def __init__(self, fit: ProcessFit) -> None:
        self._nuisance, self._data = nuisance, data = fit.nuisance, fit.data
        rows = np.zeros((len(fit.basis) + 2, len(nuisance.kept)))
        rows[:, nuisance.kept] = np.vstack(
            [np.ones(nuisance.count), fit.innovations, fit.orthonormal_basis()]
        )
        # For each segment: an even copy of it, the length of its FFT, and the spectra of `rows`.
        self._grids = []
        for segment, span in zip(data.segments, data.spans, strict=True):
            places = np.rint(segment.at / segment.ticks_per_step).astype(np.int64)
            size = fft.next_fast_len(2 * int(places[-1] + 1), real=True)
            spectra = fft.rfft([np.bincount(places, row) for row in rows[:, span]], size)
            grid = replace(segment, at=segment.ticks_per_step * np.arange(places[-1] + 1))
            self._grids.append((grid, size, spectra))
        lags = [grid.t[: int(POLICY.scan_reach * len(grid.t)) + 1] for grid, _, _ in self._grids]
        self._delays = np.unique(np.rint(np.concatenate(lags) / data.dt)) * data.dt

    def delays(self, bounds: Bounds) -> Array:
        """The delays that the scan tries within `bounds`."""
        return np.unique(np.clip(self._delays, *bounds))

    def gains(self, path: Path, delays: Array) -> Array:
        """By how much `path` would lower the sum of squares, at each of `delays`."""
        nuisance, undelayed = self._nuisance, replace(path, delay=0.0)
        total = np.zeros((len(self._grids[0][2]), len(delays)))
        for grid, size, spectra in self._grids:
            plain = undelayed.forced_response(grid, nuisance.start, np.ones((1, 1)))[0]
            white = np.convolve(plain, nuisance.weighting[grid.record].filters[-1])[: len(plain)]
            own = fft.rfft([white**2, white], size).conj()
            sums = fft.irfft(spectra * own[np.minimum(np.arange(len(spectra)), 1)], size)
            lags = np.rint(delays / grid.dt).astype(int)
            total += sums[:, np.minimum(lags, len(white))] * (lags < len(white))
        energy, overlap, known = total[0], total[1], np.sum(total[2:] ** 2, axis=0)
        return overlap**2 / (np.maximum(energy - known, 0) + 1e-7 * energy.max() + 1e-300)

    def proposals(self, paths: Sequence[Path]) -> list[Path]:
        """The most promising of `paths`, which share their bounds, each at its best delay.

        A first-order lag is always among them, and so is a path with no delay if that is allowed.
        """
        (lower, upper), delays = paths[0].bounds, self.delays(paths[0].bounds)
        with np.errstate(all="ignore"):
            gains = np.nan_to_num([self.gains(path, delays) for path in paths], posinf=0.0)
        # A periodic input fits equally well one period later, so the shortest delay wins a tie.
        gains *= 1 - POLICY.scan_tilt * (delays - lower) / self._data.duration
        places, (samples, share) = gains.argmax(axis=1), POLICY.scan_separation
        picks: list[tuple[tuple[int, bool], int, Path]] = []
        for k in np.argsort(-gains.max(axis=1), kind="stable").tolist():
            kind = (paths[k].order, paths[k].integrating)
            taken = (at for other, at, _ in picks if other == kind)
            if all(abs(places[k] - at) > samples + share * at for at in taken):
                picks.append((kind, places[k], replace(paths[k], delay=delays[places[k]])))
        lags = [path for kind, _, path in picks[POLICY.scan_picks :] if kind == (1, False)]
        found = [path for _, _, path in picks[: POLICY.scan_picks]] + lags[:1]
        if lower == 0 < upper:
            found.append(replace(paths[int(gains[:, 0].argmax())], delay=0.0, bounds=NO_DELAY))
        return found


def residual_depends_on_inputs(fit: ProcessFit) -> bool:
    """Whether some further path would explain a significant part of the residual."""
    nuisance, data = fit.nuisance, fit.data
    if fit.error < POLICY.exact_margin * nuisance.precision:
        return False
    scan, informative = DeadTimeScan(fit), nuisance.count * data.informative_share[nuisance.output]
    delays, chance = scan.delays(FREE), POLICY.scan_significance * fit.objective / informative
    paths = (path for j in data.usable_inputs for path in template_paths(data, int(j), FREE))
    return any(scan.gains(path, delays).max() > chance for path in paths)
