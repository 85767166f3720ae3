"""What the layers above need of `fitting`, beyond the public names. Not for users."""

from realize.fitting._notes import precision_notes
from realize.fitting._problem import ResponseProblem, scaled_problem
from realize.fitting._result import FitResult

__all__ = ["ResponseProblem", "precision_notes", "repeating_call", "scaled_problem"]


def repeating_call(result: FitResult) -> str | None:
    """The code that repeats the fit, if it is known."""
    return result._call
