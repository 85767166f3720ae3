"""Plots that take and return matplotlib axes, and a report in one HTML page."""

from realize.report._page import write_report
from realize.report._plots._bode import plot_bode
from realize.report._plots._delay_cost import plot_delay_cost
from realize.report._plots._impulse import plot_impulse, plot_step
from realize.report._plots._loci import plot_nyquist, plot_smith
from realize.report._plots._matrix import plot_matrix, plot_singular_values
from realize.report._plots._record import plot_record
from realize.report._plots._roots import plot_roots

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
