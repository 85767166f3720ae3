"""Remarks that come with a result: a sentence for people, with a code for programs."""

from collections.abc import Iterable
from typing import Self

from realize.errors import RealizeWarning


class Note(str):
    """A string with a `code`. The wording may improve; the codes in docs/notes.md stay.

    >>> note = Note("aliasing", "Measure in finer steps.")
    >>> note, note.code
    ('Measure in finer steps.', 'aliasing')
    """

    code: str

    def __new__(cls, code: str, text: str) -> Self:
        note = super().__new__(cls, text)
        note.code = code
        return note

    def __reduce__(self) -> tuple[type[Self], tuple[str, str]]:
        return type(self), (self.code, str(self))


class MissedTolWarning(RealizeWarning):
    """A fit missed `tol`. A note says the same, so whoever prints the notes may ignore this."""


def as_notes(texts: Iterable[str]) -> tuple[Note, ...]:
    """Notes as they are, and a user's own strings with the code "user"."""
    listed = [texts] if isinstance(texts, str) else texts
    return tuple(text if isinstance(text, Note) else Note("user", text) for text in listed)


def find_note(notes: Iterable[Note], *codes: str) -> Note | None:
    """The first note that has one of these codes."""
    return next((note for note in notes if note.code in codes), None)
