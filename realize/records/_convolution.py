"""The response of any transfer function to a segment's inputs, by numerical Laplace inversion.

Signals are damped by e^(−σt) on a fine grid, so that what wraps around the FFT has died out.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import fft

from realize._core.arrays import Array
from realize.records._study import Segment

# σ times the window, and the window over the time of interest.
_DECAY, _PADDING = 15.0, 1.5
_FINE_POINTS = 20_000
# Fine steps before the earliest input, for the ringing of the taper.
_MARGIN = 64
_MOST_PAST_CELLS = 60
_RECENT_CELLS = 8
# Per sample: a real s so large that only what passes at once is left of the response.
INSTANT = 1e8


class Convolution:
    """For `segment`, whose inputs were unknown for `memory` seconds before it, and slow earlier."""

    def __init__(self, segment: Segment, memory: float) -> None:
        self.segment, dt, duration = segment, segment.dt, float(segment.t[-1])
        self._held = np.array([drive.degree == 0 for drive in segment.drives])
        affordable = 2 ** int(np.log2(max(_FINE_POINTS * dt / duration, 1)))
        wide = any(drive.step < dt for drive in segment.drives)
        kinked = any(drive.degree <= 1 for drive in segment.drives)
        self._fineness = int(np.clip(affordable, 4, 16)) if kinked else 4 if wide else 2
        self._step = dt / self._fineness
        self._edges = self._fineness * past_edges(memory / dt, duration / dt)
        self._past = int(self._edges[-1]) + _MARGIN
        self._size = fft.next_fast_len(
            int(_PADDING * (2 * self._past + duration / self._step)), True
        )
        self._places = self._past + segment.at * (self._fineness / segment.ticks)
        angles = 2 * np.pi * fft.rfftfreq(self._size)
        self.s = (_DECAY / self._size + 1j * angles) / self._step
        self._damping = np.exp(-_DECAY / self._size * np.arange(self._size))
        self._taper = np.exp(-36 * (angles / np.pi) ** 16)
        if kinked:
            # Richardson's extrapolation, for samples that fall on kinks of the output.
            self._taper = 2 * self._taper - np.exp(-36 * (2 * angles / np.pi) ** 16)
        self._inputs: dict[str, tuple[Array, Array]] = {}

    def _spectrum(self, cells: Array, held: Array) -> Array:
        """From the means over the fine steps, shape (inputs, size), to (len(s), inputs)."""
        half = self.s[:, None] * self._step / 2
        shape = np.sinh(half) / half
        return fft.rfft(cells * self._damping).T * np.exp(-half) * np.where(held, shape, 1 / shape)

    def inputs(self, start: str) -> tuple[Array, Array]:
        """Their spectra, and half their jumps at the samples, where the series gives the mean."""
        if start not in self._inputs:
            segment = self.segment
            curves = [segment.drive(j, start).curve(segment.tick) for j in range(len(self._held))]
            edges = (np.arange(self._size + 1) - self._past) * self._step
            cells = np.diff([curve.antiderivative()(edges) for curve in curves]) / self._step
            near = 1e-3 * segment.tick
            jumps = np.array(
                [curve(segment.t + near) - curve(segment.t - near) for curve in curves]
            )
            self._inputs[start] = self._spectrum(cells, self._held), jumps.T * self._held / 2
        return self._inputs[start]

    def _signal(self, spectrum: Array) -> Callable[[Array], Array]:
        fine = fft.irfft(spectrum * self._taper, self._size) / self._damping
        grid = np.arange(self._size)
        return lambda places: np.interp(places, grid, fine)

    def sampled(self, spectrum: Array) -> Array:
        """The signal with this `spectrum`, at the segment's samples."""
        return self._signal(spectrum)(self._places)

    @cached_property
    def _earliest_step(self) -> Array:
        cells = (np.arange(self._size) >= _MARGIN).astype(float)
        return self._spectrum(cells[None], np.array([True]))[:, 0]

    @property
    def past_cells(self) -> int:
        return len(self._edges) - 1

    def echoes(self, response: Array) -> Array:
        """What one entry, with `response` at `s`, makes of a unit input in each past cell."""
        step = self._signal(response * self._earliest_step)
        return np.diff(
            [step(self._places + edge - self._edges[-1]) for edge in self._edges], axis=0
        )

    def past_spectrum(self, values: Array) -> Array:
        """Of inputs with these values, shape (inputs, cells), in the past."""
        cells = np.zeros((len(values), self._size))
        cells[:, _MARGIN : self._past] = np.repeat(values, np.diff(self._edges), axis=1)[:, ::-1]
        return self._spectrum(cells, np.array([True]))


def past_edges(memory: float, duration: float) -> Array:
    """In samples before the start: even cells over the memory, then ever longer ones."""
    memory = min(memory, duration / 2)
    width = max(int(np.ceil(memory / _MOST_PAST_CELLS)), 1)
    edges = list(range(0, int(memory) + width + 1, width))
    edges += [edges[-1] + k + 1 for k in range(_RECENT_CELLS)]
    while (width := 3 * width) < duration / 6:
        edges.append(edges[-1] + width)
    return np.array(edges)
