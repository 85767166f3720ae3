"""Structures rewritten as first-order DDAEs. Each function returns the arguments of `DDAE`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from realize._core.arrays import Array

_Arguments = dict[str, Any]


def _retarded(A: Array, B: Array, C: Array, delays: Array) -> _Arguments:
    return {"E": A[0], "A": A[1:], "delays": [0.0, *delays], "B": B, "C": C}


def _dead_time(A: Array, B: Array, C: Array, delay: Array) -> _Arguments:
    return {"E": A[0], "A": A[1], "delays": [0.0, *delay], "B": [None, B], "C": C}


def _difference(A: Array, B: Array, C: Array, delays: Array) -> _Arguments:
    return _retarded(np.array([0 * A[0], -A[0], *A[1:]]), B, C, delays)


def _ports(B: Array, C: Array, blocks: int) -> _Arguments:
    """The input drives the second block of equations; the output reads the first of variables."""
    n = len(B)
    return {
        "B": np.pad(B, ((n, (blocks - 2) * n), (0, 0))),
        "C": np.pad(C, ((0, 0), (0, (blocks - 1) * n))),
    }


def _neutral(A: Array, B: Array, C: Array, delay: Array) -> _Arguments:
    """Variables x and z = A₁ x(t) − A₄ x(t − τ), of which only z is differentiated."""
    one, zero = np.eye(len(B)), np.zeros_like(A[0])
    now = np.block([[A[0], -one], [A[1], zero]])
    past = np.block([[-A[3], zero], [A[2], zero]])
    lags = [0.0, *delay]
    return {"E": block_diag(zero, one), "A": [now, past], "delays": lags, **_ports(B, C, 2)}


def _second_order(A: Array, B: Array, C: Array, _: Array) -> _Arguments:
    """Variables x and x'."""
    one, zero = np.eye(len(B)), np.zeros_like(A[0])
    pencil = np.block([[zero, one], [-A[2], -A[1]]])
    return {"E": block_diag(one, A[0]), "A": pencil, **_ports(B, C, 2)}


def _integral(A: Array, B: Array, C: Array, _: Array) -> _Arguments:
    """Variables x and the integrals of those combinations of x that A₃ acts on.

    Integrating all of x would add poles at 0 that the network does not have.
    """
    rank = int(np.linalg.matrix_rank(A[2]))
    left, singular_values, right = np.linalg.svd(A[2])
    effect, integrand = left[:, :rank] * singular_values[:rank], right[:rank]
    return {
        "E": block_diag(A[0], np.eye(rank)),
        "A": np.block([[-A[1], -effect], [integrand, np.zeros((rank, rank))]]),
        "B": np.pad(B, ((0, rank), (0, 0))),
        "C": np.pad(C, ((0, 0), (0, rank))),
    }


def _viscoelastic(A: Array, B: Array, C: Array, time: Array) -> _Arguments:
    """Variables x, x' and the fading memory w of x', with T w' = x' − w."""
    one, zero = np.eye(len(B)), np.zeros_like(A[0])
    pencil = np.block([[zero, one, zero], [-A[2], zero, -A[1]], [zero, one, -one]])
    return {"E": block_diag(one, A[0], time[0] * one), "A": pencil, **_ports(B, C, 3)}


CONVERSIONS: dict[str, Callable[[Array, Array, Array, Array], _Arguments]] = {
    "rational": _retarded,
    "dead_time": _dead_time,
    "state_delay": _retarded,
    "neutral": _neutral,
    "difference": _difference,
    "second_order": _second_order,
    "integral": _integral,
    "viscoelastic": _viscoelastic,
}
