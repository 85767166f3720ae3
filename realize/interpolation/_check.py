"""How well a realization meets its conditions. No result is returned unchecked."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from realize._core.arrays import Array
from realize.errors import SingularError
from realize.interpolation._pencil import Pencil
from realize.interpolation._problem import RIGHT, Table, named

# The promised accuracy, relative to the largest sample.
ACCURACY = 1e-9
# The accuracy that ends the search, relative to each sample but at least to this share of the
# largest, so that small samples are met too wherever rounding allows.
_AIM, _FLOOR = 1e-10, 1e-3
_SCREENED_SAMPLES = 24


@dataclass(frozen=True)
class Realization:
    """A truncated pencil, and by how much it misses each of the points `s`."""

    pencil: Pencil
    singular_values: Array
    s: Array
    misses: Array
    relative_miss: float

    @property
    def is_exact(self) -> bool:
        """Whether a further search is pointless."""
        return self.relative_miss <= _AIM

    @property
    def is_acceptable(self) -> bool:
        return bool(self.misses.max(initial=0) <= ACCURACY)

    @property
    def rating(self) -> tuple[bool, float]:
        """Smaller is better."""
        return not self.is_acceptable, self.relative_miss

    def failure(self, remedy: str) -> SingularError:
        """The error that names the points which were missed, the worst first."""
        worst = np.argsort(-self.misses, kind="stable")[: np.sum(self.misses > ACCURACY)]
        return SingularError(
            f"The pencil is singular or too ill-conditioned to interpolate at "
            f"{named(self.s[worst])}: it misses by up to {self.misses.max():.1e} of the largest "
            f"sample. {remedy}"
        )


def residuals(table: Table, response: Array, target: Array) -> Array:
    """``response − target`` along the directions of the table."""
    seen = response.mT if table.side == RIGHT else response
    with np.errstate(all="ignore"):
        return (seen if table.directions is None else table.directions @ seen) - target


def sizes(matrices: Array) -> Array:
    """The Frobenius norm of each matrix, with infinity for NaN."""
    with np.errstate(all="ignore"):
        norms = np.linalg.norm(matrices, axis=(1, 2))
    return np.where(np.isnan(norms), np.inf, norms)


def relative_error(pencil: Pencil, tables: Sequence[Table], norm: float) -> float:
    """‖model − data‖ / `norm` over all samples."""
    misses = [sizes(residuals(table, pencil(table.h), table.values)) for table in tables]
    return float(np.hypot.reduce(np.concatenate(misses)) / (norm or 1.0))


def _misses(pencil: Pencil, table: Table, rows: Array) -> tuple[Array, Array]:
    """Relative to the largest sample, which is 1, and relative to each sample."""
    part = table.take(rows)
    misses = sizes(residuals(part, pencil(part.h), part.values))
    relative = misses / np.maximum(sizes(part.values), _FLOOR)
    if table.slopes is None or part.slopes is None or part.dh is None:
        return misses, relative
    errors = residuals(part, pencil.derivative(part.h, part.dh), part.slopes)
    errors = errors if part.slope_filter is None else errors @ part.slope_filter
    scale = max(np.abs(table.slopes).max(), 1 / (np.abs(table.s).max() or 1.0))
    slope_misses = sizes(errors / scale)
    return np.maximum(misses, slope_misses), np.maximum(relative, slope_misses)


def check(pencil: Pencil, singular_values: Array, tables: Sequence[Table]) -> Realization:
    """Compare with every sample, unless a few already show that the pencil is far off."""
    for count in (_SCREENED_SAMPLES, max(map(len, tables))):
        rows = [spread(len(table), count) for table in tables]
        results = [_misses(pencil, *pair) for pair in zip(tables, rows, strict=True)]
        misses, relative = map(np.concatenate, zip(*results, strict=True))
        if misses.max(initial=0) > ACCURACY or len(misses) == sum(map(len, tables)):
            break
    s = np.concatenate([table.s[picked] for table, picked in zip(tables, rows, strict=True)])
    return Realization(pencil, singular_values, s, misses, float(relative.max(initial=0)))


def spread(total: int, count: int) -> Array:
    """Up to `count` evenly spaced indices below `total`, with the first and the last."""
    return np.linspace(0, total - 1, min(count, total)).round().astype(int)


def first_exact(candidates: Iterable[Realization]) -> Realization:
    """The first exact candidate, or else the best of all."""
    tried = []
    for candidate in candidates:
        if candidate.is_exact:
            return candidate
        tried.append(candidate)
    return min(tried, key=lambda candidate: candidate.rating)


def settle(pencil: Pencil, tables: Sequence[Table]) -> Realization:
    """The smallest truncation that meets all conditions, or else the best one."""
    return first_exact(check(part, pencil.singular_values, tables) for part in pencil.truncations())
