"""What a batch fits, and the names of what it writes."""

import glob
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from realize._core.files import as_path
from realize.errors import InputError

_LONGEST_STEM = 60


@dataclass(frozen=True)
class Source:
    """`data` is a path or a measurement. `stem` names its model and report, and no other's."""

    name: str
    data: Any
    stem: str

    @property
    def is_file(self) -> bool:
        return _is_path(self.data)


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def as_sources(given: Any) -> list[Source]:
    """From a pattern, a list of paths or measurements, or a mapping from names to them."""
    if isinstance(given, Mapping):
        named = {str(name): data for name, data in given.items()}
        parts: list[tuple[str, ...]] = [(name,) for name in named]
    elif isinstance(given, Iterable | os.PathLike):
        listed = _matches(given) if isinstance(given, str | os.PathLike) else list(given)
        named = {
            os.fspath(data) if _is_path(data) else str(number): data
            for number, data in enumerate(listed, start=1)
        }
        parts = [_name_parts(name) for name in named]
    else:
        raise InputError(
            f"A {type(given).__name__} is no batch. Pass a pattern such as 'lot/*.s2p', a list of "
            "files or measurements, or a dict of them by name."
        )
    if not named:
        raise InputError("The batch is empty. Pass at least one file or measurement.")
    return [Source(*pair, stem) for pair, stem in zip(named.items(), _stems(parts), strict=True)]


def _matches(pattern: Any) -> list[Any]:
    path = as_path(pattern)
    found = [pattern] if os.path.lexists(path) else sorted(glob.glob(str(path), recursive=True))
    if not found:
        raise InputError(f"No file matches {pattern}. Check the pattern and the folder.")
    return found


def _name_parts(name: str) -> tuple[str, ...]:
    """Ever longer names for a file: x, x.s2p, lot_x, and so on."""
    path = Path(name)
    folders = ["_".join([*path.parts[start:-1], path.stem]) for start in range(-2, -5, -1)]
    return (path.stem, path.name, *folders)


def _stems(choices: Iterable[tuple[str, ...]]) -> list[str]:
    """For each, the first of its choices that no other has. Letter case does not count."""
    safe = [[_safe(name) for name in names] for names in choices]
    holders: dict[str, set[int]] = {}
    for index, names in enumerate(safe):
        for name in names:
            holders.setdefault(name.casefold(), set()).add(index)
    stems = []
    for index, names in enumerate(safe):
        own = (name for name in names if len(holders[name.casefold()]) == 1)
        # A safe name has no tilde, so this one is free.
        stems.append(next(own, f"{names[0]}~{index + 1}"))
    return stems


def _safe(name: str) -> str:
    return re.sub(r"[^\w .+,()-]|^[ .+-]", "_", name)[:_LONGEST_STEM] or "_"
