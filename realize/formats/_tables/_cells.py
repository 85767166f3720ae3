"""What the cells of a table hold: numbers in any locale, with units, or dates and times.

The computer's own time zone and locale play no part.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from datetime import date
from functools import lru_cache
from typing import TypeVar

import numpy as np

from realize._core.arrays import Array
from realize._core.notes import Note
from realize._core.text import HERTZ, SECONDS, plural, standard_unit
from realize.formats._options import ReadOptions, option
from realize.formats._source import ContentError
from realize.formats._tables._table import DataColumn

_PLAIN = r"(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?"
_EXPONENTIAL = r"[-+]?\d\.\d+e[-+]\d+"
_UNIT = r"(?:[^\W\d_]|[%°])\S{0,11}"
# Loose enough for every locale. `_value_and_unit` is strict once the decimal mark is known.
_NUMBER = re.compile(
    rf"([-+]?[.,]?\d(?:[\d.,]|[ '’]\d{{3}})*)(?:[ed]([-+]?\d+))? ?({_UNIT})?", re.I
)
_STRICT = {
    mark: re.compile(
        rf"[-+]?(?:\d*|[1-9]\d{{0,2}}([{group} '’])\d{{3}}(?:\1\d{{3}})*)(?:[{mark}]\d*)?"
    )
    for mark, group in (".,", ",.")
}
_ACCOUNTING = re.compile(r"\([\d.,]+\)|[\d.,]+-")
_COMPLEX = re.compile(rf"\(?([-+]?{_PLAIN}) ?(?:\+?([-+]) ?({_PLAIN})) ?\*?[ij]\)?", re.I)
# SPICE programs put both parts in one cell: (-3dB,45°) or 1.0e+00,2.0e-01.
_POLAR = re.compile(rf"\(([-+]?{_PLAIN})dB, ?([-+]?{_PLAIN})[^\d\s()]{{0,3}}\)", re.I)
_CARTESIAN = re.compile(rf"\(?({_EXPONENTIAL}),({_EXPONENTIAL})\)?", re.I)
_MISSING = re.compile(r"|-+|\?|[-+]?nan|n/?a|null|none|#n/[a-z]|#nv|#[¡¿]?[\w/]+[!?]", re.I)
_WORDS = {"true": 1.0, "on": 1.0, "false": 0.0, "off": 0.0}
_WORDS |= {s + word: float(s + "inf") for s in ("", "+", "-") for word in ("inf", "infinity", "∞")}
_LONGEST = 100
_Item = TypeVar("_Item")

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]{{0,6}}\.?"
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)"
    rf"|\d\d?[- ]{_MONTH}[- ](?:\d{{4}}|\d\d)|{_MONTH} \d\d?,? \d{{4}}"
)
_TIME_OF_DAY = (
    r"(?P<first>\d{1,6}):(?P<second>[0-5]\d)(?::(?P<third>[0-6]\d))?(?:[.,](?P<fraction>\d+))?"
    r" ?(?P<half>[ap]m)? ?(?:z|utc|gmt)?(?:(?P<zone>[-+]\d\d):?(?P<zone_minutes>\d\d)?)?"
)
_STAMP = re.compile(rf"(?=.)(?:(?P<date>{_DATE})(?:$|t|,? +|_))?(?:{_TIME_OF_DAY})?", re.I)
_DAY = 86400


def subsample(items: Sequence[_Item], count: int = 60) -> Sequence[_Item]:
    """About `count` evenly spaced items."""
    return items[:: max(1, len(items) // count)]


def clean_cell(cell: str) -> str:
    """Without padding, and with plain digits, brackets, spaces and minus signs."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    return cell.strip()


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def is_value(cell: str) -> bool:
    """Whether the cell looks like a number or a time in some locale."""
    if len(cell) > _LONGEST:
        return False
    patterns = (_NUMBER, _COMPLEX, _POLAR, _CARTESIAN, _ACCOUNTING)
    return any(p.fullmatch(cell) for p in patterns) or cell.lower() in _WORDS or is_timestamp(cell)


def decimal_marks(columns: list[list[str]]) -> list[str]:
    """The decimal mark of each column: by its own cells, or else by those of the others."""
    if not any("," in cell for cells in columns for cell in cells):
        return ["."] * len(columns)
    votes = [_decimal_votes(cells) for cells in columns]
    overall = set(sum(votes, Counter())) - {"?"}
    marks = []
    for cells, own in zip(columns, votes, strict=True):
        if own["."] or own[","]:
            marks.append("," if own[","] > own["."] else ".")
        elif own["?"] and len(overall) != 1:
            example = next(cell for cell in cells if "," in cell)
            raise ContentError(
                f"the comma in {example!r:.40} can mark decimals or thousands. Give the decimal "
                f"mark: {option('decimal')}."
            )
        else:
            marks.append("," if overall == {","} else ".")
    return marks


def _decimal_votes(cells: Sequence[str]) -> Counter[str]:
    """Cells that need "." or "," as their decimal mark; "?" counts those like 1,234."""
    votes: Counter[str] = Counter()
    for cell in subsample([cell for cell in cells if "," in cell or "." in cell], 2000):
        if len(cell) <= _LONGEST and (match := _NUMBER.fullmatch(cell)):
            possible = [mark for mark, strict in _STRICT.items() if strict.fullmatch(match[1])]
            if match[2] and len(possible) == 2:
                possible = [mark for mark in possible if mark in match[1]]
            if len(possible) == 1:
                votes[possible[0]] += 1
            elif possible and "," in match[1]:
                votes["?"] += 1
    return votes


def parse_column(number: int, label: str, cells: list[str], decimal: str) -> DataColumn:
    """A column of timestamps, of text or of numbers, whichever most of its cells are."""
    seen = [cell for cell in subsample([cell for cell in cells if cell]) if not is_missing(cell)]
    if seen and 2 * sum(map(is_timestamp, seen)) > len(seen):
        return DataColumn(number, label, stamps=["" if is_missing(c) else c for c in cells])
    if 2 * sum(map(is_value, seen)) < len(seen):
        return DataColumn(number, label, fault=(cells.index(seen[0]), seen[0]))
    joined = "".join(cells)
    # Plain numbers take the quick way. NumPy would accept "1_000" too.
    if "_" not in joined and (decimal == "." or "." not in joined):
        with suppress(ValueError):
            plain = cells if decimal == "." else [cell.replace(",", ".") for cell in cells]
            return DataColumn(number, label, np.array([c or "nan" for c in plain], dtype=float))
    parsed = [_value_and_unit(cell, decimal) for cell in cells]
    values = np.array([np.nan if each is None else each[0] for each in parsed])
    units = Counter(each[1] for each in parsed if each is not None and each[1] is not None)
    unit = units.most_common(1)[0][0] if units else ""
    for row, each in enumerate(parsed):
        factor = None if each is None else _unit_factor(each[1], unit)
        if factor is None:
            return DataColumn(number, label, values, cell_unit=unit, fault=(row, cells[row]))
        if factor != 1:
            values[row] *= factor
    return DataColumn(number, label, values, cell_unit=unit)


def _unit_factor(unit: str | None, target: str) -> float | None:
    """What converts from `unit` to `target`, or None if they measure different things."""
    if unit is None or unit == target:
        return 1.0
    one, other = standard_unit(unit), standard_unit(target)
    for table in (HERTZ, SECONDS):
        if one in table and other in table:
            return table[one] / table[other]
    return None


def _value_and_unit(cell: str, decimal: str) -> tuple[complex, str | None] | None:
    """The value and its unit, or None for text. The unit of a missing value is None."""
    if is_missing(cell) or cell.lower() in _WORDS:
        return _WORDS.get(cell.lower(), np.nan), None
    if len(cell) > _LONGEST:
        return None
    if match := _COMPLEX.fullmatch(cell.replace(decimal, ".")):
        return complex(float(match[1]), float(match[2] + match[3])), ""
    if match := _CARTESIAN.fullmatch(cell):
        return complex(float(match[1]), float(match[2])), ""
    if match := _POLAR.fullmatch(cell):
        logarithm = complex(float(match[1]) * np.log(10) / 20, np.radians(float(match[2])))
        return complex(np.exp(logarithm)), ""
    if (match := _NUMBER.fullmatch(cell)) and _STRICT[decimal].fullmatch(match[1]):
        digits = re.sub(rf"[^-+\d{decimal}]", "", match[1]).replace(",", ".")
        value = float(f"{digits}e{match[2] or 0}")
        return (complex(0, value), "") if match[3] in ("i", "j") else (value, match[3] or "")
    return None


def is_timestamp(cell: str) -> bool:
    """Whether the cell is a date, a time of day, or both."""
    return _STAMP.fullmatch(cell) is not None


def is_date(cell: str) -> bool:
    """Whether the cell is a date without a time of day."""
    match = _STAMP.fullmatch(cell)
    return match is not None and match["first"] is None


def elapsed_seconds(
    cells: Sequence[str], lines: Array, label: str, options: ReadOptions, notes: list[Note]
) -> Array:
    """Seconds since the first of `cells`, which stand on `lines`. An empty cell gives NaN."""
    rows = [row for row, cell in enumerate(cells) if cell]
    dates: list[str] = []
    # Fractions are kept apart, since a double that holds a date has no room for nanoseconds.
    whole, fractions = np.empty((2, len(rows)))
    for index, row in enumerate(rows):
        match = _STAMP.fullmatch(cells[row])
        if match is None or (dates and bool(match["date"]) != bool(dates[0])):
            cause = f"{cells[row]!r:.40} is no time like those above"
            raise ContentError(f"{cause}. Correct it.", lines[row])
        dates.append(match["date"])
        whole[index] = _time_of_day(match, label, options.time_unit)
        fractions[index] = float(f"0.{match['fraction'] or 0}")
    if dates[0]:
        whole += _DAY * _elapsed_days(dates, whole, lines[rows], options.date_order, notes)
    elif (midnights := np.diff(whole, prepend=whole[0]) < -_DAY * 0.75).any():
        whole += _DAY * np.cumsum(midnights)
        passed = plural(midnights.sum(), "midnight")
        notes.append(Note("dates_assumed", f"The times have no date; they seem to pass {passed}."))
    seconds = np.full(len(cells), np.nan)
    seconds[rows] = (whole - whole[0]) + (fractions - fractions[0])
    return seconds


def _time_of_day(match: re.Match[str], label: str, unit: str | None) -> float:
    """Whole seconds since midnight UTC."""
    if match["first"] is None:
        return 0
    first, second = int(match["first"]), int(match["second"])
    if not (match["third"] or match["date"] or match["half"]):
        if match["fraction"] or re.search("m:s", label, re.I):
            unit = "s"
        elif re.search("h:m", label, re.I):
            unit = "min"
        if unit not in ("s", "min"):
            raise ContentError(
                f"{match[0]!r} can be hours and minutes, or minutes and seconds. Give the unit of "
                "its last part: time_unit= (--time-unit) as min or s."
            )
        return (60 * first + second) * SECONDS[unit]
    if match["half"]:
        first = first % 12 + (12 if match["half"].lower() == "pm" else 0)
    zone = match["zone"] or "+0"
    offset = 60 * int(zone) + int(zone[0] + (match["zone_minutes"] or "0"))
    return 3600 * first + 60 * (second - offset) + int(match["third"] or 0)


def _elapsed_days(
    dates: list[str], clock: Array, lines: Array, order: str | None, notes: list[Note]
) -> Array:
    """Days since the first date. Without an `order` of day and month, only one may fit."""
    orders = [order] if order else ["dmy"] if "." in dates[0] else ["dmy", "mdy"]
    readings = {each: np.array([_day_number(text, each) for text in dates]) for each in orders}
    valid = {each: days - days[0] for each, days in readings.items() if days.all()}
    if not valid:
        index = max(int(days.argmin()) for days in readings.values())
        raise ContentError(f"{dates[index]!r} is not a date. Correct it.", lines[index])
    if len(valid) == 2 and (valid["dmy"] != valid["mdy"]).any():
        valid = {each: days for each, days in valid.items() if _has_no_gap(days * _DAY + clock)}
        if len(valid) != 1:
            raise ContentError(
                f"{dates[0]!r} can have the day or the month first. Give {option('date_order')}."
            )
        first = "day" if "dmy" in valid else "month"
        text = f"Dates were read with the {first} first: the other order leaves gaps."
        notes.append(Note("dates_assumed", text))
    return next(iter(valid.values()))


def _has_no_gap(seconds: Array) -> bool:
    steps = np.abs(np.diff(seconds))
    return bool(steps.max() <= max(10 * np.quantile(steps, 0.5, method="lower"), 3600))


@lru_cache(maxsize=1024)
def _day_number(text: str, order: str) -> int:
    """The number of the day, or 0 if there is no such day."""
    numbers = re.findall(r"\d+", text)
    if len(numbers) == 2:
        day, year = numbers
        month = next(k for k, name in enumerate(_MONTHS, start=1) if name in text.lower())
    elif len(numbers[0]) == 4:
        year, month, day = numbers
    else:
        day, month, year = numbers if order == "dmy" else (numbers[1], numbers[0], numbers[2])
    try:
        return date(int(f"20{year}" if len(year) == 2 else year), int(month), int(day)).toordinal()
    except ValueError:
        return 0
