"""Passivity of fitted network models: checked always, and enforced on request.

Read `_enforce` (the steps), `_readout` (the data and the free coefficients), `_cutting_planes` (the
convex problem), and then `_delays` and `_poles` (the changes of form). `_policy` holds the
thresholds. The search for violations is in `analysis`.
"""

from realize.fitting._passive._enforce import require_network, with_passivity

__all__ = ["require_network", "with_passivity"]
