"""What the layers above need of `fitting`, beyond the public names. Not for users."""

from realize.fitting._problem import ResponseProblem, scaled_problem

__all__ = ["ResponseProblem", "scaled_problem"]
