"""The uncertainty of a frequency response that was exported with its coherence γ².

For n averages, var H = |H|² (1 − γ²) / (n γ²): Bendat and Piersol, Random Data, chapter 9.
"""

import re
from collections.abc import Iterable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from realize._core.arrays import Array
from realize._core.notes import Note

# What a coherence of 0 or 1 may hide when it is written with two decimals.
_ROUNDING = 0.005
# Differences up to this order are tried, to cancel the response and leave the noise.
_HIGHEST_DIFFERENCE = 8
_MOST_AVERAGES = 1e12
_AVERAGES = re.compile(
    r"(?<![a-z])(?:n|num|number)?_?(?:averages?|averaging|avgs?|mittelungen)"
    r"(?:[ _]?(?:count|number))?[\s:=,;\"]+(\d{1,9})(?:[.,]0*)?(?![.,]?\d| ?%| ?[a-z]{1,2}\b)"
    r"|(?<![\w.,])(\d{1,9}) (?:averages|avgs)\b(?! ?[:=])",
    re.I,
)


def stated_averages(lines: Iterable[str]) -> int | None:
    """The number of averages that a line of text gives. A single one leaves no coherence.

    >>> stated_averages(["Avg: 3 V", "Number of averages: 16"]), stated_averages(["H1, 8 averages"])
    (16, 8)
    """
    matches = filter(None, (_AVERAGES.search(line[:200]) for line in lines))
    return next((count for match in matches if (count := int(match[1] or match[2])) > 1), None)


def unused_coherence(cause: str) -> tuple[None, Note]:
    """No uncertainty, and a note that gives the `cause`."""
    return None, Note("coherence_unused", f"The coherence gives no uncertainty, since {cause}.")


def coherence_uncertainty(
    hz: Array, values: Array, coherence: Array, averages: int | None, source: str
) -> tuple[Array | None, Note]:
    """The standard errors of `values`, which has a column for each entry, and a note on them.

    `coherence` has the same shape, may be in percent, and is NaN where it is missing.
    """
    coherence = np.where(np.isfinite(coherence), coherence, np.nan)
    coherence = coherence / np.where((coherence > 2).any(axis=0), 100, 1)
    if (np.abs(coherence - 0.5) > 0.5 + _ROUNDING).any():
        return unused_coherence("it is not within 0 to 1, nor 0 to 100%")
    if not ((coherence > 0) & (coherence < 1) & (values != 0)).any():
        return unused_coherence("it is 0 or 1 throughout, as after a single average")
    errors = np.column_stack(
        [_errors_of_one_average(hz, *entry) for entry in zip(values.T, coherence.T, strict=True)]
    )
    if not (np.isfinite(errors) & (errors > 0)).all():
        return unused_coherence("one response or its coherence is zero or missing throughout")
    if averages:
        count, basis = float(averages), f"the {averages} averages that the file states"
    else:
        count = _averages_from_scatter(hz, values, errors)
        basis = f"about {float(f'{count:.2g}'):g} averages, to match the scatter of the samples"
    text = f"The uncertainty follows from {source}, with {basis}. A fit weights the samples by it."
    return errors / np.sqrt(count), Note("uncertainty_from_coherence", text)


def _errors_of_one_average(hz: Array, values: Array, coherence: Array) -> Array:
    """The standard errors of one entry for n = 1, with no sample exact and none without weight."""

    def resolved(share: Array) -> Array:
        # A zero only says that the share is below the least that the file shows.
        return np.maximum(share, np.min(share, where=share > 0, initial=_ROUNDING))

    errors = np.abs(values) * np.sqrt(resolved(1 - coherence) / resolved(coherence))
    # Where H or γ² is zero or missing, the formula is 0/0, but the noise is that of the neighbours.
    known = np.flatnonzero((coherence > 0) & (errors > 0))
    known = known[np.argsort(hz[known])]
    if not known.size:
        return np.full(len(hz), np.nan)
    filled = np.fmax(errors, np.interp(hz, hz[known], errors[known]))
    filled[known] = errors[known]
    return filled


def _averages_from_scatter(hz: Array, values: Array, errors: Array) -> float:
    """The n for which `errors` / √n explains the divided differences of neighbouring samples.

    What a difference leaves of the response passes for noise, and too large an uncertainty would
    hide misfit. So the median passes over resonances, and the order that leaves least is taken.
    """
    hz, rows = np.unique(hz, return_index=True)
    variance = 1.0
    for width in range(2, min(_HIGHEST_DIFFERENCE + 1, len(hz)) + 1):
        x, H, std = (
            sliding_window_view(a, width, axis=0) for a in (hz, values[rows], errors[rows])
        )
        distances = (x[:, :, None] - x[:, None]) / np.ptp(x, axis=1)[:, None, None]
        weights = 1 / (distances + np.eye(width)).prod(axis=2)[:, None]
        scores = np.abs((weights * H).sum(axis=2)) / np.hypot.reduce(weights * std, axis=2)
        # The squared modulus of complex Gaussian noise has its median at ln 2 times its mean.
        variance = min(variance, float(np.median(scores) ** 2 / np.log(2)))
    return 1 / max(variance, 1 / _MOST_AVERAGES)
