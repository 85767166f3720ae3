"""Delays that are nearly related, made exactly so.

An echo at twice the delay of a low-loss line cancels other paths only while the ratio is exact.
Fitted delays miss it by their noise, drift apart at high frequencies, and then add up instead.
"""

import numpy as np

from realize._core.arrays import Array
from realize.fitting._passive._policy import POLICY
from realize.fitting._passive._readout import FitTarget, Readout
from realize.models import DDAE


def with_related_delays(model: DDAE, target: FitTarget) -> tuple[DDAE, float] | None:
    """The model with its delays moved, and the largest move; None if none needs to move."""
    delays = model.delays
    if np.count_nonzero(delays) > POLICY.max_related_delays:
        return None
    slack = _allowed_moves(model, target)
    relations = _relations(delays, slack)
    free = np.linalg.lstsq(relations / slack[:, None], delays / slack)[0]
    moved = relations @ free
    largest = float(np.abs(moved - delays).max())
    if largest <= 1e-13 * delays.max() or moved.min() < 0:
        return None
    times, slots = np.unique(moved, return_inverse=True)
    A, B, C, D = (each.moved(slots, len(times)) for each in (model.A, model.B, model.C, model.D))
    return DDAE(E=model.sparse_E, A=A, B=B, C=C, D=D, delays=times, ports=model.ports), largest


def _allowed_moves(model: DDAE, target: FitTarget) -> Array:
    """How far each delay can move on its own at little cost."""
    readout, s, step = Readout.of(model), 1j * target.omega, 1e-6 / target.omega[-1]
    response, z = readout.evaluator(readout.start), np.exp(-np.outer(s, model.delays))
    H = response.values(s, z)
    changes = [
        np.linalg.norm(target.weights * (response.values(s, z * np.exp(-np.outer(s, move))) - H))
        for move in step * np.eye(len(model.delays))
    ]
    error = max(target.error(model), 1e-9)
    slack = POLICY.move_error_share * error * step / np.maximum(changes, 1e-300)
    return np.minimum(slack, POLICY.max_move_phase / target.omega[-1])


def _relations(delays: Array, slack: Array) -> Array:
    """A matrix that takes some of the delays to all of them, in forms the passivity check knows."""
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
    scaled = (factors[:, None] * np.eye(len(delays))[known])[factors <= POLICY.max_multiple]
    return np.vstack([np.zeros(len(delays)), scaled])
