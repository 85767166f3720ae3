"""What a batch fits, and the names of what it writes."""

import glob
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from realize._core.files import PathLike, as_path
from realize.errors import InputError
from realize.measurements.internal import Records, ResponseLike

Data: TypeAlias = PathLike | ResponseLike | Records
Sources: TypeAlias = PathLike | Iterable[Data] | Mapping[str, Data]

_LONGEST_STEM = 60


@dataclass(frozen=True)
class Source:
    """`data` is a path or a measurement. `stem` names its model and report, and no other's."""

    name: str
    data: Data
    stem: str

    @property
    def path(self) -> str | None:
        return _path_of(self.data)

    def result_path(self, folder: PathLike | None, suffix: str) -> Path | None:
        """Where its model or report goes in `folder`, if a folder is given."""
        return None if folder is None else as_path(folder) / f"{self.stem}{suffix}"


def _path_of(data: Data) -> str | None:
    return os.fspath(data) if isinstance(data, str | os.PathLike) else None


def as_sources(given: Sources) -> list[Source]:
    """From a pattern, a list of paths or measurements, or a mapping from names to them."""
    if isinstance(given, Mapping):
        named = {str(name): data for name, data in given.items()}
        choices: list[tuple[str, ...]] = [(name,) for name in named]
    elif isinstance(given, Iterable | os.PathLike):
        listed = _matches(given) if isinstance(given, str | os.PathLike) else list(given)
        named = {_path_of(data) or str(k): data for k, data in enumerate(listed, start=1)}
        choices = [_stem_choices(name) for name in named]
    else:
        raise InputError(
            f"A {type(given).__name__} is no batch. Pass a pattern such as 'lot/*.s2p', a list of "
            "files or measurements, or a dict of them by name."
        )
    if not named:
        raise InputError("The batch is empty. Pass at least one file or measurement.")
    return list(map(Source, named, named.values(), _unique_stems(choices)))


def _matches(pattern: PathLike) -> Sequence[PathLike]:
    """The file of that very name if there is one, or else those that match."""
    path = as_path(pattern)
    found = [pattern] if os.path.lexists(path) else sorted(glob.glob(str(path), recursive=True))
    if not found:
        raise InputError(f"No file matches {pattern}. Check the pattern and the folder.")
    return found


def _stem_choices(name: str) -> tuple[str, ...]:
    """Ever longer names for a file: x, x.s2p, lot_x, and so on."""
    path = Path(name)
    folders = ["_".join([*path.parts[start:-1], path.stem]) for start in range(-2, -5, -1)]
    return (path.stem, path.name, *folders)


def _unique_stems(choices: Iterable[tuple[str, ...]]) -> list[str]:
    """For each, the first of its choices that no other has. Letter case does not count."""
    safe = [[_safe_name(name) for name in names] for names in choices]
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


def _safe_name(name: str) -> str:
    return re.sub(r"[^\w .+,()-]|^[ .+-]", "_", name)[:_LONGEST_STEM] or "_"
