"""Well-posedness, stability, norms and passivity of delay models.

Every function takes a DDAE, or anything with a DDAE form, such as the result of a fit.

Each of `_structure`, `_roots`, `_frequency` and `_passivity` builds on those before it.
`_tolerances` holds the numbers that decide verdicts.
"""

from realize.analysis._frequency._norms import HinfNorm, h2_norm, hinf_norm
from realize.analysis._passivity._check import Passivity, passivity
from realize.analysis._roots._margins import delay_margin, stable_delays
from realize.analysis._roots._stability import Stability, stability
from realize.analysis._structure._forms import weierstrass_form, with_one_delay
from realize.analysis._structure._history import HistoryCheck, check_history
from realize.analysis._structure._regularity import (
    Classification,
    Shifted,
    classify,
    compress_and_shift,
    regularizing_feedback,
)

__all__ = [
    "Classification",
    "HinfNorm",
    "HistoryCheck",
    "Passivity",
    "Shifted",
    "Stability",
    "check_history",
    "classify",
    "compress_and_shift",
    "delay_margin",
    "h2_norm",
    "hinf_norm",
    "passivity",
    "regularizing_feedback",
    "stability",
    "stable_delays",
    "weierstrass_form",
    "with_one_delay",
]
