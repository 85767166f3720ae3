"""The number, names and reference impedances of the ports in a Touchstone file."""

import re
from contextlib import suppress

import numpy as np

from realize._core.arrays import Array
from realize.formats._touchstone_header import Line, Sections, impedance
from realize.formats._touchstone_rows import ports_by_layout

PORT_SUFFIX = re.compile(r"\.[syzgh]0*([1-9]\d*)p", re.IGNORECASE)
_NUMBERED_NAME = re.compile(r"port\s*\[?\s*(\d{1,6})\s*\]?\s*(?:=|:(?!:))\s*(.+)", re.IGNORECASE)
_NET_NAME = re.compile(r"[^\s:]+::[^\s:]+")
_SOLVER_IMPEDANCE = re.compile(r"port\s+impedance(.*)", re.IGNORECASE)
_MODE = re.compile(r"S(\d{1,6})|[DC](\d{1,6}),(\d{1,6})")


def port_count(sections: Sections) -> int:
    """From the keyword in version 2; from the extension, checked by the rows, in version 1."""
    source = sections.source
    match = PORT_SUFFIX.fullmatch(source.path.suffix)
    named = int(match[1]) if match else None
    if "version" in sections.keywords:
        declared = sections.count("number of ports")
        if declared is None:
            raise source.error("[Number of Ports] is missing. Add it below the option line.")
        if named not in (None, declared):
            sections.notes.append(f"The extension says {named} ports; [Number of Ports] was used.")
        return declared
    laid_out = ports_by_layout(sections.rows)
    if named and laid_out and named != laid_out:
        raise source.error(
            f"the rows are those of a {laid_out}-port, but the extension says {named} port(s). "
            f"Rename the file to .s{laid_out}p, or export it again if it is cut off.",
            sections.rows[0].number,
        )
    if named:
        return named
    if not laid_out:
        raise source.error(
            "neither the extension nor the rows give the number of ports. Rename the file to "
            ".s1p, .s2p, … by its number of ports.",
            sections.rows[0].number,
        )
    sections.notes.append("The number of ports was taken from the layout of the rows.")
    return laid_out


def stated_references(sections: Sections, ports: int) -> Array:
    """One impedance for each port, from [Reference] or else from the option line."""
    if (line := sections.keywords.get("reference")) is not None:
        values = [impedance(word) for word in line.text.split()]
        if len(values) != ports or None in values:
            raise sections.source.error(
                f"[Reference] is {line.text.strip()!r:.60}. Give {ports} positive resistance(s), "
                "one for each port, and then the next keyword.",
                line.number,
            )
        return np.array(values, dtype=complex)
    resistances = np.array(sections.options.resistances, dtype=complex)
    if len(resistances) not in (1, ports):
        raise sections.source.error(
            f"the option line has {len(resistances)} resistances. Give 1 or {ports}.",
            sections.option_line,
        )
    return np.broadcast_to(resistances, ports)


def solver_references(sections: Sections, ports: int, count: int) -> Array | None:
    """The impedances that field solvers such as HFSS write in a comment after each frequency."""
    blocks = _impedance_comments(sections)
    if not blocks:
        return None
    if len(blocks) != count:
        raise sections.source.error(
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
        raise sections.source.error(
            f"'Port Impedance' does not hold {ports} finite, nonzero complex value(s). Export the "
            "file again, renormalized to one resistance.",
            line,
        )
    sections.notes.append("Reference impedances come from the 'Port Impedance' comments.")
    return np.array(references)


def _impedance_comments(sections: Sections) -> dict[int, list[float]]:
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


def port_names(sections: Sections, ports: int) -> list[str] | None:
    """Names from header comments such as 'Port[1] = in' or 'U1::DQ', if every port has one."""
    header = [text for number, text in sections.comments if number < sections.rows[0].number]
    matches = filter(None, map(_NUMBERED_NAME.fullmatch, header))
    numbered = {int(match[1]): match[2] for match in matches}
    if sorted(numbered) == list(range(1, ports + 1)):
        return [numbered[port] for port in sorted(numbered)]
    nets = [text for text in header if _NET_NAME.fullmatch(text)]
    return nets if len(nets) == ports else None


def mixed_modes(sections: Sections, line: Line, references: Array) -> tuple[list[str], Array]:
    """The names and reference impedances of the modes, in the order of the file's matrix."""
    names = re.sub(r"\s*,\s*", ",", line.text.upper()).split()
    matches = [_MODE.fullmatch(name) for name in names]
    members = [[int(port) - 1 for port in match.groups() if port] for match in matches if match]
    if len(members) != len(names) or not _covers(names, members, len(references)):
        raise sections.source.error(
            f"[Mixed-Mode Order] does not describe {len(references)} ports. Name each port once "
            "as in S1, or in one pair as in D2,3 and C2,3.",
            line.number,
        )
    if any(references[group[0]] != references[group[-1]] for group in members):
        raise sections.source.error(
            "the two ports of a pair have different reference impedances. Make them equal.",
            line.number,
        )
    factors = [{"S": 1.0, "D": 2.0, "C": 0.5}[name[0]] for name in names]
    sections.notes.append(f"Mixed-mode ports, kept in the file's order: {' '.join(names)}.")
    return names, references[[group[0] for group in members]] * factors


def _covers(names: list[str], members: list[list[int]], ports: int) -> bool:
    groups: dict[str, list[list[int]]] = {mode: [] for mode in "SDC"}
    for name, group in zip(names, members, strict=True):
        groups[name[0]].append(sorted(group))
    used = sorted(port for group in groups["S"] + groups["D"] for port in group)
    return used == list(range(ports)) and sorted(groups["D"]) == sorted(groups["C"])
