"""A trimmed loss: samples that stand far out from their neighbours get no weight."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter1d, median_filter

from realize._core.arrays import Array
from realize._core.text import engineering
from realize.fitting._band import response_std
from realize.fitting._choice import Choice
from realize.fitting._noise import ROUNDING
from realize.fitting._problem import ResponseProblem, as_rows

# Complex Gaussian noise exceeds this multiple of its median size once in 30 million samples.
_THRESHOLD = 5.0
_WINDOW = 41
_NEIGHBOURS = 4
_FITS = 3
_LISTED = 3


def without_glitches(
    problem: ResponseProblem, choose: Callable[[ResponseProblem], Choice]
) -> tuple[ResponseProblem, Choice, list[str]]:
    """The problem less its glitches, the choice for it, and a note on what was left out.

    A model would spend a sharp resonance on each glitch, so suspects are left out before the first
    fit. The residual then clears or convicts them.
    """
    pairs = [_suspects(row) for row in problem.values]
    glitches, stand_ins = (np.array(each) for each in zip(*pairs, strict=True))
    for remaining in reversed(range(_FITS)):
        cleaned = _leaving_out(problem, glitches, stand_ins)
        choice = choose(cleaned)
        response = choice.winner.model()(problem.s * problem.omega_unit)
        stand_ins = as_rows(response) / problem.gain
        # Where a sample was left out, the model may be unsure of it: on a sharp peak, say.
        doubt = response_std(choice.winner, problem.s * problem.omega_unit)
        doubt = _THRESHOLD * glitches * as_rows(doubt) / problem.gain
        sizes = problem.weights * np.maximum(np.abs(problem.values - stand_ins) - doubt, 0)
        convicted = np.array([_stands_out(row, ROUNDING) for row in sizes])
        if not remaining or (convicted == glitches).all():
            break
        glitches = convicted
    return cleaned, choice, _notes(problem, glitches & (problem.weights > 0))


def _stands_out(sizes: Array, rounding: float) -> Array:
    return sizes > _THRESHOLD * median_filter(sizes, _WINDOW, mode="mirror") + 100 * rounding


def _suspects(values: Array) -> tuple[Array, Array]:
    """The samples that a linear rule fails to predict from their neighbours, and its predictions.

    The rule is fitted, since fixed interpolation fails on a phase that turns fast.
    """
    suspects, values = np.zeros(len(values), dtype=bool), values.copy()
    rounding = ROUNDING * np.abs(values).max()
    for _ in range(12 if len(values) >= _WINDOW else 0):
        predicted, trust = _predictions(values)
        sizes = trust * np.abs(values - predicted)
        # A glitch spoils the predictions of its neighbours too, but its own most.
        worst = _stands_out(sizes, rounding) & (
            sizes == maximum_filter1d(sizes, 2 * _NEIGHBOURS + 1)
        )
        if not worst.any():
            break
        suspects |= worst
        values = np.where(suspects, predicted, values)
    return suspects, values


def _predictions(values: Array) -> tuple[Array, Array]:
    """Each sample from its neighbours, and a factor for the larger errors at the ends."""
    windows = sliding_window_view(values, 2 * _NEIGHBOURS + 1)
    gram = windows.conj().T @ windows
    inverse = np.linalg.inv(gram + (1e-6 * np.trace(gram).real + 1e-300) * np.eye(len(gram)))
    # Column j of the inverse, over its diagonal entry, gives the error of the best rule for j.
    pivots = np.diag(inverse).real
    errors = windows @ (inverse / pivots)
    place = np.concatenate(
        [range(_NEIGHBOURS), np.full(len(windows), _NEIGHBOURS), range(-_NEIGHBOURS, 0)]
    )
    window = np.clip(np.arange(len(values)) - _NEIGHBOURS, 0, len(windows) - 1)
    return values - errors[window, place], np.sqrt(pivots[place] / pivots[_NEIGHBOURS])


def _leaving_out(problem: ResponseProblem, glitches: Array, stand_ins: Array) -> ResponseProblem:
    # Starting guesses look at values without their weights, so those are replaced too.
    values, weights = np.where(glitches, stand_ins, problem.values), problem.weights * ~glitches
    size = np.linalg.norm(weights * values)
    return replace(problem, values=values, weights=weights / size) if size else problem


def _notes(problem: ResponseProblem, glitches: Array) -> list[str]:
    hz = problem.omega[glitches.any(axis=0)] * problem.omega_unit / (2 * np.pi)
    if not hz.size:
        return []
    count, listed = (
        np.count_nonzero(glitches),
        ", ".join(engineering(f, "Hz") for f in hz[:_LISTED]),
    )
    rest = f" and {len(hz) - _LISTED} more frequencies" if len(hz) > _LISTED else ""
    return [
        f"Left out of the fit and its error as glitches: {count} of {glitches.size} values, at "
        f"{listed}{rest}. A resonance narrower than one step looks the same; measure there again."
    ]
