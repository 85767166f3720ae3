"""Numbers with units, as typed after a flag."""

import re

from realize._core.text import HERTZ, SECONDS, standard_unit
from realize.errors import InputError

_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(\S*)\s*")


def seconds(text: str, flag: str) -> float:
    """A time, in seconds unless it names its unit.

    >>> seconds("2.25ns", "--delay"), seconds("3 min", "--delay")
    (2.25e-09, 180.0)
    """
    value, unit = _quantity(text, flag, SECONDS, "s", "2.25ns, 40ms or 3 (seconds)")
    # A double holds 10⁹ exactly, but not 10⁻⁹.
    return value * unit if unit >= 1 else value / round(1 / unit)


def hertz(text: str, flag: str) -> float:
    """A frequency, in Hz unless it names its unit.

    >>> hertz("2.5GHz", "--band"), hertz("50", "--band")
    (2500000000.0, 50.0)
    """
    value, unit = _quantity(text, flag, HERTZ, "Hz", "2.5GHz, 10rad/s or 50 (Hz)")
    return value * unit


def fraction(text: str, flag: str) -> float:
    """A plain number or a percentage.

    >>> fraction("2%", "--tol"), fraction("1e-3", "--tol")
    (0.02, 0.001)
    """
    value, whole = _quantity(text, flag, {"": 1, "%": 100}, "", "0.01 or 1%")
    return value / whole


def _quantity(
    text: str, flag: str, units: dict[str, float], default: str, example: str
) -> tuple[float, float]:
    """The number in `text`, and the entry of `units` for the unit after it."""
    match = _QUANTITY.fullmatch(text)
    if match is None or (unit := standard_unit(match[2]) or match[2] or default) not in units:
        raise InputError(f"{flag} has {text!r}. Write it like {example}.")
    return float(match[1]), units[unit]


def delay(text: str) -> float | tuple[float, float] | None:
    """One item of `delays`: a time, LOWER:UPPER, or "free"."""
    if text.strip().lower() == "free":
        return None
    lower, colon, upper = text.partition(":")
    if not colon:
        return seconds(text, "--delay")
    bounds = seconds(lower or "0", "--delay"), seconds(upper, "--delay") if upper else float("inf")
    if lower.strip()[-1:].isdigit() and bounds[0] and upper.strip()[-1:].isalpha():
        raise InputError(f"--delay is {text!r}. Give each bound its unit, as in 2ns:3ns.")
    return bounds


def band(text: str) -> tuple[float | None, float | None]:
    """The ends of LOW:HIGH in Hz, with None for an open one. 1:2GHz is refused as ambiguous."""
    low, colon, high = (part.strip() for part in text.partition(":"))
    ends = [hertz(end, "--band") if end else None for end in (low, high)]
    if not colon or (ends[0] and low[-1].isdigit() and high[-1:].isalpha() and high[-3].isalpha()):
        raise InputError(f"--band is {text!r}. Give both ends with their units, as in 1GHz:2GHz.")
    return ends[0], ends[1]
