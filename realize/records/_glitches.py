"""Faulty output samples: spikes, dropouts and a logger's code for "no value"."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.ndimage import median_filter

from realize._core.arrays import Array
from realize._core.text import engineering
from realize.measurements import TimeRecord
from realize.records._compare import compare
from realize.records._result import RecordFit
from realize.records._study import quantum_of

_ROUNDS = 4
_LISTED = 5
# A glitch lies this many standard deviations from the median of this many samples around it.
_FAR, _WINDOW = 8.0, 21


def excess(residual: Array, y: Array, quantum: float) -> Array:
    """By how much each glitch stands out of the residual of `y`; zero elsewhere."""
    rough, own = (each - median_filter(each, _WINDOW, mode="mirror") for each in (residual, y))
    extent = np.ptp(np.quantile(y, [0.02, 0.98]))
    usual = max(1.5 * np.median(np.abs(rough)), quantum / 2, 3e-3 * extent)
    # A corner of the model's output also stands out of the residual, but not of y.
    far = (np.abs(rough) > _FAR * usual) & (np.abs(own) > 0.25 * np.abs(rough))
    # More than a few are the plant's own, or what a poor model leaves.
    return rough * (far & (far.mean() < 0.05))


def without_glitches(
    records: Sequence[TimeRecord], fit: Callable[[list[TimeRecord]], RecordFit]
) -> tuple[RecordFit, list[str]]:
    """Fit, replace what lies far off the model, and repeat. Also returns notes.

    Replacing keeps the inputs and the other outputs of those rows, which dropping would lose.
    """
    mended = list(records)
    for _ in range(_ROUNDS):
        result, fitted = fit(mended), mended
        mended = [_mended(*pair, result) for pair in zip(records, fitted, strict=True)]
        changes = (np.abs(new.y - old.y) for new, old in zip(mended, fitted, strict=True))
        if all((change <= 3 * result.rms).all() for change in changes):
            break
    pairs = zip(records, fitted, strict=True)
    times = np.concatenate([old.t[(old.y != new.y).any(axis=1)] for old, new in pairs])
    if not times.size:
        return result, []
    listed = ", ".join(engineering(time, "s") for time in times[:_LISTED])
    more = " and later" * (len(times) > _LISTED)
    return result, [
        f"{len(times)} glitch(es) are replaced by the model's values: at {listed}{more}."
    ]


def _mended(original: TimeRecord, fitted: TimeRecord, result: RecordFit) -> TimeRecord:
    comparison = compare(result, fitted)
    rows, y = np.searchsorted(original.t, comparison.record.t), original.y.copy()
    for i, (own, simulated) in enumerate(zip(y.T, comparison.simulated.T, strict=True)):
        own[rows] -= excess(own[rows] - simulated, own[rows], quantum_of(fitted.y[:, i]))
    record = object.__new__(TimeRecord)
    record._store(original.t, original.u, y, original.ports, original.notes)
    return record
