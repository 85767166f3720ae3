"""More poles, for a model that cannot be both passive and accurate with its own.

A fit may shape the edge of its band with a large resonance just outside. First- and second-order
sections near that resonance can take over its effect inside the band and cancel its peak.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from realize._core.arrays import Array
from realize.fitting._passive._cutting_planes import Cuts
from realize.fitting._passive._policy import POLICY
from realize.fitting._passive._readout import Readout
from realize.models import DDAE, MatrixStack


class _Section(NamedTuple):
    """The poles of s² + width·s + centre², or with centre 0 that of s + width."""

    centre: float
    width: float

    @property
    def A(self) -> Array:
        full = np.array([[-self.width, -self.centre], [self.centre, 0]])
        return full if self.centre else full[:1, :1]


def with_sections(
    readout: Readout, cuts: Cuts, costs: Array, band: Array, stage: int
) -> tuple[Readout, int]:
    """The readout with new sections where the cuts cost most, and the number of their poles."""
    zones = _zones(cuts.omega, band)
    totals = {zone: costs[zones == zone].sum() for zone in np.unique(zones)}
    ranked = sorted(totals, key=lambda zone: -totals[zone])[: POLICY.max_zones]
    additions = []
    for zone in (zone for zone in ranked if totals[zone] > POLICY.zone_share * totals[ranked[0]]):
        own = zones == zone
        omega = cuts.omega[own][costs[own].argmax()]
        paths = _dominant_paths(readout, cuts.picked(own), costs[own])
        additions += [(section, paths) for section in _sections(omega, band, stage)]
    for section, paths in additions:
        readout = _with_section(readout, section, paths)
    return readout, sum(len(section.A) for section, _ in additions)


def _zones(omega: Array, band: Array) -> Array:
    """The zone of each frequency: below the band, a tenth of it, or a geometric step above it."""
    above = 11 + np.log(np.clip(omega / band[-1] - 1, 0.02, 4) / 0.02) // np.log(5)
    return np.where(omega > band[-1], above, np.ceil(10 * (omega - band[0]) / np.ptp(band)).clip(0))


def _sections(omega: float, band: Array, stage: int) -> list[_Section]:
    """Two sections near a violation. Outside the band, their distance from it sets their width."""
    low, top = band[band > 0][0], band[-1]
    spread = np.array([0.5, 2.0]) * POLICY.stage_spreads[stage]
    if omega > top:
        gaps = top * np.clip(omega / top - 1, 0.02, 2) * spread
        return [_Section(top + gap, 1.5 * gap) for gap in gaps]
    if omega < low / 2:
        return [_Section(0.0, width) for width in low * spread]
    if omega < low:
        gaps = np.clip(low / omega - 1, 0.02, 1) * spread
        return [_Section(low / (1 + gap), 1.5 * low * gap / (1 + gap)) for gap in gaps]
    return [_Section(omega, width) for width in min(omega, 0.05 * np.ptp(band)) * spread**2]


def _dominant_paths(readout: Readout, cuts: Cuts, costs: Array) -> Array:
    """The paths that add most to the cuts: rows (output, its delay term, input, its delay term)."""
    base, cuts, costs = readout.base, cuts.picked(costs > 0), costs[costs > 0]
    shares = readout.slopes(1j * cuts.omega, cuts.z, cuts.left, cuts.right) * readout.start
    entering = np.full(base.inputs, np.argmin(base.delays))
    coefficient, column = np.nonzero(readout.reach[readout.signals])
    is_direct = readout.signals[coefficient] >= base.size
    entering[base.B.columns] = base.B.terms
    first = np.where(is_direct, np.argmin(base.delays), entering[column])
    keys = np.column_stack([readout.rows[coefficient], readout.terms[coefficient], column, first])
    paths, owner = np.unique(keys, axis=0, return_inverse=True)
    summing = sparse.csr_array(
        (np.ones(len(owner)), (owner.ravel(), coefficient)), (len(paths), len(readout))
    )
    scores = np.abs(summing @ shares.T) @ costs
    ranked = np.argsort(-scores, kind="stable")[: POLICY.paths_per_port * base.inputs]
    return paths[ranked[scores[ranked] >= POLICY.path_share * scores.max()]]


def _with_section(readout: Readout, section: _Section, paths: Array) -> Readout:
    """The readout with a copy of the section on each input of the paths, read by their outputs."""
    base, order = readout.base, len(section.A)
    drivers, copy_of = np.unique(paths[:, 2:], axis=0, return_inverse=True)
    n, added = base.size, order * len(drivers)
    blocks = sparse.coo_array(sparse.block_diag([section.A] * len(drivers)))
    now = np.full(blocks.nnz, np.argmin(base.delays))
    leads = n + order * np.arange(len(drivers))
    A = _enlarged_stack(base.A, added, added, now, n + blocks.row, n + blocks.col, blocks.data)
    B = _enlarged_stack(
        base.B, added, 0, drivers[:, 1], leads, drivers[:, 0], np.full(len(leads), section.width)
    )
    model = DDAE(
        E=sparse.block_diag([base.sparse_E, sparse.eye_array(added)]),
        A=A,
        B=B,
        C=_enlarged_stack(base.C, 0, added, [], [], [], []),
        D=base.D,
        delays=base.delays,
        ports=base.ports,
    )
    signals = readout.signals + added * (readout.signals >= n)
    states = (leads[copy_of.ravel(), None] + np.arange(order)).ravel()
    rows, terms = np.repeat(paths[:, :2], order, axis=0).T
    moved = Readout(model, readout.terms, readout.rows, signals, readout.start)
    return moved.with_coefficients(terms, rows, states)


def _enlarged_stack(
    stack: MatrixStack, rows: int, columns: int, *entries: Array | list
) -> MatrixStack:
    """The stack with so many more rows and columns, and with further entries."""
    count, height, width = stack.shape
    old = (stack.terms, stack.rows, stack.columns, stack.values)
    joined = (np.append(*pair) for pair in zip(old, entries, strict=True))
    return MatrixStack.from_entries((count, height + rows, width + columns), *joined)
