"""The figures that every estimate has, whether its model is linear or not."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from realize._core.arrays import Array, frozen
from realize.fitting import Delay
from realize.greybox._identification._coordinates import Coordinates
from realize.greybox._identification._criteria import (
    PredictionErrors,
    RecordCriterion,
    noise_level_name,
)
from realize.greybox._identification._indeterminacy import indeterminacy_of
from realize.greybox._identification._problem import LikelihoodProblem
from realize.greybox._identification._uncertainty import Uncertainty
from realize.greybox._model._model import Model

_TIED = 0.999


def estimated_model(model: Model, values: Mapping[str, float], shown: list[str]) -> Model:
    """With the estimated parameters, and those noise levels that are `shown`."""
    physical = model.with_values(**{n: v for n, v in values.items() if n in model.parameters})
    levels = {
        name: values[noise_level_name(name)]
        for name in model.outputs
        if noise_level_name(name) in shown
    }
    return physical.replace(noise={**(model.noise or {}), **levels}) if levels else physical


def parameter_fields(
    problem: LikelihoodProblem,
    z: Array,
    errors: PredictionErrors,
    found: Uncertainty,
    shown: list[str],
    *,
    converged: bool,
) -> dict[str, Any]:
    """The fields of `Estimate` that say how well the parameters `shown` are known."""
    coordinates, findings = problem.coordinates, indeterminacy_of(problem, z, errors, found)
    values, slopes = coordinates.values(z), coordinates.derivatives(z)
    covariance, lost = found.covariance * np.outer(slopes, slopes), found.flat.any(axis=0)
    stds = np.where(lost, np.nan, np.sqrt(np.diag(covariance)))
    correlation, stds = covariance / np.outer(stds, stds), np.where(lost, np.inf, stds)
    for k, (name, value) in enumerate(values.items()):
        if name.startswith(noise_level_name("")) and value / 2 < stds[k] < np.inf:
            # Near zero it is a noise level's square whose error is normal.
            stds[k] = np.sqrt(value**2 + 2 * value * stds[k]) - value
    notes = [
        "The search did not converge. Estimate again from this result, or from better first "
        "guesses; for a linear model, starting_values finds some."
    ] * (not converged)
    findings = findings.about(shown)
    notes += findings.notes + _caveats(coordinates, z, stds, correlation)
    if found.misfit_signals:
        notes.append(
            f"The errors of {', '.join(found.misfit_signals)} are correlated, or larger than "
            "the stated noise. The standard errors allow for that, but not for a wrong model or a "
            "local minimum. Look for a missing effect or disturbance, or try other first guesses."
        )
    places = [coordinates.names.index(name) for name in shown]
    return {
        "structure": "grey-box",
        "parameter_count": len(shown),
        "converged": converged,
        "parameters": {n: (values[n], float(stds[k])) for n, k in zip(shown, places, strict=True)},
        "correlation": frozen(correlation[np.ix_(places, places)]),
        "undetermined": findings.undetermined,
        "combinations": findings.combinations,
        "log_likelihood": errors.log_likelihood,
        "notes": notes,
    }


def error_fields(
    criterion: RecordCriterion, simulated: list[Array], errors: list[Array], spreads: list[Array]
) -> dict[str, Any]:
    """From each record's simulated outputs, its normalized prediction errors and their spreads."""
    experiments = criterion.experiments
    y, seen = (np.vstack([getattr(each, name) for each in experiments]) for name in ("y", "seen"))
    counts = np.maximum(seen.sum(axis=0), 1)

    def rms(errors: Array) -> Array:
        with np.errstate(over="ignore"):
            squares = np.sum(errors**2, axis=0, where=seen)
        return np.sqrt(np.where(np.isnan(squares), np.inf, squares) / counts)

    error, variation = rms(y - np.vstack(simulated)), rms(y - y.sum(axis=0) / counts)
    unpredicted = rms(np.vstack([e * spread for e, spread in zip(errors, spreads, strict=True)]))
    variation = np.where(variation > 0, variation, criterion.sizes)
    return {
        "error": math.hypot(*error / variation) / math.sqrt(len(counts)),
        "noise": math.hypot(*unpredicted / variation) / math.sqrt(len(counts)),
        "rms": frozen(error),
        "fit_percent": frozen(100 * (1 - error / variation)),
        "simulated": tuple(map(frozen, simulated)),
        "innovations": tuple(
            frozen(np.where(each.seen, own, np.nan))
            for own, each in zip(errors, experiments, strict=True)
        ),
    }


def _caveats(coordinates: Coordinates, z: Array, stds: Array, correlation: Array) -> list[str]:
    notes, names, values = [], coordinates.names, coordinates.values(z)
    for k, (name, free) in enumerate(coordinates.free.items()):
        if not np.isfinite(stds[k]):
            continue
        if name.startswith(noise_level_name("")):
            if stds[k] > 0.4 * values[name]:
                notes.append(f"The {name} cannot be told from zero. If you know it, give noise=.")
        elif min(values[name] - free.lower, free.upper - values[name]) < 0.01 * stds[k]:
            notes.append(
                f"{name} is at a bound, where its standard error is only a guide. Fix it there, "
                "or widen the bound."
            )
        elif coordinates.logarithmic[k] and stds[k] > abs(values[name]) / 2:
            notes.append(
                f"{name} is poorly determined: its standard error is over half its value. Fix it, "
                "or excite the system more."
            )
    tied = np.argwhere(np.triu(np.abs(np.nan_to_num(correlation)) > _TIED, 1))
    if len(tied):
        listed = "; ".join(f"{names[a]} and {names[b]} ({correlation[a, b]:+.4f})" for a, b in tied)
        notes.append(f"These estimates are strongly correlated, so use them together: {listed}.")
    return notes


def delays_with_errors(
    delays: Array, slopes: Array, in_loop: Iterable[bool], covariance: Array, flat: Array
) -> tuple[Delay, ...]:
    """From the delays' slopes by the parameters. The first delay, which is zero, is dropped."""
    lost = (np.abs(slopes @ flat.T) > 1e-4 * np.abs(slopes) @ np.abs(flat.T)).any(axis=1)
    stds = np.where(lost, np.inf, np.sqrt(np.abs(np.diag(slopes @ covariance @ slopes.T))))
    return tuple(
        Delay(float(delay), float(std), "loop" if flag else "path")
        for delay, std, flag in zip(delays, stds, in_loop, strict=True)
    )[1:]
