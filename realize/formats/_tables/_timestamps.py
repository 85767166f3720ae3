"""Dates and times of day as seconds. The computer's time zone and locale play no part."""

import re
from collections.abc import Sequence
from datetime import date
from functools import lru_cache

import numpy as np

from realize._core.arrays import Array
from realize._core.notes import Note
from realize._core.text import SECONDS, plural
from realize.formats._options import ReadOptions, option
from realize.formats._source import ContentError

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
        first = first % 12 + 12 * (match["half"].lower() == "pm")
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
        name = next(month for month in _MONTHS if month in text.lower())
        day, month, year = numbers[0], str(_MONTHS.index(name) + 1), numbers[1]
    elif len(numbers[0]) == 4:
        year, month, day = numbers
    else:
        day, month, year = numbers if order == "dmy" else (numbers[1], numbers[0], numbers[2])
    try:
        return date(int(year) + 2000 * (len(year) == 2), int(month), int(day)).toordinal()
    except ValueError:
        return 0
