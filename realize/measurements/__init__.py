"""Measured data as frozen values."""

from realize.measurements._record import TimeRecord
from realize.measurements._response import FrequencyResponse, as_response

__all__ = ["FrequencyResponse", "TimeRecord", "as_response"]
