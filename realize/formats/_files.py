"""Bytes from disk, with the operating system's errors put in the user's terms."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from realize.errors import FormatError, RealizeError


def file_error(path: Path, message: str, line: int | None = None) -> FormatError:
    """An exception that names the file and, if given, the line."""
    return FormatError(f"{path}: {message}" if line is None else f"{path}, line {line}: {message}")


def check_size(path: Path, size: float, limit: int, verb: str = "has") -> None:
    """Refuse more than `limit` bytes."""
    if size > limit:
        raise FormatError(
            f"{path} {verb} {size / 1e6:.0f} MB, and the limit is {limit / 1e6:.0f} MB. "
            "Write it again with fewer samples, channels or states."
        )


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Around another library's parser, which may raise anything on a damaged file."""
    try:
        yield
    except RealizeError:
        raise
    except Exception as error:
        cause = f"this {kind} file is damaged or unsupported ({str(error) or repr(error):.100})"
        raise file_error(path, f"{cause}. Export or copy it again.") from error


def read_bytes(path: Path, limit: int) -> bytes:
    """The content of a regular file of at most `limit` bytes."""
    try:
        size = path.stat().st_size
        if path.is_dir():
            raise FormatError(f"{path} is a folder. Name a file in it.")
        if not path.is_file():
            raise FormatError(f"{path} is a pipe or a device. Write its content to a file first.")
        check_size(path, size, limit)
        return path.read_bytes()
    except FileNotFoundError:
        raise FormatError(f"{path} does not exist. Check the name and the folder.") from None
    except OSError as error:
        raise FormatError(
            f"{path} cannot be read: {error.strerror}. Check the name and the permissions."
        ) from None
