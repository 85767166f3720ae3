"""Words and formulas for what the data leaves open, and for what it determines instead."""

import re
from dataclasses import dataclass

import numpy as np

from realize._core.arrays import Array
from realize.greybox._identification._criteria import PredictionErrors
from realize.greybox._identification._problem import LikelihoodProblem
from realize.greybox._identification._uncertainty import Uncertainty


@dataclass(frozen=True)
class Indeterminacy:
    """`undetermined` and `combinations` are those of `Estimate`."""

    undetermined: tuple[dict[str, float], ...]
    combinations: dict[str, tuple[float, float]]
    notes: list[str]

    def about(self, names: list[str]) -> "Indeterminacy":
        """Without the trades that touch none of `names`, such as those among initial values."""
        kept = [k for k, trade in enumerate(self.undetermined) if trade.keys() & names]
        return Indeterminacy(
            tuple(self.undetermined[k] for k in kept),
            self.combinations if kept else {},
            [self.notes[k] for k in kept],
        )


def indeterminacy_of(
    problem: LikelihoodProblem, z: Array, errors: PredictionErrors, found: Uncertainty
) -> Indeterminacy:
    coordinates, names = problem.coordinates, problem.coordinates.names
    values, slopes = np.array([*coordinates.values(z).values()]), coordinates.derivatives(z)
    covariance = found.covariance * np.outer(slopes, slopes)
    # Row k: how the values change when that of pivot k grows by 1.
    changes = found.flat * slopes / slopes[found.pivots, None]
    shapes = [
        _shape(problem, values, errors, row, k)
        for row, k in zip(changes, found.pivots, strict=True)
    ]
    notes, undetermined = [], []
    for change, pivot, shape in zip(changes, found.pivots, shapes, strict=True):
        tied = np.flatnonzero(change)
        undetermined.append({names[k]: float(change[k]) for k in tied})
        notes.append(_note(names, values, change, pivot, shape))
    combinations = {}
    for k in np.flatnonzero(changes.any(axis=0)).tolist():
        kinds = {shape for shape, change in zip(shapes, changes, strict=True) if change[k]}
        if k in found.pivots or len(kinds) > 1 or kinds == {"curve"}:
            continue
        factors = np.eye(len(z))[k]
        factors[found.pivots] = -changes[:, k]
        used = [k, *(pivot for pivot in found.pivots if factors[pivot])]
        weights, parts = factors[used], [names[j] for j in used]
        if kinds == {"scaling"}:
            weights = _tidy(weights * values[used] / values[k])
            bases = np.where(weights % 1 == 0, values[used], np.abs(values[used]))
            text, value = _product(parts, weights), np.prod(bases**weights)
            gradient = value * weights / values[used]
        elif kinds == {"reciprocal"}:
            weights = _tidy(weights * (values[used] / values[k]) ** 2)
            text, value = (
                _sum([f"1/{part}" for part in parts], weights),
                weights @ (1 / values[used]),
            )
            gradient = -weights / values[used] ** 2
        else:
            gradient = _tidy(weights)
            text, value = _sum(parts, gradient), gradient @ values[used]
        variance = gradient @ covariance[np.ix_(used, used)] @ gradient
        combinations[text] = (float(value), float(np.sqrt(max(variance, 0.0))))
    return Indeterminacy(tuple(undetermined), combinations, notes)


def _shape(
    problem: LikelihoodProblem, values: Array, errors: PredictionErrors, change: Array, pivot: int
) -> str:
    """Whether the flat valley is a "scaling", a "line", one in the "reciprocal" values, or some
    other "curve", by walking it.
    """
    tied, coordinates = change != 0, problem.coordinates
    if tied.sum() == 1:
        return "line"
    sizes = np.where(values != 0, np.abs(values), np.abs(coordinates.scales))
    for sign in (1, -1):
        move = sign * 0.2 * change / np.abs(change / sizes).max()
        paths = {"line": values + move}
        if values[tied].all():
            powers = _tidy(change * values[pivot] / np.where(tied, values, 1))
            paths = {"scaling": values * np.exp(powers * move[pivot] / values[pivot]), **paths}
            paths["reciprocal"] = values / (1 - move / np.where(tied, values, 1))
        for shape, end in paths.items():
            there = problem.errors_at(coordinates.point(end))
            if (
                there
                and np.linalg.norm(there.normalized - errors.normalized)
                < 1e-3 + 100 * errors.rounding
            ):
                return shape
    return "curve"


def _note(names: list[str], values: Array, change: Array, pivot: int, shape: str) -> str:
    tied = np.flatnonzero(change)
    if len(tied) == 1:
        return f"The data cannot determine {names[pivot]}, which has no effect on the fit. Fix it."
    how = "a change of one can be made up for by the others"
    if shape == "scaling":
        powers = _tidy(change[tied] * values[pivot] / values[tied])
        powers *= np.sign(np.sign(powers).sum() + 0.5)
        moves = [
            f"{_listed([names[k] for k in tied[powers == power]])} by {_product(['λ'], [power])}"
            for power in dict.fromkeys(powers)
        ]
        how = f"multiplying {', and '.join(moves)} changes nothing"
    return (
        f"The data cannot determine {_listed([names[k] for k in tied])}: {how}. Fix one of them, "
        f"as in fixed=[{names[pivot]!r}], or measure more."
    )


def _tidy(numbers: Array) -> Array:
    """Rounded to twelfths where that is what they are, apart from the error of the differences."""
    simple = np.round(12 * numbers) / 12
    return np.where(np.abs(numbers - simple) < 1e-4 * np.abs(simple), simple, numbers)


def _product(names: list[str], powers: Array | list[float]) -> str:
    text = ""
    for name, power in zip(names, powers, strict=True):
        sign = "/" if power < 0 else "·"
        text += sign + name + f"^{abs(power):.4g}" * bool(abs(power) != 1)
    return text[1:] if text[0] == "·" else "1" + text


def _sum(names: list[str], factors: Array) -> str:
    terms = [
        f" {'−' if factor < 0 else '+'} " + f"{abs(factor):.4g} " * bool(abs(factor) != 1) + name
        for name, factor in zip(names, factors, strict=True)
    ]
    return re.sub(r"(\d) 1/", r"\1/", "".join(terms).removeprefix(" + "))


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
