"""A model and an experiment, prepared to be run with any parameters and any draws."""

import warnings
from collections.abc import Sequence

import numpy as np

from realize._core.arrays import Array
from realize._core.checks import number
from realize.errors import AnalysisError, InputError, RealizeWarning, SimulationError
from realize.greybox._model._experiment import Experiment, Initial
from realize.greybox._model._model import Model
from realize.greybox._model._trajectory import Signals
from realize.greybox._nonlinear._integrator._disturbances import (
    MAX_PARTS,
    disturbance_filters,
    first_values,
    parts_needed,
)
from realize.greybox._nonlinear._integrator._ensemble import Ensemble, EnsembleSetup
from realize.greybox._nonlinear._integrator._mesh import Schedule, schedule_of
from realize.greybox._nonlinear._integrator._radau import step_program
from realize.greybox._nonlinear._structure._equations import Equations
from realize.greybox._nonlinear._structure._index_reduction import ReducedDAE
from realize.greybox._nonlinear._structure._initialization import (
    HistoryLike,
    Initialization,
    Values,
)
from realize.greybox._nonlinear._structure._smoothness import (
    noise_faults,
    require_not_advanced,
    require_smooth_inputs,
)


class CompiledModel:
    """A model with its index reduced and its steps compiled. The parameters `free` can vary."""

    def __init__(self, model: Model, rtol: float, free: Sequence[str] = ()) -> None:
        if not 1e-12 <= number(rtol, "rtol") <= 1e-2:
            raise InputError(f"rtol is {rtol:g}. Give a value from 1e-12 to 1e-2.")
        self.reduced = ReducedDAE(Equations(model, free))
        require_not_advanced(self.reduced)
        self.program = step_program(self.reduced, rtol)
        count = len(self.reduced.reported)
        self.outputs = slice(count, count + len(model.outputs))


class PreparedExperiment:
    """An experiment with its consistent `start`, ready to run with any parameters and draws.

    If it is `disturbed`, the disturbances are drawn every `noise_step`; otherwise they are zero.
    `columns` gives the place in the results of each variable and disturbance that has values.
    """

    def __init__(
        self,
        compiled: CompiledModel,
        experiment: Experiment,
        initial: Initial,
        *,
        disturbed: bool,
        history: HistoryLike | None = None,
        hints: Values | None = None,
        noise_step: float | None = None,
    ) -> None:
        self.experiment, self.program, self.outputs = experiment, compiled.program, compiled.outputs
        self.reduced = reduced = compiled.reduced
        require_smooth_inputs(reduced, experiment)
        self.initialization = Initialization(reduced, experiment, initial, history, hints)
        if self.initialization.inadmissible:
            raise InputError(self.initialization.inadmissible[0])
        self.start, disturbances = self.initialization.start, reduced.model.disturbances
        self.disturbed = disturbed and bool(disturbances)
        self.parts, self.left_out = np.ones(len(experiment.t) - 1), {}
        if self.disturbed:
            faults = noise_faults(self.start)
            if problems := [*faults.fatal, *faults.outputs.values()]:
                raise AnalysisError(problems[0])
            self.parts, self.left_out = self._noise_parts(noise_step), faults.variables
        places = {reduced.names[k]: place for place, k in enumerate(reduced.reported)}
        places |= {name: place for place, name in enumerate(disturbances, self.outputs.stop)}
        self.columns = {name: k for name, k in places.items() if name not in self.left_out}
        self._last_schedule: tuple[bytes, Schedule] | None = None

    def one_run(self, seed: int | None) -> Signals:
        """One realization at the model's own parameters."""
        blocks = Ensemble(self.ensemble_setup([{}], 1, seed)).blocks()
        return self.signals(np.concatenate([*blocks])[..., 0])

    def signals(self, results: Array) -> Signals:
        """Name the columns of one member's results."""
        values, y = results[:, list(self.columns.values())], results[:, self.outputs]
        return Signals(tuple(self.columns), values, y.copy(), self.left_out)

    def ensemble_setup(
        self, points: Sequence[Values], count: int, seed: int | None, *, drop_failures: bool = False
    ) -> EnsembleSetup:
        """`count` realizations at each of the parameter `points`, which must share their delays."""
        reduced, initialization = self.reduced, self.initialization
        filters, filter_states, independent, forcing, parameters = [], [], [], [], []
        for point in points:
            values = {**reduced.model.values, **point}
            rng = None if seed is None else np.random.default_rng([seed, 0])
            own = disturbance_filters(reduced, values) if self.disturbed and rng else ()
            states = [s.start @ rng.standard_normal((len(s.A), count)) for s in own if rng]
            f = np.tile(initialization.f, (count, 1))
            for place, key in enumerate(reduced.forcing_keys, 1):
                if key.kind == "w" and own:
                    f[:, place] = first_values(own[key.place], states[key.place], key.order)
            filters.append(own)
            filter_states.append(states)
            independent.append(initialization.independent_values(values, count, rng))
            forcing.append(f)
            parameters.append(np.tile(reduced.equations.parameters(values), (count, 1)))
        p = np.vstack(parameters)
        q, alive = self.start.solve(np.vstack(independent), np.vstack(forcing), p)
        if not (alive.any() if drop_failures else alive.all()):
            raise SimulationError(
                "The equations cannot be met at the start with these parameters, initial values "
                "and disturbances. Narrow their ranges."
            )
        rng = np.random.default_rng([seed, 1]) if self.disturbed and seed is not None else None
        past, schedule = initialization.history.table(q), self._schedule_at(p[0])
        return EnsembleSetup(self.program, schedule, q, p, alive, filters, filter_states, past, rng)

    def _schedule_at(self, p: Array) -> Schedule:
        """The schedule for these parameters. The last one is kept while the delays are the same."""
        delays, at_rest = self.reduced.equations.delays_at(p), self.initialization.at_rest
        if self._last_schedule is None or self._last_schedule[0] != delays.tobytes():
            new = schedule_of(self.reduced, self.experiment, delays, self.parts, at_rest=at_rest)
            self._last_schedule = delays.tobytes(), new
        return self._last_schedule[1]

    def _noise_parts(self, noise_step: float | None) -> Array:
        """The number of draws in each step. It is fixed, so that all parameters share the draws."""
        reduced, steps = self.reduced, np.diff(self.experiment.t)
        if noise_step is not None:
            if not number(noise_step, "noise_step") > 1e-8 * steps.sum():
                raise InputError(f"noise_step is {noise_step:g} s. Give a longer, positive time.")
            return np.ceil(steps / noise_step - 1e-6).clip(1)
        rate = np.abs(self.initialization.eigenvalues()).max(initial=0.0)
        parts = parts_needed(disturbance_filters(reduced, reduced.model.values), steps, rate)
        if parts.max() > MAX_PARTS:
            warnings.warn(
                f"The disturbances are drawn only {MAX_PARTS} times between two samples, so fast "
                f"variables vary too little. If they matter, pass "
                f"noise_step={(steps / parts).min():.2g}.",
                RealizeWarning,
                stacklevel=4,
            )
        return parts.clip(max=MAX_PARTS)
