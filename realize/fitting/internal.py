"""What the layers above need of `fitting`, beyond the public names. Not for users."""

from realize.fitting._problem import ResponseProblem as Problem
from realize.fitting._problem import scaled_problem as pose

__all__ = ["Problem", "pose"]
