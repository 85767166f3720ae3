"""What the layers above need of `analysis`, beyond the public names. Not for users."""

from realize.analysis._confirmation import confirmed_passivity, verdicts_on_fit
from realize.analysis._frequency._norms import hinf_text
from realize.analysis._frequency._sweep import Sweep
from realize.analysis._frequency._transfer import (
    DirectEvaluator,
    Evaluator,
    ModalEvaluator,
    semi_explicit,
    transposed_stack,
)
from realize.analysis._passivity._check import passivity_verdict
from realize.analysis._passivity._index import hermitian_part
from realize.analysis._passivity._violations import Violations, ViolationSearch, smooth_grid
from realize.analysis._roots._stability import root_text
from realize.analysis._structure._equations import Equations, Partition

__all__ = [
    "DirectEvaluator",
    "Equations",
    "Evaluator",
    "ModalEvaluator",
    "Partition",
    "Sweep",
    "ViolationSearch",
    "Violations",
    "confirmed_passivity",
    "hermitian_part",
    "hinf_text",
    "passivity_verdict",
    "root_text",
    "semi_explicit",
    "smooth_grid",
    "transposed_stack",
    "verdicts_on_fit",
]
