"""The H∞ norm and the H2 norm, both from a sweep of the frequency axis."""

import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import ndtr

from realize._core.arrays import Array
from realize._core.text import engineering
from realize.analysis._frequency._evaluators import largest_gains
from realize.analysis._frequency._sweep import NODES, PhaseEnvelope, Sweep, gauss_rule
from realize.analysis._grid import (
    indices_above,
    interval_bounds,
    interval_union,
    local_peaks,
    refine_grid,
    refine_peaks,
    resolving_grid,
)
from realize.analysis._structure._phases import phase_relations
from realize.analysis._tolerances import HINF_ACCURACY
from realize.errors import RealizeWarning
from realize.linalg.ranks import RANK_TOLERANCE
from realize.models.internal import ModelLike

# The number of panels in a piece of the axis that is sampled rather than split.
_PANELS_PER_PIECE = 8

# Of the peaks of one scan, at most this many are refined.
_MAX_PEAKS = 200

# So many times the fastest rate of a model is far above all its dynamics.
_ASYMPTOTIC = 2e4

# A Gaussian is taken to end this many standard deviations from its centre.
_REACH = 6.0

_TAIL_RULE = gauss_rule(8)


@dataclass(frozen=True)
class HinfNorm:
    """The result of `hinf_norm`.

    Attributes
    ----------
    value : float
        The supremum of the largest singular value of H(iω); ∞ if the model is unstable or improper.
    omega : float
        Where the gain reaches it, in rad/s. ∞ if it is only approached as ω grows, and NaN if the
        model is not stable.
    strong_value : float
        The largest norm that arbitrarily small changes of the delays can cause.
    upper_bound : float
        Equal to `value`, unless unrelated delays leave more ripples than can be searched. The norm
        then lies between the two.
    """

    value: float
    omega: float
    strong_value: float
    upper_bound: float

    @property
    def hz(self) -> float:
        """`omega` in hertz."""
        return self.omega / (2 * np.pi)

    def __float__(self) -> float:
        return float(self.value)

    def __str__(self) -> str:
        return f"H∞ norm: {hinf_text(self)}"


def hinf_text(norm: HinfNorm) -> str:
    """The norm, its frequency and its caveats, without a label."""
    if norm.value == np.inf:
        cause = "is not stable" if np.isnan(norm.omega) else "differentiates its input"
        return f"infinite, since the model {cause}."
    where = "as the frequency grows without bound"
    if norm.omega < np.inf:
        where = f"at {norm.omega:.6g} rad/s ({engineering(norm.hz, 'Hz')})"
    text = f"{norm.value:.6g} {where}."
    if norm.upper_bound > norm.value * (1 + 1e-6):
        text += f" Ripples that were not searched may reach {norm.upper_bound:.6g}."
    if norm.strong_value > norm.value * (1 + 1e-6):
        text += f" Tiny changes of the delays can raise it to {norm.strong_value:.6g}."
    return text


def hinf_norm(model: ModelLike) -> HinfNorm:
    """Find the largest gain of a stable model, and what tiny changes of the delays can make of it.

    Raises
    ------
    AnalysisError
        If stability cannot be decided.

    Notes
    -----
    The axis is sampled on a grid that closes in on every root near it. Bands are skipped where no
    phases of the delays could beat the best gain found. A model with an unstable root has the norm
    ∞, even if its outputs do not show that root.

    Examples
    --------
    >>> from realize.models import DDAE
    >>> print(hinf_norm(DDAE(A=[0.0, -1.0], delays=[0, 1.5], B=1.0, C=1.0, D=1.0)))
    H∞ norm: 25.9077 at 1.03224 rad/s (164.3 mHz).
    """
    with np.errstate(all="ignore"):
        sweep = Sweep.of(model)
        if sweep.is_unbounded():
            return HinfNorm(np.inf, np.inf if sweep.verdict.stable else np.nan, np.inf, np.inf)
        response = sweep.evaluator
        related, independent = phase_relations(response.delays), phase_relations(response.delays, 0)
        search = _PeakSearch(sweep, PhaseEnvelope(response, related))
        upper_bound = search.run()
        strong = search.value if sweep.verdict.strongly_stable else np.inf
        if related.shape != independent.shape and strong < np.inf and search.has_feedthrough:
            strong = max(strong, PhaseEnvelope(response, independent).maximum(sweep.high_limit))
    return HinfNorm(search.value, search.omega, strong, upper_bound)


class _PeakSearch:
    """Branch and bound along the frequency axis, with the envelope as the bound.

    `value` is the best gain so far, and `omega` its frequency. `low` and `high` are the ends of the
    intervals that have been sampled in full.
    """

    def __init__(self, sweep: Sweep, envelope: PhaseEnvelope) -> None:
        self.sweep, self.envelope, self.samples = sweep, envelope, 0
        self.piece = _PANELS_PER_PIECE * sweep.panel_width
        self.dc_gain = float(self._gains(np.zeros(1))[0])
        self.value, self.omega = self.dc_gain, 0.0
        self.low = self.high = np.zeros(0)

    @property
    def has_feedthrough(self) -> bool:
        return self.sweep.feedthrough > 1e-9 * self.value

    def run(self) -> float:
        """Search within the budget, and return an upper bound on the norm."""
        sweep, centres = self.sweep, np.append(0, self.sweep.resonances)
        self._scan(centres - self.piece / 2, centres + self.piece / 2)
        limit = self.envelope.maximum(sweep.high_limit) if self.has_feedthrough else 0.0
        if limit > self.value * (1 + 1e-12):
            self.value, self.omega = limit, np.inf
        top = 8 * max(sweep.rate, self.high[-1])
        grid = np.append(resolving_grid(sweep.poles, top, 0.3), top * 3.0 ** np.arange(1, 8))
        grid = np.unique(np.concatenate([grid[~self._covers(grid, grid)], self.low[1:], self.high]))
        # The envelope may be too loose to guide the search, so the response is tried too.
        if self._improve(grid, self._gains(grid)):
            best = np.array([self.omega])
            self._scan(best - sweep.panel_width, best + sweep.panel_width)
        # Take the intervals with the highest bounds: sample the narrow ones and split the rest.
        heights, batch = self.envelope(grid, self.value), 4
        allowed = self.samples + self.envelope.evaluations + sweep.budget
        while True:
            left, right = grid[:-1], grid[1:]
            bounds = interval_bounds(grid, heights)
            pending = (bounds > self.value * (1 + HINF_ACCURACY)) & ~self._covers(left, right)
            if not pending.any() or self.samples + self.envelope.evaluations > allowed:
                return float(bounds[pending].max(initial=self.value))
            picked = np.flatnonzero(pending)[np.argsort(-bounds[pending])[:batch]]
            widths = (right - left)[picked]
            narrow = widths <= np.maximum(batch / 4 * self.piece, 1e-12 * right[picked])
            if narrow.any():
                self._scan(left[picked[narrow]], right[picked[narrow]])
            envelope = partial(self.envelope, level=self.value)
            grid, heights = refine_grid(grid, heights, envelope, picked[~narrow], 4)
            # Larger batches are quicker, once it is clear that much of the axis must be sampled.
            affordable = sweep.budget / 4 > batch**2 * _PANELS_PER_PIECE * NODES
            batch *= 2 if narrow.all() and affordable else 1

    def _gains(self, omega: Array) -> Array:
        self.samples += len(omega)
        return largest_gains(self.sweep.evaluator.on_axis(omega))

    def _covers(self, left: Array, right: Array) -> Array:
        """Whether each interval lies within one that has been sampled."""
        return right <= self.high[np.searchsorted(self.low, left, side="right") - 1]

    def _scan(self, low: Array, high: Array) -> None:
        """Sample these intervals in full, and refine their peaks."""
        margin = self.sweep.panel_width / 8
        omega, _, gains = self.sweep.sample(low - margin, high + margin, largest_gains)
        self.low, self.high = interval_union(np.append(self.low, low), np.append(self.high, high))
        self.samples += len(omega) + 200
        # The sample at zero brackets a peak at the first node.
        self._improve(np.append(0, omega), np.append(self.dc_gain, gains))

    def _improve(self, omega: Array, gains: Array) -> bool:
        """Refine the peaks that might exceed the best gain, and return whether one does."""
        (peaks, drops), before = local_peaks(gains), self.value
        best, estimates = max(before, gains.max()), gains[peaks] + 2 * drops
        peaks = peaks[indices_above(estimates, best * (1 - 1e-14), _MAX_PEAKS)]
        self._record(omega[peaks], gains[peaks])
        self._record(*refine_peaks(self._gains, omega, peaks, 1e-14 * best))
        return self.value > before

    def _record(self, omega: Array, gains: Array) -> None:
        """Of peaks that are equal to rounding, keep the one at the lowest frequency."""
        if self.omega == np.inf:
            # Far up the axis, a gain that only approaches its limit equals it to rounding.
            near = (omega < _ASYMPTOTIC * self.sweep.rate) | (gains > self.value * (1 + 1e-12))
            omega, gains = omega[near], gains[near]
        omega, gains = np.append(self.omega, omega), np.append(self.value, gains)
        self.value = float(gains.max())
        self.omega = float(omega[gains >= self.value * (1 - 1e-13)].min())


def h2_norm(model: ModelLike) -> float:
    """The root of the energy in the impulse responses of a stable model.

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
        sweep = Sweep.of(model)
        if sweep.is_unbounded() or _has_feedthrough(sweep):
            return np.inf
        if sweep.modal is not None:
            energy, uncancelled = sweep.modal.energy()
            # In the difference of two close models, the closed form would lose all its digits.
            if energy >= 1e-9 * uncancelled:
                return float(np.sqrt(energy))
        integral, error = _integral(sweep)
    if error > 2e-5 * integral:
        warnings.warn(
            f"The H2 norm is known only to a relative error of about {error / integral / 2:.0e}, "
            "because the response ripples far into its tail.",
            RealizeWarning,
            stacklevel=2,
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
    omega, weights, power = sweep.sample(0.0, start + _REACH * width, _squared_norms)
    head = float(weights @ (power * ndtr((start - omega) / width)))

    # The smoothed rest, by adaptive Gauss quadrature in 1/ω.
    blurred = np.maximum(np.abs(sweep.poles.real), width) + 1j * sweep.poles.imag
    edges = resolving_grid(blurred, 2 * max(sweep.rate, start), fineness=1.0)
    edges = np.concatenate([[0.0], 1 / edges[edges > start][::-1], [1 / start]])
    nodes, weights, last_terms = _TAIL_RULE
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
            return head + total, error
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
