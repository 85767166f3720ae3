"""Characteristic roots in the complex plane."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, FixedLocator

from realize._core.arrays import Array
from realize.analysis import Stability, stability
from realize.fitting import FitResult
from realize.models.internal import ModelLike
from realize.report._plots import _axes


def plot_roots(
    source: ModelLike | Stability, ax: Axes | None = None, *, right_of: float | None = None
) -> Axes:
    """The rightmost characteristic roots. The unstable half plane is shaded.

    Parameters
    ----------
    source : FitResult, model, or the result of `realize.stability`
    ax : matplotlib axes, optional
    right_of : float, optional
        Show all roots whose real part is above this, in 1/s.

    Returns
    -------
    Axes
    """
    verdict = source.stability if isinstance(source, FitResult) and right_of is None else source
    if not isinstance(verdict, Stability):
        verdict = stability(source, right_of=right_of)
    roots = verdict.roots if right_of is None else verdict.roots[verdict.roots.real > right_of]
    ax = _axes.one_axes(ax)
    left_half, right_half = roots[roots.real < 0], roots[roots.real >= 0]
    ax.plot(left_half.real, left_half.imag, "x", color=_axes.MODEL, label="roots")
    ax.plot(right_half.real, right_half.imag, "x", color=_axes.ERROR)
    if not roots.size:
        ax.text(0.5, 0.5, "No roots", ha="center", transform=ax.transAxes)
    ax.axvline(0, color=_axes.GUIDE, linewidth=0.8)
    strong = verdict.strong_abscissa
    if np.isfinite(strong) and strong > verdict.abscissa:
        ax.axvline(strong, color=_axes.ERROR, linestyle="--", label="strong abscissa")
    _scale_axis(ax.xaxis, ax.set_xscale, roots.real)
    _scale_axis(ax.yaxis, ax.set_yscale, roots.imag)
    left, right = ax.get_xlim()
    if not (roots.real > 0).any() and not strong > 0 and ax.get_xscale() == "symlog":
        right = 0.5 * ax.xaxis.get_transform().linthresh  # type: ignore[attr-defined]
    if roots.size and not roots.imag.any():
        ax.set_yticks([0])
    ax.axvspan(0, right, color=_axes.ERROR, alpha=0.08, linewidth=0)
    ax.set(xlim=(left, right), xlabel="Real part (1/s)", ylabel="Imaginary part (rad/s)")
    _axes.legend(ax)
    return ax


def _scale_axis(axis: Any, set_scale: Any, parts: Array) -> None:
    sizes = np.abs(parts[parts != 0])
    is_plain = 1e-3 < sizes.max(initial=0) < 1e3
    if sizes.size and sizes.max() > 30 * np.quantile(sizes, 0.25):
        # Slow roots decide stability, and would vanish beside the fast ones.
        low, high = np.floor(np.log10([max(sizes.min(), 1e-9 * sizes.max()), sizes.max()]))
        stride = np.ceil((high - low + 1) / (3 if parts.max() > 0 > parts.min() else 5))
        set_scale("symlog", linthresh=10**low, linscale=stride)
        ticks = 10 ** np.arange(low, high + 2, stride)
        axis.set_major_locator(FixedLocator([*-ticks[::-1], 0, *ticks]))
        axis.axes.autoscale_view()
        is_plain = is_plain and low >= -3
    axis.set_major_formatter("{x:g}" if is_plain else EngFormatter())
