"""What the layers above need of `spectra`, beyond the public names. Not for users."""

from realize.spectra._broadband import require_independent
from realize.spectra._lstfe import find_lines
from realize.spectra._sampling import (
    SHORTEST_PIECE,
    IntersampleLike,
    intersample_of,
    resampled,
    unbroken_pieces,
)

__all__ = [
    "SHORTEST_PIECE",
    "IntersampleLike",
    "find_lines",
    "intersample_of",
    "require_independent",
    "resampled",
    "unbroken_pieces",
]
