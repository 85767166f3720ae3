"""Starts for a delay in a loop, from the record itself.

A response estimate has few frequencies, or smooths the ripple of a long loop away. But for
ẋ = −a x + b x(t − τ) + c u(t − θ), the output is a lag of its own past plus that lag of the input,
which is a linear regression for each a and τ.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.signal import find_peaks

from realize.fitting import Delay
from realize.models import DDAE
from realize.records._channel import Channel
from realize.records._drive import Drive
from realize.records._frame import Frame
from realize.records._path import Path
from realize.records._request import FREE, Bounds
from realize.records._scan import DelayScan
from realize.records._system import System, delay_system

_RATES, _STARTS = 14, 3
_LARGEST_FEEDBACK = 0.97


def loop_starts(frame: Frame, dead_time: float, bounds: tuple[Bounds, Bounds]) -> Iterator[System]:
    """For one input and output. `bounds` are those of the dead time and of the loop's delay."""
    frame, found = _with_own_past(frame), []
    study, dead_time = frame.study, float(np.clip(dead_time, *bounds[0]))
    for rate in np.geomspace(4 / study.duration, 4 / study.dt, _RATES):
        lag = Path(0, np.array([rate]), 1 / study.duration, delay=dead_time)
        base, back = Channel(frame, [lag]), replace(lag, input=1, bounds=FREE)
        delays, gains = DelayScan(base).profile(back, bounds[1])
        # The last few samples always predict the next, so only a peak further back is a loop.
        peaks = find_peaks(gains)[0]
        for k in peaks if peaks.size else [gains.argmax()] * (bounds[1] != FREE):
            # An echo comes back again at each multiple of its delay.
            left = (base.objective - gains[k]) * (1 + delays[k] / study.duration)
            found.append((left, lag, replace(back, delay=delays[k])))
    taken: list[float] = []
    for _, lag, back in sorted(found, key=lambda each: each[0]):
        if len(taken) < _STARTS and all(abs(back.delay - t) > 0.15 * t for t in taken):
            taken.append(back.delay)
            yield _system(Channel(frame, [lag, back]), bounds)


def _with_own_past(frame: Frame) -> Frame:
    """On the most finely sampled segment, with the output as a second input."""
    study = frame.study
    segment = min(study.segments, key=lambda each: (round(each.dt / study.dt), -len(each.at)))
    y = segment.y[:, 0]
    settled = frame.start in ("steady", "rest") and not segment.resumed
    past = y - (y[0] if settled else y.mean())
    slopes = np.append(np.diff(past) / np.diff(segment.t), 0) * segment.dt
    drive = Drive(segment.at, np.column_stack([past, slopes]), segment.dt)
    drives = segment.drive(0, frame.start), drive
    records = [study.records[segment.record]]
    segment = replace(segment, record=0, drives=drives, resumed=False)
    study = replace(study, records=records, segments=(segment,))
    return Frame(study, 0, "steady" if settled else "free", frame.drifting)


def _system(channel: Channel, bounds: tuple[Bounds, Bounds]) -> System:
    lag, back = channel.paths
    a = lag.rates[0]
    c, b = ((a + lag.slow) * channel.numerator(k)[0] for k in range(2))
    b = np.clip(b, -_LARGEST_FEEDBACK * a, _LARGEST_FEEDBACK * a)
    delays = [Delay(back.delay, np.inf, kind="loop")]
    if bounds[0][1] == 0:
        model = DDAE(A=[-a, b], B=1.0, C=c, delays=[0, back.delay])
        return delay_system(model, delays, [bounds[1]], "loop", 3 + _is_free(bounds[1]))
    # Equal lags would share one term.
    dead_time = max(lag.delay, 1e-3 * back.delay) * (1 + 1e-6 * (lag.delay == back.delay))
    model = DDAE(A=[-a, None, b], B=[None, 1.0, None], C=c, delays=[0, dead_time, back.delay])
    delays.insert(0, Delay(dead_time, np.inf))
    return delay_system(model, delays, bounds, "dead_time_loop", 3 + sum(map(_is_free, bounds)))


def _is_free(bounds: Bounds) -> bool:
    return bounds[0] < bounds[1]
