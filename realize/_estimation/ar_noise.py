"""Autoregressive (AR) models of a residual, and the filters that whiten it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from realize._core.arrays import Array
from realize._core.jit import entry

_MOST_LAGS = 40
# The search for the order ends after so many lags without a better deviance.
_PATIENCE = 12
# In χ², for each lag: between Akaike's 2 and the log N of the BIC.
_LAG_PENALTY = 3.0
# A smooth residual is perfectly predictable, however large. This share of its variance is taken
# for white noise, so that a noise model cannot make a poor fit look good.
_WHITE_SHARE = 1e-3


@dataclass(frozen=True)
class ARNoise:
    """An AR model of a signal, as its prediction-error filters.

    Row n of `filters` turns sample n, given the earlier ones, into unit white noise, and the last
    row serves all later samples. `variance` is that of the innovations. `deviance` is −2 log
    likelihood plus a penalty for the lags, up to a constant.
    """

    filters: Array
    variance: float
    deviance: float

    @property
    def predictable(self) -> float:
        """The share of the variance that earlier samples predict."""
        return float(1 - self.variance * self.filters[0, 0] ** 2)

    @classmethod
    def white(cls, variance: float) -> "ARNoise":
        return cls(np.array([[variance**-0.5]]), variance, np.nan)


def burg(residual: Array, floor: float, white_share: float = _WHITE_SHARE) -> ARNoise:
    """The AR model of least `deviance` by Burg's method.

    It acts as if white noise had been added to the residual, with the variance `floor` plus
    `white_share` of the residual's own.
    """
    count, power = len(residual), float(residual @ residual) / len(residual)
    added = floor + white_share * power
    forward, backward, taps, variance = residual, residual, np.ones(1), power + added
    rows, head = [taps / np.sqrt(variance)], 0.0
    best = (count * np.log(variance), 0, variance)
    for lags in range(1, min(_MOST_LAGS, count // 8) + 1):
        forward, backward, padded = forward[1:], backward[:-1], np.append(taps, 0.0)
        extra = added * len(forward)
        cross = forward @ backward + extra * (padded @ padded[::-1])
        energy = (forward @ forward + backward @ backward) / 2 + extra * (taps @ taps)
        reflection = -cross / energy
        forward, backward = forward + reflection * backward, backward + reflection * forward
        taps, head = padded + reflection * padded[::-1], head + np.log(variance)
        variance *= max(1 - reflection**2, 1e-15)
        rows.append(taps / np.sqrt(variance))
        deviance = head + (count - lags) * np.log(variance) + _LAG_PENALTY * lags
        best = min(best, (deviance, lags, variance))
        if lags - best[1] >= _PATIENCE:
            break
    deviance, order, variance = best
    filters = np.zeros((order + 1, order + 1))
    filters[np.tril_indices(order + 1)] = np.concatenate(rows[: order + 1])
    return ARNoise(filters, float(variance), float(deviance))


def whitened(signals: Array, models: Sequence[ARNoise], spans: Sequence[slice]) -> Array:
    """Each span of the rows of `signals`, through the prediction-error filter of its model."""
    signals = np.ascontiguousarray(signals)
    out = np.zeros(signals.shape)
    for model, span in zip(models, spans, strict=True):
        _filter_span(model.filters, signals, span.start, span.stop, out)
    return out


@entry
def _filter_span(filters: Array, signals: Array, first: int, stop: int, out: Array) -> None:
    """Filter the columns `first` to `stop`; the n-th of them by row n of `filters`, or its last."""
    order = min(len(filters) - 1, stop - first)
    for row in range(len(signals)):
        for n in range(order):
            for k in range(n + 1):
                out[row, first + n] += filters[n, k] * signals[row, first + n - k]
        target = out[row, first + order : stop]
        for k in range(order + 1 if len(target) else 0):
            tap, source = filters[order, k], signals[row, first + order - k : stop - k]
            for n in range(np.uint64(len(target))):
                target[n] += tap * source[n]
