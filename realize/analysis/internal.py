"""What the layers above need of `analysis`, beyond the public names. Not for users."""

from realize.analysis._confirmation import confirmed_passivity, verdicts_on_fit
from realize.analysis._envelope import Envelope
from realize.analysis._equations import Equations, Partition
from realize.analysis._modal import Modal
from realize.analysis._passivity import judge
from realize.analysis._passivity_load import (
    Gain,
    Load,
    RelativeResistance,
    hermitian,
    spectral_norms,
)
from realize.analysis._passivity_survey import climbed, local_peaks, phase_relations, smooth_grid
from realize.analysis._semi_explicit import semi_explicit
from realize.analysis._stability import root_text
from realize.analysis._sweep import NODES, Sweep
from realize.analysis._transfer import Response, Solved, transposed_stack

__all__ = [
    "NODES",
    "Envelope",
    "Equations",
    "Gain",
    "Load",
    "Modal",
    "Partition",
    "RelativeResistance",
    "Response",
    "Solved",
    "Sweep",
    "climbed",
    "confirmed_passivity",
    "hermitian",
    "judge",
    "local_peaks",
    "phase_relations",
    "root_text",
    "semi_explicit",
    "smooth_grid",
    "spectral_norms",
    "transposed_stack",
    "verdicts_on_fit",
]
