"""Numbers, counts and lists as users read them, and values as JSON holds them."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

# By their powers of ten.
SI_PREFIXES = dict(zip(range(-15, 15, 3), [*"fpnµm", "", *"kMGT"], strict=True))

# The units that files and flags may name, and what one of each is in seconds, hertz or radians.
SECONDS = {"fs": 1e-15, "ps": 1e-12, "ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0}
SECONDS |= {"min": 60.0, "h": 3600.0, "d": 86400.0}
HERTZ = {"mHz": 1e-3, "Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9, "THz": 1e12}
HERTZ |= {"rad/s": 1 / (2 * math.pi), "rpm": 1 / 60}
RADIANS = {"deg": math.pi / 180, "rad": 1.0}
_SPELLINGS = {
    "Hz": "hertz",
    "rad/s": "rad/sec rads/s rads/sec radians/s radians/sec radians/second",
    "ns": "nsec nanoseconds",
    "us": "µs μs usec μsec microseconds",
    "ms": "msec millis milliseconds",
    "s": "sec secs second seconds",
    "min": "mins minute minutes",
    "h": "hr hrs hour hours",
    "d": "day days",
    "deg": "° º o degs degree degrees",
    "rad": "rads radian radians",
}
# In other letter cases these mean megahertz, and full scale or a sample rate.
_CASE_SENSITIVE = ("mHz", "fs")
_UNITS = {unit.lower(): unit for unit in SECONDS | HERTZ | RADIANS if unit not in _CASE_SENSITIVE}
_UNITS |= {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}


def standard_unit(text: str) -> str | None:
    """The key of `SECONDS`, `HERTZ` or `RADIANS` that `text` spells, or None.

    >>> standard_unit("µs"), standard_unit("MHZ"), standard_unit("mHz"), standard_unit("V")
    ('us', 'MHz', 'mHz', None)
    """
    if text in _CASE_SENSITIVE:
        return text
    return _UNITS.get(text.lower().replace(" ", "").rstrip("."))


def si_exponent(value: float, unit: str) -> int:
    """The power of ten of the prefix that suits `value`."""
    if value == 0 or not math.isfinite(value):
        return 0
    # Nobody counts in kiloseconds.
    largest = 0 if unit == "s" else 12
    return min(max(3 * math.floor(math.log10(abs(value)) / 3), -15), largest)


def engineering(value: float, unit: str, digits: int = 4) -> str:
    """Format with an SI prefix.

    >>> engineering(2.2461e-9, "s"), engineering(4e10, "Hz")
    ('2.246 ns', '40 GHz')
    """
    rounded = float(f"{value:.{digits}g}")
    exponent = si_exponent(rounded, unit)
    return f"{rounded / 10.0**exponent:.{max(digits, 6)}g} {SI_PREFIXES[exponent]}{unit}"


def span(values: NDArray[np.float64], unit: str) -> str:
    """The range of `values`, for a message.

    >>> span(np.array([2e9, 1e7]), "Hz")
    'from 10 MHz to 2 GHz'
    """
    return f"from {engineering(values.min(), unit)} to {engineering(values.max(), unit)}"


def with_error(value: float, std: float, unit: str) -> str:
    """Format with an SI prefix, and with as many digits as the standard error supports.

    >>> with_error(2.24613e-9, 1.2e-12, "s")
    '2.2461 ns ± 1.2 ps'
    """
    if not (math.isfinite(std) and std > 0 and value):
        return engineering(value, unit)
    return f"{engineering(value, unit, _digits(value, std))} ± {engineering(std, unit, 2)}"


def plus_minus(value: float, std: float, unit: str = "") -> str:
    """Like `with_error`, for a unit that takes no prefix.

    >>> plus_minus(4.60312, 0.021, "kg m²"), plus_minus(3.0, math.inf)
    ('4.603 ± 0.021 kg m²', 'not determined')
    """
    if not math.isfinite(std):
        return "not determined"
    digits = _digits(value, std) if value and std else 6
    return f"{value:#.{digits}g}".rstrip(".") + f" ± {std:.2g} {unit}".rstrip()


def _digits(value: float, std: float) -> int:
    """The significant digits of `value`, down to the second one of `std`."""
    return min(max(math.floor(math.log10(abs(value))) - math.floor(math.log10(std)) + 2, 2), 9)


def percent(fraction: float) -> str:
    """Format a relative error.

    >>> percent(0.02134), percent(3e-9)
    ('2.13%', '3.0e-09')
    """
    return f"{100 * fraction:.3g}%" if 1e-5 <= fraction < 9.99 else f"{fraction:.1e}"


def plural(count: int, noun: str, many: str | None = None) -> str:
    """A count with its noun, whose plural is `many` if it is irregular.

    >>> plural(1, "state"), plural(3, "state"), plural(2, "entry", "entries")
    ('1 state', '3 states', '2 entries')
    """
    return f"{count} {noun if count == 1 else many or noun + 's'}"


def listing(items: Iterable[object], limit: int | None = None, last: str = "and") -> str:
    """Items as a sentence lists them. Those past `limit` are only counted.

    >>> listing("abc"), listing("ab", last="or"), listing("abcde", limit=2)
    ('a, b and c', 'a or b', 'a, b and 3 more')
    """
    words = [str(item) for item in items]
    if limit is not None and len(words) > limit:
        words = [*words[:limit], f"{len(words) - limit} more"]
    return f"{', '.join(words[:-1])} {last} {words[-1]}" if words[1:] else "".join(words)


def json_value(value: Any) -> Any:
    """`value` as nested lists, dicts and plain scalars, with None for numbers that are not finite.

    >>> json_value({"std": (np.inf, np.float64(2))})
    {'std': [None, 2.0]}
    """
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: json_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_value(item) for item in value]
    if isinstance(value, str):
        return str(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value
