"""The output-error fit of a state-space model to all outputs at once, by variable projection."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import block_diag

from realize._core.arrays import Array
from realize._estimation.covariance import spectral_covariance_root
from realize._estimation.gauss_newton import Box, minimize
from realize.errors import SingularError
from realize.models import StructuredModel
from realize.models.internal import Model
from realize.records._nuisance import Nuisance, OutputErrors, Regression, autocorrelation
from realize.records._policy import POLICY, Effort, Features, Penalty
from realize.records._preparation import PreparedRecords, spans_of
from realize.records._result import FittedModel
from realize.records._selection import Candidate
from realize.records._state_space._laplace import FEEDTHROUGH_RATE, LaplaceGrid
from realize.records._state_space._model import Linearization, StateSpaceModel

# What the past leaves in a record spans fewer dimensions than it has cells.
_PAST_RIDGE = 1e-10
Grids = list[LaplaceGrid]  # One for each segment.


def grids_for(model: StateSpaceModel, data: PreparedRecords) -> Grids:
    return [LaplaceGrid(segment, POLICY.memory_margin * model.memory) for segment in data.segments]


class StateSpaceFit(Regression, OutputErrors):
    """The best offsets and past inputs for `model`. All outputs share the start of the first."""

    def __init__(
        self, model: StateSpaceModel, nuisances: Sequence[Nuisance], grids: Grids | None = None
    ) -> None:
        grids = grids or grids_for(model, nuisances[0].data)
        self.model, self.nuisances, self.grids = model, tuple(nuisances), grids
        self.start = nuisances[0].start
        self._direct = Linearization(model, np.array([FEEDTHROUGH_RATE / self.data.dt + 0j]))
        self._linearizations = [Linearization(model, grid.s) for grid in grids]
        forced, pasts = [], []
        for k, (grid, own) in enumerate(zip(grids, self._linearizations, strict=True)):
            response, feedthrough = own.response, self._direct.response[0].real
            forced.append(grid.forced_response(response, feedthrough, self.start))
            if k in nuisances[0].unknown_states:
                rows = response.transpose(1, 2, 0)
                pasts.append([np.vstack([grid.past_responses(h) for h in row]) for row in rows])
            else:
                pasts.append([np.zeros((0, len(grid.segment.at)))] * len(nuisances))
        outputs, blocks = np.hstack(forced), [block_diag(*own) for own in zip(*pasts, strict=True)]
        baselines = block_diag(*(each.white_baseline for each in nuisances))
        target = np.concatenate([each.white_output for each in nuisances])
        target = target - self._whiten(outputs[:, None])[0]
        super().__init__(np.vstack([baselines, self._whiten(blocks)]), target, _PAST_RIDGE)
        self.baselines = [self.solution[s] for s in spans_of([len(n.baseline) for n in nuisances])]
        self._past_inputs = self.solution[len(baselines) :]
        self.residuals = [
            n.centred_output - y - baseline @ n.baseline - self._past_inputs @ past
            for n, y, baseline, past in zip(nuisances, outputs, self.baselines, blocks, strict=True)
        ]

    def _whiten(self, rows: Sequence[Array] | Array) -> Array:
        """From a block of rows for each output to whitened rows over all outputs."""
        return np.hstack([each.whiten(own) for each, own in zip(self.nuisances, rows, strict=True)])

    def _jacobian(self) -> Array:
        """The whitened derivatives of the outputs, one row for each of the model's `x`."""
        parts, past_inputs = [], self._past_inputs
        for k, (grid, own) in enumerate(zip(self.grids, self._linearizations, strict=True)):
            inputs, jumps = grid.inputs(self.start)
            if k in self.nuisances[0].unknown_states:
                past, past_inputs = np.split(past_inputs, [jumps.shape[1] * grid.past_cells])
                inputs = inputs + grid.past_transform(past.reshape(-1, grid.past_cells))
            dynamic, direct = own.output_derivatives(inputs), self._direct.output_derivatives(jumps)
            parts.append([grid.samples(a) + b.real for a, b in zip(dynamic, direct, strict=True)])
        return self._whiten(np.concatenate(parts, axis=2).transpose(1, 0, 2))

    def normal_equations(self) -> tuple[Array, Array]:
        return self.projected_normal_equations(self._jacobian())

    def try_model(self, model: StateSpaceModel) -> "StateSpaceFit | None":
        """The fit of another model to the same data; None if its response overflows."""
        try:
            with np.errstate(all="ignore"):
                fit = StateSpaceFit(model, self.nuisances, self.grids)
        except np.linalg.LinAlgError:
            return None
        return fit if np.isfinite(fit.objective) else None

    def try_parameters(self, x: Array) -> "StateSpaceFit | None":
        return self.try_model(self.model.with_parameters(x))

    def with_nuisances(self, nuisances: Sequence[Nuisance]) -> "StateSpaceFit":
        return StateSpaceFit(self.model, nuisances, self.grids)

    def refine(self, effort: Effort) -> "StateSpaceFit":
        """The fit after damped Gauss-Newton steps on all parameters."""
        model, x, p = self.model, self.model.x, self.model.p
        entries = np.full(len(x) - len(p), np.inf)
        lower, upper = np.hstack([[-entries, entries], model.bounds.T])
        steps = np.append(entries, np.where(p, POLICY.parameter_step * np.abs(p), self.data.dt))
        box = Box(np.clip(x, lower, upper), lower, upper, steps)
        iterations, ftol = effort.iterations, effort.gain / len(self.innovations)
        with np.errstate(all="ignore"):
            return minimize(self, self.try_parameters, box, iterations=iterations, ftol=ftol).point

    def refit_output_matrices(self) -> "StateSpaceFit":
        """The fit with the best C and D for the other entries, which is a linear problem."""
        model, free = self.model, self.model.free.copy()
        free[:, : model.size] = False
        linear = replace(model, free=free, bounds=np.column_stack([model.p, model.p]))
        solved = StateSpaceFit(linear, self.nuisances, self.grids).refine(POLICY.start_refinement)
        model = replace(model, matrices=solved.model.matrices)
        return StateSpaceFit(model, self.nuisances, self.grids)

    @cached_property
    def candidate(self) -> Candidate:
        model, data = self.model, self.data
        outputs = list(zip(self.nuisances, self.noise, strict=True))
        delays = tuple(float(model.p[k]) for k in model.delays)
        entries = len(outputs) * len(data.usable_inputs)
        extra = max(model.parameter_count - POLICY.basic_parameters * entries, 0)
        features: Features = [
            (Penalty.BASIC_PARAMETER, model.parameter_count - extra),
            (Penalty.EXTRA_PARAMETER, extra),
            (Penalty.PATH, entries),
            (Penalty.STATE_SPACE_DELAY, len(delays)),
            (Penalty.LOOP, len(model.loop_delays)),
            (Penalty.PAST_INPUT, self.effective_rank() - sum(map(len, self.baselines))),
            *(each for nuisance, noise in outputs for each in nuisance.features(noise)),
        ]
        if data.has_few_changes.all() and not model.loop_delays:
            rho = float(np.mean([autocorrelation(noise) for noise in self.noise]))
            features.append((Penalty.DETAIL, rho * extra))
            features.append((Penalty.LATE_RESPONSE, rho * sum(delays) / data.duration))
        return Candidate(
            family="State-space model",
            structure=model.structure,
            order=model.order,
            parameter_count=model.parameter_count,
            delays=delays,
            error=self.error,
            samples=len(self.nuisances[0].kept),
            deviance=sum(nuisance.deviance(noise) for nuisance, noise in outputs),
            features=features,
        )

    def covariance_root(self) -> Array:
        """R, with RᵀR the covariance of the model's `x`."""
        bounds, free = self.model.bounds, np.ones(len(self.model.x), dtype=bool)
        free[len(free) - len(bounds) :] = bounds[:, 0] < bounds[:, 1]
        jacobian = np.vstack([self._jacobian()[free], self.basis])
        spans = spans_of([span.stop - span.start for n in self.nuisances for span in n.spans])
        root = spectral_covariance_root(jacobian, self.innovations, spans, range(free.sum()))
        return root @ np.eye(len(free))[free]


def assemble_state_space_model(fit: StateSpaceFit) -> FittedModel:
    p, model, root = fit.model.p, fit.model.to_model(), fit.covariance_root()
    std = np.linalg.norm(root[:, root.shape[1] - len(p) :], axis=0)
    named = enumerate(model.structure.parameters if isinstance(model, StructuredModel) else ())
    return FittedModel(
        model=model,
        candidate=fit.candidate,
        delays=[
            replace(delay, value=float(p[k]), std=float(std[k]), arrival=None, alias_period=None)
            for k, delay in fit.model.delays.items()
        ],
        nuisances=fit.nuisances,
        residuals=fit.residuals,
        baselines=fit.baselines,
        gain=static_gain(model),
        ramp_gain=np.zeros((model.outputs, model.inputs)),
        response_std=partial(_response_std, fit.model, root),
        parameters={n.name: (float(p[k]), float(std[k])) for k, n in named if not n.is_delay},
    )


def static_gain(model: Model) -> Array:
    """H(0); zero if the model has a pole there."""
    try:
        return model(0.0)[0].real
    except SingularError:
        return np.zeros((model.outputs, model.inputs))


def _response_std(model: StateSpaceModel, covariance_root: Array, s: Array) -> Array:
    """‖R ∇H(s)‖ for each entry."""
    linearization, columns = Linearization(model, s), []
    for unit in np.eye(linearization.response.shape[2]):
        gradient = list(linearization.output_derivatives(np.tile(unit, (len(s), 1))))
        columns.append(np.linalg.norm(np.tensordot(covariance_root, gradient, 1), axis=0))
    return np.transpose(columns)
