"""Touchstone 1 and 2.

scikit-rf turns the numbers into matrices, but only sees a checked copy in one plain dialect. On
users' files it takes a falling frequency for noise data, converts Y, Z, G and H to S with one
normalization for all, fills half of a triangular 2-port from uninitialized memory, and reorders
mixed-mode ports.
"""

import io
import re

import numpy as np

from realize._core.arrays import Array
from realize.formats._bode_table import sweep_remarks
from realize.formats._picking import span
from realize.formats._text import TextFile
from realize.formats._touchstone_dialect import in_plain_dialect
from realize.formats._touchstone_header import (
    FORMATS,
    UNITS,
    Sections,
    parse_options,
    split_sections,
)
from realize.formats._touchstone_ports import (
    PORT_SUFFIX,
    mixed_modes,
    port_count,
    port_names,
    solver_references,
    stated_references,
)
from realize.formats._touchstone_rows import Records, group_records
from realize.measurements import FrequencyResponse

# For each port, +1 if the response there is a voltage and −1 if it is a current.
_RESPONSE_IS_VOLTAGE = {"z": [1], "y": [-1], "h": [1, -1], "g": [-1, 1]}


def is_touchstone(source: TextFile) -> bool:
    """Whether the extension or the first line that is no comment marks the file as Touchstone."""
    suffix = source.path.suffix.lower()
    if suffix == ".ts" or PORT_SUFFIX.fullmatch(suffix):
        return True
    first = re.search(r"^[^\S\n]*([^!\s][^!\n]*)", source.text, re.MULTILINE)
    line = first[1].lower() if first else ""
    try:
        # A bare '#' starts many a table too.
        return line.startswith("[version]") or (
            line.startswith("#") and bool(line[1:].strip() and parse_options(line[1:]))
        )
    except ValueError:
        return False


def read_touchstone(source: TextFile) -> FrequencyResponse:
    """The network parameters as the file has them, in ohms and siemens."""
    sections = split_sections(source := in_plain_dialect(source))
    version = sections.choice("version", ("2.0", "2.1")) or "1"
    kind, ports = sections.options.kind, port_count(sections)
    if kind in "gh" and ports != 2:
        raise source.error(
            f"{kind.upper()} parameters need 2 ports, not {ports}. Correct the option line.",
            sections.option_line,
        )
    hz, values = _matrices(sections, ports)
    references, names = stated_references(sections, ports), port_names(sections, ports)
    if version == "1" and kind != "s":
        values = _denormalized(sections, values, references)
    if (order := sections.keywords.get("mixed-mode order")) is not None:
        names, references = mixed_modes(sections, order, references)
    if (by_frequency := solver_references(sections, ports, len(hz))) is not None:
        references = by_frequency
    summary = _summary(sections, version, hz, ports, references)
    return FrequencyResponse(
        values,
        hz=hz,
        kind=kind.upper(),
        reference_impedance=references,
        input_names=names,
        output_names=names,
        notes=[summary, *source.notes, *sections.notes, *_remarks(sections, hz)],
    )


def _matrices(sections: Sections, ports: int) -> tuple[Array, Array]:
    shape = sections.choice("matrix format", ("full", "lower", "upper")) or "full"
    pairs = ports**2 if shape == "full" else ports * (ports + 1) // 2
    records = group_records(sections, ports, pairs)
    hz, values = _convert(sections, records, ports, shape)
    finite = np.isfinite(values).all(axis=(1, 2)) & (hz < 1e300)
    if not finite.all():
        raise sections.source.error(
            "a number is too large. Check the unit and the format on the option line.",
            records.lines[int(finite.argmin())],
        )
    if ports == 2 and _lists_columns(sections, values):
        values = values.transpose(0, 2, 1)
    return hz, values


def _convert(sections: Sections, records: Records, ports: int, shape: str) -> tuple[Array, Array]:
    from skrf.io.touchstone import Touchstone

    header = [
        "[Version] 2.0",
        f"# {sections.options.unit} S {sections.options.format} R 50",
        f"[Number of Ports] {ports}",
        "[Two-Port Data Order] 12_21",
        f"[Matrix Format] {shape}",
        "[Network Data]",
    ]
    rows = (" ".join(map(repr, row.tolist())) for row in records.table)
    stream = io.StringIO("\n".join([*header, *rows]))
    stream.name = "checked.ts"
    with np.errstate(over="ignore", invalid="ignore"):
        parsed = Touchstone(stream)
    return parsed.f, parsed.s


def _lists_columns(sections: Sections, values: Array) -> bool:
    """Whether the entry 21 of a 2-port comes before the entry 12."""
    if "version" not in sections.keywords:
        return True
    order = sections.choice("two-port data order", ("12_21", "21_12"))
    if order is None and (values[:, 0, 1] != values[:, 1, 0]).any():
        raise sections.source.error(
            "[Two-Port Data Order] is missing, so the entries 21 and 12 cannot be told apart. "
            "Add '[Two-Port Data Order] 21_12' if 21 comes first, or else 12_21."
        )
    return order == "21_12"


def _denormalized(sections: Sections, values: Array, references: Array) -> Array:
    """Version 1 divides impedances by the reference and multiplies admittances by it."""
    if references.imag.any():
        raise sections.source.error(
            "only S parameters can have a complex reference. Give a resistance after R.",
            sections.option_line,
        )
    factors = references.real ** np.array(_RESPONSE_IS_VOLTAGE[sections.options.kind])
    sections.notes.append("The file's normalized values were converted to ohms and siemens.")
    return values * np.sqrt(np.outer(factors, factors))


def _summary(sections: Sections, version: str, hz: Array, ports: int, references: Array) -> str:
    options = sections.options
    if references.ndim == 2 and (references != references[0]).any():
        reference = "varies with frequency"
    else:
        each = [f"{z:g}" if z.imag else f"{z.real:g}" for z in np.atleast_2d(references)[0]]
        reference = f"{', '.join(each if len(set(each)) > 1 else each[:1])} ohm"
    return (
        f"Touchstone {version}: {ports}-port {options.kind.upper()} parameters as "
        f"{FORMATS[options.format]}, {len(hz)} sample(s) in {UNITS[options.unit]} "
        f"{span(hz)}, reference {reference}."
    )


def _remarks(sections: Sections, hz: Array) -> list[str]:
    remarks = []
    if noise := sections.noise_rows:
        remarks.append(f"Skipped {len(noise)} row(s) of noise data from line {noise[0].number}.")
    return remarks + sweep_remarks(hz)
