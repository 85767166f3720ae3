"""Touchstone text. Version 1 where every reader takes it the same way, else version 2."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from realize._core.arrays import Array
from realize.export._arguments import (
    MARK,
    network_kind,
    reference_impedances,
    reference_resistances,
)
from realize.models.internal import Model

_PAIRS_IN_A_LINE = 4


def touchstone_text(
    model: Model, hz: Array, omega: Array, reference: ArrayLike | None, *, version_2: bool
) -> str:
    """The model's own kind of parameters, with every number exact."""
    kind, ports = network_kind(model), model.inputs
    ohms = reference_resistances(reference_impedances(model, reference), "Touchstone").tolist()
    # Readers disagree on how version 1 normalizes Y, G and H.
    version_2 = version_2 or kind != "S" or len(set(ohms)) > 1
    lines = [f"! {MARK}: the response of a model, not a measurement."]
    for number, name in enumerate(model.ports.input_names or (), 1):
        lines.append(f"! Port[{number}] = {''.join(c if c.isprintable() else ' ' for c in name)}")
    options = f"# Hz {kind} RI R {ohms[0]!r}"
    if version_2:
        lines += ["[Version] 2.0", options, f"[Number of Ports] {ports}"]
        lines += ["[Two-Port Data Order] 21_12"] if ports == 2 else []
        lines += [f"[Number of Frequencies] {len(hz)}", f"[Reference] {' '.join(map(repr, ohms))}"]
    lines.append("[Network Data]" if version_2 else options)
    values = model(1j * omega)
    rows = values.mT.reshape(-1, 1, 4) if ports == 2 else values
    for frequency, matrix in zip(hz.tolist(), np.ascontiguousarray(rows).view(float), strict=True):
        lines.append(f"{frequency!r} " + "\n  ".join(_lines(matrix)))
    return "\n".join(lines) + ("\n[End]\n" if version_2 else "\n")


def _lines(matrix: Array) -> Iterator[str]:
    for row in matrix.tolist():
        for start in range(0, len(row), 2 * _PAIRS_IN_A_LINE):
            yield " ".join(map(repr, row[start : start + 2 * _PAIRS_IN_A_LINE]))
