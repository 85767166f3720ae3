"""Delays that are nearly related, made exactly so.

An echo at twice the delay of a low-loss line cancels other paths only while the ratio is exact.
Fitted delays miss it by their noise, drift apart at high frequencies, and then add up instead.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from realize._core.arrays import Array
from realize.fitting._passive._cutting_planes import Cuts
from realize.fitting._passive._readout import FitTarget, Readout
from realize.models import DDAE, MatrixStack

# Among more delays than this, some sum of them is close to anything.
_MOST_DELAYS = 24
# The share of the error, and the phase at the top of the band, that moving a delay may cost.
_AFFORDABLE, _MOST_PHASE = 0.5, 0.3


def with_related_delays(model: DDAE, target: FitTarget) -> tuple[DDAE, float] | None:
    """The model with its delays moved, and the largest move; None if none needs to move."""
    delays = model.delays
    if np.count_nonzero(delays) > _MOST_DELAYS:
        return None
    slack = _slack(model, target)
    relations = _relations(delays, slack)
    free = np.linalg.lstsq(relations / slack[:, None], delays / slack)[0]
    moved = relations @ free
    largest = float(np.abs(moved - delays).max())
    if largest <= 1e-13 * delays.max() or moved.min() < 0:
        return None
    times, slots = np.unique(moved, return_inverse=True)
    A, B, C, D = (each.moved(slots, len(times)) for each in (model.A, model.B, model.C, model.D))
    return DDAE(E=model.sparse_E, A=A, B=B, C=C, D=D, delays=times, ports=model.ports), largest


def _slack(model: DDAE, target: FitTarget) -> Array:
    """How far each delay can move on its own at little cost."""
    readout, s, step = Readout.of(model), 1j * target.omega, 1e-6 / target.omega[-1]
    transfer, z = readout.transfer(readout.start), np.exp(-np.outer(s, model.delays))
    H = transfer.values(s, z)
    changes = [
        np.linalg.norm(target.weights * (transfer.values(s, z * np.exp(-np.outer(s, move))) - H))
        for move in step * np.eye(len(model.delays))
    ]
    error = max(target.error(model), 1e-9)
    slack = _AFFORDABLE * error * step / np.maximum(changes, 1e-300)
    return np.minimum(slack, _MOST_PHASE / target.omega[-1])


def _relations(delays: Array, slack: Array) -> Array:
    """A matrix that takes some of the delays to all of them, in forms that `phase_map` knows."""
    count = len(delays)
    rows, known = np.zeros((count, count)), np.zeros(0, dtype=int)
    for k in np.argsort(delays)[np.count_nonzero(delays == 0) :]:
        sums, multiples = _sums(known, count), _multiples(delays[k], known, delays)
        # A relation that already holds comes first, and then the simplest that nearly does.
        for candidates, share in [(sums, 0.0), (multiples, 1.0), (sums, 1.0)]:
            allowed = share * np.sqrt(slack[k] ** 2 + candidates**2 @ slack**2) + 1e-13 * delays[k]
            misses = np.abs(candidates @ delays - delays[k])
            if (misses <= allowed).any():
                rows[k] = candidates[np.where(misses <= allowed, misses, np.inf).argmin()] @ rows
                break
        else:
            rows[k, k] = 1
        known = np.append(known, k)
    return rows[:, np.diag(rows) == 1]


def _sums(known: Array, count: int) -> Array:
    """The coefficients of every a + b − c, where each is zero or one of the known delays."""
    each = np.vstack([np.zeros(count), np.eye(count)[known]])
    return (each[:, None, None] + each[:, None] - each).reshape(-1, count)


def _multiples(delay: float, known: Array, delays: Array) -> Array:
    """The coefficients of zero, and of the nearest small multiple of each known delay."""
    factors = np.round(delay / delays[known])
    scaled = (factors[:, None] * np.eye(len(delays))[known])[factors <= 12]
    return np.vstack([np.zeros(len(delays)), scaled])


# More poles, for a model that cannot be both passive and accurate with its own.
#
# A fit may shape the edge of its band with a large resonance just outside. Sections near that
# resonance can take over its effect inside the band and cancel its peak.


# Paths get the new sections if they add this share of what the largest adds to a violation.
_SHARE = 0.15
_MOST_PATHS_EACH_PORT = 4
_MOST_PLACES = 2


class Section(NamedTuple):
    """The poles of s² + width·s + centre², or with centre 0 that of s + width."""

    centre: float
    width: float

    @property
    def A(self) -> Array:
        full = np.array([[-self.width, -self.centre], [self.centre, 0]])
        return full if self.centre else full[:1, :1]


def extended(
    readout: Readout, cuts: Cuts, costs: Array, band: Array, stage: int
) -> tuple[Readout, int]:
    """With sections where passivity costs most; and the number of their poles."""
    zones = _zones(cuts.omega, band)
    totals = {zone: costs[zones == zone].sum() for zone in np.unique(zones)}
    ranked = sorted(totals, key=lambda zone: -totals[zone])[:_MOST_PLACES]
    additions = []
    for zone in (zone for zone in ranked if totals[zone] > 0.2 * totals[ranked[0]]):
        own = zones == zone
        omega = cuts.omega[own][costs[own].argmax()]
        paths = _culprits(readout, cuts.picked(own), costs[own])
        additions += [(section, paths) for section in _sections(omega, band, stage)]
    for section, paths in additions:
        readout = _with_section(readout, section, paths)
    return readout, sum(len(section.A) for section, _ in additions)


def _zones(omega: Array, band: Array) -> Array:
    """Below the band, each tenth of it, and above it in steps that grow with the distance."""
    above = 11 + np.log(np.clip(omega / band[-1] - 1, 0.02, 4) / 0.02) // np.log(5)
    return np.where(omega > band[-1], above, np.ceil(10 * (omega - band[0]) / np.ptp(band)).clip(0))


def _sections(omega: float, band: Array, stage: int) -> list[Section]:
    """Two on either side of a violation, each about as wide as it is far from the band."""
    low, top = band[band > 0][0], band[-1]
    # Each stage takes other poles, since a violation may stay where it is.
    spread = np.array([0.5, 2.0]) * (1.0, 0.5, 2.0, 0.7, 1.4)[stage % 5]
    if omega > top:
        gaps = top * np.clip(omega / top - 1, 0.02, 2) * spread
        return [Section(top + gap, 1.5 * gap) for gap in gaps]
    if omega < low / 2:
        return [Section(0.0, width) for width in low * spread]
    if omega < low:
        gaps = np.clip(low / omega - 1, 0.02, 1) * spread
        return [Section(low / (1 + gap), 1.5 * low * gap / (1 + gap)) for gap in gaps]
    return [Section(omega, width) for width in min(omega, 0.05 * np.ptp(band)) * spread**2]


def _culprits(readout: Readout, cuts: Cuts, costs: Array) -> Array:
    """Rows (output, its delay term, input, its delay term) of the paths behind some violations."""
    base, cuts, costs = readout.base, cuts.picked(costs > 0), costs[costs > 0]
    shares = readout.slopes(1j * cuts.omega, cuts.z, cuts.left, cuts.right) * readout.start
    entering = np.full(base.inputs, np.argmin(base.delays))
    coefficient, column = np.nonzero(readout.drives[readout.signals])
    is_direct = readout.signals[coefficient] >= base.size
    entering[base.B.columns] = base.B.terms
    first = np.where(is_direct, np.argmin(base.delays), entering[column])
    keys = np.column_stack([readout.rows[coefficient], readout.terms[coefficient], column, first])
    paths, owner = np.unique(keys, axis=0, return_inverse=True)
    summing = sparse.csr_array(
        (np.ones(len(owner)), (owner.ravel(), coefficient)), (len(paths), len(readout))
    )
    scores = np.abs(summing @ shares.T) @ costs
    ranked = np.argsort(-scores, kind="stable")[: _MOST_PATHS_EACH_PORT * base.inputs]
    return paths[ranked[scores[ranked] >= _SHARE * scores.max()]]


def _with_section(readout: Readout, section: Section, paths: Array) -> Readout:
    """Each input of the paths drives a copy of the section, and their outputs read it."""
    base, order = readout.base, len(section.A)
    drivers, copy_of = np.unique(paths[:, 2:], axis=0, return_inverse=True)
    n, added = base.size, order * len(drivers)
    blocks = sparse.coo_array(sparse.block_diag([section.A] * len(drivers)))
    now = np.full(blocks.nnz, np.argmin(base.delays))
    leads = n + order * np.arange(len(drivers))
    A = _grown(base.A, added, added, now, n + blocks.row, n + blocks.col, blocks.data)
    B = _grown(
        base.B, added, 0, drivers[:, 1], leads, drivers[:, 0], np.full(len(leads), section.width)
    )
    model = DDAE(
        E=sparse.block_diag([base.sparse_E, sparse.eye_array(added)]),
        A=A,
        B=B,
        C=_grown(base.C, 0, added, [], [], [], []),
        D=base.D,
        delays=base.delays,
        ports=base.ports,
    )
    signals = readout.signals + added * (readout.signals >= n)
    states = (leads[copy_of.ravel(), None] + np.arange(order)).ravel()
    rows, terms = np.repeat(paths[:, :2], order, axis=0).T
    moved = Readout(model, readout.terms, readout.rows, signals, readout.start)
    return moved.with_places(terms, rows, states)


def _grown(stack: MatrixStack, rows: int, columns: int, *entries: Array | list) -> MatrixStack:
    count, height, width = stack.shape
    old = (stack.terms, stack.rows, stack.columns, stack.values)
    joined = (np.append(*pair) for pair in zip(old, entries, strict=True))
    return MatrixStack.from_entries((count, height + rows, width + columns), *joined)
