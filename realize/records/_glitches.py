"""Faulty output samples: spikes, dropouts and a logger's code for "no value"."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from realize._core.arrays import Array
from realize._core.notes import Note
from realize._core.text import engineering, listing, plural
from realize.measurements import TimeRecord
from realize.records._compare import compare
from realize.records._policy import POLICY
from realize.records._preparation._records import quantum_of
from realize.records._result import RecordFit

_LISTED = 5
# The standard deviation of Gaussian noise is about this multiple of its median magnitude.
_SIGMA_PER_MEDIAN = 1.5


def glitch_sizes(residual: Array, y: Array, quantum: float) -> Array:
    """Each glitch's distance from the running median of the residual of `y`; zero elsewhere."""
    in_residual, in_output = (
        each - median_filter(each, POLICY.glitch_window, mode="mirror") for each in (residual, y)
    )
    size, extent = np.abs(in_residual), np.ptp(np.quantile(y, POLICY.glitch_range))
    sigma = max(_SIGMA_PER_MEDIAN * np.median(size), quantum / 2, POLICY.glitch_floor * extent)
    far = size > POLICY.glitch_sigmas * sigma
    # A corner of the model's output also stands out of the residual, but not of y.
    far &= np.abs(in_output) > POLICY.glitch_output_share * size
    return np.where(far & (far.mean() < POLICY.most_glitches), in_residual, 0.0)


def fit_without_glitches(
    records: Sequence[TimeRecord], fit: Callable[[list[TimeRecord]], RecordFit]
) -> RecordFit:
    """Fit, replace the samples that lie far off the model, and repeat.

    Replacing keeps the inputs and the other outputs of those rows, which dropping would lose.
    """
    mended = list(records)
    for _ in range(POLICY.glitch_rounds):
        result, fitted = fit(mended), mended
        mended = [_replace_glitches(*pair, result) for pair in zip(records, fitted, strict=True)]
        changes = (np.abs(new.y - old.y) for new, old in zip(mended, fitted, strict=True))
        if all((change <= POLICY.glitch_change * result.rms).all() for change in changes):
            break
    pairs = zip(records, fitted, strict=True)
    times = np.concatenate([old.t[(old.y != new.y).any(axis=1)] for old, new in pairs])
    if not times.size:
        return result
    listed = listing((engineering(time, "s") for time in times), _LISTED)
    text = f"The model's values replace {plural(len(times), 'glitch', 'glitches')}, at {listed}."
    return replace(result, notes=(*result.notes, Note("glitches_replaced", text)))


def _replace_glitches(original: TimeRecord, fitted: TimeRecord, result: RecordFit) -> TimeRecord:
    """`original` without what stands out against `result`, which is a fit to `fitted`."""
    comparison, ports = compare(result, fitted), original.ports
    rows, y = np.searchsorted(original.t, comparison.record.t), original.y.copy()
    for i, (own, simulated) in enumerate(zip(y.T, comparison.simulated.T, strict=True)):
        own[rows] -= glitch_sizes(own[rows] - simulated, own[rows], quantum_of(fitted.y[:, i]))
    return TimeRecord(
        t=original.t,
        u=original.u,
        y=y,
        input_names=ports.input_names,
        output_names=ports.output_names,
        input_units=ports.input_units,
        output_units=ports.output_units,
        notes=original.notes,
    )
