"""What the layers above need of `export`, beyond the public names. Not for users."""

from realize.export._sampled import network_kind
from realize.export._write import file_kind

__all__ = ["file_kind", "network_kind"]
