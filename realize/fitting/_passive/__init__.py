"""Passivity of fitted network models: checked always, and enforced on request.

Read `_enforce` (the steps), `_readout` (the data and the free coefficients), `_cutting_planes` (the
convex problem) and `_extensions` (other delays, more poles). `_policy` holds the thresholds.
"""

from realize.fitting._passive._enforce import require_network, with_passivity

__all__ = ["require_network", "with_passivity"]
