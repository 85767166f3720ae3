"""The file that a reader gets: its bytes, its text in any encoding, and errors that name it."""

import codecs
import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from realize._core.files import PathLike, as_path
from realize._core.notes import Note
from realize.errors import FormatError, RealizeError

_BINARY_KINDS = (
    (rb"\x80[\x02-\x05]", "a Python pickle, which can run code and is never opened"),
    (rb"PK\x03\x04", "a zip archive or a spreadsheet"),
    (rb"\x1f\x8b", "a gzip archive"),
    (rb"MATLAB \d", "a MATLAB file"),
    (rb"\xd0\xcf\x11\xe0", "an old Office file, such as .xls"),
    (rb"\x89HDF", "an HDF5 file"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_INVISIBLE = re.compile("[\ufeff\u200b]")


class ContentError(FormatError):
    """A fault in a file, as a cause and a remedy. `opened` puts the file's name before it."""

    def __init__(self, message: str, line: int | None = None) -> None:
        super().__init__(message)
        self.line = line


@dataclass(frozen=True)
class SourceFile:
    """The content of a file. `notes` gains what has to be assumed to decode its `text`."""

    path: Path
    content: bytes
    size_limit: int
    notes: list[Note] = field(default_factory=list)

    def check_unpacked_size(self, size: int) -> None:
        """Refuse content that unpacks to more bytes than the file itself may have."""
        _check_size(f"{self.path} unpacks to at least", size, self.size_limit)

    @cached_property
    def archive_names(self) -> list[str]:
        """The members, if the file is a zip archive."""
        if not self.content.startswith(b"PK\x03\x04"):
            return []
        with parser_errors("zip"), zipfile.ZipFile(io.BytesIO(self.content)) as archive:
            self.check_unpacked_size(sum(member.file_size for member in archive.infolist()))
            return archive.namelist()

    @cached_property
    def text(self) -> str:
        """The decoded content, with line feeds between lines. Raises if it is empty or binary."""
        for signature, kind in _BINARY_KINDS:
            if re.match(signature, self.content):
                raise FormatError(f"{self.path} is {kind}. Export or unpack the data as text.")
        # DOS programs end a file with Ctrl-Z.
        text = _INVISIBLE.sub("", re.sub(r"\r+\n|\r", "\n", self._decode())).rstrip("\x1a \t\n")
        if text.startswith("```") and text.endswith("\n```"):
            # Pasted from a page with its code fence. The lines keep their numbers.
            text = text[text.index("\n") : -4]
        if not text.strip():
            raise FormatError(f"{self.path} is empty. Export or copy it again.")
        if control := _CONTROL.search(text):
            raise ContentError(
                f"the byte {ord(control[0]):#04x} is not text, so the file is binary or damaged. "
                "Export it again as text.",
                text.count("\n", 0, control.start()) + 1,
            )
        return text

    def _decode(self) -> str:
        if encoding := _wide_encoding(self.content):
            try:
                return self.content.decode(encoding)
            except UnicodeDecodeError as error:
                raise FormatError(
                    f"{self.path} starts as {encoding.upper()} text but breaks off at byte "
                    f"{error.start}. Export or copy it again."
                ) from None
        content = self.content.removeprefix(codecs.BOM_UTF8)
        with suppress(UnicodeDecodeError):
            return content.decode("utf-8")
        encoding = _code_page(content)
        text = f"The file is not UTF-8; letters outside ASCII were read as {encoding}."
        self.notes.append(Note("encoding_assumed", text))
        return content.decode(encoding, errors="replace")


@contextmanager
def opened(path: PathLike, size_limit: int) -> Iterator[SourceFile]:
    """The file at `path`. A `ContentError` leaves the block with the file's name and its line."""
    file = as_path(path)
    try:
        yield SourceFile(file, _read_bytes(file, size_limit), size_limit)
    except ContentError as error:
        place = file if error.line is None else f"{file}, line {error.line}"
        raise FormatError(f"{place}: {error}") from error.__cause__


@contextmanager
def parser_errors(kind: str) -> Iterator[None]:
    """Turn whatever another library's parser raises on a damaged file into a `ContentError`."""
    try:
        yield
    except RealizeError:
        raise
    except Exception as error:
        cause = f"this {kind} file is damaged or unsupported ({str(error) or repr(error):.100})"
        raise ContentError(f"{cause}. Export or copy it again.") from error


def _read_bytes(path: Path, limit: int) -> bytes:
    try:
        size = path.stat().st_size
        if path.is_dir():
            raise FormatError(f"{path} is a folder. Name a file in it.")
        if not path.is_file():
            raise FormatError(f"{path} is a pipe or a device. Write its content to a file first.")
        _check_size(f"{path} has", size, limit)
        return path.read_bytes()
    except FileNotFoundError:
        raise FormatError(f"{path} does not exist. Check the name and the folder.") from None
    except OSError as error:
        raise FormatError(
            f"{path} cannot be read: {error.strerror}. Check the name and the permissions."
        ) from None


def _check_size(subject: str, size: int, limit: int) -> None:
    if size > limit:
        raise FormatError(
            f"{subject} {size / 1e6:.0f} MB, and the limit is {limit / 1e6:.0f} MB. "
            "Write it again with fewer samples, channels or states."
        )


def _wide_encoding(content: bytes) -> str | None:
    """The variant of UTF-16 or UTF-32 that `content` is in, if any."""
    # UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Without a mark, UTF-16 shows by the zero half of each ASCII character.
    even, odd = content[0:2000:2], content[1:2000:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * high.count(0) > len(high) and 10 * low.count(0) < len(low):
            return encoding
    return None


def _code_page(content: bytes) -> str:
    """The likeliest legacy encoding among those that agree with ASCII."""
    # Western text has lone accents and unit signs, too few for statistics to judge.
    if not re.search(rb"[\x80-\xff]{3}", content):
        return "cp1252"
    from charset_normalizer import from_bytes

    sample = b"\n".join(line for line in content.splitlines() if not line.isascii())
    match = from_bytes(sample[:100_000], cp_exclusion=["utf_16_be", "utf_16_le"]).best()
    keeps_ascii = match is not None and b"!#[09".decode(match.encoding, "replace") == "!#[09"
    return match.encoding if match is not None and keeps_ascii else "cp1252"
