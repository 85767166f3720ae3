"""Starting points for a new path: simple dynamics, tried at every whole-sample delay at once."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import fft

from realize._core.arrays import Array
from realize.records._channel import Channel
from realize.records._path import NO_DELAY, Path
from realize.records._request import FREE, Bounds
from realize.records._study import Study

_LAGS, _OSCILLATORS, _DAMPING = 9, 10, 0.3
# A delay leaves at least this share of the record to show its effect.
_REMAINING = 0.25
_PICKS = 3
# The χ² above which the best of all shapes and delays is more than chance.
_CHANCE = 25.0


def shapes(study: Study, column: int, bounds: Bounds) -> Iterator[Path]:
    """A gain, an integrator, lags and oscillators, on one input and with these delay bounds."""
    dt, duration = study.dt, study.duration
    blank = Path(column, np.zeros(0), 1 / duration, delay=bounds[0], bounds=bounds)
    yield blank
    yield replace(blank, integrating=True)
    for rate in np.geomspace(2 / duration, 1 / dt, _LAGS):
        yield blank.with_poles([-rate])
    for omega in np.geomspace(10 / duration, 2 / dt, _OSCILLATORS):
        yield replace(blank, rates=omega * np.array([2 * _DAMPING, 1]))


class DelayScan:
    """How much of the residual of `channel` a further response would explain, by its delay."""

    def __init__(self, channel: Channel) -> None:
        self._frame = frame = channel.frame
        rows = np.zeros((len(channel.regression.basis) + 2, len(frame.kept)))
        rows[:, frame.kept] = np.vstack(
            [np.ones(frame.count), channel.innovations, channel.regression.orthonormal()]
        )
        self._grids = []
        for segment, span in zip(frame.study.segments, frame.study.spans, strict=True):
            places = np.rint(segment.at / segment.ticks).astype(np.int64)
            size = fft.next_fast_len(2 * int(places[-1] + 1), real=True)
            spectra = fft.rfft([np.bincount(places, row) for row in rows[:, span]], size)
            grid = replace(segment, at=segment.ticks * np.arange(places[-1] + 1))
            self._grids.append((grid, size, spectra))
        lags = [grid.t[: int((1 - _REMAINING) * len(grid.t)) + 1] for grid, _, _ in self._grids]
        self._delays = np.unique(np.rint(np.concatenate(lags) / frame.study.dt)) * frame.study.dt

    def _gains(self, path: Path, delays: Array) -> Array:
        total = np.zeros((len(self._grids[0][2]), len(delays)))
        for grid, size, spectra in self._grids:
            response = replace(path, delay=0.0).forced(grid, self._frame.start, np.ones((1, 1)))[0]
            response = np.convolve(response, self._frame.weights[grid.record].filters[-1])[
                : len(response)
            ]
            own = fft.rfft([response**2, response], size).conj()
            sums = fft.irfft(spectra * own[np.minimum(np.arange(len(spectra)), 1)], size)
            lags = np.rint(delays / grid.dt).astype(int)
            total += sums[:, np.minimum(lags, len(response))] * (lags < len(response))
        energy, overlap, known = total[0], total[1], np.sum(total[2:] ** 2, axis=0)
        return overlap**2 / (np.maximum(energy - known, 0) + 1e-7 * energy.max() + 1e-300)

    def profile(self, path: Path, bounds: Bounds = FREE) -> tuple[Array, Array]:
        """Delays within `bounds`, and the χ² that `path` would gain at each."""
        delays = np.unique(np.clip(self._delays, *bounds))
        return delays, self._gains(path, delays)

    def best(self, paths: Sequence[Path]) -> list[Path]:
        """The most promising of `paths`, which share their bounds, each at its best delay."""
        lower, upper = paths[0].bounds
        delays = np.unique(np.clip(self._delays, lower, upper))
        with np.errstate(all="ignore"):
            gains = np.nan_to_num([self._gains(path, delays) for path in paths], posinf=0.0)
        # A periodic input fits equally well one period later, so the shortest delay wins a tie.
        gains *= 1 - 0.05 * (delays - lower) / self._frame.study.duration
        places = gains.argmax(axis=1)
        picks: list[tuple[tuple[int, bool], int, Path]] = []
        for k in np.argsort(-gains.max(axis=1), kind="stable").tolist():
            kind = (paths[k].order, paths[k].integrating)
            if all(kind != other or abs(places[k] - at) > 2 + 0.2 * at for other, at, _ in picks):
                picks.append((kind, places[k], replace(paths[k], delay=delays[places[k]])))
        lag = [path for kind, _, path in picks[_PICKS:] if kind == (1, False)]
        found = [path for _, _, path in picks[:_PICKS]] + lag[:1]
        if lower == 0 < upper:
            found.append(replace(paths[int(gains[:, 0].argmax())], delay=0.0, bounds=NO_DELAY))
        return found


def depends_on_inputs(channel: Channel) -> bool:
    """Whether some further path would explain a significant part of the residual."""
    frame = channel.frame
    if channel.error < 3 * frame.precision:
        return False
    scan, chance = DelayScan(channel), _CHANCE * channel.objective / frame.count
    chance /= frame.study.evidence[frame.output]
    paths = (path for j in frame.study.usable for path in shapes(frame.study, int(j), FREE))
    return any(scan.profile(path)[1].max() > chance for path in paths)
