"""The estimate from one evenly sampled record whose input is not a multisine."""

import numpy as np

from realize._core.arrays import Array
from realize._core.text import engineering
from realize.errors import InputError
from realize.measurements import TimeRecord
from realize.spectra._etfe import is_step_test, plain_estimate, step_estimate
from realize.spectra._intersample import hold_response
from realize.spectra._local import local_estimate, narrowest_window
from realize.spectra._merge import Estimate

_EVEN_BINS = 1000
_LOW_BINS = 250
# A value says nothing once its standard error exceeds this share of the largest gain.
_USELESS = 0.3


def broadband_estimate(
    record: TimeRecord, held: Array, method: str, omega: Array | None
) -> tuple[Estimate, list[str]]:
    """The columns of the inputs that move, and notes."""
    moving = np.flatnonzero(np.ptp(record.u, axis=0) > 0)
    u, y, dt = record.u[:, moving], record.y, record.dt
    bins = _bins(len(u), dt, omega)
    if method == "etfe" and len(moving) > 1:
        raise InputError(
            "The ETFE cannot tell inputs apart that move in the same record. Use method='local'."
        )
    if method != "local" and len(moving) == 1 and is_step_test(u[:, 0]):
        estimate, settled = step_estimate(u[:, 0], y, dt, bins)
        notes = ["ETFE of the increments, for a step or pulse test that starts in a steady state."]
        if not settled:
            notes.append(
                "The output has not settled, so the lowest frequencies are uncertain. "
                "realize.fit on the record itself does not need it to."
            )
    elif method == "etfe":
        estimate = plain_estimate(u[:, 0], y, dt, None if omega is None else bins)
        notes = ["ETFE, which is exact only for whole periods in a steady state."]
    else:
        _require_separable(u)
        estimate = local_estimate(u, y, dt, bins, thin=omega is None)
        notes = ["Local polynomial and rational estimate, with a model of the transient."]
    hold = hold_response(estimate.omega, dt, held[moving])[:, None]
    values = np.zeros((len(estimate.omega), record.outputs, record.inputs), dtype=complex)
    variance = np.full(values.shape, np.inf)
    values[:, :, moving] = estimate.values / hold
    variance[:, :, moving] = estimate.variance / np.abs(hold) ** 2
    if omega is None:
        variance[np.broadcast_to(_useless(values, variance), values.shape)] = np.inf
    left_out = ~np.isfinite(variance).any(axis=(1, 2))
    if left_out.any():
        low, high = (
            engineering(w / (2 * np.pi), "Hz", 3) for w in estimate.omega[left_out][[0, -1]]
        )
        notes.append(
            f"{left_out.sum()} of {len(left_out)} frequencies, between {low} and {high}, "
            "are left out: the input does not excite them enough."
        )
    elif method == "etfe" and omega is None:
        notes.append("Frequencies that the input does not excite are left out.")
    return Estimate(estimate.omega, values, variance)[~left_out], notes


def _bins(count: int, dt: float, omega: Array | None) -> Array:
    last = (count - 1) // 2
    if omega is not None:
        return np.unique(np.clip(np.rint(omega * count * dt / (2 * np.pi)), 1, last).astype(int))
    even, low = np.linspace(1, last, _EVEN_BINS), np.geomspace(1, last, _LOW_BINS)
    spacing = even[1] - even[0]
    low = low[np.gradient(low) < spacing]
    return np.unique(np.rint(np.concatenate([low, even[even > low.max(initial=0)]])).astype(int))


def _useless(values: Array, variance: Array) -> Array:
    """By frequency and input: whether no output's value tells anything."""
    errors = np.sqrt(variance)
    largest = np.max(np.abs(values) - 3 * errors, axis=0, initial=0)
    return (errors > _USELESS * largest).all(axis=1, keepdims=True) & largest.any(axis=0)


def _require_separable(u: Array) -> None:
    needed = 2 * narrowest_window(u.shape[1]) + 4
    if len(u) < needed:
        raise InputError(
            f"{len(u)} samples are too few for a frequency response: it takes {needed}. "
            "Record for longer, or pass the record to realize.fit."
        )
    require_independent(u)


def require_independent(u: Array) -> None:
    """Refuse moving inputs of which one is a combination of the others."""
    if u.shape[1] > 1 and np.linalg.eigvalsh(np.corrcoef(u.T))[0] < 1e-8:
        raise InputError(
            "The inputs move together, so their effects cannot be told apart. "
            "Leave one out, or move them independently."
        )
