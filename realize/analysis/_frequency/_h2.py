"""The H2 norm: the root of the energy in the impulse response."""

import warnings

import numpy as np
from scipy.special import ndtr

from realize._core.arrays import Array
from realize.analysis._frequency._modal import ModalEvaluator
from realize.analysis._frequency._sweep import NODES, Sweep, gauss_rule
from realize.analysis._frequency._transfer import largest_gains
from realize.analysis._grid import resolving_grid
from realize.errors import RealizeWarning
from realize.linalg.ranks import RANK_TOLERANCE
from realize.models.internal import ModelLike

# A Gaussian is taken to end this many standard deviations from its centre.
_REACH = 6.0

_RULE = gauss_rule(8)


def h2_norm(model: ModelLike) -> float:
    """The root of the energy in the impulse responses of a stable model.

    Parameters
    ----------
    model : DDAE, or anything with a DDAE form

    Returns
    -------
    float
        √(∫ ‖H(iω)‖² dω / 2π) over all ω, with the Frobenius norm. It is ∞ if the model is unstable,
        or if its gain does not fall to zero at high frequencies.

    Raises
    ------
    AnalysisError
        If stability cannot be decided.

    Notes
    -----
    Models of delayed paths have a closed form in their poles. Other models are integrated along
    the axis, with a warning if the estimated relative error is above 1e-5.

    Examples
    --------
    >>> from realize.models import DDAE
    >>> round(h2_norm(DDAE(A=[0.0, -1.0], delays=[0, 1.0], B=1.0, C=1.0)), 6)
    1.305416
    """
    with np.errstate(all="ignore"):
        return _h2_norm(Sweep.of(model))


def _h2_norm(sweep: Sweep) -> float:
    if sweep.is_unbounded() or _has_feedthrough(sweep):
        return np.inf
    if isinstance(sweep.evaluator, ModalEvaluator):
        energy, uncancelled = sweep.evaluator.energy()
        # In the difference of two close models, the closed form would lose all its digits.
        if energy >= 1e-9 * uncancelled:
            return float(np.sqrt(energy))
    integral, error = _integral(sweep)
    if error > 2e-5 * integral:
        warnings.warn(
            f"The H2 norm is known only to a relative error of about {error / integral / 2:.0e}, "
            "because the response ripples far into its tail.",
            RealizeWarning,
            stacklevel=3,
        )
    return float(np.sqrt(integral / np.pi))


def _has_feedthrough(sweep: Sweep) -> bool:
    """Whether the gain at infinite frequency is more than rounding beside that at finite ones."""
    omega = np.concatenate([[0.0], np.abs(sweep.poles)[:200], np.arange(1, 9) / sweep.longest_path])
    gains = largest_gains(sweep.evaluator.on_axis(omega))
    return bool(sweep.feedthrough > RANK_TOLERANCE * gains.max())


def _squared_norms(H: Array) -> Array:
    return (H.real**2 + H.imag**2).sum(axis=(1, 2))


def _integral(sweep: Sweep) -> tuple[float, float]:
    """∫ ‖H‖² over ω ≥ 0, and an estimate of its error.

    Smoothing with a Gaussian keeps the integral and removes the ripples of the delays. So only
    the start of the axis is sampled throughout, and the smoothed rest at a few nodes.
    """
    delays = sweep.evaluator.delays
    ripple = max(delays[delays > 0].min(initial=sweep.longest_path), sweep.longest_path / 4)
    width, affordable = 6 / ripple, sweep.budget / NODES * sweep.panel_width
    # Several delays can beat slowly, which smoothing does not remove.
    wanted = affordable / 4 if np.count_nonzero(delays) > 1 else 0.0
    sharp = sweep.resonances[sweep.resonances < 5 * affordable].max(initial=0.0)
    start = max(wanted, sharp + 2 * _REACH * width)
    omega, weights, power = sweep.sample(
        np.zeros(1), np.array([start + _REACH * width]), _squared_norms
    )
    head = float(weights @ (power * ndtr((start - omega) / width)))
    tail, error = _tail_integral(sweep, start, width, head)
    return head + tail, error


def _tail_integral(sweep: Sweep, start: float, width: float, head: float) -> tuple[float, float]:
    """The smoothed integral from `start` on, and its error, by adaptive Gauss quadrature in 1/ω."""
    blurred = np.maximum(np.abs(sweep.poles.real), width) + 1j * sweep.poles.imag
    edges = resolving_grid(blurred, 2 * max(sweep.rate, start), fineness=1.0)
    edges = np.concatenate([[0.0], 1 / edges[edges > start][::-1], [1 / start]])
    nodes, weights, last_terms = _RULE
    left, right, table, spent = edges[:-1], edges[1:], np.zeros((4, 0)), 0
    while True:
        omega = 1 / (left[:, None] + (right - left)[:, None] * nodes)
        means, samples = _gaussian_means(sweep, omega.ravel(), width)
        values = means.reshape(omega.shape) * omega**2 * (right - left)[:, None]
        sums, residue = values @ weights, np.abs(values @ last_terms.T).max(axis=1)
        # Where the terms fall off, the rule is exact to twice their degree.
        errors = residue * np.minimum(1, 30 * residue / np.where(sums > 0, sums, 1))
        table, spent = np.hstack([table, [left, right, sums, errors]]), spent + samples
        total, error = float(table[2].sum()), float(np.linalg.norm(table[3]))
        if not error > 1e-10 * (head + total) or spent > 2 * sweep.budget:
            return total, error
        worst = table[3] >= max(table[3].max() / 10, np.sort(table[3])[-8:][0])
        middle = table[:2, worst].mean(axis=0)
        left, right = np.append(table[0, worst], middle), np.append(middle, table[1, worst])
        table = table[:, ~worst]


def _gaussian_means(sweep: Sweep, centres: Array, width: float) -> tuple[Array, int]:
    """Gaussian means of ‖H‖², and the number of samples that they took."""
    low, high = centres - _REACH * width, centres + _REACH * width
    omega, weights, power = sweep.sample(low, high, _squared_norms)
    means = _squared_norms(sweep.evaluator.on_axis(centres))
    for index, span in enumerate(map(slice, *np.searchsorted(omega, [low, high]))):
        kernel = weights[span] * np.exp(-(((omega[span] - centres[index]) / width) ** 2) / 2)
        # At extreme frequencies the window is narrower than the spacing of floats.
        if kernel.any():
            means[index] = kernel @ power[span] / kernel.sum()
    return means, len(omega) + len(centres)
