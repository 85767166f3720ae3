"""What the layers above need of `records`, beyond the public names. Not for users."""

from realize.records._compare import Comparison
from realize.records._result import fit_texts

__all__ = ["fit_texts", "residual_text"]


def residual_text(comparison: Comparison, output: int) -> str:
    """What the tests of one output's residual found, in words."""
    return comparison._residual_text(output)
