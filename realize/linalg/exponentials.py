"""Matrix exponentials and their integrals."""

import numpy as np

from realize._core.arrays import Array, chunks

# With ‖F h‖ at most 1/4, this many terms of the series reach rounding.
_TERMS = 17


def exponential_integrals(F: Array, W: Array, lengths: Array) -> tuple[Array, Array]:
    """The leading rows of e^(F h) − I, and ∫ e^(F t) W e^(Fᵀ t) dt over 0 < t < h, for each h.

    W fills the leading block of F, which is block upper triangular. Both series are summed for a
    short step, which is then doubled. Unlike Van Loan's block exponential this holds no e^(−F h),
    which overflows for stiff models; and doubling e^(F h) − I keeps the slow modes accurate.
    """
    size, longest = len(W), lengths.max()
    norm = max(np.abs(F).sum(axis=0).max(), np.abs(F).sum(axis=1).max()) * longest
    doublings = max(0, int(np.frexp(4 * norm)[1]))
    short = np.ldexp(longest, -doublings)
    small, powers, integrands = F * short, [F * short], [W * short]
    for k in range(2, _TERMS + 1):
        half = small[:size, :size] @ integrands[-1] / k
        powers.append(powers[-1] @ small / k)
        integrands.append(half + half.T)
    increments = np.empty((len(lengths), size, len(F)))
    gramians = np.empty((len(lengths), *W.shape))
    for part in chunks(len(lengths), F.size):
        weights = (lengths[part, None] / longest) ** np.arange(1, _TERMS + 1)
        increment, Q = np.tensordot(weights, powers, 1), np.tensordot(weights, integrands, 1)
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(doublings):
                Phi = increment[:, :size, :size] + np.eye(size)
                Q, increment = Q + Phi @ Q @ Phi.mT, 2 * increment + increment @ increment
        increments[part], gramians[part] = increment[:, :size], Q
    return increments, gramians
