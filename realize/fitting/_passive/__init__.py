"""Passivity of fitted network models: checked always, and enforced on request.

`_enforce` holds the steps, `_cutting_planes` the convex problem, and `_policy` the thresholds. The
search for violations is in `analysis`.
"""

from realize.fitting._passive._enforce import require_network, with_passivity

__all__ = ["require_network", "with_passivity"]
