"""What an input does between its samples. A wrong guess moves every delay by half a sample."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from scipy import fft

from realize._core.arrays import Array
from realize._core.checks import one_of
from realize._core.text import engineering
from realize._estimation.intersample import is_even
from realize.errors import InputError
from realize.measurements import TimeRecord
from realize.measurements.internal import signal_names
from realize.spectra._merge import Estimate
from realize.spectra._sampling import on_grid, pieces

Intersample: TypeAlias = str | Sequence[str]

CHOICES = ("auto", "held", "band_limited")
# A band-limited signal has, next to half the sample rate, less than this share of its mean power.
_EDGE_POWER = 1e-3


def held_inputs(record: TimeRecord, intersample: Intersample) -> tuple[Array, str]:
    """For each input, whether it is held from one sample to the next; and a note that says so."""
    listed = list(intersample) if isinstance(intersample, list | tuple) else [intersample]
    asked = [one_of(each, "intersample", CHOICES) for each in listed]
    if len(asked) not in (1, record.inputs):
        raise InputError(
            f"intersample has {len(asked)} entries. Give one, or {record.inputs} for the inputs."
        )
    hows = asked * (record.inputs // len(asked))
    held = np.array(
        [
            how == "held" or (how == "auto" and not _is_smooth(record, j))
            for j, how in enumerate(hows)
        ]
    )
    return held, _note(record, held, guessed="auto" in asked)


def _is_smooth(record: TimeRecord, column: int) -> bool:
    """Whether the samples of an input could be those of a band-limited signal."""
    t, u = record.t, record.u[:, column]
    if len(u) < 16 or (np.count_nonzero(np.diff(u)) < 0.5 * len(u) and _jumps(u)):
        return False
    if not is_even(t):
        part = max(pieces(record)[0], key=lambda part: part.stop - part.start)
        u = on_grid(t[part], u[part, None], np.array([False]), record.dt)[:, 0]
    power = np.abs(fft.rfft((u - u.mean()) * np.hanning(len(u)))) ** 2
    return bool(power[int(0.9 * len(power)) :].mean() < _EDGE_POWER * power.mean())


def _jumps(u: Array) -> bool:
    """Unlike a ramp or a smooth pulse, a staircase changes within single samples."""
    moves = np.diff(u) != 0
    return bool(np.count_nonzero(moves[1:] & moves[:-1]) <= 0.5 * np.count_nonzero(moves))


def _note(record: TimeRecord, held: Array, *, guessed: bool) -> str:
    half = engineering(record.dt / 2, "s", 3)
    subject = "The input is" if len(held) == 1 else "The inputs are"
    if held.all():
        note = f"{subject} taken as held between samples"
        other = f"With intersample='band_limited', dead times come out {half} longer."
    elif not held.any():
        note = f"{subject} taken as band-limited"
        other = f"With intersample='held', dead times come out {half} shorter."
    else:
        names = ", ".join(np.array(signal_names(record)[0])[held])
        note = f"{subject} taken as band-limited, except for the held {names}"
        other = f"The other choice of intersample moves a dead time by {half}."
    return f"{note}, judging by the samples. {other}" if guessed else f"{note}."


def hold_response(omega: Array, dt: float, held: Array) -> Array:
    """The spectrum of each continuous input over that of its samples: (len(omega), inputs)."""
    hold = np.sinc(omega * dt / (2 * np.pi)) * np.exp(-0.5j * omega * dt)
    return np.where(held, hold[:, None], 1.0)


def with_aliases(estimate: Estimate, dt: float, held: Array) -> Estimate:
    """With the images of held inputs in the variance, for a gain that goes on falling as 1/ω."""
    omega, variance, rate = estimate.omega, estimate.variance.copy(), 2 * np.pi / dt
    images = np.pi**2 / 6 * omega * ((rate - omega) ** -2.0 + (rate + omega) ** -2.0)
    for i, j in np.argwhere(np.isfinite(variance).any(axis=0) & held):
        known = np.flatnonzero(np.isfinite(variance[:, i, j]))
        top = known[int(0.9 * len(known)) :]
        gains = np.abs(estimate.values[top, i, j]) - np.sqrt(variance[top, i, j])
        variance[:, i, j] += (images * max(np.median(gains * omega[top]), 0)) ** 2
    return Estimate(omega, estimate.values, variance)
