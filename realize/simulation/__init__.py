"""Time responses of linear DDAEs.

`_signals` turns the input and the history into piecewise polynomials, `_reduction` turns the model
into a signal-flow graph, and `_radau` integrates that graph. `_methods` joins the three, and
`_tolerances` holds their thresholds.
"""

from realize.simulation._simulate import Simulation, impulse_response, simulate, step_response

__all__ = ["Simulation", "impulse_response", "simulate", "step_response"]
