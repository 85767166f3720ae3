"""From the arguments `initial` and `history` to a consistent start, for any parameters."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from realize._core.arrays import Array
from realize.errors import InputError, RealizeWarning
from realize.greybox._model._arguments import Named
from realize.greybox._model._experiment import Experiment, Initial, require_initial
from realize.greybox._nonlinear._course import Course, course_of
from realize.greybox._nonlinear._initial import History, drawn, prior_of
from realize.greybox._nonlinear._reduced import Reduced
from realize.greybox._nonlinear._start import Start
from realize.greybox._nonlinear._steady import Steady

Values = Mapping[str, float]


class Opening:
    """How an experiment begins: the first forcing `f`, and the consistent `start`."""

    def __init__(
        self,
        reduced: Reduced,
        experiment: Experiment,
        initial: Initial,
        history: Any = None,
        hints: Values | None = None,
    ) -> None:
        require_initial(initial)
        self.reduced, self.experiment, self.at_rest = reduced, experiment, initial == "rest"
        self.given = dict(initial) if isinstance(initial, Mapping) else {}
        self.p, model = reduced.equations.parameters(), reduced.model
        course = self.course(self.p, np.ones(len(experiment.t) - 1))
        self.history = History(
            reduced, history, course.track.origin, course.past_delays.max(initial=0)
        )
        self.f = self._first_forcing(course)
        values = Named(model.values, "parameters")
        centres = {name: prior_of(each, values, name)[0] for name, each in self.given.items()}
        self.steady = Steady(reduced.equations) if initial == "steady" else None
        if self.steady is not None:
            self._level = self.steady.find(*self._steady_forcing, self.p, {})
            centres = dict(zip(reduced.names, self._resting(self._level), strict=True))
        ends = {n: v for n, v in self.history.last_values().items() if n not in centres}
        # A history sets the states, and the algebraic variables only if nothing else does.
        ends = dict(sorted(ends.items(), key=lambda item: -reduced.depths[reduced.place(item[0])]))
        self.start = Start(
            reduced, centres | ends, self.f, self.p, history=self.history.splines, hints=hints or {}
        )
        self.inadmissible = [
            f"The history is not admissible: {name!r} ends at {ends[name]:.9g}, where the "
            f"equations make it {value:.9g}. Mend it, or leave {name!r} out of it."
            for name, value in self.start.conflicts.items()
            if name in ends
        ]
        if self.start.displaced and not hints:
            taken = (f"{reduced.names[k]} = {self.start.point[k]:.6g}" for k in self.start.unknown)
            warnings.warn(
                f"The equations allow no start at the guess, or at zero. This one was taken: "
                f"{', '.join(taken)}. Give values under initial=.",
                RealizeWarning,
                stacklevel=2,
            )
        for name, each in self.given.items():
            self._require_free(name, is_random=bool(prior_of(each, values, name)[1]))

    def _require_free(self, name: str, *, is_random: bool) -> None:
        place = self.reduced.place(name)
        if name in self.start.conflicts or (is_random and place not in self.start.chart):
            raise InputError(
                f"The initial value of {name!r} is not free: the equations and the other values "
                f"make it {self.start.point[place]:.9g}. Leave it out; to choose among several "
                "solutions, give it to the model under guess=."
            )

    @property
    def values(self) -> dict[str, float]:
        return {self.reduced.names[k]: float(self.start.point[k]) for k in self.reduced.shown}

    def course(self, p: Array, parts: Array) -> Course:
        delays = self.reduced.equations.delays_at(p)
        return course_of(self.reduced, self.experiment, delays, parts, at_rest=self.at_rest)

    def _first_forcing(self, course: Course) -> Array:
        f = np.zeros(course.track.width)
        f[0] = course.track.origin
        for place, value in course.first_inputs().items():
            f[place] = value
        for place, delay in zip(course.past_taps[:, 0], course.past_delays, strict=True):
            if (key := self.reduced.taps[place - 1]).place in self.history.splines:
                f[place] = self.history.splines[key.place](-delay, key.order)
        return f

    @property
    def _steady_forcing(self) -> tuple[Array, Array]:
        return self.experiment.t[:1], self.experiment.u[0, 0, :-1]

    def _resting(self, x: Array) -> Array:
        return np.array([0.0 if key.order else x[key.place] for key in self.reduced.keys])

    def free_values(self, values: Values, count: int, rng: np.random.Generator | None) -> Array:
        """On the chart, for each realization. A name such as "speed(0)" in `values` sets one."""
        reduced, q = self.reduced, self.start.point
        if self.steady is not None:
            p, free = reduced.equations.parameters(values), np.ones(len(self._level), dtype=bool)
            x, found = self.steady.solve(self._level, free, *self._steady_forcing, p)
            q = self._resting(x[0] if found[0] else np.nan * x[0])
        table, named = np.tile(q[self.start.chart], (count, 1)), Named(values, "parameters")
        for k, name in enumerate(reduced.names[place] for place in self.start.chart):
            if f"{name}(0)" in values:
                table[:, k] = values[f"{name}(0)"]
            elif name in self.given:
                table[:, k] = drawn(self.given[name], named, name, count, rng)
        return table
