"""Pairs the columns of a Bode table into traces, and turns each into complex values."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from realize._core.arrays import Array
from realize.formats._options import RADIANS, ReadOptions, option, standard_unit
from realize.formats._table import Column, Table, words_of

# The first part with a word in the heading wins: "Gain (Real)" is a real part.
_PARTS = {
    "real": "re real realteil zreal zre",
    "imag": "im imag imaginary imaginärteil zimag zim",
    "phase": "phase phases ph pha phi φ angle ang arg theta θ zphz fase deg degree degrees rad",
    "magnitude": "magnitude mag magn amplitude ampl amp gain abs modulus mod zmod spl db dbm dbv "
    "betrag linear lin logmag",
}
_PART_WORDS = {word for words in _PARTS.values() for word in words.split()} | {"part", "of"}
_OTHER_WORDS = {"coherence", "delay", "std", "error", "uncertainty", "sigma", "margin"}
_PARTNER = {"imag": "real", "phase": "magnitude"}


@dataclass(frozen=True)
class Trace:
    """One complex column, real and imaginary parts, or a magnitude and a phase."""

    columns: tuple[Column, ...]
    is_polar: bool = False

    @property
    def name(self) -> str:
        return _stem(self.columns[0])

    def __str__(self) -> str:
        return " and ".join(map(str, self.columns))


def _part(column: Column) -> str | None:
    words = set(words_of(column.label)) | {column.unit.lower()}
    if column.values is None or words & _OTHER_WORDS:
        return None
    if np.iscomplexobj(column.values):
        return "complex"
    if primes := re.search(r"""\w('+|")$""", column.name):
        return "real" if primes[1] == "'" else "imag"
    if standard_unit(column.unit) in RADIANS:
        return "phase"
    found = next((part for part, known in _PARTS.items() if words & set(known.split())), None)
    return found or ("magnitude" if "|" in column.name or _is_decibel(column) else None)


def _is_decibel(column: Column) -> bool:
    words = {*words_of(column.label), column.unit.lower().replace(" ", "")}
    return any(re.fullmatch(r"db\w{0,3}|spl|logmag|decibels?", word) for word in words)


def _stem(column: Column) -> str:
    """The heading without the words that say which part it is."""
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", column.name)
    name = re.sub(
        r"[^\W\d_]+", lambda word: "" if word[0].lower() in _PART_WORDS else word[0], name
    )
    name = re.sub(r"\(\s*\)", "", name).strip(" _-:|'\".")
    return " ".join(re.sub(r"^\((.*)\)$", r"\1", name).split())


def named_traces(columns: Sequence[Column]) -> list[Trace]:
    """The traces that the headings show, from left to right."""
    parts = {column: _part(column) for column in columns}
    stems = {column: _stem(column).casefold() for column in columns}
    traces = [Trace((column,)) for column in columns if parts[column] == "complex"]
    for second_part, first_part in _PARTNER.items():
        firsts = [column for column in columns if parts[column] == first_part]
        single = []
        for second in (column for column in columns if parts[column] == second_part):
            alike = [first for first in firsts if stems[first] == stems[second]]
            if not alike:
                single.append(second)
                continue
            # A drive level may be called amplitude too, but the response is the one in dB.
            ranks = [(not _is_decibel(c), abs(c.number + 0.5 - second.number)) for c in alike]
            firsts.remove(first := alike[ranks.index(min(ranks))])
            traces.append(Trace((first, second), second_part == "phase"))
        if second_part == "phase" and not firsts and not traces and len(columns) == 2:
            firsts = [c for c in columns if parts[c] is None and not _OTHER_WORDS & set(c.words)]
        if len(single) == len(firsts) == 1 and not _name_other_channels(firsts[0], single[0]):
            traces.append(Trace((firsts[0], single[0]), second_part == "phase"))
    # Some instruments write each trace in both forms.
    cartesian = {trace.name for trace in traces if not trace.is_polar}
    traces = [trace for trace in traces if not (trace.is_polar and trace.name in cartesian)]
    return sorted(traces, key=lambda trace: trace.columns[0].number)


def _name_other_channels(one: Column, other: Column) -> bool:
    """ "Trace 1" and "Trace 2" may show one channel, but "Channel 1" and "Channel 2" cannot."""
    stems = [re.sub(r"\btr(ace)? ?\d", "", _stem(c).lower()).strip(" :") for c in (one, other)]
    return all(stems) and stems[0] != stems[1]


def trace_values(table: Table, trace: Trace, options: ReadOptions) -> tuple[Array, str, list[str]]:
    """The complex values, their form in words, and notes on what was assumed."""
    if len(trace.columns) == 1:
        return table.numbers(trace.columns[0], real=False), "complex numbers", []
    first, second = map(table.numbers, trace.columns)
    # Impedance analysers list "-Z''" or "-Phase".
    second = -second if trace.columns[1].label.startswith("-") else second
    if not trace.is_polar:
        return first + 1j * second, "real and imaginary parts", []
    notes: list[str] = []
    in_decibels = _in_decibels(table, trace.columns[0], options, notes)
    unit = _phase_unit(table, trace.columns[1], options, notes)
    values = (10 ** (first / 20) if in_decibels else first) * np.exp(1j * RADIANS[unit] * second)
    form = f"{'dB' if in_decibels else 'magnitude'} and {'degrees' if unit == 'deg' else 'radians'}"
    return values, form, notes


def _in_decibels(table: Table, column: Column, options: ReadOptions, notes: list[str]) -> bool:
    if options.value_format == "db" or (_is_decibel(column) and not options.value_format):
        return True
    remedy = "value_format= (--value-format) as db or ma"
    is_linear = options.value_format or column.unit or {"abs", "lin", "linear"} & set(column.words)
    if (column.finite < 0).any():
        if is_linear:
            row = int((table.numbers(column) < 0).argmax())
            raise table.error(f"the magnitude in {column} is negative. Give {remedy}.", row)
        notes.append(f"{column} names no unit, and was read as dB because it goes below zero.")
        return True
    if not is_linear:
        if "gain" in column.words:
            raise table.error(f"{column} can be in dB or a plain ratio. Give {remedy}.")
        notes.append(f"{column} names no unit, and was read as linear. If it is dB, give {remedy}.")
    return False


def _phase_unit(table: Table, column: Column, options: ReadOptions, notes: list[str]) -> str:
    stated = table.stated(r"phase[ _]units?\W+(\w+)")
    named = [column.unit, *words_of(column.label), stated[1] if stated else ""]
    for unit in (options.phase_unit, *map(standard_unit, named)):
        if unit in RADIANS:
            return unit
    largest, jumps = np.abs(column.finite).max(initial=0), np.abs(np.diff(column.finite))
    # Wrapped phase shows its unit by the size of its jumps.
    if largest <= 6.3 and (jumps > 5).any():
        unit = "rad"
    elif largest > 6.3 and (largest <= 360 or np.median(jumps) > np.pi if jumps.size else True):
        unit = "deg"
    else:
        raise table.error(f"{column} can be in degrees or radians. Give {option('phase_unit')}.")
    notes.append(
        f"{column} names no unit, and was read as {unit}. If not, give {option('phase_unit')}."
    )
    return unit
