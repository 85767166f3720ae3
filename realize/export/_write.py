"""Files for other tools, by their extension: a netlist, Touchstone text or a MAT file."""

import io
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.io import savemat

from realize._core.arrays import Array
from realize._core.files import OutputKind, PathLike, as_path, checked_target, write_file
from realize._core.text import plural
from realize.errors import FormatError, InputError
from realize.export._delay_lines import DelayLines
from realize.export._sampled import MARK, export_frequencies, network_kind, reference_resistances
from realize.export._spice import to_spice
from realize.formats.internal import PORT_SUFFIX
from realize.models import DDAE, as_ddae
from realize.models.internal import ModelLike, model_of

_SPICE_SUFFIX = re.compile(r"\.(cir|sp|spice|spi|sub|subckt|ckt|lib|net|inc)")
_EXPORT = OutputKind("not an earlier export", lambda stream: MARK.encode() in stream.read(100))
_OPTIONS = {"SPICE": ("name", "reference"), "Touchstone": ("hz", "omega", "reference"), "MAT": ()}
_NUMBERS_IN_A_LINE = 8
_HEADER_TEXT_BYTES = 116


def write(
    model: ModelLike,
    path: PathLike,
    *,
    hz: ArrayLike | None = None,
    omega: ArrayLike | None = None,
    name: str | None = None,
    reference: ArrayLike | None = None,
    overwrite: bool = False,
) -> None:
    """Write a model for another tool.

    Parameters
    ----------
    model : DDAE, StructuredModel, or the result of `realize.fit`
    path : str or path-like
        ``.cir``, ``.sp``, ``.sub`` or ``.lib`` for a SPICE subcircuit; ``.s1p``, ``.s2p``, … or
        ``.ts`` for Touchstone; ``.mat`` for MATLAB.
    hz, omega : array_like, optional
        For Touchstone: the frequencies, in Hz or in rad/s; by default those that a result was
        fitted to.
    name : str, optional
        For SPICE: the name of the subcircuit; by default that of the file.
    reference : float or sequence of float, optional
        In ohms, for a scattering model that has no reference impedances.
    overwrite : bool
        Replace a file that is not an earlier export, and so may be a measurement.
    """
    target = as_path(path)
    kind = file_kind(target)
    given = {"hz": hz, "omega": omega, "name": name, "reference": reference}
    for option, value in given.items():
        if value is not None and option not in _OPTIONS[kind]:
            raise InputError(f"{option} has no meaning for a {kind} file. Leave it out.")
    checked_target(target, _EXPORT, overwrite=overwrite)
    if kind == "MAT":
        content = _mat_bytes(as_ddae(model))
    elif kind == "SPICE":
        name = target.stem if name is None else name
        content = to_spice(model, name=name, reference=reference).encode()
    else:
        content = _touchstone_text(model, target, reference, hz=hz, omega=omega).encode()
    write_file(target, content, _EXPORT, overwrite=overwrite)


def file_kind(path: Path) -> str:
    """The format that an extension stands for: "SPICE", "Touchstone" or "MAT"."""
    suffix = path.suffix.lower()
    if _SPICE_SUFFIX.fullmatch(suffix):
        return "SPICE"
    if suffix == ".ts" or PORT_SUFFIX.fullmatch(suffix):
        return "Touchstone"
    if suffix == ".mat":
        return "MAT"
    raise FormatError(
        f"The extension of {path} names no format. Use .cir for SPICE, .s2p (by the number of "
        "ports) or .ts for Touchstone, or .mat for MATLAB."
    )


def _touchstone_text(
    model: ModelLike, path: Path, reference: ArrayLike | None, **band: ArrayLike | None
) -> str:
    """The model's own parameters, exactly. Version 1 where all readers agree on it, else 2."""
    network = model_of(model)
    kind, ports, suffix = network_kind(network), network.inputs, path.suffix.lower()
    if suffix not in (".ts", f".s{ports}p", f".{kind.lower()}{ports}p"):
        raise FormatError(
            f"The model has {kind} parameters of {plural(ports, 'port')}, which {path.suffix} "
            f"contradicts. Name the file {path.stem}.s{ports}p."
        )
    hz, omega = export_frequencies(model, **band)
    ohms = reference_resistances(network, reference, "Touchstone").tolist()
    # Readers disagree on how version 1 normalizes Y, G and H.
    version_2 = suffix == ".ts" or kind != "S" or len(set(ohms)) > 1
    lines = [f"! {MARK}: the response of a model, not a measurement."]
    for number, name in enumerate(network.ports.input_names or (), 1):
        lines.append(f"! Port[{number}] = {''.join(c if c.isprintable() else ' ' for c in name)}")
    options = f"# Hz {kind} RI R {ohms[0]!r}"
    if version_2:
        lines += ["[Version] 2.0", options, f"[Number of Ports] {ports}"]
        lines += ["[Two-Port Data Order] 21_12"] if ports == 2 else []
        lines += [f"[Number of Frequencies] {len(hz)}", f"[Reference] {' '.join(map(repr, ohms))}"]
    lines.append("[Network Data]" if version_2 else options)
    values = network(1j * omega)
    rows = values.mT.reshape(-1, 1, 4) if ports == 2 else values
    for frequency, matrix in zip(hz.tolist(), np.ascontiguousarray(rows).view(float), strict=True):
        starts = range(0, matrix.shape[1], _NUMBERS_IN_A_LINE)
        parts = [row[k : k + _NUMBERS_IN_A_LINE] for row in matrix.tolist() for k in starts]
        lines.append(f"{frequency!r} " + "\n  ".join(" ".join(map(repr, part)) for part in parts))
    return "\n".join(lines) + ("\n[End]\n" if version_2 else "\n")


def _mat_bytes(model: DDAE) -> bytes:
    """A MAT file of version 5: sparse matrices for each delay, and the form for `setDelayModel`."""
    ports, terms = model.ports, range(len(model.delays))
    content = {
        "E": _sparse(model.sparse_E),
        **{name: _cells(_sparse(getattr(model, name).sparse(k)) for k in terms) for name in "ABCD"},
        "delays": model.delays,
        "lft": _linear_fractional_form(model),
        "kind": ports.kind or "",
        "reference_impedance": np.real_if_close(np.array(ports.reference_impedance or ()), 0),
    }
    for name in ("input_names", "output_names", "input_units", "output_units"):
        content[name] = _cells(getattr(ports, name) or ())
    stream = io.BytesIO()
    savemat(stream, content, do_compression=True)
    header = f"MATLAB 5.0 MAT-file, {MARK}".ljust(_HEADER_TEXT_BYTES).encode()
    return header + stream.getvalue()[_HEADER_TEXT_BYTES:]


def _linear_fractional_form(model: DDAE) -> dict[str, object]:
    """The last outputs pass through the delays `tau` to the last inputs."""
    n, lines = model.size, DelayLines.of(model)
    whole = sparse.block_array([[lines.direct, lines.outlets], [lines.inlets, None]], format="csr")
    parts = {"A": whole[:n, :n], "B": whole[:n, n:], "C": whole[n:, :n], "D": whole[n:, n:]}
    return {name: _sparse(part) for name, part in parts.items()} | {"tau": lines.lags[:, None]}


def _sparse(matrix: sparse.sparray) -> sparse.csc_matrix | Array:
    return sparse.csc_matrix(matrix, dtype=float) if min(matrix.shape) else np.zeros(matrix.shape)


def _cells(items: Iterable[object]) -> Array:
    return np.fromiter(items, dtype=object)[None]
