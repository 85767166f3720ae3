"""The number, names and reference impedances of the ports in a Touchstone file."""

import math
import re
from contextlib import suppress
from itertools import islice, pairwise

import numpy as np

from realize._core.arrays import Array
from realize._core.notes import Note
from realize._core.text import plural
from realize.formats._source import ContentError
from realize.formats._touchstone._sections import NumberedLine, Sections, parse_impedance

PORT_SUFFIX = re.compile(r"\.[syzgh]0*([1-9]\d*)p", re.IGNORECASE)
_NUMBERED_NAME = re.compile(r"port\s*\[?\s*(\d{1,6})\s*\]?\s*(?:=|:(?!:))\s*(.+)", re.IGNORECASE)
_NET_NAME = re.compile(r"[^\s:]+::[^\s:]+")
_SOLVER_IMPEDANCE = re.compile(r"port\s+impedance(.*)", re.IGNORECASE)
_MODE = re.compile(r"S(\d{1,6})|[DC](\d{1,6}),(\d{1,6})")


def port_count(sections: Sections, suffix: str) -> int:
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
        raise ContentError(
            f"the rows are those of a {laid_out}-port, but the extension says {named}-port. "
            f"Rename the file to .s{laid_out}p, or export it again if it is cut off.",
            sections.rows[0].number,
        )
    if named:
        return named
    if not laid_out:
        raise ContentError(
            "neither the extension nor the rows give the number of ports. Rename the file to "
            ".s1p, .s2p, … by its number of ports.",
            sections.rows[0].number,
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


def names_and_references(
    sections: Sections, ports: int, frequencies: int
) -> tuple[list[str] | None, Array]:
    """The ports' names, and their reference impedances: shape (ports,) or (frequencies, ports)."""
    names, references = _port_names(sections, ports), stated_references(sections, ports)
    if (order := sections.keywords.get("mixed-mode order")) is not None:
        names, references = _mixed_modes(sections, order, references)
    by_frequency = _solver_references(sections, ports, frequencies)
    return names, references if by_frequency is None else by_frequency


def stated_references(sections: Sections, ports: int) -> Array:
    """One impedance for each port, from [Reference] or else from the option line."""
    if (line := sections.keywords.get("reference")) is not None:
        values = [parse_impedance(word) for word in line.text.split()]
        if len(values) != ports or None in values:
            raise ContentError(
                f"[Reference] is {line.text.strip()!r:.60}. Give one positive resistance for each "
                f"port, {ports} in all, and then the next keyword.",
                line.number,
            )
        return np.array(values, dtype=complex)
    resistances = np.array(sections.options.resistances, dtype=complex)
    if len(resistances) not in (1, ports):
        raise ContentError(
            f"the option line has {len(resistances)} resistances. Give 1 or {ports}.",
            sections.option_line,
        )
    return np.broadcast_to(resistances, ports)


def _solver_references(sections: Sections, ports: int, count: int) -> Array | None:
    """The impedances that field solvers such as HFSS write in a comment after each frequency."""
    blocks = _impedance_comments(sections)
    if not blocks:
        return None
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
        raise ContentError(
            f"'Port Impedance' does not hold {plural(ports, 'finite, nonzero complex value')}. "
            "Export the file again, renormalized to one resistance.",
            line,
        )
    text = "Reference impedances come from the 'Port Impedance' comments."
    sections.notes.append(Note("solver_impedances", text))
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
        raise ContentError(
            f"[Mixed-Mode Order] does not describe {len(references)} ports. Name each port once "
            "as in S1, or in one pair as in D2,3 and C2,3.",
            line.number,
        )
    if any(references[group[0]] != references[group[-1]] for group in members):
        raise ContentError(
            "the two ports of a pair have different reference impedances. Make them equal.",
            line.number,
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
