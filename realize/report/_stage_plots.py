"""The cost over the delay that the Loewner route scanned: Figure 8.4 of Unger's thesis."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from realize._estimation.stages import Stage
from realize.fitting import Delay
from realize.report._axes import GUIDE, MODEL, in_unit, legend, one_axes


def plot_delay_scan(stage: Stage, delays: Sequence[Delay], ax: Axes | None = None) -> Axes:
    """The mismatch of the realization over the delays of `stage`, beside the final `delays`."""
    ax = one_axes(ax)
    ax.semilogy(stage.delays, 100 * np.sqrt(stage.costs), color=MODEL, label="Loewner realization")
    for k, delay in enumerate(delays):
        ax.axvline(delay.value, color=GUIDE, linestyle="--", label=None if k else "final delay")
    ax.set_xlabel(in_unit(ax.xaxis, stage.delays[-1], "s", "Delay"))
    ax.set_ylabel("Mismatch on the test points")
    lower, upper = ax.get_ylim()
    if upper < 1000 * lower:  # Whole decades would be too few to read.
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter("{x:g}%")
    ax.yaxis.set_minor_formatter(NullFormatter())
    legend(ax)
    return ax
