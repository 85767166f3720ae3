"""Plots that take and return matplotlib axes, and a report in one HTML page."""

from realize.report._check_plots import plot_delay_cost, plot_roots
from realize.report._frequency_plots import (
    plot_bode,
    plot_matrix,
    plot_nyquist,
    plot_singular_values,
    plot_smith,
)
from realize.report._page import write_report
from realize.report._time_plots import plot_impulse, plot_record, plot_step

__all__ = [
    "plot_bode",
    "plot_delay_cost",
    "plot_impulse",
    "plot_matrix",
    "plot_nyquist",
    "plot_record",
    "plot_roots",
    "plot_singular_values",
    "plot_smith",
    "plot_step",
    "write_report",
]
