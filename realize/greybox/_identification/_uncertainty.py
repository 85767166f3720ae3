"""Standard errors from the Fisher information, and what is undetermined where it is singular."""

import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from scipy import linalg
from scipy.special import chdtri

from realize._core.arrays import Array
from realize._core.notes import Note
from realize._core.text import listing
from realize._estimation.covariance import sandwich_variances, spectral_standard_errors
from realize._estimation.residual_tests import ljung_box
from realize.greybox._identification._criteria import PredictionErrors
from realize.greybox._identification._policy import POLICY
from realize.greybox._identification._search import Coordinates, LikelihoodProblem, unit_columns
from realize.greybox._model._arguments import Values
from realize.models import DDAE

# A valley of equal fit is straight in the logarithms of the values, in the values, in their
# reciprocals, or in none of these.
_Shape: TypeAlias = Literal["scaling", "line", "reciprocal", "curve"]


@dataclass(frozen=True)
class Uncertainty:
    """How well a minimum is determined, in the coordinates z of the search."""

    coordinates: Coordinates
    z: Array
    covariance: Array  # Meaningful only for what does not change along the rows of `flat`.
    flat: Array  # Each row is a change of z that leaves the errors as they are.
    pivots: list[int]  # For each such row, the entry at which it has 1 and the others have 0.
    misfit_signals: list[str]  # Their errors belie the noise model. The covariance allows for it.

    def delta_method(self, slopes: Array) -> Array:
        """Standard errors of functions whose gradients, real or complex, lie along the last axis.

        They are infinite for the functions that change along a row of `flat`.
        """
        flat = self.flat.T
        changes = np.abs(slopes @ flat) > POLICY.flat_dependence * np.abs(slopes) @ np.abs(flat)
        variances = np.abs(np.sum(slopes @ self.covariance * slopes.conj(), axis=-1))
        return np.where(changes.any(axis=-1), np.inf, np.sqrt(variances))

    def response_std(self, response: Callable[[Values], DDAE], s: Array) -> Array:
        """The standard error at s of the `response` that the values give."""
        points, widths = self.coordinates.stencil(self.z, POLICY.difference_step)
        sides = np.stack([response(self.coordinates.values(z))(s) for z in points], axis=-1)
        changes = sides[..., ::2] - sides[..., 1::2]
        # Rounding must not pass for a dependence on an undetermined parameter.
        changes[np.abs(changes) < 1e-13 * np.abs(sides[..., ::2])] = 0
        return self.delta_method(changes / (2 * widths))


def uncertainty_of(
    problem: LikelihoodProblem, z: Array, errors: PredictionErrors, preferred: Array
) -> Uncertainty:
    """The pseudo-inverse of the Fisher information at `z`, inflated where the residuals ask for it.

    `preferred` marks the parameters to take as pivots, which the notes suggest fixing.
    """
    count, step, spans = len(errors.normalized), POLICY.difference_step, problem.criterion.spans
    fine, coarse = (
        _information_root(problem.jacobian(z, errors, h), errors) for h in (step, 3 * step)
    )
    noisy = linalg.norm(coarse - fine, axis=0) > POLICY.noisy_slope * linalg.norm(fine, axis=0)
    fine[:, noisy] = coarse[:, noisy] = 0
    matrix, norms = unit_columns(fine)
    _, values, right = np.linalg.svd(matrix, full_matrices=False)
    # A direction is flat if its slope is no larger than the error of the differences.
    difference_error = np.linalg.norm((coarse - fine) / norms @ right.T, axis=0)
    flat = values < np.maximum(POLICY.flat, 2 * difference_error)
    root = right[~flat] / values[~flat, None] / norms
    # The gap between the singular values bounds the error of the null space.
    cutoff = np.clip(10 * values[flat].max(initial=0) / values[~flat].min(initial=1), 1e-6, 1e-2)
    directions, pivots = _echelon_basis(right[flat], preferred, cutoff)
    directions = directions / norms * norms[pivots, None]

    misfits = [name for name, span in spans if fails_residual_tests(errors.normalized[span])]
    # Noise levels act on the standard deviations. Only those that shape predictions are inflated.
    shaping = np.linalg.norm(matrix[:count], axis=0) > POLICY.prediction_share
    shaping[pivots] = False
    factors = np.ones(len(z))
    if shaping.any():
        coloured = [span for _, span in spans] if misfits else []
        factors[shaping] = _inflation(matrix[:count, shaping], errors.normalized, coloured)
    for tied in directions != 0:
        # With one factor for tied parameters, their combinations get that factor too.
        factors[tied] = factors[tied].max()
    root, misfits = root * factors, list(dict.fromkeys(misfits))
    return Uncertainty(problem.coordinates, z, root.T @ root, directions, pivots, misfits)


def _information_root(slopes: Array, errors: PredictionErrors) -> Array:
    """R with RᵀR the Fisher information Σ (∂ŷ/σ)ᵀ(∂ŷ/σ) + 2 (∂ log σ)ᵀ(∂ log σ)."""
    of_errors, of_stds = np.split(slopes[:-1], 2)
    return np.vstack([of_errors + errors.normalized[:, None] * of_stds, np.sqrt(2) * of_stds])


def _echelon_basis(null: Array, preferred: Array, cutoff: float) -> tuple[Array, list[int]]:
    """The reduced echelon form of `null`, without entries under the share `cutoff`, and its pivots.

    Each pivot is the last preferred parameter that can serve, so that rounding does not choose.
    """
    rows, pivots = null.copy(), []
    for k in range(len(rows)):
        weights = np.linalg.norm(rows[k:], axis=0)
        usable = np.flatnonzero(weights >= 1e-3 * weights.max()).tolist()
        pivots.append(max(usable, key=lambda j: (preferred[j], j)))
        best = k + int(np.abs(rows[k:, pivots[-1]]).argmax())
        rows[[k, best]] = rows[[best, k]]
        rows[k] /= rows[k, pivots[-1]]
        others = np.arange(len(rows)) != k
        rows[others] -= np.outer(rows[others, pivots[-1]], rows[k])
    rows[np.abs(rows) < cutoff * np.abs(rows).max(axis=1, keepdims=True, initial=0.0)] = 0
    return rows[np.argsort(pivots)], sorted(pivots)


def fails_residual_tests(errors: Array) -> bool:
    """Whether normalized errors are too large, by a χ² test, or coloured, by the Ljung-Box test."""
    power, count = errors @ errors, len(errors)
    if power > chdtri(count, POLICY.test_level):
        return True
    if count < 4 * POLICY.test_lags or power < POLICY.least_tested_power * count:
        return False
    # No offset was fitted, so a mean that is not zero is a misfit too.
    return not ljung_box(errors[:, None], POLICY.test_lags, POLICY.test_level, centre=False)[1][0]


def _inflation(jacobian: Array, errors: Array, coloured: list[slice]) -> Array:
    """Robust over classical standard errors, for uneven errors that are `coloured` in each span."""
    influence = linalg.pinv(jacobian, rtol=1e-9)
    classical = np.linalg.norm(influence, axis=1)
    uneven = np.sqrt(sandwich_variances(influence, errors**2)) / classical
    factors = np.where(uneven > POLICY.sandwich_ratio, uneven, 1.0)
    if not coloured:
        return factors
    spectral = spectral_standard_errors(jacobian.T, errors, coloured, range(jacobian.shape[1]))
    # Both factors hold the size of the errors, which must count only once.
    rms = max(np.sqrt(np.mean(errors**2)), 1)
    return np.maximum(spectral / classical, 1) * np.maximum(factors / rms, 1)


def indeterminacy_of(
    problem: LikelihoodProblem, errors: PredictionErrors, found: Uncertainty, shown: Collection[str]
) -> tuple[tuple[dict[str, float], ...], dict[str, tuple[float, float]], list[Note]]:
    """The `undetermined`, `combinations` and notes of the flat directions that touch `shown`."""
    coordinates, names, z = found.coordinates, found.coordinates.names, found.z
    values, slopes = np.array([*coordinates.values(z).values()]), coordinates.derivatives(z)
    covariance = found.covariance * np.outer(slopes, slopes)
    # Row k: how the values change when that of pivot k grows by 1.
    changes = found.flat * slopes / slopes[found.pivots, None]
    notes, undetermined, shapes, combinations = [], [], [], {}
    for change, pivot in zip(changes, found.pivots, strict=True):
        shapes.append(_valley_shape(problem, values, errors, change, pivot))
        direction = {names[k]: float(change[k]) for k in np.flatnonzero(change)}
        if direction.keys() & shown:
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
    return tuple(undetermined), combinations, notes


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
