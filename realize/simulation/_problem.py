"""An initial value problem, checked."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from realize._core.arrays import Array, real
from realize._estimation.intersample import Intersample
from realize.errors import InputError
from realize.models import DDAE, MatrixStack
from realize.simulation._piecewise import Piecewise
from realize.simulation._signals import Function, Samples, Signal, elapsed, follow, parse


@dataclass(frozen=True)
class Problem:
    """A model and all that drives it. The methods count time from t[0]."""

    model: DDAE
    t: Array
    u: Signal
    history: Signal
    input_history: Signal
    x0: Array
    states: int  # How many variables are returned.
    input_order: int = 0  # The model is driven by this derivative of u.

    @classmethod
    def of(
        cls,
        model: DDAE,
        t: Array,
        *,
        u: Any,
        history: Any,
        input_history: Any,
        x0: Any,
        intersample: Intersample,
        states: bool,
    ) -> "Problem":
        if not model.inputs and (u is not None or input_history is not None):
            raise InputError("An input was given, but the model has none. Give the model a B.")

        def before(count: int) -> Array:
            span = float(model.delays.max()) or t[-1] - t[0]
            return t[0] + np.linspace(-span, 0, max(count, 2))

        past = parse(history, model.size, "history", before, "linear")
        return cls(
            model,
            t,
            parse(u, model.inputs, "u", lambda _: t, intersample),
            past,
            parse(input_history, model.inputs, "input_history", before, intersample),
            _value_at(past, t[0]) if x0 is None else _checked_start(x0, model.size),
            model.size if states else 0,
        )

    @cached_property
    def times(self) -> Array:
        return elapsed(self.t, self.t[0])

    def input(self, tolerance: float, ahead: float = 0.0) -> Piecewise:
        return follow(self.u, "u", self.t, 0.0, self.times[-1] + ahead, tolerance)

    def memory(self, tolerance: float) -> tuple[Piecewise, Piecewise]:
        """The histories of x and of u, as far back as the model reads them."""
        model = self.model
        return (
            self._past(self.history, "history", (model.A, model.C), tolerance),
            self._past(self.input_history, "input_history", (model.B, model.D), tolerance),
        )

    def _past(
        self, signal: Signal, name: str, readers: tuple[MatrixStack, ...], tolerance: float
    ) -> Piecewise:
        span = max(self.model.delays[stack.terms].max(initial=0.0) for stack in readers)
        if span == 0:
            return Piecewise.constant(np.zeros(readers[0].shape[2]), -self.times[-1], 0.0)
        return follow(signal, name, self.t, -span, 0.0, tolerance)


def _value_at(history: Signal, start: float) -> Array:
    if isinstance(history, Function):
        return history.at(start)
    if isinstance(history, Samples):
        return np.array([np.interp(start, history.times, column) for column in history.values.T])
    return history


def _checked_start(x0: Any, size: int) -> Array:
    start = real(x0, "x0")
    if start.ndim and (start.size != size or max(start.shape) != size):
        raise InputError(
            f"x0 has shape {start.shape}, but the model has {size} variable(s), algebraic ones "
            "included. Give one value for each."
        )
    return np.broadcast_to(start.ravel(), size).copy()
