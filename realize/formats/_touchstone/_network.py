"""The network in a Touchstone file: its rows as one matrix for each frequency.

scikit-rf's reader is not used. On users' files it takes a falling frequency for noise data,
converts Y, Z, G and H to S with one normalization for all, fills half of a triangular 2-port from
uninitialized memory, and reorders mixed-mode ports.
"""

import re
from contextlib import suppress

import numpy as np

from realize._core.arrays import Array
from realize._core.notes import Note
from realize._core.text import HERTZ, plural, span
from realize.formats._options import RESPONSE_OPTIONS, TIME_OPTIONS, ReadOptions
from realize.formats._selection import select_ports, sweep_notes
from realize.formats._source import ContentError, SourceFile
from realize.formats._touchstone._ports import (
    PORT_SUFFIX,
    names_and_references,
    port_count,
    stated_references,
)
from realize.formats._touchstone._sections import (
    FREQUENCY_UNITS,
    VALUE_FORMATS,
    NumberedLine,
    Sections,
    parse_option_line,
    split_sections,
)
from realize.measurements import FrequencyResponse

# For each port, +1 if the response there is a voltage and −1 if it is a current.
_RESPONSE_IS_VOLTAGE = {"z": [1], "y": [-1], "h": [1, -1], "g": [-1, 1]}
_NOISE_COLUMNS = 5
# Fortran writes D for the exponent; word processors put in a typographic minus.
_SPELLINGS = str.maketrans("dD\u2212", "ee-")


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
    kind, ports = sections.options.kind.upper(), port_count(sections, source.path.suffix)
    if kind in "GH" and ports != 2:
        cause = f"{kind} parameters need 2 ports, not {ports}"
        raise ContentError(f"{cause}. Correct the option line.", sections.option_line)
    hz, values = _matrices(sections, ports)
    if version == "1" and kind != "S":
        values = values * _normalization(sections, ports)
    names, references = names_and_references(sections, ports, len(hz))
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
        notes=[Note("read_as", summary), *source.notes, *sections.notes, *sweep_notes(hz)],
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
            raise ContentError(f"{word!r:.40} is not a number. {remedy}", line.number) from None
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
    references = stated_references(sections, ports)
    if references.imag.any():
        raise ContentError(
            "only S parameters can have a complex reference. Give a resistance after R.",
            sections.option_line,
        )
    factors = references.real ** np.array(_RESPONSE_IS_VOLTAGE[sections.options.kind])
    text = "The file's normalized values were converted to ohms and siemens."
    sections.notes.append(Note("denormalized", text))
    return np.sqrt(np.outer(factors, factors))


def _reference_text(references: Array) -> str:
    if references.ndim == 2 and (references != references[0]).any():
        return "varies with frequency"
    each = [f"{z:g}" if z.imag else f"{z.real:g}" for z in np.atleast_2d(references)[0]]
    return f"{', '.join(each if len(set(each)) > 1 else each[:1])} ohm"
