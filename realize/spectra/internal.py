"""What the layers above need of `spectra`, beyond the public names. Not for users."""

from realize.spectra._broadband import require_independent
from realize.spectra._intersample import Intersample, held_inputs, hold_response
from realize.spectra._lines import find_lines
from realize.spectra._sampling import SHORTEST_PIECE, on_grid, pieces

__all__ = [
    "SHORTEST_PIECE",
    "Intersample",
    "find_lines",
    "held_inputs",
    "hold_response",
    "on_grid",
    "pieces",
    "require_independent",
]
