"""Exact sampling of signal and noise, for many step lengths at once."""

from dataclasses import dataclass

import numpy as np

from realize._core.arrays import Array, chunks
from realize.greybox._system import System

# With ‖F h‖ at most 1/4, this many terms of the series reach rounding.
_TERMS = 17


@dataclass(frozen=True)
class Steps:
    """s(t + h) = Phi s(t) + Gamma [u, u′, …](t) + noise of covariance Q, for each length h.

    The state is that of the system, followed by the mean over the step of each averaged signal.
    """

    Phi: Array
    Gamma: Array
    Q: Array


def sampled(system: System, lengths: Array, degree: int, averaged: Array) -> Steps:
    """For inputs that are polynomials of `degree` within a step, and the signals `averaged`."""
    if system.dt is not None:
        return Steps(system.A[None], system.B[None], (system.G @ system.G.T)[None])
    n, inputs = system.B.shape
    size, chain = n + len(averaged), inputs * (degree + 1)
    F = np.zeros((size + chain, size + chain))
    F[:n, :n], F[:n, size : size + inputs] = system.A, system.B
    F[n:size, :n] = system.C[averaged]
    for j, term in enumerate(system.D[: degree + 1]):
        F[n:size, size + j * inputs : size + (j + 1) * inputs] = term[averaged]
    F[size:, size:] = np.eye(chain, k=inputs)
    G = np.vstack([system.G, system.H[averaged]])
    growth, Q = exponentials(F, G @ G.T, lengths)
    Phi = growth[:, :, :size] + np.eye(size)
    Phi[:, :, n:] = 0
    per_time = np.ones((len(lengths), size, 1))
    per_time[:, n:, 0] = 1 / lengths[:, None]
    return Steps(
        per_time * Phi, per_time * growth[:, :, size:], per_time * Q * per_time.swapaxes(1, 2)
    )


def exponentials(F: Array, W: Array, lengths: Array) -> tuple[Array, Array]:
    """The leading rows of e^(F h) − I, and ∫ e^(F t) W e^(Fᵀ t) dt over 0 < t < h, for each h.

    W fills the leading block of F, which is block upper triangular. Both series are summed for a
    short step, which is then doubled. Unlike Van Loan's block exponential this holds no e^(−F h),
    which overflows for stiff models; and doubling e^(F h) − I keeps the slow modes accurate.
    """
    size, longest = len(W), lengths.max()
    reach = max(np.abs(F).sum(axis=0).max(), np.abs(F).sum(axis=1).max()) * longest
    doublings = max(0, int(np.frexp(4 * reach)[1]))
    short = np.ldexp(longest, -doublings)
    small, powers, spreads = F * short, [F * short], [W * short]
    for k in range(2, _TERMS + 1):
        half = small[:size, :size] @ spreads[-1] / k
        powers.append(powers[-1] @ small / k)
        spreads.append(half + half.T)
    growths, covariances = (
        np.empty((len(lengths), size, len(F))),
        np.empty((len(lengths), *W.shape)),
    )
    for part in chunks(len(lengths), F.size):
        weights = (lengths[part, None] / longest) ** np.arange(1, _TERMS + 1)
        growth, Q = np.tensordot(weights, powers, 1), np.tensordot(weights, spreads, 1)
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(doublings):
                Phi = growth[:, :size, :size] + np.eye(size)
                Q, growth = Q + Phi @ Q @ Phi.swapaxes(1, 2), 2 * growth + growth @ growth
        growths[part], covariances[part] = growth[:, :size], Q
    return growths, covariances
