"""Where a model violates passivity, as its coefficients change and its poles stay."""

from typing import NamedTuple

import numpy as np

from realize._core.arrays import Array
from realize.analysis import Passivity
from realize.analysis.internal import (
    NODES,
    Envelope,
    Gain,
    Load,
    RelativeResistance,
    Response,
    Sweep,
    climbed,
    local_peaks,
    phase_relations,
    smooth_grid,
    spectral_norms,
)

# Up to this many times the top of the band, the delays have their true phases.
_FOLLOWED = 3.0
_MOST_POINTS = 100


class Points(NamedTuple):
    """Frequencies, factors e^(−s·delays) that hold or recur there, and the loads."""

    omega: Array
    z: Array
    loads: Array


class Patrol:
    """True samples near the band; beyond, a model must be passive for all phases of its delays."""

    def __init__(self, sweep: Sweep, top: float, *, is_scattering: bool) -> None:
        self.is_scattering, self.delays = is_scattering, sweep.transfer.delays
        self.relations = phase_relations(self.delays)
        self.spots, self.effort = np.zeros(0), 1
        if self.relations.size:
            edge = min(_FOLLOWED * top, sweep.panel * sweep.budget / NODES)
            nodes = sweep.sample(np.zeros(1), np.array([edge]), spectral_norms).omega
            self.near = np.concatenate([[0], nodes[::2], [edge]])
            self.far = smooth_grid(sweep, edge, 0.2)
        else:
            self.near, self.far = smooth_grid(sweep, 0.0, 0.2), np.zeros(0)

    def watch(self, verdict: Passivity) -> None:
        """Look harder from now on, above all where the full check found what the patrol missed."""
        edges = np.array(verdict.bands[:_MOST_POINTS]).reshape(-1, 2)
        omega = np.concatenate([[verdict.omega], edges.mean(axis=1), edges[:, 0]])
        omega = omega[np.isfinite(omega)]
        is_far = (omega > self.near[-1]) & bool(len(self.far))
        self.near = np.union1d(self.near, omega[~is_far])
        self.far = np.union1d(self.far, omega[is_far])
        self.spots = np.union1d(self.spots, omega[:1])
        self.effort = min(2 * self.effort, 8)

    def __call__(self, transfer: Response, margin: float) -> Points:
        """The highest peaks of the load that come within `margin` of 1."""
        load = Gain(transfer) if self.is_scattering else RelativeResistance(transfer)
        found = [self._near(load, margin)]
        if len(self.far):
            found.append(self._far(load, margin))
        return Points(*map(np.concatenate, zip(*found, strict=True)))

    def _near(self, load: Load, margin: float) -> Points:
        loads = load.at(self.near)
        places, hopes = local_peaks(loads)
        places = places[_highest(hopes, 1 - margin, 4 * _MOST_POINTS)]
        tops, heights = climbed(load, self.near, places, max(margin, loads.max() - 1) / 10)
        fixed = np.append(self.near[[0, -1]], self.spots)
        omega, loads = np.append(tops, fixed), np.append(heights, load.at(fixed))
        picked = _highest(loads, 1 - margin, _MOST_POINTS)
        omega = omega[picked]
        return Points(omega, np.exp(-1j * np.outer(omega, self.delays)), loads[picked])

    def _far(self, load: Load, margin: float) -> Points:
        envelope = Envelope(load, self.relations)
        trials = envelope._trials(12 * self.effort, 400 * self.effort)
        loads, angles = envelope._search(1j * self.far, trials, 2 * self.effort, 1.0)
        picked = _highest(loads, 1 - margin, _MOST_POINTS)
        return Points(self.far[picked], envelope._factors(angles[picked]), loads[picked])


def _highest(values: Array, level: float, most: int) -> Array:
    order = np.argsort(-values, kind="stable")[:most]
    return order[values[order] > level]
