"""What the layers above need of `analysis`, beyond the public names. Not for users."""

from realize.analysis._confirmation import confirmed_passivity, verdicts_on_fit
from realize.analysis._frequency._evaluators import (
    DirectEvaluator,
    Evaluator,
    delay_factors,
    fastest_evaluator,
    transposed_stack,
)
from realize.analysis._frequency._norms import hinf_text
from realize.analysis._passivity._index import hermitian_part
from realize.analysis._passivity._violations import Violations, ViolationSearch
from realize.analysis._roots._stability import root_text
from realize.analysis._structure._equations import Equations, Partition

__all__ = [
    "DirectEvaluator",
    "Equations",
    "Evaluator",
    "Partition",
    "ViolationSearch",
    "Violations",
    "confirmed_passivity",
    "delay_factors",
    "fastest_evaluator",
    "hermitian_part",
    "hinf_text",
    "root_text",
    "transposed_stack",
    "verdicts_on_fit",
]
