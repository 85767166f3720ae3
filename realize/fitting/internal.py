"""What the layers above need of `fitting`, beyond the public names. Not for users."""

from realize.fitting._loewner import stability_stage
from realize.fitting._notes._caveats import precision_notes
from realize.fitting._problem import ResponseProblem, scaled_problem
from realize.fitting._result import FitResult, ResponseStd

__all__ = [
    "ResponseProblem",
    "fitted_problem",
    "precision_notes",
    "repeating_call",
    "stability_stage",
]


def repeating_call(result: FitResult) -> str | None:
    """The code that repeats the fit, if it is known."""
    return result._call


def fitted_problem(result: FitResult) -> ResponseProblem:
    """The result's data with the weights of its fit, as far as they are known."""
    if isinstance(result._response_std, ResponseStd):
        return scaled_problem(result.data, result._response_std.weight)
    return scaled_problem(result.data, "absolute" if result.weight == "given" else result.weight)
