"""A model and an experiment, prepared to be run with any parameters and any draws."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from realize._core.arrays import Array
from realize._core.checks import number
from realize.errors import AnalysisError, InputError, RealizeWarning, SimulationError
from realize.greybox._model._experiment import Experiment, Initial
from realize.greybox._model._model import Model
from realize.greybox._model._trajectory import Signals
from realize.greybox._nonlinear import _faults
from realize.greybox._nonlinear._course import Course
from realize.greybox._nonlinear._equations import Equations
from realize.greybox._nonlinear._lanes import Lanes, Launch
from realize.greybox._nonlinear._noise import MOST_PARTS, first_values, parts_needed, sources_of
from realize.greybox._nonlinear._opening import Opening, Values
from realize.greybox._nonlinear._program import program_of
from realize.greybox._nonlinear._reduced import Reduced


class Simulator:
    """A model with its index reduced and its steps compiled. The parameters `free` can vary."""

    def __init__(self, model: Model, rtol: float, free: Sequence[str] = ()) -> None:
        if not 1e-12 <= number(rtol, "rtol") <= 1e-2:
            raise InputError(f"rtol is {rtol:g}. Give a value from 1e-12 to 1e-2.")
        self.model, self.reduced = model, Reduced(Equations(model, free))
        _faults.require_solvable_steps(self.reduced)
        self.program = program_of(self.reduced, rtol)
        count = len(self.reduced.shown)
        self.outputs = slice(count, count + len(model.outputs))


class Plan:
    """Without `disturbed`, the disturbances are zero. Else they are drawn every `noise_step`."""

    def __init__(
        self,
        simulator: Simulator,
        experiment: Experiment,
        initial: Initial,
        *,
        disturbed: bool,
        history: Any = None,
        hints: Values | None = None,
        noise_step: float | None = None,
    ) -> None:
        self.simulator, self.experiment, reduced = simulator, experiment, simulator.reduced
        _faults.require_smooth_inputs(reduced, experiment)
        self.opening = opening = Opening(reduced, experiment, initial, history, hints)
        if opening.inadmissible:
            raise InputError(opening.inadmissible[0])
        self.disturbed = disturbed and bool(reduced.model.disturbances)
        self.parts, self.left_out = np.ones(len(experiment.t) - 1), {}
        if self.disturbed:
            faults = _faults.noise_faults(opening.start, opening.f, opening.p)
            if problems := [*faults.fatal, *faults.outputs.values()]:
                raise AnalysisError(problems[0])
            self.parts, self.left_out = self._parts(noise_step), faults.variables
        self._course: tuple[bytes, Course] | None = None

    def _parts(self, noise_step: float | None) -> Array:
        """They are settled once, so that the same draws serve all parameters."""
        reduced, opening, steps = self.simulator.reduced, self.opening, np.diff(self.experiment.t)
        if noise_step is not None:
            if not number(noise_step, "noise_step") > 1e-8 * steps.sum():
                raise InputError(f"noise_step is {noise_step:g} s. Give a longer, positive time.")
            return np.ceil(steps / noise_step - 1e-6).clip(1)
        rate = np.abs(reduced.rates(opening.start.point, opening.f, opening.p)).max(initial=0.0)
        parts = parts_needed(sources_of(reduced, reduced.model.values), steps, rate)
        if parts.max() > MOST_PARTS:
            warnings.warn(
                f"The disturbances are drawn only {MOST_PARTS} times between two samples, so fast "
                f"variables vary too little. If they matter, pass "
                f"noise_step={(steps / parts).min():.2g}.",
                RealizeWarning,
                stacklevel=4,
            )
        return parts.clip(max=MOST_PARTS)

    def launch(
        self, points: Sequence[Values], count: int, seed: int | None, *, mortal: bool = False
    ) -> Launch:
        """`count` realizations at each of the `points`, which must have the same delays."""
        reduced, opening = self.simulator.reduced, self.opening
        sources, filters, charts, forcing, parameters = [], [], [], [], []
        for point in points:
            values = {**reduced.model.values, **point}
            rng = None if seed is None else np.random.default_rng([seed, 0])
            own = sources_of(reduced, values) if self.disturbed and rng else ()
            states = [s.start @ rng.standard_normal((len(s.A), count)) for s in own if rng]
            f = np.tile(opening.f, (count, 1))
            for place, key in enumerate(reduced.taps, 1):
                if key.kind == "w" and own:
                    f[:, place] = first_values(own[key.place], states[key.place], key.order)
            sources.append(own)
            filters.append(states)
            charts.append(opening.free_values(values, count, rng))
            forcing.append(f)
            parameters.append(np.tile(reduced.equations.parameters(values), (count, 1)))
        p = np.vstack(parameters)
        q, alive = opening.start.solve(np.vstack(charts), np.vstack(forcing), p)
        if not (alive.any() if mortal else alive.all()):
            raise SimulationError(
                "The equations cannot be met at the start with these parameters, initial values "
                "and disturbances. Narrow their ranges."
            )
        rng = np.random.default_rng([seed, 1]) if self.disturbed and seed is not None else None
        history, course = opening.history.table(q), self._course_at(p[0])
        return Launch(self.simulator.program, course, q, p, alive, sources, filters, history, rng)

    def one_run(self, seed: int | None) -> Signals:
        return self.signals(np.concatenate([*Lanes(self.launch([{}], 1, seed)).blocks()])[..., 0])

    @property
    def columns(self) -> dict[str, int]:
        """The variables and disturbances that have values, with their places in the results."""
        reduced, after = self.simulator.reduced, self.simulator.outputs.stop
        places = {reduced.names[k]: place for place, k in enumerate(reduced.shown)}
        places |= {name: after + k for k, name in enumerate(reduced.model.disturbances)}
        return {name: place for name, place in places.items() if name not in self.left_out}

    def signals(self, results: Array) -> Signals:
        values, y = results[:, list(self.columns.values())], results[:, self.simulator.outputs]
        return Signals(tuple(self.columns), values, y.copy(), self.left_out)

    def _course_at(self, p: Array) -> Course:
        delays = self.simulator.reduced.equations.delays_at(p).tobytes()
        if self._course is None or self._course[0] != delays:
            self._course = delays, self.opening.course(p, self.parts)
        return self._course[1]
