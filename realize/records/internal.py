"""What the layers above need of `records`, beyond the public names. Not for users."""

from realize.records._compare import residual_text
from realize.records._result import fit_texts

__all__ = ["fit_texts", "residual_text"]
