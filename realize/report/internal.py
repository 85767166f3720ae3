"""What the layers above need of `report`, beyond the public names. Not for users."""

from realize.report._page import page

__all__ = ["page"]
