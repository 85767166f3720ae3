"""The network in a Touchstone file: its ports, and one matrix for each frequency.

scikit-rf's reader is not used. On users' files it takes a falling frequency for noise data,
converts Y, Z, G and H to S with one normalization for all, fills half of a triangular 2-port from
uninitialized memory, and reorders mixed-mode ports.
"""

import math
import re
from contextlib import suppress
from itertools import islice, pairwise

import numpy as np

from realize._core.arrays import Array
from realize._core.notes import Note
from realize._core.text import HERTZ, plural, span
from realize.formats._options import (
    RESPONSE_OPTIONS,
    TIME_OPTIONS,
    ReadOptions,
    select_ports,
    sweep_notes,
)
from realize.formats._source import ContentError, SourceFile
from realize.formats._touchstone._sections import (
    FREQUENCY_UNITS,
    VALUE_FORMATS,
    NumberedLine,
    Sections,
    parse_impedance,
    parse_option_line,
    split_sections,
)
from realize.measurements import FrequencyResponse
from realize.measurements.internal import overload_marks

# For each port, +1 if the response there is a voltage and −1 if it is a current.
_RESPONSE_IS_VOLTAGE = {"z": [1], "y": [-1], "h": [1, -1], "g": [-1, 1]}
_NOISE_COLUMNS = 5
# Fortran writes D for the exponent; word processors put in a typographic minus.
_SPELLINGS = str.maketrans("dD\u2212", "ee-")

PORT_SUFFIX = re.compile(r"\.[syzgh]0*([1-9]\d*)p", re.IGNORECASE)
_NUMBERED_NAME = re.compile(r"port\s*\[?\s*(\d{1,6})\s*\]?\s*(?:=|:(?!:))\s*(.+)", re.IGNORECASE)
_NET_NAME = re.compile(r"[^\s:]+::[^\s:]+")
_SOLVER_IMPEDANCE = re.compile(r"port\s+impedance(.*)", re.IGNORECASE)
_MODE = re.compile(r"S(\d{1,6})|[DC](\d{1,6}),(\d{1,6})")


def is_touchstone(source: SourceFile) -> bool:
    """Whether the extension or the first line that is no comment marks the file as Touchstone."""
    suffix = source.path.suffix.lower()
    if suffix == ".ts" or PORT_SUFFIX.fullmatch(suffix):
        return True
    first = re.search(r"^[^\S\n]*([^!\s][^!\n]*)", source.text, re.MULTILINE)
    line = first[1].lower() if first else ""
    # A bare '#' starts many a table too.
    if line.startswith("#") and line[1:].strip():
        with suppress(ValueError):
            return bool(parse_option_line(line[1:]))
    return line.startswith("[version]")


def read_touchstone(source: SourceFile, options: ReadOptions) -> FrequencyResponse:
    """The network parameters of the kind that the file has, in ohms and siemens."""
    options.refuse("Touchstone", *TIME_OPTIONS, *RESPONSE_OPTIONS)
    sections = split_sections(source.text)
    version = sections.choice("version", ("2.0", "2.1")) or "1"
    kind, ports = sections.options.kind.upper(), _port_count(sections, source.path.suffix)
    if kind in "GH" and ports != 2:
        cause = f"{kind} parameters need 2 ports, not {ports}"
        raise ContentError(f"{cause}. Correct the option line.", sections.option_line)
    hz, values = _matrices(sections, ports)
    if version == "1" and kind != "S":
        values = values * _normalization(sections, ports)
    names, references = _port_names(sections, ports), _stated_references(sections, ports)
    if order := sections.keywords.get("mixed-mode order"):
        names, references = _mixed_modes(sections, order, references)
    if blocks := _impedance_comments(sections):
        references = _solver_references(blocks, ports, len(hz))
        text = "Reference impedances come from the 'Port Impedance' comments."
        sections.notes.append(Note("solver_impedances", text))
    summary = (
        f"Touchstone {version}: {ports}-port {kind} parameters as "
        f"{VALUE_FORMATS[sections.options.format]}, {plural(len(hz), 'sample')} in "
        f"{FREQUENCY_UNITS[sections.options.unit]} {span(hz, 'Hz')}, "
        f"reference {_reference_text(references)}."
    )
    if noise := sections.noise_rows:
        text = f"Skipped {plural(len(noise), 'row')} of noise data from line {noise[0].number}."
        sections.notes.append(Note("data_skipped", text))
    network = FrequencyResponse(
        values,
        hz=hz,
        kind=kind,
        reference_impedance=references,
        input_names=names,
        output_names=names,
        notes=[Note("read_as", summary), *sections.notes, *sweep_notes(hz)],
    )
    return select_ports(network, options)


def _matrices(sections: Sections, ports: int) -> tuple[Array, Array]:
    """The frequencies in Hz, and the complex values in the shape (frequencies, ports, ports)."""
    shape = sections.choice("matrix format", ("full", "lower", "upper")) or "full"
    pairs = ports**2 if shape == "full" else ports * (ports + 1) // 2
    table, lines = _frequency_rows(sections, ports, 1 + 2 * pairs)
    form, first, second = sections.options.format, table[:, 1::2], table[:, 2::2]
    hz = table[:, 0] * HERTZ[FREQUENCY_UNITS[sections.options.unit]]
    if form == "ri":
        entries = table[:, 1:].copy().view(complex)
    else:
        magnitudes = 10 ** (first / 20) if form == "db" else first
        entries = magnitudes * np.exp(1j * second * np.pi / 180)
    usable = np.isfinite(table)
    # Minus infinity dB is an exact zero.
    usable[:, 1::2] |= (first == -np.inf) & (form == "db")
    faults = {
        "has a NaN or infinite value. Delete it, or measure it again.": ~usable.all(axis=1),
        "has an instrument's overload mark. Delete it, or measure it again.": (
            overload_marks(table).any(axis=1) | overload_marks(entries).any(axis=1)
        ),
        "is negative. Keep the frequencies from 0 Hz up.": hz < 0,
        "has a negative magnitude. If the numbers are in dB or real and imaginary parts, put DB "
        "or RI on the option line.": (first < 0).any(axis=1) & (form == "ma"),
        "has a number that is too large. Check the unit and the format on the option line.": (
            ~np.isfinite(entries).all(axis=1) | (hz >= 1e300)
        ),
    }
    for fault, rows in faults.items():
        if rows.any():
            raise ContentError(f"the frequency that starts here {fault}", lines[rows.argmax()])
    if shape == "full":
        values = entries.reshape(-1, ports, ports)
    else:
        values = np.empty((len(hz), ports, ports), dtype=complex)
        i, j = np.tril_indices(ports) if shape == "lower" else np.triu_indices(ports)
        values[:, i, j] = values[:, j, i] = entries
    if ports == 2 and _lists_21_first(sections, values):
        values = values.transpose(0, 2, 1)
    return hz, values


def _frequency_rows(sections: Sections, ports: int, size: int) -> tuple[Array, list[int]]:
    """One row of `size` numbers for each frequency, and the line on which each starts.

    The noise data of version 1, which has no keyword, moves to `sections.noise_rows`.
    """
    rows = [_numbers(line) for line in sections.rows]
    if ports == 2 and "version" not in sections.keywords:
        start = _noise_start(rows)
        sections.noise_rows, rows = sections.rows[start:], rows[:start]
    # A declared count exposes a slipped row. Without it, only whole pairs on each line do.
    declared = sections.count("number of frequencies")
    table: list[list[float]] = []
    lines: list[int] = []
    for line, row in zip(sections.rows, rows, strict=False):
        if not table or len(table[-1]) == size:
            table.append([])
            lines.append(line.number)
        before = len(table[-1])
        table[-1] += row
        after = len(table[-1])
        if after > size or (declared is None and after % 2 == 0):
            cut_short = before and len(row) % 2 and (after > size or len(rows[0]) == len(row))
            raise _size_error(lines[-1], before if cut_short else after, size, ports)
    if len(table[-1]) < size:
        raise _size_error(lines[-1], len(table[-1]), size, ports)
    if declared not in (None, len(table)):
        raise ContentError(
            f"[Number of Frequencies] is {declared}, but the data has {len(table)}. Export the "
            "file again, or correct the count if you edited the rows.",
            sections.keywords["number of frequencies"].number,
        )
    return np.array(table), lines


def _numbers(line: NumberedLine) -> list[float]:
    """The numbers on a line, infinite and NaN ones included."""
    values = []
    for word in line.text.split():
        try:
            if "_" in word:
                raise ValueError(word)
            values.append(float(word.translate(_SPELLINGS)))
        except ValueError:
            remedy = (
                "Use a point for decimals, and spaces between numbers."
                if re.search(r"\d[,;]", word)
                else "Correct it, or start the line with '!' if it is a comment."
            )
            raise line.error(f"{word!r:.40} is not a number. {remedy}") from None
    return values


def _noise_start(rows: list[list[float]]) -> int:
    """The index of the closing rows of five numbers that step back from a rising sweep."""
    start = len(rows)
    while start and len(rows[start - 1]) == _NOISE_COLUMNS:
        start -= 1
    sweep = [row[0] for row in rows[:start] if len(row) % 2]
    if start == len(rows) or not sweep:
        return len(rows)
    steps_back = rows[start][0] <= sweep[-1] and sweep[0] <= sweep[-1]
    return start if steps_back else len(rows)


def _size_error(line: int, found: int, size: int, ports: int) -> ContentError:
    remedy = (
        "The file is cut off or a value is missing: export it again, or delete this frequency."
        if found < size
        else "Check the number of ports, and that each frequency starts a new line."
    )
    cause = f"the frequency that starts here has {found} numbers, but a {ports}-port needs {size}"
    return ContentError(f"{cause}. {remedy}", line)


def _lists_21_first(sections: Sections, values: Array) -> bool:
    """Whether the entry 21 of a 2-port comes before the entry 12."""
    if "version" not in sections.keywords:
        return True
    order = sections.choice("two-port data order", ("12_21", "21_12"))
    if order is None and (values[:, 0, 1] != values[:, 1, 0]).any():
        raise ContentError(
            "[Two-Port Data Order] is missing, so the entries 21 and 12 cannot be told apart. "
            "Add '[Two-Port Data Order] 21_12' if 21 comes first, or else 12_21."
        )
    return order == "21_12"


def _normalization(sections: Sections, ports: int) -> Array:
    """What version 1 has divided entry (i, j) by: √(fᵢ fⱼ), with f = R or 1/R at each port."""
    references = _stated_references(sections, ports)
    if references.imag.any():
        cause = "only S parameters can have a complex reference"
        raise ContentError(f"{cause}. Give a resistance after R.", sections.option_line)
    factors = references.real ** np.array(_RESPONSE_IS_VOLTAGE[sections.options.kind])
    text = "The file's normalized values were converted to ohms and siemens."
    sections.notes.append(Note("denormalized", text))
    return np.sqrt(np.outer(factors, factors))


def _reference_text(references: Array) -> str:
    if references.ndim == 2 and (references != references[0]).any():
        return "varies with frequency"
    each = [f"{z:g}" if z.imag else f"{z.real:g}" for z in np.atleast_2d(references)[0]]
    return f"{', '.join(each if len(set(each)) > 1 else each[:1])} ohm"


def _port_count(sections: Sections, suffix: str) -> int:
    """The number of ports: by keyword in version 2, else by `suffix` and the rows' layout."""
    match = PORT_SUFFIX.fullmatch(suffix)
    named = int(match[1]) if match else None
    if "version" in sections.keywords:
        declared = sections.count("number of ports")
        if declared is None:
            raise ContentError("[Number of Ports] is missing. Add it below the option line.")
        if named not in (None, declared):
            text = f"The extension says {named} ports; [Number of Ports] was used."
            sections.notes.append(Note("port_count_assumed", text))
        return declared
    laid_out = _port_count_by_layout(sections.rows)
    if named and laid_out and named != laid_out:
        raise sections.rows[0].error(
            f"the rows are those of a {laid_out}-port, but the extension says {named}-port. "
            f"Rename the file to .s{laid_out}p, or export it again if it is cut off."
        )
    if named:
        return named
    if not laid_out:
        raise sections.rows[0].error(
            "neither the extension nor the rows give the number of ports. Rename the file to "
            ".s1p, .s2p, … by its number of ports."
        )
    text = "The number of ports was taken from the layout of the rows."
    sections.notes.append(Note("port_count_assumed", text))
    return laid_out


def _port_count_by_layout(rows: list[NumberedLine]) -> int | None:
    """The port count that the first records suggest: only their first rows have odd length."""
    lengths = [len(row.text.split()) for row in rows]
    odd = (index for index, length in enumerate(lengths) if length % 2)
    starts = [*islice(odd, 3), len(rows)][:3]
    sizes = {sum(lengths[start:stop]) for start, stop in pairwise(starts)}
    if len(sizes) != 1 or starts[0] != 0:
        return None
    ports = math.isqrt(min(sizes) // 2)
    return ports if ports and sizes == {1 + 2 * ports**2} else None


def _stated_references(sections: Sections, ports: int) -> Array:
    """One impedance for each port, from [Reference] or else from the option line."""
    if line := sections.keywords.get("reference"):
        values = [parse_impedance(word) for word in line.text.split()]
        if len(values) != ports or None in values:
            raise line.error(
                f"[Reference] is {line.text.strip()!r:.60}. Give one positive resistance for each "
                f"port, {ports} in all, and then the next keyword."
            )
        return np.array(values, dtype=complex)
    resistances = np.array(sections.options.resistances, dtype=complex)
    if len(resistances) not in (1, ports):
        cause = f"the option line has {len(resistances)} resistances"
        raise ContentError(f"{cause}. Give 1 or {ports}.", sections.option_line)
    return np.broadcast_to(resistances, ports)


def _solver_references(blocks: dict[int, list[float]], ports: int, count: int) -> Array:
    """The impedances that field solvers such as HFSS write in a comment after each frequency."""
    if len(blocks) != count:
        raise ContentError(
            f"there are {len(blocks)} 'Port Impedance' comments for {count} frequencies. Export "
            "the file again, or delete them all to use the option line's resistance.",
            max(blocks),
        )
    references = []
    for line, block in blocks.items():
        if len(block) in (2 * ports, 2 * ports**2):
            values = np.array(block).view(complex)
            values = values if len(values) == ports else values[:: ports + 1]
            if np.isfinite(values).all() and values.all():
                references.append(values)
                continue
        cause = f"'Port Impedance' does not hold {plural(ports, 'finite, nonzero complex value')}"
        raise ContentError(f"{cause}. Export the file again, renormalized to one resistance.", line)
    return np.array(references)


def _impedance_comments(sections: Sections) -> dict[int, list[float]]:
    """The numbers of each 'Port Impedance' comment and its continuations, by its first line."""
    blocks: dict[int, list[float]] = {}
    start = previous = -1
    for number, text in sections.comments:
        if number < sections.rows[0].number:
            continue
        if match := _SOLVER_IMPEDANCE.match(text):
            start, text = number, match[1]
        elif number != previous + 1:
            continue
        with suppress(ValueError):
            if values := [float(word) for word in text.replace("!", " ").split()]:
                blocks.setdefault(start, []).extend(values)
            if start in blocks or match:
                previous = number
    return blocks


def _port_names(sections: Sections, ports: int) -> list[str] | None:
    """Names from header comments such as 'Port[1] = in' or 'U1::DQ', if every port has one."""
    header = [text for number, text in sections.comments if number < sections.rows[0].number]
    matches = filter(None, map(_NUMBERED_NAME.fullmatch, header))
    numbered = {int(match[1]): match[2] for match in matches}
    if sorted(numbered) == list(range(1, ports + 1)):
        return [numbered[port] for port in sorted(numbered)]
    nets = [text for text in header if _NET_NAME.fullmatch(text)]
    return nets if len(nets) == ports else None


def _mixed_modes(
    sections: Sections, line: NumberedLine, references: Array
) -> tuple[list[str], Array]:
    """The names and reference impedances of the modes, in the order of the file's matrix."""
    names = re.sub(r"\s*,\s*", ",", line.text.upper()).split()
    matches = [_MODE.fullmatch(name) for name in names]
    members = [[int(port) - 1 for port in match.groups() if port] for match in matches if match]
    if len(members) != len(names) or not _covers_ports(names, members, len(references)):
        raise line.error(
            f"[Mixed-Mode Order] does not describe {len(references)} ports. Name each port once "
            "as in S1, or in one pair as in D2,3 and C2,3."
        )
    if any(references[group[0]] != references[group[-1]] for group in members):
        raise line.error(
            "the two ports of a pair have different reference impedances. Make them equal."
        )
    factors = [{"S": 1.0, "D": 2.0, "C": 0.5}[name[0]] for name in names]
    text = f"The ports are mixed-mode, and are kept in the file's order: {' '.join(names)}."
    sections.notes.append(Note("mixed_mode", text))
    return names, references[[group[0] for group in members]] * factors


def _covers_ports(names: list[str], members: list[list[int]], ports: int) -> bool:
    """Whether each port is either single-ended, or in one pair that has both of its modes."""
    groups: dict[str, list[list[int]]] = {mode: [] for mode in "SDC"}
    for name, group in zip(names, members, strict=True):
        groups[name[0]].append(sorted(group))
    used = sorted(port for group in groups["S"] + groups["D"] for port in group)
    return used == list(range(ports)) and sorted(groups["D"]) == sorted(groups["C"])
