"""The initial trajectory problem, from what a user may pass as times, an input or a history."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from realize._core.arrays import Array, real
from realize._core.text import plural
from realize._estimation.intersample import Intersample
from realize.errors import InputError
from realize.linalg.ranks import EPSILON
from realize.models import DDAE
from realize.simulation._signals._approximation import Approximation
from realize.simulation._signals._piecewise import Piecewise

# A constant or samples, a pair (times, samples), or a function of time.
SignalLike: TypeAlias = ArrayLike | tuple[ArrayLike, ArrayLike] | Callable[..., ArrayLike]


def checked_times(value: ArrayLike, name: str) -> Array:
    """A vector of two or more rising times."""
    times = real(value, name)
    if times.ndim != 1 or len(times) < 2:
        raise InputError(
            f"{name} must be a vector of two or more times, not shape {times.shape}. "
            "Pass, for example, numpy.linspace(0, 10, 1001)."
        )
    if len(stuck := np.flatnonzero(np.diff(times) <= 0)):
        before, after = times[stuck[0] : stuck[0] + 2]
        raise InputError(
            f"{name} must rise, but {after:g} follows {before:g} at index {stuck[0] + 1}. "
            "Sort the times and drop those that repeat."
        )
    return times


def exact_spacing(times: Array) -> float | None:
    """The spacing of times that are even up to floating-point rounding, or else None."""
    step = float(times[-1] - times[0]) / (len(times) - 1)
    deviation = np.abs(times - times[0] - step * np.arange(len(times))).max()
    return step if deviation <= 4 * EPSILON * np.abs(times[[0, -1]]).max() else None


def elapsed_times(times: Array, start: float) -> Array:
    """Times since `start`. Even ones stay even, however large `start` is."""
    if start and times[0] == start and (step := exact_spacing(times)):
        return step * np.arange(len(times))
    return times - start


@dataclass(frozen=True)
class SampledSignal:
    """Values of shape (times, signals), and what the signals do between them."""

    times: Array
    values: Array
    intersample: Intersample


class FunctionSignal:
    """A user's function of time, called with many times at once if that gives the same values."""

    def __init__(self, function: Callable[..., ArrayLike], width: int, name: str) -> None:
        self.function, self.width, self.name = function, width, name
        self._time_axis: int | None = None
        self._is_axis_known = False

    def __call__(self, times: Array) -> Array:
        if not self._is_axis_known:
            self._time_axis, self._is_axis_known = self._find_time_axis(times), True
        if (axis := self._time_axis) is not None:
            values = self._numbers(self.function(times.copy()))
            if values.shape[axis] == len(times) and values.size == len(times) * self.width:
                values = np.moveaxis(values, axis, 0).reshape(len(times), self.width)
                return self._finite(values, times)
        return self._finite(self._call_each(times), times)

    def at(self, time: float) -> Array:
        times = np.array([time])
        return self._finite(self._call_each(times), times)[0]

    def _finite(self, values: Array, times: Array) -> Array:
        if len(bad := np.flatnonzero(~np.isfinite(values).all(axis=1))):
            raise InputError(
                f"{self.name} is NaN or infinite at t = {times[bad[0]]:.9g}. "
                "Give it a finite value at every time."
            )
        return values

    @property
    def breaks(self) -> Array:
        """The knots of a SciPy spline."""
        if type(self.function).__module__.startswith("scipy.interpolate"):
            return np.asarray(getattr(self.function, "x", getattr(self.function, "t", [])), float)
        return np.zeros(0)

    def _numbers(self, values: object) -> Array:
        try:
            array = np.asarray(values)
        except ValueError:
            array = np.asarray(None)
        if array.dtype.kind not in "biuf":
            return real(cast(ArrayLike, values), f"What {self.name} returns")
        return array.astype(float, copy=False)

    def _call_each(self, times: Array) -> Array:
        values = self._numbers([self.function(time) for time in times.tolist()])
        if values.size != len(times) * self.width:
            raise InputError(
                f"{self.name}(t) returns {plural(values.size // len(times), 'value')}, but the "
                f"model needs {self.width}. Return that many."
            )
        return values.reshape(len(times), self.width)

    def _find_time_axis(self, times: Array) -> int | None:
        """The axis of time in what the function returns for an array; None if it takes none."""
        # A count that no other axis has.
        count = 37 + 4 * (self.width == 37)
        trial = np.linspace(times.min(), times.max(), count)
        expected = self._call_each(trial)
        try:
            values = self._numbers(self.function(trial.copy()))
            axis = values.shape.index(count)
            values = np.moveaxis(values, axis, 0).reshape(expected.shape)
        except Exception:  # A function written for one time can fail on an array in any way.
            return None
        agree = np.abs(values - expected) <= 1e-9 * np.abs(expected).max(axis=0)
        return axis if agree.all() else None


Signal: TypeAlias = Array | SampledSignal | FunctionSignal


def parse_signal(
    value: SignalLike | None,
    width: int,
    name: str,
    grid: Callable[[int], Array],
    intersample: Intersample,
) -> Signal:
    """A constant, samples or a function. ``grid(count)`` gives the times of bare samples."""
    if value is None:
        return np.zeros(width)
    if callable(value):
        return FunctionSignal(value, width, name)
    times = None
    if isinstance(value, tuple) and len(value) == 2 and np.ndim(value[0]) == 1:
        times, value = checked_times(value[0], f"The first item of {name}, its times,"), value[1]
    values = real(cast(ArrayLike, value), name)
    if times is None and (values.ndim == 0 or values.shape == (width,)):
        return np.broadcast_to(values, width).copy()
    if values.ndim == 1 and width == 1:
        values = values[:, None]
    if values.ndim != 2 or values.shape[1] != width:
        constant = f"a constant of shape ({width},), or " if times is None else ""
        raise InputError(
            f"{name} has shape {values.shape}, but the model needs {plural(width, 'value')} at "
            f"each time. Pass {constant}samples of shape (times, {width})."
        )
    times = grid(len(values)) if times is None else times
    if len(times) != len(values):
        raise InputError(
            f"{name} has {len(values)} samples for {len(times)} times. Give one for each time, "
            "or pass the pair (times, samples)."
        )
    return SampledSignal(times, values, intersample)


def as_piecewise(
    signal: Signal, name: str, t: Array, low: float, high: float, tolerance: float
) -> Piecewise:
    """The signal from `low` to `high`. These and the knots of the result count from t[0]."""
    if isinstance(signal, SampledSignal):
        return _sample_interpolant(signal, name, t[0], low, high)
    if not isinstance(signal, FunctionSignal):
        return Piecewise.constant(signal, low, high)
    first, last = t[0] + low, t[-1] if high == elapsed_times(t[[0, -1]], t[0])[1] else t[0] + high
    breaks = signal.breaks
    knots = np.union1d([first, last], breaks[(breaks > first) & (breaks < last)])
    result = Approximation(signal, knots, t, tolerance, name).piecewise()
    # Knots at output times stay there, so that both sides agree on where a jump is.
    places = np.minimum(np.searchsorted(t, result.knots), len(t) - 1)
    knots = np.where(t[places] == result.knots, elapsed_times(t, t[0])[places], result.knots - t[0])
    knots[0], knots[-1] = low, high
    result = Piecewise(knots, result.coefficients, result.errors)
    if high > 0:  # A jump at the very last time must show in the result.
        final, peaks = signal.at(last), np.abs(result.coefficients).max(axis=(0, 2))
        jumps = np.abs(final - result.coefficients[-1].sum(axis=1))
        if (jumps > max(1e3 * tolerance, 1e-7) * peaks).any():
            return result.followed_by(final, 2 * high)
    return result


def _sample_interpolant(
    samples: SampledSignal, name: str, start: float, low: float, high: float
) -> Piecewise:
    times = elapsed_times(samples.times, start)
    slack = 16 * EPSILON * (abs(start) + high - low)
    if times[0] > low + slack or times[-1] < high - slack:
        raise InputError(
            f"{name} is sampled from t = {samples.times[0]:.9g} to {samples.times[-1]:.9g}, but "
            f"is needed from {start + low:.9g} to {start + high:.9g}. Give samples for all of that."
        )
    first = max(int(np.searchsorted(times, low + slack, side="right")) - 1, 0)
    last = min(int(np.searchsorted(times, high + slack, side="right")), len(times) - 1)
    if samples.intersample == "band_limited":  # It depends on the samples outside the span too.
        first, last = 0, len(times) - 1
    times, values = times[first : last + 1].copy(), samples.values[first : last + 1]
    times[0], times[-1] = min(times[0], low), max(times[-1], high)
    result = Piecewise.from_samples(times, values, samples.intersample)
    if samples.intersample == "held" and high > 0:
        result = result.followed_by(values[-1], 2 * times[-1])
    return result.within(low, high if high <= 0 else result.knots[-1])


@dataclass(frozen=True)
class TrajectoryProblem:
    """A model, its input, and the trajectories of x and u before t[0], from which time counts."""

    model: DDAE
    t: Array
    u: Signal
    history: Signal
    input_history: Signal
    x0: Array
    states: int  # How many variables are returned.
    input_order: int = 0  # The model is driven by this derivative of u.

    @cached_property
    def times(self) -> Array:
        """The output times, counted from t[0]."""
        return elapsed_times(self.t, self.t[0])

    def input(self, tolerance: float, ahead: float = 0.0) -> Piecewise:
        """u until `ahead` past the last output time."""
        return as_piecewise(self.u, "u", self.t, 0.0, self.times[-1] + ahead, tolerance)

    def histories(self, tolerance: float) -> Iterator[Piecewise]:
        """The histories of x and of u, as far back as the model reads them."""
        model = self.model
        for signal, name, readers in (
            (self.history, "history", (model.A, model.C)),
            (self.input_history, "input_history", (model.B, model.D)),
        ):
            if span := max(model.delays[stack.terms].max(initial=0.0) for stack in readers):
                yield as_piecewise(signal, name, self.t, -span, 0.0, tolerance)
            else:
                yield Piecewise.constant(np.zeros(readers[0].shape[2]), -self.times[-1], 0.0)


def initial_value(x0: ArrayLike | None, history: Signal, time: float, size: int) -> Array:
    """`x0`, or else the value of the history at the starting `time`."""
    if x0 is None:
        if isinstance(history, SampledSignal):
            return np.array([np.interp(time, history.times, column) for column in history.values.T])
        return history.at(time) if isinstance(history, FunctionSignal) else history
    start = real(x0, "x0")
    if start.ndim and (start.size != size or max(start.shape) != size):
        raise InputError(
            f"x0 has shape {start.shape}, but the model has {plural(size, 'variable')}, algebraic "
            "ones included. Give one value for each."
        )
    return np.broadcast_to(start.ravel(), size).copy()
