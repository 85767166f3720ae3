"""The response of any transfer function to a segment's inputs, by numerical Laplace inversion.

Signals are damped by e^(−σt) on a fine grid, so that what wraps around the FFT has died out. The
input before the segment, where it is unknown, is constant on cells that grow with their age.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import fft

from realize._core.arrays import Array
from realize.records._preparation import Segment, Start

# σ times the window, and the window over the time of interest.
_DECAY, _PADDING = 15.0, 1.5
_FINE_POINTS = 20_000
# Fine steps before the earliest input, for the ringing of the taper.
_MARGIN = 64
_MOST_PAST_CELLS = 60
_RECENT_CELLS = 8
# Times 1/dt: a real s so large that only the direct feedthrough is left of the response.
FEEDTHROUGH_RATE = 1e8


class LaplaceGrid:
    """The points `s` for one segment, whose past input is resolved finely for `memory` seconds."""

    def __init__(self, segment: Segment, memory: float) -> None:
        self.segment, dt, duration = segment, segment.dt, float(segment.t[-1])
        self._held = np.array([signal.degree == 0 for signal in segment.inputs])
        has_kinks = any(signal.degree <= 1 for signal in segment.inputs)
        is_wideband = any(signal.step < dt for signal in segment.inputs)
        affordable = 2 ** int(np.log2(max(_FINE_POINTS * dt / duration, 1)))
        fineness = int(np.clip(affordable, 4, 16)) if has_kinks else 4 if is_wideband else 2
        self._step = dt / fineness
        self._edges = fineness * past_cell_edges(memory / dt, duration / dt)
        self._past = int(self._edges[-1]) + _MARGIN
        points = int(_PADDING * (2 * self._past + duration / self._step))
        self._size = fft.next_fast_len(points, real=True)
        self._places = self._past + segment.at * (fineness / segment.ticks_per_step)
        angles = 2 * np.pi * fft.rfftfreq(self._size)
        self.s = (_DECAY / self._size + 1j * angles) / self._step
        self._damping = np.exp(-_DECAY / self._size * np.arange(self._size))
        self._taper = np.exp(-36 * (angles / np.pi) ** 16)
        if has_kinks:
            # Richardson's extrapolation, for samples that fall on kinks of the output.
            self._taper = 2 * self._taper - np.exp(-36 * (2 * angles / np.pi) ** 16)
        self._inputs: dict[Start, tuple[Array, Array]] = {}

    def _transform(self, means: Array, held: Array | bool) -> Array:
        """From the means over the fine steps, shape (inputs, size), to (len(s), inputs)."""
        half = self.s[:, None] * self._step / 2
        shape = np.sinh(half) / half
        return fft.rfft(means * self._damping).T * np.exp(-half) * np.where(held, shape, 1 / shape)

    def inputs(self, start: Start) -> tuple[Array, Array]:
        """Their transforms, and half of each jump at a sample, which the inversion misses."""
        if start not in self._inputs:
            segment, t, near = self.segment, self.segment.t, 1e-3 * self.segment.tick
            curves = [
                segment.input(j, start).as_ppoly(segment.tick) for j in range(len(self._held))
            ]
            edges = (np.arange(self._size + 1) - self._past) * self._step
            means = np.diff([curve.antiderivative()(edges) for curve in curves]) / self._step
            jumps = np.array([curve(t + near) - curve(t - near) for curve in curves])
            self._inputs[start] = self._transform(means, self._held), jumps.T * self._held / 2
        return self._inputs[start]

    def _inverse(self, transform: Array) -> Callable[[Array], Array]:
        fine = fft.irfft(transform * self._taper, self._size) / self._damping
        grid = np.arange(self._size)
        return lambda places: np.interp(places, grid, fine)

    def samples(self, transforms: Array) -> Array:
        """The signal of each row of `transforms`, at the segment's samples."""
        return np.array([self._inverse(row)(self._places) for row in transforms])

    def forced_response(self, response: Array, feedthrough: Array, start: Start) -> Array:
        """Shape (outputs, samples), for a system with this `response` at `s`."""
        transforms, jumps = self.inputs(start)
        return self.samples(np.einsum("foi,fi->of", response, transforms)) + feedthrough @ jumps.T

    @property
    def past_cells(self) -> int:
        return len(self._edges) - 1

    @cached_property
    def _earliest_step(self) -> Array:
        means = (np.arange(self._size) >= _MARGIN).astype(float)
        return self._transform(means[None], held=True)[:, 0]

    def past_responses(self, response: Array) -> Array:
        """The output of one entry, with `response` at `s`, for a unit input in each past cell."""
        step = self._inverse(response * self._earliest_step)
        steps = [step(self._places + edge - self._edges[-1]) for edge in self._edges]
        return np.diff(steps, axis=0)

    def past_transform(self, values: Array) -> Array:
        """The transform of inputs with these values, shape (inputs, cells), in the past."""
        means = np.zeros((len(values), self._size))
        means[:, _MARGIN : self._past] = np.repeat(values, np.diff(self._edges), axis=1)[:, ::-1]
        return self._transform(means, held=True)


def past_cell_edges(memory: float, duration: float) -> Array:
    """In samples before the start: even cells over the memory, then ever longer ones."""
    memory = min(memory, duration / 2)
    width = max(int(np.ceil(memory / _MOST_PAST_CELLS)), 1)
    edges = list(range(0, int(memory) + width + 1, width))
    edges += [edges[-1] + k + 1 for k in range(_RECENT_CELLS)]
    while (width := 3 * width) < duration / 6:
        edges.append(edges[-1] + width)
    return np.array(edges)
