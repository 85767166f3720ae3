"""Files for other tools, by their extension."""

import re
from pathlib import Path

from numpy.typing import ArrayLike

from realize._core.files import OutputKind, PathLike, as_path, checked_target, write_file
from realize._core.text import plural
from realize.errors import FormatError, InputError
from realize.export._arguments import MARK, export_frequencies, network_kind
from realize.export._matlab import mat_bytes
from realize.export._spice import to_spice
from realize.export._touchstone import touchstone_text
from realize.formats.internal import PORT_SUFFIX
from realize.models import as_ddae
from realize.models.internal import ModelLike, model_of

_SPICE_SUFFIX = re.compile(r"\.(cir|sp|spice|spi|sub|subckt|ckt|lib|net|inc)")
_EXPORT = OutputKind("not an earlier export", lambda stream: MARK.encode() in stream.read(100))
_OPTIONS = {"SPICE": ("name", "reference"), "Touchstone": ("hz", "omega", "reference"), "MAT": ()}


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
        content = mat_bytes(as_ddae(model))
    elif kind == "SPICE":
        content = to_spice(
            model, name=target.stem if name is None else name, reference=reference
        ).encode()
    else:
        network = model_of(model)
        _check_suffix(target, network_kind(network), network.inputs)
        version_2 = target.suffix.lower() == ".ts"
        content = touchstone_text(
            network, *export_frequencies(model, hz, omega), reference, version_2=version_2
        ).encode()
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


def _check_suffix(path: Path, kind: str, ports: int) -> None:
    if path.suffix.lower() not in (".ts", f".s{ports}p", f".{kind.lower()}{ports}p"):
        raise FormatError(
            f"The model has {kind} parameters of {plural(ports, 'port')}, which {path.suffix} "
            f"contradicts. Name the file {path.stem}.s{ports}p."
        )
