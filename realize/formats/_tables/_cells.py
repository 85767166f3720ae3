"""What one cell of a table holds, and a column of cells as numbers."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import TypeVar

import numpy as np

from realize._core.text import HERTZ, SECONDS, standard_unit
from realize.formats._options import option
from realize.formats._source import ContentError
from realize.formats._tables._table import DataColumn
from realize.formats._tables._timestamps import is_timestamp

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


def subsample(items: Sequence[_Item], count: int = 60) -> Sequence[_Item]:
    """About `count` evenly spaced items."""
    return items[:: max(1, len(items) // count)]


def clean_cell(cell: str) -> str:
    """Without padding, and with plain digits, brackets, spaces and minus signs."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    return cell.strip()


def is_missing(cell: str) -> bool:
    """Whether the cell says that there is no value."""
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
    if match := _COMPLEX.fullmatch(cell if decimal == "." else cell.replace(",", ".")):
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
