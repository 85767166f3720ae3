"""The one way in which realize writes a file, and the one rule on what it may replace.

Without `overwrite`, a file is replaced only if it is empty, or an earlier output of the same kind.
"""

import os
import secrets
import shutil
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, TypeAlias

from realize.errors import FormatError

PathLike: TypeAlias = str | os.PathLike[str]


@dataclass(frozen=True)
class OutputKind:
    """`recognizes` reads an open file, and says whether it is one. If not, it is `otherwise`."""

    otherwise: str
    recognizes: Callable[[BinaryIO], bool]

    def is_at(self, path: Path) -> bool:
        try:
            if not path.is_file():
                return False
            with path.open("rb") as stream:
                return self.recognizes(stream)
        except OSError:
            return False


def as_path(path: PathLike) -> Path:
    """`path` with ``~`` expanded."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in str(path):
        raise FormatError(f"{path!r:.60} is not a file name. Pass a string or a pathlib.Path.")
    return Path(os.path.expanduser(path))


def checked_target(
    path: PathLike, kind: OutputKind, *, overwrite: bool, content: bytes | None = None
) -> Path:
    """The path, if `write_file` would write there. Ask before long work, lest it be in vain."""
    target = as_path(path)
    if os.path.exists(target) and not os.path.isfile(target):
        raise FormatError(f"{path} is a folder or a device. Name a file.")
    if not os.path.isdir(target.parent):
        raise FormatError(f"Cannot write {path}: its folder does not exist. Create it first.")
    if not os.access(target.parent, os.W_OK):
        raise FormatError(f"{path} cannot be written. Check the permissions of its folder.")
    if overwrite or not os.path.exists(target) or not os.path.getsize(target):
        return target
    if not (kind.is_at(target) or _holds(target, content)):
        raise FormatError(
            f"{path} exists and is {kind.otherwise}, so it may be a measurement or your own "
            "work. Choose another name, or give overwrite=True (--overwrite or --force)."
        )
    return target


def _holds(path: Path, content: bytes | None) -> bool:
    """Whether writing `content` would change nothing."""
    try:
        return path.stat().st_size == len(content or b"") and path.read_bytes() == content
    except OSError:
        return False


def write_file(path: PathLike, content: bytes, kind: OutputKind, *, overwrite: bool) -> None:
    """Leave either the old file or the whole new one, whatever interrupts the writing."""
    named = checked_target(path, kind, overwrite=overwrite, content=content)
    target = Path(os.path.realpath(named))
    draft = target.parent / f".{secrets.token_hex(8)}.tmp"
    try:
        with draft.open("xb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise FormatError(
            f"{path} cannot be written: {error.strerror}. Check the permissions and the free space."
        ) from None
    finally:
        with suppress(OSError):
            draft.unlink()


def require_distinct(
    outputs: Iterable[PathLike | None], inputs: Iterable[PathLike | None] = ()
) -> None:
    """Refuse an output that is also an input or another output, which `overwrite` cannot mean."""
    read, written = {_identity(path) for path in inputs if path is not None}, set()
    for path in filter(None, outputs):
        if (identity := _identity(path)) in read:
            raise FormatError(f"{path} is read by this command. Give the result another name.")
        if identity in written:
            raise FormatError(f"{path} is named for two results. Give each a name of its own.")
        written.add(identity)


def _identity(path: PathLike) -> object:
    """The same for all names of one file, through links too."""
    try:
        status = as_path(path).stat()
    except OSError:
        return os.path.realpath(as_path(path))
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(as_path(path))


def made_folder(path: PathLike) -> Path:
    """The folder, which is made if it is missing."""
    folder = as_path(path)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except FileExistsError:
        raise FormatError(f"{path} is a file, but each fit gets its own. Name a folder.") from None
    except OSError as error:
        raise FormatError(f"{path} cannot be made: {error.strerror}. Name another.") from None
    if not os.access(folder, os.W_OK):
        raise FormatError(f"{path} cannot be written to. Check its permissions.")
    return folder
