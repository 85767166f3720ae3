"""What the layers above need of `fitting`, beyond the public names. Not for users."""

from realize.fitting._problem import Problem, pose

__all__ = ["Problem", "pose"]
