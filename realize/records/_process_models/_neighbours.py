"""The neighbours of a path in the local search: the small changes that are tried."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d
from scipy.signal import find_peaks

from realize._core.arrays import Array
from realize.records._options import FREE, NO_DELAY
from realize.records._policy import POLICY
from realize.records._process_models._output_error import ProcessFit
from realize.records._process_models._path import Path


def _remove_pole(poles: Array, pole: complex) -> tuple[Array, int, float]:
    """The poles but this one and its conjugate, the number removed, and the lag that they had."""
    gone = [int(np.argmin(np.abs(poles - each))) for each in {pole, pole.conjugate()}]
    return np.delete(poles, gone), len(gone), len(gone) * abs((1 / pole).real)


def smaller_paths(path: Path) -> Iterator[Path]:
    """With a zero or a pole less. The fastest pole leaves its lag to the delay, if there is one."""
    poles = path.poles
    if path.zeros:
        yield replace(path, zeros=path.zeros - 1)
    sizes, picks = np.unique(np.abs(poles)), list(POLICY.removable_poles)
    for size in sizes if len(sizes) <= len(picks) else sizes[picks]:
        pole = poles[np.abs(poles) == size][0]
        rest, removed, lag = _remove_pole(poles, pole)
        lag = lag if size == sizes[-1] else 0.0
        yield path.with_poles(rest, delay=path.delay + lag)
        if path.zeros:
            yield path.with_poles(rest, zeros=path.zeros - removed)
        if pole.imag:
            yield path.with_poles([*rest, -size], delay=path.delay + lag / 2, zeros=path.zeros - 1)
        elif size == sizes[0] and not path.integrating:
            yield path.with_poles(rest, integrating=True)
    if path.integrating:
        yield path.with_poles(poles, integrating=False, zeros=path.zeros - 1)


def paths_without_slow_pole(path: Path, duration: float) -> Iterator[Path]:
    """Without a real pole that does little within the record, and may stand in for a drift."""
    poles = path.poles
    slow = np.flatnonzero((np.abs(poles) * duration < POLICY.drift_like_pole) & (poles.imag == 0))
    if slow.size and path.order > 1:
        for zeros in {path.zeros, max(path.zeros - 1, 0)}:
            yield path.with_poles(np.delete(poles, slow[0]), zeros=zeros)


def larger_paths(path: Path, dt: float, duration: float) -> Iterator[Path]:
    """With a further zero, real pole or integrator, or a zero and one of the others."""
    poles = path.poles
    rates = np.abs(poles) if len(poles) else np.array([POLICY.first_pole / duration])
    if path.zeros < path.order:
        yield replace(path, zeros=path.zeros + 1)
        # A zero in the right half plane looks like dead time.
        samples, share = POLICY.inverse_response_delay
        if path.delay > samples * dt and path.has_free_delay:
            yield path.with_poles(poles, zeros=path.zeros + 1, delay=share * path.delay)
    if path.integrating:
        yield path.with_poles([*poles, -1 / duration], integrating=False)
    if path.order >= POLICY.most_path_states:
        return
    from_dead_time = POLICY.lag_from_dead_time * max(path.delay, dt)
    for lag in {from_dead_time, POLICY.lag_from_fastest / rates.max()}:
        yield path.with_poles([*poles, -1 / lag], delay=path.delay - lag)
    for rate in (np.sqrt(rates.min() / duration), POLICY.fast_pole * rates.max()):
        yield path.with_poles([*poles, -rate], zeros=path.zeros + 1)
    if not path.integrating:
        yield path.with_poles(poles, integrating=True, zeros=path.zeros + 1)


def resonant_paths(path: Path, fit: ProcessFit) -> Iterator[Path]:
    """With a further pair of poles at one of the highest peaks of the residual's spectrum."""
    if path.order + 2 > POLICY.most_path_states:
        return
    data = fit.data
    longest = max(range(len(data.segments)), key=lambda k: len(data.segments[k].at))
    residual = (fit.residual * fit.nuisance.kept)[data.spans[longest]]
    power = uniform_filter1d(np.abs(fft.rfft(residual)) ** 2, POLICY.resonance_smoothing)
    spacing = 2 * np.pi / (len(residual) * data.segments[longest].dt)
    prominence = POLICY.resonance_prominence * np.median(power)
    peaks, details = find_peaks(power, prominence=prominence, width=0)
    for k in np.argsort(-details["prominences"])[: POLICY.resonances]:
        decay = min(max(details["widths"][k] / POLICY.resonance_width, 1), peaks[k])
        pole = spacing * (1j * peaks[k] - decay)
        for zeros in {path.zeros + 2, max(path.order + 1, path.zeros + 2)}:
            yield path.with_poles([*path.poles, pole, pole.conjugate()], zeros=zeros)


def shifted_paths(path: Path, dt: float) -> Iterator[Path]:
    """With the delay one sample shorter or longer. The cost has a kink at each whole sample."""
    for shift in (-dt, dt) if path.has_free_delay else ():
        yield path.with_poles(path.poles, delay=path.delay + shift)


def undelayed_paths(path: Path) -> Iterator[Path]:
    """Without the dead time, and with a lag in its place."""
    yield replace(path, delay=0.0, bounds=NO_DELAY)
    if path.delay and path.order < POLICY.most_path_states:
        yield path.with_poles([*path.poles, -1 / path.delay], bounds=NO_DELAY)


def delayed_paths(path: Path, dt: float) -> Iterator[Path]:
    """With a new dead time: a short one, or one that replaces its own Padé approximant."""
    yield replace(path, delay=POLICY.new_dead_time * dt, bounds=FREE)
    if len(poles := path.poles):
        rest, removed, lag = _remove_pole(poles, poles[poles.real.argmin()])
        yield path.with_poles(rest, delay=lag, bounds=FREE)
        if path.zeros:
            yield path.with_poles(rest, delay=2 * lag, zeros=path.zeros - removed, bounds=FREE)


def merged_paths(path: Path, other: Path) -> Iterator[Path]:
    """One path with the poles of both, behind the delay of `path` if that is the shorter."""
    order = path.order + other.order
    if path.delay <= other.delay and order <= POLICY.most_path_states:
        zeros = order - min(path.order - path.zeros, other.order - other.zeros)
        integrating = path.integrating or other.integrating
        # The lag between the two may have stood in for a zero.
        for count in {zeros, min(zeros + 1, order)}:
            yield path.with_poles([*path.poles, *other.poles], zeros=count, integrating=integrating)
