"""What the layers above need of `simulation`, beyond the public names. Not for users."""

from realize.simulation._signals._problem import checked_times
from realize.simulation._simulate import SAMPLES, natural_times

__all__ = ["SAMPLES", "checked_times", "natural_times"]
