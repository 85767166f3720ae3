"""Numbers with units, as typed after a flag."""

import re

from realize.errors import InputError

_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(\S*)\s*")
_SECONDS = {"fs": 1e15, "ps": 1e12, "ns": 1e9, "us": 1e6, "µs": 1e6, "μs": 1e6, "ms": 1e3}
_PER_SECOND = {**_SECONDS, "": 1, "s": 1, "min": 1 / 60, "h": 1 / 3600}


def _quantity(text: str, flag: str, divisors: dict[str, float], example: str) -> float:
    match = _QUANTITY.fullmatch(text)
    if match is None or match[2] not in divisors:
        raise InputError(f"{flag} is {text!r}. Write it like {example}.")
    return float(match[1]) / divisors[match[2]]


def seconds(text: str, flag: str) -> float:
    """A time, in seconds unless it names its unit.

    >>> seconds("2.25ns", "--delay"), seconds("3 min", "--delay")
    (2.25e-09, 180.0)
    """
    return _quantity(text, flag, _PER_SECOND, "2.25ns, 40ms or 3 (seconds)")


def hertz(text: str, flag: str) -> float:
    """A frequency, in Hz unless it names its unit.

    >>> hertz("2.5GHz", "--band"), hertz("50", "--band")
    (2500000000.0, 50.0)
    """
    from realize.formats.internal import HERTZ, standard_unit

    match = _QUANTITY.fullmatch(text)
    if match is None or (unit := standard_unit(match[2] or "Hz")) not in HERTZ:
        raise InputError(f"{flag} has {text!r}. Write it like 2.5GHz, 10rad/s or 50 (Hz).")
    return float(match[1]) * HERTZ[unit]


def fraction(text: str, flag: str) -> float:
    """A plain number or a percentage.

    >>> fraction("2%", "--tol"), fraction("1e-3", "--tol")
    (0.02, 0.001)
    """
    return _quantity(text, flag, {"": 1, "%": 100}, "0.01 or 1%")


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
