"""What any model makes of a record's inputs, and of inputs that came before the record."""

from dataclasses import replace

import numpy as np

from realize._core.arrays import Array, chunks
from realize.models import DDAE, StructuredModel
from realize.records._convolution import INSTANT, Convolution, past_edges
from realize.records._drive import staircase
from realize.records._study import Segment
from realize.simulation import simulate

_RTOL = 1e-8


def forced(model: DDAE | StructuredModel, segment: Segment, start: str) -> Array:
    """The response from rest to `Segment.drive`, with shape (samples, outputs)."""
    if isinstance(model, StructuredModel):
        grid = Convolution(segment, 0.0)
        spectra, jumps = grid.inputs(start)
        outputs = np.einsum("foi,fi->of", model(grid.s), spectra)
        at_once = model(INSTANT / segment.dt)[0].real @ jumps.T
        return (np.array([grid.sampled(each) for each in outputs]) + at_once).T
    total = np.zeros((len(segment.at), model.outputs))
    for column, unit in enumerate(np.eye(model.inputs)):
        drive = segment.drive(column, start)
        if not drive.pieces.any():
            continue
        if drive.degree:
            u = drive.curve(segment.tick)
            u.c = u.c[:, :, None] * unit
        else:
            times = np.append(drive.knots * segment.tick, segment.t[-1] + segment.dt)
            u = times, np.vstack([drive.pieces, drive.pieces[-1]]) * unit
        total += simulate(model, segment.t, u, rtol=_RTOL, hold=not drive.degree, states=False).y
    return total


class Past:
    """The responses in `segment` to a unit input in each cell of the time before it."""

    def __init__(self, model: DDAE | StructuredModel, segment: Segment, memory: float) -> None:
        dt, self._t = segment.dt, segment.t
        self._edges = dt * past_edges(memory / dt, segment.t[-1] / dt)
        at = np.arange(int((segment.t[-1] + self._edges[-1]) / dt) + 2)
        self._times, self._steps = dt * at, []
        for unit in np.eye(model.inputs):
            drives = tuple(staircase(at[:1], np.array([level]), dt) for level in unit)
            step = replace(segment, tick=dt, at=at, drives=drives)
            self._steps.append(forced(model, step, "steady"))

    def rows(self, output: int, samples: Array | slice) -> Array:
        """Shape (inputs · cells, samples)."""
        times = self._edges[:, None] + self._t[samples]
        steps = [np.interp(times, self._times, step[:, output]) for step in self._steps]
        return np.vstack([np.diff(step, axis=0) for step in steps])

    def response(self, output: int, values: Array) -> Array:
        """To these `values` in the cells."""
        parts = chunks(len(self._t), len(values))
        return np.concatenate([values @ self.rows(output, part) for part in parts])
