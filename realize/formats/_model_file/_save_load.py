"""Saving and loading models."""

import json
import re
from pathlib import Path

from realize._core.files import OutputKind, PathLike, as_path, checked_target, write_file
from realize.errors import FormatError, InputError
from realize.formats._model_file._codec import decode_model, encode_model
from realize.formats._model_file._json import parse_json
from realize.formats._read import has_measurement_suffix
from realize.formats._source import ContentError, opened
from realize.models import DDAE, Structure, StructuredModel
from realize.models.internal import ModelLike, model_of

_FORMAT = "realize-model"
_VERSION = 1
_MODEL_SIZE_LIMIT = 1_000_000_000

_START = re.compile(rb'(\xef\xbb\xbf)?\s*\{\s*"format"\s*:\s*"realize-model"')
_MODEL = OutputKind(
    "not an earlier model", lambda stream: _START.match(stream.read(200)) is not None
)
_REMEDY = "Restore the file, or save the model again."


def save(model: ModelLike, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a model as JSON, with every number exact.

    Parameters
    ----------
    model : DDAE, StructuredModel, or a result with a `model`
    path : str or path-like
        An existing file is replaced only once the new one is complete. Extensions of measurements,
        such as ``.s2p`` and ``.csv``, are refused.
    overwrite : bool
        Replace a file that is not an earlier model.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from realize import DDAE
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "echo.json")
    ...     save(DDAE(A=[-1.0, 0.5], delays=[0, 2.0], B=1.0), path)
    ...     load(path)
    <DDAE: 1×1, order 1, 1 delay>
    """
    saved = model_of(model) if hasattr(model, "model") or hasattr(model, "to_ddae") else model
    if not isinstance(saved, DDAE | StructuredModel):
        raise InputError(
            f"A {type(saved).__name__} is not a model. Call save(model, path) with a DDAE, a "
            "StructuredModel or the result of realize.fit."
        )
    target, content = model_target(path, overwrite=overwrite), model_bytes(saved)
    if len(content) > _MODEL_SIZE_LIMIT:
        raise FormatError(
            f"The model needs more than the {_MODEL_SIZE_LIMIT / 1e6:.0f} MB that load accepts. "
            "Reduce its order."
        )
    write_file(target, content, _MODEL, overwrite=overwrite)


def model_bytes(model: DDAE | StructuredModel) -> bytes:
    """The content of a model file."""
    members = {"format": _FORMAT, "version": _VERSION, **encode_model(model)}
    lines = (f' "{name}": {json.dumps(value, allow_nan=False)}' for name, value in members.items())
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode("ascii")


def model_target(path: PathLike, *, overwrite: bool) -> Path:
    """The path, if `save` would write there."""
    target = as_path(path)
    for name in (target, target.resolve()):
        if has_measurement_suffix(name):
            raise FormatError(
                f"{name} has the extension of a measurement, which a model must not replace. "
                f"Save it as {target.with_suffix('.json').name}."
            )
    return checked_target(path, _MODEL, overwrite=overwrite)


def load(path: PathLike, *, structure: Structure | None = None) -> DDAE | StructuredModel:
    """Read a model that `save` wrote, in this or any earlier release. No code in the file is run.

    Parameters
    ----------
    path : str or path-like
    structure : Structure, optional
        Needed for a model with a custom structure, whose functions a file cannot hold. They are
        checked against values stored in the file, which also supplies the parameters.

    Raises
    ------
    FormatError
        If the file is damaged or from a newer release, or `structure` does not match it.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from realize import StructuredModel, structures
    >>> diffusion = structures.custom([lambda s: s**0.5, lambda s: 1])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "rod.json")
    ...     save(StructuredModel(diffusion, A=[1.0, 2.0], B=1.0, C=1.0), path)
    ...     load(path, structure=diffusion)
    <StructuredModel: 1×1, custom, size 1>
    """
    if structure is not None and not isinstance(structure, Structure):
        raise InputError(f"structure is {structure!r}. Make it with realize.structures.custom.")
    with opened(path, _MODEL_SIZE_LIMIT) as source:
        members = _model_members(source.text)
        try:
            return decode_model(members, structure)
        except ContentError:
            raise
        except InputError as error:
            raise ContentError(f"the model is not valid: {error} {_REMEDY}") from None


def _model_members(text: str) -> dict[str, object]:
    """The members that describe the model, once format and version are known to be ours."""
    foreign = ContentError(
        "this is not a saved model. Pass a file that realize.save or 'realize fit -o' wrote; "
        "a measurement is opened with realize.read."
    )
    if not text.lstrip().startswith("{"):
        raise foreign
    try:
        content = parse_json(text)
    except (ValueError, RecursionError) as error:
        cause, line = getattr(error, "msg", error), getattr(error, "lineno", None)
        raise ContentError(f"the JSON is cut off or damaged ({cause}). {_REMEDY}", line) from None
    if content.pop("format", None) != _FORMAT:
        raise foreign
    version = content.pop("version", None)
    if type(version) is not int or version < 1:
        raise ContentError(f"version must be a positive integer. {_REMEDY}")
    if version > _VERSION:
        raise ContentError(
            f"the file has format version {version}, and this release reads up to version "
            f"{_VERSION}. Upgrade realize to open it."
        )
    return content
