"""A trimmed loss: samples that stand far out from their neighbours get no weight."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter1d, median_filter

from realize._core.arrays import Array
from realize._core.notes import Note
from realize._core.text import engineering, listing
from realize.fitting._candidate import Candidate
from realize.fitting._policy import CONSTRAINTS, NOISE
from realize.fitting._problem import ResponseProblem, as_rows
from realize.fitting._ranking import Goal
from realize.fitting._search import Selection, search

logger = logging.getLogger(__name__)

_LISTED = 3


def search_without_glitches(
    problem: ResponseProblem, goal: Goal, starts: Sequence[Candidate] = ()
) -> Selection:
    """The selection for the problem less its glitches, which its winner's problem gives no weight.

    A model would spend a sharp resonance on each glitch, so likely ones are left out before the
    first search. The residual of each search then decides anew which samples are glitches.
    """
    pairs, s = [_outliers(row) for row in problem.values], problem.s * problem.omega_unit
    glitches, predicted = (np.array(each) for each in zip(*pairs, strict=True))
    for remaining in reversed(range(CONSTRAINTS.glitch_fits)):
        logger.info("Leaving out %d values as glitches", np.count_nonzero(glitches))
        selection = search(_without(problem, glitches, predicted), goal, starts)
        predicted = as_rows(selection.winner.model()(s)) / problem.gain
        # Where a sample was left out, the model may be unsure of it: on a sharp peak, say.
        std = as_rows(selection.winner.response_std(s)) / problem.gain
        excess = np.abs(problem.values - predicted) - CONSTRAINTS.glitch_size * glitches * std
        sizes = problem.weights * np.maximum(excess, 0)
        confirmed = np.array([_stands_out(row, NOISE.rounding) for row in sizes])
        if not remaining or (confirmed == glitches).all():
            break
        glitches = confirmed
    return selection


def _stands_out(sizes: Array, rounding: float) -> Array:
    medians = median_filter(sizes, CONSTRAINTS.glitch_window, mode="mirror")
    return sizes > CONSTRAINTS.glitch_size * medians + 100 * rounding


def _outliers(values: Array) -> tuple[Array, Array]:
    """The samples that a linear rule fails to predict from their neighbours, and its predictions.

    The rule is fitted, since fixed interpolation fails on a phase that turns fast.
    """
    outliers, rounding = np.zeros(len(values), dtype=bool), NOISE.rounding * np.abs(values).max()
    for _ in range(CONSTRAINTS.glitch_passes if len(values) >= CONSTRAINTS.glitch_window else 0):
        predicted, scale = _predictions(values, CONSTRAINTS.glitch_neighbours)
        sizes = scale * np.abs(values - predicted)
        # A glitch spoils the predictions of its neighbours too, but its own most.
        is_peak = sizes == maximum_filter1d(sizes, 2 * CONSTRAINTS.glitch_neighbours + 1)
        if not (worst := is_peak & _stands_out(sizes, rounding)).any():
            break
        outliers |= worst
        values = np.where(outliers, predicted, values)
    return outliers, values


def _predictions(values: Array, reach: int) -> tuple[Array, Array]:
    """Each sample from `reach` on each side, and a factor that evens out the errors at the ends."""
    windows = sliding_window_view(values, 2 * reach + 1)
    gram = windows.conj().T @ windows
    inverse = np.linalg.inv(gram + (1e-6 * np.trace(gram).real + 1e-300) * np.eye(len(gram)))
    # Column j of the inverse, over its diagonal entry, gives the error of the best rule for j.
    pivots = np.diag(inverse).real
    errors = windows @ (inverse / pivots)
    place = np.concatenate([range(reach), np.full(len(windows), reach), range(-reach, 0)])
    window = np.clip(np.arange(len(values)) - reach, 0, len(windows) - 1)
    return values - errors[window, place], np.sqrt(pivots[place] / pivots[reach])


def _without(problem: ResponseProblem, glitches: Array, predicted: Array) -> ResponseProblem:
    # Starting guesses look at values without their weights, so those are replaced too.
    values, weights = np.where(glitches, predicted, problem.values), problem.weights * ~glitches
    size = np.linalg.norm(weights * values)
    return replace(problem, values=values, weights=weights / size) if size else problem


def glitch_notes(problem: ResponseProblem, glitches: Array) -> list[Note]:
    """A note on the values that were left out, if any."""
    hz = problem.omega[glitches.any(axis=0)] * problem.omega_unit / (2 * np.pi)
    text = (
        f"Left out of the fit and its error as glitches: {np.count_nonzero(glitches)} of "
        f"{glitches.size} values, at {listing((engineering(f, 'Hz') for f in hz), _LISTED)}. "
        "A resonance narrower than one step looks the same; measure there again."
    )
    return [Note("glitches", text)] if hz.size else []
