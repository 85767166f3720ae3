"""Words and formulas for what the data leaves undetermined, and for what it determines instead."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from realize._core.arrays import Array
from realize._core.notes import Note
from realize._core.text import listing
from realize.greybox._identification._criteria import PredictionErrors
from realize.greybox._identification._policy import POLICY
from realize.greybox._identification._problem import LikelihoodProblem
from realize.greybox._identification._uncertainty import Uncertainty

# A valley of equal fit is straight in the logarithms of the values, in the values, in their
# reciprocals, or in none of these.
_Shape: TypeAlias = Literal["scaling", "line", "reciprocal", "curve"]


@dataclass(frozen=True)
class Indeterminacy:
    """`undetermined` and `combinations` as `Estimate` has them, and a note on each direction."""

    undetermined: tuple[dict[str, float], ...]
    combinations: dict[str, tuple[float, float]]
    notes: list[Note]


def indeterminacy_of(
    problem: LikelihoodProblem,
    z: Array,
    errors: PredictionErrors,
    found: Uncertainty,
    shown: Collection[str] | None = None,
) -> Indeterminacy:
    """Describe the flat directions: all of them, or those that touch a parameter in `shown`."""
    coordinates, names = problem.coordinates, problem.coordinates.names
    values, slopes = np.array([*coordinates.values(z).values()]), coordinates.derivatives(z)
    covariance = found.covariance * np.outer(slopes, slopes)
    # Row k: how the values change when that of pivot k grows by 1.
    changes = found.flat * slopes / slopes[found.pivots, None]
    notes, undetermined, shapes, combinations = [], [], [], {}
    for change, pivot in zip(changes, found.pivots, strict=True):
        shapes.append(_valley_shape(problem, values, errors, change, pivot))
        direction = {names[k]: float(change[k]) for k in np.flatnonzero(change)}
        if shown is None or direction.keys() & shown:
            undetermined.append(direction)
            notes.append(Note("undetermined", _advice(names, values, change, pivot, shapes[-1])))
    for k in np.flatnonzero(changes.any(axis=0)).tolist() if undetermined else ():
        shape, *others = {each for each, row in zip(shapes, changes, strict=True) if row[k]}
        if k in found.pivots or others or shape == "curve":
            continue
        used = [k, *np.compress(changes[:, k] != 0, found.pivots)]
        normal = np.append(1.0, -changes[changes[:, k] != 0, k])
        text, value, gradient = _invariant([names[j] for j in used], values[used], normal, shape)
        variance = gradient @ covariance[np.ix_(used, used)] @ gradient
        combinations[text] = (float(value), float(np.sqrt(max(variance, 0.0))))
    return Indeterminacy(tuple(undetermined), combinations, notes)


def _invariant(
    names: list[str], values: Array, normal: Array, shape: _Shape
) -> tuple[str, float, Array]:
    """Formula, value and gradient of what is constant in a valley with this normal vector."""
    if shape == "scaling":
        powers = _snapped(normal * values / values[0])
        value = np.prod(np.where(powers % 1 == 0, values, np.abs(values)) ** powers)
        return _product_text(names, powers), value, value * powers / values
    if shape == "reciprocal":
        weights = _snapped(normal * (values / values[0]) ** 2)
        text = _sum_text([f"1/{name}" for name in names], weights)
        return text, float(weights @ (1 / values)), -weights / values**2
    weights = _snapped(normal)
    return _sum_text(names, weights), float(weights @ values), weights


def _valley_shape(
    problem: LikelihoodProblem, values: Array, errors: PredictionErrors, change: Array, pivot: int
) -> _Shape:
    """The first shape along which a finite move in the direction `change` keeps the errors."""
    tied, coordinates = change != 0, problem.coordinates
    if tied.sum() == 1:
        return "line"
    sizes = np.where(values != 0, np.abs(values), np.abs(coordinates.scales))
    tolerance = POLICY.valley_change + 100 * errors.rounding
    for sign in (1, -1):
        move = sign * POLICY.valley_step * change / np.abs(change / sizes).max()
        ends: dict[_Shape, Array] = {"line": values + move}
        if values[tied].all():
            powers = _snapped(change * values[pivot] / np.where(tied, values, 1))
            ends = {"scaling": values * np.exp(powers * move[pivot] / values[pivot]), **ends}
            ends["reciprocal"] = values / (1 - move / np.where(tied, values, 1))
        for shape, end in ends.items():
            there = problem.errors_at(coordinates.point(end))
            if there and np.linalg.norm(there.normalized - errors.normalized) < tolerance:
                return shape
    return "curve"


def _advice(names: list[str], values: Array, change: Array, pivot: int, shape: _Shape) -> str:
    """Which parameters one flat direction ties together, and which of them to fix."""
    tied = np.flatnonzero(change)
    if len(tied) == 1:
        return f"The data cannot determine {names[pivot]}, which has no effect on the fit. Fix it."
    how = "a change of one can be made up for by the others"
    if shape == "scaling":
        powers = _snapped(change[tied] * values[pivot] / values[tied])
        powers *= np.sign(np.sign(powers).sum() + 0.5)
        moves = [
            f"{listing(names[k] for k in tied[powers == power])} by {_product_text('λ', [power])}"
            for power in dict.fromkeys(powers)
        ]
        how = f"multiplying {', and '.join(moves)} changes nothing"
    return (
        f"The data cannot determine {listing(names[k] for k in tied)}: {how}. Fix one of them, "
        f"as in fixed=[{names[pivot]!r}], or measure more."
    )


def _snapped(numbers: Array) -> Array:
    """The numbers, with those within the error of the differences of a twelfth rounded to it."""
    simple = np.round(12 * numbers) / 12
    return np.where(np.abs(numbers - simple) < 1e-4 * np.abs(simple), simple, numbers)


def _product_text(names: Iterable[str], powers: Iterable[float]) -> str:
    text = ""
    for name, power in zip(names, powers, strict=True):
        text += "/" if power < 0 else "·"
        text += name if abs(power) == 1 else f"{name}^{abs(power):.4g}"
    return text[1:] if text[0] == "·" else "1" + text


def _sum_text(names: list[str], factors: Array) -> str:
    text = ""
    for name, factor in zip(names, factors, strict=True):
        text += " − " if factor < 0 else " + "
        text += name if abs(factor) == 1 else f"{abs(factor):.4g} {name}"
    return re.sub(r"(\d) 1/", r"\1/", text.removeprefix(" + "))
